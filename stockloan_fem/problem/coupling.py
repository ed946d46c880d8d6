"""Regimes: problems that switch into each other, and so are solved together."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.problem import edits
from stockloan_fem.problem.basics import Array
from stockloan_fem.problem.description import Event, Problem, Regimes

FASTEST_SWITCHING = 1e9  # a year


def regimes(problems: Sequence[Problem], switching_rates: Any, regime: int = 1) -> Problem:
    """One problem from several that switch into each other, of which today's is `regime`, counted from 1.

    `switching_rates[i][j]` is the rate from the i-th to the j-th, and adds that times Vⱼ − Vᵢ to the i-th's equation.

    >>> import stockloan_fem as sl
    >>> put = sl.Option(right="put", strike=100, maturity=1, exercise="european")
    >>> calm, wild = (put.problem(sl.BlackScholes(rate=0.05, volatility=v)) for v in (0.2, 0.4))
    >>> print(f"{sl.price(sl.regimes([calm, wild], [[0, 1], [2, 0]]), at=100).values[0]:.2f}")
    7.58
    """
    problems = checks.sequence("problems", problems, "[calm, wild]")
    if not problems or not all(isinstance(problem, Problem) and not problem.switching for problem in problems):
        raise InputError("problems must be a list of Problem objects, one for each regime")
    if len(problems) > 1:  # a contract derived its known region for a market that never switches
        problems = [problem.restated(states=edits.without_derived_regions(problem.states)) for problem in problems]
    return coupled(problems, switching_rates, regime)


def coupled(problems: Sequence[Problem], switching_rates: Any, regime: int, source: object = None) -> Problem:
    """Join problems as `regimes` does, but keep their known regions, which must allow for the switching."""
    if len({_shape(problem) for problem in problems}) > 1:
        raise InputError("the regimes must have the same maturity, and the same states with the same ends and barriers")
    rates = checked_rates("switching_rates", switching_rates)
    if len(rates) != len(problems):
        raise InputError(f"switching_rates does not fit {len(problems)} regimes: give a row for each")
    index = checks.whole("regime", regime, 1, len(problems)) - 1
    if len(problems) == 1:
        return problems[0]
    hinted = tuple(_with_hints(problem, problems) for problem in problems)
    return Regimes(hinted, rates, index).built_from(source).as_problem()


def _with_hints(problem: Problem, others: Sequence[Problem]) -> Problem:
    """The problem with the kinks and dates of the `others` too, since all regimes share one mesh and one time grid.

    Switching mixes the regimes' values, so a floor and convexity hold only if they hold for all.
    """
    states = []
    for axis, state in enumerate(problem.states):
        present = set(state.fixed_kinks)
        kinks = dict.fromkeys(k for other in others for k in other.states[axis].fixed_kinks if k not in present)
        states.append(dataclasses.replace(state, kinks=(*state.kinks, *kinks)))
    dates = {event.time for other in others for event in other.events} - {event.time for event in problem.events}
    events = *problem.events, *map(Event, sorted(dates))
    floor = min(-np.inf if other.floor is None else other.floor for other in others)
    return problem.restated(states=states, events=events, floor=floor, convex=all(other.convex for other in others))


def _shape(problem: Problem) -> tuple[object, ...]:
    """What the regimes must share in order to have one mesh."""
    times = np.linspace(0, problem.duration(0.0), 5).tolist()
    levels = [(end, *map(barrier.at, times)) for end, barrier in problem.barriers.items()]
    return problem.maturity, *levels, *((s.name, s.lower, s.upper, s.known and s.known.above) for s in problem.states)


def checked_rates(key: str, table: Any) -> tuple[tuple[float, ...], ...]:
    """A square table of switching rates. Its diagonal is zero, or minus the row's sum as in a generator."""
    example = "[[0.0, 0.5], [1.5, 0.0]], with a row for each regime"
    rows = [checks.sequence(key, row, example) for row in checks.sequence(key, table, example)]
    if not rows or any(len(row) != len(rows) for row in rows):
        raise InputError(f"{key} is not a square table: write it as {example}")
    rates = np.array([[checks.number(key, rate, most=FASTEST_SWITCHING) for rate in row] for row in rows])
    others = rates - np.diag(np.diag(rates))
    if (others < 0).any():
        raise InputError(f"{key} has a negative rate from one regime to another: give 0 or more")
    if not ((np.diag(rates) == 0) | np.isclose(np.diag(rates), -others.sum(axis=1))).all():
        raise InputError(f"{key} has a diagonal that is neither zero nor minus its row's sum: give zeros")
    return tuple(map(tuple, rates.tolist()))


def generator(rates: Sequence[Sequence[float]]) -> Array:
    """The chain's generator Q, whose rows add up to zero."""
    others = rates - np.diag(np.diag(rates))
    return np.asarray(others - np.diag(others.sum(axis=1)))
