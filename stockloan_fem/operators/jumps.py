"""The mean value after a jump of the first state: one dense matrix, which serves every line along that state."""

import numpy as np

from stockloan_fem.operators.terms import Term
from stockloan_fem.pde.equation import straighten
from stockloan_fem.planning.layout import Layout
from stockloan_fem.problem import Array, Slope
from stockloan_fem.runtime.backend import PETSc
from stockloan_fem.spaces.element import element
from stockloan_fem.spaces.space import Space

CELLS_BEYOND = 2  # times those within: for the formula beyond a side, whose corners no vertex follows
ROWS_AT_ONCE = 256  # of the matrix, so that memory stays small


class JumpIntegral(Term):
    """λ E[U after a jump], at the nodes. The weak form has the −λ U that goes with it.

    Beyond a barrier or a side with a given value, the formula is interpolated on further cells. Beyond any other side
    the value goes on in a straight line. Lines that are sheared, or a mesh without any, are read on an upright grid.
    """

    def __init__(self, layout: Layout, space: Space) -> None:
        assert layout.problem.jumps is not None
        self._jumps, self._layout, self._space, self._linear = (
            layout.problem.jumps,
            layout,
            space,
            layout.equation.linear(),
        )
        self._grid = grid = space.upright()
        if grid is not space:
            self._there, self._back = space.matrix(*space.basis(grid.nodes)), grid.matrix(*grid.basis(space.nodes))
            self._on_grid, self._on_space = grid.vector(), space.vector()
        self._element, self._kind = element(1, space.degree), layout.equation.coordinates[0]
        self._vertices, self._nodes = (
            self._states(np.tile(y, (space.dim, 1)))[0] for y in (grid.axes[0], grid.places[0])
        )
        #: The first node of each of this rank's lines, in the states at the valuation date.
        self._lines = self._states(grid.nodes[:, :: len(self._nodes)])
        self._beyond = [side.beyond for side in layout.sides[:2]]
        state = layout.problem.states[0]
        self._slopes = [side.slope if isinstance(side, Slope) else None for side in (state.at_lower, state.at_upper)]
        self._built_for: float | None = None
        self._outside: tuple[float, Array] | None = None

    def _states(self, y: Array) -> Array:
        return self._layout.equation.to_states(self._layout.equation.start, y)

    def _update(self, t: float) -> None:
        shift, scale = (float(column[0, 0]) for column in self._linear.placement(t))
        # In the mesh's frame a jump scales the distance from an origin, or adds its size over the mesh's scale.
        if (key := -shift / scale if self._jumps.relative else scale) != self._built_for:
            self._build(key)

    def matrix(self, t: float) -> PETSc.Mat:
        """J, which takes U to the part of E[U after a jump] that lands within the domain. Collective."""
        self._update(t)
        grid, length = self._grid, len(self._nodes)
        lines = (grid.offset + np.arange(0, grid.size, length))[:, None] + np.arange(length)
        on_grid = grid.matrix(
            lines.repeat(length, axis=0).astype(PETSc.IntType), np.tile(self._within, (len(lines), 1))
        )
        return on_grid if grid is self._space else self._back.matMult(on_grid.matMult(self._there))

    def inflow(self, t: float, values: Array) -> Array:
        self._update(t)
        if self._grid is not self._space:
            self._there.mult(self._space.wrap(values), self._on_grid.vec)
            values = self._on_grid.array
        if self._outside is None or self._outside[0] != t:
            self._outside = t, self._from_outside(t)
        expected = (values.reshape(-1, len(self._nodes)) @ self._within.T + self._outside[1]).ravel()
        if self._grid is not self._space:
            self._back.mult(self._grid.wrap(expected), self._on_space.vec)
            expected = self._on_space.array
        intensity = self._jumps.intensity
        return np.asarray(
            expected * (self._layout.equation.intensity(t, self._space.nodes) if callable(intensity) else intensity)
        )

    def _from_outside(self, t: float) -> Array:
        """What the sides' formulas add, for each line."""
        total = np.zeros((self._lines.shape[1], len(self._nodes)))
        for end, (formula, places, weights) in enumerate(zip(self._beyond, self._places_beyond, self._weights_beyond)):
            y = np.repeat(self._lines, len(places), axis=1)
            y[0] = np.tile(places, self._lines.shape[1])
            if formula is not None:
                total += self._linear.data(formula, t, y).reshape(-1, len(places)) @ weights.T
            elif (slope := self._slopes[end]) is not None:
                total += self._linear.derivative(slope, 0, t, y)[:, None] * weights.T
        return total

    def _build(self, key: float) -> None:
        self._built_for, self._outside = key, None
        cells = [self._cells_beyond(end, key) for end in (0, 1)]
        self._places_beyond = [
            self._vertices[[-end]]
            if row is None
            else np.append(row[:-1, None] + np.diff(row)[:, None] * self._element.nodes[:-1], row[-1])
            for end, row in enumerate(cells)
        ]
        breaks = np.concatenate([self._vertices, *(row for row in cells if row is not None)])
        parts = [
            self._rows(x, breaks, cells, key)
            for x in np.split(self._nodes, range(ROWS_AT_ONCE, len(self._nodes), ROWS_AT_ONCE))
        ]
        self._within, *self._weights_beyond = (np.vstack(part) for part in zip(*parts))

    def _landing(self, x: Array, z: Array, key: float) -> Array:
        return key + (x - key) * np.exp(z) if self._jumps.relative else x + z / key

    def _size(self, x: Array, landing: Array, key: float) -> Array:
        if not self._jumps.relative:
            return (landing - x) * key
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(np.log((landing - key) / (x - key)), nan=-np.inf)

    def _cells_beyond(self, end: int, key: float) -> Array | None:
        """Vertices as far as a jump from a side can land, closest together at the side."""
        side, sizes = self._vertices[[-end]], self._jumps.rule(np.zeros((1, 0)))[0]
        farthest = sizes.max() if end else sizes.min()
        if self._beyond[end] is None or not (self._landing(side, farthest, key) - side)[0] * (2 * end - 1) > 0:
            self._beyond[end] = None
            return None
        return np.sort(self._landing(side, farthest * np.linspace(0, 1, CELLS_BEYOND * len(self._vertices)) ** 3, key))

    def _rows(self, x: Array, breaks: Array, cells: list[Array | None], key: float) -> list[Array]:
        """For these nodes: the weights of a line's own nodes, and of the places beyond each side."""
        z, chances = self._jumps.rule(self._size(x[:, None], breaks, key))
        rows, columns = np.nonzero(chances)
        landing, chances = (
            self._landing(x[rows], z[rows, columns], key),
            (chances / chances.sum(axis=1)[:, None])[rows, columns],
        )
        past = landing < self._vertices[0], landing > self._vertices[-1]
        inside, mesh = ~(past[0] | past[1]), self._grid.axes[0]
        found = [self._weights(len(x), rows[inside], straighten(self._kind, landing[inside]), chances[inside], mesh)]
        for end, (beyond, vertices) in enumerate(zip(past, cells)):
            if vertices is not None:
                found.append(self._weights(len(x), rows[beyond], landing[beyond], chances[beyond], vertices))
                continue
            distances = np.bincount(rows[beyond], (chances * (landing - self._vertices[-end]))[beyond], len(x))
            found[0][:, -end] += np.bincount(rows[beyond], chances[beyond], len(x))
            found.append(distances[:, None])
            if self._slopes[end] is None:  # the slope is that of the last cell
                inner = -1 - self._element.degree if end else self._element.degree
                secant = distances / (self._nodes[-end] - self._nodes[inner])
                found[0][:, [-end, inner]] += np.outer(secant, [1, -1])
        return found

    def _weights(self, count: int, rows: Array, landing: Array, chances: Array, vertices: Array) -> Array:
        degree, cell = self._element.degree, np.searchsorted(vertices[1:-1], landing)
        width = degree * (len(vertices) - 1) + 1
        table = self._element.tabulate(((landing - vertices[cell]) / np.diff(vertices)[cell])[None]) * chances[:, None]
        places = (rows * width + degree * cell)[:, None] + np.arange(degree + 1)
        return np.bincount(places.ravel(), table.ravel(), count * width).astype(float).reshape(count, width)
