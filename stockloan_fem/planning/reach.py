"""How far the states can get before maturity. The domain is cut off beyond that."""

import itertools
import math

import numpy as np

from stockloan_fem.pde.equation import Equation, lattice
from stockloan_fem.problem import Array, Jumps, events, expressions
from stockloan_fem.problem.structure import reads_time

STEPS = 8
MOST_DATES = 100
SETTLED = 5.0  # times of reversion, after which a state's spread no longer grows
SLOWEST_REVERSION = 1e-3  # a year


def by_maturity(equation: Equation, box: Array, ends: Array, deviations: float) -> Array:
    """Widen `box`, shaped (states, 2), by the drift and by so many standard deviations, within `ends`."""
    if equation.horizon <= events.SAME_DATE:
        return box
    widest = _diffused(equation, box, ends, deviations, _times(equation))
    for term in equation.problem.all_terms:
        if isinstance(term, Jumps):  # where other terms take the states is left to `paths`
            widest[0] = np.clip(_with_jumps(equation, term, box, widest[0], deviations), *ends[0])
    return widest


def sizes(box: Array) -> Array:
    """Of each state, as a column."""
    size = np.abs(box).max(axis=1, keepdims=True)
    return np.where(size == 0, 1.0, size)


def for_ever(equation: Equation, box: Array, ends: Array, deviations: float) -> Array:
    """There is time to get anywhere, so only discounting limits what matters.

    But a further state that reverts to a mean, such as a variance or a rate, settles into a range of its own.
    """
    far = sizes(box)[:, 0] * math.exp(2.5 * min(deviations, 8.0))
    widest = np.column_stack([np.where(np.isfinite(ends[:, 0]), ends[:, 0], -far), np.minimum(far, ends[:, 1])])
    slopes = linearised(equation, equation.start, box, sizes(box), ends)[3].max(axis=1)
    for axis in range(1, equation.dim):
        if slopes[axis] < -SLOWEST_REVERSION:
            others_held = np.where(np.arange(equation.dim)[:, None] == axis, ends, box)
            times = SETTLED / -slopes[axis] * np.linspace(0, 1, 2 * STEPS + 1) ** 2
            widest[axis] = _diffused(equation, box, others_held, deviations, times)[axis]
    return widest


def _diffused(equation: Equation, box: Array, ends: Array, deviations: float, times: Array) -> Array:
    """The box's corners are pushed outwards by a steady shock."""
    sides = np.array(list(itertools.product((0, 1), repeat=equation.dim))).T  # each corner's side of each axis
    size, widest, shock, variance = sizes(box), box.copy(), deviations * (2.0 * sides - 1), np.zeros(sides.shape)
    for early, late in itertools.pairwise(times):
        corners = np.take_along_axis(box, sides, axis=1)
        local = linearised(equation, equation.start + (early + late) / 2, corners, size, ends)
        moved, variance = pushed(corners, local, late - early, shock, variance, size)
        box = np.clip(np.column_stack([moved.min(axis=1), moved.max(axis=1)]), ends[:, :1], ends[:, 1:])
        widest = np.column_stack([np.minimum(widest[:, 0], box[:, 0]), np.maximum(widest[:, 1], box[:, 1])])
    return widest


def _with_jumps(equation: Equation, jumps: Jumps, box: Array, diffused: Array, deviations: float) -> Array:
    """The first state's ends, when the jumps' spread is added to the diffusion's as variances are.

    Their tail is far heavier than a normal one. But past a cut-off the value is continued by the side's condition,
    which errs only by the chance of coming back. So each way may be as likely as the root of the whole.
    """
    corners, times = lattice(list(box)), equation.during(0.02, 0.5, 0.98)
    count = equation.horizon * max(equation.rate(jumps.intensity, t, corners).max() for t in times)
    furthest = jumps.reach(count, math.exp(-(deviations**2) / 4))
    if not jumps.relative:
        return np.asarray(box[0] + [-1, 1] * np.hypot(diffused - box[0], furthest))
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.nan_to_num(np.log(diffused / box[0]))
    return np.asarray(
        box[0] * np.exp(np.clip([-1, 1] * np.hypot(spread, furthest), -700, 40)) if box[0].any() else diffused
    )


def _times(equation: Equation) -> Array:
    times, problem = equation.horizon * np.linspace(0, 1, STEPS + 1) ** 2, equation.problem
    if problem.events and reads_time((problem.volatility, problem.covariance, problem.drift)):
        dates = np.array(events.dates(problem, equation.start)) - equation.start  # one wild day may count most
        return np.union1d(times[1:-1], dates) if len(dates) <= MOST_DATES else times
    return times


def linearised(equation: Equation, t: float, corners: Array, size: Array, ends: Array) -> tuple[Array, ...]:
    """Each state's volatility and drift at the corners, and their slopes in that state."""
    (dim, count), axes = corners.shape, np.arange(len(corners))
    nudge = 1e-5 * np.where(corners != 0, np.abs(corners), size)
    nudge = np.where(corners + nudge > ends[:, 1:], -nudge, nudge)
    # The corners, followed by a copy of them for each axis, nudged along it.
    y = (corners[:, None] + np.eye(dim, dim + 1, 1)[:, :, None] * nudge[:, None]).reshape(dim, -1)
    x, factor = equation.to_states(t, y), equation.metric(t, y)[0]
    volatility = np.sqrt(np.maximum(expressions.covariance(equation.problem, t, x)[axes, axes], 0.0)) / factor
    drift = (expressions.drift(equation.problem, t, x) - equation.mesh_velocity(t, x)) / factor
    both = np.array([volatility, drift]).reshape(2, dim, dim + 1, count)
    both[np.isnan(both)] = 0.0  # the solve will name the function
    return *both[:, :, 0], *((both[:, axes, axes + 1] - both[:, :, 0]) / nudge)


def pushed(
    corners: Array, local: tuple[Array, ...], dt: float, shock: Array, variance: Array, size: Array
) -> tuple[Array, Array]:
    """A step that is exact for coefficients linear in the state, so that long maturities and fast mean reversion
    need no more of them. `variance` is that of the shocks so far, as far as they are still felt."""
    volatility, drift, volatility_slope, drift_slope = local
    diffuses = volatility > 0
    # Mean reversion makes old shocks fade. A drift in step with the volatility is growth, not reversion.
    in_step = drift * volatility_slope / np.where(diffuses, volatility, np.inf)
    fading = 2 * dt * np.maximum(np.minimum(in_step, 0.0) - drift_slope, 0.0)
    later = variance * np.exp(-fading) + dt * _mean_growth(-fading)
    noise = np.where(diffuses, shock * dt / (np.sqrt(variance) + np.sqrt(later)) - 0.5 * dt * volatility_slope, 0.0)
    move, rate = drift * dt + volatility * noise, drift_slope * dt + volatility_slope * noise
    # Near a point of zero volatility its slope is steep but says nothing about the way ahead.
    rate = np.minimum(rate, np.maximum(np.abs(move) / np.maximum(np.abs(corners), 1e-5 * size), 1))
    rate = np.where(np.abs(volatility_slope * corners) > 0.99 * volatility, rate, np.minimum(rate, 1.0))
    return corners + move * _mean_growth(rate), later


def _mean_growth(rate: Array) -> Array:
    """(e^z − 1)/z."""
    rate = np.where(np.abs(rate) < 1e-12, 1e-12, np.minimum(rate, 30.0))
    return np.expm1(rate) / rate
