"""The equation after discretisation in space, as a time scheme sees it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stockloan_fem.errors import SolveError
from stockloan_fem.obstacle.solvers import select_solver
from stockloan_fem.obstacle.system import ACCEPTED, ObstacleSystem
from stockloan_fem.operators.discretisation import Discretisation
from stockloan_fem.operators.mass import Mass
from stockloan_fem.operators.operator import Operator
from stockloan_fem.operators.projection import initial_values
from stockloan_fem.operators.transport import Transport
from stockloan_fem.pde.regime import PDE
from stockloan_fem.planning.method import Method
from stockloan_fem.problem import Array, Bound, validation
from stockloan_fem.runtime.backend import MPI, PETSc, compiled, stage
from stockloan_fem.spaces.space import Space
from stockloan_fem.stepping.fixed_point import FixedPoint

KEPT_TRANSPORTS = 3  # enough for a scheme that looks two steps back, as the step's size changes
BEYOND_THE_CACHE = 30_000  # unknowns, from which a split step fetches its factors no faster than it computes them
KEEP_BELOW = 300_000  # unknowns on a rank; above, memory counts for more, and one transport matrix is kept


@dataclass
class StepState:
    """What a scheme keeps from one step to the next. Checkpoints store it under these names."""

    fields: dict[str, Array] = field(default_factory=dict)  # at this rank's nodes
    numbers: dict[str, float] = field(default_factory=dict)

    def rows(self) -> dict[str, Array]:
        """The fields as a checkpoint stores them, where each row of a table of fields gets its index after the name."""
        found: dict[str, Array] = {}
        for name, kept in self.fields.items():
            found |= {f"{name}{k}": row for k, row in enumerate(kept)} if kept.ndim > 1 else {name: kept}
        return found

    def take_rows(self, name: str) -> Array:
        """Remove a table of fields and return it, even if it came from a checkpoint as `rows`."""
        if name in self.fields:
            return self.fields.pop(name)
        return np.array([self.fields.pop(key) for key in sorted(self.fields) if key.startswith(name)])


class SemiDiscrete:
    """M DU/Dτ + K U = F + λ between the obstacles, where τ = T − t and D follows the characteristics.

    Arrays hold this rank's nodes, with the regimes side by side at each if there are several. A "load" is a function
    that has been integrated against the basis, as M U is. Every method is collective.
    """

    def __init__(
        self, pdes: Sequence[PDE], rates: Sequence[Sequence[float]], method: Method, space: Space, time: float
    ) -> None:
        self.pdes, self._method, self._space, mass = pdes, method, space, Mass(space, method)
        self.operator = operator = Operator([Discretisation(pde, method, space, mass) for pde in pdes], rates)
        operator.update(time)
        self.divide_by_mass = operator.divide_by_mass
        #: For each regime, by the step's size and the coefficients' epoch.
        self._transports: list[dict[tuple[float, float], Transport]] = [{} for _ in pdes]
        #: For each regime, the obstacles that must be evaluated for the next step.
        self._obstacles = [pde.equation.problem.obstacles for pde in pdes]
        stiffness, scale = operator.stiffness, pdes[0].equation.problem.scale
        self.system = ObstacleSystem(stiffness.petsc, operator.weights, scale, operator.blocks, stiffness.sparsity)
        self.system.large = method.too_large_to_factor(len(pdes) * space.total)
        self.system.saves_memory = bool(method.alternating) and space.total > BEYOND_THE_CACHE
        #: U, as the last `solve` left it.
        self.value: Array = self.system.arrays.solution
        #: The obstacle solver's count and the complementarity residual, in the last `solve`.
        self.iterations, self.residual = 0, 0.0
        #: The time of the last `solve`.
        self.time = math.nan
        self._solver = select_solver(method.numerics, self.system)
        #: Whether the obstacle solver leaves a residual on purpose.
        self.approximate: bool = getattr(self._solver, "approximate", False)
        self._constrained = np.zeros(len(self.value), np.int8)
        self._constrained[operator.constrained] = 1
        self.has_obstacles = any(self._obstacles)
        self._assembled: tuple[float, ...] = ()
        self._fixed_point = FixedPoint(operator, self.system) if operator.iterated else None

    def split(self, values: Array) -> list[Array]:
        """Each regime's entries of an array, as views. `joined` is the inverse."""
        return [values[part] for part in self.operator.slices]

    @staticmethod
    def joined(parts: Sequence[Array]) -> Array:
        return parts[0] if len(parts) == 1 else np.column_stack(parts).ravel()

    def advect(self, values: Array, early: float, size: float, explicit: float = 0.0) -> Array:
        """The load of `values`, which hold `size` years after `early`, taken at the feet of the characteristics.

        If they include an explicit step, `explicit` is its length, so that values beyond a side can take it too.
        """
        if self._method.transport == "galerkin":
            return self.operator.multiply_by_mass(values)
        parts = enumerate(self.split(values))
        return self.joined([self._transport(k, early, size).load(part, early + size, explicit) for k, part in parts])

    def advect_nodal(self, values: Array, early: float, size: float, explicit: float) -> Array:
        """As `advect`, but the nodal values in place of the load, for a lumped mass. It may return `values` itself."""
        if self._method.transport == "galerkin":
            return values
        parts = enumerate(self.split(values))
        return self.joined([self._transport(k, early, size).at_feet(part, early + size, explicit) for k, part in parts])

    def at_feet(self, rates: Array, early: float, size: float) -> Array:
        """Each row of nodal `rates` at the feet of the characteristics. A foot beyond a side counts as on it."""
        if self._method.transport == "galerkin":
            return rates
        parts = enumerate(self.operator.slices)
        moved = [self._transport(regime, early, size).interpolate(rates[:, part]) for regime, part in parts]
        return moved[0] if len(moved) == 1 else np.stack(moved, axis=-1).reshape(rates.shape)

    def _transport(self, regime: int, early: float, size: float) -> Transport:
        mesh, cache, comm = self.operator.regimes[regime], self._transports[regime], self._space.comm
        if (key := (size, mesh.pde.timing.epoch(early + size / 2))) not in cache:
            scheme, small = self._method.time_scheme, self._space.total < KEEP_BELOW * comm.size
            keeps = small if scheme == "theta" else scheme != "adi"
            for old in list(cache)[: 1 - KEPT_TRANSPORTS if keeps and not mesh.pde.timing.continuous else None]:
                del cache[old]
            with stage("Transport"):
                if comm.size > 1:  # on one rank the old matrices are freed at once
                    PETSc.garbage_cleanup(comm)
                cache[key] = Transport(mesh, mesh.pde.sides, early, size)
        return cache[key]

    def rate(self, values: Array, t: float) -> Array:
        """M⁻¹(F − K U): how U changes along the characteristics, without the obstacles' multiplier."""
        self.operator.update(t)
        load = self.operator.load - self.operator.stiffness.multiply(values)
        self.operator.add_iterated(t, 1.0, values, load)
        return self.divide_by_mass(load)

    def accept(self, values: Array, t: float) -> None:
        """End a step with these `values`, where no obstacle and no side's value calls for a `solve`."""
        self.value[:], self.iterations, self.time = values, 1, t
        if not self._space.comm.allreduce(math.isfinite(values.sum()), MPI.LAND):
            raise SolveError(self._not_finite(t))

    def prescribed(self) -> Array:
        """Nonzero at the nodes where the last `solve` left U on an obstacle, or a side's condition sets it."""
        return np.asarray(self.system.active | self._constrained)

    def solve(self, known: Array, weight: float, t: float, years: float | None = None) -> None:
        """Set `value` to the U for which M U + weight (K U − F − λ) is the load `known`, at the time t.

        If `known` holds no part of λ, the multiplier acts for the whole step, whose length `years` then gives.
        """
        self.begin_step(t)
        self.system.years = years or weight
        if self._fixed_point and weight:
            self._fixed_point.solve(self._solve_once, known, weight, t)
        else:
            self._solve_once(known, weight, t)

    def begin_step(self, t: float) -> None:
        self.iterations, self.time = 0, t
        self.set_obstacles(t)

    def _set_matrix(self, weight: float, t: float) -> None:
        """Make the `system`'s matrix M + weight · K."""
        self.operator.update(t)
        if self._assembled != (weight, self.operator.revision):
            self._assembled = weight, self.operator.revision
            self.operator.step_matrix(weight, self.system.matrix)
            self.system.revise()

    def _solve_once(self, known: Array, weight: float, t: float) -> None:
        operator, rhs = self.operator, self.system.arrays.rhs
        self._set_matrix(weight, t)
        _add(known, weight, operator.load, rhs)
        operator.add_iterated(t, weight, self.value, rhs)
        operator.impose_sides(t, rhs)
        self.solve_system(t)

    def solve_system(self, t: float) -> None:
        """Solve the `system` as it stands, and raise if that fails."""
        try:
            iterations, self.residual = self.system.solved_by(self._solver)
        except SolveError as error:
            raise SolveError(self._fault(t) or str(error)) from error
        self.iterations += iterations
        if self.residual == math.inf:
            raise SolveError(self._not_finite(t))
        if self.residual > ACCEPTED and not self.approximate:
            raise SolveError(f"the obstacle solver left a complementarity residual of {self.residual:.1e} at t = {t:g}")

    def set_obstacles(self, t: float) -> None:
        arrays = self.system.arrays
        for regime, (mesh, part) in enumerate(zip(self.operator.regimes, self.operator.slices)):
            for bound, formula in self._obstacles[regime].items():
                values = (arrays.lower if bound is Bound.LOWER else arrays.upper)[part]
                values[:] = mesh.discontinuities.stricter(functools.partial(mesh.equation.data, formula), t, bound.sign)
                values[mesh.constraints.rows] = -bound.sign * np.inf
                if mesh.pde.steady_obstacles:
                    self._obstacles[regime] = {}

    def restart(self, t: float, from_payoff: bool) -> None:
        """Begin a period between dates from the payoff, or from the value before the date's events."""
        for mesh, values in zip(self.operator.regimes, self.split(self.value)):
            values[:] = initial_values(mesh, None if from_payoff else values, t)

    def _not_finite(self, t: float) -> str:
        return self._fault(t) or f"the value is not finite at t = {t:g}: check the problem's formulas"

    def _fault(self, t: float) -> str | None:
        """A message that names the problem's function behind a failed step, if any rank finds such a function."""
        faults = (validation.diagnose(mesh.equation.problem, t, mesh.states(t)) for mesh in self.operator.regimes)
        return next(filter(None, self._space.comm.allgather(next(filter(None, faults), None))), None)


@compiled
def _add(first: Array, weight: float, second: Array, total: Array) -> None:
    for i in range(len(total)):
        total[i] = first[i] + weight * second[i]
