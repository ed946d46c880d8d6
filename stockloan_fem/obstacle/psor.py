"""Projected successive over-relaxation."""

import numpy as np

from stockloan_fem.errors import SolveError
from stockloan_fem.obstacle.system import ObstacleSystem
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import MPI, compiled

DEFAULT_OMEGA = 1.15
SETTLED = 1e-13  # the largest change in a sweep, relative to the problem's scale plus the value
MAX_SWEEPS = 200_000
SWEEPS_A_CALL = 200


class ProjectedSOR:
    """Each rank sweeps its own nodes, with the other ranks' values from the sweep before."""

    def __init__(self, system: ObstacleSystem, omega: float | None) -> None:
        self._omega, self._revision = omega or DEFAULT_OMEGA, -1
        self._product = system.vector()

    def solve(self, system: ObstacleSystem) -> int:
        comm, u = system.comm, system.arrays.solution
        if self._revision != system.revision:
            self._revision, self._rows = system.revision, system.matrix.getDiagonalBlock().getValuesCSR()
            self._coupled = comm.allreduce(len(self._rows[2]) != len(system.matrix.getValuesCSR()[2]))
        sweeps, rhs = 0, system.arrays.rhs
        while sweeps < MAX_SWEEPS:
            if self._coupled:
                system.matrix.mult(system.solution, self._product.vec)
                rhs = system.arrays.rhs - self._product.array + _multiply(*self._rows, u)
            count, change = _sweep(
                *self._rows,
                rhs,
                system.arrays.lower,
                system.arrays.upper,
                system.scale,
                self._omega,
                1 if self._coupled else SWEEPS_A_CALL,
                u,
            )
            sweeps, change = sweeps + comm.allreduce(count, MPI.MAX), comm.allreduce(change, MPI.MAX)
            if change <= SETTLED:
                return sweeps
            if change == np.inf:
                break
        raise SolveError(
            f"projected SOR did not converge with omega = {self._omega:g}: "
            'take smaller steps, another omega, or obstacle_solver = "active-set"'
        )


@compiled
def _multiply(starts: Array, columns: Array, entries: Array, u: Array) -> Array:
    product = np.zeros(len(u))
    for i in range(len(u)):
        for k in range(starts[i], starts[i + 1]):
            product[i] += entries[k] * u[columns[k]]
    return product


@compiled
def _sweep(
    starts: Array,
    columns: Array,
    entries: Array,
    rhs: Array,
    lower: Array,
    upper: Array,
    scale: float,
    omega: float,
    most: int,
    u: Array,
) -> tuple[int, float]:
    for sweep in range(most):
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
        if change <= SETTLED:
            return sweep + 1, change
    return most, change
