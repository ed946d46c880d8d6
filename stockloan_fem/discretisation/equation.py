"""A problem seen in the coordinates of its mesh.

A state is x = e^{g(t − start)} ψ(y), where y is the mesh coordinate and ψ is the identity, exp or y/(1 − y).
The unknown is U = V e^{−h(t − start)}. At the valuation date, `start`, both exponentials are 1.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stockloan_fem import expressions
from stockloan_fem.problem import Array, Problem

NEAR_INFINITY = 1e9  # stands for x = ∞ in the bounded coordinate


class Equation:
    def __init__(
        self,
        problem: Problem,
        start: float,
        coordinates: Sequence[str] | None = None,
        growth: Sequence[float] | None = None,
        value_growth: float = 0.0,
    ) -> None:
        self.problem, self.start, self.value_growth = problem, start, value_growth
        self.dim = len(problem.states)
        self.coordinates = tuple(coordinates or ["linear"] * self.dim)
        self.growth = np.array(growth or [0.0] * self.dim)[:, None]
        self.moving = bool(self.growth.any())
        self._common_growth = None if np.ptp(self.growth) else float(self.growth[0, 0])
        self.curved = set(self.coordinates) != {"linear"}

    def unit(self, t: float) -> float:
        """V divided by U."""
        return math.exp(self.value_growth * (t - self.start)) if self.value_growth else 1.0

    def to_states(self, t: float, y: Array) -> Array:
        if self.curved:
            y = np.array([_curve(kind, row)[0] for kind, row in zip(self.coordinates, y)])
        if self._common_growth is not None:  # the usual case, and one that every step meets several times
            return y * math.exp(self._common_growth * (t - self.start)) if self.moving else y
        return y * np.exp(self.growth * (t - self.start))

    def to_mesh(self, t: float, x: Array) -> Array:
        x = x * np.exp(-self.growth * (t - self.start)) if self.moving else x
        return np.array([straighten(kind, row) for kind, row in zip(self.coordinates, x)]) if self.curved else x

    def stretch(self, t: float, y: Array) -> tuple[Array, Array]:
        """dx/dy, and d²x/dy² divided by it."""
        factor = np.exp(self.growth * (t - self.start))
        if not self.curved:
            return factor, np.zeros_like(factor)
        _, first, bend = zip(*(_curve(kind, row) for kind, row in zip(self.coordinates, y)))
        return factor * np.array(first), np.array(bend)

    def data(self, expression: Any, t: float, y: Array) -> Array:
        """An amount of money, as the unknown measures it."""
        value = expressions.evaluate(expression, t, self.to_states(t, y) if callable(expression) else y)
        return value * (1 / self.unit(t)) if self.value_growth else value

    def slope(self, expression: Any, axis: int, t: float, y: Array) -> Array:
        value = self.data(expression, t, y)
        if self.curved:
            return value * self.stretch(t, y)[0][axis]
        return value * math.exp(self.growth[axis, 0] * (t - self.start)) if self.moving else value

    def diffusion(self, t: float, y: Array) -> Array:
        """A = C/2, shaped (states, states, points)."""
        half = 0.5 * expressions.covariance(self.problem, t, self.to_states(t, y))
        if not (self.moving or self.curved):
            return half
        first = self.stretch(t, y)[0]
        return half / (first[:, None] * first[None, :])

    def drift(self, t: float, y: Array) -> Array:
        x = self.to_states(t, y)
        drift = expressions.drift(self.problem, t, x)
        if not (self.moving or self.curved):
            return drift
        first, bend = self.stretch(t, y)
        drift = (drift - self.growth * x) / first
        return drift - bend * np.einsum("iin->in", self.diffusion(t, y)) if self.curved else drift  # Itô's term

    def discount(self, t: float, y: Array) -> Array:
        return expressions.evaluate(self.problem.discount, t, self.to_states(t, y)) - self.value_growth

    def divergence(self, t: float, y: Array, step: Array) -> Array:
        """div A, from differences towards larger states. They are exact where A is cubic."""
        total = np.zeros_like(y)
        for axis in range(self.dim):
            for count, weight in enumerate((-11 / 6, 3.0, -1.5, 1 / 3)):
                moved = y.copy()
                moved[axis] += count * step[axis]
                total += weight / step[axis] * self.diffusion(t, moved)[:, axis]
        return total

    def varies(self, y: Array) -> bool:
        """Whether the operator changes with time, judged at the points y."""
        problem = self.problem
        given = problem.covariance, problem.volatility, problem.correlation, problem.drift, problem.risk_price
        timed = expressions.uses_time((*given, problem.discount))
        if timed and problem.maturity < math.inf:
            return True
        if not (timed or self.moving):
            return False
        span = min(problem.maturity - self.start, 7.3)
        noise = 1e-13 * np.abs(self.growth).max() * np.abs(y)  # the frame's drift may cancel the problem's
        return any(
            (np.abs(f(self.start + part * span, y) - f(self.start, y)) > 1e-12 * np.abs(f(self.start, y)) + slack).any()
            for part in ((0.37, 1.0) if timed else (1.0,))
            for f, slack in ((self.diffusion, 0.0), (self.drift, noise), (self.discount, 0.0))
        )

    def data_varies(self, expression: Any, y: Array) -> bool:
        if not callable(expression):
            return bool(expression) and (self.moving or bool(self.value_growth))
        if self.moving or self.value_growth:
            return True
        return expressions.uses_time(expression)

    def data_is_steady(self, expression: Any, y: Array) -> bool:
        """By sampling, so only for a perpetual problem, whose data must not change in the mesh's frame."""
        now, *later = (self.data(expression, self.start + wait, y) for wait in (0.0, 0.37, 7.3))
        return np.allclose(later, now, rtol=1e-7, atol=1e-7 * self.problem.scale)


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
