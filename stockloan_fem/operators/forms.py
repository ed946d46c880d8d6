"""The weak form. It is the same for every problem, so it is compiled once for each element.

With A = C/2, Green's formula turns −A : ∇²u − b·∇u + c u, times a test function v, into

    ∫ A∇u·∇v + (div A − b)·∇u v + c u v  −  ∮ n·A∇u v.

A, b and c are finite-element functions, so UFL takes the divergence. Where characteristics advect a part of
the drift, b is what they leave. On a side with a given slope, the flux along the normal is a load instead.
"""

import itertools

import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime import backend  # noqa: F401  (MPI must start before DOLFINx is imported)

import ufl  # isort: skip


def pairs(dim: int) -> list[tuple[int, int]]:
    """The entries of A that are given: its upper triangle. They are followed by b, and then by c."""
    return list(itertools.combinations_with_replacement(range(dim), 2))


def pack(diffusion: Array, drift: Array, discount: Array, axes: tuple[int, ...]) -> Array:
    """The coefficients for the states `axes`, in the forms' order."""
    return np.array([*(diffusion[axes[i], axes[j]] for i, j in pairs(len(axes))), *drift[list(axes)], discount])


class WeakForm:
    """The integrals on a UFL or DOLFINx function space, with `coefficients` in the order of `pack`."""

    def __init__(self, space: ufl.FunctionSpace, coefficients: list[ufl.Coefficient], quadrature: str) -> None:
        domain, degree = space.ufl_domain(), space.ufl_element().degree
        dim = domain.geometric_dimension
        u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(domain)
        entries = dict(zip(pairs(dim), coefficients))
        A = ufl.as_matrix([[entries[min(i, j), max(i, j)] for j in range(dim)] for i in range(dim)])
        b, c = ufl.as_vector(coefficients[len(entries) : -1]), coefficients[-1]
        lobatto = {"quadrature_rule": "GLL", "quadrature_degree": 2 * degree - 1}
        rule = lobatto if quadrature == "lobatto" else {"quadrature_degree": 2 * degree + 1}
        dx = ufl.Measure("dx", domain, metadata=rule)
        ds = ufl.Measure("ds", domain, metadata=rule if dim > 1 else {})
        gradient = ufl.grad(u)

        self.stiffness = (ufl.dot(A * gradient, ufl.grad(v)) + ufl.dot(ufl.div(A) - b, gradient) * v + c * u * v) * dx
        #: On a side whose whole flux is taken from inside.
        self.whole_flux = -ufl.dot(n, A * gradient) * v * ds(1)
        #: On a side whose slope is given, what the mixed derivative adds to the flux.
        self.tangential_flux = -ufl.dot(n, A * (gradient - ufl.dot(n, gradient) * n)) * v * ds(1)
        #: ∫ v, or ∫ ∂v along an axis, as the constant selects.
        self.selector = ufl.Constant(domain, shape=(dim + 1,))
        self.moments = (self.selector[0] * v + sum(self.selector[k + 1] * v.dx(k) for k in range(dim))) * dx
