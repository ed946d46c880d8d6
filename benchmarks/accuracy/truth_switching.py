"""Finite differences for a stock with regimes and jumps: central in the price, and BDF2 in time.

Jumps and switches are explicit, extrapolated from the last two steps. Values are arrays [regime, line, node]. A line
is one level y of the accumulated dividends, which are followed along their paths. Other claims have one line.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise, repeat

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.accuracy.truth_fd import rows, sweep
from benchmarks.accuracy.truth_fourier import Array, Keys
from benchmarks.accuracy.truth_jumps import JumpMean, mean_factor

GAP = 1e-9  # between a barrier and a node just beyond it, so that the value can be discontinuous there


@dataclass(frozen=True)
class Dynamics:
    """In each regime the price x has the mean drift (rate − paid) x, and dy = (rate y + paid x) dt.

    With `summed`, the first state is x + y instead, and there are no jumps.
    """

    rate: Array
    paid: Array
    volatility: Array
    switching: Array  # the generator
    jumps: Keys | None = None
    summed: bool = False

    @property
    def intensity(self) -> float:
        return self.jumps["intensity"] if self.jumps else 0.0

    @property
    def growth(self) -> Array:
        """Of the first state, between jumps."""
        compensation = self.intensity * (mean_factor(self.jumps) - 1) if self.jumps else 0.0
        return self.rate - (0.0 if self.summed else self.paid) - compensation


@dataclass(frozen=True)
class Claim:
    """The functions take x and y. `beyond` also takes the successor's values, if there is one."""

    maturity: float
    payoff: Callable[[Array, Array], Array]
    exercise: Callable[[Array, Array], Array] | None = None
    below: float = 0.0
    above: float = math.inf
    beyond: Callable[[Array, Array, Array | None], Array | float] = lambda x, y, successor: 0.0
    successor: "Claim | None" = None
    earns_dividends: bool = False
    dates: dict[float, Callable[[Array, Array], Array]] = field(default_factory=dict)  # of x and the values after

    def alive(self, x: Array) -> Array:
        """With the barriers' own nodes."""
        return (x > self.below * (1 - GAP / 2)) & (x < self.above * (1 + GAP / 2))

    def inside(self, x: Array) -> Array:
        return (x > self.below * (1 + GAP / 2)) & (x < self.above * (1 - GAP / 2))


@numba.njit(cache=True, error_model="numpy")
def _above_obstacle(below: Array, middle: Array, above: Array, rhs: Array, lower: Array) -> Array:
    """Sweeps from both ends are exact for one interval of exercise. Policy iteration finds any others."""
    free = np.full(rhs.size, np.inf)
    u = sweep(below, middle, above, rhs, lower, free)
    if lower.max() == -np.inf:
        return u
    u = np.maximum(u, sweep(above[::-1], middle[::-1], below[::-1], rhs[::-1], lower[::-1], free)[::-1])
    for _ in range(20):
        held, worst = np.ones(u.size), 0.0
        for i in range(u.size):
            excess = u[i] - (rhs[i] + below[i] * u[max(i - 1, 0)] + above[i] * u[min(i + 1, u.size - 1)]) / middle[i]
            held[i] = excess <= u[i] - lower[i]
            worst = max(worst, abs(min(excess, u[i] - lower[i])) / (1 + abs(u[i])))
        if worst < 1e-13:
            break
        u = sweep(held * below, middle, held * above, np.where(held > 0, rhs, middle * lower), -free, free)
    return u


@numba.njit(cache=True, error_model="numpy")
def _implicit(below: Array, above: Array, lead: Array, rhs: Array, lower: Array, inside: Array, ended: Array) -> Array:
    u = np.empty_like(rhs)
    for k, j in np.ndindex(rhs.shape[:2]):
        middle = below[k, j] + above[k, j] + lead[k]
        known = np.where(inside, rhs[k, j], lead[k] * ended[k, j])
        u[k, j] = _above_obstacle(below[k, j], middle, above[k, j], known, lower[j])
    return u


@numba.njit(cache=True, error_model="numpy")
def _along_paths(x: Array, y: Array, u: Array, growth: Array, gain: Array) -> Array:
    """u where y has become growth · y + gain · x, by cubics in y."""
    moved, scales = np.empty_like(u), np.ones((y.size - 3, 4))
    for cell, m, other in np.ndindex(y.size - 3, 4, 4):
        if other != m:
            scales[cell, m] /= y[cell + m] - y[cell + other]
    for k, j in np.ndindex(u.shape[:2]):
        cell = 0
        for i in range(x.size):
            foot = min(growth[k] * y[j] + gain[k] * x[i], y[-1])
            while cell < y.size - 4 and y[cell + 2] < foot:
                cell += 1
            a, b, c, d = foot - y[cell], foot - y[cell + 1], foot - y[cell + 2], foot - y[cell + 3]
            low = b * scales[cell, 0] * u[k, cell, i] + a * scales[cell, 1] * u[k, cell + 1, i]
            high = d * scales[cell, 2] * u[k, cell + 2, i] + c * scales[cell, 3] * u[k, cell + 3, i]
            moved[k, j, i] = c * d * low + a * b * high
    return moved


def _differences(dynamics: Dynamics, x: Array, y: Array) -> tuple[Array, Array]:
    """The weights of each node's two neighbours."""
    weights = [
        [rows(x, (volatility * (x - dynamics.summed * level)) ** 2, growth * x) for level in y]
        for volatility, growth in zip(dynamics.volatility, dynamics.growth)
    ]
    below, above = np.moveaxis(weights, 2, 0)
    return below, above


