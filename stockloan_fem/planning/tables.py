"""Choose the kinks that get a vertex, where a state has as many as a large table gives it.

A table that samples a smooth function has a kink in every column, and none of them matters. A kink that changes the
slope by s, at a distance h from its neighbours, lies about s h/8 from a smooth curve through them.
"""

import dataclasses

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.planning.survey import functions_of
from stockloan_fem.problem import Array, Problem, Regimes

FEW_KINKS, MOST_KINKS = 64, 4000  # up to the first number all are kept, and beyond the second the problem is refused
DATES = 17  # on which the functions are read
LARGEST_BEND = 0.01  # times a function's size: the limit on Σ s · distance, over the kinks between two vertices


def without_slight_kinks(regimes: Regimes, start: float, points: Array, tolerance: float) -> Regimes:
    """The problems without the kinks that are too slight to matter at this tolerance."""
    if all(len(state.kinks) <= FEW_KINKS for state in regimes.today.states):
        return regimes
    kept = [_significant_kinks(regimes, axis, start, points, tolerance) for axis in range(len(points))]

    def without_the_rest(regime: Problem) -> Problem:
        states = [
            dataclasses.replace(state, kinks=[kink for kink in state.kinks if callable(kink) or kink in own])
            for state, own in zip(regime.states, kept)
        ]
        return regime.restated(states=states)

    return regimes.map(without_the_rest)


def _significant_kinks(regimes: Regimes, axis: int, start: float, points: Array, tolerance: float) -> set[float]:
    """The kinks with s h/8 > tolerance/scale, where s is relative to the function's size, and enough of the rest."""
    problem, state = regimes.today, regimes.today.states[axis]
    kinks = np.unique([kink for kink in state.fixed_kinks if state.lower < kink < state.upper])
    if len(kinks) <= FEW_KINKS:
        return set(state.fixed_kinks)
    gaps = np.diff(kinks)
    spacing = np.maximum(np.append(gaps, gaps[-1]), np.append(gaps[0], gaps))
    step = np.minimum(np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps)), np.abs(kinks - state.lower)) / 64
    x = np.repeat(np.median(points, axis=1)[:, None], 3 * len(kinks), axis=1)
    x[axis] = np.concatenate([kinks - step, kinks, kinks + step])
    slopes, times = np.zeros(len(kinks)), np.linspace(start, problem.payoff_date(start), DATES).tolist()
    for function in (f for regime in regimes for f in functions_of(regime, start) if f.name != "events"):
        size = function.size or float(np.abs(x).mean()) * (function.name == "drift")
        for t in times if function.reads_time else [function.date or start]:
            values = np.nan_to_num(function.at(t, x), posinf=1e100, neginf=-1e100)
            left, middle, right = values.reshape(-1, 3, len(kinks)).swapaxes(0, 1)
            change = np.abs(left + right - 2 * middle) / step / (size + np.abs(middle) + 1e-300)
            slopes = np.maximum(slopes, change.max(axis=0))
    # A relative error in a coefficient changes the value by about a tenth of that, so this errs on the safe side.
    matters = slopes * spacing / 8 > tolerance / problem.scale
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
