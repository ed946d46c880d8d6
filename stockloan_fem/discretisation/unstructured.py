"""A mesh from a gmsh file: quadrilaterals in any arrangement for two states, or lines for one.

The solution and the matrices are shared out among the ranks. Every rank keeps the cells' corners and node
numbers, which are small beside them, and so can locate any point without asking another rank.
"""

from typing import Any

import numpy as np

from stockloan_fem.discretisation import basis, msh
from stockloan_fem.discretisation.locator import Locator
from stockloan_fem.discretisation.space import Space
from stockloan_fem.discretisation.tiling import Tiling, areas, fit
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.problem import Array, Problem
from stockloan_fem.runtime import PETSc

import dolfinx  # isort: skip
import ufl  # isort: skip


def read_mesh(comm: Any, path: str, problem: Problem, degree: int) -> Space:
    """Only rank 0 opens the file. Collective."""
    found: msh.Drawing | str | None = None
    if comm.rank == 0:
        try:
            found = msh.read(path, len(problem.states))
        except InputError as error:
            found = str(error)
    drawing = comm.bcast(found)
    try:
        if isinstance(drawing, str):
            raise InputError(drawing)
        tiling = fit(drawing, problem)
    except InputError as error:
        raise InputError(f"mesh = {path!r} {error}") from None
    return Unstructured(comm, tiling, degree)


class Unstructured(Space):
    def __init__(self, comm: Any, tiling: Tiling, degree: int) -> None:
        """Every rank passes the whole tiling."""
        self._tiling, self._locator, self.box = tiling, Locator(tiling), tiling.box
        super().__init__(comm, len(self.box), degree)
        self.cell_ids = np.array(self.mesh.topology.original_cell_index[: len(self.cells)])

        index = self.function_space.dofmap.index_map
        self.offset, self.total = index.local_range[0], index.size_global
        self.numbering = np.concatenate([np.arange(*index.local_range), index.ghosts]).astype(PETSc.IntType)
        self.local_nodes = np.empty((self.dim, len(self.numbering)))
        self.local_nodes[:, self.cells] = self._cell_nodes(self.cell_ids)
        self.nodes = self.local_nodes[:, : index.size_local].copy()

        self._numbers = np.empty((len(tiling.cells), len(self.element.order)), PETSc.IntType)
        for ids, numbers in comm.allgather((self.cell_ids, self.numbering[self.cells[:, self.element.order]])):
            self._numbers[ids] = numbers

    def _create_mesh(self) -> Any:
        comm, tiling = self.comm, self._tiling
        cells, vertices = (np.array_split(rows, comm.size)[comm.rank] for rows in (tiling.cells, tiling.vertices.T))
        return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(basis.element(self.dim, 1).geometry), vertices)

    def _cell_nodes(self, cells: Array) -> Array:
        """Shaped (states, cells, node). Along an edge on which a state is constant, it keeps that value exactly."""
        corners = self._tiling.vertices[:, self._tiling.cells[cells], None]
        for along in self.element.nodes[self.element.places]:
            low, high = corners[:, :, ::2], corners[:, :, 1::2]
            corners = np.where(along < 0.5, low + (high - low) * along, high - (high - low) * (1 - along))
        return np.asarray(corners[:, :, 0])

    def locate(self, points: Array) -> tuple[Array, Array]:
        inside = self.clamp(points)
        cells, reference = self._locator(inside)
        slack = 1e-12 * np.abs(self.box).max(axis=1, keepdims=True)
        lost = (cells < 0) | ~(np.abs(points - inside) <= slack).all(axis=0)
        if count := self.comm.allreduce(int(lost.sum())):
            raise SolveError(f"{count} points are outside the mesh or not finite: check the problem's formulas")
        return self._numbers[cells], reference

    def side_cell(self, axis: int, end: int) -> float:
        # The widest, because an extrapolation whose points all lie in one cell may say nothing.
        return float(self._tiling.side_widths(axis, end).max())

    def sections(self, level: float) -> list[Array]:
        tiling = self._tiling
        if self.dim == 1:
            return [np.unique(self._cell_nodes(np.arange(len(tiling.cells))))[None]]
        level = float(np.clip(level, *self.box[1]))
        heights = tiling.vertices[1, tiling.cells]
        low, high = heights.min(axis=1), heights.max(axis=1)
        crossed = (low <= level) & (level < high) if level < self.box[1, 1] else high == level
        corners = tiling.vertices[:, tiling.cells[crossed]]
        (x, y), (next_x, next_y) = corners, corners[:, :, [1, 3, 0, 2]]
        meets = (np.minimum(y, next_y) <= level) & (level <= np.maximum(y, next_y)) & (y != next_y)
        places = x + (next_x - x) * (level - y) / np.where(meets, next_y - y, 1.0)
        left = np.where(meets, places, np.inf).min(axis=1)
        chord = np.where(meets, places, -np.inf).max(axis=1) - left
        # A cell counts by the part of its mean width that the row crosses, so a clipped corner adds few points.
        share, order = chord * (high - low)[crossed] / areas(corners), np.lexsort((chord, left))
        passed = np.append(0.0, np.cumsum(share[order]))
        count = max(round(passed[-1]), 1)
        wanted = np.append(np.arange(count)[:, None] + self.element.nodes[:-1], count) * passed[-1] / count
        row = np.interp(wanted, passed, np.append(left[order], self.box[0, 1]))
        row[[0, -1]] = self.box[0]
        return [np.array([row, np.full_like(row, level)])]