def march(dynamics: Dynamics, claim: Claim, x: Array, y: Array, steps: int, level: int) -> Iterator[Array]:
    """The values at maturity, and after each step back from it. Dates lie strictly between 0 and maturity."""
    shape, column, inside = (dynamics.rate.size, y.size, x.size), y[:, None], claim.inside(x)
    below, above = (np.ascontiguousarray(weights * inside) for weights in _differences(dynamics, x, y))
    lower = np.full(shape[1:], -np.inf)
    if claim.exercise:
        lower = np.where(claim.alive(x), claim.exercise(x, column), lower)
    successors = march(dynamics, claim.successor, x, y, steps, level) if claim.successor else repeat(None)
    jumped = JumpMean(dynamics.jumps, x) if dynamics.jumps else None
    income = claim.earns_dividends * dynamics.paid[:, None, None] * x

    def ended() -> Array:
        return claim.beyond(x, column, next(successors)) + np.zeros(shape)

    def explicit(u: Array) -> Array:
        change = income + (dynamics.switching @ u.reshape(len(u), -1)).reshape(shape) if len(u) > 1 else income
        return change + dynamics.intensity * (jumped(u) - u) if jumped else change

    def carried(u: Array, years: float) -> Array:
        if y.size == 1:
            return u
        rate = dynamics.rate - dynamics.summed * dynamics.paid + 1e-14
        return _along_paths(x, y, u, np.exp(rate * years), dynamics.paid * np.expm1(rate * years) / rate)

    payoff = claim.payoff(x, column)
    if y.size > 1:  # its corner falls between nodes, where only the mean over a cell converges smoothly
        payoff = np.mean([claim.payoff(x + part * np.gradient(x), column) for part in np.arange(-15.5, 16) / 32], 0)
    outside = ended()
    u = np.where(inside, payoff, np.maximum(outside, lower))
    yield u
    for start, end in reversed(list(pairwise(sorted({0.0, claim.maturity, *claim.dates})))):
        if end in claim.dates:
            u = np.where(inside, claim.dates[end](x, u), np.maximum(outside, lower))
        count = max(round(steps * (end - start) / claim.maturity), 6) * 2**level
        sizes = np.diff((end - start) * np.linspace(0, 1, count + 1) ** 2)
        older, older_change = u, 0.0
        for n, size in enumerate(sizes):
            ratio, change, outside = size / sizes[n - 1] if n > 1 else 0.0, explicit(u), ended()
            rhs = (1 + ratio) / size * carried(u, size) + ((1 + ratio) * change - ratio * older_change)
            if ratio:
                rhs -= ratio**2 / (1 + ratio) / size * carried(older, size + sizes[n - 1])
            lead = dynamics.rate + (1 + 2 * ratio) / (1 + ratio) / size
            older, older_change, u = u, change, _implicit(below, above, lead, rhs, lower, inside, outside)
            yield u


def steady(dynamics: Dynamics, claim: Claim, x: Array, guess: Array) -> Array:
    """A perpetual claim's values [regime, node] by policy iteration. It is held at first where `guess` is true."""
    count, nowhere = dynamics.rate.size, np.zeros(1)
    blocks = []
    for below, above, rate in zip(*(weights[:, 0] for weights in _differences(dynamics, x, nowhere)), dynamics.rate):
        # Far out the cells are wide, and diffusion is added until no weight is negative.
        left, right = np.diff(x, prepend=x[0] / 2), np.diff(x, append=2 * x[-1])
        added = np.maximum(np.maximum(-below * left, -above * right), 0.0)
        below, above = below + added / left, above + added / right
        middle = below + above + rate + dynamics.intensity
        blocks.append(sparse.diags_array([-below[1:], middle, -above[:-1]], offsets=[-1, 0, 1]))
    matrix = sparse.block_diag(blocks) - sparse.kron(dynamics.switching, sparse.eye_array(x.size))
    scaling, size, further = 1 / (1 + np.abs(matrix.diagonal())), count * x.size, []
    if dynamics.jumps:  # the partial means are further unknowns, which keeps the matrix sparse
        mean, each = JumpMean(dynamics.jumps, x), sparse.eye_array(count)
        matrix = sparse.hstack([matrix, -dynamics.intensity * sparse.kron(each, mean.spread)])
        further = [sparse.hstack([-sparse.kron(each, mean.gather), sparse.kron(each, mean.recursion)])]
    matrix = sparse.diags_array(scaling) @ matrix.tocsr()
    inside = claim.inside(x) & (x > x[0]) & (x < x[-1])
    gain = np.where(claim.alive(x), claim.payoff(x, nowhere), claim.beyond(x, nowhere, None))
    inside, gain = np.tile(inside, count), np.tile(gain, count)
    held = inside & (guess.ravel() | (gain <= 0))
    for _ in range(1000):
        stopped = sparse.diags_array(1.0 * ~held, shape=matrix.shape)
        system = sparse.vstack([sparse.diags_array(1.0 * held) @ matrix + stopped, *further], format="csc")
        factors = splu(system, permc_spec="COLAMD", diag_pivot_thresh=0.0)  # an M-matrix needs no pivoting
        u = factors.solve(np.append(gain * ~held, np.zeros(matrix.shape[1] - size)))
        better = inside & ((gain <= 0) | np.where(held, u[:size] >= gain - 1e-14, matrix @ u < -1e-14 * gain))
        if (better == held).all():
            return u[:size].reshape(count, -1)
        held = better
    raise RuntimeError("policy iteration did not settle")
