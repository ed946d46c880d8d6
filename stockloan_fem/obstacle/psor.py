"""Projected successive over-relaxation."""

import numpy as np

from stockloan_fem.errors import SolveError
from stockloan_fem.obstacle.system import ObstacleSystem
from stockloan_fem.operators.sparse import CSR
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import MPI, PETSc, Vector, compiled

DEFAULT_OMEGA = 1.15
CONVERGED = 1e-13  # the largest change in a sweep, relative to the problem's scale plus the value
MAX_SWEEPS = 200_000
SWEEPS_PER_CALL = 200


class ProjectedSOR:
    """Each rank sweeps its own nodes, with the other ranks' values from the sweep before."""

    def __init__(self, system: ObstacleSystem, omega: float | None) -> None:
        self._omega, self._revision = omega or DEFAULT_OMEGA, -1
        self._product, self._local_product = system.vector(), Vector(MPI.COMM_SELF, len(system.active))
        self._local_solution = PETSc.Vec().createWithArray(system.arrays.solution, comm=MPI.COMM_SELF)

    def solve(self, system: ObstacleSystem) -> int:
        comm, (u, rhs, lower, upper, _, _) = system.comm, system.arrays
        if self._revision != system.revision:
            self._revision, self._local = system.revision, system.matrix.getDiagonalBlock()
            self._rows = self._local.getValuesCSR()
            self._coupled = comm.allreduce(len(self._rows[2]) != len(system.matrix.getValuesCSR()[2]))
        sweeps, limit = 0, 1 if self._coupled else SWEEPS_PER_CALL
        while sweeps < MAX_SWEEPS:
            if self._coupled:  # move the other ranks' terms to the right-hand side
                self._local.mult(self._local_solution, self._local_product.vec)
                system.matrix.mult(system.solution, self._product.vec)
                rhs = system.arrays.rhs - self._product.array + self._local_product.array
            count, change = _sweep(self._rows, rhs, lower, upper, system.scale, self._omega, limit, u)
            sweeps, change = sweeps + comm.allreduce(count, MPI.MAX), comm.allreduce(change, MPI.MAX)
            if change <= CONVERGED:
                return sweeps
            if change == np.inf:
                break
        raise SolveError(
            f"projected SOR did not converge with omega = {self._omega:g}: "
            'take smaller steps, another omega, or obstacle_solver = "active-set"'
        )


@compiled
def _sweep(
    rows: CSR, rhs: Array, lower: Array, upper: Array, scale: float, omega: float, limit: int, u: Array
) -> tuple[int, float]:
    """Sweep u_i ← clip(u_i + ω (rhs − A u)_i / A_ii) up to `limit` times. Return the count and the last change."""
    starts, columns, entries = rows
    for sweep in range(limit):
        change = 0.0
        for i in range(len(u)):
            defect, diagonal = rhs[i], 0.0
            for k in range(starts[i], starts[i + 1]):
                defect -= entries[k] * u[columns[k]]
                if columns[k] == i:
                    diagonal = entries[k]
            value = u[i] + omega * defect / diagonal
            if not abs(value) < 1e200:
                return sweep + 1, np.inf
            value = min(max(value, lower[i]), upper[i])
            change = max(change, abs(value - u[i]) / (scale + abs(value)))
            u[i] = value
        if change <= CONVERGED:
            return sweep + 1, change
    return limit, change
