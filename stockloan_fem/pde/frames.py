"""How an automatic mesh moves, so that the payoff's kink stays where the cells are small."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.pde.equation import Equation, Frame
from stockloan_fem.problem import Array, Bound, Jumps, Problem, derivatives, events, expressions
from stockloan_fem.problem.structure import Structured

# Péclet numbers: how many standard deviations the drift carries the kink over the contract's life.
FOLLOW_ABOVE = 2.0
ADVECT_ABOVE = 10.0
WIPED_OUT = 1e-2  # of a kink's sharp part, what may be left of it by maturity
TRACK_SAMPLES = 65  # times at which to see how a barrier or a kink moves
MULTIPLES = np.array([0.5, 1.0, 3.0])  # of a state, at which a drift must be in proportion to it


def following_the_growth(problem: Problem, sizes: Array) -> Frame:
    """The frame in which g is the states' `growth`, and h the rate at which the payoff then grows."""
    growth = tuple(state.growth for state in problem.states)
    data = problem.payoff if problem.lower is None else problem.lower
    if isinstance(data, Structured) and data.growth_rate and math.isfinite(rate := data.growth_rate(growth)):
        return Frame(growth, rate)
    span = min(problem.maturity, 1.0) or 1.0
    x = np.clip(sizes[:, None] * np.array([0.13, 1.3, 13.0]), problem.ends[:, :1], problem.ends[:, 1:])
    first, second = (expressions.evaluate(data, t, x * np.exp(np.array(growth)[:, None] * t)) for t in (0.0, span))
    usable = np.isfinite(first) & np.isfinite(second) & (first * second > 0)
    rates = np.log(second[usable] / first[usable]) / span
    if not len(rates) or np.ptp(rates) > 1e-8 or abs(rates[-1] - growth[0]) < 1e-8:
        return Frame(growth, growth[0])
    return Frame(growth, float(rates[-1]))


def following_the_barriers(problem: Problem, start: float, frame: Frame) -> Frame:
    """A frame in which each barrier stays on its side of the mesh. `frame` says how the other states move."""
    years = problem.duration(start) or min(problem.maturity - start, 1.0)  # a steady state is watched for a year
    times, state, end = _sample_times(problem, start, years), problem.states[0], start + years

    def ends(t: float) -> list[float]:
        t = min(max(t + events.INSTANT / 2, start + events.INSTANT), end - events.INSTANT) if years else t
        return [problem.barriers[k].at(t) if k in problem.barriers else x for k, x in enumerate(problem.ends[0])]

    first, levels = np.array(ends(start)), np.array([ends(t) for t in times.tolist()])
    if not ((levels[:, 0] < levels[:, 1]).all() and state.lower <= levels.min() and levels.max() <= state.upper):
        raise InputError(f"{state.name}: the barriers must lie within the state's range, and the lower below the upper")
    moving = np.isfinite(first) & ((first != 0) | levels.any(axis=0))
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = np.log(levels[:, moving] / first[moving]) / np.maximum(times - start, events.INSTANT)[:, None]
    rate = float(np.median(rates)) if moving.any() else frame.growth[0]  # a barrier at zero stands still at any rate
    if np.abs((rates - rate) * (times - start)[:, None]).max(initial=0.0) < 1e-11:
        rate = frame.growth[0] if abs(rate - frame.growth[0]) < 1e-9 else rate
        return dataclasses.replace(frame, growth=(rate, *frame.growth[1:]))

    def track(t: float) -> tuple[float, float]:
        low, high = ends(t)
        if math.isfinite(high - low):
            scale = (high - low) / (first[1] - first[0])
            return low - scale * first[0], scale
        now, then = (low, first[0]) if math.isfinite(low) else (high, first[1])
        return (0.0, now / then) if state.is_a_price and levels[:, 0].all() else (now - then, 1.0)

    return dataclasses.replace(frame, growth=(0.0, *frame.growth[1:]), track=track)


def _sample_times(problem: Problem, start: float, years: float) -> Array:
    dates = np.array(events.dates(problem, start))
    return np.union1d(start + years * np.linspace(0, 1, TRACK_SAMPLES)[1:-1], (dates[1:] + dates[:-1]) / 2)


