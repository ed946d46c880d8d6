"""A problem seen in the coordinates of its mesh.

A state is x = e^{g(t − start)} ψ(y), where y is the mesh coordinate and ψ is the identity, exp or y/(1 − y).
The unknown is U = V e^{−h(t − start)}. At the valuation date, `start`, both exponentials are 1. To follow barriers
or a kink that move otherwise, the first state is shift(t) + scale(t) ψ(y) instead.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stockloan_fem.problem import Array, Expression, Problem, events, expressions

NEAR_INFINITY = 1e9  # stands for x = ∞ in the bounded coordinate
TRACK_STEP = 1e-5  # years, over which a barrier's speed is taken


@dataclass(frozen=True)
class Frame:
    """How the mesh moves: g for each state, and h."""

    growth: tuple[float, ...]
    value_growth: float = 0.0
    convection_dominated: bool = False  # drift carries the payoff's kink far, and no moving mesh can follow it
    track: Callable[[float], tuple[float, float]] | None = None  # the first state's shift and scale, in place of its g
    obstacle_kink: float | None = None  # the place along the first state at which the `track` keeps such a kink


class Equation:
    """The problem's coefficients and data in mesh coordinates. Arrays of points are shaped (states, points)."""

    def __init__(
        self, problem: Problem, start: float, frame: Frame | None = None, coordinates: Sequence[str] | None = None
    ) -> None:
        self.problem, self.start, self.dim = problem, start, len(problem.states)
        self.frame = frame or Frame((0.0,) * self.dim)
        self.coordinates = tuple(coordinates or ["linear"] * self.dim)
        self.growth, self.value_growth = np.array(self.frame.growth)[:, None], self.frame.value_growth
        self._track = self.frame.track
        self.moving = any(self.frame.growth) or self._track is not None
        self.curved = set(self.coordinates) != {"linear"}
        #: The years to maturity, which may be infinite.
        self.years_left = problem.maturity - start
        #: The years over which anything changes. A steady state has none.
        self.duration = problem.duration(start)
        self._common_growth = self.frame.growth[0] if len(set(self.frame.growth)) == 1 and not self._track else None

    def linear(self) -> "Equation":
        """The equation in the same frame, with the states themselves as coordinates."""
        return Equation(self.problem, self.start, self.frame)

    def for_problem(self, problem: Problem) -> "Equation":
        """Another problem on the same mesh."""
        return Equation(problem, self.start, self.frame, self.coordinates)

    def during(self, *fractions: float) -> list[float]:
        """The times at these fractions of the way from the valuation date to maturity."""
        return [self.start + fraction * self.duration for fraction in fractions]

    def placement(self, t: float) -> tuple[Array, Array]:
        """The shift and the scale of each state's mesh, as columns."""
        shift, scale = np.zeros((self.dim, 1)), np.exp(self.growth * (t - self.start))
        if self._track:
            shift[0], scale[0] = self._track(t)
        return shift, scale

    def mesh_velocity(self, t: float, x: Array) -> Array:
        """How fast the mesh moves at the states x."""
        velocity = self.growth * x
        if track := self._track:
            now = np.array(track(t))
            steps = [dt for dt in (TRACK_STEP, -TRACK_STEP) if self.start <= t + 2 * dt <= self.problem.maturity]
            steps = [dt for dt in steps if not self._passes_a_date(t, t + 2 * dt)] or steps
            slopes = [(4 * np.array(track(t + dt)) - 3 * now - track(t + 2 * dt)) / (2 * dt) for dt in steps]
            # A barrier may be discontinuous, so the smaller of the two one-sided slopes is taken.
            shift, scale = min(slopes, key=lambda slope: np.abs(slope).sum(), default=(0.0, 0.0))
            velocity[0] = shift + scale * (x[0] - now[0]) / now[1]
        return velocity

    def _passes_a_date(self, t: float, other: float) -> bool:
        """Whether an event lies between two times. A date itself belongs to the period after it."""
        return bool(self.problem.events_between(min(t, other) + events.SAME_DATE, max(t, other) + events.SAME_DATE))

    def from_maturity[T: (float, Array)](self, axis: int, places: T) -> T:
        """Where places that the moving mesh has at maturity are on the valuation date."""
        if axis == 0 and self._track:
            shift, scale = self._track(self.start + self.duration)
            return (places - shift) / scale
        return places * math.exp(-self.frame.growth[axis] * self.duration)

    def to_maturity(self, axis: int, places: Array) -> Array:
        shift, scale = self.placement(self.start + self.duration)
        return np.asarray(shift[axis] + scale[axis] * places)

    def unit(self, t: float) -> float:
        """V divided by U."""
        return math.exp(self.value_growth * (t - self.start)) if self.value_growth else 1.0

    def to_states(self, t: float, y: Array) -> Array:
        if self.curved:
            y = np.array([_curve(kind, row)[0] for kind, row in zip(self.coordinates, y)])
        if not self.moving:
            return y
        if self._common_growth is not None:  # the usual case, and one that every step meets several times
            return y * math.exp(self._common_growth * (t - self.start))
        shift, scale = self.placement(t)
        return shift + scale * y

    def to_mesh(self, t: float, x: Array) -> Array:
        if self.moving:
            shift, scale = self.placement(t)
            x = (x - shift) / scale
        if self.curved:
            x = np.array([straighten(kind, row) for kind, row in zip(self.coordinates, x)])
        return x

    def metric(self, t: float, y: Array) -> tuple[Array, Array]:
        """dx/dy, and d²x/dy² divided by it."""
        factor = self.placement(t)[1]
        if not self.curved:
            return factor, 0 * factor
        _, first, curvature = zip(*(_curve(kind, row) for kind, row in zip(self.coordinates, y)))
        return factor * np.array(first), np.array(curvature)

    def data(self, expression: Expression, t: float, y: Array) -> Array:
        """An amount of money, in units of U."""
        value = expressions.evaluate(expression, t, self.to_states(t, y) if callable(expression) else y)
        return value * (1 / self.unit(t)) if self.value_growth else value

    def derivative(self, expression: Expression, axis: int, t: float, y: Array) -> Array:
        """A given ∂V/∂x in one state, as ∂U/∂y."""
        value = self.data(expression, t, y)
        if self.curved or self._track:
            return value * self.metric(t, y)[0][axis]
        return value * math.exp(self.frame.growth[axis] * (t - self.start)) if self.moving else value

    def diffusion(self, t: float, y: Array) -> Array:
        """Aᵢⱼ = ½ Cᵢⱼ / (xᵢ′ xⱼ′), with x′ = dx/dy. It is shaped (states, states, points)."""
        half = expressions.covariance(self.problem, t, self.to_states(t, y))
        half *= 0.5  # in place, as in three states this is a solve's largest array
        if self.moving or self.curved:
            first = self.metric(t, y)[0]
            half /= first[:, None] * first[None, :]
        return half

    def drift(self, t: float, y: Array) -> Array:
        """(b − the mesh's velocity)/x′ − Aᵢᵢ x″/x′."""
        x = self.to_states(t, y)
        drift = expressions.drift(self.problem, t, x)
        if not (self.moving or self.curved):
            return drift
        first, curvature = self.metric(t, y)
        drift = (drift - self.mesh_velocity(t, x)) / first
        return drift - curvature * diagonal(self.diffusion(t, y)) if self.curved else drift  # Itô's term

    def rate(self, expression: Expression, t: float, y: Array) -> Array:
        """A rate a year, which neither the coordinates nor the unit of U change."""
        return expressions.evaluate(expression, t, self.to_states(t, y) if callable(expression) else y)

    def discount(self, t: float, y: Array) -> Array:
        """c − h."""
        return self.rate(self.problem.discount, t, y) - self.value_growth

    def intensity(self, t: float, y: Array) -> Array:
        """Σ λ, over the jumps and the further terms."""
        return sum((self.rate(term.intensity, t, y) for term in self.problem.all_terms), np.zeros(y.shape[1]))

    def divergence(self, t: float, y: Array, step: Array) -> Array:
        """div A, from differences towards larger states. They are exact where A is cubic."""
        total = np.zeros_like(y)
        for axis in range(self.dim):
            for count, weight in enumerate((-11 / 6, 3.0, -1.5, 1 / 3)):
                moved = y.copy()
                moved[axis] += count * step[axis]
                total += weight / step[axis] * self.diffusion(t, moved)[:, axis]
        return total


def diagonal(matrices: Array) -> Array:
    """The diagonals of matrices shaped (states, states, points)."""
    return np.asarray(np.einsum("iin->in", matrices))


def lattice(rows: Sequence[Array]) -> Array:
    """Every combination of the places along each state, as points."""
    return np.array(np.meshgrid(*rows)).reshape(len(rows), -1)


def _curve(kind: str, y: Array) -> tuple[Array, Array, Array]:
    """ψ, ψ′ and ψ″/ψ′."""
    if kind == "log":
        return np.exp(y), np.exp(y), np.ones_like(y)
    if kind == "bounded":
        return y / (1 - y), (1 - y) ** -2.0, 2 / (1 - y)
    return y, np.ones_like(y), np.zeros_like(y)


def straighten(kind: str, x: Array) -> Array:
    """The inverse of ψ."""
    if kind == "log":
        return np.log(np.maximum(x, 1e-300))
    if kind == "bounded":
        x = np.minimum(x, NEAR_INFINITY)
        return x / (1 + x)
    return x
