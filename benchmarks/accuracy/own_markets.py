"""States whose law is normal or lognormal, whatever their curves."""

import math
from dataclasses import dataclass, replace
from random import Random
from typing import Any

import numpy as np
from scipy.special import ndtr

from benchmarks.accuracy import own_curves as curves
from benchmarks.accuracy.own_curves import Curve, integral, short
from benchmarks.accuracy.truth_fd import Array


@dataclass(frozen=True)
class Law:
    """The state, or its logarithm, is normal."""

    log: bool
    mean: float
    deviation: float

    def expect(self, pieces: Array, low: float = -math.inf, high: float = math.inf) -> float:
        """The mean, over low < X < high, of the sum of c X^p on a < X < b, for rows (a, b, c, p)."""
        a, b, c, p = pieces.T
        a, b, s = np.clip(a, low, high), np.clip(b, low, high), self.deviation
        if self.log:
            with np.errstate(divide="ignore"):
                a, b = ((np.log(np.maximum(end, 0.0)) - self.mean) / s - p * s for end in (a, b))
            return math.fsum(c * np.exp(p * self.mean + (p * s) ** 2 / 2) * _between(a, b))
        a, b = (np.clip((end - self.mean) / s, -40, 40) for end in (a, b))
        mass, (at_a, at_b) = _between(a, b), np.exp(-np.square([a, b]) / 2) / math.sqrt(2 * math.pi)
        first = self.mean * mass + s * (at_a - at_b)
        second = self.mean * (first + s * (at_a - at_b)) + s**2 * (mass + a * at_a - b * at_b)
        return math.fsum(c * np.choose(p.astype(int), [mass, first, second]))


def _between(a: Array, b: Array) -> Array:
    """A normal probability that keeps its digits in either tail."""
    return np.where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a))


@dataclass(frozen=True)
class Market:
    """dS = (r − q) S dt + σ S dW, or else dX = (unit (r − q) + speed (centre − X)) dt + unit σ dW."""

    log: bool
    T: float
    unit: float  # the spot, or the size of a normal state
    centre: float
    sigma: Curve
    rate: Curve
    dividend: Curve
    speed: float = 0.0

    def drift(self, t: float, x: Any) -> Any:
        carry = self.rate.at(t) - self.dividend.at(t)
        return carry * x if self.log else self.unit * carry + self.speed * (self.centre - x)

    def volatility(self, t: float, x: Any) -> Any:
        return self.sigma.at(t) * (x if self.log else self.unit)

    def discount(self, t: float) -> float:
        return math.exp(-integral(self.rate.at, t, self.rate.dates))

    def law(self, x: float, t: float) -> Law:
        """Of the state at t, from x today."""

        def fading(curve: Curve, power: int) -> float:
            return integral(lambda s: (curve.at(s) * math.exp(self.speed * (s - t))) ** power, t, curve.dates)

        carry, variance = fading(self.rate, 1) - fading(self.dividend, 1), fading(self.sigma, 2)
        if self.log:
            return Law(True, math.log(x) + carry - variance / 2, math.sqrt(variance))
        mean = self.centre + (x - self.centre) * math.exp(-self.speed * t) + self.unit * carry
        return Law(False, mean, self.unit * math.sqrt(variance))

    def place(self, deviations: float) -> float:
        """A level so many of the life's deviations from the centre, in few digits."""
        away = deviations * self.law(self.centre, self.T).deviation
        level = self.centre * math.exp(away) if self.log else self.centre + away
        return round(level, 3 - math.floor(math.log10(self.unit)))

    @property
    def dates(self) -> set[float]:
        return {*self.sigma.dates, *self.rate.dates, *self.dividend.dates}

    @property
    def story(self) -> str:
        kind = "lognormal" if self.log else f"Ornstein-Uhlenbeck at speed {self.speed:g}" if self.speed else "Bachelier"
        return f"{kind}; volatility {self.sigma.story}; rate {self.rate.story}; yield {self.dividend.story}"


def constant(rng: Random, normal_share: float = 0.0) -> Market:
    T = rng.choice([0.25, 0.5, 1.0, 1.0, 2.0, 3.0, short(rng.uniform(0.1, 5), 3)])
    unit = rng.choice([100.0, 100.0, 1.0, short(10 ** rng.uniform(-2, 4), 3)])
    log = rng.random() >= normal_share
    ranges = (0.08, 0.5), (0.0, 0.08), (0.0, 0.06)
    sigma, rate, dividend = (curves.flat(short(rng.uniform(*ends), 2)) for ends in ranges)
    return Market(log, T, unit, unit if log else rng.choice([0.0, unit]), sigma, rate, dividend)


def with_curves(rng: Random, market: Market, shares: tuple[float, float, float]) -> Market:
    """Each of the volatility, rate and yield varies with its own probability."""
    ranges = {"sigma": (0.08, 0.55), "rate": (-0.01, 0.1), "dividend": (0.0, 0.08)}
    chosen = [key for key, share in zip(ranges, shares) if rng.random() < share]
    return replace(market, **{key: curves.varying(rng, market.T, *ranges[key]) for key in chosen})
