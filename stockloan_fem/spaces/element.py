"""Finite elements on the reference cell, and the Lagrange element on intervals, quadrilaterals and hexahedra."""

import abc
import functools
from collections.abc import Sequence

import basix
import basix.ufl
import numpy as np
from ufl import AbstractFiniteElement

from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import compiled

CELLS = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}

#: As long as there are nodes along an axis. A tuple's length is a constant to the compiler, which unrolls loops on it.
type Unrolled = tuple[int, ...]


class Element(abc.ABC):
    """Its nodes are the points of a quadrature rule with positive weights, which so gives a diagonal mass matrix."""

    #: Basix's node numbers, in the order of `tabulate`.
    order: Array
    #: Whether the nodes of an edge are its Gauss–Lobatto points.
    lobatto_edges = True

    def __init__(self, ufl_element: AbstractFiniteElement, degree: int, nodes: Array) -> None:
        self.ufl, self.degree, self.cell = ufl_element, degree, ufl_element.cell_type.name
        #: All the nodes, shaped (axes, nodes), in Basix's order.
        self.points: Array = ufl_element.basix_element.points.T
        self.dim = len(self.points)
        self.geometry = basix.ufl.element("Lagrange", self.cell, 1, shape=(self.dim,))
        #: Basix numbers a cell's vertices first among its nodes.
        self.vertices = self.geometry.basix_element.dim
        #: The vertices of each facet.
        self.facets = np.array(basix.topology(ufl_element.cell_type)[self.dim - 1])
        #: The nodes along an edge, and the integrals of their basis functions along it.
        self.nodes = nodes
        x, weights = _rule(1, degree, 1)
        self.weights = lagrange(nodes[:, None], x[0]) @ weights
        self.unrolled: Unrolled = (0,) * (degree + 1)

    @property
    @abc.abstractmethod
    def linear(self) -> "Element":
        """The element of degree 1 on the same cell, which maps it to the mesh's cells."""

    @abc.abstractmethod
    def tabulate(self, reference: Array, along: Sequence[int] = ()) -> Array:
        """Every basis function at points shaped (axes, count), or its derivative `along` one or two axes."""

    @abc.abstractmethod
    def next_to(self, reference: Array) -> Array:
        """For each point, which nodes are the nearest around it."""

    @abc.abstractmethod
    def rule(self, points: int, parts: int = 1) -> tuple[Array, Array]:
        """Gauss quadrature with about so many points an axis, in each of so many parts an axis."""

    @abc.abstractmethod
    def nodes_of(self, corners: Array) -> Array:
        """From cells' corners, shaped (states, cells, vertex), their nodes in Basix's order.

        Along an edge on which a state is constant, it keeps that value exactly.
        """

    @abc.abstractmethod
    def evenly_spaced(self, connectivity: Array) -> tuple[Array, Array]:
        """Evenly spaced points, in Basix's order, whose values fix a function of this element.

        Returns the vertices' weights at each, and for each of the cells a row of labels that neighbours share.
        """


class TensorElement(Element):
    """Lagrange's, on the Gauss–Lobatto points. `tabulate` has them in tensor order: the first axis runs fastest."""

    def __init__(self, dim: int, degree: int) -> None:
        variant = basix.LagrangeVariant.gll_warped
        line = basix.create_element(basix.ElementFamily.P, basix.CellType.interval, degree, variant)
        order = np.argsort(line.points[:, 0])
        whole = basix.ufl.element("Lagrange", CELLS[dim], degree, lagrange_variant=variant)
        super().__init__(whole, degree, line.points[order, 0])
        # Row k multiplies (ξ − ½)^k. Compiled loops evaluate these, as Basix cannot be called from them.
        factorials = np.cumprod([1, *range(1, degree + 1)])[:, None]
        powers = line.tabulate(degree, np.array([[0.5]]))[:, 0, order, 0] / factorials
        slopes = (np.polynomial.polynomial.polyder(powers, times) for times in range(3))
        self._powers = [np.pad(rows, ((0, degree + 1 - len(rows)), (0, 0))) for rows in slopes]
        #: For each of Basix's nodes, its place along each axis.
        self.places = np.abs(self.points[:, :, None] - self.nodes).argmin(axis=2)
        self.order = np.argsort((degree + 1) ** np.arange(dim) @ self.places)

    @property
    def linear(self) -> Element:
        return element(self.dim, 1)

    def tabulate(self, reference: Array, along: Sequence[int] = ()) -> Array:
        tables = (
            _polynomials(self.unrolled, self._powers[along.count(axis)], np.ascontiguousarray(row))
            for axis, row in enumerate(reference)
        )
        return functools.reduce(_outer, tables)

    def next_to(self, reference: Array) -> Array:
        """The corners of the smallest box of nodes around each point."""
        below = np.clip(np.searchsorted(self.nodes, reference + 1e-9) - 1, 0, self.degree)
        above = np.clip(np.searchsorted(self.nodes, reference - 1e-9), 0, self.degree)
        places = self.places[:, None, self.order]
        return np.asarray(((places >= below[:, :, None]) & (places <= above[:, :, None])).all(axis=0))

    def rule(self, points: int, parts: int = 1) -> tuple[Array, Array]:
        return _rule(self.dim, points, parts)

    def nodes_of(self, corners: Array) -> Array:
        corners = corners[..., None]
        for along in self.nodes[self.places]:
            low, high = corners[:, :, ::2], corners[:, :, 1::2]
            corners = np.where(along < 0.5, low + (high - low) * along, high - (high - low) * (1 - along))
        return np.asarray(corners[:, :, 0])

    def evenly_spaced(self, connectivity: Array) -> tuple[Array, Array]:
        return self.linear.tabulate(self.places / self.degree), connectivity


@functools.cache
def element(dim: int, degree: int) -> TensorElement:
    return TensorElement(dim, degree)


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
