"""The parts of the operator that a splitting scheme keeps out of K, which then acts along the first state only.

With Gauss–Lobatto quadrature on a tensor mesh, M⁻¹K is the sum of a part along each state and the mixed derivatives.
The part along a state is the weak form on an interval, applied to each line of nodes.
"""

import functools
import itertools

import numpy as np

from stockloan_fem.operators import bands, forms
from stockloan_fem.operators.assembly import assembler
from stockloan_fem.operators.diffusion import mend_degenerate_rows
from stockloan_fem.operators.discretisation import Discretisation
from stockloan_fem.operators.neumann import Neumann
from stockloan_fem.problem import Array, Value
from stockloan_fem.runtime.backend import compiled
from stockloan_fem.spaces.element import element
from stockloan_fem.spaces.grid import Grid
from stockloan_fem.spaces.space import Cells


class Direction:
    """Fₖ(U) = L U + s, where L = Aₖₖ ∂ₖ² + bₖ ∂ₖ along the state k, and s comes from the slopes given on its sides.

    Fₖ is zero on a side with a given value. The solve along the first state imposes that value.
    """

    def __init__(self, mesh: Discretisation, grid: Grid, axis: int) -> None:
        self._mesh, self._axis, self._interval = mesh, axis, element(1, grid.degree)
        self._cell, self._nodes = (0,) * grid.degree, grid.axis_nodes[axis]
        self.lines, self._widths = grid.transposition(axis), grid.lumped_widths(axis)
        self._neumann = [Neumann(mesh, side) for side in mesh.coefficients.neumann_sides if side.axis == axis]
        self._dirichlet = [s.end for s in mesh.pde.sides if s.axis == axis and isinstance(s.condition, Value)]
        self._source: Array | None = None
        self._coefficients = self._blocks = self._factors = np.empty(0)
        self._weight = np.nan

    def assemble(self, t: float, diffusion: Array, drift: Array) -> None:
        """Build L from Aₖₖ and bₖ at the owned nodes. Lines with the same coefficients share their matrix."""
        robin = np.zeros_like(drift)
        for term in self._neumann:
            rows = term.pattern[0] - self._mesh.space.offset
            robin[rows] += term.entries(t) / self._mesh.mass.weights[rows]
        nodal = np.array([self.lines.to_lines(field) for field in (diffusion, drift, robin)]).transpose(1, 3, 4, 0, 2)
        for axis in range(3):
            if (nodal == (first := nodal[(slice(None),) * axis + (slice(1),)])).all():
                nodal = first
        if np.array_equal(nodal, self._coefficients):
            return
        self._coefficients, self._weight = nodal.copy(), np.nan
        blocks = np.moveaxis(self._rates(nodal.reshape(-1, *nodal.shape[3:])), 0, -1)
        blocks = np.moveaxis(blocks.reshape(*blocks.shape[:3], *nodal.shape[:3]), (3, 4), (0, 1))
        self._blocks = np.ascontiguousarray(np.broadcast_to(blocks, (*blocks.shape[:5], self.lines.shape[3])))
        self._factors = np.empty_like(self._blocks)

    def _rates(self, coefficients: Array) -> Array:
        """The cells' blocks of −M⁻¹K, for `coefficients` shaped (lines, coefficient, node)."""
        interval, p = self._interval, len(self._cell)
        line = np.arange(0, len(self._nodes) - 1, p)[:, None] + interval.places[0]
        by_cell = coefficients[:, :, line].transpose(0, 2, 1, 3).copy()
        if self._axis in self._mesh.method.singular:  # as in `Coefficients`
            by_cell[:, 0, 0] = by_cell[:, 0, 0, :2] @ interval.linear.tabulate(interval.points).T
        by_cell = by_cell.reshape(-1, *by_cell.shape[2:])
        cells = _intervals(self._nodes, np.tile(line, (len(coefficients), 1)))

        def matrices(coefficients: Array, wanted: Array) -> Array:
            return assembler(interval, "lobatto").matrices(cells, coefficients, wanted)

        stiffness = matrices(by_cell, np.ones(len(by_cell), bool))
        mend_degenerate_rows(1, by_cell, stiffness, matrices)
        blocks = -stiffness.reshape(-1, len(line), p + 1, p + 1) / self._widths[line][:, :, None]
        blocks = blocks[:, :, interval.order][:, :, :, interval.order]
        for end in self._dirichlet:
            blocks[:, -end, -end] = 0.0
        return np.asarray(blocks)

    def load(self, t: float) -> None:
        """Bring s to the time t."""
        load = np.zeros(self._mesh.space.size)
        for term in self._neumann:
            term.add_load(t, load)
        self._source = load / self._mesh.mass.weights if load.any() else None

    @property
    def steady_source(self) -> bool:
        return all(term.steady_source for term in self._neumann)

    def rate(self, lines: Array, out: Array) -> None:
        """Write Fₖ(U) at the owned nodes into `out`, for U on the `lines`."""
        view = self.lines.view(out)
        bands.multiply(self._cell, self._blocks, lines, product := np.empty_like(lines) if view is None else view)
        if view is None:
            out[:] = self.lines.to_owned(product)
        if self._source is not None:
            out += self._source

    def solve(self, values: Array, rate: Array, weight: float) -> Array:
        """The Y for which Y − weight · Fₖ(Y) = `values` − weight · `rate`."""
        if weight != self._weight:
            bands.factor(self._cell, self._blocks, weight, self._factors)
            self._weight = weight
        lines = self.lines.to_lines(_minus(values, weight, rate if self._source is None else rate - self._source))
        bands.substitute(self._cell, self._factors, lines)
        return self.lines.to_owned(lines)


