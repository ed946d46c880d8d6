"""Lagrange–Galerkin transport: the matrix that takes W to ∫ W(foot of x) v(x) dx, for one step size."""

from typing import Any

import numpy as np

from stockloan_fem.discretisation.characteristics import Velocity
from stockloan_fem.discretisation.grid import Grid
from stockloan_fem.discretisation.operator import Operator
from stockloan_fem.problem import Array, Extrapolate, Slope, Value
from stockloan_fem.runtime import Vector


class Transport:
    """With Gauss–Lobatto quadrature the feet are those of the nodes; with Gauss, of its points in each cell.

    A foot that leaves the domain takes the value on the side, continued by that side's condition:
    Taylor's formula for a slope, the formula itself for a value, and a straight line otherwise.
    """

    def __init__(self, operator: Operator, velocity: Velocity, time: float, size: float) -> None:
        space, self._equation = operator.space, operator.equation
        self._mass = operator.weights if operator.lumped else None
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
        self._beyond: list[tuple[Any, int, Array, Array, Array]] = []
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
            elif len(rows):
                self._beyond.append((side.condition, axis, rows, start, reached[:, rows]))
        if nodes.shape[1] > len(space.element.order) or (lean is not None and nodes.shape[1] > space.degree + 1):
            nodes, table = _merge(nodes, table)
        self._matrix = space.matrix(nodes, table, self._mass)
        if self._integral is not None:
            self._matrix = self._integral.transposeMatMult(self._matrix)
            self._extra = Vector(space.comm, origins.shape[1])
        self._rates = [self._equation.discount(time + size, start) for *_, start, _ in self._beyond]

    def apply(self, carried: Vector, time: float, explicit: float, out: Vector) -> None:
        """`carried` is the value at `time` after an explicit step of that many years."""
        self._matrix.mult(carried.vec, out.vec)
        if self._mass is None:
            self._extra.array[:] = 0.0
        for (condition, axis, rows, start, end), rate in zip(self._beyond, self._rates):
            if isinstance(condition, Slope):
                rise = (end[axis] - start[axis]) * self._equation.slope(condition.slope, axis, time, (start + end) / 2)
            else:
                assert isinstance(condition, Value)
                rise = self._equation.data(condition.value, time, end) - self._equation.data(
                    condition.value, time, start
                )
            rise *= 1 - explicit * rate
            if self._mass is None:
                self._extra.array[rows] += rise
            else:
                out.array[rows] += self._mass[rows] * rise
        if self._integral is not None:
            self._integral.multTransposeAdd(self._extra.vec, out.vec, out.vec)


def _merge(nodes: Array, table: Array) -> tuple[Array, Array]:
    """Add up the weights that one row gives to the same node."""
    order = np.argsort(nodes, axis=1, kind="stable")
    nodes, table = np.take_along_axis(nodes, order, 1), np.take_along_axis(table, order, 1)
    for k in range(1, nodes.shape[1]):
        same = nodes[:, k] == nodes[:, k - 1]
        table[same, k] += table[same, k - 1]
        table[same, k - 1] = 0.0
    return nodes, table
