"""The one time loop: the θ-scheme along characteristics, backwards from maturity.

    M Uⁿ⁺¹ = B (Uⁿ + (1 − θ) Δt Gⁿ) + θ Δt M Gⁿ⁺¹,   where M G = F − K U + λ.

B carries a function from the feet of the characteristics and integrates it; without them it is M.
"""

import functools
import math
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from stockloan_fem import events, expressions, validation
from stockloan_fem.discretisation import stability
from stockloan_fem.discretisation.characteristics import Velocity
from stockloan_fem.discretisation.explicit import ExplicitHalf
from stockloan_fem.discretisation.grid import Grid
from stockloan_fem.discretisation.level import Level
from stockloan_fem.discretisation.operator import Operator
from stockloan_fem.discretisation.projection import project
from stockloan_fem.discretisation.tracker import Tracker
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.numerics import Numerics
from stockloan_fem.obstacle.active_set import ActiveSet
from stockloan_fem.obstacle.penalty import Penalty
from stockloan_fem.obstacle.psor import ProjectedSOR
from stockloan_fem.obstacle.system import TOLERANCE, ObstacleSolver, ObstacleSystem
from stockloan_fem.points import as_points
from stockloan_fem.problem import Array
from stockloan_fem.runtime import PETSc, stage
from stockloan_fem.snapshot import Snapshot


