"""The terms of the equation after discretisation in space, M dU/dτ + K U = F, where τ = T − t."""

import functools

import numpy as np

from stockloan_fem.operators import forms
from stockloan_fem.operators.coefficients import Coefficients
from stockloan_fem.operators.mass import EdgeMass, Mass
from stockloan_fem.operators.seams import Seams
from stockloan_fem.operators.span import Span
from stockloan_fem.pde.sides import Decay, Side
from stockloan_fem.planning.layout import Layout
from stockloan_fem.problem import Array, Expression, Robin, Slope
from stockloan_fem.spaces.space import Space

NOTHING = np.empty(0, int)


class Term:
    """A part of K, of F, or of both. Every method is collective."""

    #: The global rows and columns of its entries in K. A place may occur many times.
    pattern: tuple[Array, Array] = NOTHING, NOTHING
    #: Whether its load can change while the coefficients stay the same.
    load_varies = False

    def entries(self, t: float) -> Array | None:
        """In the order of `pattern`, or None if they are as they were last time."""
        return None

    def add_load(self, t: float, load: Array) -> None:
        """Add its part of F at the owned nodes."""

    def inflow(self, t: float, values: Array) -> Array | None:
        """At the owned nodes, its part of the equation that depends on U but is not in K, if it has one."""
        return None


class Diffusion(Term):
    """The weak form: diffusion, the drift that characteristics leave, and discounting."""

    def __init__(self, layout: Layout, space: Space, mass: Mass, coefficients: Coefficients) -> None:
        self._cells, self._assembler, self._coefficients = mass.cells, mass.assembler, coefficients
        self._may_be_degenerate = mass.lumped and len(coefficients.axes) > 1
        self._span = None if layout.timing.constant else Span()
        self._fluxes = [flux for side in layout.sides if side.diffusive for flux in self._flux(space, side)]

    @property
    def pattern(self) -> tuple[Array, Array]:  # type: ignore[override]
        return self._cells.pattern()

    def _flux(self, space: Space, side: Side) -> list[tuple[str, int, Array]]:
        """The integral on a side, and for each facet of the reference cell the cells that have it there."""
        cells, slope = self._cells, isinstance(side.condition, Slope | Robin)
        if isinstance(side.condition, Decay) or (slope and len(self._coefficients.axes) == 1):
            return []
        on_side = space.on_side(side.axis, side.end, cells.nodes)[cells.connectivity[:, : cells.element.vertices]]
        chosen = [np.flatnonzero(on_side[:, vertices].all(axis=1)) for vertices in cells.element.facets]
        return [("tangential_flux" if slope else "whole_flux", *found) for found in enumerate(chosen) if len(found[1])]

    def entries(self, t: float) -> Array | None:
        if (coefficients := self._coefficients.if_changed(t)) is None:
            return None
        return self._span.apply(self._assembled, coefficients) if self._span else self._assembled(coefficients)

    def _assembled(self, found: Array) -> Array:
        coefficients = self._coefficients.by_cell(found)
        matrices = self._matrices(coefficients, np.ones(len(coefficients), bool))
        if self._may_be_degenerate:
            self._mend_degenerate_rows(coefficients, matrices)
        return matrices.ravel()

    def _matrices(self, coefficients: Array, wanted: Array) -> Array:
        cells, places = self._cells, np.cumsum(wanted) - 1
        matrices = self._assembler.matrices(cells, coefficients, slice(None) if wanted.all() else wanted)
        for integral, facet, chosen in self._fluxes:
            chosen = chosen[wanted[chosen]]
            matrices[places[chosen]] += self._assembler.facet_matrices(integral, facet, cells, coefficients, chosen)
        return matrices

    def _mend_degenerate_rows(self, coefficients: Array, matrices: Array) -> None:
        """Where a state does not diffuse, the equation has no second derivative in it. The quadrature would leave
        a trace of the mixed one in those rows, and with no diffusion to hold it back that is unstable."""
        dim = self._cells.element.dim
        pairs = forms.pairs(dim)
        mixed = coefficients[:, [k for k, (i, j) in enumerate(pairs) if i != j]].any()
        # One bit for each state that does not diffuse, at each node of each cell.
        still = sum((coefficients[:, pairs.index((axis, axis))] == 0) << axis for axis in range(dim))
        for bits in np.unique(still).tolist():
            if bits == 2**dim - 1 or (bits and mixed):
                dropped = [k for k, (i, j) in enumerate(pairs) if bits >> i & 1 or bits >> j & 1]
                reduced, rows = coefficients.copy(), np.asarray(still == bits)
                reduced[:, dropped] = 0.0
                matrices[rows] = self._matrices(reduced, rows.any(axis=1))[rows[rows.any(axis=1)]]


