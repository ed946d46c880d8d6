"""Nodes that lie on a discontinuity of the problem's data, where a function's own value would favour one side."""

import numpy as np

from stockloan_fem.pde.equation import Equation
from stockloan_fem.planning.method import Method
from stockloan_fem.problem import Array, Sampler
from stockloan_fem.spaces.space import Space

OFFSET = 4e-9  # relative to the coordinate: farther than a discontinuity can lie from its vertex


class Discontinuities:
    """Reads functions at the nodes `y` of a space."""

    def __init__(self, equation: Equation, method: Method, space: Space, y: Array) -> None:
        self._equation, self._y = equation, y
        #: By state: the nodes on its discontinuities, those nodes moved to either side, and the cells' widths there.
        self._by_state: list[tuple[int, Array, Array, Array]] = []
        for axis, places in method.discontinuities.items():
            if len(row := space.vertices(axis)) < 3:
                continue
            nearest = np.unique(np.abs(row[1:-1] - places[:, None]).argmin(axis=1)) + 1
            index = np.clip(np.searchsorted(row[nearest], y[axis]), 0, len(nearest) - 1)
            nodes = np.flatnonzero(row[nearest[index]] == y[axis])
            vertex = nearest[index[nodes]]
            widths = np.array([row[vertex] - row[vertex - 1], row[vertex + 1] - row[vertex]])
            offsets = np.minimum(OFFSET * (np.abs(row[vertex]) + 100 * widths), widths / 2)
            sides = np.tile(y[:, nodes], 2)
            sides[axis] += np.concatenate([-offsets[0], offsets[1]])
            self._by_state.append((axis, nodes, sides, widths))

    def mean(self, field: Sampler, t: float, by_diffusion: bool = True) -> Array:
        """The field at the nodes. On a discontinuity each side counts by h/A, its cell's width over its diffusion,
        which measures the time that the state spends there. That keeps the slope continuous."""
        values = field(t, self._y)
        for axis, nodes, sides, widths in self._by_state:
            weights = widths
            if by_diffusion:
                diffusion = self._equation.diffusion(t, sides)[axis, axis].reshape(2, -1)
                weights = widths * (diffusion[::-1] + ~diffusion.all(axis=0))
            limits = field(t, sides)
            values = values.copy()
            weighted = limits.reshape(*limits.shape[:-1], 2, -1) * weights
            values[..., nodes] = weighted.sum(axis=-2) / weights.sum(axis=0)
        return values

    def stricter(self, obstacle: Sampler, t: float, sign: float) -> Array:
        """A lower (+1) or upper (−1) obstacle at the nodes. The value is continuous, so the stricter side binds."""
        values = obstacle(t, self._y)
        for _, nodes, sides, _ in self._by_state:
            limits = obstacle(t, sides).reshape(2, -1)
            values = values.copy()
            values[nodes] = sign * (sign * limits).max(axis=0)
        return values
