"""Functions of the state as people write them, each beside the same function as pieces of powers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from random import Random
from typing import Any

import numpy as np

from benchmarks.accuracy.own_curves import short
from benchmarks.accuracy.own_markets import Market
from benchmarks.accuracy.truth_fd import Array

INF = math.inf
COMPARISONS = {">": np.greater, ">=": np.greater_equal, "<": np.less, "<=": np.less_equal}
type Piece = tuple[float, float, float, float]


@dataclass(frozen=True)
class Payoff:
    story: str
    at: Callable[[Any], Any]
    rows: Sequence[Piece]  # (a, b, c, p) adds c x^p where a < x < b
    size: float

    @property
    def pieces(self) -> Array:
        return np.array(self.rows, dtype=float)

    @property
    def kinks(self) -> list[float]:
        """As many as a person would list."""
        return sorted({end for piece in self.rows[:60] for end in piece[:2] if math.isfinite(end)})

    def far_slope(self, end: float) -> float | Callable[..., Any]:
        """The slope towards one infinite end, for a side's condition."""
        terms = [(c, p) for a, b, c, p in self.rows if end in (a, b) and p]
        if all(p == 1 for _, p in terms):
            return float(sum(c for c, _ in terms))
        return lambda t, x: sum(c * p * x ** (p - 1) for c, p in terms)


def level(rng: Random, market: Market) -> float:
    return market.centre if rng.random() < 0.15 else market.place(rng.uniform(-1.5, 1.5))


def _width(rng: Random, market: Market) -> float:
    return short(market.unit * rng.choice([0.001, 10 ** rng.uniform(-3, -2), 10 ** rng.uniform(-2, -0.7)]), 2)


def ramp(K: float) -> list[Piece]:
    return [(K, INF, 1, 1), (K, INF, -K, 0)]


def _line(a: float, b: float, at_a: float, at_b: float) -> list[Piece]:
    slope = (at_b - at_a) / (b - a)
    return [(a, b, slope, 1), (a, b, at_a - slope * a, 0)]


def call(rng: Random, market: Market) -> Payoff:
    K = level(rng, market)
    at = rng.choice([lambda x: np.maximum(x - K, 0), lambda x: np.where(x > K, x - K, 0.0)])
    return Payoff(f"call {K:g}", at, ramp(K), market.unit)


def put(rng: Random, market: Market) -> Payoff:
    K = level(rng, market)
    at = rng.choice([lambda x: np.maximum(K - x, 0), lambda x: (K - x) * (x <= K)])
    return Payoff(f"put {K:g}", at, [(-INF, K, -1, 1), (-INF, K, K, 0)], market.unit)


def binary(K: float, sign: str, power: int, size: float) -> Payoff:
    """Cash (power 0) or the asset (power 1), on one side of K."""
    ends, compare = (K, INF) if ">" in sign else (-INF, K), COMPARISONS[sign]
    at = (lambda x: x * compare(x, K)) if power else (lambda x: compare(x, K) * 1.0)
    return Payoff(f"{'asset' if power else 'digital'} {sign} {K:g}", at, [(*ends, 1, power)], size)


def digital(rng: Random, market: Market) -> Payoff:
    return binary(level(rng, market), rng.choice(list(COMPARISONS)), 0, 1.0)


def asset_or_nothing(rng: Random, market: Market) -> Payoff:
    return binary(level(rng, market), rng.choice(list(COMPARISONS)), 1, market.unit)


def spread(rng: Random, market: Market) -> Payoff:
    K, w = level(rng, market), _width(rng, market)
    at = rng.choice([lambda x: np.maximum(x - K, 0) - np.maximum(x - K - w, 0), lambda x: np.clip(x - K, 0, w)])
    return Payoff(f"spread {K:g} + {w:g}", at, [*_line(K, K + w, 0, w), (K + w, INF, w, 0)], w)


