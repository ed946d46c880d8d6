"""Rows that a side's condition replaces: a given value (Dirichlet's condition), or extrapolation from inside."""

import functools

import numpy as np

from stockloan_fem.pde.sides import Side
from stockloan_fem.planning.layout import Layout
from stockloan_fem.problem import Array, Expression, Extrapolate, Value
from stockloan_fem.runtime.backend import PETSc
from stockloan_fem.spaces.element import lagrange
from stockloan_fem.spaces.space import Space


class Constraints:
    def __init__(self, layout: Layout, space: Space) -> None:
        self._equation, self._space, sides = layout.equation, space, layout.sides
        self._values: list[tuple[Expression, Array, Array]] = []
        self._entries = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        self._free = np.ones(space.size)
        for side in sides:  # first, because at a corner a given value wins over extrapolation
            if isinstance(side.condition, Value):
                rows = self._take(side)
                self._values.append((side.condition.value, rows, space.nodes[:, rows]))
        for side in sides:
            if isinstance(side.condition, Extrapolate):
                self._extrapolate(side, self._take(side))
        #: The owned nodes whose rows are replaced.
        self.rows = np.flatnonzero(self._free == 0)
        rows, columns, self._new_entries = (np.concatenate(part) for part in zip(*self._entries))
        self.pattern, self.exist = (rows + space.offset, columns), len(self._entries) > 1
        self._extrapolates = any(isinstance(side.condition, Extrapolate) for side in sides)
        self._vary = any(layout.timing.data_vary(expression) for expression, _, _ in self._values)
        self._loads: Array | None = None

    def _take(self, side: Side) -> Array:
        space = self._space
        rows = np.flatnonzero(space.on_side(side.axis, side.end, space.nodes) & (self._free == 1))
        self._free[rows] = 0.0
        self._entries.append((rows, rows + space.offset, np.ones(len(rows))))
        return rows

    def _extrapolate(self, side: Side, rows: Array) -> None:
        space, depths = self._space, self._depths(side)
        points = space.nodes[:, rows]
        for depth, weight in zip(depths, -lagrange(depths, 0.0)):
            points[side.axis] = space.box[side.axis, side.end] - side.normal * depth
            nodes, table = space.basis(space.clamp(points))
            self._entries.append((np.repeat(rows, nodes.shape[1]), nodes.ravel(), weight * table.ravel()))

    def _depths(self, side: Side) -> Array:
        """Where the parabola is fitted. Vertices are best, as the nodes between them have errors of their own kind."""
        space = self._space
        if space.axes and len(vertices := space.axes[side.axis]) > 4:
            return np.abs((vertices[-2:-5:-1] if side.end else vertices[1:4]) - space.box[side.axis, side.end])
        return np.arange(1, 4) * min(space.side_width(side.axis, side.end), np.ptp(space.box[side.axis]) / 4)

    @functools.cached_property
    def _replacement(self) -> PETSc.Mat:
        matrix = self._space.square_matrix(*self.pattern)
        matrix.setValuesCOO(self._new_entries)
        return matrix

    def replace_rows(self, matrix: PETSc.Mat) -> None:
        """Collective."""
        if self.exist:
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            matrix.zeroRows((self.rows + self._space.offset).astype(PETSc.IntType), 0.0 if self._extrapolates else 1.0)
        if self._extrapolates:
            matrix.axpy(1.0, self._replacement, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)

    def replace_loads(self, t: float, rhs: Array) -> None:
        if self._loads is None or self._vary:
            rhs[self.rows] = 0.0
            for expression, rows, points in self._values:
                rhs[rows] = self._equation.data(expression, t, points)
            self._loads = rhs[self.rows]
        rhs[self.rows] = self._loads