class Stepper:
    """One discretisation, stepped from maturity to the valuation date. Every method is collective.

    `time` is the date reached, after `index` of `steps` steps. `iterations` and `residual` are the obstacle
    solver's count and the complementarity residual in the last step.
    """

    def __init__(self, level: Level, stop: float | None = None, track: bool = False) -> None:
        self._level, layout = level, level.layout
        self._equation, problem = layout.equation, layout.problem
        stop = self._equation.start if stop is None else stop
        stretches = level.times(stop)
        self._runs = [(run, run is stretch[0]) for stretch in stretches for run in stretch]
        self.steps = sum(run.count for run, _ in self._runs)
        self.time = problem.maturity if self.steps and problem.maturity < math.inf else stop
        self.index = self.iterations = self._run = self._within = self._total_iterations = 0
        self.residual = self._worst_residual = 0.0
        with stage("Mesh"):
            PETSc.garbage_cleanup(layout.comm)
            self._space = space = level.space()
        with stage("Assembly"):
            self._velocity = None if layout.transport == "galerkin" else Velocity(layout, space.box)
            self._operator = operator = Operator(layout, space, self._velocity)
            operator.update(events.inside(self.time, stop))
            lines = space.line_length if operator.in_lines else 0
            self._system = ObstacleSystem(operator.stiffness, operator.weights, problem.scale, lines)
        self._solver = _obstacle_solver(layout.numerics, self._system)
        self._approximate = getattr(self._solver, "approximate", False)
        self._value, self._previous = self._system._solution, np.zeros(space.size)
        self._assembled: tuple[int, float, float] | None = None
        self._obstacles = [
            (obstacle, bound.array, none, self._equation.data_varies(obstacle, layout.probes))
            for obstacle, bound, none in (
                (problem.lower, self._system._lower, -np.inf),
                (problem.upper, self._system._upper, np.inf),
            )
            if obstacle is not None
        ]
        self._bounded, self._last_size = False, 0.0
        self._damped = layout.numerics.damped_steps > 0
        self._explicit = ExplicitHalf(operator, self._velocity, self._damped)
        self._tracker = Tracker(layout, space) if track and self._obstacles and isinstance(space, Grid) else None
        if layout.numerics.theta < 0.5:
            self._refuse_unstable(layout.numerics.theta)

    @property
    def finished(self) -> bool:
        return self.index == self.steps

    def __iter__(self) -> Iterator["Stepper"]:
        """Take the remaining steps, and yield the stepper after each."""
        while not self.finished:
            self.step()
            yield self

    def step(self) -> None:
        """Take one step backwards in time."""
        if self.finished:
            raise InputError("the stepper has reached the valuation date: test `finished` before a step")
        run, restarts = self._runs[self._run]
        operator, system, late = self._operator, self._system, self.time
        early = run.early if self._within + 1 == run.count else run.late - (self._within + 1) * run.size
        if restarts and not self._within:
            with stage("Payoff and events"):
                self._restart()
        implicit = run.theta * run.size
        if self.index + 1 == self.steps:  # for theta
            self._previous[:] = self._value.array
        self._explicit.compute(self._value, system._state, late, early, run.size, run.theta, self._sizes_to_come)
        within = events.inside(early, late) if self._within + 1 == run.count else early
        operator.update(within)
        if self._assembled != (operator.revision, implicit, run.size):
            self._assembled = operator.revision, implicit, run.size
            operator.system(implicit, system.matrix)
            system._revise(implicit if self._damped else run.size)
        system.rhs.waxpy(implicit, operator.load.vec, self._explicit.result.vec)
        if operator.constraints.exist:
            operator.constraints.apply(within, system._rhs.array)
        self._set_obstacles(within)
        system._judged = False
        try:
            self.iterations = int(self._solver.solve(system) or 0)
        except SolveError as error:
            raise SolveError(self._cause(within) or str(error)) from error
        self.residual = float(system._verdict[0] if system._judged else system._adopt())
        if not self.residual <= (math.inf if self._approximate else 100 * TOLERANCE) or self.residual == math.inf:
            raise SolveError(self._cause(within) or _failure(self.residual, early))
        if self._tracker:
            self._tracker.note(late, early, system._state)
        self._total_iterations += self.iterations
        self._worst_residual = max(self._worst_residual, self.residual)
        self.time, self._last_size = early, late - early
        self.index, self._within = self.index + 1, (self._within + 1) % run.count
        self._run += not self._within

    def _cause(self, t: float) -> str | None:
        """A fault of the problem's own functions that explains a failed step."""
        found = validation.diagnose(self._equation.problem, t, self._equation.to_states(t, self._space.nodes))
        return next(filter(None, self._space.comm.allgather(found)), None)

    def _sizes_to_come(self) -> set[float]:
        return {run.size for run, _ in self._runs[self._run :]}

    def _set_obstacles(self, t: float) -> None:
        for obstacle, bound, none, varies in self._obstacles:
            if varies or not self._bounded:
                data = functools.partial(self._equation.data, obstacle)
                bound[:] = self._operator.seams.stricter(data, t, 1.0 if none < 0 else -1.0)
                if self._operator.constraints.exist:
                    bound[self._operator.constraints.rows] = none
        self._bounded = True

    def _restart(self) -> None:
        """Begin a stretch between dates from the payoff, or from the value before the date's events."""
        equation, space, t = self._equation, self._space, self.time

        def on_mesh(x: Array) -> Array:
            sampler, sampled = space.sampler(space.clamp(equation.to_mesh(t, x))), np.zeros(x.shape[1])
            sampler.mult(self._value.vec, PETSc.Vec().createWithArray(sampled, comm=space.comm))
            return sampled * equation.unit(t)

        after: events.Surface = functools.partial(expressions.evaluate, equation.problem.payoff, t)
        if self.index:
            box, anywhere = equation.to_states(t, space.box), space.comm.allreduce
            after = functools.partial(events.continued, on_mesh, box, anywhere=anywhere)
        surface = events.before(equation.problem, t, after, just_before=equation.problem.maturity < math.inf)
        self._value.array[:] = project(self._operator, lambda y: surface(equation.to_states(t, y)) / equation.unit(t))

    def _refuse_unstable(self, theta: float) -> None:
        horizon, size = self.time - self._runs[-1][0].early, max(run.size for run, _ in self._runs)
        times = self.time - horizon * np.linspace(0, 1, 5 if self._operator.varies else 1)
        largest = min(stability.largest_step(self._operator, theta, t, self._velocity is None) for t in times)
        if size > largest:
            raise InputError(
                f"steps = {self.steps} is unstable with theta = {theta:g}: the largest stable step is "
                f"{largest:.3g} years, so give steps = {math.ceil(horizon / largest) + len(self._runs)} or more, "
                "or theta = 0.5"
            )

    def _on_record(self, count: int) -> bool:
        """Whether the date reached is one of about `count` on which a history notes the exercise boundary."""
        problem = self._equation.problem
        regular = self.index % max(1, self.steps // count) == 0
        return self.finished or (problem.maturity < math.inf and (regular or bool(events.on_date(problem, self.time))))

    def _snapshot(self) -> Snapshot:
        multiplier = self._system._multiplier() if self.index else np.zeros(self._space.size)
        value, system = self._value.array.copy(), self._system
        if not self.index:
            value = self._equation.data(self._equation.problem.payoff, self.time, self._space.nodes).copy()
        slack = 1e-12 * (system._scale + np.abs(value))
        contact = 1.0 * (value <= system._lower.array + slack) - 2.0 * (value >= system._upper.array - slack)
        rate = (self._previous - value) / self._last_size if self.finished and self._last_size else 0 * value
        fields = np.array([value, rate, contact, multiplier])
        return Snapshot(self._level.layout, self._space, self.time, fields, not self.index, self._last_size)

    def _state(self) -> tuple[dict[str, Any], Array]:
        """All that a restart needs: numbers, and fields at the owned nodes."""
        names = "index time iterations residual _run _within _total_iterations _worst_residual _last_size"
        system, numbers = self._system, {name: getattr(self, name) for name in names.split()}
        numbers |= {"step": system._step, "last": list(self._explicit.last)}
        numbers["visits"] = self._space.comm.allreduce(self._tracker.visits).tolist() if self._tracker else []
        return numbers, np.array(self._fields())

    def _restore(self, numbers: dict[str, Any], fields: Array) -> None:
        """The inverse of `_state`, after at least one step."""
        numbers = dict(numbers)
        self._system._step, self._explicit.last, visits = (numbers.pop(key) for key in ("step", "last", "visits"))
        if self._tracker and self._space.comm.rank == 0:
            self._tracker.visits[:] = visits
        for name, value in numbers.items():
            setattr(self, name, value)
        for field, saved in zip(self._fields(), fields, strict=True):
            field[:] = saved
        self._set_obstacles(self.time)

    def _fields(self) -> list[Array]:
        system, explicit = self._system, self._explicit
        return [self._value.array, self._previous, explicit.result.array, explicit.rate, system._state, system._push]

    def value(self, at: Any) -> Array:
        """The value at points, on the date reached."""
        return self._snapshot().values(as_points(self._equation.problem, at))

    def exercise_boundary(self, across: Any = None, obstacle: str = "lower") -> Array:
        """As `Solution.exercise_boundary`, on the date reached."""
        return self._snapshot().boundary(across, obstacle)

    @property
    def function(self) -> Any:
        """The value on the date reached, as a new `dolfinx.fem.Function`."""
        return self._snapshot().functions[0]

    @property
    def multiplier(self) -> Any:
        """What holding would lose in a year where an obstacle binds, as a new `dolfinx.fem.Function`."""
        return self._snapshot().functions[1]


def _obstacle_solver(numerics: Numerics, system: ObstacleSystem) -> ObstacleSolver:
    if numerics.obstacle_solver == "penalty":
        return Penalty(system, numerics.penalty)
    if numerics.obstacle_solver == "psor":
        return ProjectedSOR(system, numerics.omega)
    # Weakly, because PETSc never frees the vectors that a preconditioner lets go of during `garbage_cleanup`.
    return ActiveSet(weakref.proxy(system)) if numerics.obstacle_solver == "active-set" else numerics.obstacle_solver


def _failure(residual: float, t: float) -> str:
    if residual == math.inf:
        return f"the value is not finite at t = {t:g}: check the problem's formulas"
    return f"the obstacle solver left a complementarity residual of {residual:.1e} at t = {t:g}"
