"""Element matrices, from DOLFINx's assembler.

To build a mesh, a function space and a sparsity pattern takes longer than most solves do, and every level of every
contract would need its own. So DOLFINx keeps one small mesh of loose cells for each element. The real cells' corners
and coefficients pass through it in batches, and PETSc adds up the results.
"""

import functools
from collections.abc import Iterator

import llvmlite.binding
import numpy as np

from stockloan_fem.operators import forms
from stockloan_fem.problem import Array
from stockloan_fem.runtime import caches
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.spaces.element import Element
from stockloan_fem.spaces.space import Cells

import dolfinx  # isort: skip
import ufl  # isort: skip
from dolfinx import fem  # isort: skip

BATCH = {1: 128, 2: 16, 3: 4}  # cells, by their dimension: enough work to hide the cost of a call


class Assembler:
    """Coefficients are shaped (cells, coefficient, node of the cell), and results are in Basix's order."""

    def __init__(self, element: Element, quadrature: str) -> None:
        self._element, self._quadrature, self._size = element, quadrature, BATCH[element.dim]
        corners = np.tile(element.geometry.basix_element.points, (self._size, 1))
        loose = np.arange(len(corners)).reshape(self._size, -1)
        self._mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, loose, ufl.Mesh(element.geometry), corners)
        self._space = fem.functionspace(self._mesh, element.ufl)
        self._vertices, self._nodes = self._mesh.geometry.dofmaps[0], self._space.dofmap.list
        symbolic = ufl.FunctionSpace(ufl.Mesh(element.geometry), element.ufl)
        coefficients = [ufl.Coefficient(symbolic) for _ in forms.names(range(element.dim))]
        u, v = ufl.TrialFunction(symbolic), ufl.TestFunction(symbolic)
        self._weak_form = forms.WeakForm(u, v, coefficients, quadrature)
        self._forms: dict[tuple[str, int | None], fem.Form] = {}
        self._matrix = fem.create_matrix(self._form("stiffness"))
        # Where each cell's entries lie in that matrix.
        rows, width = self._nodes[:, :, None], self._nodes.shape[1]
        self._entries = self._matrix.indptr[rows] + self._nodes.argsort().argsort().reshape(-1, 1, width)

    def matrices(self, cells: Cells, coefficients: Array, chosen: Array | slice = slice(None)) -> Array:
        """The element matrices of the chosen cells.

        They are linear in the coefficients. On a rectangle with the widths h they are those of the unit cell, with
        Aᵢⱼ/(hᵢ hⱼ), bᵢ/hᵢ and c, times the area. This is the form's tensor representation.
        """
        if not cells.rectangular or self._element.dim > 2:  # for a hexahedron that costs more than quadrature
            return self._matrices(self._form("stiffness"), cells, coefficients, chosen)
        corners, tensor = cells.corners(chosen), self._reference_tensor
        h = corners[:, :, -1] - corners[:, :, 0]
        volume = h.prod(axis=0) * (1.0 if cells.thickness is None else cells.thickness[chosen])
        factors = np.array([*(volume / h[i] / h[j] for i, j in forms.pairs(len(h))), *(volume / h), volume])
        scaled = coefficients[chosen] * factors.T[:, :, None]
        return np.asarray(scaled.reshape(-1, len(tensor)) @ tensor).reshape(-1, *self._entries.shape[1:])

    @functools.cached_property
    def _reference_tensor(self) -> Array:
        """The unit cell's matrix, as a row, for each nodal value of each coefficient."""
        element, nodes = self._element, np.arange(self._nodes.shape[1])
        count = len(forms.names(range(element.dim))) * len(nodes)
        copies = Cells(element, tuple(range(element.dim)), element.points, nodes, np.tile(nodes, (count, 1)))
        return self.matrices(copies, np.eye(count).reshape(count, -1, len(nodes))).reshape(count, -1)

    def facet_matrices(self, integral: str, facet: int, cells: Cells, coefficients: Array, chosen: Array) -> Array:
        """The element matrices of one of the `WeakForm`'s fluxes, through the same facet of each chosen cell."""
        # DOLFINx hands a form only the coefficients that it uses, and a flux uses A alone.
        used = coefficients[:, : len(forms.pairs(self._element.dim))]
        return self._matrices(self._form(integral, facet), cells, used, chosen)

    def moments(self, cells: Cells, axis: int | None = None, chosen: Array | slice = slice(None)) -> Array:
        """∫ v for each node of each chosen cell, or ∫ ∂v along one of the cells' axes."""
        form, corners = self._form("moments"), cells.corners(chosen)
        selector = np.eye(self._element.dim + 1)[0 if axis is None else axis + 1]
        moments = np.empty((corners.shape[1], self._nodes.shape[1]))
        no_coefficients = {(fem.IntegralType.cell, 0): np.empty((0, 0))}
        for batch, count in self._batches(corners):
            vector = np.zeros(self._nodes.size)
            fem.assemble_vector(vector, form, constants=selector, coeffs=no_coefficients)
            moments[batch] = vector[self._nodes[:count]]
        return moments if cells.thickness is None else moments * cells.thickness[chosen, None]

    def _matrices(self, form: fem.Form, cells: Cells, coefficients: Array, chosen: Array | slice) -> Array:
        coefficients, data, (kind,) = coefficients[chosen], self._matrix.data, form.integral_types
        matrices = np.empty((len(coefficients), *self._entries.shape[1:]))
        packed, no_constants = np.zeros((self._size, *coefficients.shape[1:])), np.empty(0)
        by_integral = {(kind, 0): packed.reshape(self._size, -1)}
        for batch, count in self._batches(cells.corners(chosen)):
            packed[:count], data[:] = coefficients[batch], 0.0
            fem.assemble_matrix(self._matrix, form, constants=no_constants, coeffs=by_integral)
            matrices[batch] = data[self._entries[:count]]
        if cells.thickness is not None:
            matrices *= cells.thickness[chosen, None, None]
        return matrices

    def _batches(self, corners: Array) -> Iterator[tuple[slice, int]]:
        """Move the loose cells onto each batch of real ones in turn."""
        geometry, corners = self._mesh.geometry.x[:, : len(corners)], corners.transpose(1, 2, 0)
        for first in range(0, len(corners), self._size):
            count = min(self._size, len(corners) - first)
            geometry[self._vertices[:count]] = corners[first : first + count]
            yield slice(first, first + count), count

    def _form(self, integral: str, facet: int | None = None) -> fem.Form:
        if (integral, facet) not in self._forms:
            name = f"{self._element.cell}-{self._element.degree}-{self._quadrature}-{integral}"
            with caches.forms_folder(name) as folder:
                options = {"cache_dir": folder, "cffi_extra_compile_args": ["-O3", "-g0", *_vector_flags()]}
                compiled = fem.compile_form(MPI.COMM_SELF, getattr(self._weak_form, integral), jit_options=options)
            spaces, domains = [self._space] * len(compiled.ufl_form.arguments()), {}
            if facet is not None:
                facets = np.column_stack([np.arange(self._size), np.full(self._size, facet)]).astype(np.int32)
                domains[fem.IntegralType.exterior_facet] = [(1, facets.ravel())]
            # Coefficients and constants are handed over at each call, so stand-ins will do here.
            functions = dict.fromkeys(compiled.ufl_form.coefficients(), fem.Function(self._space))
            selector = fem.Constant(self._mesh, np.zeros(self._element.dim + 1))
            constants = dict.fromkeys(compiled.ufl_form.constants(), selector)
            self._forms[integral, facet] = fem.create_form(compiled, spaces, self._mesh, domains, functions, constants)
        return self._forms[integral, facet]


@functools.cache
def assembler(element: Element, quadrature: str) -> Assembler:
    return Assembler(element, quadrature)


def _vector_flags() -> list[str]:
    """The flags are a part of a compiled form's name, so a processor without these never loads code that has them."""
    features = llvmlite.binding.get_host_cpu_features()
    return ["-mavx2", "-mfma"] if features.get("avx2") and features.get("fma") else []