class Splitting:
    """One regime's `directions`, and F₀(U) = Σ_{i<j} 2 Aᵢⱼ Dᵢ Dⱼ U − ν U. Every method is collective.

    ν is the jumps' intensity. It nearly cancels their integral, so both are in the same, explicit part.
    D = M⁻¹C is the first derivative along a line, where C is the form's matrix ∫ u′ v. C is the same on every cell.
    """

    def __init__(self, mesh: Discretisation) -> None:
        assert isinstance(mesh.space, Grid)
        self._mesh, self._grid, interval = mesh, mesh.space, element(1, mesh.space.degree)
        self.directions = {axis: Direction(mesh, mesh.space, axis) for axis in mesh.method.alternating}
        convection = np.zeros((1, len(forms.names([0])), len(interval.nodes)))
        convection[:, 1] = -1.0
        matrix = assembler(interval, "lobatto").matrices(_intervals(interval.nodes, interval.places), convection)[0]
        self._cell, self._convection = (0,) * interval.degree, matrix[interval.order][:, interval.order].copy()
        #: 2 Aᵢⱼ/(mᵢ mⱼ) for the lumped widths m, by the pair (i, j), unless it is zero.
        self._mixed: dict[tuple[int, int], Array] = {}
        #: At each node, in two rows: the largest bₖ²/Aₖₖ among the states, and that of the first.
        self.convection = np.empty(0)
        self._timing, self._time, self._epoch = mesh.pde.timing.with_drifts_of(self.directions), np.nan, np.nan
        self._intensity: Array | None = None

    def update(self, t: float) -> bool:
        """Bring the coefficients and the sources to the time t. Returns whether the coefficients may have changed."""
        new_epoch = (epoch := self._timing.epoch(t)) != self._epoch
        if new_epoch:
            self._assemble(self._representative(t))
        for direction in self.directions.values():
            if new_epoch or (t != self._time and not direction.steady_source):
                direction.load(t)
        self._time, self._epoch = t, epoch
        return new_epoch

    def _representative(self, t: float) -> float:
        """The middle of t's period if only the first state's drift changes in it, as `convection` reads that drift."""
        timing, equation = self._timing, self._mesh.equation
        if timing.continuous or not self._mesh.pde.timing.continuous:
            return t
        ends, period = [equation.start, *timing.dates, equation.start + equation.duration], int(timing.epoch(t))
        return (ends[period] + ends[period + 1]) / 2

    def _assemble(self, t: float) -> None:
        grid, (diffusion, drift) = self._grid, self._mesh.coefficients.diffusion_and_drift(t)
        for axis, direction in self.directions.items():
            direction.assemble(t, diffusion[axis, axis], drift[axis])
        widths = {axis: grid.lumped_widths(axis)[row] for axis, row in enumerate(grid.indices()) if axis}
        widths[0] = self._mesh.mass.weights / np.prod(list(widths.values()), axis=0)  # a shear changes it by line
        self._mixed = {}
        by_state = [drift[k] ** 2 / (diffusion[k, k] + 1e-100) for k in (0, *self.directions)]
        self.convection = np.minimum([functools.reduce(np.maximum, by_state), by_state[0]], 1e30).astype(np.float32)
        if self._mesh.equation.problem.all_terms:
            self._intensity = self._mesh.coefficients.intensity(t)
        for i, j in itertools.combinations((0, *self.directions), 2):
            if grid.comm.allreduce(bool(diffusion[i, j].any())):
                self._mixed[i, j] = 2 * diffusion[i, j] / (widths[i] * widths[j])
                # Where Aᵢᵢ is made linear in the first cell, Aᵢⱼ² must stay under Aᵢᵢ Aⱼⱼ.
                for axis in {i, j} & set(self._mesh.method.singular):
                    self._mixed[i, j] *= np.sqrt(np.interp(grid.nodes[axis], grid.axes[axis][:2], [0.0, 1.0]))

    def rates(self, values: Array, explicit: Array, along: dict[int, Array]) -> None:
        """Write F₀(U) into `explicit`, and Fₖ(U) into `along` for each of the directions."""
        explicit[:] = 0.0 if self._intensity is None else -self._intensity * values
        for axis, direction in self.directions.items():
            lines = direction.lines.to_lines(values)
            direction.rate(lines, along[axis])
            if earlier := [i for i, j in self._mixed if j == axis]:
                slopes = direction.lines.to_owned(self._convected(lines))
                for other in earlier:
                    self._add_convected(other, slopes, self._mixed[other, axis], explicit)

    def _convected(self, lines: Array) -> Array:
        bands.multiply_uniform(self._cell, self._convection, lines, product := np.empty_like(lines))
        return product

    def _add_convected(self, axis: int, values: Array, factors: Array, total: Array) -> None:
        """Add the `factors` times C times the owned `values`, along a state."""
        if axis:
            lines = self.directions[axis].lines
            total += factors * lines.to_owned(self._convected(lines.to_lines(values)))
        else:
            bands.add_along_first(self._cell, self._convection, self._grid.line_length, values, factors, total)


@compiled
def _minus(values: Array, weight: float, rate: Array) -> Array:
    return values - weight * rate


def _intervals(nodes: Array, connectivity: Array) -> Cells:
    interval = element(1, connectivity.shape[1] - 1)
    return Cells(interval, (0,), nodes[None], np.arange(len(nodes)), connectivity, rectangular=True)
