"""The weak form. It is the same for every problem, so it is compiled once for each element.

With A = C/2, Green's formula turns −A : ∇²u − b·∇u + c u, times a test function v, into

    ∫ A∇u·∇v + (div A − b)·∇u v + c u v  −  ∮ n·A∇u v.

A, b and c are finite-element functions, so UFL takes the divergence. Where characteristics advect a part of
the drift, b is what they leave. On a side with a given slope, the flux along the normal is a load instead.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime import backend  # noqa: F401  (MPI must start before DOLFINx is imported)
from stockloan_fem.spaces.triangle import nodal_rule

import ufl  # isort: skip


def pairs(dim: int) -> list[tuple[int, int]]:
    """The entries of A that are given: its upper triangle. They are followed by b, and then by c."""
    return list(itertools.combinations_with_replacement(range(dim), 2))


def pack(diffusion: Array, drift: Array, discount: Array, axes: tuple[int, ...]) -> Array:
    """The coefficients for the states `axes`, in the forms' order."""
    return np.array([*(diffusion[axes[i], axes[j]] for i, j in pairs(len(axes))), *drift[list(axes)], discount])


def names(axes: Sequence[int]) -> list[str]:
    """The names of the coefficients for the states `axes`, in the forms' order."""
    return [*(f"A{axes[i]}{axes[j]}" for i, j in pairs(len(axes))), *(f"b{k}" for k in axes), "c"]


def quadrature_rules(element: ufl.AbstractFiniteElement, quadrature: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The rule for the diffusion, and the rule for the drift, the discount and the mass.

    A triangle's nodes do not integrate by parts exactly, as Gauss–Lobatto points do. So there the diffusion is
    integrated in full and only the rest is lumped with the mass, which keeps a straight value exact.
    """
    degree, lumped = element.embedded_superdegree, quadrature == "lobatto"
    if element.cell_type.name == "triangle":
        points, weights = nodal_rule(element)
        nodal = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
        full = {"quadrature_degree": 2 * degree}
        return full, nodal if lumped else full
    gll, gauss = {"quadrature_rule": "GLL", "quadrature_degree": 2 * degree - 1}, {"quadrature_degree": 2 * degree + 1}
    return (gll, gll) if lumped else (gauss, gauss)


class WeakForm:
    """The integrals for a trial function u and a test function v, with `coefficients` in the order of `pack`."""

    def __init__(self, u: ufl.Argument, v: ufl.Argument, coefficients: list[ufl.Coefficient], quadrature: str) -> None:
        space = u.ufl_function_space()
        domain = space.ufl_domain()
        dim = domain.geometric_dimension
        n = ufl.FacetNormal(domain)
        entries = dict(zip(pairs(dim), coefficients))
        A = ufl.as_matrix([[entries[min(i, j), max(i, j)] for j in range(dim)] for i in range(dim)])
        b, c = ufl.as_vector(coefficients[len(entries) : -1]), coefficients[-1]
        rule, nodal = quadrature_rules(space.ufl_element(), quadrature)
        dx = ufl.Measure("dx", domain, metadata=rule)
        ds = ufl.Measure("ds", domain, metadata=rule if dim > 1 else {})
        gradient = ufl.grad(u)

        flux = ufl.dot(A * gradient, ufl.grad(v))
        if nodal is rule:
            self.stiffness = (flux + ufl.dot(ufl.div(A) - b, gradient) * v + c * u * v) * dx
        else:
            diffusion = (flux + ufl.dot(ufl.div(A), gradient) * v) * dx
            self.stiffness = diffusion + (c * u - ufl.dot(b, gradient)) * v * dx(metadata=nodal)
        #: The boundary term on a side without a given slope, where the whole flux comes from the solution.
        self.whole_flux = -ufl.dot(n, A * gradient) * v * ds(1)
        #: On a side whose slope is given, what the mixed derivative adds to the flux.
        self.tangential_flux = -ufl.dot(n, A * (gradient - ufl.dot(n, gradient) * n)) * v * ds(1)
        #: ∫ v, or ∫ ∂v along an axis, as the constant selects.
        selector = ufl.Constant(domain, shape=(dim + 1,))
        self.moments = (selector[0] * v + sum(selector[k + 1] * v.dx(k) for k in range(dim))) * dx
