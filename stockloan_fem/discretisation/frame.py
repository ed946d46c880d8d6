"""How an automatic mesh moves, so that the payoff's corner stays where the cells are small."""

import math
from dataclasses import dataclass

import numpy as np

from stockloan_fem import derivatives, expressions
from stockloan_fem.discretisation.equation import Equation
from stockloan_fem.problem import Array, Problem

# Péclet numbers: how many standard deviations the drift carries the corner over the contract's life.
FOLLOW_ABOVE = 2.0
CARRY_ABOVE = 10.0


@dataclass(frozen=True)
class Frame:
    growth: tuple[float, ...]
    value_growth: float
    swept: bool = False  # drift carries the corner far, and no moving mesh can follow it


def still(problem: Problem) -> Frame:
    return Frame((0.0,) * len(problem.states), 0.0)


def choose(problem: Problem, start: float, sizes: Array, anchored: bool) -> Frame:
    """Move with the corner as the problem states it, unless drift dominates and takes the corner along."""
    state, horizon = problem.states[0], problem.maturity - start
    stated = _stated(problem, sizes)
    if len(problem.states) == 2 or not 0 < horizon < math.inf or state.known or anchored:
        return stated
    kinks = [k * math.exp(-state.growth * horizon) for k in state.kinks if not callable(k)]
    kinks = [k for k in kinks if state.lower < k < state.upper]
    if not kinks:
        return stated
    equation, y = Equation(problem, start, growth=stated.growth), np.array([kinks[:1]])
    drift, diffusion = equation.drift(start, y).item(), equation.diffusion(start, y).item()
    travel, spread = abs(drift) * horizon, math.sqrt(2 * diffusion * horizon)
    if travel <= FOLLOW_ABOVE * spread or _pinned(problem, sizes):
        return stated
    probes = y * np.array([0.5, 1.0, 3.0])
    rates = equation.drift(start, probes)[0] / probes[0]
    ends_stay = state.lower == 0 and state.upper == math.inf
    if ends_stay and np.ptp(rates) < 1e-12 and not equation.varies(probes) and problem.upper is None:
        return Frame((state.growth + rates[1],), equation.discount(start, y).item())
    return Frame(stated.growth, stated.value_growth, swept=travel > CARRY_ABOVE * spread)


def following_the_first_state(problem: Problem, start: float, points: Array) -> Frame | None:
    """For a first state that hardly diffuses and feeds a second, as a stock does its average. On a mesh that moves
    with it nothing is carried across the cells, where no diffusion would damp the ripples."""
    first, horizon = problem.states[0], problem.maturity - start
    plain = not any(state.growth or state.known for state in problem.states) and not any(map(callable, first.kinks))
    if not (plain and 0 < horizon < math.inf and first.lower == 0 and first.upper == math.inf and points[0].all()):
        return None
    x, rates = np.median(points, axis=1)[:, None] * np.array([0.5, 1.0, 3.0]), []
    for t in start + horizon * np.array([0.1, 0.5, 0.9]):
        rates += list(expressions.drift(problem, t, x)[0] / x[0])
        variance = expressions.covariance(problem, t, x)
        if (
            variance[1:].any()
            or (abs(rates[-1]) * x[0] * horizon <= FOLLOW_ABOVE * np.sqrt(variance[0, 0] * horizon)).any()
        ):
            return None
    return Frame((rates[0], 0.0), 0.0) if np.ptp(rates) < 1e-12 else None


def _stated(problem: Problem, sizes: Array) -> Frame:
    """The states' own growth, and the rate at which the payoff grows when they do."""
    growth = tuple(state.growth for state in problem.states)
    if not any(growth) and problem.maturity < math.inf:
        return still(problem)
    ends, span = derivatives.state_ends(problem), min(problem.maturity, 1.0) or 1.0
    x = np.clip(sizes[:, None] * np.array([0.13, 1.3, 13.0]), ends[:, :1], ends[:, 1:])
    data = problem.payoff if problem.lower is None else problem.lower
    first, second = (expressions.evaluate(data, t, x * np.exp(np.array(growth)[:, None] * t)) for t in (0.0, span))
    usable = np.isfinite(first) & np.isfinite(second) & (first * second > 0)
    rates = np.log(second[usable] / first[usable]) / span
    if not len(rates) or np.ptp(rates) > 1e-8:
        return Frame(growth, growth[0])
    return Frame(growth, growth[0] if abs(rates[-1] - growth[0]) < 1e-8 else float(rates[-1]))


def _pinned(problem: Problem, sizes: Array) -> bool:
    """Whether exercise starts right at the corner, which then stays put behind a thin layer."""
    if problem.lower is None:
        return False
    T, kink = problem.maturity, problem.states[0].kinks[0]
    x = np.array([[0.999, 1.001]]) * kink
    obstacle = derivatives.obstacle_jet(problem, problem.lower, T, x, np.minimum(sizes, np.abs(x[:, 0])))
    touches = obstacle.value >= expressions.evaluate(problem.payoff, T, x)
    return bool((touches & (derivatives.loss(problem, 1.0, T, x, obstacle) > 0)).any())
