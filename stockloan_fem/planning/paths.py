"""Simulated paths, which show where a problem's events take its states.

An event is any function of the later value, so the only way to learn where it reads that value is to call it. Paths
keep the dependence between the states, which a box pushed through the events would lose: the ratio of a price to its
last fixing stays near 1, however far both range.
"""

import itertools
from typing import Any

import numpy as np
from numpy.random import Generator

from stockloan_fem.pde.equation import Equation, diagonal
from stockloan_fem.planning import reach
from stockloan_fem.problem import Array, Event, Jumps, events, expressions

PATHS, STEPS, MOST_STEPS, PROBES = 1000, 16, 128, 256
TAIL_PATHS, TAIL_DEVIATIONS = 300, 3.0  # further paths with amplified shocks, and the largest of 300 normal draws
PROBABILITIES, DEVIATIONS_AT_99 = np.array([0.0, 0.01, 0.16, 0.5, 0.84, 0.99, 1.0]), 2.33  # of the quantiles kept
BULK = slice(2, 5)  # the median, and a standard deviation to each side
SMALL_MOVES = 0.25  # of a state's reach without events: moves that add up to less are left to the check of the cut-off


def are_needed(equation: Equation, points: Array, reached: Array) -> bool:
    """Whether a user's term moves the states, or events move a state far against the box `reached` without them."""
    if any(term.landings(points) for term in equation.problem.all_terms if not isinstance(term, Jumps)):
        return equation.duration > 0
    if not (dated := _future_events(equation)):
        return False
    middle, shares = np.median(points, axis=1)[:, None], np.random.default_rng(0).random((equation.dim, PROBES))
    low, high = np.hsplit(reached, 2)
    # Places all over that box, of which most are near the points.
    y = middle + np.where(shares < 0.5, low - middle, high - middle) * np.abs(2 * shares - 1) ** 3
    spread = np.minimum((high - low) / 2, np.where(middle != 0, np.abs(middle), np.inf))
    allowed = SMALL_MOVES * np.maximum(spread, np.abs(y - middle)) + 1e-12 * np.abs(y)
    moves = (np.abs(_destinations(equation, event, y) - y).max(axis=0) for event in dated)
    return any((total > allowed).any() for total in itertools.accumulate(moves))


def quantiles(equation: Equation, points: Array, ends: Array, deviations: float) -> Array:
    """The states' quantiles on each simulated date, shaped (dates, `PROBABILITIES`, states), the same on every rank.

    An event may act on rare paths only. So the least and the greatest value also count the tail paths, whose shocks
    are amplified to reach about `deviations` standard deviations.
    """
    rng, dated, count = np.random.default_rng(0), _future_events(equation), PATHS + TAIL_PATHS
    y, index = points[:, rng.permutation(count) % points.shape[1]], np.arange(count)
    size, fixed_draws = reach.sizes(points), rng.random(count)
    gains = np.where(index < PATHS, 1.0, deviations / TAIL_DEVIATIONS)
    times = np.unique([event.time for event in dated])
    times = np.union1d(times[:: len(times) // MOST_STEPS + 1], equation.during(*np.linspace(0, 1, STEPS + 1)))
    due = np.searchsorted(times, [event.time - events.SAME_DATE for event in dated])
    found = []

    def record() -> None:
        found.append([y.min(axis=1), *np.quantile(y[:, :PATHS], PROBABILITIES[1:-1], axis=1), y.max(axis=1)])

    for step, t in enumerate(times.tolist()):
        if step:
            y = _simulate_step(equation, times[step - 1], t, y, size, ends, gains, rng)
            record()
        for event in (dated[k] for k in np.flatnonzero(due == step)):
            # An event may offer a choice. Half of the paths take the same one every time, and the others draw anew.
            choices, draws = _destinations(equation, event, y), np.where(index % 2, fixed_draws, rng.random(count))
            y = np.clip(choices[(draws * len(choices)).astype(int), :, index].T, ends[:, :1], ends[:, 1:])
        if step in due:
            record()
    return np.array(found)


def extent(quantiles: Array, ends: Array, deviations: float) -> Array:
    """The box that the states reach within `deviations` standard deviations, from their `quantiles`.

    The tails are continued from the 1% and 99% quantiles as normal ones, or as lognormal ones above a lower end.
    """
    least, low, _, median, _, high, most = quantiles.transpose(1, 0, 2)
    further, origin = deviations / DEVIATIONS_AT_99 - 1, ends[:, 0]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        down, up = (
            origin + (q - origin) * np.clip((q - origin) / (median - origin), 0.05, 20) ** further for q in (low, high)
        )
    down = np.where(np.isfinite(down), down, low + further * (low - median))
    up = np.fmax(np.where(np.isfinite(up), up, np.nan), high + further * (high - median))
    widest = np.column_stack([np.minimum(down, least).min(axis=0), np.maximum(up, most).max(axis=0)])
    return np.clip(widest, ends[:, :1], ends[:, 1:])


def _future_events(equation: Equation) -> list[Event]:
    """The events from the valuation date on that change the value, in the order in which they happen."""
    dated = equation.problem.events_between(equation.start - events.SAME_DATE, equation.problem.maturity)
    return sorted((event for event in dated if event.before is not None), key=lambda event: event.time)


def _destinations(equation: Equation, event: Event, y: Array) -> Array:
    """The places at which the event reads the later value from the points y, shaped (reads, states, points)."""
    t, found = event.time, list[Array]()

    def after(*states: Any) -> Array:
        arrays = np.broadcast_arrays(*map(np.atleast_1d, states))
        # A call may ask for a single place, or for several places for each point.
        x = np.array([np.resize(np.ravel(row), -(-row.size // y.shape[1]) * y.shape[1]) for row in arrays], float)
        for read in np.hsplit(equation.to_mesh(t, x), x.shape[1] // y.shape[1]) if x.size else ():
            found.append(np.where(np.isfinite(read).all(axis=0), read, y))
        return np.full(arrays[0].shape, equation.problem.scale)

    assert event.before is not None
    with np.errstate(all="ignore"):
        event.before(after, t, *equation.to_states(t, y).copy())
    return np.array(found or [y])


def _simulate_step(
    equation: Equation, early: float, late: float, y: Array, size: Array, ends: Array, gains: Array, rng: Generator
) -> Array:
    """Advance the paths by the diffusion, with normal shocks of the paths' mean correlation, and then by the jumps."""
    t, dt = (early + late) / 2, late - early
    covariance = np.nan_to_num(expressions.covariance(equation.problem, t, equation.to_states(t, y)), posinf=0.0)
    deviations = np.sqrt(np.abs(diagonal(covariance))) + 1e-150
    eigenvalues, eigenvectors = np.linalg.eigh((covariance / deviations / deviations[:, None]).mean(axis=2))
    shocks = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0)) @ (gains * rng.standard_normal(y.shape))
    y = reach.advance(equation, t, dt, y, shocks, np.zeros_like(y), size, ends)[0]
    for term in equation.problem.all_terms:
        rate = equation.rate(term.intensity, t, np.clip(y, ends[:, :1], ends[:, 1:]))
        y = equation.to_mesh(t, term.simulate(equation.to_states(t, y), np.maximum(np.nan_to_num(rate) * dt, 0.0), rng))
    return np.clip(np.clip(np.nan_to_num(y), -1e100, 1e100), ends[:, :1], ends[:, 1:])
