"""The coefficients that the weak form takes: A, the drift that characteristics leave, and the discount."""

import math

import numpy as np

from stockloan_fem.discretisation import basis, fitted
from stockloan_fem.discretisation.characteristics import Velocity
from stockloan_fem.discretisation.grid import Grid
from stockloan_fem.discretisation.layout import Layout
from stockloan_fem.discretisation.seams import Seams
from stockloan_fem.discretisation.sides import Side
from stockloan_fem.discretisation.space import Space
from stockloan_fem.errors import SolveError
from stockloan_fem.problem import Array, Slope


class Coefficients:
    def __init__(self, layout: Layout, space: Space, velocity: Velocity | None) -> None:
        self._equation, self._space, self._velocity = layout.equation, space, velocity
        self._varies = layout.varies
        self._rough, self._fitted = layout.rough, layout.numerics.scheme == "fitted-volume"
        #: Whether the second state neither diffuses nor keeps any drift.
        self.first_only = layout.degenerate and velocity is not None
        #: The sides whose slope enters the form, by diffusion or by drift.
        self.slopes = [
            side
            for side in layout.sides
            if isinstance(side.condition, Slope)
            and (side.diffusive or velocity is None or (side.axis == 0 and not velocity.whole))
        ]
        self._last: list[Array] = []
        self._seams = Seams(layout, space, space.local_nodes)
        self._least_diffusion = self._steadying(layout)

    def _steadying(self, layout: Layout) -> Array | None:
        """The least diffusion for a unit of drift, which only cells far too wide for their drift fall short of.

        Without it an obstacle problem with next to no volatility has no settled active set. It is continuous and
        zero on the sides, so a straight value stays exact, and it vanishes once the cells resolve the drift.
        """
        space, problem = self._space, layout.problem
        steady = problem.maturity == math.inf
        needed = steady or (space.degree > 1 and (problem.lower is not None or problem.upper is not None))
        if not (needed and isinstance(space, Grid) and (space.dim == 1 or self.first_only)):
            return None
        widths = space.smooth_widths()
        if steady:  # no mesh moves with the drift here, so the smooth rest needs it to fade at second order
            widths *= np.minimum(2 * widths / (np.abs(space.local_nodes[0]) + widths + 1e-300), 1.0)
        return widths / (2 * space.degree**2)

    def if_changed(self, t: float) -> Array | None:
        """Shaped (cells, coefficient, node of the cell), or None if they are as last time. Collective."""
        space = self._space
        if self._fitted:
            return fitted.coefficients(self._equation, space, t)
        nodal = self._nodal(t)
        same = bool(self._last) and all(map(np.array_equal, nodal, self._last))
        if not space.comm.allreduce(not same):  # as when only the carried drift depends on time
            return None
        self._last = nodal if self._varies else []
        packed = np.stack([values[space.cells] for values in nodal], axis=1)
        self._straighten(packed[:, : 1 if self.first_only or space.dim == 1 else 3])
        return packed

    def _nodal(self, t: float) -> list[Array]:
        space, y = self._space, self._space.local_nodes
        diffusion = self._seams.mean(self._equation.diffusion, t)
        lean = space.lean(local=True) if isinstance(space, Grid) else 0.0
        drift = self._kept_drift(t, y, self._seams.mean(self._equation.drift, t), lean)
        if self._least_diffusion is not None:
            diffusion[0, 0] = np.maximum(diffusion[0, 0], np.abs(drift[0]) * self._least_diffusion)
        for side in self.slopes:
            drift[side.axis, space.on_side(side.axis, side.end, y) & self._swept(side, diffusion, drift)] = 0.0
        discount = self._seams.mean(self._equation.discount, t)
        if not self.first_only:
            return [*diffusion[np.triu_indices(space.dim)], *drift, discount]
        if space.comm.allreduce(bool(diffusion[1].any())):
            raise SolveError('the second state diffuses only in places: set transport = "galerkin"')
        return [diffusion[0, 0], drift[0], discount]

    def on_side(self, side: Side, t: float, y: Array) -> tuple[Array, Array]:
        """The diffusion and the drift that act on a side's given slope."""
        diffusion, drift = self._equation.diffusion(t, y), self._kept_drift(t, y, self._equation.drift(t, y), 0.0)
        return diffusion[side.axis, side.axis], drift[side.axis] * self._swept(side, diffusion, drift)

    def _kept_drift(self, t: float, y: Array, drift: Array, lean: Array | float) -> Array:
        if self._velocity is None:
            return drift
        if self._velocity.whole:
            return drift - self._velocity(t, y)
        return np.array([drift[0] - lean * drift[1], np.zeros(y.shape[1])])

    def _swept(self, side: Side, diffusion: Array, drift: Array) -> Array:
        """Where drift outruns diffusion across a side, the flux alone would not impose its slope."""
        width = self._space.side_cell(side.axis, side.end) / self._space.degree**2
        return (side.normal * drift[side.axis] * width > diffusion[side.axis, side.axis]) & (not self._fitted)

    def _straighten(self, diffusion: Array) -> None:
        """Make A linear in the cells on a side where it rises steeply from zero.

        A polynomial through such a root ties the side's nodes to the curvature inside, which is unstable.
        """
        space, corners = self._space, 2**self._space.dim
        for axis in self._rough:
            cells = space.on_side(axis, 0, space.local_nodes)[space.cells[:, :corners]].any(axis=1)
            linear = basis.element(space.dim, 1).tabulate(space.element.nodes[space.element.places])
            diffusion[cells] = diffusion[cells, :, :corners] @ linear.T
