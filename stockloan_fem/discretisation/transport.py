"""Lagrange–Galerkin transport: the matrix that takes W to ∫ W(foot of x) v(x) dx, for one step size."""

from collections.abc import Callable

import numpy as np

from stockloan_fem.discretisation.characteristics import Velocity
from stockloan_fem.discretisation.equation import Equation
from stockloan_fem.discretisation.grid import Grid
from stockloan_fem.discretisation.operator import Operator
from stockloan_fem.problem import Array, Extrapolate, Slope, Value
from stockloan_fem.runtime import Vector

#: What a side's condition adds for feet beyond it, given the time and the years of the explicit step.
type Rise = Callable[[float, float], Array]


class Transport:
    """With Gauss–Lobatto quadrature the feet are those of the nodes; with Gauss, of its points in each cell.

    A foot that leaves the domain takes the value on the side, continued by that side's condition:
    Taylor's formula for a slope, the formula itself for a value, and a straight line otherwise.
    """

    def __init__(self, operator: Operator, velocity: Velocity, time: float, size: float) -> None:
        space, equation, late = operator.space, operator.equation, time + size
        self._mass = operator.weights
        origins, lean, self._integral = space.nodes, None, None
        if not operator.lumped:
            origins, self._integral = operator.gauss_rule
        if not velocity.whole:
            assert isinstance(space, Grid)
            lean = space.lean()
        feet = velocity.feet(origins, lean, time, size)
        inside = space.clamp(feet)
        if lean is not None:
            inside[0] = feet[0] + lean * (inside[1] - feet[1])

        def weights(points: Array) -> tuple[Array, Array]:
            return space.weights(points) if lean is None else space.column_weights(points[1])  # type: ignore[attr-defined]

        nodes, table = weights(inside)
        self._beyond: list[tuple[Array, Rise]] = []
        reached = inside.copy()  # a foot beyond a corner is continued over one side after the other
        for side in operator.sides:
            axis = side.axis
            rows = np.flatnonzero(side.normal * (feet[axis] - inside[axis]) > 0)
            if lean is not None and axis == 0:
                continue
            start = reached[:, rows]
            moved = slice(None) if lean is not None else axis
            reached[moved, rows] = feet[moved, rows]
            if isinstance(side.condition, Extrapolate):
                way = np.zeros_like(feet)
                way[:, rows] = reached[:, rows] - start
                part = np.minimum(1.0, 0.1 * np.ptp(space.box[axis]) / np.maximum(np.abs(way[axis]), 1e-300))
                mirror, mirror_table = weights(space.clamp(inside - part * way))
                gain = ((way[axis] != 0) / part)[:, None]
                on_side = table[:, : mirror.shape[1]] * gain
                nodes = np.hstack([nodes, nodes[:, : mirror.shape[1]], mirror])
                table = np.hstack([table, on_side, -gain * mirror_table])
            elif len(rows) and isinstance(side.condition, Slope):
                self._beyond.append((rows, _slope_rise(equation, side.condition, axis, start, reached[:, rows], late)))
            elif len(rows) and isinstance(side.condition, Value):
                pace = velocity(late, np.hstack([start, reached[:, rows]]))
                pace[0] += 0.0 if lean is None else np.tile(lean[rows], 2) * pace[-1]
                self._beyond.append((rows, _value_rise(equation, side.condition, start, reached[:, rows], pace, size)))
        if nodes.shape[1] > len(space.element.order) or (lean is not None and nodes.shape[1] > space.degree + 1):
            nodes, table = _merge(nodes, table)
        self._matrix = space.matrix(nodes, table, self._mass if operator.lumped else None, plain=operator.lumped)
        if self._integral is not None:
            self._matrix = self._integral.transposeMatMult(self._matrix)
            self._extra = Vector(space.comm, origins.shape[1])

    def apply(self, carried: Vector, time: float, explicit: float, out: Vector) -> None:
        """`carried` is the value at `time` after an explicit step of that many years."""
        self._matrix.mult(carried.vec, out.vec)
        if self._integral is None:
            for rows, rise in self._beyond:
                out.array[rows] += self._mass[rows] * rise(time, explicit)
            return
        self._extra.array[:] = 0.0
        for rows, rise in self._beyond:
            self._extra.array[rows] += rise(time, explicit)
        self._integral.multTransposeAdd(self._extra.vec, out.vec, out.vec)


def _slope_rise(equation: Equation, side: Slope, axis: int, start: Array, end: Array, time: float) -> Rise:
    """Of the explicit step's own terms, only the discount is known to act on the slope."""
    middle, distance = (start + end) / 2, end[axis] - start[axis]
    rate = equation.discount(time, start)
    return lambda t, years: distance * (1 - years * rate) * equation.slope(side.slope, axis, t, middle)


def _value_rise(equation: Equation, side: Value, start: Array, end: Array, velocity: Array, size: float) -> Rise:
    """The explicit step is the formula's own rate of change along the characteristics."""
    both, instant = np.hstack([start, end]), 1e-3 * size
    upstream = both - instant * velocity

    def rise(t: float, years: float) -> Array:
        now = equation.data(side.value, t, both)
        carried = now + years / instant * (equation.data(side.value, t - instant, upstream) - now) if years else now
        return carried[start.shape[1] :] - carried[: start.shape[1]]

    return rise


def _merge(nodes: Array, table: Array) -> tuple[Array, Array]:
    """Add up the weights that one row gives to the same node."""
    order = np.argsort(nodes, axis=1, kind="stable")
    nodes, table = np.take_along_axis(nodes, order, 1), np.take_along_axis(table, order, 1)
    for k in range(1, nodes.shape[1]):
        same = nodes[:, k] == nodes[:, k - 1]
        table[same, k] += table[same, k - 1]
        table[same, k - 1] = 0.0
    return nodes, table
