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

type Demand = list[tuple[Array, Array]]  # for each state: stretched places, and a share of new cells between them

ELSEWHERE = 0.02  # the weight of a boundary that cannot affect the points, which users will still look at
MOST_POINTS = 64
MOST_SHARE = 2.0  # a boundary that crosses one standard deviation asks for about 1


class Tracker:
    def __init__(self, layout: Layout, grid: Grid) -> None:
        grading, equation = layout.grading, layout.equation
        self._comm, self._start, self._spread = grid.comm, equation.start, grading.spread
        self._horizon = layout.problem.maturity - equation.start
        rows = grid.sections(grid.box[-1, 0])[0], grid.left_side()
        self._z = [axis.stretch(equation.to_states(self._start, rows[i])[i]) for i, axis in enumerate(grading.axes)]
        self._line = grid.owned_lines
        # Distances from the nearest point, in standard deviations by maturity, for each line and gap between columns.
        chosen = slice(None, None, math.ceil(len(grading.places) / MOST_POINTS))
        z = self._z[0]
        along = np.maximum(np.abs(grading.places[chosen, None] - (z[1:] + z[:-1]) / 2) - np.diff(z), 0.0) / self._spread
        self._scales = np.maximum(min(self._spread, 0.7), along.min(axis=0) * self._spread / 3)
        across, self._shares = np.zeros((len(along), len(self._line))), np.ones(len(self._line))
        if grid.dim == 2:
            across, shares = self._across(layout, layout.points[:, : len(grading.places)][:, chosen])
            across, self._shares = across[:, self._line], shares[self._line]
        self._distance = np.full((len(self._line), len(z) - 1), np.inf)
        for first, second in zip(along, across):
            np.minimum(self._distance, first**2 + second[:, None] ** 2, out=self._distance)
        #: This rank's record of the time spent, weighted by its influence: between columns, and then on lines.
        self.visits = np.zeros(len(z) - 1 + grid.total // grid.line_length)

    def _across(self, layout: Layout, points: Array) -> tuple[Array, Array]:
        """Each line's distance from the path of each point's second state, and its share of such a path."""
        plain, z, stretch = layout.grading.frame, self._z[1], layout.grading.axes[1].stretch
        years = min(self._horizon, 30.0)
        middle = self._start + (years / 2 if self._horizon < math.inf else 0.0)
        start = stretch(points[1])
        end = stretch(np.clip(points[1] + 1.5 * years * plain.drift(middle, points)[1], *layout.ends[1]))
        shock = stretch(points[1] + np.sqrt(2 * years * plain.diffusion(middle, points)[1, 1])) - start
        width = np.maximum(np.abs(end - start) / 2 + shock, 2 * np.interp(start, z, np.gradient(z)))
        beyond = np.maximum(np.minimum(start, end)[:, None] - z, z - np.maximum(start, end)[:, None])
        return np.maximum(beyond, 0.0) / width[:, None], np.gradient(z) / np.mean(np.abs(end - start) + 2 * width)

    def note(self, late: float, early: float, contact: Array) -> None:
        far, near = 1.0, 0.0
        if self._horizon < math.inf:
            far, near = (math.sqrt(max(t - self._start, 0.0) / self._horizon) for t in (late, early))
        else:
            self.visits[:] = 0.0  # only the steady state counts
        _note(contact, self._distance, self._line, self._shares, far, far - near, self.visits)

    def demand(self) -> Demand | None:
        """Collective."""
        if not (visits := self._comm.allreduce(self.visits)).any():
            return None
        between, on_lines = np.split(visits, [len(self._z[0]) - 1])
        between = np.convolve(between / max(between.sum(), 1.0), [0.15, 0.2, 0.3, 0.2, 0.15])[2:-2]
        share = np.sqrt(between * np.minimum(np.diff(self._z[0]) / self._scales, 0.5))
        demand = [(self._z[0], share * min(MOST_SHARE / (share.sum() or 1.0), 1.0))]
        if len(self._z) == 2:
            demand.append((self._z[1], np.sqrt((on_lines[1:] + on_lines[:-1]) / 2) * np.diff(self._z[1])))
        return demand


@compiled
def _note(
    contact: Array, distance: Array, line: Array, shares: Array, reach: float, time: float, visits: Array
) -> None:
    lines, gaps = distance.shape
    for j in range(lines):
        row = contact[j * (gaps + 1) : (j + 1) * (gaps + 1)]
        for i in range(gaps - 1):  # the last node has the cut-off's own rule
            if row[i] != row[i + 1]:
                weight = time * (np.exp(-distance[j, i] / (4 * reach**2)) + ELSEWHERE)
                visits[i] += weight * shares[j]
                visits[gaps + line[j]] += weight
