"""The mass matrix: diagonal with the nodes' own quadrature (Gauss–Lobatto), and consistent with Gauss's."""

import functools

import numpy as np

from stockloan_fem.operators import forms
from stockloan_fem.operators.assembly import assembler
from stockloan_fem.pde.sides import Side
from stockloan_fem.planning.method import Method
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import PETSc, Vector
from stockloan_fem.spaces.element import element, lagrange
from stockloan_fem.spaces.space import Space, triplets


class Mass:
    """Arrays hold values at the owned nodes. Every method is collective."""

    def __init__(self, space: Space, method: Method) -> None:
        self._space, self.cells, quadrature = space, space.cells_along(method.coupled), method.numerics.quadrature
        self.lumped, self.assembler = quadrature == "lobatto", assembler(self.cells.element, quadrature)
        #: ∫ v for each basis function v: the row sums of M, and its diagonal if M is lumped.
        self.weights = self._added_up(self.assembler.moments(self.cells), slice(None))

    def on_side(self, side: Side) -> Array:
        """∮ v n on a side, as ∫ ∂v/∂y along its normal state."""
        cells, space = self.cells, self._space
        on_side = space.on_side(side.axis, side.end, cells.nodes)
        if side.axis not in cells.axes:  # the weights are products of one for each state
            return (
                side.normal
                * on_side
                * self.weights
                / (space.element.weights[0] * space.side_width(side.axis, side.end))
            )
        chosen = np.flatnonzero(on_side[cells.connectivity[:, : cells.element.vertices]].any(axis=1))
        return self._added_up(self.assembler.moments(cells, cells.axes.index(side.axis), chosen), chosen)

    def _added_up(self, by_cell: Array, chosen: Array | slice) -> Array:
        return self._space.scatter(self.cells.numbering[self.cells.connectivity[chosen]].ravel(), by_cell.ravel())

    @functools.cached_property
    def matrix(self) -> PETSc.Mat:
        space, cells = self._space, self.cells
        if self.lumped:
            rows = np.arange(space.offset, space.offset + space.size)
            return space.square_matrix(rows, rows, self.weights)
        # M is the weak form's matrix for A = 0, b = 0 and c = 1.
        count = len(forms.names(range(space.dim)))
        coefficients = np.zeros((len(cells.connectivity), count, cells.connectivity.shape[1]))
        coefficients[:, -1] = 1.0
        return space.square_matrix(*cells.pattern(), self.assembler.matrices(cells, coefficients).ravel())

    def kronecker(self, block: Array) -> tuple[Array, Array, Array]:
        """The rows, columns and entries of M ⊗ `block` on this rank, for several values side by side at each node."""
        (rows, columns, entries), (i, j) = triplets(self.matrix), np.nonzero(block)
        rows, columns = np.add.outer(len(block) * rows, i), np.add.outer(len(block) * columns, j)
        return rows.ravel(), columns.ravel(), np.outer(entries, block[i, j]).ravel()

    def multiply(self, values: Array) -> Array:
        return self.weights * values if self.lumped else self._space.apply(self.matrix.mult, values)

    def divide(self, load: Array) -> Array:
        return load / self.weights if self.lumped else self._space.apply(self._solver.solve, load)

    @functools.cached_property
    def _solver(self) -> PETSc.KSP:
        solver = PETSc.KSP().create(self._space.comm)
        solver.setOptionsPrefix("mass_")
        solver.setOperators(self.matrix)
        solver.setType("preonly")
        solver.getPC().setType("lu")
        solver.setErrorIfNotConverged(True)
        solver.setFromOptions()
        return solver

    @functools.cached_property
    def at_nodes_and_points(self) -> tuple[Vector, Vector]:
        """Work space for a function, and for its values at the points of the quadrature."""
        space = self._space
        return space.vector(), space.vector() if self.lumped else Vector(space.comm, self.gauss_rule[0].shape[1])

    @functools.cached_property
    def gauss_rule(self) -> tuple[Array, PETSc.Mat]:
        """The Gauss points of this rank's cells, and the matrix whose transpose integrates against the basis."""
        cells, shape = self._space.cells, self._space.element
        reference, weights = shape.rule(shape.degree + 1)
        points, weights = cells.quadrature(reference, weights)
        nodes = np.repeat(cells.numbering[cells.connectivity[:, shape.order]], reference.shape[1], axis=0)
        return points, self._space.matrix(nodes, (weights[:, :, None] * shape.tabulate(reference)).reshape(nodes.shape))


class EdgeMass:
    """The consistent matrix of ∮ u v n on a side of a plane mesh. Lumping loses order but on Gauss–Lobatto nodes."""

    def __init__(self, space: Space, side: Side) -> None:
        cells, degree, along = space.cells, space.degree, 1 - side.axis
        on_side = space.on_side(side.axis, side.end, cells.nodes)[cells.connectivity]
        edges = cells.connectivity[on_side & (on_side.sum(axis=1, keepdims=True) > 1)].reshape(-1, degree + 1)
        edges = np.take_along_axis(edges, cells.nodes[along, edges].argsort(axis=1), axis=1)
        x, weights = element(1, 1).rule(degree + 1)
        table = lagrange(space.element.nodes[:, None], x[0])
        lengths = np.ptp(cells.nodes[along, edges], axis=1)
        self._space, self._numbers = space, cells.numbering[edges]
        #: The matrix of each of this rank's edges.
        self.matrices = side.normal * lengths[:, None, None] * ((table * weights) @ table.T)
        #: The nodes of each of this rank's edges in turn, as points.
        self.nodes = cells.nodes[:, edges.ravel()]
        self.pattern = self._numbers.repeat(degree + 1), np.tile(self._numbers, degree + 1).ravel()

    def scaled(self, matrices: Array, values: Array) -> Array:
        """The edges' `matrices`, with their columns multiplied by the `values` at the `nodes`."""
        return np.asarray(matrices * values.reshape(self._numbers.shape)[:, None])

    def multiply(self, matrices: Array, values: Array) -> Array:
        """The `matrices` times the `values` at the `nodes`, added up at the owned nodes. Collective."""
        return self._space.scatter(self._numbers.ravel(), self.scaled(matrices, values).sum(axis=2).ravel())
