"""Rows that a side's condition replaces: a given value, or extrapolation from inside."""

import numpy as np

from stockloan_fem.discretisation.equation import Equation
from stockloan_fem.discretisation.sides import Side
from stockloan_fem.discretisation.space import Space
from stockloan_fem.problem import Array, Extrapolate, Value

PARABOLA = (-3.0, 3.0, -1.0)  # u₀ − 3u₁ + 3u₂ − u₃ = 0


class Constraints:
    def __init__(self, equation: Equation, space: Space, sides: list[Side]) -> None:
        self._equation = equation
        self._values = []
        taken = np.zeros(space.size, bool)
        entries = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        # At a corner a given value wins over extrapolation.
        for side in sorted(sides, key=lambda side: not isinstance(side.condition, Value)):
            if not isinstance(side.condition, Value | Extrapolate):
                continue
            rows = np.flatnonzero(space.on_side(side.axis, side.end, space.nodes) & ~taken)
            taken[rows] = True
            entries.append((rows, rows + space.offset, np.ones(len(rows))))
            if isinstance(side.condition, Value):
                self._values.append((side.condition.value, rows, space.nodes[:, rows]))
                continue
            points = space.nodes[:, rows]
            step = min(space.side_cell(side.axis, side.end) / space.degree, np.ptp(space.box[side.axis]) / 3)
            for weight in PARABOLA:
                points[side.axis] -= side.normal * step
                nodes, table = space.weights(space.clamp(points))
                entries.append((np.repeat(rows, nodes.shape[1]), nodes.ravel(), weight * table.ravel()))
        #: The owned nodes whose rows are replaced, and the new rows as (owned row, global column, entry).
        self.rows = np.flatnonzero(taken)
        self.entries = tuple(np.concatenate(part) for part in zip(*entries))
        self.exist = len(entries) > 1

    def apply(self, t: float, rhs: Array) -> None:
        rhs[self.rows] = 0.0
        for expression, rows, points in self._values:
            rhs[rows] = self._equation.data(expression, t, points)
