"""Simulated paths, which show where a problem's events take its states.

An event is any function of the later value, so the only way to learn where it reads that value is to call it. Paths
keep the dependence between the states, which a box pushed through the events would lose: the ratio of a price to its
last fixing stays near 1, however far both range.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from stockloan_fem.pde.equation import Equation
from stockloan_fem.planning import reach
from stockloan_fem.problem import Array, Event, Jumps, events, expressions

PATHS, STEPS, MOST_STEPS, PROBES = 1000, 16, 128, 256
WILD_PATHS, WILDEST = 300, 3.0  # with larger shocks, and the standard deviations of the farthest among so many
#: The probabilities of the quantiles that are kept, and the outer ones in standard deviations of a normal law.
LEVELS, OUTER = np.array([0.0, 0.01, 0.16, 0.5, 0.84, 0.99, 1.0]), 2.33
BULK = slice(2, 5)  # the median, and a standard deviation to each side
SMALL_MOVES = 0.25  # of a state's reach without events: moves that add up to less are left to the check of the cut-off


def are_needed(equation: Equation, points: Array, reached: Array) -> bool:
    """Whether a user's term moves the states, or events move a state far against the range `reached` otherwise."""
    if any(term.landings(points) for term in equation.problem.all_terms if not isinstance(term, Jumps)):
        return True
    dated = _to_come(equation)
    if not dated:
        return False
    middle, shares = np.median(points, axis=1)[:, None], np.random.default_rng(0).random((equation.dim, PROBES))
    low, high = np.hsplit(reached, 2)
    # Places all over that range, of which most are near the points.
    y = middle + np.where(shares < 0.5, low - middle, high - middle) * np.abs(2 * shares - 1) ** 3
    spread = np.minimum((high - low) / 2, np.where(middle != 0, np.abs(middle), np.inf))
    allowed = SMALL_MOVES * np.maximum(spread, np.abs(y - middle)) + 1e-12 * np.abs(y)
    total = np.zeros_like(y)
    for event in dated:
        total += np.max([np.abs(read - y) for read in _reads(equation, event, y)], axis=0)
        if (total > allowed).any():
            return True
    return False


def quantiles(equation: Equation, points: Array, ends: Array, deviations: float) -> Array:
    """Of the states on each date of the simulation, shaped (dates, `LEVELS`, states). The same on every rank.

    An event may act on rare paths only. So further paths with larger shocks, which get to about so many `deviations`,
    count for the least and the greatest value.
    """
    rng, dated, count = np.random.default_rng(0), _to_come(equation), PATHS + WILD_PATHS
    y = points[:, rng.permutation(count) % points.shape[1]]
    size, habits = reach.sizes(points), rng.random(count)
    gains = np.where(np.arange(count) < PATHS, 1.0, deviations / WILDEST)
    times = np.unique([event.time for event in dated])
    times = np.union1d(times[:: len(times) // MOST_STEPS + 1], equation.during(*np.linspace(0, 1, STEPS + 1)))
    due = np.searchsorted(times, [event.time - events.SAME_DATE for event in dated])
    on_date = {int(k): [event for _, event in group] for k, group in itertools.groupby(zip(due, dated), lambda e: e[0])}
    found = []

    def note() -> None:
        found.append([y.min(axis=1), *np.quantile(y[:, :PATHS], LEVELS[1:-1], axis=1), y.max(axis=1)])

    for index, t in enumerate(times.tolist()):
        if index:
            y = np.clip(_step(equation, times[index - 1], t, y, size, ends, gains, rng), ends[:, :1], ends[:, 1:])
            note()
        for event in on_date.get(index, ()):
            y = np.clip(_one_of(_reads(equation, event, y), habits, rng), ends[:, :1], ends[:, 1:])
        if index in on_date:
            note()
    return np.array(found)


def extent(found: Array, ends: Array, deviations: float) -> Array:
    """How far the states get in so many standard deviations, from their `quantiles`. Shaped (states, 2).

    The tails are continued as normal ones, or as lognormal ones above a state's lower end.
    """
    least, low, _, median, _, high, most = found.transpose(1, 0, 2)
    further, origin = deviations / OUTER - 1, ends[:, 0]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        down, up = (
            origin + (q - origin) * np.clip((q - origin) / (median - origin), 0.05, 20) ** further for q in (low, high)
        )
    down = np.where(np.isfinite(down), down, low + further * (low - median))
    up = np.fmax(np.where(np.isfinite(up), up, np.nan), high + further * (high - median))
    widest = np.column_stack([np.minimum(down, least).min(axis=0), np.maximum(up, most).max(axis=0)])
    return np.clip(widest, ends[:, :1], ends[:, 1:])


def _to_come(equation: Equation) -> list[Event]:
    """In the order in which they happen."""
    problem = equation.problem
    dated = problem.events_between(equation.start - events.SAME_DATE, problem.maturity)
    return sorted((event for event in dated if event.before is not None), key=lambda event: event.time)


def _reads(equation: Equation, event: Event, y: Array) -> list[Array]:
    """The places at which the event reads the later value: an array like `y` for each call that it makes."""
    t, found = event.time, list[Array]()

    def after(*states: Any) -> Array:
        arrays = np.broadcast_arrays(*map(np.atleast_1d, states))
        # A call may ask for one place, or for several for each state.
        x = np.array([np.resize(np.ravel(row), -(-row.size // y.shape[1]) * y.shape[1]) for row in arrays], float)
        for read in np.hsplit(equation.to_mesh(t, x), x.shape[1] // y.shape[1]) if x.size else ():
            found.append(np.where(np.isfinite(read).all(axis=0), read, y))
        return np.full(arrays[0].shape, equation.problem.scale)

    assert event.before is not None
    with np.errstate(all="ignore"):
        event.before(after, t, *equation.to_states(t, y).copy())
    return found or [y]


def _one_of(reads: Sequence[Array], habits: Array, rng: np.random.Generator) -> Array:
    """A holder may take the same choice every time, so half of the paths do. The others choose by chance."""
    draws = np.where(np.arange(len(habits)) % 2, habits, rng.random(len(habits)))
    return np.array(reads)[(draws * len(reads)).astype(int), :, np.arange(len(habits))].T


def _step(
    equation: Equation,
    early: float,
    late: float,
    y: Array,
    size: Array,
    ends: Array,
    gains: Array,
    rng: np.random.Generator,
) -> Array:
    t, dt = (early + late) / 2, late - early
    covariance = np.nan_to_num(expressions.covariance(equation.problem, t, equation.to_states(t, y)), posinf=0.0)
    deviations = np.sqrt(np.abs(np.einsum("iin->in", covariance))) + 1e-150
    sizes, directions = np.linalg.eigh((covariance / deviations / deviations[:, None]).mean(axis=2))
    shocks = directions * np.sqrt(np.maximum(sizes, 0.0)) @ (gains * rng.standard_normal(y.shape))
    y = reach.pushed(y, reach.linearised(equation, t, y, size, ends), dt, shocks, np.zeros_like(y), size)[0]
    for term in equation.problem.all_terms:
        rate = equation.rate(term.intensity, t, np.clip(y, ends[:, :1], ends[:, 1:]))
        y = equation.to_mesh(t, term.simulate(equation.to_states(t, y), np.maximum(np.nan_to_num(rate) * dt, 0.0), rng))
    return np.clip(np.nan_to_num(y), -1e100, 1e100)
