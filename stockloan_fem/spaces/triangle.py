"""Lagrange elements on triangles, enriched with bubbles so that their mass can be lumped.

The nodes of plain P2 make a rule with no weight at the vertices, where an obstacle's multiplier would then mean
nothing. P_k plus the cubic bubble times P_{k−2} has nodes whose rule is positive, and exact to degree 2k − 1.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import basix
import basix.ufl
import numpy as np
from ufl import AbstractFiniteElement

from stockloan_fem.problem import Array
from stockloan_fem.spaces.element import Element

CELL = basix.CellType.triangle
_ROOT_7 = math.sqrt(7)
_EDGE_CUBIC = (1 - math.sqrt(441 - 84 * (7 - _ROOT_7)) / 21) / 2
_EDGE_QUARTIC = (1 - 1 / math.sqrt(3)) / 2
#: By degree: the nodes within an edge, and each β for which there are nodes at the barycentric (β, β, 1 − 2β).
ON_EDGES = {1: [], 2: [0.5], 3: [_EDGE_CUBIC, 1 - _EDGE_CUBIC], 4: [_EDGE_QUARTIC, 0.5, 1 - _EDGE_QUARTIC]}
INSIDE = {2: [1 / 3], 3: [(7 - _ROOT_7) / 21], 4: [(5 - _ROOT_7) / 18, (5 + _ROOT_7) / 18]}


class Triangle(Element):
    def __init__(self, degree: int) -> None:
        ufl_element = _enriched(degree) if degree > 1 else basix.ufl.element("Lagrange", CELL, 1)
        super().__init__(ufl_element, degree, np.array([0.0, *ON_EDGES[degree], 1.0]))
        self.order = np.arange(self.points.shape[1])
        self.lobatto_edges = degree < 3
        self.linear = triangle(1) if degree > 1 else self
        self._barycentric = _barycentric(self.points)

    def tabulate(self, reference: Array, along: Sequence[int] = ()) -> Array:
        tables = self.ufl.basix_element.tabulate(len(along), np.ascontiguousarray(reference.T))
        return np.asarray(tables[basix.index(along.count(0), along.count(1)), :, :, 0])

    def nearest_nodes(self, reference: Array) -> Array:
        """The three nodes nearest to each point. For a point on an edge, two of that edge, and at a node, that node."""
        points, nodes = _barycentric(reference)[:, :, None], self._barycentric[:, None]
        off_its_edge = ((points == 0) & (nodes > 0)).any(axis=0)
        distances = np.where(off_its_edge, np.inf, np.linalg.norm(points - nodes, axis=0))
        ascending = np.sort(distances, axis=1)
        count = np.where(ascending[:, 0] < 1e-9, 1, (points > 0).sum(axis=(0, 2)))
        return np.asarray(distances <= ascending[np.arange(len(count)), count - 1, None] + 1e-9)

    def rule(self, points: int, parts: int = 1) -> tuple[Array, Array]:
        x, weights = basix.make_quadrature(CELL, 2 * points)  # a degree more than on a line, for the bubbles
        corners = np.indices((parts, parts)).reshape(2, -1, 1)
        steps = corners.sum(axis=(0, 2))
        upright, inverted = corners[:, steps < parts] + x.T[:, None], corners[:, steps < parts - 1] + 1 - x.T[:, None]
        return np.hstack([upright, inverted]).reshape(2, -1) / parts, np.tile(weights / parts**2, parts**2)

    def nodes_of(self, corners: Array) -> Array:
        nearest = corners[:, :, self._barycentric.argmax(axis=0)]
        return np.asarray(nearest + ((corners[..., None] - nearest[:, :, None]) * self._barycentric).sum(axis=2))

    def evenly_spaced(self, connectivity: Array) -> tuple[Array, Array]:
        degree = self.ufl.embedded_superdegree
        plain = basix.create_element(basix.ElementFamily.P, CELL, degree, basix.LagrangeVariant.equispaced)
        weights = _barycentric(plain.points.T).T
        # A point is the mean of `degree` vertices, with repeats, and these identify it in every cell that has it.
        means = [np.repeat(np.arange(3), counts) for counts in np.rint(degree * weights).astype(int)]
        vertex_sets = np.sort(connectivity[:, means], axis=2).reshape(-1, degree)
        return weights, np.unique(vertex_sets, axis=0, return_inverse=True)[1].reshape(-1, len(weights))


triangle = functools.cache(Triangle)


def nodal_rule(element: AbstractFiniteElement) -> tuple[Array, Array]:
    """An element's nodes, as rows, and the integral of each one's basis function."""
    x, weights = basix.make_quadrature(CELL, element.embedded_superdegree)
    return np.array(element.basix_element.points), weights @ element.basix_element.tabulate(0, x)[0, :, :, 0]


def _barycentric(reference: Array) -> Array:
    """Barycentric coordinates, rounded to exactly zero on an edge."""
    weights = np.vstack([1 - reference.sum(axis=0), reference])
    return np.where(weights < 1e-9, 0.0, weights)


def _enriched(degree: int) -> AbstractFiniteElement:
    corners, along = basix.geometry(CELL), np.array(ON_EDGES[degree])[:, None]
    inside = [[(b, b), (1 - 2 * b, b), (b, 1 - 2 * b)][: 1 if degree == 2 else 3] for b in INSIDE[degree]]
    points = [
        [corner[None] for corner in corners],
        [corners[i] + along * (corners[j] - corners[i]) for i, j in basix.topology(CELL)[1]],
        [np.vstack(inside)],
    ]
    values = [[np.eye(len(x))[:, None, :, None].copy() for x in entities] for entities in points]
    # The span, in Basix's orthonormal polynomials of one degree more.
    x, weights = basix.make_quadrature(CELL, 2 * degree + 2)
    s, t = x.T
    span = [s**i * t**j for i, j in itertools.product(range(degree + 1), repeat=2) if i + j <= degree]
    span += [s * t * (1 - s - t) * s**i * t ** (degree - 2 - i) for i in range(degree - 1)]
    orthonormal = basix.tabulate_polynomials(basix.PolynomialType.legendre, CELL, degree + 1, x)
    return basix.ufl.custom_element(
        CELL,
        reference_value_shape=[],
        wcoeffs=(np.array(span) * weights) @ orthonormal.T,
        x=points,
        M=values,
        interpolation_nderivs=0,
        map_type=basix.MapType.identity,
        sobolev_space=basix.SobolevSpace.H1,
        discontinuous=False,
        embedded_subdegree=degree,
        embedded_superdegree=degree + 1,
    )
