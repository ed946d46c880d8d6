"""The finite-element solution on one date. Points are the same on every rank, and methods are collective."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from stockloan_fem import boundary, events, expressions
from stockloan_fem.derivatives import Jet
from stockloan_fem.discretisation.basis import lagrange
from stockloan_fem.discretisation.equation import straighten
from stockloan_fem.discretisation.grid import Grid
from stockloan_fem.discretisation.layout import Layout
from stockloan_fem.discretisation.space import Space
from stockloan_fem.problem import Array, Problem

VALUE, RATE, CONTACT, MULTIPLIER = range(4)


class Snapshot:
    def __init__(self, layout: Layout, space: Space, time: float, fields: Array, exact: bool, last_step: float) -> None:
        """`fields` holds U, ∂U/∂t, the contact (1 lower, −2 upper, −1 both) and the multiplier.

        They are those just after the date's events. With `exact`, the date is maturity.
        """
        self.layout, self.space, self.time, self.fields, self.exact = layout, space, time, fields, exact
        self.last_step = last_step
        self.equation, self.problem = layout.equation, layout.problem
        self.eventful = exact or any(event.before for event in events.on_date(self.problem, time))
        #: The boundary's places on the rows that have been searched, by obstacle and height.
        self.crossings: dict[tuple[float, float], Array] = {}

    def values(self, x: Array) -> Array:
        """With the date's events, and within the obstacles."""
        self.refuse_outside(x)
        return self.surface(x)

    def refuse_outside(self, x: Array) -> None:
        self.layout.refuse_outside(self.time, x, "ask for that point in `at`, or widen the domain")

    def surface(self, x: Array) -> Array:
        after = functools.partial(expressions.evaluate, self.problem.payoff, self.time) if self.exact else self._after
        value = events.before(self.problem, self.time, after, just_before=False)(x)
        return value if self.problem.floor is None else np.maximum(value, self.problem.floor)

    def chosen(self, x: Array, sign: float) -> Array:
        """Where the date's events let the holder (+1) or the issuer (−1) stop, and they do.

        There a slightly better value of going on changes nothing, and a far better one does.
        """
        problem = self.problem
        plain = self._without_obstacles

        def before(change: float) -> Array:
            def after(z: Array) -> Array:
                return events.within_obstacles(problem, self.time, z, self._after(z)) + sign * change * problem.scale

            return events.before(plain, self.time, after, just_before=False)(x)

        value = before(0.0)
        # To take nothing is no exercise, though rounding may put the value of going on below it.
        worth = value != 0 if problem.floor is None else value > problem.floor
        return np.asarray(worth & (before(1e-11) == value) & (sign * (before(1e9) - value) > 0))

    @functools.cached_property
    def _without_obstacles(self) -> Problem:
        return dataclasses.replace(self.problem, lower=None, upper=None)

    def _after(self, x: Array) -> Array:
        value = events.continued(self.interpolate, self.equation.to_states(self.time, self.space.box), x, bool)
        for where, known in self.known(x):
            value = np.where(where, expressions.evaluate(known, self.time, x), value)
        return value

    def known(self, x: Array) -> list[tuple[Array, Any]]:
        """The points at which the problem states the value, with the expression that does."""
        beyond = self.equation.to_mesh(self.time, x) >= self.layout.known[:, None]
        return [
            (row, state.known.value) for row, state in zip(beyond, self.problem.states) if state.known and row.any()
        ]

    def locate(self, x: Array) -> tuple[Array, Array]:
        return self.space.locate(self.space.clamp(self.equation.to_mesh(self.time, x)))

    def interpolate(self, x: Array) -> Array:
        nodes, reference = self.locate(x)
        if self.space.dim == self.space.degree == 1 and isinstance(self.space, Grid) and self.space.total > 3:
            return self._cubic(self.space.columns, nodes[:, 0], self.space.clamp(self.equation.to_mesh(self.time, x)))
        values = self.space.pick(self.fields[VALUE], nodes)
        return np.asarray((values * self.space.element.tabulate(reference)).sum(axis=1) * self.equation.unit(self.time))

    def _cubic(self, places: Array, cells: Array, y: Array) -> Array:
        """As finite differences are read. A straight line's error would hide the scheme's own order."""
        nodes = np.clip(cells - 1, 0, len(places) - 4)[:, None] + np.arange(4)
        at, values = places[nodes].T, self.space.pick(self.fields[VALUE], nodes).T
        return np.asarray((values * lagrange(at, y)).sum(axis=0) * self.equation.unit(self.time))

    def jet(self, x: Array) -> tuple[Jet, Array]:
        """The finite-element function's own derivatives, and the widths of the points' cells in the states."""
        space, dim, t = self.space, self.space.dim, self.time
        nodes, reference = self.locate(x)
        picked = np.concatenate([space.pick(self.fields[:CONTACT], nodes), space.pick(space.nodes, nodes)])
        base, offsets = picked[:, :, :1], picked - picked[:, :, :1]

        def derivative(*axes: int) -> Array:
            table = space.element.tabulate(reference, (axes.count(0), axes.count(1)))
            return np.asarray(np.einsum("fnk,nk->fn", offsets, table))

        value, rate, *coordinates = derivative() + base[:, :, 0]
        first = np.array([derivative(i) for i in range(dim)])
        second = np.array([[derivative(i, j) for j in range(dim)] for i in range(dim)])
        jacobian = first[:, 2:].transpose(2, 0, 1)
        inverse = 1 / jacobian if dim == 1 else np.linalg.inv(jacobian)
        gradient = np.einsum("nki,in->kn", inverse, first[:, VALUE])
        curvature = second[:, :, VALUE] - np.einsum("ijkn,kn->ijn", second[:, :, 2:], gradient)
        hessian = np.einsum("nki,ijn,nlj->kln", inverse, curvature, inverse)
        stretch, bend = self.equation.stretch(t, np.array(coordinates))
        hessian = (hessian - np.eye(dim)[:, :, None] * bend * gradient) / (stretch[:, None] * stretch[None, :])
        gradient = gradient / stretch
        theta = rate + self.equation.value_growth * value - (self.equation.growth * x * gradient).sum(axis=0)
        unit, widths = self.equation.unit(t), np.abs(first[:, 2:]).max(axis=0) * stretch
        if isinstance(space, Grid):
            widths[0] = first[0, 2] * stretch[0]
        return Jet(unit * value, unit * gradient, unit * hessian, unit * theta), widths

    def contact(self, x: Array, sign: float) -> tuple[Array, Array]:
        """Whether all the nodes next to each point touch an obstacle, and what part of its cell's nodes do."""
        element = self.space.element
        nodes, reference = self.locate(x)
        touching = self.touching(self.space.pick(self.fields[CONTACT], nodes), sign)
        share = touching.sum(axis=1) / touching.shape[1]
        found, cut = share == 1, np.flatnonzero((share > 0) & (share < 1))
        if cut.size:
            below = np.clip(np.searchsorted(element.nodes, reference[:, cut] + 1e-9) - 1, 0, element.degree)
            above = np.clip(np.searchsorted(element.nodes, reference[:, cut] - 1e-9), 0, element.degree)
            places = element.places[:, element.order][:, None, :]
            beside = ((places >= below[:, :, None]) & (places <= above[:, :, None])).all(axis=0)
            found[cut] = (touching[cut] | ~beside).all(axis=1)
        return found, share

    @staticmethod
    def touching(contact: Array, sign: float) -> Array:
        return np.abs(contact) == 1 if sign > 0 else contact < 0

    def boundary(self, across: Any, obstacle: str) -> Array:
        return boundary.locate(self, across, obstacle)

    @functools.cached_property
    def functions(self) -> tuple[Any, Any]:
        """The value and the multiplier, on a mesh whose coordinates are the states on this date."""
        space, t, equation, value = self.space, self.time, self.equation, self.fields[VALUE]
        if equation.moving and t != equation.start:
            assert isinstance(space, Grid)
            space, value = self._moved(space)
        unit = equation.unit(t) if math.isfinite(t) else 1.0
        return space.function(unit * value, "value"), space.function(unit * self.fields[MULTIPLIER], "multiplier")

    def _moved(self, grid: Grid) -> tuple[Grid, Array]:
        """The moving grid where it is on this date, and U at its nodes."""
        equation, t = self.equation, self.time
        factors = np.exp(equation.growth[:, 0] * (t - equation.start))
        if not equation.curved:
            return grid.scaled(factors), self.fields[VALUE]
        axes = [
            straighten(kind, equation.to_states(t, np.tile(axis, (grid.dim, 1)))[i])
            for i, (kind, axis) in enumerate(zip(equation.coordinates, grid.axes))
        ]
        moved, source, sampled = Grid(grid.comm, axes, grid.degree), grid.vector(), grid.vector()
        # In the bounded coordinate the nodes within a cell do not move in step with its ends.
        places = equation.to_mesh(t, equation.to_states(equation.start, moved.nodes))
        source.array[:] = self.fields[VALUE]
        grid.sampler(grid.clamp(places)).mult(source.vec, sampled.vec)
        return moved, sampled.array.copy()
