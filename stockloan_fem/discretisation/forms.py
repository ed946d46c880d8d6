"""The weak form. It is the same for every problem, so it is compiled once for each element.

With A = C/2, Green's formula turns −A : ∇²u − b·∇u + c u, times a test function v, into

    ∫ A∇u·∇v + (div A − b)·∇u v + c u v  −  ∮ n·A∇u v.

A, b and c are finite-element functions, so UFL takes the divergence. Where characteristics carry a part of
the drift, b is what they leave. On a side with a given slope, the flux along the normal is a load instead.
"""

import functools
from typing import Any

import llvmlite.binding
import numpy as np

from stockloan_fem import caches
from stockloan_fem.discretisation import basis
from stockloan_fem.discretisation.space import Space
from stockloan_fem.problem import Array
from stockloan_fem.runtime import MPI

import ufl  # isort: skip
from dolfinx import fem  # isort: skip

SLOPE, OPEN = 1, 2  # sides whose normal slope is given, and sides whose whole flux is taken from inside


def coefficient_count(dim: int) -> int:
    """The upper triangle of A, then b, then c."""
    return dim * (dim + 1) // 2 + dim + 1


def _vector_flags() -> list[str]:
    """The flags are a part of a compiled form's name, so a processor without these never loads code that has them."""
    features = llvmlite.binding.get_host_cpu_features()
    return ["-mavx2", "-mfma"] if features.get("avx2") and features.get("fma") else []


@functools.cache
def _compile(dim: int, degree: int, quadrature: str, first_only: bool) -> tuple[Any, Any]:
    element = basis.element(dim, degree)
    domain = ufl.Mesh(element.geometry)
    space = ufl.FunctionSpace(domain, element.ufl)
    u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(domain)
    if first_only:  # the entries for the second state are known to vanish, which saves most of the work
        a, b, c = (ufl.Coefficient(space) for _ in range(3))
        A, drift = ufl.as_matrix([[a, 0], [0, 0]]), ufl.as_vector([b, 0])
    else:
        *entries, c = (ufl.Coefficient(space) for _ in range(coefficient_count(dim)))
        A = ufl.as_matrix([[entries[i + j] for j in range(dim)] for i in range(dim)])
        drift = ufl.as_vector(entries[-dim:])
    lobatto = {"quadrature_rule": "GLL", "quadrature_degree": 2 * degree - 1}
    gauss = {"quadrature_degree": 2 * degree + 1}
    rule = lobatto if quadrature == "lobatto" else gauss
    dx = ufl.Measure("dx", domain, metadata=rule)
    ds = ufl.Measure("ds", domain, metadata=rule if dim == 2 else {})
    slope = ufl.grad(u)
    operator = (ufl.dot(A * slope, ufl.grad(v)) + ufl.dot(ufl.div(A) - drift, slope) * v + c * u * v) * dx
    operator -= ufl.dot(n, A * slope) * v * ds(OPEN)
    if dim == 2 and not first_only:
        operator -= ufl.dot(n, A * (slope - ufl.dot(n, slope) * n)) * v * ds(SLOPE)
    mix = ufl.Constant(domain, shape=(dim + 1,))
    moments = (mix[0] * v + sum(mix[k + 1] * v.dx(k) for k in range(dim))) * dx
    with caches.forms_folder(f"{element.cell}-{degree}-{quadrature}-{int(first_only)}") as folder:
        options = {"cache_dir": folder, "cffi_extra_compile_args": ["-O3", "-g0", *_vector_flags()]}
        return tuple(fem.compile_form(MPI.COMM_SELF, form, jit_options=options) for form in (operator, moments))


class Forms:
    """The compiled forms on one space. Results are this rank's share, at its local nodes."""

    def __init__(self, space: Space, quadrature: str, first_only: bool, facets: dict[int, Array]) -> None:
        """`facets` holds rows of (cell, its facet) for SLOPE and OPEN."""
        operator, moments = _compile(space.dim, space.degree, quadrature, first_only)
        self._space, function_space = space, space.function_space
        self._facets = {kind: facets[kind] for kind in (SLOPE, OPEN) if kind == OPEN or _has_slope(operator)}
        domains = {fem.IntegralType.exterior_facet: [(k, rows.ravel()) for k, rows in self._facets.items()]}
        # The coefficients are handed over cell by cell, so one function stands in for all of them.
        stand_ins = dict.fromkeys(operator.ufl_form.coefficients(), fem.Function(function_space))
        self._operator = fem.create_form(operator, [function_space] * 2, space.mesh, domains, stand_ins, {})
        mix = {moments.ufl_form.constants()[0]: fem.Constant(space.mesh, np.zeros(space.dim + 1))}
        self._moments = fem.create_form(moments, [function_space], space.mesh, {}, {}, mix)
        self.matrix = fem.create_matrix(self._operator)
        space.release()  # the forms keep what they need, for as long as the solve lasts

    def operator(self, coefficients: Array) -> Array:
        """The entries of `matrix`, for coefficients shaped (cells, coefficient, node of the cell)."""
        packed = coefficients.reshape(len(coefficients), coefficients.shape[1] * coefficients.shape[2])
        by_integral = {(fem.IntegralType.cell, 0): packed}
        for index, rows in enumerate(self._facets.values()):
            by_integral[fem.IntegralType.exterior_facet, index] = packed[rows[:, 0]]
        self.matrix.data[:] = 0.0
        fem.assemble_matrix(self.matrix, self._operator, constants=np.empty(0), coeffs=by_integral)
        return np.asarray(self.matrix.data)

    def moments(self, axis: int | None = None) -> Array:
        """∫ v for each owned node, or ∫ ∂v along an axis, which is ∮ v n on that axis's sides. Collective."""
        local = np.zeros(len(self._space.numbering))
        mix = np.eye(self._space.dim + 1)[0 if axis is None else axis + 1]
        fem.assemble_vector(local, self._moments, constants=mix, coeffs={(fem.IntegralType.cell, 0): np.empty((0, 0))})
        return self._space.accumulate(np.arange(len(local)), local)


def _has_slope(operator: Any) -> bool:
    return any(integral.subdomain_id() == SLOPE for integral in operator.ufl_form.integrals())
