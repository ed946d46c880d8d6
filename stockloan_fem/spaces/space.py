"""What the rest of the package needs of a finite-element space, whatever its mesh.

Points are shaped (states, count), in mesh coordinates. "Owned" nodes are this rank's part of a PETSc vector.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import MPI, PETSc, Vector, compiled
from stockloan_fem.spaces.element import Element

from dolfinx import fem  # isort: skip


@dataclass(frozen=True)
class Cells:
    """Some cells of this rank. They span the states `axes`, and have a `thickness` across the others."""

    element: Element
    axes: tuple[int, ...]
    nodes: Array  # as points
    numbering: Array  # PETSc's global index of each of these nodes
    connectivity: Array  # a row of nodes for each cell, in Basix's order
    thickness: Array | None = None
    rectangular: bool = False  # whether their edges are parallel to the axes

    def corners(self, chosen: Array | slice = slice(None)) -> Array:
        """Shaped (axes, cells, vertices)."""
        vertices = self.connectivity[chosen, : self.element.vertices]
        return np.array([self.nodes[axis][vertices] for axis in self.axes])

    def pattern(self) -> tuple[Array, Array]:
        """The global row and column of each entry of each cell's matrix."""
        nodes = self.numbering[self.connectivity]
        return nodes.repeat(nodes.shape[1]), np.tile(nodes, nodes.shape[1]).ravel()

    def quadrature(self, reference: Array, weights: Array, chosen: Array | slice = slice(None)) -> tuple[Array, Array]:
        """A rule in the chosen cells: points (states, cells · points) and weights (cells, points)."""
        corners, linear = self.corners(chosen), self.element.linear
        jacobians = np.array([corners @ linear.tabulate(reference, [axis]).T for axis in range(linear.dim)])
        return self.place(reference, chosen), np.abs(np.linalg.det(jacobians.transpose(2, 3, 0, 1))) * weights

    def place(self, reference: Array, chosen: Array | slice = slice(None)) -> Array:
        """The same reference points in each of the chosen cells, in all the states."""
        corners = self.nodes[:, self.connectivity[chosen, : self.element.vertices]]
        points = corners @ self.element.linear.tabulate(reference).T
        across = [axis for axis in range(len(points)) if axis not in self.axes]
        points[across] = corners[across, :, :1]  # without rounding
        return np.asarray(points.reshape(len(points), -1))


class Blocks(NamedTuple):
    """The owned nodes fall into equal runs that no matrix entry joins: lines or planes of a tensor mesh."""

    shape: tuple[int, ...]  # nodes along each of a block's axes, the first fastest
    degree: int
    values: int = 1  # at each node, side by side


