"""One-factor finite differences: central in space, BDF2 in time, Richardson over the levels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numba
import numpy as np
from scipy.interpolate import CubicSpline

Array = np.ndarray
Estimate = tuple[Array, Array]  # values and their doubts


@dataclass
class Equation:
    """V_t + variance/2 V_xx + drift V_x - discount V + flow = 0 between `lower` and `upper`."""

    maturity: float
    payoff: Array
    variance: Callable[[float], Array]
    drift: Callable[[float], Array]
    discount: Array
    flow: Callable[[float], Array] | None = None
    lower: Callable[[float], Array] | None = None
    upper: Array | None = None
    upper_until: float = 0.0
    jumps: dict[float, Callable[[Array], Array]] = field(default_factory=dict)


def grid(
    knots: Sequence[float], centres: Sequence[tuple[float, float]], cells: int, level: int, extra: int = 0
) -> Array:
    """Nodes through all `knots`, dense within each (centre, width); a level halves every cell.

    `extra` cells between knots keep the levels from nesting. On nested grids a free boundary at rest
    can stick to one node level after level, which looks like convergence.
    """

    def stretch(x: Array) -> Array:
        return sum((np.arcsinh((x - centre) / width) for centre, width in centres), np.zeros_like(x))

    ends = np.array(sorted(set(knots)), dtype=float)
    marks = stretch(ends)
    counts = np.maximum(np.rint(cells * np.diff(marks) / (marks[-1] - marks[0])).astype(int), 1) * 2**level
    counts += extra
    wanted = np.concatenate([np.linspace(a, b, n, endpoint=False) for (a, b), n in zip(pairwise(marks), counts)])
    low, high = np.repeat(ends[:-1], counts), np.repeat(ends[1:], counts)
    for _ in range(90):
        middle = (low + high) / 2
        above = stretch(middle) > wanted
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    nodes = np.append(low, ends[-1])
    nodes[np.append(0, np.cumsum(counts))] = ends
    return nodes


@numba.njit(cache=True, error_model="numpy")
def sweep(below: Array, middle: Array, above: Array, rhs: Array, lower: Array, upper: Array) -> Array:
    """Brennan-Schwartz: exact up to the first contact with an obstacle."""
    n = rhs.size
    ratio, u = np.empty(n), np.empty(n)
    m, value = 0.0, 0.0
    for i in range(n):
        inverse = 1 / (middle[i] - below[i] * m)
        m, value = above[i] * inverse, (rhs[i] + below[i] * value) * inverse
        ratio[i], u[i] = m, value
    for i in range(n - 1, -1, -1):
        value = min(max(u[i] + ratio[i] * value, lower[i]), upper[i])
        if abs(value) < 1e-100:  # subnormal numbers are slow
            value = 0.0
        u[i] = value
    return u


@numba.njit(cache=True, error_model="numpy")
def rows(x: Array, variance: Array, drift: Array) -> tuple[Array, Array]:
    below, above = np.zeros(x.size), np.zeros(x.size)
    for i in range(1, x.size - 1):
        left, right = x[i] - x[i - 1], x[i + 1] - x[i]
        below[i] = (variance[i] - drift[i] * right) / (left * (left + right))
        above[i] = (variance[i] + drift[i] * left) / (right * (left + right))
    # An end is either degenerate or out of reach, so only an inward drift is kept there.
    above[0] = max(drift[0], 0.0) / (x[1] - x[0])
    below[-1] = max(-drift[-1], 0.0) / (x[-1] - x[-2])
    return below, above


def march(x: Array, equation: Equation, steps: int, level: int) -> Array:
    """The nodal values at t = 0."""
    e, u = equation, equation.payoff
    no_lower, no_upper = np.full(x.size, -np.inf), np.full(x.size, np.inf)
    for start, end in reversed(list(pairwise(sorted({0.0, e.maturity, e.upper_until, *e.jumps})))):
        upper = e.upper if e.upper is not None and end <= e.upper_until else no_upper
        u = older = np.minimum(e.jumps[end](u) if end in e.jumps else u, upper)
        count = max(round(steps * (end - start) / e.maturity), steps // 4) * 2**level
        taus = (end - start) * np.linspace(0, 1, count + 1) ** 2
        for n in range(1, count + 1):
            t, dt = end - taus[n], taus[n] - taus[n - 1]
            w = dt / (taus[n - 1] - taus[n - 2]) if n > 2 else 0.0
            rhs = (1 + w) / dt * u - w * w / (1 + w) / dt * older
            if e.flow:
                rhs += e.flow(t)
            below, above = rows(x, e.variance(t), e.drift(t))
            middle = below + above + e.discount + (1 + 2 * w) / (1 + w) / dt
            lower = e.lower(t) if e.lower else no_lower
            older, u = u, sweep(below, middle, above, rhs, lower, upper)
            if e.lower and upper is no_upper:
                # Sweeps from both ends are exact for any one interval of exercise: two boundaries too.
                back = sweep(above[::-1], middle[::-1], below[::-1], rhs[::-1], lower[::-1], upper[::-1])
                u = np.maximum(u, back[::-1])
    return u


def exercised(x: Array, u: Array, payoff: Array) -> Array:
    """max(u, payoff), less the quadrature error of a kink between nodes, which would spoil Richardson."""
    gain, result = payoff - u, np.maximum(u, payoff)
    for i in np.flatnonzero(gain[:-1] * gain[1:] < 0):
        s = gain[i] / (gain[i] - gain[i + 1])
        mass = abs(gain[i + 1] - gain[i]) * (s * s - s + 1 / 6) / 2
        result[i : i + 2] += mass * np.array([1 - s, s])
    return result


def sample(x: Array, u: Array, points: Array) -> Array:
    """Local cubics, so that a kink elsewhere has no effect."""
    starts = np.clip(np.searchsorted(x, points) - 2, 0, x.size - 4)
    return np.array([CubicSpline(x[i : i + 4], u[i : i + 4])(p) for i, p in zip(starts, points)])


def extrapolate(levels: Sequence[Array]) -> Estimate:
    """Richardson's value from the last four levels of a second-order scheme."""
    a, b, c = ((4 * fine - coarse) / 3 for coarse, fine in pairwise(levels[-4:]))
    # A free boundary makes the remainder erratic, so the last change alone may be small by luck.
    return c, np.maximum(np.abs(c - b), np.abs(b - a) / 4)


def refine(solve: Callable[[int], Array], finest: int, aim: float = 5e-9) -> Estimate:
    """Add levels until the doubt is below `aim`."""
    levels = [solve(level) for level in range(4)]
    while len(levels) <= finest and not extrapolate(levels)[1].max() < aim:
        levels.append(solve(len(levels)))
    return extrapolate(levels)
