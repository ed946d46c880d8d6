"""The flux through a side on which the slope is given."""

import numpy as np

from stockloan_fem.operators.discretisation import Discretisation
from stockloan_fem.operators.mass import EdgeMass
from stockloan_fem.operators.term import NO_ENTRIES, DiscreteTerm
from stockloan_fem.pde.sides import Side
from stockloan_fem.problem import Array, Expression, Robin, Slope

import ufl  # isort: skip


class Neumann(DiscreteTerm):
    """With ∂U/∂y = a U + g on the side, F gains ∮ n A g v and K gains −∮ n A a u v. A `Slope` has a = 0.

    Where convection dominates, the weak form leaves out the drift across the side, and b (a U + g) is added here.
    """

    in_matrix = True

    def __init__(self, mesh: Discretisation, side: Side) -> None:
        assert isinstance(side.condition, Slope | Robin)
        self.mesh, self._side, self.steady_source, space = mesh, side, side.steady, mesh.space
        self._robin = side.condition if isinstance(side.condition, Robin) else None
        self._slope = side.condition.b if isinstance(side.condition, Robin) else side.condition.slope
        self._rows = np.flatnonzero(space.on_side(side.axis, side.end, space.nodes))
        self._nodes, self._weights = space.nodes[:, self._rows], mesh.mass.weights[self._rows]
        self._areas = mesh.mass.on_side(side)[self._rows]
        self._edges = None if space.element.lobatto_edges else EdgeMass(space, side)
        if self._robin:
            diagonal = self._rows + space.offset
            rows, columns = self._edges.pattern if self._edges else NO_ENTRIES
            self.pattern = np.append(diagonal, rows), np.append(diagonal, columns)

    def form(self, u: ufl.Argument, v: ufl.Argument) -> ufl.Form | None:
        """A Robin side's form. Its coefficient is the `entries`' row sums, divided by each node's share of the side."""
        if not self._robin:
            return None
        space, view = self.mesh.space, self.mesh.view
        sums, per_area = space.scatter(self.pattern[0].astype(np.int32), self._entries), np.zeros(space.size)
        per_area[self._rows] = sums[self._rows] / np.abs(self._areas)
        return view.on_side(space.function(per_area, "robin") * u * v * view.nodal_ds, self._side)

    def entries(self, t: float) -> Array:
        coefficients, edges = self.mesh.coefficients, self._edges
        diffusion, drift = coefficients.on_side(self._side, t, self._nodes)
        self._factor = self._weights * drift
        if edges:
            self._on_edges = edges.scaled(edges.matrices, coefficients.on_side(self._side, t, edges.nodes)[0])
        else:
            self._factor += self._areas * diffusion
        if not self._robin:
            return super().entries(t)
        entries = self._factor * self._in_mesh_units(self._robin.a, t, self._nodes)
        if edges:
            a = self._in_mesh_units(self._robin.a, t, edges.nodes)
            entries = np.append(entries, edges.scaled(self._on_edges, a))
        self._entries = -self.mesh.equation.unit(t) * entries  # a is a rate, so U's unit does not scale it
        return self._entries

    def add_load(self, t: float, load: Array) -> None:
        if not self._slope:
            return
        load[self._rows] += self._factor * self._in_mesh_units(self._slope, t, self._nodes)
        if self._edges:
            load += self._edges.multiply(self._on_edges, self._in_mesh_units(self._slope, t, self._edges.nodes))

    def _in_mesh_units(self, slope: Expression, t: float, y: Array) -> Array:
        return self.mesh.equation.derivative(slope, self._side.axis, t, y)