def butterfly(rng: Random, market: Market) -> Payoff:
    K, w = level(rng, market), _width(rng, market)
    ways = [
        lambda x: np.maximum(x - K + w, 0) - 2 * np.maximum(x - K, 0) + np.maximum(x - K - w, 0),
        lambda x: np.maximum(w - np.abs(x - K), 0),
    ]
    return Payoff(f"butterfly {K:g} ± {w:g}", rng.choice(ways), _line(K - w, K, 0, w) + _line(K, K + w, w, 0), w)


def corridor(rng: Random, market: Market) -> Payoff:
    a = level(rng, market)
    b = a + _width(rng, market) * rng.choice([1, 3])
    at = rng.choice([lambda x: ((x >= a) & (x <= b)) * 1.0, lambda x: np.where((a < x) & (x < b), 1.0, 0.0)])
    return Payoff(f"range {a:g} to {b:g}", at, [(a, b, 1, 0)], 1.0)


def staircase(rng: Random, market: Market) -> Payoff:
    K, count = market.place(rng.uniform(-1.5, 0.3)), rng.randint(2, 10)
    w = short((market.place(1.5) - K) / count, 2)
    if rng.random() < 0.8:
        rows = [(K + k * w, INF, 1, 0) for k in range(1, count + 1)]
        story = f"{count} stairs of {w:g} from {K:g}"
        return Payoff(story, lambda x: np.clip(np.floor((x - K) / w), 0, count), rows, count)
    rows = [(K + k * w, INF, 1, 0) for k in range(1, math.ceil((market.place(11) - K) / w))]
    return Payoff(f"endless stairs of {w:g} from {K:g}", lambda x: np.floor(np.maximum(x - K, 0) / w), rows, count)


def power(rng: Random, market: Market) -> Payoff:
    K, p = level(rng, market), rng.choice([0.5, 1.5, 2])
    if market.log and rng.random() < 0.6:
        rows = [(K, INF, 1, p), (K, INF, -(K**p), 0)]
        return Payoff(f"call on x^{p:g} at {K:g}", lambda x: np.maximum(x**p - K**p, 0), rows, market.unit**p)
    rows = [(K, INF, 1, 2), (K, INF, -2 * K, 1), (K, INF, K**2, 0)]
    return Payoff(f"squared call {K:g}", lambda x: np.maximum(x - K, 0) ** 2, rows, market.unit**2)


def table(rng: Random, market: Market) -> Payoff:
    knots = sorted({market.place(z) for z in (-2, 2, *(rng.uniform(-2, 2) for _ in range(rng.randint(1, 10))))})
    values = [short(market.unit * rng.random(), 3) for _ in knots]
    rows = [piece for ends, heights in zip(pairwise(knots), pairwise(values)) for piece in _line(*ends, *heights)]
    rows += [(-INF, knots[0], values[0], 0), (knots[-1], INF, values[-1], 0)]
    return Payoff(f"np.interp on {knots}", lambda x: np.interp(x, knots, values), rows, market.unit)


LEGS = (call, put, digital, digital, asset_or_nothing, spread, butterfly, corridor, staircase, power, table)


def portfolio(rng: Random, market: Market, most: int = 3) -> Payoff:
    """A sum of legs, long and short, in amounts that let each of them matter."""
    legs = [rng.choice(LEGS)(rng, market) for _ in range(rng.randint(1, most))]
    if len(legs) == 1:
        return legs[0]
    size = legs[0].size
    amounts = [1.0, *(short(rng.choice([-1, 1]) * rng.uniform(0.1, 1) * size / leg.size, 2) for leg in legs[1:])]
    held = sorted(zip(amounts, legs), key=lambda pair: len(pair[1].rows))
    rows = [(a, b, amount * c, p) for amount, leg in held for a, b, c, p in leg.rows]
    story = " + ".join(f"{amount:g} × {leg.story}" for amount, leg in held)
    return Payoff(story, lambda x: sum(amount * leg.at(x) for amount, leg in held), rows, size)
