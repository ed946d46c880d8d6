"""Lagrange–Galerkin transport: the matrix that takes W to ∫ W(foot of x) v(x) dx, for one step size."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from stockloan_fem.operators.characteristics import Velocity
from stockloan_fem.operators.discretisation import Discretisation
from stockloan_fem.pde.sides import Side
from stockloan_fem.problem import Array, Expression, Extrapolate, Robin, Slope, Value, events
from stockloan_fem.runtime.backend import PETSc

#: What a side's condition adds for feet beyond it, given the time and the years of the explicit step.
type Increment = Callable[[float, float], Array]


class Transport:
    """With Gauss–Lobatto quadrature the feet are those of the nodes, and with Gauss's those of the quadrature points.

    A foot that leaves the domain takes the value on the side, continued by that side's condition:
    Taylor's formula for a slope, the formula itself for a value, and a straight line otherwise.
    A path that crosses a barrier ends there.
    """

    def __init__(self, mesh: Discretisation, velocity: Velocity, time: float, size: float) -> None:
        space, mass = mesh.space, mesh.mass
        self._space, self._mass, self._equation, self._velocity = space, mass, mesh.equation, velocity
        self._barriers = mesh.equation.problem.barriers
        self._late, self._size = time + size, size
        self._increments: list[tuple[Array, Increment]] = []
        origins = space.nodes if mass.lumped else mass.gauss_rule[0]
        shear = 0.0 if velocity.whole else space.shear
        nodes, table = self._weights(origins, velocity.feet(origins, shear, time, size), shear, mesh.pde.sides)
        self._matrix = space.matrix(nodes, table)

    def apply(self, values: Array, time: float, explicit: float) -> Array:
        """`values` are those at `time`, after an explicit step of so many years."""
        mass = self._mass
        source, result = mass.at_nodes_and_points
        source.array[:] = values
        self._matrix.mult(source.vec, result.vec)
        at_feet = result.array
        for rows, increment in self._increments:
            at_feet[rows] += increment(time, explicit)
        if mass.lumped:
            return at_feet * mass.weights
        integrals = self._space.vector()
        mass.gauss_rule[1].multTranspose(result.vec, integrals.vec)
        return integrals.array

    def matrix(self) -> PETSc.Mat:
        """B, with the entries ∫ φⱼ(foot of x) φᵢ(x) dx."""
        mass = self._mass
        return mass.matrix.matMult(self._matrix) if mass.lumped else mass.gauss_rule[1].transposeMatMult(self._matrix)

    def _basis(self, points: Array) -> tuple[Array, Array]:
        if self._velocity.whole:
            return self._space.basis(points)
        return self._space.basis_along(self._velocity.axes, points)

    def _weights(self, origins: Array, feet: Array, shear: Array | float, sides: Sequence[Side]) -> tuple[Array, Array]:
        space, axes = self._space, self._velocity.axes
        leaving = ((feet[k] < space.box[k, 0]) | (feet[k] > space.box[k, 1]) for k in axes)
        beyond = np.flatnonzero(functools.reduce(np.logical_or, leaving))
        outside = np.take(feet, beyond, axis=1)
        shears = shear if isinstance(shear, np.ndarray) else np.full(feet.shape[1], shear)
        inside = feet  # in place, as few feet leave the domain
        inside[:, beyond] = space.clamp(outside)
        if not self._velocity.whole:
            inside[0, beyond] = outside[0] + shears[beyond] * (inside[1, beyond] - outside[1])
        nodes, table = on_sides = self._basis(inside)
        reached = inside[:, beyond]  # a foot beyond a corner is continued over one side after the other
        for side in sides:
            if side.condition is None or side.axis not in axes:
                continue
            past = side.normal * (outside[side.axis] - reached[side.axis]) > 0
            rows, start = beyond[past], reached[:, past]
            for axis in (0, 1) if side.axis == 1 and not self._velocity.whole else (side.axis,):
                reached[axis, past] = outside[axis, past]
            end = reached[:, past]
            if isinstance(side.condition, Extrapolate):
                way = np.zeros_like(feet)
                way[:, rows] = end - start
                more_nodes, more = self._by_extrapolation(side, inside, way, *on_sides)
                nodes, table = np.hstack([nodes, more_nodes]), np.hstack([table, more])
            elif len(rows) and isinstance(side.condition, Slope):
                self._increments.append((rows, self._by_slope(side, side.condition.slope, start, end)))
            elif len(rows) and isinstance(robin := side.condition, Robin):
                self._increments.append((rows, self._by_slope(side, robin.b, start, end)))
                a = self._equation.unit(self._late) * self._equation.derivative(robin.a, side.axis, self._late, start)
                table[rows] *= np.exp(a * (end[side.axis] - start[side.axis]))[:, None]
            elif len(rows) and isinstance(side.condition, Value) and side.axis == 0 and side.end in self._barriers:
                table[rows] = 0.0
                self._increments.append((rows, self._at_barrier(side.condition, origins[0, rows], start, end[0])))
            elif len(rows) and isinstance(side.condition, Value):
                self._increments.append((rows, self._by_value(side, side.condition.value, start, end, shears[rows])))
        return nodes, table

    def _by_extrapolation(
        self, side: Side, inside: Array, way: Array, nodes: Array, table: Array
    ) -> tuple[Array, Array]:
        """The weights that add the increment along the `way`, from the slope on the way back into the domain."""
        across = way[side.axis]
        part = np.minimum(1.0, 0.1 * np.ptp(self._space.box[side.axis]) / np.maximum(np.abs(across), 1e-300))
        mirror, mirror_table = self._basis(self._space.clamp(inside - part * way))
        factor = np.where(across != 0, 1 / part, 0.0)[:, None]
        return np.hstack([nodes, mirror]), np.hstack([factor * table, -factor * mirror_table])

    def _by_slope(self, side: Side, slope: Expression, start: Array, end: Array) -> Increment:
        """Distance times slope. Of the explicit step's terms, only the discount is known to act on the slope."""
        equation, middle, distance = self._equation, (start + end) / 2, end[side.axis] - start[side.axis]
        rate = equation.discount(self._late - 1e-9 * self._size, start)

        def increment(t: float, years: float) -> Array:
            return distance * (1 - years * rate) * equation.derivative(slope, side.axis, t, middle)

        return _evaluated_once(increment) if side.steady else increment

    def _at_barrier(self, side: Value, origins: Array, crossings: Array, feet: Array) -> Increment:
        """A path that crosses a barrier is paid g there, s years before the step's end. The scheme will discount
        over the whole step, so the foot gets the value that is worth g at the crossing: g e^{cs} − f s."""
        equation, late = self._equation, self._late - 1e-9 * self._size
        part = np.clip((feet - crossings[0]) / (feet - origins), 0.0, 1.0)
        rate, left = equation.discount(late, crossings), part * self._size

        def increment(t: float, years: float) -> Array:
            times = events.inside(t, t - self._size), events.inside(t - self._size, t)
            at_end, at_start = (equation.data(side.value, time, crossings) for time in times)
            flow = equation.data(equation.problem.cash_flow, times[0], crossings)
            value = (at_end + part * (at_start - at_end)) * np.exp(rate * left) - flow * left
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
    """For a condition that does not change with time."""
    known: dict[float, Array] = {}
    return lambda t, years: known[years] if years in known else known.setdefault(years, increment(t, years))
