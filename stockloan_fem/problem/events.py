"""The value just before a date, from the value just after it."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stockloan_fem.problem import expressions
from stockloan_fem.problem.basics import Array, Bound, Expression, stacked
from stockloan_fem.problem.conditions import Barrier
from stockloan_fem.problem.description import Event, Problem
from stockloan_fem.problem.structure import Structured

SAME_DATE = 1e-12  # in years: dates that differ only by rounding
INSTANT = 4e-12  # in years: more than `SAME_DATE`, and than any rounding in a formula such as floor(12 t)
TIE = 1e-11  # of the problem's scale plus the value: a right that gains less than this is not exercised

type Surface = Callable[[Array], Array]


def on_date(problem: Problem, t: float) -> list[Event]:
    return problem.events_between(t - SAME_DATE, t + SAME_DATE)


def dates(problem: Problem, start: float) -> list[float]:
    """The ends of the periods between events, from maturity down to the valuation date."""
    ends = [problem.payoff_date(start)]
    for time in sorted({event.time for event in problem.events if event.time > start}, reverse=True):
        if min(ends[-1] - time, time - start) > SAME_DATE:
            ends.append(time)
    return [*ends, start]


def payoff(problem: Problem, t: float) -> Surface:
    return lambda x: expressions.evaluate(problem.payoff, t, x)


def _within_obstacles(problem: Problem, t: float, x: Array, value: Array) -> Array:
    if problem.lower is not None:
        value = np.maximum(value, expressions.evaluate(problem.lower, t, x))
    if problem.upper is not None:
        value = np.minimum(value, expressions.evaluate(problem.upper, t, x))
    return value


def knocked_out(problem: Problem, t: float, x: Array) -> Iterator[tuple[Array, Expression]]:
    """The points beyond each barrier and those on it, each with the formula for their value."""
    for end, barrier in problem.barriers.items():
        level = barrier.at(t)
        past, slack = (x[0] - level) * (1 if end else -1), 1e-13 * abs(level)
        for where, formula in ((past > slack, barrier.value), (np.abs(past) <= slack, on_barrier(problem, barrier))):
            if where.any():
                yield where, formula


def on_barrier(problem: Problem, barrier: Barrier) -> Expression:
    """The value on a barrier's level, where the obstacles still hold."""
    return lambda t, *x: _within_obstacles(problem, t, np.array(x), expressions.evaluate(barrier.value, t, np.array(x)))


def _within_barriers(problem: Problem, t: float, x: Array, value: Array) -> Array:
    for where, formula in knocked_out(problem, t, x):
        value = np.where(where, expressions.evaluate(formula, t, x), value)
    return value


def admissible(problem: Problem, t: float, x: Array, value: Array) -> Array:
    """The value clipped to the obstacles, or a barrier's value where that has ended the contract."""
    return _within_barriers(problem, t, x, _within_obstacles(problem, t, x, value))


def inside(t: float, towards: float) -> float:
    """The date t, moved by an instant. Data are read there, so that `t < date` and `t <= date` give the same price."""
    return t + math.copysign(min(INSTANT, abs(towards - t) / 2), towards - t)


def reported_at(problem: Problem, t: float) -> float:
    """When the obstacles are read for the value on a date, which is the value before its events."""
    return inside(t, 0.0) if any(event.before for event in on_date(problem, t)) else t


def before(problem: Problem, t: float, after: Surface, just_before: bool) -> Surface:
    """The value before the date's events, from the value `after` them. The obstacles hold before and after each event.

    With `just_before`, the final obstacles are those of an instant earlier, which matters where they change
    on the date.
    """
    rules = [event.before for event in reversed(on_date(problem, t)) if event.before is not None]
    surface = after
    if problem.events and t < problem.maturity:
        surface = _bounded(problem, inside(t, problem.maturity), after)
        surface = _bounded_on_date(problem, t, surface, between_events=False)
    elif rules and problem.barriers:
        surface = lambda x: _within_barriers(problem, t, x, after(x))  # noqa: E731
    for count, rule in enumerate(rules):
        if count:
            surface = _bounded_on_date(problem, t, surface, between_events=True)
        surface = _before_event(rule, t, surface)
    return _bounded(problem, inside(t, 0.0) if just_before else reported_at(problem, t), surface)


