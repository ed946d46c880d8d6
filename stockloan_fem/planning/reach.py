"""How far the states can get before maturity. The domain is cut off beyond that.

A box, and the `ends` within which the states must stay, are shaped (states, 2).
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from stockloan_fem.pde.equation import Equation, lattice
from stockloan_fem.problem import Array, Jumps, events, expressions
from stockloan_fem.problem.structure import reads_time

STEPS = 8
MOST_DATES = 100
RELAXATION_TIMES = 5.0  # of a mean-reverting state, after which its spread no longer grows
SLOWEST_REVERSION = 1e-3  # a year


def by_maturity(equation: Equation, box: Array, ends: Array, deviations: float) -> Array:
    """The `box`, widened by the drift and by `deviations` standard deviations of the diffusion and the jumps."""
    if equation.years_left <= events.SAME_DATE:
        return box
    times, problem = equation.years_left * np.linspace(0, 1, STEPS + 1) ** 2, equation.problem
    if problem.events and reads_time((problem.volatility, problem.covariance, problem.drift)):
        dates = np.array(events.dates(problem, equation.start)) - equation.start  # one volatile day may count most
        times = np.union1d(times[1:-1], dates) if len(dates) <= MOST_DATES else times
    widest = _widen_by_diffusion(equation, box, ends, deviations, times)
    for term in problem.all_terms:
        if isinstance(term, Jumps):  # where other terms take the states is left to `paths`
            widest[0] = np.clip(_widen_by_jumps(equation, term, box, widest[0], deviations), *ends[0])
    return widest


def for_ever(equation: Equation, box: Array, ends: Array, deviations: float) -> Array:
    """The same without a maturity. There is time to get anywhere, so only discounting limits what matters. But a
    further state that reverts to a mean, such as a variance or a rate, keeps to its stationary range."""
    far = sizes(box)[:, 0] * math.exp(2.5 * min(deviations, 8.0))
    widest = np.column_stack([np.where(np.isfinite(ends[:, 0]), ends[:, 0], -far), np.minimum(far, ends[:, 1])])
    slopes = _linearise(equation, equation.start, box, sizes(box), ends)[3].max(axis=1)
    for axis in range(1, equation.dim):
        if slopes[axis] < -SLOWEST_REVERSION:
            others_held = np.where(np.arange(equation.dim)[:, None] == axis, ends, box)
            times = RELAXATION_TIMES / -slopes[axis] * np.linspace(0, 1, 2 * STEPS + 1) ** 2
            widest[axis] = _widen_by_diffusion(equation, box, others_held, deviations, times)[axis]
    return widest


def sizes(points: Array) -> Array:
    """The largest magnitude of each state, or 1 where that is zero, as a column."""
    size = np.abs(points).max(axis=1, keepdims=True)
    return np.where(size == 0, 1.0, size)


def bounding_box(arrays: Sequence[Array]) -> Array:
    """The smallest box around some boxes or arrays of points."""
    points = np.hstack(arrays)
    return np.column_stack([points.min(axis=1), points.max(axis=1)])


def _widen_by_diffusion(equation: Equation, box: Array, ends: Array, deviations: float, times: Array) -> Array:
    """Drive each corner of the box outwards, along the Brownian path W(t) = ±deviations · √t."""
    sides = np.array(list(itertools.product((0, 1), repeat=equation.dim))).T  # each corner's side of each axis
    size, boxes, shock, variance = sizes(box), [box], deviations * (2.0 * sides - 1), np.zeros(sides.shape)
    for early, late in itertools.pairwise(times):
        corners, t = np.take_along_axis(boxes[-1], sides, axis=1), equation.start + (early + late) / 2
        moved, variance = advance(equation, t, late - early, corners, shock, variance, size, ends)
        boxes.append(np.clip(bounding_box([moved]), ends[:, :1], ends[:, 1:]))
    return bounding_box(boxes)


def _widen_by_jumps(equation: Equation, jumps: Jumps, box: Array, diffused: Array, deviations: float) -> Array:
    """The first state's ends, at the distance √(diffusion's reach² + jumps' reach²) from the box.

    The jumps' tail is far heavier than a normal one. But beyond a cut-off the value is continued by the side's
    condition, which errs only if the state comes back. So each way may have the probability √exp(−deviations²/2).
    """
    corners, times = lattice(list(box)), equation.during(0.02, 0.5, 0.98)
    count = equation.years_left * max(equation.rate(jumps.intensity, t, corners).max() for t in times)
    furthest = jumps.reach(count, math.exp(-(deviations**2) / 4))
    if not jumps.relative:
        return np.asarray(box[0] + [-1, 1] * np.hypot(diffused - box[0], furthest))
    with np.errstate(divide="ignore", invalid="ignore"):
        exponents = np.clip([-1, 1] * np.hypot(np.nan_to_num(np.log(diffused / box[0])), furthest), -700, 40)
    return np.asarray(box[0] * np.exp(exponents)) if box[0].any() else diffused


def _linearise(equation: Equation, t: float, y: Array, size: Array, ends: Array) -> tuple[Array, ...]:
    """Each state's volatility σ and drift b at the points y, and their derivatives σ′ and b′ in that state."""
    (dim, count), axes = y.shape, np.arange(len(y))
    step = 1e-5 * np.where(y != 0, np.abs(y), size)
    step = np.where(y + step > ends[:, 1:], -step, step)
    # The points, followed by a copy of them for each axis, moved by the step along that axis.
    y = (y[:, None] + np.eye(dim, dim + 1, 1)[:, :, None] * step[:, None]).reshape(dim, -1)
    x, factor = equation.to_states(t, y), equation.metric(t, y)[0]
    volatility = np.sqrt(np.maximum(expressions.covariance(equation.problem, t, x)[axes, axes], 0.0)) / factor
    drift = (expressions.drift(equation.problem, t, x) - equation.mesh_velocity(t, x)) / factor
    both = np.array([volatility, drift]).reshape(2, dim, dim + 1, count)
    both[np.isnan(both)] = 0.0  # the solve will name the function that is undefined
    return *both[:, :, 0], *((both[:, axes, axes + 1] - both[:, :, 0]) / step)


