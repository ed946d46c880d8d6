"""The obstacle problem of one time step, and the one test of whether it is solved."""

from typing import Any, Protocol

import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime import MPI, PETSc, Vector, compiled, inlined

FREE, LOWER, UPPER = 0, 1, -1
TOLERANCE = 1e-10  # on the complementarity residual, relative to the problem's scale plus the value
# A node must pass an obstacle by more than rounding before it changes sides. Otherwise it would flicker
# where holding and exercising are worth the same.
ENTER, LEAVE = 1e-13, 1e-15


class ObstacleSolver(Protocol):
    """Anything with this method can be the `obstacle_solver` setting."""

    def solve(self, system: "ObstacleSystem") -> int:
        """Write the answer into `system.solution`, and return the number of iterations."""


class ObstacleSystem:
    """Find u with lower ≤ u ≤ upper, where r = matrix · u − rhs is 0 between the obstacles,
    r ≥ 0 on the lower and r ≤ 0 on the upper one.

    `matrix` is a PETSc matrix, and `revision` changes whenever it does. `rhs`, `lower`, `upper` and `solution`
    are PETSc vectors. A missing obstacle is infinite. `solution` starts as the last step's answer.
    """

    def __init__(self, matrix: Any, weights: Array, scale: float, line_length: int) -> None:
        """It starts from a copy of `matrix`. With a `line_length`, that falls into independent lines."""
        self.matrix: Any = None if line_length else matrix.copy()
        self.revision = 0
        if line_length:
            # PETSc works on these very arrays, so that the lines' own kernels need no copy of them.
            starts, columns, entries = matrix.getValuesCSR()
            self._rows = starts, entries
            own = starts, columns - matrix.getOwnershipRange()[0], entries
            others = np.zeros_like(starts), columns[:0].copy(), entries[:0].copy()
            csr = (own, others) if matrix.comm.size > 1 else own
            self.matrix = PETSc.Mat().createAIJWithArrays(matrix.getSizes(), csr, comm=matrix.comm)
        self._comm = matrix.getComm().tompi4py()
        self._parallel = self._comm.size > 1
        self._rhs, self._solution, self._product, self._diagonal = (self._vector() for _ in range(4))
        self._lower, self._upper = self._vector(-np.inf), self._vector(np.inf)
        self.rhs, self.solution = self._rhs.vec, self._solution.vec
        self.lower, self.upper = self._lower.vec, self._upper.vec
        self._weights, self._scale, self._line_length, self._step = weights, scale, line_length, 0.0
        self._state = np.zeros(len(weights), np.int8)
        self._wanted = self._state.copy()
        self._verdict, self._misses = np.zeros(2), np.zeros(len(weights))
        self._push = self._product.array  # holds r once a solution has been judged
        self._judged = False

    def _vector(self, fill: float = 0.0) -> Vector:
        size, total = self.matrix.getSizes()[0]
        return Vector(self._comm, size, total, fill)

    def _revise(self, step: float) -> None:
        self.revision, self._step = self.revision + 1, step
        self.matrix.getDiagonal(self._diagonal.vec)
        np.abs(self._diagonal.array, out=self._diagonal.array)

    def _judge(self, multiplied: bool = False) -> tuple[float, bool]:
        """The complementarity residual, and whether any node wants to change sides. Collective."""
        if not multiplied:
            self.matrix.mult(self.solution, self._product.vec)
        bounds = self._lower.array, self._upper.array, self._scale
        given = self._solution.array, self._rhs.array, self._diagonal.array, *bounds, self._state
        self._verdict[1] = _judge(*given, self._push, self._wanted, self._misses)
        worst = self._misses.max(initial=0.0)
        self._verdict[0] = worst if worst == worst else np.inf
        if self._parallel:
            self._comm.Allreduce(MPI.IN_PLACE, self._verdict, MPI.MAX)
        self._judged = True
        return self._verdict[0], self._verdict[1] > 0

    def _adopt(self) -> float:
        """Take the active set from the answer of a solver that keeps none, and return the residual. Collective."""
        u, slack = self._solution.array, 1e-12 * (self._scale + np.abs(self._solution.array))
        self._state[:] = np.select([u <= self._lower.array + slack, u >= self._upper.array - slack], [LOWER, UPPER])
        return self._judge()[0]

    def _multiplier(self) -> Array:
        """What holding would lose in a year, where an obstacle binds: positive on the lower one."""
        return np.where(self._state != FREE, self._push / (self._step * self._weights), 0.0)


@inlined
def side_wanted(state: int, u: float, push: float, diagonal: float, lower: float, upper: float, scale: float) -> int:
    """The augmented-Lagrangian rule: a node is active where λ + c (obstacle − u) has the obstacle's sign.

    On an obstacle the second term is zero, and off it λ (`push`) is. c is the matrix's diagonal.
    """
    size = scale + abs(u)
    entered = LOWER * (u < lower - ENTER * size) + UPPER * (u > upper + ENTER * size)
    left = -state * (lower >= upper)  # where the obstacles meet, a node can only pass from one to the other
    stays = state * push >= -LEAVE * size * diagonal
    return entered * (state == FREE) + state * stays + left * (not stays)


@compiled
def _judge(
    u: Array, rhs: Array, diagonal: Array, lower: Array, upper: Array, scale: float, state: Array,
    product: Array, wanted: Array, misses: Array,
) -> int:  # fmt: skip
    """Free of branches, so that it runs on several nodes at once."""
    changes = 0
    for i in range(len(u)):
        push = product[i] - rhs[i]
        side = side_wanted(state[i], u[i], push, diagonal[i], lower[i], upper[i], scale)
        changes += side != state[i]
        # The distance from u to the projection of u − r/c onto the obstacles, times c. A NaN must come through.
        miss = abs(max(min(push, diagonal[i] * (u[i] - lower[i])), diagonal[i] * (u[i] - upper[i]))) + 0 * push
        miss /= diagonal[i] * (scale + abs(u[i]))
        product[i], wanted[i], misses[i] = push, side, miss if lower[i] <= upper[i] else np.inf
    return changes
