"""How far the states can get before maturity. The domain is cut off beyond that."""

import itertools
import math

import numpy as np

from stockloan_fem import expressions
from stockloan_fem.discretisation import timegrid
from stockloan_fem.discretisation.equation import Equation
from stockloan_fem.events import SAME_DATE
from stockloan_fem.problem import Array

STEPS = 8
MOST_DATES = 100


def reach(frame: Equation, box: Array, ends: Array, deviations: float) -> Array:
    """Widen `box`, shaped (states, 2), by the drift and by so many standard deviations, within `ends`.

    The box's corners are pushed outwards by a steady shock. Each step is exact for coefficients that are
    linear in the state, so that long maturities and fast mean reversion need no more steps.
    """
    dim, horizon = frame.dim, frame.problem.maturity - frame.start
    size = np.abs(box).max(axis=1)
    size[size == 0] = 1.0
    if horizon <= SAME_DATE:
        return box
    if horizon == math.inf:
        far = size * math.exp(2.5 * min(deviations, 8.0))
        low = np.where(np.isfinite(ends[:, 0]), ends[:, 0], -far)
        return np.column_stack([low, np.minimum(far, ends[:, 1])])
    sides = np.array(list(itertools.product((0, 1), repeat=dim))).T  # each corner's side of each axis
    count, axes = sides.shape[1], np.arange(dim)
    shock = deviations * (2.0 * sides - 1)
    # The corners, followed by a copy of them for each axis, nudged along it.
    nudged = np.kron(np.eye(dim, dim + 1, 1), np.ones(count))
    widest, variance = box.copy(), np.zeros((dim, count))
    times = horizon * np.linspace(0, 1, STEPS + 1) ** 2
    if expressions.uses_time((frame.problem.volatility, frame.problem.covariance, frame.problem.drift)):
        dates = np.array(timegrid.dates(frame.problem, frame.start)) - frame.start  # one wild day may count most
        times = np.union1d(times[1:-1], dates) if len(dates) <= MOST_DATES else times
    for early, late in itertools.pairwise(times):
        dt, t = late - early, frame.start + (early + late) / 2
        corners = box[axes[:, None], sides]
        nudge = 1e-5 * np.where(corners != 0, np.abs(corners), size[:, None])
        nudge = np.where(corners + nudge > ends[:, 1:], -nudge, nudge)
        y = np.tile(corners, dim + 1) + nudged * np.tile(nudge, dim + 1)
        x, factor = frame.to_states(t, y), frame.stretch(t, y)[0]
        spread = np.sqrt(expressions.covariance(frame.problem, t, x)[axes, axes]) / factor
        drift = expressions.drift(frame.problem, t, x) / factor - frame.growth * y
        both = np.array([spread, drift]).reshape(2, dim, dim + 1, count)
        both[np.isnan(both)] = 0.0  # the solve will name the function
        spread, drift = both[:, :, 0]
        spread_slope, drift_slope = (both[:, axes, axes + 1] - both[:, :, 0]) / nudge
        # Mean reversion makes old shocks fade. A drift in step with the volatility is growth, not reversion.
        in_step = drift * spread_slope / np.where(spread > 0, spread, np.inf)
        fading = 2 * dt * np.maximum(np.minimum(in_step, 0.0) - drift_slope, 0.0)
        before, variance = variance, variance * np.exp(-fading) + dt * _mean_growth(-fading)
        push = shock * dt / (np.sqrt(before) + np.sqrt(variance))
        ito = 0.5 * dt * spread_slope * (spread > 0)
        move = drift * dt + spread * (push - ito)
        rate = drift_slope * dt + np.where(spread > 0, spread_slope * (push - ito), 0.0)
        # Near a point of zero volatility its slope is steep but says nothing about the way ahead.
        rate = np.minimum(rate, np.maximum(np.abs(move) / np.maximum(np.abs(corners), 1e-5 * size[:, None]), 1))
        moved = corners + move * _mean_growth(
            np.where(np.abs(spread_slope * corners) > 0.99 * spread, rate, np.minimum(rate, 1.0))
        )
        box = np.clip(np.column_stack([moved.min(axis=1), moved.max(axis=1)]), ends[:, :1], ends[:, 1:])
        widest = np.column_stack([np.minimum(widest[:, 0], box[:, 0]), np.maximum(widest[:, 1], box[:, 1])])
    return widest


def _mean_growth(rate: Array) -> Array:
    """(e^z − 1)/z."""
    rate = np.where(np.abs(rate) < 1e-12, 1e-12, np.minimum(rate, 30.0))
    return np.expm1(rate) / rate
