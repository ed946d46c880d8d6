"""Tensor meshes of intervals, quadrilaterals or hexahedra, whose columns may be sheared along the second state.

Nodes are numbered along the first state, then along the others that diffuse, and last along those that are only
advected. Ranks own whole layers across the last of these. So where some state is only advected, the matrix falls
into lines or planes, each on one rank.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import MPI, PETSc
from stockloan_fem.spaces.element import element, lagrange, tensor_indices
from stockloan_fem.spaces.layers import Columns, Layers
from stockloan_fem.spaces.searching import evaluate, locate_along
from stockloan_fem.spaces.space import Blocks, Cells, Space
from stockloan_fem.spaces.transposition import Transposition

import dolfinx  # isort: skip
import ufl  # isort: skip

# Lines in the exercise region are cheaper to solve, so each rank takes several strips from across the domain.
STRIPS_PER_RANK = 8
LEAST_STRIP = 2  # layers of cells
FEWEST_TRANSPOSED = 20_000  # nodes; with fewer, exchanging the lines that cross the ranks costs more than it saves


class Grid(Space):
    def __init__(
        self,
        comm: MPI.Intracomm,
        axes: Sequence[Array],
        degree: int,
        shear: Array | None = None,
        advected: Sequence[int] = (),
        block_axes: Sequence[int] = (),
    ) -> None:
        """`axes` are the vertices along each state. Column i moves by shear[i] for a unit of the second state.

        The matrix has no entries along the `advected` states. With `block_axes` it is solved in blocks that extend
        along those states.
        """
        super().__init__(comm, element(len(axes), degree))
        self.axes = [np.array(vertices, float) for vertices in axes]
        self.box = np.array([[axis[0], axis[-1]] for axis in axes])
        self.cell_count = math.prod(len(axis) - 1 for axis in axes)
        self.axis_nodes = [self._with_nodes(axis) for axis in axes]
        self._shear, self._advected, self._block_axes = shear, tuple(advected), tuple(block_axes)
        self._diffusing = tuple(axis for axis in range(self.dim) if axis not in advected)
        self._order = self._diffusing + self._advected
        if block_axes:
            self.blocks = Blocks(tuple(len(self.axis_nodes[axis]) for axis in block_axes), degree)
        cell_owners = self._partition(len(axes[self._order[-1]]) - 1)
        owners = np.append(np.repeat(cell_owners, degree), cell_owners[-1])
        self._counts = counts = [len(self.axis_nodes[axis]) for axis in self._order]
        self._is_shared = bool(owners.any())
        layer = math.prod(counts[:-1])
        self.total, self.offset = layer * len(owners), layer * int((owners < comm.rank).sum())
        # A node's global index is the sum over the states of _strides[state][the node's index along that state].
        self._strides = {axis: math.prod(counts[:k]) * np.arange(counts[k]) for k, axis in enumerate(self._order)}
        self._strides[self._order[-1]] = layer * np.argsort(np.argsort(owners, kind="stable"))
        self._strides = {axis: strides.astype(PETSc.IntType) for axis, strides in self._strides.items()}
        self._layers, self._cell_layers = np.flatnonzero(owners == comm.rank), np.flatnonzero(cell_owners == comm.rank)
        self._node_shear = np.zeros(len(self.axis_nodes[0])) if shear is None else self._with_nodes(shear)
        self.nodes = self._coordinates(self.indices())
        if shear is not None:
            self.shear = np.tile(self._node_shear, self.size // len(self.axis_nodes[0]))
        self._fixed_part: dict[tuple[int, ...], Array] = {}

    def _partition(self, layers: int) -> Array:
        """The rank that owns each layer of cells. A single block stays on the first rank."""
        small = self._block_axes and math.prod(map(len, self.axis_nodes)) < FEWEST_TRANSPOSED
        alone = not self._advected and (self.dim in (1, len(self._block_axes)) or small)
        ranks = 1 if alone else self.comm.size
        strips = min(STRIPS_PER_RANK * ranks, layers // LEAST_STRIP) if self._advected else ranks
        strips = min(max(ranks, strips), layers)
        if strips > ranks:
            strips -= strips % ranks
        return np.asarray((np.arange(layers) * strips // layers) % ranks)

    def _with_nodes(self, vertices: Array) -> Array:
        inside = vertices[:-1, None] + np.diff(vertices)[:, None] * self.element.nodes[:-1]
        return np.append(inside, vertices[-1])

    def indices(self, layers: Array | None = None) -> Array:
        """Each owned node's index along each state, or that of each node in some `layers`."""
        layers = self._layers if layers is None else layers
        indices = tensor_indices([*(len(self.axis_nodes[axis]) for axis in self._order[:-1]), len(layers)])
        indices[-1] = layers[indices[-1]]
        return np.asarray(indices[np.argsort(self._order)])

    def _coordinates(self, indices: Array) -> Array:
        points = np.array([places[row] for places, row in zip(self.axis_nodes, indices)])
        if self._shear is not None:
            points[0] += self._node_shear[indices[0]] * (points[1] - self.box[1, 0])
        return points

    def _connectivity(self, axes: Sequence[int], layers: Array) -> Array:
        """The local node numbers of the cells that extend along these axes and begin on these layers of nodes."""
        shape, ranked = element(len(axes), self.degree), [axis for axis in self._order if axis in axes]
        strides = np.cumprod([1, *(len(self.axis_nodes[axis]) for axis in ranked[:-1])], dtype=np.int32)
        firsts = self.degree * tensor_indices([*(len(self.axes[axis]) - 1 for axis in ranked[:-1]), len(layers)])
        firsts[-1] = layers[firsts[-1] // self.degree]
        within = strides @ shape.places[[axes.index(axis) for axis in ranked]]
        return np.asarray((strides @ firsts)[:, None] + within.astype(np.int32))

    def _layers_in_cells(self) -> Array:
        """The layers of nodes in this rank's cells, owned or not."""
        return np.unique(self.degree * self._cell_layers[:, None] + np.arange(self.degree + 1))

    @functools.cached_property
    def cells(self) -> Cells:  # type: ignore[override]
        layers, axes = self._layers if self.comm.size == 1 else self._layers_in_cells(), tuple(range(self.dim))
        connectivity = self._connectivity(axes, np.searchsorted(layers, self.degree * self._cell_layers))
        nodes, numbers = self.nodes, self._owned_numbers()
        if not np.array_equal(layers, self._layers):
            nodes = self._coordinates(indices := self.indices(layers))
            numbers = np.asarray(sum(self._strides[axis][row] for axis, row in enumerate(indices)))
        return Cells(self.element, axes, nodes, numbers, connectivity, rectangular=self._shear is None)

    def _owned_numbers(self) -> Array:
        return np.arange(self.offset, self.offset + self.size, dtype=PETSc.IntType)

    @functools.cached_property
    def cell_ids(self) -> Array:  # type: ignore[override]
        layer = math.prod(len(self.axes[axis]) - 1 for axis in self._order[:-1])
        return np.asarray((layer * self._cell_layers[:, None] + np.arange(layer)).ravel())

    def cells_along(self, axes: Sequence[int]) -> Cells:
        if len(axes) == self.dim:
            return self.cells
        block, others = (
            self._connectivity(axes, self.degree * np.arange(len(self.axes[axes[-1]]) - 1)),
            self._order[len(axes) :],
        )
        firsts = np.arange(0, self.size, block.max() + 1, dtype=np.int32)
        connectivity = (firsts[:, None, None] + block).reshape(-1, block.shape[1])
        across = tensor_indices([*(len(self.axis_nodes[axis]) for axis in others[:-1]), len(self._layers)])
        across[-1] = self._layers[across[-1]]
        thickness = np.prod([self.lumped_widths(axis)[row] for axis, row in zip(others, across)], axis=0)
        shape, thickness = element(len(axes), self.degree), thickness.repeat(len(block))
        numbers, rectangular = self._owned_numbers(), self._shear is None or 1 in others
        return Cells(shape, tuple(axes), self.nodes, numbers, connectivity, thickness, rectangular)

    def lumped_widths(self, axis: int) -> Array:
        """∫ v along a line in one state, for each of its nodes."""
        widths = np.diff(self.axes[axis])[:, None] * self.element.weights
        nodes = self.degree * np.arange(len(widths))[:, None] + np.arange(self.degree + 1)
        return np.bincount(nodes.ravel(), widths.ravel())

    def transposition(self, axis: int) -> Transposition:
        """The lines along a state that is neither the first nor advected. Collective."""
        crosses = self._is_shared and axis == self._order[-1]
        return Transposition(self.comm, self._counts, self._order.index(axis), self.size, crosses)

    def locate(self, points: Array) -> tuple[Array, Array]:
        return self._locate(points, range(self.dim), np.zeros((points.shape[1], 1), PETSc.IntType))

    def basis_along(self, axes: Sequence[int], points: Array) -> tuple[Array, Array]:
        if tuple(axes) not in self._fixed_part:  # the part of each node's index that comes from the other states
            others = (self._strides[axis][row] for axis, row in enumerate(self.indices()) if axis not in axes)
            self._fixed_part[tuple(axes)] = np.asarray(sum(others))[:, None]
        nodes, reference = self._locate(points, axes, self._fixed_part[tuple(axes)])
        return nodes, self.element.tabulate(reference)

    def _locate(self, points: Array, axes: Sequence[int], nodes: Array) -> tuple[Array, Array]:
        reference = np.empty((len(axes), points.shape[1]))
        for axis, row in zip(axes, reference):
            x, vertices = np.ascontiguousarray(points[axis]), self.axes[axis]
            sheared = axis == 0 and self._shear is not None
            shear, heights = (self._shear, points[1] - self.box[1, 0]) if sheared else (vertices, x[:0])
            nodes = locate_along(self.element.unrolled, x, vertices, shear, heights, self._strides[axis], nodes, row)
        return nodes, reference

    def interpolate(self, owned: Array, points: Array) -> Array:
        """Linear elements on an interval are evaluated by the Lagrange cubic through four nodes, as in finite
        differences. The error of linear interpolation would hide the scheme's order."""
        if self.dim > 1 or self.degree > 1 or self.total < 4:
            return self.sample(owned, points) if self.comm.size == 1 else super().interpolate(owned, points)
        nodes = np.clip(self.locate(points)[0][:, :1] - 1, 0, self.total - 4) + np.arange(4)
        return np.asarray((self.pick(owned, nodes).T * lagrange(self.axis_nodes[0][nodes].T, points)).sum(axis=0))

    def sample(self, owned: Array, points: Array) -> Array:
        points, strides = self.clamp(points), dict(self._strides)
        if self.comm.size > 1:
            layers = self._layers_around(points[self._order[-1]])
            owned, strides[self._order[-1]] = layers.fetch(owned[None])[0], layers.offsets
        shear = np.zeros_like(self.axes[0]) if self._shear is None else self._shear
        mesh = tuple(self.axes), shear, tuple(strides[axis] for axis in range(self.dim))
        line = element(1, self.degree)
        return np.asarray(evaluate(line.unrolled, line.powers[0], *mesh, owned.ravel(), np.ascontiguousarray(points)))

    def columns(self, heights: Array) -> Columns:
        """Interpolation at each owned node moved to one of the `heights` along the only advected state. Collective."""
        (axis,) = self._advected
        return Columns(element(1, self.degree), self.axes[axis], heights, self._layers_around(heights))

    def _layers_around(self, heights: Array) -> Layers:
        last, wanted = self._order[-1], None
        if self.comm.size > 1:
            cells = np.bincount(np.searchsorted(self.axes[last][1:-1], heights, side="right")).nonzero()[0]
            wanted = np.unique(self.degree * cells[:, None] + np.arange(self.degree + 1))
        return Layers(self.comm, self.size, math.prod(self._counts[:-1]), self._strides[last], wanted)

    def widths(self, points: Array) -> Array:
        widths = np.empty_like(points)
        for axis, vertices in enumerate(self.axes):
            cells = np.searchsorted(vertices[1:-1], points[axis], side="right")
            if axis == 0 and self._shear is not None:
                cells = self.locate(points)[0][:, 0] % len(self.axis_nodes[0]) // self.degree
                widths[0] = np.diff(vertices)[cells] + np.diff(self._shear)[cells] * (points[1] - self.box[1, 0])
            else:
                widths[axis] = vertices[cells + 1] - vertices[cells]
        return widths

    def side_width(self, axis: int, end: int) -> float:
        low, high = self.axes[axis][-2:] if end else self.axes[axis][:2]
        return float(high - low)

    def extrapolation_depths(self, axis: int, end: int) -> Array:
        """The distances of vertices, since the error at a cell's inner nodes behaves differently."""
        if len(vertices := self.axes[axis]) <= 4:
            return super().extrapolation_depths(axis, end)
        return np.asarray(np.abs((vertices[-2:-5:-1] if end else vertices[1:4]) - self.box[axis, end]))

    def vertices(self, axis: int) -> Array:
        return self.axes[axis]

    def row(self, level: Array) -> Array:
        first = self.axis_nodes[0]
        if len(level):
            first = first + self._node_shear * (level[0] - self.box[1, 0])
        return np.vstack([first, np.repeat(level[:, None], len(first), axis=1)])

    def levels_near(self, axis: int, level: float) -> Array:
        places = self.axis_nodes[axis]
        nearest = np.argsort(np.abs(places - level), kind="stable")[:4]
        on_a_row = abs(places[nearest[0]] - level) <= 1e-12 * abs(level) and nearest[0] < len(places) - 1
        return np.asarray(places[nearest[:1] if on_a_row else np.sort(nearest)])

    def smooth_widths(self, cells: Cells) -> Array:
        def averaged(vertices: Array) -> Array:
            widths = np.zeros_like(vertices)
            widths[1:-1] = (vertices[2:] - vertices[:-2]) / 2
            return np.tile(self._with_nodes(widths), len(cells.numbering) // len(self.axis_nodes[0]))

        if self._shear is None:
            return averaged(self.axes[0])
        return np.asarray(averaged(self.axes[0]) + averaged(self._shear) * (cells.nodes[1] - self.box[1, 0]))

    def unsheared_grid(self) -> "Grid":
        if self._shear is None:
            return self
        return Grid(self.comm, self.axes, self.degree, None, self._advected, self._block_axes)

    def mapped(self, move: Callable[[Array], Array]) -> "Grid":
        axes = [move(np.tile(vertices, (self.dim, 1)))[axis] for axis, vertices in enumerate(self.axes)]
        factors = [np.ptp(new) / np.ptp(old) for new, old in zip(axes, self.axes)]
        shear = None if self._shear is None else self._shear * factors[0] / factors[1]
        return Grid(self.comm, axes, self.degree, shear, self._advected, self._block_axes)

    @functools.cached_property
    def dolfinx_space(self) -> tuple[dolfinx.fem.FunctionSpace, Array]:
        comm, mine = self.comm, self.cells
        counts = [len(vertices) for vertices in self.axes]
        vertices = np.array_split(tensor_indices(counts), comm.size, axis=1)[comm.rank]
        vertex_of_node = np.cumprod([1, *counts[:-1]]) @ (self.indices(self._layers_in_cells()) // self.degree)

        def keep_on_rank(*_: object) -> object:
            return dolfinx.cpp.graph.AdjacencyList_int32(np.full((len(mine.connectivity), 1), comm.rank, np.int32))

        corners = vertex_of_node[mine.connectivity[:, : self.element.vertices]]
        geometry = np.ascontiguousarray(self._coordinates(self.degree * vertices).T)
        mesh = dolfinx.mesh.create_mesh(
            comm, corners, ufl.Mesh(self.element.geometry), geometry, keep_on_rank if comm.size > 1 else None
        )
        function_space = dolfinx.fem.functionspace(mesh, self.element.ufl)
        ours = mesh.topology.original_cell_index - (comm.exscan(len(corners)) or 0)
        numbering = np.zeros(len(mine.numbering), PETSc.IntType)
        numbering[function_space.dofmap.list] = mine.numbering[mine.connectivity[ours]]
        return function_space, numbering
