"""The equation after discretisation in space, as a time scheme sees it."""

import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stockloan_fem.errors import SolveError
from stockloan_fem.obstacle import solvers
from stockloan_fem.obstacle.system import ACCEPTED, ObstacleSystem
from stockloan_fem.operators.switching import Switching
from stockloan_fem.planning.layout import Layout
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import MPI, compiled
from stockloan_fem.spaces.space import Space
from stockloan_fem.stepping.component import Component

# The jumps' integral is dense, so it is taken at a guess that is then corrected. What is left of the guess's error
# must be this part of the step's change. Short steps meet that with one correction.
JUMPS_SETTLED, MAX_CORRECTIONS = 2.5e-3, 5000
# With many jumps in a contract's life that error would outweigh the scheme's own, and hardly fall from level to level,
# so that the estimate misses it. So it must also be within this many times the square of the step's part of that life.
JUMPS_BESIDE_SCHEME = 0.25
# With more jumps in that life, the rounds differ from step to step and leave an error that does not extrapolate.
FEW_JUMPS = 3.0


@dataclass
class StepState:
    """What a scheme keeps from one step to the next. Checkpoints store it under these names."""

    fields: dict[str, Array] = field(default_factory=dict)  # at this rank's nodes
    numbers: dict[str, float] = field(default_factory=dict)


