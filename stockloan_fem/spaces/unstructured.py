"""A user's mesh, from gmsh or DOLFINx: triangles or quadrilaterals in any arrangement for two states, or lines for one.

The solution and the matrices are shared out among the ranks. Every rank keeps the cells' vertices and node
numbers, which are small beside them, and so can locate any point without asking another rank.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from stockloan_fem.errors import InputError, SolveError, prefixed
from stockloan_fem.problem import Array, Problem
from stockloan_fem.runtime.backend import MPI, PETSc
from stockloan_fem.spaces import msh
from stockloan_fem.spaces.element import element
from stockloan_fem.spaces.gathered import GatheredMesh
from stockloan_fem.spaces.grid import Grid
from stockloan_fem.spaces.locator import Locator
from stockloan_fem.spaces.space import Cells, Space
from stockloan_fem.spaces.tiling import Tiling, areas, fit
from stockloan_fem.spaces.triangle import triangle

import dolfinx  # isort: skip
import ufl  # isort: skip


def read_mesh(comm: MPI.Intracomm, source: str | dolfinx.mesh.Mesh, problem: Problem, degree: int) -> Space:
    """The space on a DOLFINx mesh, or on the mesh in a file, which only rank 0 opens. Collective."""
    if not isinstance(source, str):
        return Unstructured(comm, GatheredMesh(comm, source, problem).tiling, degree, source)
    with prefixed(f"mesh = {source!r}"):
        if len(problem.states) > 2:
            raise InputError("cannot serve three states: give cells instead")
        drawing: Any = None
        if comm.rank == 0:
            try:
                drawing = msh.read(source, len(problem.states))
            except InputError as error:
                drawing = error
        if isinstance(drawing := comm.bcast(drawing), InputError):
            raise drawing
        tiling = fit(drawing, problem)
    return Unstructured(comm, tiling, degree)


class Unstructured(Space):
    def __init__(
        self, comm: MPI.Intracomm, tiling: Tiling, degree: int, source: dolfinx.mesh.Mesh | None = None
    ) -> None:
        """Every rank passes the whole tiling. If that came from a DOLFINx mesh, functions are handed back on it."""
        super().__init__(comm, triangle(degree) if tiling.cells.shape[1] == 3 else element(len(tiling.box), degree))
        self._tiling, self._locator, self._source = tiling, Locator(tiling), source
        self.box, self.cell_count, self.rows_follow_nodes = tiling.box, len(tiling.cells), self.dim == 1
        corners, vertices = (np.array_split(rows, comm.size)[comm.rank] for rows in (tiling.cells, tiling.vertices.T))
        mesh = dolfinx.mesh.create_mesh(comm, corners, ufl.Mesh(self.element.geometry), vertices)
        self._function_space = dolfinx.fem.functionspace(mesh, self.element.ufl)
        count, index = mesh.topology.index_map(self.dim).size_local, self._function_space.dofmap.index_map
        self.cell_ids = np.array(mesh.topology.original_cell_index[:count])
        connectivity = self._function_space.dofmap.list[:count]
        self.offset, self.total = index.local_range[0], index.size_global
        numbering = np.concatenate([np.arange(*index.local_range), index.ghosts]).astype(PETSc.IntType)
        nodes = np.empty((self.dim, len(numbering)))
        nodes[:, connectivity] = self._cell_nodes(self.cell_ids)
        self.nodes = nodes[:, : index.size_local].copy()
        self.cells = Cells(self.element, tuple(range(self.dim)), nodes, numbering, connectivity)
        self._numbers = np.empty((len(tiling.cells), len(self.element.order)), PETSc.IntType)
        for ids, numbers in comm.allgather((self.cell_ids, numbering[connectivity[:, self.element.order]])):
            self._numbers[ids] = numbers

    def unsheared_grid(self) -> Space:
        shares = np.linspace(0, 1, 2 * round(self.cell_count ** (1 / self.dim)) + 1)
        axes = [np.unique(np.quantile(row, shares, method="nearest")) for row in self._tiling.vertices]
        return Grid(self.comm, axes, self.degree)

    def mapped(self, move: Callable[[Array], Array]) -> Space:
        return Unstructured(self.comm, Tiling(move(self._tiling.vertices), self._tiling.cells), self.degree)

    @functools.cached_property
    def dolfinx_space(self) -> tuple[dolfinx.fem.FunctionSpace, Array]:
        if self._source is None:
            return self._function_space, self.cells.numbering
        function_space = dolfinx.fem.functionspace(self._source, self.element.ufl)
        nodes, table = self.basis(self.clamp(function_space.tabulate_dof_coordinates().T[: self.dim]))
        return function_space, nodes[np.arange(len(nodes)), table.argmax(axis=1)]

    def as_file(self) -> bytes:
        return msh.to_bytes(self._tiling.vertices, self._tiling.cells)

    def _cell_nodes(self, cells: Array) -> Array:
        return self.element.nodes_of(self._tiling.vertices[:, self._tiling.cells[cells]])

    def widths(self, points: Array) -> Array:
        cells, reference = self._locator(self.clamp(points))
        corners = self._tiling.vertices[:, self._tiling.cells[cells]]
        if self.element.cell == "triangle":
            return np.asarray(np.ptp(corners, axis=2))
        jacobian = [(corners * self.element.linear.tabulate(reference, [k])).sum(axis=2) for k in range(self.dim)]
        return np.asarray(np.abs(jacobian).max(axis=0))

    def locate(self, points: Array) -> tuple[Array, Array]:
        inside = self.clamp(points)
        cells, reference = self._locator(inside)
        slack = 1e-12 * np.abs(self.box).max(axis=1, keepdims=True)
        lost = (cells < 0) | ~(np.abs(points - inside) <= slack).all(axis=0)
        if count := self.comm.allreduce(int(lost.sum())):
            raise SolveError(f"{count} points are outside the mesh or not finite: check the problem's formulas")
        return self._numbers[cells], reference

    def side_width(self, axis: int, end: int) -> float:
        # The widest, because an extrapolation from points that all lie in one cell may constrain nothing.
        return float(self._tiling.side_widths(axis, end).max())

    def row(self, level: Array) -> Array:
        tiling = self._tiling
        if self.dim == 1:
            return np.unique(self._cell_nodes(np.arange(len(tiling.cells))))[None]
        level = level[0]
        heights = tiling.vertices[1, tiling.cells]
        low, high = heights.min(axis=1), heights.max(axis=1)
        crossed = (low <= level) & (level < high) if level < self.box[1, 1] else high == level
        corners = tiling.vertices[:, tiling.cells[crossed]]
        ring = corners[:, :, msh.RINGS[self.element.vertices]]
        (x, y), (next_x, next_y) = ring, np.roll(ring, -1, axis=2)
        meets = (np.minimum(y, next_y) <= level) & (level <= np.maximum(y, next_y)) & (y != next_y)
        places = x + (next_x - x) * (level - y) / np.where(meets, next_y - y, 1.0)
        left = np.where(meets, places, np.inf).min(axis=1)
        chord = np.where(meets, places, -np.inf).max(axis=1) - left
        # A cell's weight is the row's chord over its mean width, so a cell that is barely crossed adds few points.
        share, order = chord * (high - low)[crossed] / areas(corners), np.lexsort((chord, left))
        if self.element.cell == "triangle":  # two triangles have the nodes of one quadrilateral
            share /= 2
        passed = np.append(0.0, np.cumsum(share[order]))
        count = max(round(passed[-1]), 1)
        wanted = np.append(np.arange(count)[:, None] + self.element.nodes[:-1], count) * passed[-1] / count
        row = np.interp(wanted, passed, np.append(left[order], self.box[0, 1]))
        row[[0, -1]] = self.box[0]
        return np.array([row, np.full_like(row, level)])
