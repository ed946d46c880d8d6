"""Nodes that lie on a jump of the problem's data, where a function's own value would favour one side."""

from collections.abc import Callable

import numpy as np

from stockloan_fem.planning.layout import Layout
from stockloan_fem.problem import Array
from stockloan_fem.spaces.space import Space

type Field = Callable[[float, Array], Array]

OFFSET = 4e-9  # of the coordinate: more than a jump can lie from its vertex


class Seams:
    """For the nodes `y` of a space."""

    def __init__(self, layout: Layout, space: Space, y: Array) -> None:
        self._equation, self._y = layout.equation, y
        #: For each jump: its state, its nodes, those moved to either side, and the widths of the cells there.
        self._seams: list[tuple[int, Array, Array, Array]] = []
        for axis, places in layout.domain.jumps().items():
            if not space.axes or len(row := space.axes[axis]) < 3:
                continue
            nearest = np.unique(np.abs(row[1:-1] - places[:, None]).argmin(axis=1)) + 1
            index = np.clip(np.searchsorted(row[nearest], y[axis]), 0, len(nearest) - 1)
            nodes = np.flatnonzero(row[nearest[index]] == y[axis])
            vertex = nearest[index[nodes]]
            widths = np.array([row[vertex] - row[vertex - 1], row[vertex + 1] - row[vertex]])
            offsets = np.minimum(OFFSET * (np.abs(row[vertex]) + 100 * widths), widths / 2)
            sides = np.tile(y[:, nodes], 2)
            sides[axis] += np.concatenate([-offsets[0], offsets[1]])
            self._seams.append((axis, nodes, sides, widths))

    def mean(self, field: Field, t: float, by_diffusion: bool = True) -> Array:
        """The field at the nodes. On a jump each side counts by its cell's width over its diffusion, which is the
        time that the state spends there. That keeps the slope continuous."""
        values = field(t, self._y)
        for axis, nodes, sides, widths in self._seams:
            weights = widths
            if by_diffusion:
                diffusion = self._equation.diffusion(t, sides)[axis, axis].reshape(2, -1)
                weights = widths * (diffusion[::-1] + ~diffusion.all(axis=0))
            limits = field(t, sides)
            values = values.copy()
            values[..., nodes] = (limits.reshape(*limits.shape[:-1], 2, -1) * weights).sum(axis=-2) / weights.sum(
                axis=0
            )
        return values

    def stricter(self, obstacle: Field, t: float, sign: float) -> Array:
        """A lower (+1) or upper (−1) obstacle. The value is continuous, so the stricter side binds on a jump."""
        values = obstacle(t, self._y)
        for _, nodes, sides, _ in self._seams:
            limits = obstacle(t, sides).reshape(2, -1)
            values = values.copy()
            values[nodes] = sign * (sign * limits).max(axis=0)
        return values
