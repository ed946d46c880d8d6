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
from stockloan_fem.spaces.element import Element, Unrolled

from dolfinx import fem  # isort: skip


@dataclass(frozen=True)
class Cells:
    """Some cells of this rank. They extend along the states `axes`, and have a `thickness` across the others."""

    element: Element
    axes: tuple[int, ...]
    nodes: Array  # their coordinates
    numbering: Array  # PETSc's global index of each of these nodes
    connectivity: Array  # a row of nodes for each cell, in Basix's order
    thickness: Array | None = None
    rectangular: bool = False  # whether their edges are parallel to the axes

    def corners(self, chosen: Array | slice = slice(None)) -> Array:
        """The coordinates of the chosen cells' vertices, shaped (axes, cells, vertices)."""
        vertices = self.connectivity[chosen, : self.element.vertices]
        return np.array([self.nodes[axis][vertices] for axis in self.axes])

    def pattern(self) -> tuple[Array, Array]:
        """The global row and column of each entry of each cell's matrix."""
        nodes = self.numbering[self.connectivity]
        return nodes.repeat(nodes.shape[1]), np.tile(nodes, nodes.shape[1]).ravel()

    def quadrature(self, reference: Array, weights: Array, chosen: Array | slice = slice(None)) -> tuple[Array, Array]:
        """A reference rule mapped to the chosen cells: points (states, cells · points) and weights (cells, points)."""
        corners, linear = self.corners(chosen), self.element.linear
        if self.rectangular:
            return self.map_points(reference, chosen), np.outer(np.ptp(corners, axis=2).prod(axis=0), weights)
        jacobians = np.array([corners @ linear.tabulate(reference, [axis]).T for axis in range(linear.dim)])
        return self.map_points(reference, chosen), np.abs(np.linalg.det(jacobians.transpose(2, 3, 0, 1))) * weights

    def map_points(self, reference: Array, chosen: Array | slice = slice(None)) -> Array:
        """Map the same reference points into each of the chosen cells."""
        corners = self.nodes[:, self.connectivity[chosen, : self.element.vertices]]
        points = corners @ self.element.linear.tabulate(reference).T
        across = [axis for axis in range(len(points)) if axis not in self.axes]
        points[across] = corners[across, :, :1]  # without rounding
        return np.asarray(points.reshape(len(points), -1))


#: The cell of a line with R values at each node, as p tuples of length R for the degree p. It has (p + 1) R unknowns,
#: and shares the last R with the next cell.
type LineCell = tuple[Unrolled, ...]
MOST_VALUES_IN_A_BAND = 3  # with more, the band is mostly zeros


class Blocks(NamedTuple):
    """The matrix is block diagonal, with one block for each line or plane of nodes in a tensor mesh."""

    shape: tuple[int, ...]  # nodes along each of a block's axes, the first fastest
    degree: int
    values: int = 1  # at each node, side by side

    @property
    def are_lines(self) -> bool:
        """Whether each block is a line with a narrow band, for which kernels are compiled."""
        return len(self.shape) == 1 and self.values <= MOST_VALUES_IN_A_BAND

    @property
    def line(self) -> tuple[LineCell, int]:
        """The cell of such a line, and the number of the line's unknowns."""
        return ((0,) * self.values,) * self.degree, self.values * self.shape[0]


