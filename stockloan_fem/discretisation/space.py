"""A DOLFINx function space, with the numbering that PETSc uses and a way to evaluate it anywhere."""

import functools
from typing import Any

import numpy as np

from stockloan_fem.discretisation import basis
from stockloan_fem.problem import Array
from stockloan_fem.runtime import MPI, PETSc, Vector, compiled, lasting

from dolfinx import fem  # isort: skip


class Space:
    """What structured and unstructured meshes have in common. Points are shaped (states, count).

    "Local" nodes are DOLFINx's: those of this rank's cells. "Owned" nodes are this rank's part of a PETSc
    vector, which need not be the ones that DOLFINx calls owned.
    """

    box: Array  # the domain's ends, shaped (states, 2)
    numbering: Array  # PETSc's global index of each local node
    local_nodes: Array
    nodes: Array  # the owned ones
    offset: int  # the global index of the first owned node
    total: int
    cell_ids: Array  # a number for each local cell that does not depend on the number of ranks
    line_length = 0  # nodes in a line along the first state, where each rank owns whole lines in order

    def __init__(self, comm: Any, dim: int, degree: int) -> None:
        self.comm, self.dim, self.degree = lasting(comm), dim, degree
        self.element = basis.element(dim, degree)
        cells = self.mesh.topology.index_map(dim).size_local
        #: The local nodes of each of this rank's cells, in Basix's order.
        self.cells = self.function_space.dofmap.list[:cells].copy()

    def _create_mesh(self) -> Any:
        raise NotImplementedError

    @functools.cached_property
    def function_space(self) -> Any:
        """Collective at first, and again after `release`."""
        return fem.functionspace(self._create_mesh(), self.element.ufl)

    @property
    def mesh(self) -> Any:
        return self.function_space.mesh

    def release(self) -> None:
        """Let go of DOLFINx's objects, if they can be made again with the same numbering."""

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The global nodes of each point's cell in tensor order, and its reference coordinates. Collective."""
        raise NotImplementedError

    def on_side(self, axis: int, end: int, points: Array) -> Array:
        """Which of these nodes lie on the lower (0) or upper (1) side of a state."""
        return np.asarray(points[axis] == self.box[axis, end])

    def side_cell(self, axis: int, end: int) -> float:
        """The width of the cells on a side, across it."""
        raise NotImplementedError

    def sections(self, level: float) -> list[Array]:
        """Rows of points along the first state, at or around a level of the second."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        return int(self.nodes.shape[1])

    def vector(self, fill: float = 0.0) -> Vector:
        return Vector(self.comm, self.size, self.total, fill)

    def clamp(self, points: Array) -> Array:
        return np.minimum(np.maximum(points, self.box[:, :1]), self.box[:, 1:])

    def sampler(self, points: Array) -> Any:
        """The PETSc matrix that evaluates a function at this rank's points, wherever they lie. Collective."""
        return self.matrix(*self.weights(points), plain=True)

    def weights(self, points: Array) -> tuple[Array, Array]:
        nodes, reference = self.locate(points)
        return nodes, self.element.tabulate(reference)

    def matrix(self, columns: Array, weights: Array, scale: Array | None = None, plain: bool = False) -> Any:
        """A matrix with one row for each row of columns and weights, times `scale`.

        A `plain` one only multiplies vectors, so on one rank PETSc need not copy it.
        """
        rows = _compress(columns, weights, np.ones(len(columns)) if scale is None else scale)
        shape = (len(columns), PETSc.DECIDE), (self.size, self.total)
        if plain and self.comm.size == 1:
            return PETSc.Mat().createAIJWithArrays((len(columns), self.size), rows, comm=self.comm)
        return PETSc.Mat().createAIJ(shape, csr=rows, comm=self.comm)

    def pick(self, values: Array, nodes: Array) -> Array:
        """The entries at a few global nodes, the same on every rank, of arrays of owned values. Collective."""
        if self.comm.size == 1:
            return values[..., nodes]
        mine = (nodes >= self.offset) & (nodes < self.offset + self.size)
        picked = np.zeros(values.shape[:-1] + nodes.shape)
        picked[..., mine] = values[..., nodes[mine] - self.offset]
        self.comm.Allreduce(MPI.IN_PLACE, picked)
        return picked

    def accumulate(self, nodes: Array, values: Array) -> Array:
        """Add up values at local nodes into the owned nodes. Collective."""
        if self.comm.size == 1:
            return np.bincount(self.numbering[nodes], values, self.size)
        total = self.vector()
        total.vec.setValues(self.numbering[nodes], values, PETSc.InsertMode.ADD)
        total.vec.assemble()
        return total.array

    def to_local(self, owned: Array) -> Array:
        """Values at the local nodes. Collective."""
        source, local = self.vector(), Vector(MPI.COMM_SELF, len(self.numbering))
        source.array[:] = owned
        self._scatter.scatter(source.vec, local.vec)
        return local.array

    def from_local(self, local: Array) -> Array:
        """The inverse of `to_local`. Collective."""
        source, owned = Vector(MPI.COMM_SELF, len(local)), self.vector()
        source.array[:] = local
        self._scatter.scatter(source.vec, owned.vec, mode=PETSc.ScatterMode.REVERSE)
        return owned.array

    @functools.cached_property
    def _scatter(self) -> Any:
        wanted = PETSc.IS().createGeneral(self.numbering, comm=MPI.COMM_SELF)
        owned, local = self.vector(), Vector(MPI.COMM_SELF, len(self.numbering))
        return PETSc.Scatter().create(owned.vec, wanted, local.vec, None)

    def function(self, owned: Array, name: str) -> Any:
        function = fem.Function(self.function_space, name=name)
        function.x.array[:] = self.to_local(owned)
        return function

    def quadrature(self, reference: Array, weights: Array, cells: Any = slice(None)) -> tuple[Array, Array]:
        """A rule in some of this rank's cells: points (states, cells · points) and weights (cells, points)."""
        corners = self.local_nodes[:, self.cells[cells, : 2**self.dim]]  # Basix numbers the vertices first
        linear = basis.element(self.dim, 1)
        points = (corners @ linear.tabulate(reference).T).reshape(self.dim, -1)
        along = corners @ linear.tabulate(reference, (1, 0)).T
        if self.dim == 1:
            return points, np.abs(along[0]) * weights
        across = corners @ linear.tabulate(reference, (0, 1)).T
        return points, np.abs(along[0] * across[1] - along[1] * across[0]) * weights


@compiled
def _compress(columns: Array, weights: Array, scale: Array) -> tuple[Array, Array, Array]:
    """Rows in CSR form, sorted as PETSc requires, without the weights that are zero but for rounding."""
    starts = np.zeros(len(columns) + 1, columns.dtype)
    kept_columns, kept = np.empty(columns.size, columns.dtype), np.empty(columns.size)
    count = 0
    for i in range(len(columns)):
        for k in range(columns.shape[1]):
            if not abs(weights[i, k]) <= 1e-14:
                place = count
                while place > starts[i] and kept_columns[place - 1] > columns[i, k]:
                    kept_columns[place], kept[place] = kept_columns[place - 1], kept[place - 1]
                    place -= 1
                kept_columns[place], kept[place] = columns[i, k], weights[i, k] * scale[i]
                count += 1
        starts[i + 1] = count
    return starts, kept_columns[:count], kept[:count]
