"""The obstacle problem of one time step, and the one test of whether it is solved."""

from typing import NamedTuple, Protocol

import numpy as np

from stockloan_fem.problem import Array, Bound
from stockloan_fem.runtime.backend import MPI, PETSc, Vector, compiled, inlined
from stockloan_fem.spaces.space import Blocks

FREE, LOWER, UPPER = 0, 1, -1
# On the complementarity residual, relative to the problem's scale plus the value: our aim, and the most from anyone.
TOLERANCE, ACCEPTED = 1e-10, 1e-8
# A node must pass an obstacle by more than rounding before it changes sides. Otherwise it would flicker
# where holding and exercising are worth the same.
ENTER, LEAVE = 1e-13, 1e-15


class ObstacleSolver(Protocol):
    """Anything with this method can be the `obstacle_solver` setting."""

    def solve(self, system: "ObstacleSystem") -> int:
        """Write the answer into `system.solution`, and return the number of iterations."""


class Arrays(NamedTuple):
    """This rank's part of each vector, in the memory that PETSc uses."""

    solution: Array
    rhs: Array
    lower: Array
    upper: Array
    diagonal: Array  # the size of the matrix's
    residual: Array  # r, as of the last `check`


class Check(NamedTuple):
    residual: float  # of complementarity; infinite if anything is not finite
    changes: bool  # whether `proposed` differs from `active` on any rank


class ObstacleSystem:
    """Find u with lower ≤ u ≤ upper, where r = matrix · u − rhs is 0 between the obstacles,
    r ≥ 0 on the lower and r ≤ 0 on the upper one.

    `matrix` is a PETSc matrix, and `revision` changes whenever it does. `rhs`, `lower`, `upper` and `solution`
    are PETSc vectors. A missing obstacle is infinite. `solution` starts as the last step's answer, and `active`
    as its active set: 1 on the lower obstacle, −1 on the upper and 0 between.
    """

    def __init__(self, matrix: PETSc.Mat, weights: Array, scale: float, blocks: Blocks | None = None) -> None:
        """It starts from a copy of `matrix`, which falls into the `blocks`, if they are given."""
        self.comm, self.scale, self.blocks = matrix.getComm().tompi4py(), scale, blocks
        #: The mass at each node, and the years for which the multiplier acts. r is their product with it.
        self.weights, self.years = weights, 0.0
        self.matrix, self.revision = self._share_rows(matrix) if blocks else matrix.copy(), 0
        vectors = [self.vector(fill) for fill in (0.0, 0.0, -np.inf, np.inf, 0.0, 0.0)]
        self.arrays = Arrays(*(vector.array for vector in vectors))
        self.solution, self.rhs, self.lower, self.upper, self._diagonal, self._product = (v.vec for v in vectors)
        self.active = np.zeros(len(weights), np.int8)
        #: The next active set, by the rule of `side_wanted`, as of the last `check`.
        self.proposed = self.active.copy()
        #: Whether the matrix is too large to factor.
        self.large = False
        self._checked: Check | None = None
        self._parallel = self.comm.size > 1

    def _share_rows(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A copy that works on the arrays `rows`, so that the blocks' kernels need no other."""
        starts, columns, entries = matrix.getValuesCSR()
        columns -= matrix.getOwnershipRange()[0]
        #: In CSR form, with this rank's own numbering.
        self.rows = starts, columns, entries
        others = np.zeros_like(starts), columns[:0].copy(), entries[:0].copy()
        csr = (self.rows, others) if self.comm.size > 1 else self.rows
        return PETSc.Mat().createAIJWithArrays(matrix.getSizes(), csr, comm=matrix.comm)

    def vector(self, fill: float = 0.0) -> Vector:
        return Vector(self.comm, len(self.weights), self.matrix.getSize()[0], fill)

    def revise(self) -> None:
        """Call it when the matrix has changed."""
        self.revision += 1
        self.matrix.getDiagonal(self._diagonal)
        np.abs(self.arrays.diagonal, out=self.arrays.diagonal)

    def check(self, multiplied: bool = False) -> Check:
        """Judge `solution`, and propose an active set. Collective.

        With `multiplied`, the caller has left matrix · u in `arrays.residual`.
        """
        if not multiplied:
            self.matrix.mult(self.solution, self._product)
        verdict = _check(*self.arrays, self.scale, self.active, self.proposed)
        if self._parallel:
            verdict = np.array(verdict)
            self.comm.Allreduce(MPI.IN_PLACE, verdict, MPI.MAX)
        self._checked = Check(float(verdict[0]), bool(verdict[1]))
        return self._checked

    def solved_by(self, solver: ObstacleSolver) -> tuple[int, float]:
        """Its iterations and the residual. A solver that calls `check` must do so last. Collective."""
        self._checked = None
        iterations = int(solver.solve(self) or 0)
        if self._checked is None:  # it keeps no active set
            self.active[:] = np.select([self.contact(self.arrays.solution, bound) for bound in Bound], [LOWER, UPPER])
        return iterations, (self._checked or self.check()).residual

    def contact(self, values: Array, bound: Bound) -> Array:
        return bound.touched(values, self.arrays.lower if bound is Bound.LOWER else self.arrays.upper, self.scale)

    def multiplier(self) -> Array:
        """What holding would lose in a year, where an obstacle binds: positive on the lower one."""
        return np.where(self.active != FREE, self.arrays.residual / (self.years * self.weights), 0.0)


@inlined
def side_wanted(side: int, u: float, r: float, diagonal: float, lower: float, upper: float, scale: float) -> int:
    """The augmented-Lagrangian rule: a node is active where λ + c (obstacle − u) has the obstacle's sign.

    On an obstacle the second term is zero, and off it λ, which is r, is. c is the matrix's diagonal.
    """
    size = scale + abs(u)
    entered = LOWER * (u < lower - ENTER * size) + UPPER * (u > upper + ENTER * size)
    left = -side * (lower >= upper)  # where the obstacles meet, a node can only pass from one to the other
    stays = side * r >= -LEAVE * size * diagonal
    return entered * (side == FREE) + side * stays + left * (not stays)


@compiled
def _check(
    u: Array, rhs: Array, lower: Array, upper: Array, diagonal: Array, product: Array,
    scale: float, active: Array, proposed: Array,
) -> tuple[float, int]:  # fmt: skip
    """Free of branches, so that it runs on several nodes at once."""
    changes, worst = 0, 0
    for i in range(len(u)):
        r = product[i] - rhs[i]
        side = side_wanted(active[i], u[i], r, diagonal[i], lower[i], upper[i], scale)
        changes += side != active[i]
        # The distance from u to the projection of u − r/c onto the obstacles, times c. A NaN must come through.
        miss = abs(max(min(r, diagonal[i] * (u[i] - lower[i])), diagonal[i] * (u[i] - upper[i]))) + 0 * r
        miss /= diagonal[i] * (scale + abs(u[i]))
        product[i], proposed[i] = r, side
        # Positive doubles are in the order of their bits, whose maximum the processor can take several at a time.
        bits = np.float64(miss if lower[i] <= upper[i] and miss == miss else np.inf).view(np.int64)
        worst = max(worst, bits)  # type: ignore[assignment]
    return np.int64(worst).view(np.float64), changes