class CashFlow(Term):
    def __init__(self, layout: Layout, mass: Mass, seams: Seams) -> None:
        flow = layout.problem.cash_flow
        self._flow, self._mass, self._seams = functools.partial(layout.equation.data, flow), mass, seams
        self.load_varies = layout.timing.data_vary(flow)

    def add_load(self, t: float, load: Array) -> None:
        load += self._mass.multiply(self._seams.mean(self._flow, t))


class Neumann(Term):
    """The flux through a side whose slope is given. Under Robin's condition a part of it goes into K."""

    def __init__(self, layout: Layout, space: Space, mass: Mass, coefficients: Coefficients, side: Side) -> None:
        self._layout, self._coefficients, self._side = layout, coefficients, side
        assert isinstance(side.condition, Slope | Robin)
        self._slope = side.condition.b if isinstance(side.condition, Robin) else side.condition.slope
        self._rows = np.flatnonzero(space.on_side(side.axis, side.end, space.nodes))
        self._nodes, self._weights = space.nodes[:, self._rows], mass.weights[self._rows]
        self._areas = mass.on_side(side)[self._rows]
        self.load_varies = layout.timing.data_vary(self._slope, side.axis)
        self._edges = None if space.element.lobatto_edges else EdgeMass(space, side)
        if isinstance(side.condition, Robin):
            diagonal = self._rows + space.offset
            rows, columns = self._edges.pattern if self._edges else (NOTHING, NOTHING)
            self.pattern = np.append(diagonal, rows), np.append(diagonal, columns)

    def entries(self, t: float) -> Array | None:
        diffusion, drift = self._coefficients.on_side(self._side, t, self._nodes)
        self._factor = self._weights * drift
        if self._edges:
            self._on_edges = self._edges.matrices(self._coefficients.on_side(self._side, t, self._edges.nodes)[0])
        else:
            self._factor += self._areas * diffusion
        if not isinstance(robin := self._side.condition, Robin):
            return None
        entries = self._factor * self._given(robin.a, t, self._nodes)
        if self._edges:
            a = self._given(robin.a, t, self._edges.nodes)
            entries = np.append(entries, self._on_edges * self._edges.by_column(a))
        return -self._layout.equation.unit(t) * entries

    def add_load(self, t: float, load: Array) -> None:
        if not self._slope:
            return
        load[self._rows] += self._factor * self._given(self._slope, t, self._nodes)
        if self._edges:
            load += self._edges.multiply(self._on_edges, self._given(self._slope, t, self._edges.nodes))

    def _given(self, slope: Expression, t: float, y: Array) -> Array:
        return self._layout.equation.derivative(slope, self._side.axis, t, y)


class PowerLaw(Term):
    """The flux through a lower cut-off at which the value goes as a power of the single state."""

    def __init__(self, layout: Layout, space: Space, decay: Decay) -> None:
        self._equation, self._power = layout.equation, decay.power
        rows = np.flatnonzero(space.on_side(0, 0, space.nodes))
        self._nodes, self.pattern = space.nodes[:, rows], (rows + space.offset, rows + space.offset)

    def entries(self, t: float) -> Array:
        equation, y = self._equation, self._nodes
        relative_slope = self._power * equation.metric(t, y)[0][0] / equation.to_states(t, y)[0]
        return np.asarray(equation.diffusion(t, y)[0, 0] * relative_slope)
