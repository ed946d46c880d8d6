"""The value just before a date, from the value just after it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stockloan_fem import expressions
from stockloan_fem.problem import Array, Event, Problem

SAME_DATE = 1e-12  # in years: dates that differ only by rounding
type Surface = Callable[[Array], Array]


def on_date(problem: Problem, t: float) -> list[Event]:
    return [event for event in problem.events if abs(event.time - t) <= SAME_DATE]


def within_obstacles(problem: Problem, t: float, x: Array, value: Array) -> Array:
    if problem.lower is not None:
        value = np.maximum(value, expressions.evaluate(problem.lower, t, x))
    if problem.upper is not None:
        value = np.minimum(value, expressions.evaluate(problem.upper, t, x))
    return value


def before(problem: Problem, t: float, after: Surface, just_before: bool) -> Surface:
    """Undo the date's events, the last one first. The obstacles hold before and after each of them.

    With `just_before`, the final obstacles are those of an instant earlier, which matters where they jump.
    """
    surface = _bounded(problem, t, after) if problem.events and t < problem.maturity else after
    happening = on_date(problem, t)
    for event in reversed(happening):
        if event.before is not None:
            surface = _undone(event.before, t, surface)
    earlier = math.nextafter(min([t, *(event.time for event in happening)]), -math.inf)
    return _bounded(problem, earlier if just_before else t, surface)


def _bounded(problem: Problem, t: float, surface: Surface) -> Surface:
    return lambda x: within_obstacles(problem, t, x, surface(x))


def _undone(rule: Callable[..., Any], t: float, surface: Surface) -> Surface:
    def after(*states: Any) -> Array:
        return surface(np.array(np.broadcast_arrays(*map(np.atleast_1d, states)), dtype=float))

    return lambda x: expressions.evaluate(lambda *arguments: rule(after, *arguments), t, x)


def continued(inside: Surface, box: Array, x: Array, anywhere: Callable[[bool], bool]) -> Array:
    """A surface known within `box`, continued in a straight line beyond. `anywhere` asks all ranks."""
    nearest = np.clip(x, box[:, :1], box[:, 1:])
    value, beyond = inside(nearest), x - nearest
    if not anywhere(bool(beyond.any())):
        return value
    room = 1e-4 * np.minimum(np.ptp(box, axis=1)[:, None], np.where(nearest != 0, np.abs(nearest), np.inf))
    stretch = np.maximum((np.abs(beyond) / room).max(axis=0), 1.0)
    return np.asarray(value + stretch * (value - inside(nearest - beyond / stretch)))
