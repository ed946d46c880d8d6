"""The integral over the jumps of the first state: one dense matrix, which serves every line along that state."""

import numpy as np

from stockloan_fem.operators.discretisation import Discretisation
from stockloan_fem.operators.term import DiscreteTerm
from stockloan_fem.pde.equation import straighten
from stockloan_fem.problem import Array, Jumps, Slope
from stockloan_fem.runtime.backend import PETSc
from stockloan_fem.spaces.element import element
from stockloan_fem.spaces.space import triplets

CELLS_BEYOND = 2  # times the domain's cells: for the formula beyond a side, whose kinks no vertex follows
FREQUENT = 100.0  # jumps in the contract's life
ROWS_AT_ONCE = 128  # of the matrix, so that memory stays small


class JumpIntegral(DiscreteTerm):
    """λ E[U after a jump] = λ J U + s, where J reads U within the domain and s holds what the sides say of the rest.

    Beyond a barrier or a side with a given value, the formula is interpolated on further cells. Beyond any other side
    U is extrapolated linearly. Where the mesh is sheared or unstructured, U is first interpolated to an upright grid.
    UFL has no form for an integral that is not local.
    """

    def __init__(self, mesh: Discretisation, jumps: Jumps) -> None:
        self.mesh, self._jumps, self._linear, space = mesh, jumps, mesh.equation.linear(), mesh.space
        self._grid = grid = space.unsheared_grid()
        self._to_grid = self._from_grid = None
        if grid is not space:
            self._to_grid = space.matrix(*space.basis_along([0], grid.nodes))
            basis = grid.basis_along([0], space.nodes) if space.rows_follow_nodes else grid.basis(space.nodes)
            self._from_grid = grid.matrix(*basis)
        self._element, self._coordinate = element(1, space.degree), mesh.equation.coordinates[0]
        self._vertices = self._states(np.tile(grid.vertices(0), (space.dim, 1)))[0]
        self._nodes = self._states(np.tile(grid.row(grid.box[1:, 0])[0], (space.dim, 1)))[0]
        #: The first node of each of this rank's lines, in the states at the valuation date.
        self._lines = self._states(grid.nodes[:, :: len(self._nodes)])
        self._beyond = [side.beyond for side in mesh.pde.sides[:2]]
        state = mesh.equation.problem.states[0]
        self._slopes = [side.slope if isinstance(side, Slope) else None for side in (state.at_lower, state.at_upper)]
        sides_steady = all(s.steady and (s.condition or not slope) for s, slope in zip(mesh.pde.sides, self._slopes))
        self.steady_source = sides_steady and jumps.relative and all(s.steady_beyond for s in mesh.pde.sides[:2])
        #: On a moving mesh a relative jump takes x to o + (x − o) eᶻ, and an added jump to x + z/s. This is o or s.
        self._motion = np.nan
        # Frequent jumps are small, and λ would magnify the interpolation's error in U. So only J U − U is interpolated.
        frequent = not callable(jumps.intensity) and jumps.intensity * mesh.equation.duration > FREQUENT
        self._as_change = frequent and grid is not space
        if mesh.method.jumps_in_matrix:
            self.in_matrix, self.banded = True, False
            self.pattern, self._entries = self._assembled(mesh.equation.start)

    def entries(self, t: float) -> Array:
        return self._entries if self.in_matrix else super().entries(t)

    def action(self, t: float, values: Array) -> Array:
        self._update(t)
        lines = _multiplied(self._to_grid, values).reshape(-1, len(self._nodes))
        landed = np.hstack([lines[:, columns] @ block.T for _, columns, block in self._blocks])
        if self._as_change:
            return np.asarray(self._intensity(t) * (values + _multiplied(self._from_grid, (landed - lines).ravel())))
        return np.asarray(self._intensity(t) * _multiplied(self._from_grid, landed.ravel()))

    def transposed_action(self, t: float, weights: Array) -> Array:
        self._update(t)
        weights = self._intensity(t) * weights
        lines = _multiplied(self._from_grid, weights, True).reshape(-1, len(self._nodes))
        sent = -lines if self._as_change else np.zeros_like(lines)
        for rows, columns, block in self._blocks:
            sent[:, columns] += lines[:, rows] @ block
        return np.asarray(_multiplied(self._to_grid, sent.ravel(), True) + (weights if self._as_change else 0.0))

    def action_bound(self, t: float) -> float:
        return float(np.max(self._intensity(t), initial=0.0))

    def source(self, t: float) -> Array:
        self._update(t)
        return np.asarray(self._intensity(t) * _multiplied(self._from_grid, self._from_outside(t).ravel()))

    def _intensity(self, t: float) -> Array | float:
        intensity = self._jumps.intensity
        return self.mesh.rate(intensity, t) if callable(intensity) else intensity

    def _states(self, y: Array) -> Array:
        return self.mesh.equation.to_states(self.mesh.equation.start, y)

    def _update(self, t: float) -> None:
        """Build J and the weights of the points beyond each side, if the mesh's motion has changed them."""
        shift, scale = (float(column[0, 0]) for column in self._linear.placement(t))
        if (motion := -shift / scale if self._jumps.relative else scale) == self._motion:
            return
        self._motion = motion
        outer = [self._vertices_beyond(end) for end in (0, 1)]
        self._points_beyond = [
            self._vertices[[-end]]
            if row is None
            else np.append(row[:-1, None] + np.diff(row)[:, None] * self._element.nodes[:-1], row[-1])
            for end, row in enumerate(outer)
        ]
        breaks = np.concatenate([self._vertices, *(row for row in outer if row is not None)])
        #: J, as batches of rows with the columns that they reach. Narrow jumps reach few.
        self._blocks, beyond = list[tuple[slice, slice, Array]](), []
        for first in range(0, len(self._nodes), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            within, *outside = self._rows(self._nodes[rows], breaks, outer)
            reached = np.flatnonzero(within.any(axis=0))
            columns = slice(reached[0], reached[-1] + 1) if len(reached) else slice(0)
            self._blocks.append((rows, columns, within[:, columns].copy()))
            beyond.append(outside)
        self._weights_beyond = list(map(np.vstack, zip(*beyond)))

    def _assembled(self, t: float) -> tuple[tuple[Array, Array], Array]:
        """The pattern and the entries of −M λ J."""
        self._update(t)
        space, grid, length = self.mesh.space, self._grid, len(self._nodes)
        lines = (grid.offset + np.arange(0, grid.size, length))[:, None] + np.arange(length)
        within = np.zeros((length, length))
        for rows, columns, block in self._blocks:
            within[rows, columns] = block
        matrix = grid.matrix(lines.repeat(length, axis=0).astype(PETSc.IntType), np.tile(within, (len(lines), 1)))
        if self._from_grid is not None:
            matrix = self._from_grid.matMult(matrix.matMult(self._to_grid))
        matrix.diagonalScale(space.wrap(np.array(self.mesh.rate(self._jumps.intensity, t))), None)
        *pattern, entries = triplets(self.mesh.mass.matrix.matMult(matrix))
        kept = entries != 0
        return (pattern[0][kept], pattern[1][kept]), -entries[kept]

    def _from_outside(self, t: float) -> Array:
        """The part of E[U after a jump] that the sides' formulas give, with a row for each line."""
        total = np.zeros((self._lines.shape[1], len(self._nodes)))
        for end, (formula, places, weights) in enumerate(zip(self._beyond, self._points_beyond, self._weights_beyond)):
            y = np.repeat(self._lines, len(places), axis=1)
            y[0] = np.tile(places, self._lines.shape[1])
            if formula is not None:
                total += self._linear.data(formula, t, y).reshape(-1, len(places)) @ weights.T
            elif (slope := self._slopes[end]) is not None:
                total += self._linear.derivative(slope, 0, t, y)[:, None] * weights.T
        return total

    def _landing(self, x: Array, z: Array) -> Array:
        """Where a jump of size z takes x, with both as states at the valuation date."""
        return self._motion + (x - self._motion) * np.exp(z) if self._jumps.relative else x + z / self._motion

    def _jump_size(self, x: Array, landing: Array) -> Array:
        if not self._jumps.relative:
            return (landing - x) * self._motion
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(np.log((landing - self._motion) / (x - self._motion)), nan=-np.inf)

    def _vertices_beyond(self, end: int) -> Array | None:
        """Vertices as far as a jump from a side can land, closest together at the side. None if no formula is read."""
        side, sizes = self._vertices[[-end]], self._jumps.rule(np.zeros((1, 0)))[0]
        farthest = sizes.max() if end else sizes.min()
        if self._beyond[end] is None or not (self._landing(side, farthest) - side)[0] * (2 * end - 1) > 0:
            self._beyond[end] = None
            return None
        return np.sort(self._landing(side, farthest * np.linspace(0, 1, CELLS_BEYOND * len(self._vertices)) ** 3))

    def _rows(self, x: Array, breaks: Array, outer: list[Array | None]) -> list[Array]:
        """The rows of J for the nodes x, and the weights of the points beyond each side, on its `outer` vertices."""
        z, chances = self._jumps.rule(self._jump_size(x[:, None], breaks))
        rows, columns = np.nonzero(chances)
        landing = self._landing(x[rows], z[rows, columns])
        chances = (chances / chances.sum(axis=1)[:, None])[rows, columns]
        past = landing < self._vertices[0], landing > self._vertices[-1]
        inside = ~(past[0] | past[1])
        y = straighten(self._coordinate, landing[inside])
        within, outside = self._weights(len(x), rows[inside], y, chances[inside], self._grid.vertices(0)), []
        for end, (beyond, vertices) in enumerate(zip(past, outer)):
            if vertices is not None:
                outside.append(self._weights(len(x), rows[beyond], landing[beyond], chances[beyond], vertices))
                continue
            distances = np.bincount(rows[beyond], (chances * (landing - self._vertices[-end]))[beyond], len(x))
            within[:, -end] += np.bincount(rows[beyond], chances[beyond], len(x))
            outside.append(distances[:, None])
            if self._slopes[end] is None:  # the slope is that of the last cell
                inner = -1 - self._element.degree if end else self._element.degree
                within[:, [-end, inner]] += np.outer(distances / (self._nodes[-end] - self._nodes[inner]), [1, -1])
        return [within, *outside]

    def _weights(self, count: int, rows: Array, landing: Array, chances: Array, vertices: Array) -> Array:
        degree, cell = self._element.degree, np.searchsorted(vertices[1:-1], landing)
        width = degree * (len(vertices) - 1) + 1
        table = self._element.tabulate(((landing - vertices[cell]) / np.diff(vertices)[cell])[None]) * chances[:, None]
        places = (rows * width + degree * cell)[:, None] + np.arange(degree + 1)
        return np.bincount(places.ravel(), table.ravel(), count * width).astype(float).reshape(count, width)


def _multiplied(matrix: PETSc.Mat | None, values: Array, transposed: bool = False) -> Array:
    """The product with a matrix between two spaces, or with its transpose. None stands for the identity."""
    if matrix is None:
        return values
    source, result = matrix.createVecs()[:: -1 if transposed else 1]
    source.array[:] = values
    (matrix.multTranspose if transposed else matrix.mult)(source, result)
    return np.array(result.array)
