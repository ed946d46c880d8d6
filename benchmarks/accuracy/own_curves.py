"""Functions of time as people write them, with the dates on which they jump or turn, and their integrals."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from random import Random

import numpy as np

NODES, WEIGHTS = (part.tolist() for part in np.polynomial.legendre.leggauss(12))
LONGEST_PIECE = 0.25  # years: on this, the rule is exact to rounding for every smooth curve here


@dataclass(frozen=True)
class Curve:
    story: str
    at: Callable[[float], float]
    dates: tuple[float, ...] = ()


def integral(function: Callable[[float], float], end: float, dates: Iterable[float]) -> float:
    """From 0 to `end`, of a function that is smooth between `dates`."""
    cuts = {0.0, end, *np.arange(0.0, end, LONGEST_PIECE).tolist(), *(date for date in dates if 0 < date < end)}
    return math.fsum(
        (b - a) / 2 * weight * function((a + b) / 2 + (b - a) / 2 * node)
        for a, b in pairwise(sorted(cuts))
        for node, weight in zip(NODES, WEIGHTS)
    )


def short(x: float, digits: int = 4) -> float:
    return float(f"{x:.{digits}g}")


def some_dates(rng: Random, T: float, count: int) -> tuple[float, ...]:
    """Up to `count` dates inside the life, in order: round parts of it, or any."""
    if rng.random() < 0.3:
        return tuple(T * k / 12 for k in sorted(rng.sample(range(1, 12), count)))
    return tuple(sorted({short(T * rng.uniform(0.02, 0.98)) for _ in range(count)}))


def flat(level: float) -> Curve:
    return Curve(f"{level:g}", lambda t: level)


def _levels(rng: Random, low: float, high: float, count: int) -> list[float]:
    return [short(rng.uniform(low, high), 3) for _ in range(count)]


def _one_step(rng: Random, T: float, low: float, high: float) -> Curve:
    (date,), (a, b) = some_dates(rng, T, 1), _levels(rng, low, high, 2)
    ways = {
        "<": lambda t: a if t < date else b,
        "<=": lambda t: a if t <= date else b,
        "np.where": lambda t: np.where(t > date, b, a),
        "a product with >=": lambda t: a + (b - a) * (t >= date),
    }
    way = rng.choice(list(ways))
    return Curve(f"{a:g} then {b:g} from {date:g} by {way}", ways[way], (date,))


def _table(rng: Random, T: float, low: float, high: float) -> Curve:
    dates, side = some_dates(rng, T, rng.randint(2, 8)), rng.choice(["left", "right"])
    levels = np.array(_levels(rng, low, high, len(dates) + 1))
    story = f"{len(levels)} steps by np.searchsorted ({side})"
    return Curve(story, lambda t: levels[np.searchsorted(dates, t, side)], dates)


def _calendar(rng: Random, T: float, low: float, high: float) -> Curve:
    per_year = rng.choice([n for n in (1, 2, 4, 12, 52) if 1 < n * T <= 40])
    dates = tuple(k / per_year for k in range(1, math.ceil(per_year * T)))
    levels = _levels(rng, low, high, len(dates) + 1)
    (a, b), period = levels[:2], 1 / per_year
    ways = {
        "floor": lambda t: levels[min(math.floor(per_year * t), len(dates))],
        "np.floor": lambda t: a + (b - a) * np.floor(per_year * t) / len(levels),
        "% as a switch": lambda t: a if t % (2 * period) < period else b,
        "% as a saw": lambda t: a + (b - a) * (t * per_year % 1),
    }
    way = rng.choice(list(ways))
    return Curve(f"{per_year} periods a year by {way}", ways[way], dates)


def _linear(rng: Random, T: float, low: float, high: float) -> Curve:
    dates = some_dates(rng, T, rng.randint(0, 5))
    levels = _levels(rng, low, high, len(dates) + 2)
    return Curve(f"{len(levels)} knots by np.interp", lambda t: np.interp(t, [0.0, *dates, T], levels), dates)


def _seasonal(rng: Random, T: float, low: float, high: float) -> Curve:
    (a, b), waves, phase = _levels(rng, low, high, 2), rng.choice([1, 2, 4]), rng.choice([0.0, rng.uniform(0, 6)])
    sin = rng.choice([math.sin, np.sin])
    return Curve(f"{waves} waves a year", lambda t: (a + b) / 2 + (a - b) / 2 * sin(2 * math.pi * waves * t + phase))


def _guarded(rng: Random, T: float, low: float, high: float) -> Curve:
    inner = rng.choice([_one_step, _table, _linear])(rng, T, low, high)

    def at(t: float) -> float:
        try:
            return float(inner.at(t))
        except Exception:
            return high

    return Curve(f"{inner.story} in try/except", at, inner.dates)


def varying(rng: Random, T: float, low: float, high: float) -> Curve:
    """A curve between two levels."""
    return rng.choices([_one_step, _table, _calendar, _linear, _seasonal, _guarded], [4, 3, 4, 2, 1, 2])[0](
        rng, T, low, high
    )


def window(rng: Random, T: float, length: float) -> Curve:
    """1 for a while, and else 0."""
    begin = short(rng.uniform(0.01, 0.99) * (T - length))
    end = begin + length
    ways = {
        "<= and <": lambda t: float(begin <= t < end),
        "< and <=": lambda t: float(begin < t <= end),
        "&": lambda t: (t >= begin) & (t <= end),
        "abs": lambda t: abs(t - (begin + end) / 2) < length / 2,
    }
    way = rng.choice(list(ways))
    return Curve(f"from {begin:g} to {end:g} by {way}", ways[way], (begin, end))


def wild_day(rng: Random, T: float, usual: Curve, level: float) -> Curve:
    day = window(rng, T, 1 / rng.choice([252, 365]))
    story = f"{usual.story} but {level:g} {day.story}"
    return Curve(story, lambda t: level if day.at(t) else usual.at(t), usual.dates + day.dates)
