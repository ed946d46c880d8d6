"""The equation after discretisation in space, as a time scheme sees it."""

import functools
import math
import weakref

import numpy as np

from stockloan_fem.errors import SolveError
from stockloan_fem.obstacle import solvers
from stockloan_fem.obstacle.system import ACCEPTED, ObstacleSystem
from stockloan_fem.operators.operator import Operator
from stockloan_fem.operators.projection import before_events, project
from stockloan_fem.operators.transport import Transport
from stockloan_fem.pde import timing
from stockloan_fem.planning.layout import Layout
from stockloan_fem.problem import Array, Bound, validation
from stockloan_fem.runtime.backend import PETSc, stage
from stockloan_fem.spaces.space import Space

KEPT_TRANSPORTS = 3  # enough for a scheme that looks two steps back, as the step's size changes
KEEP_BELOW = 300_000  # unknowns on a rank; above, memory counts for more, and one is kept


class SemiDiscrete:
    """M DU/Dτ + K U = F + λ between the obstacles, where τ = T − t and D follows the characteristics.

    Arrays hold this rank's nodes. A "load" is a function that has been integrated against the basis, as M U is.
    Every method is collective.
    """

    def __init__(self, layout: Layout, space: Space, time: float) -> None:
        self.operator = Operator(layout, space)
        self.operator.update(time)
        blocks = space.blocks if layout.in_blocks else None
        self.system = ObstacleSystem(self.operator.stiffness, self.operator.mass.weights, layout.problem.scale, blocks)
        #: U, as the last `solve` left it.
        self.value: Array = self.system.arrays.solution
        #: The obstacle solver's count and the complementarity residual, in the last `solve`.
        self.iterations, self.residual = 0, 0.0
        self._layout, self._space, self._equation = layout, space, layout.equation
        # Weakly, because PETSc never frees the vectors that a preconditioner lets go of during `garbage_cleanup`.
        self._solver = solvers.chosen(layout.numerics, weakref.proxy(self.system))
        #: Whether the obstacle solver leaves a residual on purpose.
        self.approximate: bool = getattr(self._solver, "approximate", False)
        self._constrained = np.zeros(space.size, np.int8)
        self._constrained[self.operator.constraints.rows] = 1
        self._obstacles = layout.problem.obstacles  # those that must be evaluated for the next step
        self._transports: dict[tuple[float, float], Transport] = {}
        self._assembled: tuple[int, float] | None = None

    def advect(self, values: Array, early: float, size: float, explicit: float = 0.0) -> Array:
        """The load of `values`, which hold `size` years after `early`, taken at the feet of the characteristics.

        If they include an explicit step, `explicit` is its length, so that values beyond a side can take it too.
        """
        operator = self.operator
        if operator.velocity is None:
            return operator.mass.multiply(values)
        key = size, self._layout.timing.epoch(early + size / 2)
        if key not in self._transports:
            keeps = self._space.total < KEEP_BELOW * self._space.comm.size and not self._layout.timing.varies
            self._transports = dict(list(self._transports.items())[1 - KEPT_TRANSPORTS :] if keeps else [])
            with stage("Transport"):
                PETSc.garbage_cleanup(self._space.comm)
                self._transports[key] = Transport(operator, operator.velocity, early, size)
        return self._transports[key].apply(values, early + size, explicit)

    def divide_by_mass(self, load: Array) -> Array:
        return self.operator.mass.divide(load)

    def rate(self, values: Array, t: float) -> Array:
        """M⁻¹(F − K U): how U changes along the characteristics, without the obstacles' multiplier."""
        self.operator.update(t)
        return self.operator.mass.divide(self.operator.load - self.operator.multiply(values))

    def prescribed(self) -> Array:
        """Nonzero at the nodes where the last `solve` left U on an obstacle, or a side's condition sets it."""
        return np.asarray(self.system.active | self._constrained)

    def solve(self, known: Array, weight: float, t: float, years: float | None = None) -> None:
        """Set `value` to the U for which M U + weight (K U − F − λ) is the load `known`, at the time t.

        If `known` holds no part of λ, the multiplier acts for the whole step, whose length `years` then gives.
        """
        operator, system = self.operator, self.system
        operator.update(t)
        if self._assembled != (operator.revision, weight):
            self._assembled = operator.revision, weight
            operator.step_matrix(weight, system.matrix)
            system.revise()
        system.years = years or weight
        rhs = np.multiply(operator.load, weight, out=system.arrays.rhs)
        rhs += known
        operator.constraints.replace_loads(t, rhs)
        self.set_obstacles(t)
        try:
            self.iterations, self.residual = system.solved_by(self._solver)
        except SolveError as error:
            raise SolveError(self._cause(t) or str(error)) from error
        if self.residual == math.inf:
            raise SolveError(self._cause(t) or f"the value is not finite at t = {t:g}: check the problem's formulas")
        if self.residual > ACCEPTED and not self.approximate:
            raise SolveError(f"the obstacle solver left a complementarity residual of {self.residual:.1e} at t = {t:g}")

    def set_obstacles(self, t: float) -> None:
        for bound, formula in self._obstacles.items():
            values = self.system.arrays.lower if bound is Bound.LOWER else self.system.arrays.upper
            values[:] = self.operator.seams.stricter(functools.partial(self._equation.data, formula), t, bound.sign)
            values[self.operator.constraints.rows] = -bound.sign * np.inf
        if not self._obstacles_vary:
            self._obstacles = {}

    @functools.cached_property
    def _obstacles_vary(self) -> bool:
        return any(timing.data_vary(self._equation, formula) for formula in self._obstacles.values())

    def restart(self, t: float, from_payoff: bool) -> None:
        """Begin a period between dates from the payoff, or from the value before the date's events."""
        equation = self._equation
        before = before_events(equation, self._space, None if from_payoff else self.value, t, equation.duration > 0)
        self.value[:] = project(self.operator, lambda y: before(equation.to_states(t, y)) / equation.unit(t))

    def _cause(self, t: float) -> str | None:
        """A fault of the problem's own functions that explains a failed step."""
        found = validation.diagnose(self._equation.problem, t, self._equation.to_states(t, self._space.nodes))
        return next(filter(None, self._space.comm.allgather(found)), None)