def advance(
    equation: Equation, t: float, dt: float, y: Array, shock: Array, variance: Array, size: Array, ends: Array
) -> tuple[Array, Array]:
    """One step of dy = b dt + σ dW, centred on t. Returns the new y and the new `variance` v of the past shocks.

    With ΔW = shock · Δt/(√v_old + √v_new) and Itô's correction in w = ΔW − σ′Δt/2, the step is
    Δy = (b Δt + σ w) φ(b′Δt + σ′w). That is exact for coefficients linear in the state, so long steps do no harm.
    """
    volatility, drift, volatility_slope, drift_slope = _linearise(equation, t, y, size, ends)
    diffuses = volatility > 0
    # Mean reversion makes past shocks decay. A drift in proportion to the volatility is growth, not reversion.
    proportional = drift * volatility_slope / np.where(diffuses, volatility, np.inf)
    decay = 2 * dt * np.maximum(np.minimum(proportional, 0.0) - drift_slope, 0.0)
    later = variance * np.exp(-decay) + dt * _phi(-decay)
    noise = np.where(diffuses, shock * dt / (np.sqrt(variance) + np.sqrt(later)) - 0.5 * dt * volatility_slope, 0.0)
    move, rate = drift * dt + volatility * noise, drift_slope * dt + volatility_slope * noise
    # Near a zero of σ, σ′ is steep but says nothing about the way ahead.
    rate = np.minimum(rate, np.maximum(np.abs(move) / np.maximum(np.abs(y), 1e-5 * size), 1))
    rate = np.where(np.abs(volatility_slope * y) > 0.99 * volatility, rate, np.minimum(rate, 1.0))
    return y + move * _phi(rate), later


def _phi(z: Array) -> Array:
    """φ(z) = (e^z − 1)/z."""
    z = np.where(np.abs(z) < 1e-12, 1e-12, np.minimum(z, 30.0))
    return np.expm1(z) / z
