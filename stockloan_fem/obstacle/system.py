"""The obstacle problem of one time step, and the test of whether it is solved."""

from typing import NamedTuple, Protocol

import numpy as np

from stockloan_fem.obstacle.pivoting import FREE, LOWER, UPPER, next_side
from stockloan_fem.operators.sparse import block_diagonal, multiply_lines
from stockloan_fem.problem import Array, Bound
from stockloan_fem.runtime.backend import MPI, PETSc, Vector, compiled
from stockloan_fem.spaces.space import Blocks

# The complementarity residual, relative to the problem's scale plus |u|, that the active-set method aims at, and the
# largest that is accepted from any solver.
TOLERANCE, ACCEPTED = 1e-10, 1e-8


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
    diagonal: Array  # |A_ii|
    residual: Array  # r = A u − rhs, as of the last `check`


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

    def __init__(
        self,
        matrix: PETSc.Mat,
        weights: Array,
        scale: float,
        blocks: Blocks | None = None,
        sparsity: tuple[Array, Array] | None = None,
    ) -> None:
        """Start from the pattern of `matrix`, which is block diagonal if `blocks` are given. It may share the arrays
        of its `sparsity`."""
        self.comm, self.scale, self.blocks = matrix.getComm().tompi4py(), scale, blocks
        #: The lumped mass at each node, and the years for which the multiplier λ acts: r = weights · years · λ.
        self.weights, self.years = weights, 0.0
        self.matrix, self.revision = self._copy_onto_rows(matrix, sparsity) if blocks else matrix.copy(), 0
        vectors = [self.vector(fill) for fill in (0.0, 0.0, -np.inf, np.inf, 0.0, 0.0)]
        self.arrays = Arrays(*(vector.array for vector in vectors))
        self.solution, self.rhs, self.lower, self.upper, self._diagonal, self._product = (v.vec for v in vectors)
        self.active = np.zeros(len(weights), np.int8)
        #: The next active set, by the rule of `next_side`, as of the last `check`.
        self.proposed = self.active.copy()
        #: Whether the matrix is too large to factor.
        self.large = False
        #: Whether a solver should factor again in place of keeping its factors, where that is cheap.
        self.saves_memory = False
        self._checked: Check | None = None
        self._parallel = self.comm.size > 1

    def _copy_onto_rows(self, matrix: PETSc.Mat, sparsity: tuple[Array, Array] | None) -> PETSc.Mat:
        """A matrix like this one that is stored in the arrays `rows`, which the block solvers read directly."""
        if sparsity is None:
            starts, columns, entries = matrix.getValuesCSR()
            columns -= matrix.getOwnershipRange()[0]
        else:
            starts, columns, entries = *sparsity, np.zeros(len(sparsity[1]))
        #: The matrix in CSR form, with this rank's local numbering.
        self.rows = starts, columns, entries
        return block_diagonal(matrix.comm, matrix.getSize()[0], self.rows)

    def vector(self, fill: float = 0.0) -> Vector:
        return Vector(self.comm, len(self.weights), self.matrix.getSize()[0], fill)

    def revise(self) -> None:
        """Record that the matrix has changed."""
        self.revision += 1
        self.matrix.getDiagonal(self._diagonal)
        np.abs(self.arrays.diagonal, out=self.arrays.diagonal)

    def multiply_into_rhs(self, values: Array) -> None:
        """Set `rhs` to matrix · `values`. `solution` may be overwritten. Collective."""
        if self.blocks and self.blocks.are_lines:
            multiply_lines(*self.blocks.line, self.rows[2], values, self.arrays.rhs)
        else:
            self.arrays.solution[:] = values
            self.matrix.mult(self.solution, self.rhs)

    def check(self, multiplied: bool = False) -> Check:
        """Measure the complementarity residual of `solution`, and set `proposed`. Collective.

        With `multiplied`, the caller has left matrix · u in `arrays.residual`.
        """
        if not multiplied:
            self.matrix.mult(self.solution, self._product)
        maxima = _check(*self.arrays, self.scale, self.active, self.proposed)
        if self._parallel:
            maxima = np.array(maxima)
            self.comm.Allreduce(MPI.IN_PLACE, maxima, MPI.MAX)
        self._checked = Check(float(maxima[0]), bool(maxima[1]))
        return self._checked

    def solved_by(self, solver: ObstacleSolver) -> tuple[int, float]:
        """Run `solver`, and return its iterations and the residual. If it calls `check`, it must do so last."""
        self._checked = None
        iterations = int(solver.solve(self) or 0)
        if self._checked is None:  # the solver keeps no active set
            self.active[:] = np.select([self.contact(self.arrays.solution, bound) for bound in Bound], [LOWER, UPPER])
        return iterations, (self._checked or self.check()).residual

    def contact(self, values: Array, bound: Bound) -> Array:
        return bound.touched(values, self.arrays.lower if bound is Bound.LOWER else self.arrays.upper, self.scale)

    def multiplier(self) -> Array:
        """λ, the loss a year from holding where an obstacle binds. It is positive on the lower obstacle."""
        return np.asarray(_multiplier(self.active, self.arrays.residual, self.years, self.weights))


@compiled
def _multiplier(active: Array, residual: Array, years: float, weights: Array) -> Array:
    multiplier = np.empty(len(active))
    for i in range(len(active)):
        multiplier[i] = residual[i] / (years * weights[i]) if active[i] != FREE else 0.0
    return multiplier


@compiled
def _check(
    u: Array, rhs: Array, lower: Array, upper: Array, diagonal: Array, product: Array,
    scale: float, active: Array, proposed: Array,
) -> tuple[float, int]:  # fmt: skip
    """Turn `product` into r, and return the residual and the number of changes. It has no branches, to vectorise."""
    changes, worst = 0, 0
    for i in range(len(u)):
        r = product[i] - rhs[i]
        side = next_side(active[i], u[i], r, diagonal[i], lower[i], upper[i], scale)
        changes += side != active[i]
        # c |u − clip(u − r/c, lower, upper)|, with c the diagonal. Adding 0 · r lets a NaN come through.
        error = abs(max(min(r, diagonal[i] * (u[i] - lower[i])), diagonal[i] * (u[i] - upper[i]))) + 0 * r
        error /= diagonal[i] * (scale + abs(u[i]))
        product[i], proposed[i] = r, side
        # Positive doubles are ordered as their bits are, and a maximum of integers can be vectorised.
        bits = np.float64(error if lower[i] <= upper[i] and error == error else np.inf).view(np.int64)
        worst = max(worst, bits)  # type: ignore[assignment]
    return np.int64(worst).view(np.float64), changes