class Space(abc.ABC):
    comm: MPI.Intracomm
    element: Element
    box: Array  # the domain's ends, shaped (states, 2)
    nodes: Array  # the owned ones
    offset: int  # the global index of the first owned node
    total: int
    cell_count: int  # on all ranks
    #: Whether the points of a `row` are nodes, or lie between rows of nodes.
    rows_follow_nodes = True
    #: dx/dy of the column through each owned node.
    shear: Array | float = 0.0

    @property
    def dim(self) -> int:
        return self.element.dim

    @property
    def degree(self) -> int:
        return self.element.degree

    @property
    def line_length(self) -> int:
        """The number of nodes along the first state."""
        return self.degree * (len(self.vertices(0)) - 1) + 1

    @property
    def size(self) -> int:
        return int(self.nodes.shape[1])

    @property
    @abc.abstractmethod
    def cells(self) -> Cells:
        """This rank's."""

    @property
    @abc.abstractmethod
    def cell_ids(self) -> Array:
        """A number for each of `cells` that does not depend on the number of ranks."""

    @property
    def sections(self) -> Cells:
        """The cells that give the matrix: those of the `blocks`, if there are any."""
        return self.cells

    @property
    def blocks(self) -> Blocks | None:
        return None

    @abc.abstractmethod
    def locate(self, points: Array) -> tuple[Array, Array]:
        """The global nodes of each point's cell in the element's `order`, and its reference coordinates. Collective."""

    def widths(self, points: Array) -> Array:
        """Of the points' cells, along each state. The points are the same on every rank. Collective."""
        nodes, reference = self.locate(points)
        places = self.pick(self.nodes, nodes)
        slopes = [(places * self.element.tabulate(reference, [axis])).sum(axis=2) for axis in range(self.dim)]
        return np.asarray(np.abs(slopes).max(axis=0))

    @abc.abstractmethod
    def side_width(self, axis: int, end: int) -> float:
        """The width of the cells on a side, across it."""

    def extrapolation_depths(self, axis: int, end: int) -> Array:
        """The distances from a side of three points from which a value on it is extrapolated."""
        return np.arange(1, 4) * min(self.side_width(axis, end), np.ptp(self.box[axis]) / 4)

    def vertices(self, axis: int) -> Array:
        """The places along a state at which all rows of cells have a vertex."""
        return np.asarray(self.box[axis])

    @abc.abstractmethod
    def row(self, level: Array) -> Array:
        """Points along the first state, about one for each node, at a level of the other states."""

    def levels_near(self, axis: int, level: float) -> Array:
        """The levels of a state, at or around this one, on which a `row` says most."""
        return np.clip([level], *self.box[axis])

    def smooth_widths(self, cells: Cells) -> Array | None:
        """The cells' widths along the first state at their nodes, blended at vertices and zero on the sides."""
        return None

    @abc.abstractmethod
    def upright(self) -> "Space":
        """A tensor mesh without shear that is about as fine, or this one if it is such. Collective."""

    @abc.abstractmethod
    def mapped(self, move: Callable[[Array], Array]) -> "Space":
        """A space with the same numbering, whose vertices have moved. Each state moves on its own. Collective."""

    @abc.abstractmethod
    def dolfinx_space(self) -> tuple[fem.FunctionSpace, Array]:
        """DOLFINx's function space, and our global index of each of its nodes on this rank. Collective."""

    def as_file(self) -> bytes:
        """A user's mesh as gmsh's .msh, the same on any number of ranks."""
        raise NotImplementedError

    def on_side(self, axis: int, end: int, points: Array) -> Array:
        """Which of these nodes lie on the lower (0) or upper (1) side of a state."""
        return np.asarray(points[axis] == self.box[axis, end])

    def clamp(self, points: Array) -> Array:
        return np.minimum(np.maximum(points, self.box[:, :1]), self.box[:, 1:])

    def vector(self, fill: float = 0.0) -> Vector:
        return Vector(self.comm, self.size, self.total, fill)

    def wrap(self, owned: Array) -> PETSc.Vec:
        """A vector in the memory of an array of owned values. Collective."""
        return PETSc.Vec().createWithArray(np.ascontiguousarray(owned, float), (self.size, self.total), comm=self.comm)

    def apply(self, operation: Callable[[PETSc.Vec, PETSc.Vec], None], owned: Array) -> Array:
        """One of PETSc's, such as a matrix's `mult`, on an array of owned values. Collective."""
        source, result = self._work
        source.array[:] = owned
        operation(source.vec, result.vec)
        return result.array.copy()

    @functools.cached_property
    def _work(self) -> tuple[Vector, Vector]:
        return self.vector(), self.vector()

    def square_matrix(self, rows: Array, columns: Array, values_a_node: int = 1) -> PETSc.Mat:
        """A matrix with room at these global places, for `setValuesCOO`. Collective."""
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes(((values_a_node * self.size, values_a_node * self.total),) * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        return matrix

    def basis(self, points: Array) -> tuple[Array, Array]:
        """For each point the global nodes around it, and their basis functions there. Collective."""
        nodes, reference = self.locate(points)
        return nodes, self.element.tabulate(reference)

    def basis_along(self, axes: Sequence[int], points: Array) -> tuple[Array, Array]:
        """As `basis`, for the owned nodes moved along the mesh's own lines in some states only."""
        return self.basis(points)

    def interpolate(self, owned: Array, points: Array) -> Array:
        """A function at a few points, which are the same on every rank. Collective."""
        nodes, table = self.basis(points)
        return np.asarray((self.pick(owned, nodes) * table).sum(axis=-1))

    def sample(self, owned: Array, points: Array) -> Array:
        """A function at this rank's own points, however many and wherever they lie. Collective."""
        sampled = Vector(self.comm, points.shape[1])
        self.matrix(*self.basis(self.clamp(points))).mult(self.wrap(owned), sampled.vec)
        return sampled.array

    def matrix(self, columns: Array, weights: Array) -> PETSc.Mat:
        """A matrix with one row for each row of columns and weights, which it takes over. Collective."""
        columns, weights = np.ascontiguousarray(columns), np.ascontiguousarray(weights)
        rows = _compress(columns.reshape(-1), weights.reshape(-1), columns.shape[1])
        if self.comm.size == 1:  # PETSc need not copy it
            return PETSc.Mat().createAIJWithArrays((len(columns), self.size), rows, comm=self.comm)
        shape = (len(columns), PETSc.DECIDE), (self.size, self.total)
        return PETSc.Mat().createAIJ(shape, csr=rows, comm=self.comm)

    def pick(self, owned: Array, nodes: Array) -> Array:
        """The entries at a few global nodes, the same on every rank, of arrays of owned values. Collective."""
        if self.comm.size == 1:
            return np.take(owned, nodes, axis=-1)
        mine = (nodes >= self.offset) & (nodes < self.offset + self.size)
        picked = np.zeros(owned.shape[:-1] + nodes.shape)
        picked[..., mine] = owned[..., nodes[mine] - self.offset]
        self.comm.Allreduce(MPI.IN_PLACE, picked)
        return picked

    def gather(self, owned: Array, nodes: Array) -> Array:
        """The entries at global nodes of this rank's own choice. Collective."""
        if self.comm.size == 1:
            return np.asarray(owned[nodes])
        source, gathered = self.wrap(owned), Vector(MPI.COMM_SELF, len(nodes))
        wanted = PETSc.IS().createGeneral(nodes.astype(PETSc.IntType), comm=MPI.COMM_SELF)
        PETSc.Scatter().create(source, wanted, gathered.vec, None).scatter(source, gathered.vec)
        return gathered.array

    def scatter(self, nodes: Array, values: Array, add: bool = True) -> Array:
        """Values at global nodes, added up or put into an array of owned values. Collective."""
        if add and self.comm.size == 1:
            return np.bincount(nodes, values, self.size).astype(float, copy=False)
        total = self.vector()
        total.vec.setValues(nodes, values, addv=add)
        total.vec.assemble()
        return total.array

    def function(self, owned: Array, name: str) -> fem.Function:
        """Collective."""
        function_space, numbering = self._dolfinx_space
        function = fem.Function(function_space, name=name)
        function.x.array[:] = self.gather(owned, numbering)
        return function

    @functools.cached_property
    def _dolfinx_space(self) -> tuple[fem.FunctionSpace, Array]:
        return self.dolfinx_space()


@compiled
def _compress(columns: Array, weights: Array, width: int) -> tuple[Array, Array, Array]:
    """Rows of one `width` in CSR form, in place: sorted, with each column once, and without weights of next to zero."""
    starts, count = np.zeros(len(columns) // width + 1, columns.dtype), 0
    for row in range(len(starts) - 1):
        first, source, in_order = count, np.uint64(row * width), True
        for k in range(source + np.uint64(1), source + np.uint64(width)):
            in_order &= columns[k] > columns[k - np.uint64(1)]
        if in_order:  # as nearly all are, so this way has no branches
            for k in range(source, source + np.uint64(width)):
                columns[np.uint64(count)], weights[np.uint64(count)] = columns[k], weights[k]
                count += not abs(weights[k]) <= 1e-14
            starts[row + 1] = count
            continue
        for k in range(row * width, (row + 1) * width):
            column, weight, place = columns[k], weights[k], count
            if abs(weight) <= 1e-14:
                continue
            while place > first and columns[place - 1] > column:
                place -= 1
            if place > first and columns[place - 1] == column:
                weights[place - 1] += weight
                continue
            for later in range(count, place, -1):
                columns[later], weights[later] = columns[later - 1], weights[later - 1]
            columns[place], weights[place] = column, weight
            count += 1
        starts[row + 1] = count
    return starts, columns[:count], weights[:count]