def _bounded(problem: Problem, t: float, surface: Surface) -> Surface:
    return lambda x: admissible(problem, t, x, surface(x))


def _bounded_on_date(problem: Problem, t: float, surface: Surface, between_events: bool) -> Surface:
    """Clip to the obstacles g, which may be discontinuous on the date. After the events, g(t) binds where it is
    stricter than both g(t−) and g(t+). Between events the weaker of those two binds, as any event may change g."""

    def bounded(x: Array) -> Array:
        value, times = surface(x), (inside(t, 0.0), t, inside(t, problem.maturity))
        for bound, obstacle in problem.obstacles.items():
            earlier, now, later = (bound.sign * expressions.evaluate(obstacle, time, x) for time in times)
            if between_events:
                binding = np.minimum(earlier, later)
            else:
                binding = np.where(now > np.maximum(earlier, later) + 1e-9 * problem.scale, now, -np.inf)
            value = bound.sign * np.maximum(bound.sign * value, binding)
        return value

    return bounded


def _before_event(rule: Callable[..., Any], t: float, later: Surface) -> Surface:
    """The value before one event, from the `later` value."""
    return functools.partial(expressions.evaluate, functools.partial(rule, lambda *states: later(stacked(states))), t)


def with_constant_after(rule: Callable[..., Any], value: float) -> Callable[..., Array]:
    """An event's `before` as a plain expression, if the later value were the same in every state."""
    return lambda t, *x: _before_event(rule, t, lambda z: np.full(z.shape[1], value))(np.array(x))


def exercised(problem: Problem, t: float, after: Surface, x: Array, bound: Bound) -> Array:
    """The points at which the holder (lower) or the issuer (upper) stops by a right among the date's events."""
    rules = [event.before for event in on_date(problem, t) if isinstance(event.before, Structured)]
    rights = [(k, rule.exercise_values[bound]) for k, rule in enumerate(rules) if bound in rule.exercise_values]
    stops = np.zeros(x.shape[1], bool)
    if not rights:
        return stops

    def before_first(count: int, later: Surface, bonus: float) -> Array:
        """The value before the first `count` events, if `later` follows them, made better for this party by `bonus`."""

        def surface(z: Array) -> Array:
            return np.asarray((value := later(z)) + bound.sign * bonus * (problem.scale + np.abs(value)))

        found: Surface = surface
        for rule in reversed(rules[:count]):
            found = _before_event(rule, t, found)
        return found(x)

    value = before_first(len(rules), _bounded(problem, t, after), TIE)
    for k, amount in rights:
        with np.errstate(invalid="ignore", over="ignore"):  # an exercise value is infinite where there is no right
            paid, more = (before_first(k, functools.partial(expressions.evaluate, amount, t), b) for b in (0.0, 1.0))
            # If an earlier event has ended the contract, a larger exercise value changes nothing.
            stops |= (np.abs(paid - value) < 0.1 * TIE * (problem.scale + np.abs(value))) & (more != paid)
    for where, _ in knocked_out(problem, t, x):
        stops &= ~where
    # Stopping for nothing is no exercise, although rounding may put the continuation value below zero.
    return np.asarray(stops & (value != 0 if problem.floor is None else value > problem.floor))


def extrapolated(within: Surface, box: Array, x: Array, anywhere: Callable[[bool], bool]) -> Array:
    """A surface known within `box`, extrapolated linearly beyond it. `anywhere` is the logical or over the ranks."""
    nearest = np.clip(x, box[:, :1], box[:, 1:])
    value, beyond = within(nearest), x - nearest
    if not anywhere(bool(beyond.any())):
        return value
    outside = np.flatnonzero(beyond.any(axis=0))
    nearest, beyond, value = nearest[:, outside], beyond[:, outside], np.array(value)
    room = 1e-4 * np.minimum(np.ptp(box, axis=1)[:, None], np.where(nearest != 0, np.abs(nearest), np.inf))
    reach = np.maximum((np.abs(beyond) / room).max(axis=0), 1.0)
    value[outside] += reach * (value[outside] - within(nearest - beyond / reach))
    return value
