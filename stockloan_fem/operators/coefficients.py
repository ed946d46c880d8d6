"""The coefficients that the weak form takes: A, the drift that characteristics leave, and the discount."""

import numpy as np

from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.operators import fitted, forms
from stockloan_fem.operators.characteristics import Velocity
from stockloan_fem.operators.discontinuities import Discontinuities
from stockloan_fem.pde.regime import PDE
from stockloan_fem.pde.sides import Side
from stockloan_fem.planning.method import Method
from stockloan_fem.problem import Array, Robin, Slope, validation
from stockloan_fem.spaces.space import Cells, Space


class Coefficients:
    def __init__(self, pde: PDE, method: Method, space: Space, cells: Cells, velocity: Velocity | None) -> None:
        self._equation, self._method, self._space = pde.equation, method, space
        self._cells, self._velocity, self._fitted = cells, velocity, method.numerics.scheme == "fitted-volume"
        self._at_nodes = Discontinuities(pde.equation, method, space, cells.nodes).mean
        #: The states that diffuse or keep some of their drift.
        self.axes = [axis for axis in range(space.dim) if axis not in method.advected]
        #: How K changes with the time. A sheared mesh turns the second state's drift into the first's.
        self.timing = pde.timing.with_drifts_of(range(space.dim) if np.ndim(space.shear) else self.axes)
        self._timing_of_diffusion = pde.timing.with_drifts_of(())
        #: A and its epoch, if it lasts while the drift changes.
        self._kept: tuple[float, Array] = np.nan, np.empty(0)
        #: The sides whose given slope enters the form, by diffusion or by drift.
        self.neumann_sides = [
            side
            for side in pde.sides
            if isinstance(side.condition, Slope | Robin)
            and (side.diffusive or not velocity or side.axis not in velocity.axes)
        ]
        self._last: Array | None = None
        self._least_diffusion = self._artificial_diffusion()

    def _artificial_diffusion(self) -> Array | None:
        """ε such that A is raised to ε |b|, with ε = h/(2 p²) for the degree p. Only very wide cells are affected.

        Without it an obstacle problem with next to no volatility has no settled active set. It is continuous and
        zero on the sides, so a straight value stays exact, and it vanishes once the cells resolve the drift.
        """
        order = self._method.artificial_diffusion
        if not order or len(self.axes) > 1 or (widths := self._space.smooth_widths(self._cells)) is None:
            return None
        if order == 2:
            widths *= np.minimum(2 * widths / (np.abs(self._cells.nodes[0]) + widths + 1e-300), 1.0)
        return widths / (2 * self._space.degree**2)

    def by_cell_if_changed(self, t: float) -> Array | None:
        """The coefficients, shaped (cells, coefficient, node), or None if the last call gave the same. Collective."""
        if self._fitted:
            return fitted.coefficients(self._equation, self._cells, t)
        nodal = self.at_nodes(t)
        if not self.timing.constant:
            same = self._last is not None and np.array_equal(nodal, self._last)
            if not self._space.comm.allreduce(not same):  # as when only the advected drift depends on time
                return None
            self._last = nodal
        packed = np.ascontiguousarray(np.take(nodal, self._cells.connectivity, axis=1).transpose(1, 0, 2))
        self._linearise_at_singular_sides(packed[:, : len(forms.pairs(len(self._cells.axes)))])
        return packed

    def at_nodes(self, t: float) -> Array:
        """A, b and c + λ, in the forms' order, at the nodes of the cells. Collective."""
        discount = self._at_nodes(self._equation.discount, t)
        if self._equation.problem.all_terms and not self._method.sweep_order:
            discount = discount + self.intensity(t)
        return forms.pack(*self.diffusion_and_drift(t), discount, self._cells.axes)

    def diffusion_and_drift(self, t: float) -> tuple[Array, Array]:
        """A and b for all states, at the nodes of the cells. Collective."""
        space, cells, equation = self._space, self._cells, self._equation
        diffusion = self._diffusion(t)
        drift = self._remaining_drift(t, cells.nodes, self._at_nodes(equation.drift, t), space.shear)
        if self._least_diffusion is not None:
            diffusion[0, 0] = np.maximum(diffusion[0, 0], np.abs(drift[0]) * self._least_diffusion)
        for side in self.neumann_sides:
            on_side = np.flatnonzero(space.on_side(side.axis, side.end, cells.nodes))
            dominated = self._convection_dominated(side, diffusion[..., on_side], drift[:, on_side])
            drift[side.axis, on_side[dominated]] = 0.0  # the `Neumann` term has it instead
        for axis in self._method.advected:
            diffuses = bool(diffusion[axis].any())
            if space.comm.allreduce(diffuses) if space.comm.size > 1 else diffuses:
                name = equation.problem.states[axis].name
                raise SolveError(f'the state {name} diffuses only in places: set transport = "galerkin"')
        return diffusion, drift

    def _diffusion(self, t: float) -> Array:
        if self._timing_of_diffusion.continuous or not self.timing.continuous:
            return self._at_nodes(self._equation.diffusion, t)
        if (epoch := self._timing_of_diffusion.epoch(t)) != self._kept[0]:
            self._kept = epoch, self._at_nodes(self._equation.diffusion, t)
        return self._kept[1].copy()

    def intensity(self, t: float) -> Array:
        equation, comm = self._equation, self._space.comm
        intensity = self._at_nodes(equation.intensity, t)
        if comm.allreduce(bool((intensity < 0).any())):
            fault = validation.invalid_dynamics(equation.problem, t, equation.to_states(t, self._cells.nodes))
            raise InputError(next(filter(None, comm.allgather(fault)), "jumps: intensity is negative in places"))
        return intensity

    def on_side(self, side: Side, t: float, y: Array) -> tuple[Array, Array]:
        """The diffusion and the drift that act on a side's given slope."""
        diffusion = self._equation.diffusion(t, y)
        drift = self._remaining_drift(t, y, self._equation.drift(t, y), 0.0)
        acting = np.where(self._convection_dominated(side, diffusion, drift), drift[side.axis], 0.0)
        return diffusion[side.axis, side.axis], acting

    def _remaining_drift(self, t: float, y: Array, drift: Array, shear: Array | float) -> Array:
        if self._velocity is None:
            return drift
        if self._velocity.whole:
            return drift - self._velocity(t, y)
        drift[0] -= shear * drift[1]
        drift[self._velocity.axes] = 0.0
        return drift

    def _convection_dominated(self, side: Side, diffusion: Array, drift: Array) -> Array:
        """Where the cell's Péclet number b·n h/(p² A) exceeds 1, the flux alone would not impose the side's slope."""
        width = self._space.side_width(side.axis, side.end) / self._space.degree**2
        return (side.normal * drift[side.axis] * width > diffusion[side.axis, side.axis]) & (not self._fitted)

    def _linearise_at_singular_sides(self, diffusion: Array) -> None:
        """Make A linear in the cells on a side where it rises steeply from zero.

        A polynomial through such a root ties the side's nodes to the curvature inside, which is unstable.
        """
        cells, shape = self._cells, self._cells.element
        for axis in set(self._method.singular) - set(self._method.alternating):
            chosen = self._space.on_side(axis, 0, cells.nodes)[cells.connectivity[:, : shape.vertices]].any(axis=1)
            linear = shape.linear.tabulate(shape.points)
            diffusion[chosen] = diffusion[chosen, :, : shape.vertices] @ linear.T
