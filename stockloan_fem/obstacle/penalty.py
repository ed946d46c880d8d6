"""The penalty method: the equation gains penalty · (lower − V)⁺ − penalty · (V − upper)⁺."""

import numpy as np

from stockloan_fem.errors import SolveError
from stockloan_fem.obstacle.linear import ReducedSolver
from stockloan_fem.obstacle.pivoting import ENTER
from stockloan_fem.obstacle.system import ObstacleSystem

DEFAULT_PENALTY = 1e9  # per year


class Penalty:
    """Newton's method on the penalised equation. The value may pass an obstacle by about its multiplier / penalty."""

    approximate = True

    def __init__(self, system: ObstacleSystem, penalty: float | None) -> None:
        self._penalty, self._reduced = penalty or DEFAULT_PENALTY, ReducedSolver(system)
        self._below, self._above = np.zeros((2, len(system.active)), bool)

    def solve(self, system: ObstacleSystem) -> int:
        u, lower, upper = system.arrays.solution, system.arrays.lower, system.arrays.upper
        strength = self._penalty * system.years * system.weights
        self._below &= np.isfinite(lower)
        self._above &= np.isfinite(upper)
        for iteration in range(1, 100 + system.matrix.getSize()[0]):
            below, above = self._below, self._above
            self._reduced.correct(strength * (below | above), np.where(below, lower, np.where(above, upper, 0.0)))
            margin = ENTER * (system.scale + np.abs(u))
            self._below, self._above = u < lower - margin * ~below, u > upper + margin * ~above
            if not system.comm.allreduce(bool(((self._below != below) | (self._above != above)).any())):
                return iteration
        raise SolveError('the penalty iteration did not converge: try obstacle_solver = "active-set"')
