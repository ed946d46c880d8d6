"""Structured meshes: an interval, or quadrilaterals in rows whose columns may lean.

PETSc's numbering runs along the first state, and each rank owns whole lines. Where only the first state
diffuses, every line is then a banded system of its own. An interval is one line, so it stays on one rank.
"""

from typing import Any

import numpy as np

from stockloan_fem.discretisation import basis
from stockloan_fem.discretisation.space import Space
from stockloan_fem.problem import Array
from stockloan_fem.runtime import PETSc, compiled

import dolfinx  # isort: skip
import ufl  # isort: skip

# Exercised lines cost less than held ones, so each rank takes several strips from across the domain.
STRIPS_A_RANK = 8
LEAST_STRIP = 2


class Grid(Space):
    def __init__(self, comm: Any, axes: list[Array], degree: int, lean: Array | None = None) -> None:
        """`axes` are the vertices along each state. Column i moves by lean[i] for a unit of the second."""
        self.axes, dim = axes, len(axes)
        self._lean = np.zeros_like(axes[0]) if lean is None else lean
        self._rows = axes[1] if dim == 2 else np.zeros(2)
        self.box = np.array([[axis[0], axis[-1]] for axis in axes])
        columns, rows = len(axes[0]) - 1, len(self._rows) - 1
        strips = min(max(comm.size, min(STRIPS_A_RANK * comm.size, rows // LEAST_STRIP)), rows)
        strips -= strips % comm.size if strips > comm.size else 0
        row_owner = (np.arange(rows) * strips // rows) % comm.size
        mine = (np.flatnonzero(row_owner == comm.rank)[:, None] * columns + np.arange(columns)).ravel()
        self._mine = mine
        super().__init__(comm, dim, degree)
        first_cell = columns * int((row_owner < comm.rank).sum())
        self.cell_ids = mine[self.mesh.topology.original_cell_index[: len(self.cells)] - first_cell]

        self.columns, self._leans, self._y = (self._with_nodes(v) for v in (axes[0], self._lean, self._rows))
        line_owner = np.append(np.repeat(row_owner, degree), row_owner[-1]) if dim == 2 else row_owner
        self.line_length = length = len(self.columns)
        self._line_start = (np.argsort(np.argsort(line_owner, kind="stable")) * length).astype(PETSc.IntType)
        self.total, self.offset = length * len(line_owner), length * int((line_owner < comm.rank).sum())
        self.owned_lines = lines = np.flatnonzero(line_owner == comm.rank)
        self._column = np.tile(np.arange(length, dtype=PETSc.IntType), len(lines))
        self.nodes = self._coordinates(self._column, np.repeat(lines, length))

        column, line = np.zeros((2, self.cells.max(initial=-1) + 1), PETSc.IntType)
        places = self.element.places
        column[self.cells] = (self.cell_ids % columns * degree)[:, None] + places[0]
        if dim == 2:
            line[self.cells] = (self.cell_ids // columns * degree)[:, None] + places[1]
        self.numbering = self._line_start[line] + column
        self.local_nodes = self._coordinates(column, line)
        self._local_column = column

    def _with_nodes(self, vertices: Array) -> Array:
        inside = vertices[:-1, None] + np.diff(vertices)[:, None] * self.element.nodes[:-1]
        return np.append(inside, vertices[-1])

    def _coordinates(self, column: Array, line: Array) -> Array:
        if self.dim == 1:
            return self.columns[column][None]
        y = self._y[line]
        return np.array([self.columns[column] + self._leans[column] * (y - self._y[0]), y])

    def release(self) -> None:
        # A mesh holds several communicators, and MPICH has only 2,048, so kept solutions must not keep theirs.
        vars(self).pop("function_space", None)

    def _create_mesh(self) -> Any:
        comm, mine, x, dim = self.comm, self._mine, self.axes[0], self.dim
        if dim == 1:
            cells, vertices = mine[:, None] + np.arange(2), x[: len(x) * (comm.rank == 0), None]
        else:
            cells = (mine + mine // (len(x) - 1))[:, None] + np.array([0, 1, len(x), len(x) + 1])
            y = np.array_split(self._rows, comm.size)[comm.rank][:, None]
            vertices = np.column_stack([(x + self._lean * (y - self._rows[0])).ravel(), np.repeat(y, len(x))])

        def stay(*_: Any) -> Any:
            return dolfinx.graph.adjacencylist(np.full((len(mine), 1), comm.rank, np.int32))._cpp_object

        domain = ufl.Mesh(basis.element(dim, 1).geometry)
        return dolfinx.mesh.create_mesh(comm, cells, domain, vertices, stay if comm.size > 1 else None)

    def locate(self, points: Array) -> tuple[Array, Array]:
        y = points[1] if self.dim == 2 else np.zeros(points.shape[1])
        x, y, lines = (
            np.ascontiguousarray(points[0]),
            np.ascontiguousarray(y),
            self.degree * (self.dim - 1) + 1,
        )
        nodes, reference = _locate(x, y, self.axes[0], self._lean, self._rows, self._line_start, self.degree, lines)
        return nodes, reference[: self.dim]

    def scaled(self, factors: Array) -> "Grid":
        """The same grid and numbering, stretched along each state."""
        axes = [factor * axis for factor, axis in zip(factors, self.axes)]
        return Grid(self.comm, axes, self.degree, self._lean * factors[0] / factors[-1])

    def side_cell(self, axis: int, end: int) -> float:
        return float(np.diff(self.axes[axis][-2:] if end else self.axes[axis][:2])[0])

    def lean(self, local: bool = False) -> Array:
        """dx/dy of the column through each owned or local node."""
        return self._leans[self._local_column if local else self._column]

    def smooth_widths(self) -> Array:
        """At the local nodes, the cells' widths along the first state, blended at vertices and zero on the sides."""
        at_bottom, lean = (self._with_nodes(np.pad(np.gradient(v)[1:-1], 1)) for v in (self.axes[0], self._lean))
        height = self.local_nodes[1] - self._rows[0] if self.dim == 2 else 0.0
        return np.asarray(at_bottom[self._local_column] + lean[self._local_column] * height)

    def column_weights(self, levels: Array) -> tuple[Array, Array]:
        """As `weights`, for each owned node moved along its column to a level of the second state."""
        nodes, reference = _locate_in_columns(self._column, levels, self._rows, self._line_start, self.degree)
        return nodes, self.element.tabulate(reference[None])

    def left_side(self) -> Array:
        """The first node of every line."""
        return self._coordinates(np.zeros(len(self._y), int), np.arange(len(self._y)))

    def sections(self, level: float) -> list[Array]:
        columns = np.arange(self.line_length)
        lines = np.sort(np.argsort(np.abs(self._y - level), kind="stable")[:4]) if self.dim == 2 else [0]
        return [self._coordinates(columns, np.full_like(columns, line)) for line in lines]


@compiled
def _cell(vertices: Array, lean: Array, height: float, x: float, guess: int) -> int:
    """The cell that holds x, among vertices that lean. Neighbouring points mostly share the guess."""
    if vertices[guess] + lean[guess] * height <= x < vertices[guess + 1] + lean[guess + 1] * height:
        return guess
    low, high = 0, len(vertices) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if vertices[middle] + lean[middle] * height <= x:
            low = middle
        else:
            high = middle
    return low


@compiled
def _locate(
    x: Array, y: Array, columns: Array, lean: Array, rows: Array, line_start: Array, degree: int, lines: int
) -> tuple[Array, Array]:
    nodes, reference = np.empty((len(x), lines * (degree + 1)), line_start.dtype), np.zeros((2, len(x)))
    i = j = 0
    for n in range(len(x)):
        height = y[n] - rows[0]
        i = _cell(columns, lean, height, x[n], i)
        left, right = columns[i] + lean[i] * height, columns[i + 1] + lean[i + 1] * height
        reference[0, n] = (x[n] - left) / (right - left)
        if lines > 1:
            j = _cell(rows, rows, 0.0, y[n], j)
            reference[1, n] = (y[n] - rows[j]) / (rows[j + 1] - rows[j])
        for b in range(lines):
            for a in range(degree + 1):
                nodes[n, b * (degree + 1) + a] = line_start[j * degree + b] + i * degree + a
    return nodes, reference


@compiled
def _locate_in_columns(column: Array, y: Array, rows: Array, line_start: Array, degree: int) -> tuple[Array, Array]:
    nodes, reference = np.empty((len(y), degree + 1), line_start.dtype), np.empty(len(y))
    j = 0
    for n in range(len(y)):
        j = _cell(rows, rows, 0.0, y[n], j)
        reference[n] = (y[n] - rows[j]) / (rows[j + 1] - rows[j])
        for b in range(degree + 1):
            nodes[n, b] = line_start[j * degree + b] + column[n]
    return nodes, reference
