"""Derivatives of a problem's own formulas, by differences, and the equation applied to them."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stockloan_fem.problem import expressions
from stockloan_fem.problem.basics import Array, Bound, Expression
from stockloan_fem.problem.description import Problem

STEP = 1e-4  # relative: it balances rounding and truncation in a second difference


@dataclass
class Jet:
    """A function at some points, with its gradient (states, points) and Hessian in the states."""

    value: Array
    gradient: Array
    hessian: Array
    theta: Array

    def greeks(self) -> Array:
        """An array whose rows are gamma, theta and the gradient's entries."""
        return np.array([self.hessian[0, 0], self.theta, *self.gradient])

    def replace(self, where: Array, other: "Jet") -> None:
        for name in ("value", "gradient", "hessian", "theta"):
            setattr(self, name, np.where(where, getattr(other, name), getattr(self, name)))


def steps_at(x: Array, sizes: Array) -> Array:
    return STEP * np.maximum(np.abs(x), 1e-2 * sizes[:, None])


def differences(function: Callable[[Array], Array], x: Array, step: Array, ends: Array) -> Jet:
    """A function's derivatives by central differences, whose stencil is shifted to lie within `ends`. Theta is zero."""
    dim, count = x.shape
    centre = np.minimum(np.maximum(x, ends[:, :1] + step), ends[:, 1:] - step)
    pairs, unit = list(itertools.combinations(range(dim), 2)), np.eye(dim)
    directions = np.array([*unit, *(unit[i] + unit[j] for i, j in pairs)]).T[:, :, None] * step[:, None]
    stencil = [(centre[:, None] + sign * directions).reshape(dim, -1) for sign in (1, -1)]
    values = function(np.hstack([x, centre, *stencil])).reshape(-1, count)
    value, middle, (ahead, behind) = values[0], values[1], values[2:].reshape(2, -1, count)
    with np.errstate(invalid="ignore"):
        second = ahead + behind - 2 * middle
        rounding = np.maximum(1e-11 * np.abs(ahead - behind).max(axis=0), 2e-15 * np.abs(middle))
        second[np.abs(second) < rounding] = 0.0  # so that a linear function has no curvature
        hessian = unit[:, :, None] * second[:dim] / step**2
        for both, (i, j) in zip(second[dim:], pairs):
            hessian[i, j] = hessian[j, i] = (both - second[i] - second[j]) / (2 * step[i] * step[j])
        gradient = (ahead - behind)[:dim] / (2 * step) + np.einsum("ijn,jn->in", hessian, x - centre)
    return Jet(value, gradient, hessian, np.zeros(count))


def sixth_order_differences(along: Callable[[int], Array]) -> tuple[Array, Array]:
    """The first and second derivative at 0 of a smooth function, from its values at the whole numbers up to ±3."""
    middle = along(0)
    ahead, behind = (np.array([along(sign * k) - middle for k in (1, 2, 3)]) for sign in (1, -1))
    return np.array([45, -9, 1]) @ (ahead - behind) / 60, np.array([270, -27, 2]) @ (ahead + behind) / 180


def jet_of(problem: Problem, obstacle: Expression, t: float, x: Array, sizes: Array) -> Jet:
    """The derivatives of an obstacle, or of any other formula for a value."""
    jet = differences(lambda z: expressions.evaluate(obstacle, t, z), x, steps_at(x, sizes), problem.ends)
    # An obstacle may be discontinuous in time, so the smaller of the two one-sided slopes is taken.
    slopes = []
    with np.errstate(invalid="ignore"):
        for dt in (1e-5, -1e-5):
            if 0 <= t + 2 * dt <= problem.maturity:
                near, far = (expressions.evaluate(obstacle, t + k * dt, x) for k in (1, 2))
                slope = (4 * (near - jet.value) - (far - jet.value)) / (2 * dt)
                slopes.append(slope if np.isfinite(slope).all() else np.nan_to_num(slope, nan=np.inf))
    if slopes:
        jet.theta = np.where(np.abs(slopes[0]) <= np.abs(slopes[-1]), slopes[0], slopes[-1])
    return jet


def residual(problem: Problem, t: float, x: Array, jet: Jet) -> Array:
    """V_t + ½ C : ∇²V + b·∇V − c V + f, which is zero for the value in the continuation region."""
    with np.errstate(invalid="ignore"):
        return np.asarray(
            jet.theta
            + 0.5 * (expressions.covariance(problem, t, x) * jet.hessian).sum(axis=(0, 1))
            + (expressions.drift(problem, t, x) * jet.gradient).sum(axis=0)
            - expressions.evaluate(problem.discount, t, x) * jet.value
            + expressions.evaluate(problem.cash_flow, t, x)
        )


def multiplier(problem: Problem, bound: Bound, obstacle: Jet, residual_there: Array) -> Array:
    """The multiplier if the value lay on the obstacle g: ∓(g_t + ½ C : ∇²g + b·∇g − c g + f), or 0 if not positive."""
    cost = -bound.sign * residual_there
    return np.where(np.isfinite(cost) & (cost > 1e-9 * (problem.scale + np.abs(obstacle.value))), cost, 0.0)