def following_an_obstacle(equation: Equation) -> Frame | None:
    """The frame that keeps an obstacle's moving kink on a vertex, if the value has that kink too.

    That is a convex kink in the upper obstacle, such as that of max(call price + accrued interest, S). Within a cell
    it would leave an error of first order. While the obstacle has no kink, the mesh stands still.
    """
    problem, start, years = equation.problem, equation.start, equation.duration
    state, kink = problem.states[0], problem.upper.kink if isinstance(problem.upper, Structured) else None
    if not (kink and years and state.is_a_price) or state.growth or state.known or state.slanting_kinks:
        return None
    dates = events.dates(problem, start)[::-1]
    ends = [(events.inside(early, late), events.inside(late, early)) for early, late in itertools.pairwise(dates)]
    kinked = [(early, late) for early, late in ends if 0 < kink(early) < math.inf and 0 < kink(late) < math.inf]
    if not kinked:
        return None
    first, last = kinked[0][0], kinked[-1][1]
    levels = np.array([kink(t) for t in np.clip(_sample_times(problem, start, years), first, last).tolist()])
    if not (np.isfinite(levels).all() and 0 < levels.min() < (1 - 1e-11) * levels.max()):
        return None
    today = kink(first)

    @functools.lru_cache(maxsize=16)  # each step asks many times
    def track(t: float) -> tuple[float, float]:
        return 0.0, kink(min(max(t + events.INSTANT / 2, first), last)) / today

    return dataclasses.replace(equation.frame, track=track, obstacle_kink=today)


def following_the_kink(equation: Equation, sizes: Array, is_constant: Callable[[Array], bool]) -> Frame:
    """For a single state whose drift μ x dominates the diffusion: the mesh then grows at μ, and carries the kink.

    `is_constant` tells whether the coefficients at some points are the same at all times.
    """
    problem, start, frame = equation.problem, equation.start, equation.frame
    state, years = problem.states[0], equation.duration
    kinks = [equation.from_maturity(0, kink) for kink in state.fixed_kinks]
    kinks = [kink for kink in kinks if state.lower < kink < state.upper]
    if not years or state.known or not kinks:
        return frame
    y = np.array([kinks[:1]])
    travel = abs(equation.drift(start, y).item()) * years
    spread = math.sqrt(2 * equation.diffusion(start, y).item() * years)
    if travel <= FOLLOW_ABOVE * spread or held_by_exercise(problem, sizes) or smoothed_by_jumps(equation, y):
        return frame
    probes = y * MULTIPLES
    rates = equation.drift(start, probes)[0] / probes[0]
    if state.is_a_price and np.ptp(rates) < 1e-12 and is_constant(probes) and problem.upper is None:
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
        travel, spread = abs(rates[-1]) * x[0] * years, np.sqrt(variance[0, 0] * years)
        if variance[1:].any() or (travel <= FOLLOW_ABOVE * spread).any():
            return equation.frame
    return Frame((rates[0], *equation.frame.growth[1:])) if np.ptp(rates) < 1e-12 else equation.frame


def smoothed_by_jumps(equation: Equation, y: Array) -> bool:
    """Whether frequent jumps wipe out a kink at the point y. The drift between them then carries nothing sharp, and
    mostly offsets their mean."""
    survives, t, years = 1.0, equation.start, equation.duration
    for term in equation.problem.all_terms:
        if isinstance(term, Jumps) and not callable(term.intensity) and (y[0, 0] or not term.relative):
            width = math.sqrt(2 * equation.diffusion(t, y)[0, 0, 0] * years) / (abs(y[0, 0]) if term.relative else 1.0)
            survives *= term.survival(term.intensity * years, width) if width else 1.0
    return survives < WIPED_OUT


def held_by_exercise(problem: Problem, sizes: Array) -> bool:
    """Whether exercise starts right at the kink, which then stays put behind a thin layer."""
    if problem.lower is None:
        return False
    T = problem.maturity
    x = np.array([[0.999, 1.001]]) * problem.states[0].fixed_kinks[0]
    obstacle = derivatives.jet_of(problem, problem.lower, T, x, np.minimum(sizes, np.abs(x[:, 0])))
    touches = obstacle.value >= expressions.evaluate(problem.payoff, T, x)
    loss = derivatives.multiplier(problem, Bound.LOWER, obstacle, derivatives.residual(problem, T, x, obstacle))
    return bool((touches & (loss > 0)).any())
