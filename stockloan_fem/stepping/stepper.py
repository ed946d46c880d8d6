"""The one time loop, backwards from maturity."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.evaluation import boundary
from stockloan_fem.evaluation.snapshot import Fields, Snapshot
from stockloan_fem.operators.export import Export
from stockloan_fem.planning import timegrid
from stockloan_fem.planning.level import Level
from stockloan_fem.problem import Array, Bound, events
from stockloan_fem.problem.points import as_points
from stockloan_fem.runtime import call_options, interrupts
from stockloan_fem.runtime.backend import MPI, PETSc, stage
from stockloan_fem.stepping import inner_values, schemes, stability
from stockloan_fem.stepping.semidiscrete import SemiDiscrete, StepState

import ufl  # isort: skip
from dolfinx import fem  # isort: skip


class Stepper:
    """One discretisation, stepped from maturity to the valuation date. Every method is collective.

    `time` is the date reached, after `index` of `steps` steps. `iterations` and `residual` are the obstacle
    solver's count and the complementarity residual in the last step.
    """

    def __init__(self, level: Level, stop: float | None = None) -> None:
        self.level, plan, numerics = level, level.plan, level.plan.method.numerics
        self._options = call_options.in_force()  # PETSc reads some only when it first solves
        stop = plan.request.time if stop is None else stop
        self.runs = level.runs(stop)
        self.steps, self.index = sum(run.count for run in self.runs), 0
        self.time = self.runs[0].late if self.runs else stop
        self.iterations, self.residual = 0, 0.0
        self.total_iterations, self.worst_residual = 0, 0.0
        #: The step that was taken last.
        self.last: timegrid.Step | None = None
        with stage("Mesh"):
            PETSc.garbage_cleanup(plan.request.comm)
            self.space = level.space()
        pdes, regimes = inner_values.solve_inner_problems(level, _history), plan.request.regimes
        with stage("Assembly"):
            self.equation = SemiDiscrete(pdes, regimes.rates, plan.method, self.space, events.inside(self.time, stop))
        self._scheme, self._state, self._regime = schemes.select_scheme(plan.method), StepState(), regimes.index
        self._to_come = timegrid.steps(self.runs)
        self._previous: Array | None = None  # the value before the final step, for theta
        self._restarts: list[Array] | None = None  # collects U just before each date, for an inner solve
        if numerics.theta < 0.5 and self.runs:
            stability.refuse_unstable(self.equation.operator, self.runs, numerics.theta)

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
        if self._options is call_options.in_force():
            self._take(next(self._to_come))
        else:
            with call_options.applied(self._options):
                self._take(next(self._to_come))

    def _take(self, step: timegrid.Step) -> None:
        equation = self.equation
        if step.restarts and not step.mild:
            with stage("Payoff and events"):
                equation.restart(step.late, from_payoff=self.index == 0)
            if self._restarts is not None:
                self._restarts.append(equation.value.copy())
        if self.index + 1 == self.steps:
            self._previous = equation.value.copy()
        self._scheme.step(equation, step, self._state)
        if not abs(equation.time - step.early) <= 2 * abs(step.time - step.early) + 1e-6 * step.size:
            raise InputError("time_scheme did not finish its step: end with equation.solve(known, weight, step.time)")
        self.index, self.time, self.last = self.index + 1, step.early, step
        self.iterations, self.residual = equation.iterations, equation.residual
        self.total_iterations += self.iterations
        self.worst_residual = max(self.worst_residual, self.residual)

    def _value_snapshot(self, regime: int | None = None) -> Snapshot:
        """As `snapshot`, without the fields that Greeks and boundaries need, so that many can be kept."""
        plan, regime = self.level.plan, self._regime if regime is None else regime
        pde, value, last_step = self.equation.pdes[regime], self.equation.split(self._nodal_values())[regime], 0.0
        if self.last:
            last_step = self.last.late - self.last.early
        fields = Fields(value.copy(), np.empty(0), np.empty(0), {})
        return Snapshot(pde, plan.domain, plan.method, self.space, self.time, fields, not self.last, last_step)

    def _nodal_values(self) -> Array:
        if self.last:
            return self.equation.value
        payoffs = (p.equation.data(p.equation.problem.payoff, self.time, self.space.nodes) for p in self.equation.pdes)
        return self.equation.joined(list(payoffs))

    def snapshot(self, regime: int | None = None) -> Snapshot:
        """The solution on the date reached, in today's regime or in another."""
        equation, regime = self.equation, self._regime if regime is None else regime
        system, snapshot, value = equation.system, self._value_snapshot(regime), self._nodal_values()
        rate, last_step = np.zeros_like(value), snapshot.last_step
        multiplier = system.multiplier() if self.last else rate
        if self._previous is not None and last_step:
            rate = (self._previous - value) / last_step
        nodes = equation.operator.slices[regime]
        contact = {bound: system.contact(value, bound)[nodes].copy() for bound in Bound}
        added = equation.operator.nonlocal_rate(self.last.time if self.last else self.time, value)
        added = None if added is None else added[nodes].copy()
        snapshot.fields = Fields(snapshot.fields.value, rate[nodes].copy(), multiplier[nodes].copy(), contact, added)
        return snapshot

    def steady_state_error(self, x: Array) -> Array:
        """What the final step still changed at the states x, if it was a step in pseudo-time. Otherwise zero."""
        if self._previous is None or self.last is None or self.last.late != self.last.early:
            return np.zeros(x.shape[1])
        change = self.equation.value - self._previous
        y = self.space.clamp(self.level.plan.domain.equation.to_mesh(self.time, x))
        return np.abs(self.space.interpolate(self.equation.split(change)[self._regime].copy(), y))

    def save(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """What a restart needs: numbers, and fields at the owned nodes, whose names gain "#1" in a second regime."""
        system = self.equation.system
        numbers = {
            "index": self.index,
            "iterations": self.iterations,
            "residual": self.residual,
            "total_iterations": self.space.comm.allreduce(self.total_iterations, MPI.MAX),
            "worst_residual": self.worst_residual,
            "multiplier_years": system.years,
            "scheme": self._state.numbers,
        }
        fields = {"value": self.equation.value, "active": system.active, "reaction": system.arrays.residual}
        fields |= {f"scheme.{name}": field for name, field in self._state.rows().items()}
        fields |= {} if self._previous is None else {"previous": self._previous}
        parts = {name: self.equation.split(field) for name, field in fields.items()}
        return numbers, {f"{name}#{k}" if k else name: part for name in parts for k, part in enumerate(parts[name])}

    def restore(self, numbers: dict[str, Any], parts: dict[str, Array]) -> None:
        """The inverse of `save`, after at least one step."""
        equation, system = self.equation, self.equation.system
        suffixes = ["", *(f"#{k}" for k in range(1, len(equation.pdes)))]
        fields = {name: equation.joined([parts[name + end] for end in suffixes]) for name in parts if "#" not in name}
        self.index, self.iterations, self.residual = numbers["index"], numbers["iterations"], numbers["residual"]
        self.total_iterations, self.worst_residual = numbers["total_iterations"], numbers["worst_residual"]
        self.last = next(itertools.islice(self._to_come, self.index - 1, None))
        self.time, system.years = self.last.early, numbers["multiplier_years"]
        equation.value[:], system.active[:] = fields["value"], fields["active"]
        system.arrays.residual[:] = fields["reaction"]
        self._previous = fields["previous"] if self.finished else None
        kept = {name.removeprefix("scheme."): field for name, field in fields.items() if name.startswith("scheme.")}
        self._state = StepState(kept, dict(numbers["scheme"]))
        equation.set_obstacles(self.last.time)

    def value(self, at: Any) -> Array:
        """The value at points, on the date reached."""
        return self.snapshot().values(as_points(self.level.plan.request.problem, at))

    def exercise_boundary(self, across: Any = None, obstacle: str = "lower") -> Array:
        """The exercise boundary on the date reached. The arguments are those of `Solution.exercise_boundary`."""
        return boundary.locate(self.snapshot(), across, Bound.named(obstacle))

    @property
    def function(self) -> fem.Function:
        """The value on the date reached, as a new `dolfinx.fem.Function`."""
        return self.snapshot().functions[0]

    @property
    def multiplier(self) -> fem.Function:
        """What holding would lose in a year where an obstacle binds, as a new `dolfinx.fem.Function`."""
        return self.snapshot().functions[1]

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of `forms` and `matrices`. A moving mesh is shown as it is on the valuation date."""
        return self.space.dolfinx_space[0]

    @property
    def forms(self) -> dict[str, ufl.Form]:
        """The bilinear forms "mass" and "stiffness" of the last step, or at maturity of the first."""
        return self._export().forms()

    @property
    def matrices(self) -> dict[str, PETSc.Mat]:
        """The same step's "mass", "stiffness", "correction" and "transport", as new matrices in DOLFINx's numbering."""
        return self._export().matrices()

    def _export(self) -> Export:
        if (step := self.last or next(timegrid.steps(self.runs), None)) is None:
            raise InputError("time is the maturity, so there is no step to show: give an earlier time")
        return Export(self.equation.operator.regimes[self._regime], step)


def _history(level: Level) -> inner_values.Trajectory:
    """Solve on a level. Yield the value at maturity and after each step, with the U that the step restarted from."""
    stepper, regimes = Stepper(level), range(len(level.plan.pdes))
    restarts = stepper._restarts = []
    for _ in itertools.chain([stepper], stepper):
        interrupts.poll()
        starts = stepper.equation.split(restarts.pop()) if restarts else [None for _ in regimes]
        yield list(zip(map(stepper._value_snapshot, regimes), starts))
