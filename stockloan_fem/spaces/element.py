"""The Lagrange element on the reference cell, with its nodes in tensor order: the first axis runs fastest."""

import functools
from collections.abc import Sequence

import basix
import basix.ufl
import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import compiled

CELLS = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}

#: As long as there are nodes along an axis. A tuple's length is a constant to the compiler, which unrolls loops on it.
type Unrolled = tuple[int, ...]


class Element:
    """Its nodes are the Gauss–Lobatto points, so that the same quadrature gives a diagonal mass matrix."""

    def __init__(self, dim: int, degree: int) -> None:
        self.dim, self.degree, self.cell = dim, degree, CELLS[dim]
        variant = basix.LagrangeVariant.gll_warped
        self.ufl = basix.ufl.element("Lagrange", self.cell, degree, lagrange_variant=variant)
        self.geometry = basix.ufl.element("Lagrange", self.cell, 1, shape=(dim,))
        #: Basix numbers a cell's vertices first among its nodes.
        self.vertices = self.geometry.basix_element.dim
        #: The vertices of each facet.
        self.facets = np.array(basix.topology(basix.CellType[self.cell])[dim - 1])
        line = basix.create_element(basix.ElementFamily.P, basix.CellType.interval, degree, variant)
        order = np.argsort(line.points[:, 0])
        #: The nodes along one axis.
        self.nodes = line.points[order, 0]
        # Row k multiplies (ξ − ½)^k. Compiled loops evaluate these, as Basix cannot be called from them.
        factorials = np.cumprod([1, *range(1, degree + 1)])[:, None]
        powers = line.tabulate(degree, np.array([[0.5]]))[:, 0, order, 0] / factorials
        slopes = (np.polynomial.polynomial.polyder(powers, times) for times in range(3))
        self._powers = [np.pad(rows, ((0, degree + 1 - len(rows)), (0, 0))) for rows in slopes]
        self.unrolled: Unrolled = (0,) * (degree + 1)
        #: For each of Basix's nodes, its place along each axis.
        self.places = np.abs(self.ufl.basix_element.points.T[:, :, None] - self.nodes).argmin(axis=2)
        #: Basix's node numbers, in tensor order.
        self.order = np.argsort((degree + 1) ** np.arange(dim) @ self.places)
        #: The Gauss–Lobatto weights along one axis.
        self.weights = powers.T @ [0.0 if k % 2 else 0.5**k / (k + 1) for k in range(degree + 1)]

    def tabulate(self, reference: Array, along: Sequence[int] = ()) -> Array:
        """Every basis function at points shaped (axes, count), or its derivative `along` one or two axes."""
        tables = (
            _polynomials(self.unrolled, self._powers[along.count(axis)], np.ascontiguousarray(row))
            for axis, row in enumerate(reference)
        )
        return functools.reduce(_outer, tables)

    def next_to(self, reference: Array) -> Array:
        """For each point, which nodes are the corners of the smallest box of nodes around it."""
        below = np.clip(np.searchsorted(self.nodes, reference + 1e-9) - 1, 0, self.degree)
        above = np.clip(np.searchsorted(self.nodes, reference - 1e-9), 0, self.degree)
        places = self.places[:, None, self.order]
        return np.asarray(((places >= below[:, :, None]) & (places <= above[:, :, None])).all(axis=0))

    def rule(self, points: int, parts: int = 1) -> tuple[Array, Array]:
        """Gauss quadrature with so many points an axis, in each of so many parts an axis."""
        return _rule(self.dim, points, parts)


@functools.cache
def element(dim: int, degree: int) -> Element:
    return Element(dim, degree)


def lagrange(places: Array, x: Array | float) -> Array:
    """The weights at x of the polynomial through `places`, which run along the first axis."""
    own = np.eye(len(places), dtype=bool).reshape(len(places), len(places), *[1] * (places.ndim - 1))
    return np.asarray(np.where(own, 1.0, (x - places) / np.where(own, 1.0, places[:, None] - places)).prod(axis=1))


def tensor_indices(counts: Sequence[int]) -> Array:
    """Every index of an array with so many entries along each axis, shaped (axes, entries), the first fastest."""
    return np.indices(counts[::-1], np.int32).reshape(len(counts), -1)[::-1]


@functools.cache
def _rule(dim: int, points: int, parts: int) -> tuple[Array, Array]:
    x, w = basix.make_quadrature(basix.CellType.interval, 2 * points - 1)
    x, w = ((np.arange(parts)[:, None] + x[:, 0]) / parts).ravel(), np.tile(w / parts, parts)
    indices = tensor_indices([len(x)] * dim)
    return x[indices], w[indices].prod(axis=0)


@compiled
def _polynomials(line: Unrolled, powers: Array, x: Array) -> Array:
    table = np.empty((len(x), len(line)))
    for i in range(len(x)):
        offset = x[i] - 0.5
        for a in range(len(line)):
            value = 0.0
            for k in range(len(line)):
                value = value * offset + powers[len(line) - 1 - k, a]
            table[i, a] = value
    return table


@compiled
def _outer(fast: Array, slow: Array) -> Array:
    count, width = fast.shape
    table = np.empty((count, slow.shape[1] * width))
    for i in range(count):
        for b in range(slow.shape[1]):
            for a in range(width):
                table[i, b * width + a] = slow[i, b] * fast[i, a]
    return table
