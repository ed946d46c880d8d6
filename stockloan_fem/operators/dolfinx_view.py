"""A space as a DOLFINx user knows it: a function space on the whole mesh, with DOLFINx's numbering of the nodes.

The built-in terms need none of this to solve. They pass their cells through the small mesh of `assembly`.
"""

import functools

import numpy as np

from stockloan_fem.operators import forms
from stockloan_fem.pde.sides import Side
from stockloan_fem.problem import Array
from stockloan_fem.runtime import caches
from stockloan_fem.runtime.backend import MPI, PETSc
from stockloan_fem.spaces.element import tensor_indices
from stockloan_fem.spaces.space import Space

import dolfinx  # isort: skip
import ufl  # isort: skip
from dolfinx import fem  # isort: skip


class DolfinxView:
    """Every method is collective."""

    def __init__(self, space: Space, quadrature: str) -> None:
        self.function_space, numbering = space.dolfinx_space
        self._space, self._mesh = space, self.function_space.mesh
        #: The package's global index of each of DOLFINx's nodes on this rank, ghosts included.
        self._numbering = numbering.astype(PETSc.IntType)
        self._owned = self.function_space.dofmap.index_map.size_local
        self.trial, self.test = ufl.TrialFunction(self.function_space), ufl.TestFunction(self.function_space)
        #: The cell measure, with the quadrature of the mass matrix.
        self.dx = ufl.Measure("dx", self._mesh, metadata=forms.quadrature_rules(space.element.ufl, quadrature)[1])

    def on_side(self, form: ufl.Form, side: Side) -> ufl.Form:
        """The facet integrals of `form`, taken over one side."""
        place = {"subdomain_id": 2 * side.axis + side.end, "subdomain_data": self._tags}
        return ufl.Form([integral.reconstruct(**place) for integral in form.integrals()])

    @property
    def nodal_ds(self) -> ufl.Measure:
        """Quadrature at the nodes of each facet."""
        element = self._space.element
        if element.dim == 1:
            return ufl.ds(self._mesh)
        places = tensor_indices([len(element.nodes)] * (element.dim - 1)).T
        rule = {"quadrature_points": element.nodes[places], "quadrature_weights": element.weights[places].prod(axis=1)}
        return ufl.ds(self._mesh, metadata={"quadrature_rule": "custom", **rule})

    @functools.cached_property
    def _tags(self) -> dolfinx.mesh.MeshTags:
        dim, by_side = self._space.dim - 1, []
        for axis, end in np.ndindex(self._space.dim, 2):
            place, slack = self._space.box[axis, end], 1e-14 * np.abs(self._space.box[axis]).max()
            is_on_side = lambda x: np.abs(x[axis] - place) <= slack  # noqa: B023, E731
            by_side.append(dolfinx.mesh.locate_entities_boundary(self._mesh, dim, is_on_side))
        facets, sides = np.concatenate(by_side), np.arange(len(by_side), dtype=np.int32).repeat(list(map(len, by_side)))
        return dolfinx.mesh.meshtags(self._mesh, dim, np.sort(facets), sides[np.argsort(facets)])

    def assembled(self, form: ufl.Form) -> tuple[Array, Array, Array]:
        """The rows, columns and entries of a bilinear form's matrix on this rank, in the package's numbering."""
        with caches.forms_folder(f"shown-{form.signature()[:16]}") as folder:
            matrix = fem.assemble_matrix(fem.form(form, jit_options={"cache_dir": folder}, jit_comm=MPI.COMM_SELF))
        # Rows of ghost nodes are kept too, for PETSc to add to their owners'. So no further columns arise.
        kept = matrix.indices < len(self._numbering)
        rows = np.repeat(self._numbering, np.diff(matrix.indptr))
        return rows[kept], self._numbering[matrix.indices[kept]], matrix.data[kept]

    def renumbered(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A copy of the matrix in DOLFINx's numbering."""
        permutation = self._space.matrix(self._numbering[: self._owned, None].copy(), np.ones((self._owned, 1)))
        return permutation.matMult(matrix).matMult(permutation.transpose(PETSc.Mat()))
