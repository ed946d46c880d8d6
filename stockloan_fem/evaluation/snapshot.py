"""The finite-element solution on one date. Points are the same on every rank, and methods are collective."""

import dataclasses
import functools
import math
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
    enclosed: Array  # whether all the nodes next to a point are in contact with the obstacle
    share: Array  # the fraction of the nodes of the point's cell that are


@dataclasses.dataclass(eq=False)
class Snapshot:
    pde: PDE
    domain: Domain
    method: Method
    space: Space
    time: float
    fields: Fields
    at_maturity: bool
    last_step: float  # Δt, which is zero at maturity and in a steady state

    def __post_init__(self) -> None:
        self.equation, self.problem, time = self.pde.equation, self.pde.equation.problem, self.time
        #: Whether the value on this date is more than the finite-element function, and may have kinks.
        self.on_event_date = self.at_maturity or any(event.before for event in events.on_date(self.problem, time))
        #: The domain's ends, in the states on this date.
        self.box = self.equation.to_states(time, self.space.box)
        #: The free boundary's positions on the rows that have been searched, by obstacle and level.
        self.boundary_cache: dict[tuple[Bound, tuple[float, ...]], Array] = {}

    def values(self, x: Array) -> Array:
        self.refuse_outside(x)
        return self.value_before_events(x)

    def refuse_outside(self, x: Array) -> None:
        self.domain.refuse_outside(self.time, x, "ask for that point in `at`, or widen the domain")

    def value_before_events(self, x: Array) -> Array:
        return self.floored(self.unfloored(x))

    def unfloored(self, x: Array) -> Array:
        """The value before the date's events and within the obstacles, but not raised to the problem's floor."""
        after = events.payoff(self.problem, self.time) if self.at_maturity else self.value_after_events
        return events.before(self.problem, self.time, after, just_before=False)(x)

    def floored(self, values: Array) -> Array:
        """Raise values just under the floor to it. Lower ones stay: they show an error in the solve or the floor."""
        if (floor := self.problem.floor) is None:
            return values
        return np.where((floor - self.method.tolerance / 2 < values) & (values < floor), floor, values)

    def exercised_by_event(self, x: Array, bound: Bound) -> Array:
        """Where the date's events let the holder (lower) or the issuer (upper) stop, and they do."""
        return events.exercised(self.problem, self.time, self.value_after_events, x, bound)

    def value_after_events(self, x: Array) -> Array:
        """The value just after the date's events, extrapolated linearly beyond the mesh."""
        value = events.extrapolated(self.interpolate, self.box, x, bool)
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

    def interpolate(self, x: Array, field: Array | None = None) -> Array:
        """The finite-element function of the value, or of another nodal `field`, in units of money."""
        nodal = self.fields.value if field is None else field
        return self.space.interpolate(nodal, self._on_mesh(x)) * self.equation.unit(self.time)

    def obstacle(self, x: Array, bound: Bound) -> Array:
        return expressions.evaluate(self.problem.obstacles[bound], self.time, x)

    def gap(self, x: Array, bound: Bound) -> Array:
        """±(V − g) for the finite-element function V and the obstacle g. It is positive in the continuation region."""
        return np.asarray(bound.sign * (self.interpolate(x) - self.obstacle(x, bound)))

    def residual(self, x: Array, jet: Jet, problem: Problem | None = None) -> Array:
        """V_t + ℒV + f for a `jet`. The terms of jumps and of regime switching are taken from the solution."""
        local = derivatives.residual(problem or self.problem, self.time, x, jet)
        return local if self.fields.nonlocal_rate is None else local + self.interpolate(x, self.fields.nonlocal_rate)

    def jet_of(self, formula: Expression, x: Array) -> Jet:
        return derivatives.jet_of(self.problem, formula, self.time, x, self.domain.sizes)

    def jet_and_loss(self, x: Array, bound: Bound) -> tuple[Jet, Array]:
        """The obstacle g with its derivatives, and the yearly cost of waiting on it: max(∓(g_t + ℒg + f), 0)."""
        jet = self.jet_of(self.problem.obstacles[bound], x)
        return jet, derivatives.multiplier(self.problem, bound, jet, self.residual(x, jet))

    def jet(self, x: Array) -> Jet:
        """The finite-element function and its derivatives in the states. Each state x is a function of one mesh
        coordinate y, so U_x = U_y / x′ and U_xx = (U_yy − U_y x″/x′) / x′²."""
        space, equation, y = self.space, self.equation, self._on_mesh(x)
        (value, rate), gradient, hessian = space.derivatives([self.fields.value, self.fields.rate], y, space.pick, 2)
        metric, curvature = equation.metric(self.time, y)
        hessian = (hessian - np.eye(space.dim)[:, :, None] * curvature * gradient) / (metric[:, None] * metric[None, :])
        gradient = gradient / metric
        theta = rate + equation.value_growth * value - (equation.mesh_velocity(self.time, x) * gradient).sum(axis=0)
        return Jet(*(equation.unit(self.time) * part for part in (value, gradient, hessian, theta)))

    def widths(self, x: Array) -> Array:
        """The widths of the points' cells, along each state."""
        y = self._on_mesh(x)
        return np.asarray(self.space.widths(y) * self.equation.metric(self.time, y)[0])

    def spacing(self, x: Array) -> Array:
        """The mean distance between nodes along the first state."""
        return np.asarray(self.widths(x)[0] / self.space.degree)

    def ripple_width(self, x: Array) -> Array:
        """2.5 diffusion lengths √(C Δt/2). The last step's errors at a kink or the free boundary spread this far."""
        variance = expressions.covariance(self.problem, self.time, x)[0, 0]
        return np.asarray(2.5 * np.sqrt(np.maximum(variance, 0.0) * self.last_step / 2))

    def contact(self, x: Array, bound: Bound) -> Contact:
        nodes, reference = self.space.locate(self._on_mesh(x))
        touching = self.space.pick(self.fields.contact[bound], nodes).astype(bool, copy=False)
        share = touching.sum(axis=1) / touching.shape[1]
        enclosed, cut = share == 1, np.flatnonzero((share > 0) & (share < 1))
        if cut.size:
            enclosed[cut] = (touching[cut] | ~self.space.element.nearest_nodes(reference[:, cut])).all(axis=1)
        return Contact(enclosed, share)

    @functools.cached_property
    def functions(self) -> tuple[fem.Function, fem.Function]:
        """The value and the multiplier, on a mesh whose coordinates are the states on this date."""
        space, equation, t, value = self.space, self.equation, self.time, self.fields.value
        if equation.moving and t != equation.start:
            space = space.mapped(lambda y: np.array([*map(straighten, equation.coordinates, equation.to_states(t, y))]))
            if equation.curved:  # in the bounded coordinate, a cell's inner nodes do not move in step with its vertices
                value = self.space.sample(value, equation.to_mesh(t, equation.to_states(equation.start, space.nodes)))
        unit = equation.unit(t)
        return space.function(unit * value, "value"), space.function(unit * self.fields.multiplier, "multiplier")


def with_first_state(x: Array, places: Array) -> Array:
    """Copies of the points `x` whose first state is replaced by `places`, shaped (..., points)."""
    points = np.tile(x, math.prod(places.shape[:-1]))
    points[0] = places.ravel()
    return points
