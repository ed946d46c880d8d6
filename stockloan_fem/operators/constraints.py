"""Rows that a side's condition replaces: a given value (Dirichlet's condition), or extrapolation from inside."""

import numpy as np

from stockloan_fem.pde.regime import PDE
from stockloan_fem.pde.sides import Side
from stockloan_fem.problem import Array, Expression, Extrapolate, Value
from stockloan_fem.spaces.element import lagrange
from stockloan_fem.spaces.space import Space


class Constraints:
    """The new rows have the `entries` at the global rows and columns in `pattern`."""

    def __init__(self, pde: PDE, space: Space) -> None:
        self._equation, self._space, sides = pde.equation, space, pde.sides
        self._values: list[tuple[Expression, Array, Array]] = []
        self._entries = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        self._constrained = np.zeros(space.size, bool)
        for side in sides:  # first, because at a corner a given value wins over extrapolation
            if isinstance(side.condition, Value):
                rows = self._constrain(side)
                self._values.append((side.condition.value, rows, space.nodes[:, rows]))
        for side in sides:
            if isinstance(side.condition, Extrapolate):
                self._extrapolate(side, self._constrain(side))
        #: The owned nodes whose rows are replaced.
        self.rows = np.flatnonzero(self._constrained)
        rows, columns, self.entries = (np.concatenate(part) for part in zip(*self._entries))
        self.pattern, self.exist = (rows + space.offset, columns), len(self._entries) > 1
        self.extrapolate = any(isinstance(side.condition, Extrapolate) for side in sides)
        self._steady = all(side.steady for side in sides if isinstance(side.condition, Value))
        self._loads: Array | None = None
        self._time = np.nan

    def _constrain(self, side: Side) -> Array:
        """Put 1 on the diagonal for the side's nodes that no other side has taken, and return those nodes."""
        space = self._space
        rows = np.flatnonzero(space.on_side(side.axis, side.end, space.nodes) & ~self._constrained)
        self._constrained[rows] = True
        self._entries.append((rows, rows + space.offset, np.ones(len(rows))))
        return rows

    def _extrapolate(self, side: Side, rows: Array) -> None:
        """U on the side, less the parabola through three points inside, is zero."""
        space, depths = self._space, self._space.extrapolation_depths(side.axis, side.end)
        points = space.nodes[:, rows]
        for depth, weight in zip(depths, -lagrange(depths, 0.0)):
            points[side.axis] = space.box[side.axis, side.end] - side.normal * depth
            nodes, table = space.basis(space.clamp(points))
            self._entries.append((np.repeat(rows, nodes.shape[1]), nodes.ravel(), weight * table.ravel()))

    def replace_loads(self, t: float, rhs: Array) -> None:
        if self._loads is None or not (self._steady or t == self._time):
            rhs[self.rows] = 0.0
            for expression, rows, points in self._values:
                rhs[rows] = self._equation.data(expression, t, points)
            self._loads, self._time = rhs[self.rows], t
        rhs[self.rows] = self._loads
