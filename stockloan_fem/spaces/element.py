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

#: A loop count, passed as a tuple's length. The compiler takes that length as a constant, and unrolls the loop.
type Unrolled = tuple[int, ...]


class Element(abc.ABC):
    """A nodal element. Its nodes are the points of a positive quadrature rule, which gives a diagonal mass matrix."""

    #: Basix's node numbers, in the order of `tabulate`.
    order: Array
    #: The element of degree 1 on the same reference cell, which describes the geometry of the mesh's cells.
    linear: "Element"
    #: Whether the nodes of an edge are its Gauss–Lobatto points.
    lobatto_edges = True

    def __init__(self, ufl_element: AbstractFiniteElement, degree: int, nodes: Array) -> None:
        self.ufl, self.degree, self.cell = ufl_element, degree, ufl_element.cell_type.name
        #: All the nodes, shaped (axes, nodes), in Basix's order.
        self.points: Array = ufl_element.basix_element.points.T
        self.dim = len(self.points)
        self.geometry = basix.ufl.element("Lagrange", self.cell, 1, shape=(self.dim,))
        #: The number of a cell's vertices, which come first among Basix's nodes.
        self.vertices = self.geometry.basix_element.dim
        #: The vertices of each facet.
        self.facets = np.array(basix.topology(ufl_element.cell_type)[self.dim - 1])
        #: The nodes along an edge, and the integrals of their basis functions along it.
        self.nodes = nodes
        x, weights = _gauss_rule(1, degree, 1)
        self.weights = lagrange(nodes[:, None], x[0]) @ weights
        self.unrolled: Unrolled = (0,) * (degree + 1)

    @abc.abstractmethod
    def tabulate(self, reference: Array, along: Sequence[int] = ()) -> Array:
        """Every basis function at points shaped (axes, count), or its derivative `along` one or two axes."""

    @abc.abstractmethod
    def nearest_nodes(self, reference: Array) -> Array:
        """A mask, shaped (points, nodes), of the nearest nodes around each point."""

    @abc.abstractmethod
    def rule(self, points: int, parts: int = 1) -> tuple[Array, Array]:
        """Composite Gauss quadrature: each axis is cut into `parts`, with about `points` points in each."""

    @abc.abstractmethod
    def nodes_of(self, corners: Array) -> Array:
        """The nodes, in Basix's order, of the cells whose corners are given, shaped (states, cells, vertex).

        Along an edge on which a state is constant, the nodes have exactly that value.
        """

    @abc.abstractmethod
    def evenly_spaced(self, connectivity: Array) -> tuple[Array, Array]:
        """Evenly spaced points, in Basix's order, whose values determine a function of this element.

        Returns the vertices' weights at each point, and each cell's point numbers, which neighbouring cells share.
        """


class TensorElement(Element):
    """The Lagrange element on Gauss–Lobatto points. In `tabulate`'s order of nodes, the first axis runs fastest."""

    def __init__(self, dim: int, degree: int) -> None:
        variant = basix.LagrangeVariant.gll_warped
        line = basix.create_element(basix.ElementFamily.P, basix.CellType.interval, degree, variant)
        order = np.argsort(line.points[:, 0])
        ufl_element = basix.ufl.element("Lagrange", CELLS[dim], degree, lagrange_variant=variant)
        super().__init__(ufl_element, degree, line.points[order, 0])
        # Row k multiplies (ξ − ½)^k. Compiled loops evaluate these, as Basix cannot be called from them.
        factorials = np.cumprod([1, *range(1, degree + 1)])[:, None]
        powers = line.tabulate(degree, np.array([[0.5]]))[:, 0, order, 0] / factorials
        derivatives = (np.polynomial.polynomial.polyder(powers, times) for times in range(3))
        #: Those coefficients for the basis along an edge, and for its first two derivatives.
        self.powers = np.array([np.pad(rows, ((0, degree + 1 - len(rows)), (0, 0))) for rows in derivatives])
        #: For each of Basix's nodes, its index along each axis.
        self.places = np.abs(self.points[:, :, None] - self.nodes).argmin(axis=2)
        self.order = np.argsort((degree + 1) ** np.arange(dim) @ self.places)
        self.linear = element(dim, 1) if degree > 1 else self

    def tabulate(self, reference: Array, along: Sequence[int] = ()) -> Array:
        orders = tuple(along.count(axis) for axis in range(len(reference)))
        return np.asarray(_tensor_basis(self.unrolled, orders, self.powers, np.ascontiguousarray(reference)))

    def nearest_nodes(self, reference: Array) -> Array:
        """The corners of the smallest box of nodes around each point."""
        below = np.clip(np.searchsorted(self.nodes, reference + 1e-9) - 1, 0, self.degree)
        above = np.clip(np.searchsorted(self.nodes, reference - 1e-9), 0, self.degree)
        places = self.places[:, None, self.order]
        return np.asarray(((places >= below[:, :, None]) & (places <= above[:, :, None])).all(axis=0))

    def rule(self, points: int, parts: int = 1) -> tuple[Array, Array]:
        return _gauss_rule(self.dim, points, parts)

    def nodes_of(self, corners: Array) -> Array:
        corners = corners[..., None]
        for along in self.nodes[self.places]:
            low, high = corners[:, :, ::2], corners[:, :, 1::2]
            corners = np.where(along < 0.5, low + (high - low) * along, high - (high - low) * (1 - along))
        return np.asarray(corners[:, :, 0])

    def evenly_spaced(self, connectivity: Array) -> tuple[Array, Array]:
        return self.linear.tabulate(self.places / self.degree), connectivity


element = functools.cache(TensorElement)


def lagrange(places: Array, x: Array | float) -> Array:
    """The Lagrange basis ℓ_i(x) = Π_{j≠i} (x − x_j) / (x_i − x_j) of the `places` x_i, along the first axis."""
    same = np.eye(len(places), dtype=bool).reshape(len(places), len(places), *[1] * (places.ndim - 1))
    return np.asarray(np.where(same, 1.0, (x - places) / np.where(same, 1.0, places[:, None] - places)).prod(axis=1))


def tensor_indices(counts: Sequence[int]) -> Array:
    """All multi-indices below `counts`, shaped (axes, entries). The first axis runs fastest."""
    return np.indices(counts[::-1], np.int32).reshape(len(counts), -1)[::-1]


@functools.cache
def _gauss_rule(dim: int, points: int, parts: int) -> tuple[Array, Array]:
    x, w = basix.make_quadrature(basix.CellType.interval, 2 * points - 1)
    x, w = ((np.arange(parts)[:, None] + x[:, 0]) / parts).ravel(), np.tile(w / parts, parts)
    indices = tensor_indices([len(x)] * dim)
    return x[indices], w[indices].prod(axis=0)


@compiled
def _tensor_basis(line: Unrolled, orders: tuple[int, ...], powers: Array, x: Array) -> Array:
    """For each point, the products of one polynomial for each axis, which is differentiated orders[axis] times."""
    table = np.empty((x.shape[1], len(line) ** len(orders)))
    for i in range(x.shape[1]):
        table[i, 0], width = 1.0, 1
        for axis in range(len(orders)):
            for b in range(len(line) - 1, -1, -1):  # b = 0 comes last, since it overwrites the earlier axes' products
                value = 0.0
                for k in range(len(line) - 1, -1, -1):
                    value = value * (x[axis, i] - 0.5) + powers[orders[axis], k, b]
                for a in range(width):
                    table[i, b * width + a] = value * table[i, a]
            width *= len(line)
    return table
