"""The Lagrange element on the reference cell, with its nodes in tensor order: the first axis runs fastest."""

import functools

import basix
import basix.ufl
import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime import compiled


class Element:
    """Its nodes are the Gauss–Lobatto points, so that the same quadrature gives a diagonal mass matrix."""

    def __init__(self, dim: int, degree: int) -> None:
        self.dim, self.degree = dim, degree
        self.cell = "interval" if dim == 1 else "quadrilateral"
        variant = basix.LagrangeVariant.gll_warped
        self.ufl = basix.ufl.element("Lagrange", self.cell, degree, lagrange_variant=variant)
        self.geometry = basix.ufl.element("Lagrange", self.cell, 1, shape=(dim,))
        line = basix.create_element(basix.ElementFamily.P, basix.CellType.interval, degree, variant)
        order = np.argsort(line.points[:, 0])
        self.nodes = line.points[order, 0]
        # powers[k, a] multiplies (ξ − ½)^k in node a's function. Kernels evaluate these, as Basix cannot be
        # called from them.
        factorials = np.cumprod([1, *range(1, degree + 1)])[:, None]
        self.powers = np.ascontiguousarray(line.tabulate(degree, np.array([[0.5]]))[:, 0, order, 0] / factorials)
        points = self.ufl.basix_element.points
        #: For each of Basix's nodes, its place along each axis.
        self.places = np.abs(points.T[:, :, None] - self.nodes).argmin(axis=2)
        #: Basix's node numbers, in tensor order.
        self.order = np.argsort((degree + 1) ** np.arange(dim) @ self.places)

    def tabulate(self, reference: Array, derivative: tuple[int, ...] = (0, 0)) -> Array:
        """Every basis function, or one of its derivatives, at points shaped (dim, count)."""
        tables = [
            _polynomials(_differentiate(self, times), np.ascontiguousarray(row))
            for row, times in zip(reference, derivative)
        ]
        return tables[0] if len(tables) == 1 else _outer(tables[1], tables[0])

    def rule(self, points: int, parts: int = 1) -> tuple[Array, Array]:
        """Gauss quadrature with so many points an axis, in each of so many parts an axis."""
        return _rule(self.dim, points, parts)


def lagrange(places: Array, x: Array | float) -> Array:
    """The weights at x of the polynomial through `places`, which run along the first axis."""
    others = [np.delete(places, i, axis=0) for i in range(len(places))]
    return np.array([np.prod((x - rest) / (place - rest), axis=0) for place, rest in zip(places, others)])


@functools.cache
def element(dim: int, degree: int) -> Element:
    return Element(dim, degree)


@functools.cache
def _differentiate(of: Element, times: int) -> Array:
    return np.ascontiguousarray(np.polynomial.polynomial.polyder(of.powers, times))


@functools.cache
def _rule(dim: int, points: int, parts: int) -> tuple[Array, Array]:
    x, w = basix.make_quadrature(basix.CellType.interval, 2 * points - 1)
    x, w = ((np.arange(parts)[:, None] + x[:, 0]) / parts).ravel(), np.tile(w / parts, parts)
    if dim == 1:
        return x[None], w
    return np.array([np.tile(x, len(x)), np.repeat(x, len(x))]), np.outer(w, w).ravel()


@compiled
def _polynomials(powers: Array, x: Array) -> Array:
    table = np.zeros((len(x), powers.shape[1]))
    for i in range(len(x)):
        for a in range(powers.shape[1]):
            value = 0.0
            for k in range(len(powers) - 1, -1, -1):
                value = value * (x[i] - 0.5) + powers[k, a]
            table[i, a] = value
    return table


@compiled
def _outer(slow: Array, fast: Array) -> Array:
    count, width = fast.shape
    table = np.empty((count, width * width))
    for i in range(count):
        for b in range(width):
            for a in range(width):
                table[i, b * width + a] = slow[i, b] * fast[i, a]
    return table
