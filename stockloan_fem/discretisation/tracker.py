"""Note where the exercise boundary passes, so that the next mesh has small cells there.

The value's second derivative jumps on the boundary. That, not the smooth rest, limits the accuracy of
elements of high degree.
"""

import math

import numpy as np

from stockloan_fem.discretisation.grid import Grid
from stockloan_fem.discretisation.layout import Layout
from stockloan_fem.problem import Array
from stockloan_fem.runtime import compiled


class Tracker:
    def __init__(self, layout: Layout, grid: Grid) -> None:
        grading, equation = layout.grading, layout.equation
        self._comm, self._start, self._scale = grid.comm, equation.start, layout.problem.scale
        self._horizon, self._spread = layout.problem.maturity - equation.start, grading.spread
        bottom = np.array([grid.columns, np.full_like(grid.columns, grid.box[-1, 0])])[: grid.dim]
        columns = equation.to_states(equation.start, bottom)[0]
        self._z = grading.axes[0].stretch(columns)
        middles = (self._z[1:] + self._z[:-1]) / 2
        after = np.searchsorted(grading.places, middles)
        nearest = grading.places[np.clip([after - 1, after], 0, len(grading.places) - 1)]
        self._distance = np.maximum(np.abs(nearest - middles).min(axis=0) - np.diff(self._z), 0.0) / self._spread
        self._lines = grid.total // grid.line_length
        #: This rank's record: for each gap between columns, the time spent there, weighted by its influence.
        self.visits = np.zeros(len(middles))

    def note(self, late: float, early: float, u: Array, lower: Array, upper: Array) -> None:
        far, near = 1.0, 0.0
        if self._horizon < math.inf:
            far, near = (math.sqrt(max(t - self._start, 0.0) / self._horizon) for t in (late, early))
        else:
            self.visits[:] = 0.0  # only the steady state counts
        _note(u, lower, upper, self._scale, self._distance, far, (far - near) / self._lines, self.visits)

    def demand(self) -> tuple[Array, Array] | None:
        """Places in the stretched coordinate, and a share of added cells between each two. Collective."""
        visits = np.convolve(self._comm.allreduce(self.visits), [0.15, 0.2, 0.3, 0.2, 0.15])[2:-2]
        share = np.sqrt(visits * np.diff(self._z) / min(self._spread, 0.7))
        return (self._z, share) if share.any() else None


@compiled
def _note(
    u: Array,
    lower: Array,
    upper: Array,
    scale: float,
    distance: Array,
    reach: float,
    weight: float,
    visits: Array,
) -> None:
    length = len(visits) + 1
    for begin in range(0, len(u), length):
        before = False
        for i in range(length - 1):  # the last node has the cut-off's own rule
            slack = 1e-12 * (scale + abs(u[begin + i]))
            touches = u[begin + i] <= lower[begin + i] + slack or u[begin + i] >= upper[begin + i] - slack
            if i and touches != before:
                visits[i - 1] += weight * np.exp(-((distance[i - 1] / reach) ** 2) / 4)
            before = touches