class SemiDiscrete:
    """M DU/Dτ + K U = F + λ between the obstacles, where τ = T − t and D follows the characteristics.

    Arrays hold this rank's nodes, with the regimes side by side at each if there are several. A "load" is a function
    that has been integrated against the basis, as M U is. Every method is collective.
    """

    def __init__(self, layouts: Sequence[Layout], space: Space, time: float) -> None:
        self.layouts, self._comm, layout = layouts, space.comm, layouts[0]
        self._components = [Component(regime, space, time) for regime in layouts]
        self.operators = [component.operator for component in self._components]
        self._switching = (
            Switching(self.operators, layout.problem.switching.rates) if layout.problem.switching else None
        )
        self._jumps = any(regime.problem.jumps for regime in layouts)
        matrix = self._switching.matrix if self._switching else self.operators[0].stiffness
        blocks = space.blocks if layout.block_width([len(vertices) - 1 for vertices in space.axes]) else None
        weights = self.joined([operator.mass.weights for operator in self.operators])
        self.system = ObstacleSystem(
            matrix, weights, layout.problem.scale, blocks and blocks._replace(values=len(layouts))
        )
        self.system.large = layout.too_large_to_factor(matrix.getSize()[0])
        #: U, as the last `solve` left it.
        self.value: Array = self.system.arrays.solution
        #: The obstacle solver's count and the complementarity residual, in the last `solve`.
        self.iterations, self.residual = 0, 0.0
        #: The time of that `solve`.
        self.time = math.nan
        # Weakly, because PETSc never frees the vectors that a preconditioner lets go of during `garbage_cleanup`.
        self._solver = solvers.chosen(layout.numerics, weakref.proxy(self.system))
        #: Whether the obstacle solver leaves a residual on purpose.
        self.approximate: bool = getattr(self._solver, "approximate", False)
        self._constrained = np.zeros(len(weights), np.int8)
        for mask, operator in zip(self.split(self._constrained), self.operators):
            mask[operator.constraints.rows] = 1
        arrays = self.system.arrays
        #: Each regime with its part of the arrays that every step uses.
        self._parts = list(
            zip(self._components, *map(self.split, (arrays.rhs, arrays.solution, arrays.lower, arrays.upper)))
        )
        self._assembled: tuple[float, ...] = ()

    def split(self, values: Array) -> list[Array]:
        """Each regime's part, as a view."""
        count = len(self._components)
        return [values] if count == 1 else [values[regime::count] for regime in range(count)]

    @staticmethod
    def joined(parts: Sequence[Array]) -> Array:
        return parts[0] if len(parts) == 1 else np.column_stack(parts).ravel()

    def advect(self, values: Array, early: float, size: float, explicit: float = 0.0) -> Array:
        """The load of `values`, which hold `size` years after `early`, taken at the feet of the characteristics.

        If they include an explicit step, `explicit` is its length, so that values beyond a side can take it too.
        """
        if not self._switching:
            return self._components[0].advect(values, early, size, explicit)
        return self.joined(
            [c.advect(part, early, size, explicit) for c, part in zip(self._components, self.split(values))]
        )

    def divide_by_mass(self, load: Array) -> Array:
        if not self._switching:
            return self.operators[0].mass.divide(load)
        return self.joined([operator.mass.divide(part) for operator, part in zip(self.operators, self.split(load))])

    def rate(self, values: Array, t: float) -> Array:
        """M⁻¹(F − K U): how U changes along the characteristics, without the obstacles' multiplier."""
        rate = self.joined([component.rate(part, t) for component, part in zip(self._components, self.split(values))])
        return rate + self._switching.inflow(values) if self._switching else rate

    def inflow(self, values: Array, t: float) -> Array | None:
        """What jumps and changes of regime add to that rate, if there are any."""
        found = self._switching.inflow(values) if self._switching else None
        if not self._jumps:
            return found
        parts = zip(self._components, self.split(values))
        jumps = self.joined([c.operator.inflow(t, part) - c.intensity(t) * part for c, part in parts])
        return jumps if found is None else found + jumps

    def prescribed(self) -> Array:
        """Nonzero at the nodes where the last `solve` left U on an obstacle, or a side's condition sets it."""
        return np.asarray(self.system.active | self._constrained)

    def solve(self, known: Array, weight: float, t: float, years: float | None = None) -> None:
        """Set `value` to the U for which M U + weight (K U − F − λ) is the load `known`, at the time t.

        If `known` holds no part of λ, the multiplier acts for the whole step, whose length `years` then gives.
        """
        revisions = 0
        for operator in self.operators:
            operator.update(t)
            revisions += operator.revision
        if self._assembled != (weight, revisions):
            self._assembled = weight, revisions
            (self._switching or self.operators[0]).step_matrix(weight, self.system.matrix)
            self.system.revise()
        self.system.years, self.iterations, self.time = years or weight, 0, t
        self.set_obstacles(t)
        if self._jumps and not self.layouts[0].jumps_in_matrix:
            self._solve_with_jumps(known, weight, t)
        else:
            self._solve_once(known, weight, t)

    def _solve_with_jumps(self, known: Array, weight: float, t: float) -> None:
        expected = weight * max(component.intensity(t).max(initial=0.0) for component in self._components)
        expected = self._comm.allreduce(expected, MPI.MAX)
        life = self.layouts[0].equation.duration
        settled = min(JUMPS_SETTLED, JUMPS_BESIDE_SCHEME * (weight / life) ** 2) if life else JUMPS_SETTLED
        settled /= max(expected * life / weight / FEW_JUMPS, 1.0)
        start = self.value.copy()
        if life and expected < 0.5:  # `known` has come about half the way, as a rule
            self.value[:] = np.clip(
                2 * self.divide_by_mass(known) - start, self.system.arrays.lower, self.system.arrays.upper
            )
        for _ in range(MAX_CORRECTIONS):
            guess = self.value.copy()
            self._solve_once(known, weight, t)
            changes = np.array([_largest_change(self.value, old, self.system.scale) for old in (guess, start)])
            self._comm.Allreduce(MPI.IN_PLACE, changes, MPI.MAX)
            if changes[0] < 1e-12 or changes[0] * expected <= settled * changes[1]:
                return
        cure = "take more steps" if self.layouts[0].numerics.fixed else "ask for a smaller tolerance, to get more steps"
        raise SolveError(f"the jumps did not settle in a step to t = {t:g} that holds {expected:.3g} of them: {cure}")

    def _solve_once(self, known: Array, weight: float, t: float) -> None:
        for (component, rhs, guess, _, _), own in zip(self._parts, self.split(known)):
            component.set_rhs(rhs, own, weight, t, guess)
        try:
            iterations, self.residual = self.system.solved_by(self._solver)
        except SolveError as error:
            raise SolveError(self._fault(t) or str(error)) from error
        self.iterations += iterations
        if self.residual == math.inf:
            raise SolveError(self._fault(t) or f"the value is not finite at t = {t:g}: check the problem's formulas")
        if self.residual > ACCEPTED and not self.approximate:
            raise SolveError(f"the obstacle solver left a complementarity residual of {self.residual:.1e} at t = {t:g}")

    def set_obstacles(self, t: float) -> None:
        for component, _, _, lower, upper in self._parts:
            component.set_obstacles(lower, upper, t)

    def restart(self, t: float, from_payoff: bool) -> None:
        """Begin a period between dates from the payoff, or from the value before the date's events."""
        for component, values in zip(self._components, self.split(self.value)):
            values[:] = component.restarted(None if from_payoff else values, t)

    def _fault(self, t: float) -> str | None:
        found = next(filter(None, (component.fault(t) for component in self._components)), None)
        return next(filter(None, self._comm.allgather(found)), None)


@compiled
def _largest_change(new: Array, old: Array, scale: float) -> float:
    largest = 0.0
    for i in range(len(new)):
        largest = max(largest, abs(new[i] - old[i]) / (scale + abs(new[i])))
    return largest
