"""How an automatic mesh moves, so that the payoff's corner stays where the cells are small."""

import dataclasses
import math

import numpy as np

from stockloan_fem.pde.equation import Equation, Frame
from stockloan_fem.pde.timing import Timing
from stockloan_fem.problem import Array, Bound, Problem, derivatives, expressions

# Péclet numbers: how many standard deviations the drift carries the corner over the contract's life.
FOLLOW_ABOVE = 2.0
ADVECT_ABOVE = 10.0
MULTIPLES = np.array([0.5, 1.0, 3.0])  # of a state, at which a drift must be in proportion to it


def stated(problem: Problem, sizes: Array) -> Frame:
    """The states' own growth, and the rate at which the payoff grows when they do."""
    growth = tuple(state.growth for state in problem.states)
    if not any(growth) and not problem.perpetual:
        return Frame(growth)
    span = min(problem.maturity, 1.0) or 1.0
    x = np.clip(sizes[:, None] * np.array([0.13, 1.3, 13.0]), problem.ends[:, :1], problem.ends[:, 1:])
    data = problem.payoff if problem.lower is None else problem.lower
    first, second = (expressions.evaluate(data, t, x * np.exp(np.array(growth)[:, None] * t)) for t in (0.0, span))
    usable = np.isfinite(first) & np.isfinite(second) & (first * second > 0)
    rates = np.log(second[usable] / first[usable]) / span
    if not len(rates) or np.ptp(rates) > 1e-8 or abs(rates[-1] - growth[0]) < 1e-8:
        return Frame(growth, growth[0])
    return Frame(growth, float(rates[-1]))


def following_the_corner(equation: Equation, sizes: Array) -> Frame:
    """For a single state whose drift dominates, and takes the payoff's corner along."""
    problem, start, frame = equation.problem, equation.start, equation.frame
    state, years = problem.states[0], equation.duration
    kinks = [kink * equation.from_maturity(0) for kink in state.fixed_kinks]
    kinks = [kink for kink in kinks if state.lower < kink < state.upper]
    if not years or state.known or not kinks:
        return frame
    y = np.array([kinks[:1]])
    travel = abs(equation.drift(start, y).item()) * years
    spread = math.sqrt(2 * equation.diffusion(start, y).item() * years)
    if travel <= FOLLOW_ABOVE * spread or _held_by_exercise(problem, sizes):
        return frame
    probes = y * MULTIPLES
    rates = equation.drift(start, probes)[0] / probes[0]
    if state.is_a_price and np.ptp(rates) < 1e-12 and Timing(equation, probes).constant and problem.upper is None:
        return Frame((state.growth + rates[1],), equation.discount(start, y).item())
    return dataclasses.replace(frame, convection_dominated=travel > ADVECT_ABOVE * spread)


def following_the_first_state(equation: Equation, points: Array) -> Frame:
    """For a first state that hardly diffuses and feeds another, as a stock does its average. On a mesh that moves
    with it nothing crosses the cells, where no diffusion would damp the ripples."""
    problem, years = equation.problem, equation.duration
    hinted = any(state.growth or state.known or state.slanting_kinks for state in problem.states)
    if hinted or not (years and problem.states[0].is_a_price and points[0].all()):
        return equation.frame
    x, rates = np.median(points, axis=1)[:, None] * MULTIPLES, list[float]()
    for t in equation.during(0.1, 0.5, 0.9):
        rates += list(expressions.drift(problem, t, x)[0] / x[0])
        variance = expressions.covariance(problem, t, x)
        if (
            variance[1:].any()
            or (abs(rates[-1]) * x[0] * years <= FOLLOW_ABOVE * np.sqrt(variance[0, 0] * years)).any()
        ):
            return equation.frame
    return Frame((rates[0], *equation.frame.growth[1:])) if np.ptp(rates) < 1e-12 else equation.frame


def _held_by_exercise(problem: Problem, sizes: Array) -> bool:
    """Whether exercise starts right at the corner, which then stays put behind a thin layer."""
    if problem.lower is None:
        return False
    T = problem.maturity
    x = np.array([[0.999, 1.001]]) * problem.states[0].fixed_kinks[0]
    obstacle = derivatives.jet_of(problem, problem.lower, T, x, np.minimum(sizes, np.abs(x[:, 0])))
    touches = obstacle.value >= expressions.evaluate(problem.payoff, T, x)
    return bool((touches & (derivatives.loss(problem, Bound.LOWER, T, x, obstacle) > 0)).any())
