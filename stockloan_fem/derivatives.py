"""Derivatives of a problem's own formulas, by differences, and the equation applied to them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stockloan_fem import expressions
from stockloan_fem.problem import Array, Expression, Problem

STEP = 1e-4  # relative: it balances rounding and truncation in a second difference


@dataclass
class Jet:
    """A function at some points, with its gradient (states, points) and Hessian in the states."""

    value: Array
    gradient: Array
    hessian: Array
    theta: Array

    def greeks(self) -> Array:
        """Rows of gamma, theta and the gradient."""
        return np.array([self.hessian[0, 0], self.theta, *self.gradient])

    def replace(self, where: Array, other: "Jet") -> None:
        for name in ("value", "gradient", "hessian", "theta"):
            setattr(self, name, np.where(where, getattr(other, name), getattr(self, name)))


def steps_at(x: Array, sizes: Array) -> Array:
    return STEP * np.maximum(np.abs(x), 1e-2 * sizes[:, None])


def differences(function: Callable[[Array], Array], x: Array, step: Array, ends: Array) -> Jet:
    """Central differences, moved inside `ends` where they must be. Theta is left at zero."""
    dim, count = x.shape
    centre = np.minimum(np.maximum(x, ends[:, :1] + step), ends[:, 1:] - step)
    moves = np.array([[0, 1, -1, 0, 0, 1, -1], [0, 0, 0, 1, -1, 1, -1]])[:dim, : 4 * dim - 1]
    stencil = (centre[:, None] + moves[:, :, None] * step[:, None]).reshape(dim, -1)
    value, middle, *around = function(np.hstack([x, stencil])).reshape(-1, count)
    with np.errstate(invalid="ignore"):
        bends = np.array(around[::2]) + np.array(around[1::2]) - 2 * middle
        bends[np.abs(bends) < 1e-11 * np.abs(np.array(around[::2]) - np.array(around[1::2])).max(axis=0)] = 0.0
        bends[np.abs(bends) < 2e-15 * np.abs(middle)] = 0.0  # rounding, in a straight line
        gradient = (np.array(around[: 2 * dim : 2]) - np.array(around[1 : 2 * dim : 2])) / (2 * step)
        hessian = np.eye(dim)[:, :, None] * bends[:dim] / step**2
        if dim == 2:
            hessian[0, 1] = hessian[1, 0] = (bends[2] - bends[0] - bends[1]) / (2 * step[0] * step[1])
        gradient += np.einsum("ijn,jn->in", hessian, x - centre)
    return Jet(value, gradient, hessian, np.zeros(count))


def state_ends(problem: Problem) -> Array:
    return np.array([[state.lower, state.upper] for state in problem.states])


def obstacle_jet(problem: Problem, obstacle: Expression, t: float, x: Array, sizes: Array) -> Jet:
    jet = differences(lambda z: expressions.evaluate(obstacle, t, z), x, steps_at(x, sizes), state_ends(problem))
    # An obstacle may jump in time, so of the two one-sided slopes the milder is taken.
    slopes = []
    with np.errstate(invalid="ignore"):
        for dt in (1e-5, -1e-5):
            if 0 <= t + 2 * dt <= problem.maturity:
                near, far = (expressions.evaluate(obstacle, t + k * dt, x) for k in (1, 2))
                slopes.append(np.nan_to_num((4 * (near - jet.value) - (far - jet.value)) / (2 * dt), nan=np.inf))
    if slopes:
        jet.theta = np.where(np.abs(slopes[0]) <= np.abs(slopes[-1]), slopes[0], slopes[-1])
    return jet


def gain(problem: Problem, t: float, x: Array, jet: Jet) -> Array:
    """V_t + ½ C : ∇²V + b·∇V − c V + f, which is zero for the value where it is held."""
    with np.errstate(invalid="ignore"):
        return np.asarray(
            jet.theta
            + 0.5 * (expressions.covariance(problem, t, x) * jet.hessian).sum(axis=(0, 1))
            + (expressions.drift(problem, t, x) * jet.gradient).sum(axis=0)
            - expressions.evaluate(problem.discount, t, x) * jet.value
            + expressions.evaluate(problem.cash_flow, t, x)
        )


def loss(problem: Problem, sign: float, t: float, x: Array, obstacle: Jet) -> Array:
    """What waiting on an obstacle (+1 lower, −1 upper) costs a year. Zero where it is free, or a tie."""
    cost = -sign * gain(problem, t, x, obstacle)
    size = problem.scale + np.abs(obstacle.value)
    return np.where(np.isfinite(cost) & (cost > 1e-9 * size), cost, 0.0)
