"""Choose the kinks that get a vertex, where a state has as many as a large table gives it.

A table that samples a smooth function has a kink in every column, and none of them matters. A kink that changes a
slope by s, between neighbours that are h apart, lies about s h/8 from a smooth curve through them.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.planning.survey import data_of
from stockloan_fem.problem import Array, Problem, Regimes

FEW_KINKS, MOST_KINKS = 64, 4000  # that are kept without a look, and at all
NEGLIGIBLE = 1.0  # times the tolerance over the scale: a relative error in a coefficient costs about a tenth of itself
DATES = 17  # on which the functions are read
LARGEST_BEND = 0.01  # of a function's size: what the kinks between two vertices may add up to


def without_slight_kinks(regimes: Regimes, start: float, points: Array, tolerance: float) -> Regimes:
    """The problems without the kinks that are too slight to matter at this tolerance."""
    if all(len(state.kinks) <= FEW_KINKS for state in regimes.today.states):
        return regimes
    kept = [_kept(regimes, axis, start, points, tolerance) for axis in range(len(points))]

    def without_the_rest(regime: Problem) -> Problem:
        states = [
            dataclasses.replace(state, kinks=[kink for kink in state.kinks if callable(kink) or kink in own])
            for state, own in zip(regime.states, kept)
        ]
        return regime.restated(states=states)

    return regimes.map(without_the_rest)


def _kept(regimes: Regimes, axis: int, start: float, points: Array, tolerance: float) -> set[float]:
    problem, state = regimes.today, regimes.today.states[axis]
    kinks = np.unique([kink for kink in state.fixed_kinks if state.lower < kink < state.upper])
    if len(kinks) <= FEW_KINKS:
        return set(state.fixed_kinks)
    gaps = np.diff(kinks)
    spacing = np.maximum(np.append(gaps, gaps[-1]), np.append(gaps[0], gaps))
    step = np.minimum(np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)), np.abs(kinks - state.lower)) / 64
    x = np.repeat(np.median(points, axis=1)[:, None], 3 * len(kinks), axis=1)
    x[axis] = np.concatenate([kinks - step, kinks, kinks + step])
    slopes = np.zeros(len(kinks))  # the change of slope across each kink, over the function's size
    for values, size in _sampled(regimes, start, x):
        left, middle, right = (
            np.nan_to_num(values, posinf=1e100, neginf=-1e100).reshape(-1, 3, len(kinks)).swapaxes(0, 1)
        )
        change = np.abs(left + right - 2 * middle) / step / (size + np.abs(middle) + 1e-300)
        slopes = np.maximum(slopes, change.max(axis=0))
    matters = slopes * spacing / 8 > NEGLIGIBLE * tolerance / problem.scale
    kept, bend = [float(kinks[0])], 0.0
    for kink, slope, needed in zip(kinks[1:].tolist(), slopes[1:].tolist(), matters[1:].tolist()):
        bend += slope
        if needed or bend * (kink - kept[-1]) > LARGEST_BEND or kink == kinks[-1]:
            kept.append(kink)
            bend = 0.0
    if len(kept) > MOST_KINKS:
        raise InputError(
            f"{state.name} has {len(kept):,} kinks that matter at this tolerance, and the limit is {MOST_KINKS:,}: "
            "smooth the table, or give it fewer columns"
        )
    return set(kept)


def _sampled(regimes: Regimes, start: float, x: Array) -> Iterator[tuple[Array, float]]:
    """The values of each coefficient and datum on some dates, with the size that is added to their own."""
    times = np.linspace(start, regimes.today.payoff_date(start), DATES).tolist()
    for datum in (datum for problem in regimes for datum in data_of(problem, start) if datum.name != "events"):
        for t in times if datum.timed else [datum.date or start]:
            yield datum.function(t, x), datum.size or float(np.abs(x).mean()) * (datum.name == "drift")
