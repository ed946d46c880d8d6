"""A user's `dolfinx.mesh.Mesh`, and functions on it, copied whole to every rank.

So any rank can read them at any point, without asking another. Vertices and cells are put in the order of their
coordinates, which does not depend on how DOLFINx has shared them out.
"""

import functools
from collections.abc import Callable

import basix
import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.problem import Array, Problem, events
from stockloan_fem.runtime import caches
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.spaces.locator import Locator
from stockloan_fem.spaces.msh import RINGS, Drawing
from stockloan_fem.spaces.tiling import fit

import dolfinx  # isort: skip
import ufl  # isort: skip

SHAPES = {1: ("interval",), 2: ("triangle", "quadrilateral")}


class GatheredMesh:
    """The constructor is collective, and refuses a mesh that does not fit the problem."""

    def __init__(self, comm: MPI.Intracomm, mesh: dolfinx.mesh.Mesh, problem: Problem) -> None:
        self._comm, self._mesh, dim = comm, mesh, len(problem.states)
        if fault := next(filter(None, comm.allgather(_why_unusable(comm, mesh, dim))), None):
            raise InputError(f"mesh {fault}")
        geometry, index = mesh.geometry, mesh.geometry.index_map()
        self._owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        numbers = np.concatenate([np.arange(*index.local_range), index.ghosts])
        vertices = self._gather(geometry.x[: index.size_local, :dim])
        if not np.isfinite(vertices).all():
            raise InputError("mesh has a vertex that is not finite: check its geometry")
        by_position = np.lexsort(vertices.T[::-1])
        cells = np.argsort(by_position)[self._gather(numbers[geometry.dofmaps[0][self._owned]])]
        self._order = np.lexsort(np.sort(cells, axis=1).T[::-1])
        #: A row of vertices for each cell of the tiling, in the order that DOLFINx has them.
        self._cells = cells[self._order]
        try:
            self.tiling = fit(
                Drawing(vertices[by_position].T.copy(), self._cells[:, RINGS[cells.shape[1]]], {}), problem
            )
        except InputError as error:
            raise InputError(f"mesh {error}") from None

    def _gather(self, rows: Array) -> Array:
        return np.concatenate(self._comm.allgather(rows))

    def function(self, expression: ufl.core.expr.Expr, degree: int) -> Callable[[Array], Array]:
        """A plain function of points that copies `expression`, a scalar polynomial of that degree in each cell.

        It is extrapolated linearly beyond the mesh. Making it is collective, and calling it is not.
        """
        element = self._lagrange(degree)
        with caches.forms_folder("expressions") as folder:
            compiled = dolfinx.fem.Expression(
                expression, element.points, MPI.COMM_SELF, jit_options={"cache_dir": folder}
            )
        values = self._gather(compiled.eval(self._mesh, self._owned).reshape(-1, element.dim))[self._order]
        box, locator, linear = self.tiling.box, self._locator, self._lagrange(1)
        # The tiling may have reordered a cell's vertices. These are their reference coordinates in DOLFINx's cell.
        corners = linear.points[(self.tiling.cells[:, :, None] == self._cells[:, None]).argmax(axis=2)]

        def within(x: Array) -> Array:
            cells, reference = locator(np.clip(x, box[:, :1], box[:, 1:]))
            reference = np.einsum("nv,nvk->nk", _basis(linear, reference.T), corners[cells])
            return np.where(cells < 0, np.nan, (_basis(element, reference) * values[cells]).sum(axis=1))

        return lambda x: events.extrapolated(within, box, x, bool)

    def _lagrange(self, degree: int) -> basix.finite_element.FiniteElement:
        variant = basix.LagrangeVariant.gll_warped
        return basix.create_element(basix.ElementFamily.P, self._mesh.basix_cell(), degree, variant, discontinuous=True)

    @functools.cached_property
    def _locator(self) -> Locator:
        return Locator(self.tiling)


def _basis(element: basix.finite_element.FiniteElement, points: Array) -> Array:
    return np.asarray(element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0])


def _why_unusable(comm: MPI.Intracomm, mesh: dolfinx.mesh.Mesh, dim: int) -> str | None:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        return f"= {checks.show(mesh)} is neither a dolfinx.mesh.Mesh nor a path: give one of them"
    if comm.Compare(mesh.comm) == MPI.UNEQUAL:
        return "is shared among other ranks than this solve: give comm=mesh.comm, or create it on the solve's"
    if dim not in SHAPES:
        return "cannot serve three states: give cells instead"
    if len(mesh.geometry.cmaps) > 1:
        return "has several kinds of cell: give one of triangles alone, or of quadrilaterals alone"
    if (cell := mesh.topology.cell_name()) not in SHAPES[dim]:
        states = "one state needs" if dim == 1 else "two states need"
        return f"has {cell} cells, and {states} {' or '.join(SHAPES[dim])} cells: create it with those"
    if mesh.geometry.dim != dim:
        return f"lies in {mesh.geometry.dim} dimensions: create it with gdim={dim}, a coordinate for each state"
    if (order := mesh.geometry.cmaps[0].degree) > 1:
        return f"has cells of order {order}, which may be curved: give it order 1, and use the degree setting"
    if mesh.geometry.x.dtype != np.float64:
        return f"has {mesh.geometry.x.dtype} coordinates, too coarse for a price: create it with dtype=np.float64"
    return None
