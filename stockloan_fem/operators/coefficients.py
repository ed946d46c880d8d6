"""The coefficients that the weak form takes: A, the drift that characteristics leave, and the discount."""

import numpy as np

from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.operators import fitted, forms
from stockloan_fem.operators.characteristics import Velocity
from stockloan_fem.operators.seams import Seams
from stockloan_fem.pde.sides import Side
from stockloan_fem.planning.layout import Layout
from stockloan_fem.problem import Array, Robin, Slope, expressions, validation
from stockloan_fem.spaces.space import Cells, Space


class Coefficients:
    def __init__(self, layout: Layout, space: Space, cells: Cells, velocity: Velocity | None) -> None:
        self._layout, self._equation, self._space, self._cells = layout, layout.equation, space, cells
        self._velocity, self._fitted = velocity, layout.numerics.scheme == "fitted-volume"
        self._seams = Seams(layout, space, cells.nodes)
        #: The states that diffuse or keep some of their drift.
        self.axes = [axis for axis in range(space.dim) if axis not in layout.advected]
        #: The sides whose given slope enters the form, by diffusion or by drift.
        self.neumann_sides = [
            side
            for side in layout.sides
            if isinstance(side.condition, Slope | Robin)
            and (side.diffusive or not velocity or side.axis not in velocity.axes)
        ]
        self._last: Array | None = None
        self._steady_diffusion: Array | None = None
        self._least_diffusion = self._artificial_diffusion()

    def _artificial_diffusion(self) -> Array | None:
        """The least diffusion for a unit of drift, which only cells far too wide for their drift fall short of.

        Without it an obstacle problem with next to no volatility has no settled active set. It is continuous and
        zero on the sides, so a straight value stays exact, and it vanishes once the cells resolve the drift.
        """
        degree, problem = self._space.degree, self._layout.problem
        # Jumps damp a steady state's ripples by themselves.
        needed = (problem.perpetual and (problem.obstacles or not problem.jumps)) or (degree > 1 and problem.obstacles)
        if not needed or len(self.axes) > 1 or (widths := self._space.smooth_widths(self._cells)) is None:
            return None
        if problem.perpetual:  # no mesh moves with the drift here, so the smooth rest needs it to fade at second order
            widths *= np.minimum(2 * widths / (np.abs(self._cells.nodes[0]) + widths + 1e-300), 1.0)
        return widths / (2 * degree**2)

    def if_changed(self, t: float) -> Array | None:
        """As `by_cell` takes them, or None if they are as last time. Collective."""
        if self._fitted:
            return fitted.coefficients(self._equation, self._cells, t)
        nodal = self.at_nodes(t)
        if not self._layout.timing.constant:
            same = self._last is not None and np.array_equal(nodal, self._last)
            if not self._space.comm.allreduce(not same):  # as when only the advected drift depends on time
                return None
            self._last = nodal
        return nodal

    def by_cell(self, found: Array) -> Array:
        """Shaped (cells, coefficient, node of the cell). Those of fitted volumes are so already."""
        if self._fitted:
            return found
        packed = np.ascontiguousarray(np.take(found, self._cells.connectivity, axis=1).transpose(1, 0, 2))
        self._straighten(packed[:, : len(forms.pairs(len(self._cells.axes)))])
        return packed

    def at_nodes(self, t: float) -> Array:
        """In the forms' order, at the nodes of the cells. Collective."""
        space, cells, equation = self._space, self._cells, self._equation
        diffusion = self._diffusion(t)
        drift = self._kept_drift(t, cells.nodes, self._seams.mean(equation.drift, t), space.shear)
        if self._least_diffusion is not None:
            diffusion[0, 0] = np.maximum(diffusion[0, 0], np.abs(drift[0]) * self._least_diffusion)
        for side in self.neumann_sides:
            on_side = np.flatnonzero(space.on_side(side.axis, side.end, cells.nodes))
            drift[side.axis, on_side[self._convection_dominated(side, diffusion[..., on_side], drift[:, on_side])]] = (
                0.0
            )
        for axis in self._layout.advected:
            diffuses = bool(diffusion[axis].any())
            if space.comm.allreduce(diffuses) if space.comm.size > 1 else diffuses:
                name = equation.problem.states[axis].name
                raise SolveError(f'the state {name} diffuses only in places: set transport = "galerkin"')
        discount = self._seams.mean(equation.discount, t)
        if equation.problem.jumps:  # the value that a jump leaves; the one that it reaches is a term of its own
            discount = discount + self._intensity(t)
        return forms.pack(diffusion, drift, discount, cells.axes)

    def _intensity(self, t: float) -> Array:
        equation, comm = self._equation, self._space.comm
        intensity = self._seams.mean(equation.intensity, t)
        if comm.allreduce(bool((intensity < 0).any())):
            fault = validation.invalid_dynamics(equation.problem, t, equation.to_states(t, self._cells.nodes))
            raise InputError(next(filter(None, comm.allgather(fault)), "jumps: intensity is negative in places"))
        return intensity

    def _diffusion(self, t: float) -> Array:
        """A curve for the rate leaves it as it is."""
        problem, timing = self._equation.problem, self._layout.timing
        parts = problem.volatility, problem.correlation, problem.covariance
        if timing.constant or timing.varies or self._equation.frame.track or expressions.uses_time(parts):
            return self._seams.mean(self._equation.diffusion, t)
        if self._steady_diffusion is None:
            self._steady_diffusion = self._seams.mean(self._equation.diffusion, t)
        return self._steady_diffusion.copy()

    def on_side(self, side: Side, t: float, y: Array) -> tuple[Array, Array]:
        """The diffusion and the drift that act on a side's given slope."""
        diffusion = self._equation.diffusion(t, y)
        drift = self._kept_drift(t, y, self._equation.drift(t, y), 0.0)
        acting = np.where(self._convection_dominated(side, diffusion, drift), drift[side.axis], 0.0)
        return diffusion[side.axis, side.axis], acting

    def _kept_drift(self, t: float, y: Array, drift: Array, shear: Array | float) -> Array:
        if self._velocity is None:
            return drift
        if self._velocity.whole:
            return drift - self._velocity(t, y)
        drift[0] -= shear * drift[1]
        drift[self._velocity.axes] = 0.0
        return drift

    def _convection_dominated(self, side: Side, diffusion: Array, drift: Array) -> Array:
        """Where drift outruns diffusion across a side, the flux alone would not impose its slope."""
        width = self._space.side_width(side.axis, side.end) / self._space.degree**2
        return (side.normal * drift[side.axis] * width > diffusion[side.axis, side.axis]) & (not self._fitted)

    def _straighten(self, diffusion: Array) -> None:
        """Make A linear in the cells on a side where it rises steeply from zero.

        A polynomial through such a root ties the side's nodes to the curvature inside, which is unstable.
        """
        cells, shape = self._cells, self._cells.element
        for axis in self._layout.rough:
            chosen = self._space.on_side(axis, 0, cells.nodes)[cells.connectivity[:, : shape.vertices]].any(axis=1)
            linear = shape.linear.tabulate(shape.points)
            diffusion[chosen] = diffusion[chosen, :, : shape.vertices] @ linear.T