class Space(abc.ABC):
    box: Array  # the domain's ends, shaped (states, 2)
    nodes: Array  # the coordinates of the owned nodes
    offset: int  # the global index of the first owned node
    total: int  # the number of nodes on all ranks
    cell_count: int  # on all ranks
    cells: Cells  # this rank's
    cell_ids: Array  # a number for each of `cells` that does not depend on the number of ranks
    blocks: Blocks | None = None
    #: Whether the points of a `row` are nodes, or lie between rows of nodes.
    rows_follow_nodes = True
    #: dx/dy of the column through each owned node.
    shear: Array | float = 0.0

    def __init__(self, comm: MPI.Intracomm, element: Element) -> None:
        self.comm, self.element, self.dim, self.degree = comm, element, element.dim, element.degree

    @property
    def line_length(self) -> int:
        """The number of nodes along the first state."""
        return self.degree * (len(self.vertices(0)) - 1) + 1

    @property
    def size(self) -> int:
        return int(self.nodes.shape[1])

    def cells_along(self, axes: Sequence[int]) -> Cells:
        """The cells of a matrix that couples nodes along these states only, such as those of a grid's lines."""
        return self.cells

    @abc.abstractmethod
    def locate(self, points: Array) -> tuple[Array, Array]:
        """The global nodes of each point's cell in the element's `order`, and its reference coordinates. Collective."""

    @abc.abstractmethod
    def widths(self, points: Array) -> Array:
        """The widths of the points' cells along each state. The points are the same on every rank. Collective."""

    @abc.abstractmethod
    def side_width(self, axis: int, end: int) -> float:
        """The width of the cells on a side, normal to that side."""

    def extrapolation_depths(self, axis: int, end: int) -> Array:
        """The distances from a side of three points from which a value on it is extrapolated."""
        return np.arange(1, 4) * min(self.side_width(axis, end), np.ptp(self.box[axis]) / 4)

    def vertices(self, axis: int) -> Array:
        """The coordinates along a state at which all rows of cells have a vertex."""
        return np.asarray(self.box[axis])

    @abc.abstractmethod
    def row(self, level: Array) -> Array:
        """Points along the first state, about one for each node, at a level of the other states."""

    def levels_near(self, axis: int, level: float) -> Array:
        """The levels of a state, at or around this one, on which a `row` is most accurate."""
        return np.clip([level], *self.box[axis])

    def smooth_widths(self, cells: Cells) -> Array | None:
        """The cells' widths along the first state at their nodes, averaged at vertices and zero on the sides."""
        return None

    @abc.abstractmethod
    def unsheared_grid(self) -> "Space":
        """A tensor mesh without shear that is about as fine, or this space if it is one. Collective."""

    @abc.abstractmethod
    def mapped(self, move: Callable[[Array], Array]) -> "Space":
        """A space with the same numbering, whose vertices have moved. Each state moves on its own. Collective."""

    @property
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
        """Apply a PETSc operation, such as a matrix's `mult`, to an array of owned values. Collective."""
        source, result = self._work
        source.array[:] = owned
        operation(source.vec, result.vec)
        return result.array.copy()

    @functools.cached_property
    def _work(self) -> tuple[Vector, Vector]:
        return self.vector(), self.vector()

    def square_matrix(self, rows: Array, columns: Array, entries: Array | None, values_per_node: int = 1) -> PETSc.Mat:
        """A matrix from global rows, columns and entries. Without entries it is only preallocated. Collective."""
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes(((values_per_node * self.size, values_per_node * self.total),) * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        if entries is not None:
            matrix.setValuesCOO(entries)
        return matrix

    def basis(self, points: Array) -> tuple[Array, Array]:
        """For each point the global nodes around it, and their basis functions there. Collective."""
        nodes, reference = self.locate(points)
        return nodes, self.element.tabulate(reference)

    def basis_along(self, axes: Sequence[int], points: Array) -> tuple[Array, Array]:
        """As `basis`, for the owned nodes moved along the mesh's own lines in some states only."""
        return self.basis(points)

    def interpolate(self, owned: Array, points: Array) -> Array:
        """Evaluate a function at a few points, which are the same on every rank. Collective."""
        nodes, table = self.basis(points)
        return np.asarray((self.pick(owned, nodes) * table).sum(axis=-1))

    def derivatives(
        self, fields: Sequence[Array], points: Array, fetch: Callable[[Array, Array], Array], order: int
    ) -> list[Array]:
        """The values of the `fields`, the first field's gradient, and for `order` 2 its Hessian. Collective.

        `fetch` is `pick` or `gather`. With J = ∂y/∂ξ from reference to mesh coordinates, the chain rule gives
        ∇u = J⁻ᵀ ∇_ξ u and ∇²u = J⁻ᵀ (∇²_ξ u − Σ_k ∂u/∂y_k ∇²_ξ y_k) J⁻¹.
        """
        nodes, reference = self.locate(points)
        nodal = np.array([fetch(row, nodes) for row in (*self.nodes, *fields)])
        offsets, dim = nodal - nodal[:, :, :1], self.dim  # differences keep rounding out of a small cell

        def in_reference(*along: int) -> Array:
            return np.asarray(np.einsum("fnk,nk->fn", offsets, self.element.tabulate(reference, along)))

        values = in_reference()[dim:] + nodal[dim:, :, 0]
        first = np.array([in_reference(i) for i in range(dim)])
        inverse = np.linalg.inv(first[:, :dim].transpose(2, 0, 1))
        gradient = np.einsum("nki,in->kn", inverse, first[:, dim])
        if order == 1:
            return [values, gradient]
        second = np.array([[in_reference(i, j) for j in range(dim)] for i in range(dim)])
        in_cell = second[:, :, dim] - np.einsum("ijkn,kn->ijn", second[:, :, :dim], gradient)
        return [values, gradient, np.einsum("nki,ijn,nlj->kln", inverse, in_cell, inverse)]

    def sample(self, owned: Array, points: Array) -> Array:
        """Evaluate a function at this rank's own points, however many and wherever they lie. Collective."""
        sampled = Vector(self.comm, points.shape[1])
        self.matrix(*self.basis(self.clamp(points))).mult(self.wrap(owned), sampled.vec)
        return sampled.array

    def matrix(self, columns: Array, weights: Array) -> PETSc.Mat:
        """A matrix with a row for each row of `columns` and `weights`, both of which it overwrites. Collective."""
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
        source, gathered = self.wrap(owned), Vector(MPI.COMM_SELF, nodes.size)
        wanted = PETSc.IS().createGeneral(nodes.ravel().astype(PETSc.IntType), comm=MPI.COMM_SELF)
        PETSc.Scatter().create(source, wanted, gathered.vec, None).scatter(source, gathered.vec)
        return gathered.array.reshape(nodes.shape)

    def scatter(self, nodes: Array, values: Array, add: bool = True) -> Array:
        """Values at global nodes, added up or put into an array of owned values. Collective."""
        if add and self.comm.size == 1:
            return np.bincount(nodes, values, self.size).astype(float, copy=False)
        total = self.vector()
        total.vec.setValues(nodes, values, addv=add)
        total.vec.assemble()
        return total.array

    def function(self, owned: Array, name: str) -> fem.Function:
        """A DOLFINx function with these owned values. Collective."""
        function_space, numbering = self.dolfinx_space
        function = fem.Function(function_space, name=name)
        function.x.array[:] = self.gather(owned, numbering)
        return function


def triplets(matrix: PETSc.Mat) -> tuple[Array, Array, Array]:
    """The global rows, the columns and the entries of this rank's part of a matrix."""
    starts, columns, entries = matrix.getValuesCSR()
    return np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts)), columns, entries


@compiled
def _compress(columns: Array, weights: Array, width: int) -> tuple[Array, Array, Array]:
    """Convert rows of equal `width` to CSR in place: sort the columns, add duplicates, and drop negligible weights."""
    starts, count = np.zeros(len(columns) // width + 1, columns.dtype), 0
    for row in range(len(starts) - 1):
        first, source, in_order = count, np.uint64(row * width), True
        for k in range(source + np.uint64(1), source + np.uint64(width)):
            in_order &= columns[k] > columns[k - np.uint64(1)]
        if in_order:  # nearly all rows are, so they get a loop without branches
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
