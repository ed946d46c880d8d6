"""Lagrange–Galerkin transport: the matrix that takes W to ∫ W(foot of x) v(x) dx, for one step size."""

import functools
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from stockloan_fem.operators.discretisation import Discretisation
from stockloan_fem.pde.sides import Side
from stockloan_fem.problem import Array, Expression, Extrapolate, Robin, Slope, Value, events
from stockloan_fem.runtime.backend import PETSc
from stockloan_fem.spaces.grid import Grid

#: What a side's condition adds for feet beyond it, given the time and the years of the explicit step.
type Increment = Callable[[float, float], Array]


class Transport:
    """With Gauss–Lobatto quadrature the feet are those of the nodes, and with Gauss's those of the quadrature points.

    A foot that leaves the domain takes the value on the side, continued by that side's condition:
    Taylor's formula for a slope, the formula itself for a value, and a straight line otherwise.
    A path that crosses a barrier ends there.
    """

    def __init__(
        self, mesh: Discretisation, sides: Sequence[Side], time: float, size: float, as_matrix: bool = False
    ) -> None:
        space, mass, velocity = mesh.space, mesh.mass, mesh.velocity
        assert velocity is not None
        self._space, self._mass, self._equation, self._velocity = space, mass, mesh.equation, velocity
        self._late, self._size = time + size, size
        self._increments: list[tuple[Array, Increment]] = []
        origins = space.nodes if mass.lumped else mass.gauss_rule[0]
        shear = 0.0 if velocity.whole else space.shear
        sides = [side for side in sides if side.condition is not None and side.axis in velocity.axes]
        feet = velocity.feet(origins, shear, time, size)
        # Along one state the weights are quicker to compute than to store, unless a side's condition changes them.
        as_matrix |= velocity.whole or len(velocity.axes) > 1
        if as_matrix or any(isinstance(side.condition, Extrapolate | Robin) for side in sides):
            self._matrix, self._columns = space.matrix(*self._weights(origins, feet, shear, sides, True)), None
        else:
            self._weights(origins, feet, shear, sides, False)
            self._columns = cast(Grid, space).columns(feet[velocity.axes[0]])

    def at_feet(self, values: Array, time: float, explicit: float) -> Array:
        """The nodal `values` W at the feet. They hold at `time`, and include an explicit step of that length."""
        moved = self._columns.interpolate(values[None])[0] if self._columns else self._multiplied(values)
        for rows, increment in self._increments:
            moved[rows] += increment(time, explicit)
        return moved

    def load(self, values: Array, time: float, explicit: float) -> Array:
        """B W, which is `at_feet` integrated against the basis."""
        mass, moved = self._mass, self.at_feet(values, time, explicit)
        if mass.lumped:
            return np.multiply(moved, mass.weights, out=moved)
        (_, at_points), integrals = mass.at_nodes_and_points, self._space.vector()
        at_points.array[:] = moved
        mass.gauss_rule[1].multTranspose(at_points.vec, integrals.vec)
        return integrals.array

    def _multiplied(self, values: Array) -> Array:
        source, result = self._mass.at_nodes_and_points
        source.array[:] = values
        self._matrix.mult(source.vec, result.vec)
        return result.array.copy()

    def interpolate(self, fields: Array) -> Array:
        """Each row of nodal `fields` at the nodes' feet, without what the sides' conditions add."""
        if self._columns:
            return self._columns.interpolate(fields)
        return np.array([self._space.apply(self._matrix.mult, values) for values in fields])

    def matrix(self) -> PETSc.Mat:
        """B, with the entries ∫ φⱼ(foot of x) φᵢ(x) dx."""
        mass = self._mass
        return mass.matrix.matMult(self._matrix) if mass.lumped else mass.gauss_rule[1].transposeMatMult(self._matrix)

    def _basis(self, points: Array) -> tuple[Array, Array]:
        if self._velocity.whole:
            return self._space.basis(points)
        return self._space.basis_along(self._velocity.axes, points)

    def _weights(
        self, origins: Array, feet: Array, shear: Array | float, sides: Sequence[Side], wanted: bool
    ) -> tuple[Array, Array]:
        """Move the `feet` into the domain and note the sides' increments. If `wanted`, return the basis there."""
        space, axes = self._space, self._velocity.axes
        leaving = ((feet[k] < space.box[k, 0]) | (feet[k] > space.box[k, 1]) for k in axes)
        beyond = np.flatnonzero(functools.reduce(np.logical_or, leaving))
        outside = np.take(feet, beyond, axis=1)
        shears = shear if isinstance(shear, np.ndarray) else np.full(feet.shape[1], shear)
        inside = feet  # in place, as few feet leave the domain
        inside[:, beyond] = space.clamp(outside)
        if not self._velocity.whole:
            inside[0, beyond] = outside[0] + shears[beyond] * (inside[1, beyond] - outside[1])
        nodes, table = on_sides = self._basis(inside) if wanted else (np.empty(0), np.empty(0))
        reached = inside[:, beyond]  # a foot beyond a corner is continued over one side after the other
        for side in sides:
            past = side.normal * (outside[side.axis] - reached[side.axis]) > 0
            rows, start = beyond[past], reached[:, past]
            for axis in (0, 1) if side.axis == 1 and not self._velocity.whole else (side.axis,):
                reached[axis, past] = outside[axis, past]
            end = reached[:, past]
            match side.condition:
                case Extrapolate():
                    overshoot = np.zeros_like(feet)
                    overshoot[:, rows] = end - start
                    # The increment over the overshoot is that over a fraction of it, mirrored back into the domain.
                    across = overshoot[side.axis]
                    fraction = np.minimum(1.0, 0.1 * np.ptp(space.box[side.axis]) / np.maximum(np.abs(across), 1e-300))
                    mirror, mirror_table = self._basis(space.clamp(inside - fraction * overshoot))
                    factor = np.where(across != 0, 1 / fraction, 0.0)[:, None]
                    nodes = np.hstack([nodes, on_sides[0], mirror])
                    table = np.hstack([table, factor * on_sides[1], -factor * mirror_table])
                case Slope(slope) if len(rows):
                    self._increments.append((rows, self._by_slope(side, slope, start, end)))
                case Robin(a, b) if len(rows):
                    self._increments.append((rows, self._by_slope(side, b, start, end)))
                    rate = self._equation.unit(self._late) * self._equation.derivative(a, side.axis, self._late, start)
                    table[rows] *= np.exp(rate * (end[side.axis] - start[side.axis]))[:, None]
                case Value(value) if len(rows) and side.axis == 0 and side.end in self._equation.problem.barriers:
                    table[rows] = 0.0
                    self._increments.append((rows, self._at_barrier(value, origins[0, rows], start, end[0])))
                case Value(value) if len(rows):
                    self._increments.append((rows, self._by_value(side, value, start, end, shears[rows])))
        return nodes, table

    def _by_slope(self, side: Side, slope: Expression, start: Array, end: Array) -> Increment:
        """Distance times slope. Of the explicit step's terms, only the discount is known to act on the slope."""
        equation, middle, distance = self._equation, (start + end) / 2, end[side.axis] - start[side.axis]
        rate = equation.discount(self._late - 1e-9 * self._size, start)

        def increment(t: float, years: float) -> Array:
            return distance * (1 - years * rate) * equation.derivative(slope, side.axis, t, middle)

        return _evaluated_once(increment) if side.steady else increment

    def _at_barrier(self, rebate: Expression, origins: Array, crossings: Array, feet: Array) -> Increment:
        """A path that crosses a barrier is paid g there, s years before the step's end. The scheme will discount
        over the whole step, so the foot gets the value that is worth g at the crossing: g e^{cs} − f s."""
        equation, late = self._equation, self._late - 1e-9 * self._size
        fraction = np.clip((feet - crossings[0]) / (feet - origins), 0.0, 1.0)
        rate, left = equation.discount(late, crossings), fraction * self._size

        def increment(t: float, years: float) -> Array:
            times = events.inside(t, t - self._size), events.inside(t - self._size, t)
            at_end, at_start = (equation.data(rebate, time, crossings) for time in times)
            flow = equation.data(equation.problem.cash_flow, times[0], crossings)
            value = (at_end + fraction * (at_start - at_end)) * np.exp(rate * left) - flow * left
            return np.asarray(value + years * (flow - rate * value))

        return increment

    def _by_value(self, side: Side, formula: Expression, start: Array, end: Array, shear: Array) -> Increment:
        """g(foot) − g(side). The explicit step is g's own rate of change along the characteristics."""
        equation, both, instant = self._equation, np.hstack([start, end]), 1e-3 * self._size
        velocity = self._velocity(self._late - 1e-9 * self._size, both)
        if shear.any():
            velocity[0] += np.concatenate([shear, shear]) * velocity[1]
        upstream, count = both - instant * velocity, start.shape[1]

        def increment(t: float, years: float) -> Array:
            value = equation.data(formula, t, both)
            if years:
                value = value + years / instant * (equation.data(formula, t - instant, upstream) - value)
            return value[count:] - value[:count]

        return _evaluated_once(increment) if side.steady else increment


def _evaluated_once(increment: Increment) -> Increment:
    """Cache the increment of a condition that does not change with time, by the length of the explicit step."""
    known: dict[float, Array] = {}
    return lambda t, years: known[years] if years in known else known.setdefault(years, increment(t, years))
