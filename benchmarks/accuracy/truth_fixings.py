"""Payoffs on a stock's prices on evenly spaced dates, under Black–Scholes or Merton. Nothing here is discounted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import ndtr
from scipy.stats import poisson

from benchmarks.accuracy.truth_fourier import Array, Keys
from benchmarks.accuracy.truth_jumps import mean_factor


@dataclass(frozen=True)
class Return:
    """The factor R by which the price grows in one period. Its log is a mixture of normal laws."""

    weights: Array
    means: Array
    deviations: Array

    @classmethod
    def over(cls, years: float, market: Keys) -> "Return":
        jumps = market.get("jumps", {"law": "lognormal", "intensity": 0.0, "mean": 0.0, "deviation": 0.0})
        expected, variance = jumps["intensity"] * years, market["volatility"] ** 2 * years
        counts = np.flatnonzero(poisson.pmf(np.arange(200), expected) > 1e-14)
        carry = (market["rate"] - market["dividend_yield"]) * years - expected * (mean_factor(jumps) - 1)
        deviations = np.sqrt(variance + counts * jumps["deviation"] ** 2)
        return cls(poisson.pmf(counts, expected), carry - variance / 2 + counts * jumps["mean"], deviations)

    @property
    def forwards(self) -> Array:
        return np.exp(self.means + self.deviations**2 / 2)

    @property
    def mean(self) -> float:
        return float(self.weights @ self.forwards)

    def inverse(self) -> "Return":
        """1 / R, in the measure that has the share as its numeraire."""
        return Return(self.weights * self.forwards / self.mean, -self.means - self.deviations**2, self.deviations)

    def density(self, z: Array) -> Array:
        """Of ln R."""
        parts = zip(self.weights, self.means, self.deviations)
        return sum(weight / s * np.exp(-(((z - m) / s) ** 2) / 2) for weight, m, s in parts) / math.sqrt(2 * math.pi)

    def option(self, sign: int, strike: Array | float) -> Array:
        """E[(sign (R − strike))⁺], for any real strike."""
        strike = np.asarray(strike)[..., None]
        d = (self.means - np.log(np.maximum(strike, 1e-300))) / self.deviations
        return sign * (self.forwards * ndtr(sign * (d + self.deviations)) - strike * ndtr(sign * d)) @ self.weights


def option_on_sum(period: Return, count: int, sign: int, strikes: Array, fineness: float) -> Array:
    """On R₁ + R₁R₂ + … = R₁ (1 + R₂ (1 + …)), by Carverhill and Clewlow's recursion from the innermost bracket.

    Each law is smooth, so the trapezoidal rule needs only `fineness` nodes, about two, to a deviation.
    """
    logs, masses, spacing = np.zeros(1), np.ones(1), period.deviations.min() / fineness
    for _ in range(count - 1):
        low, high = (period.means - 8 * period.deviations).min(), (period.means + 8 * period.deviations).max()
        z = np.arange(logs[0] + low, logs[-1] + high, spacing)
        masses = spacing * period.density(z[:, None] - logs) @ masses
        logs, masses = np.logaddexp(0.0, z[masses > 1e-15]), masses[masses > 1e-15]
    return period.option(sign, np.outer(strikes, np.exp(-logs))) @ (masses * np.exp(logs))


def mean_extreme(sign: int, years: float, count: int, market: Keys) -> float:
    """The mean of the highest (1) or lowest (−1) of today's price and `count` fixings, over today's price.

    Spitzer's identity: n aₙ = Σ E[the more extreme of 1 and R₁ … Rₖ] aₙ₋ₖ, over k from 1 to n.
    """
    single = [1 + sign * Return.over(years * k / count, market).option(sign, 1.0) for k in range(1, count + 1)]
    means = [1.0]
    for n in range(1, count + 1):
        means.append(np.dot(single[:n], means[::-1]) / n)
    return means[-1]


def floored_sum(period: Return, count: int, floor: float, cap: float, guarantee: float, cells: int) -> float:
    """E[max(Σ clip(R − 1, floor, cap), guarantee)], by convolution on a lattice that keeps the law's options."""
    levels = np.linspace(floor, cap, cells + 1)
    beyond = -np.diff(period.option(1, 1 + levels)) / np.diff(levels)
    masses, total = -np.diff([1.0, *beyond, 0.0]), np.ones(1)
    for _ in range(count):
        total = fftconvolve(total, masses)
    return float(total @ np.maximum(np.linspace(count * floor, count * cap, total.size), guarantee))


def staying_below(period: Return, count: int, level: float, corner: float, order: int) -> Iterator[tuple[Array, Array]]:
    """After each fixing, the growth of the paths that have been under `level` at all of them: Gauss's nodes and their
    chances. A panel ends at `corner`, so that a payoff may be discontinuous there."""
    top, width = math.log(level), period.deviations.min()
    bottom = min(top, 0.0, count * period.means.min()) - 9 * math.sqrt(count) * period.deviations.max()
    edges = np.union1d(np.arange(top, bottom, -width), max(math.log(corner), bottom))
    (nodes, weights), halves = np.polynomial.legendre.leggauss(order), np.diff(edges)[:, None] / 2
    z, weights = (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    masses, onward = weights * period.density(z), weights[:, None] * period.density(z[:, None] - z)
    for _ in range(count):
        yield np.exp(z), masses
        masses = onward @ masses
