"""The finite-element solution on one date. Points are the same on every rank, and methods are collective."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from stockloan_fem.pde.equation import straighten
from stockloan_fem.pde.regime import PDE
from stockloan_fem.planning.domain import Domain
from stockloan_fem.planning.method import Method
from stockloan_fem.problem import Array, Bound, Expression, Problem, derivatives, events, expressions
from stockloan_fem.problem.derivatives import Jet
from stockloan_fem.spaces.space import Space

from dolfinx import fem  # isort: skip


class Fields(NamedTuple):
    """At the owned nodes, just after the date's events."""

    value: Array  # U
    rate: Array  # ∂U/∂t
    multiplier: Array
    contact: dict[Bound, Array]
    nonlocal_rate: Array | None = None  # what jumps and changes of regime add to the equation


class Contact(NamedTuple):
    """Of points with an obstacle."""

    enclosed: Array  # whether all the nodes next to the point touch it
    share: Array  # the part of its cell's nodes that do


@dataclasses.dataclass(eq=False)
class Snapshot:
    pde: PDE
    domain: Domain
    method: Method
    space: Space
    time: float
    fields: Fields
    at_maturity: bool
    last_step: float  # its length, which is zero at maturity and in a steady state

    def __post_init__(self) -> None:
        self.equation, self.problem, time = self.pde.equation, self.pde.equation.problem, self.time
        #: Whether the value on this date is more than the finite-element function, and may have corners.
        self.eventful = self.at_maturity or any(event.before for event in events.on_date(self.problem, time))
        #: The domain's ends, in the states on this date.
        self.box = self.equation.to_states(time, self.space.box)
        #: The boundary's places on the rows that have been searched, by obstacle and level.
        self.crossings: dict[tuple[Bound, tuple[float, ...]], Array] = {}

    def values_only(self) -> "Snapshot":
        """The same without the fields that Greeks and boundaries need, so that many can be kept."""
        return dataclasses.replace(self, fields=Fields(self.fields.value, np.empty(0), np.empty(0), {}))

    def values(self, x: Array) -> Array:
        self.refuse_outside(x)
        return self.surface(x)

    def refuse_outside(self, x: Array) -> None:
        self.domain.refuse_outside(self.time, x, "ask for that point in `at`, or widen the domain")

    def surface(self, x: Array) -> Array:
        return self.floored(self.unclipped(x))

    def unclipped(self, x: Array) -> Array:
        """With the date's events and within the obstacles, but not held to the problem's floor."""
        after = events.payoff(self.problem, self.time) if self.at_maturity else self.after
        return events.before(self.problem, self.time, after, just_before=False)(x)

    def floored(self, values: Array) -> Array:
        """The floor only tidies. A value that is well below it shows an error, of the solve or of the floor."""
        if (floor := self.problem.floor) is None:
            return values
        return np.where((floor - self.method.tolerance / 2 < values) & (values < floor), floor, values)

    def exercised_by_event(self, x: Array, bound: Bound) -> Array:
        """Where the date's events let the holder (lower) or the issuer (upper) stop, and they do."""
        return events.exercised(self.problem, self.time, self.after, x, bound)

    def after(self, x: Array) -> Array:
        """Just after the date's events, and anywhere."""
        value = events.continued(self.interpolate, self.box, x, bool)
        for where, known in self.known(x):
            value = np.where(where, expressions.evaluate(known, self.time, x), value)
        return value

    def known(self, x: Array) -> list[tuple[Array, Expression]]:
        """The points at which the problem states the value, with the expression that does."""
        if not any(self.domain.ends_known):
            return []
        beyond = self.equation.to_mesh(self.time, x) >= self.domain.known[:, None]
        return [
            (row, state.known.value) for row, state in zip(beyond, self.problem.states) if state.known and row.any()
        ]

    def _on_mesh(self, x: Array) -> Array:
        return self.space.clamp(self.equation.to_mesh(self.time, x))

    def interpolate(self, x: Array) -> Array:
        """The finite-element function alone."""
        return self.space.interpolate(self.fields.value, self._on_mesh(x)) * self.equation.unit(self.time)

    def gap(self, x: Array, bound: Bound) -> Array:
        """From the obstacle to that function. It is positive where the contract is held."""
        return np.asarray(
            bound.sign * (self.interpolate(x) - expressions.evaluate(self.problem.obstacles[bound], self.time, x))
        )

    def residual(self, x: Array, jet: Jet, problem: Problem | None = None) -> Array:
        """Of the whole equation, for a function that is the value wherever a jump or a change of regime leads."""
        local = derivatives.residual(problem or self.problem, self.time, x, jet)
        if self.fields.nonlocal_rate is None:
            return local
        return local + self.space.interpolate(self.fields.nonlocal_rate, self._on_mesh(x)) * self.equation.unit(
            self.time
        )

    def jet_of(self, formula: Expression, x: Array) -> Jet:
        return derivatives.jet_of(self.problem, formula, self.time, x, self.domain.sizes)

    def loss(self, bound: Bound, x: Array, obstacle: Jet) -> Array:
        """What waiting on an obstacle costs a year. Zero where it is free, or a tie."""
        return derivatives.loss(self.problem, bound, obstacle, self.residual(x, obstacle))

    def jet(self, x: Array) -> Jet:
        """The finite-element function with its own derivatives."""
        space, equation, y = self.space, self.equation, self._on_mesh(x)
        nodes, reference = space.locate(y)
        picked = np.concatenate([space.pick(self._value_and_rate, nodes), space.pick(space.nodes, nodes)])
        offsets, axes = picked - picked[:, :, :1], range(space.dim)  # differences keep rounding out of a small cell

        def derivative(*along: int) -> Array:
            return np.asarray(np.einsum("fnk,nk->fn", offsets, space.element.tabulate(reference, along)))

        value, rate = derivative()[:2] + picked[:2, :, 0]
        first = np.array([derivative(i) for i in axes])
        second = np.array([[derivative(i, j) for j in axes] for i in axes])
        inverse = np.linalg.inv(first[:, 2:].transpose(2, 0, 1))
        gradient = np.einsum("nki,in->kn", inverse, first[:, 0])
        in_cell = second[:, :, 0] - np.einsum("ijkn,kn->ijn", second[:, :, 2:], gradient)
        hessian = np.einsum("nki,ijn,nlj->kln", inverse, in_cell, inverse)
        metric, curvature = equation.metric(self.time, y)
        hessian = (hessian - np.eye(space.dim)[:, :, None] * curvature * gradient) / (metric[:, None] * metric[None, :])
        gradient = gradient / metric
        theta = rate + equation.value_growth * value - (equation.mesh_velocity(self.time, x) * gradient).sum(axis=0)
        return Jet(*(equation.unit(self.time) * part for part in (value, gradient, hessian, theta)))

    @functools.cached_property
    def _value_and_rate(self) -> Array:
        return np.array([self.fields.value, self.fields.rate])

    def widths(self, x: Array) -> Array:
        """Of the points' cells, along each state."""
        y = self._on_mesh(x)
        return np.asarray(self.space.widths(y) * self.equation.metric(self.time, y)[0])

    def spacing(self, x: Array) -> Array:
        """The mean distance between nodes along the first state."""
        return np.asarray(self.widths(x)[0] / self.space.degree)

    def contact(self, x: Array, bound: Bound) -> Contact:
        element = self.space.element
        nodes, reference = self.space.locate(self._on_mesh(x))
        touching = self.space.pick(self.fields.contact[bound], nodes).astype(bool, copy=False)
        share = touching.sum(axis=1) / touching.shape[1]
        enclosed, cut = share == 1, np.flatnonzero((share > 0) & (share < 1))
        if cut.size:
            enclosed[cut] = (touching[cut] | ~element.nearest_nodes(reference[:, cut])).all(axis=1)
        return Contact(enclosed, share)

    @functools.cached_property
    def functions(self) -> tuple[fem.Function, fem.Function]:
        """The value and the multiplier, on a mesh whose coordinates are the states on this date."""
        space, equation, value = self.space, self.equation, self.fields.value
        if equation.moving and self.time != equation.start:
            space, value = self._moved()
        unit = equation.unit(self.time)
        return space.function(unit * value, "value"), space.function(unit * self.fields.multiplier, "multiplier")

    def _moved(self) -> tuple[Space, Array]:
        """The moving mesh where it is on this date, and U at its nodes."""
        space, equation, t = self.space, self.equation, self.time
        moved = space.mapped(lambda y: np.array(list(map(straighten, equation.coordinates, equation.to_states(t, y)))))
        if not equation.curved:
            return moved, self.fields.value
        # In the bounded coordinate the nodes within a cell do not move in step with its ends.
        return moved, space.sample(
            self.fields.value, equation.to_mesh(t, equation.to_states(equation.start, moved.nodes))
        )
