"""Rows that a side's condition replaces: a given value, or extrapolation from inside."""

import numpy as np

from stockloan_fem.discretisation.basis import lagrange
from stockloan_fem.discretisation.equation import Equation
from stockloan_fem.discretisation.grid import Grid
from stockloan_fem.discretisation.sides import Side
from stockloan_fem.discretisation.space import Space
from stockloan_fem.problem import Array, Extrapolate, Value


def _depths(space: Space, side: Side) -> Array:
    """Where the parabola is fitted. Vertices are best, as the nodes between them have errors of their own kind."""
    if isinstance(space, Grid) and len(vertices := space.axes[side.axis]) > 4:
        return np.abs((vertices[-2:-5:-1] if side.end else vertices[1:4]) - space.box[side.axis, side.end])
    return np.arange(1, 4) * min(space.side_cell(side.axis, side.end), np.ptp(space.box[side.axis]) / 4)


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
            points, depths = space.nodes[:, rows], _depths(space, side)
            for depth, weight in zip(depths, -lagrange(depths, 0.0)):
                points[side.axis] = space.box[side.axis, side.end] - side.normal * depth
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
