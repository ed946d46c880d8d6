"""Term structures of rates and variances, whose forward values are constant between dates."""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from stockloan_fem import calendars, checks, kinds
from stockloan_fem.calendars import DatedTime
from stockloan_fem.checks import Kind
from stockloan_fem.errors import InputError
from stockloan_fem.markets.formulas import TIME, Exponential, Formula, Operand, grown

#: A number, or pairs of a time and the mean up to that time, such as a zero rate or a Black volatility.
type Quotes = float | Sequence[Sequence[Any]]

ROUNDING = 1e-12  # relative: two forwards, or two totals, that differ by less are the same


class Curve:
    """A step function f(t), which is `forwards[i]` from `starts[i]` to the next start. The last step has no end."""

    def __init__(self, starts: Sequence[float], forwards: Sequence[float]) -> None:
        self.starts, self.forwards = list(starts), list(forwards)
        areas = (forward * (end - start) for forward, start, end in zip(forwards, starts, starts[1:]))
        self._totals = list(itertools.accumulate(areas, initial=0.0))
        self._extremes: dict[float, tuple[list[float], list[float]]] = {}

    @classmethod
    def through(cls, quotes: Quotes, power: int = 1, origin: float = 0.0) -> "Curve":
        """Return the curve with ∫₀ᵗ f = t qᵖ at each quote (t, q). A `power` p of 2 gives the forward variance.

        The quotes' times and means count from the time `origin`. The first forward holds before that too.
        """
        if not isinstance(quotes, Sequence):
            return cls([0.0], [quotes**power])
        totals = [(0.0, 0.0), *((time, time * mean**power) for time, mean in quotes if time)]
        starts, forwards = list[float](), list[float]()
        for (start, before), (end, after) in itertools.pairwise(totals):
            forward = 0.0 if math.isclose(after, before, rel_tol=ROUNDING) else (after - before) / (end - start)
            if not (forwards and math.isclose(forward, forwards[-1], rel_tol=ROUNDING)):
                starts.append(origin + start)
                forwards.append(forward)
        first = max(bisect.bisect_right(starts, 0.0) - 1, 0)
        return cls([0.0, *starts[first + 1 :]], forwards[first:])

    @property
    def dates(self) -> list[float]:
        """The times at which the forward changes."""
        return self.starts[1:]

    @property
    def now(self) -> Operand:
        """The forward f(t) as a formula in the time, or as a number if the curve is flat."""
        forwards = self.forwards
        return Exponential(lambda t: forwards[self._piece(t)], dates=self.dates) if self.dates else forwards[0]

    def mapped(self, function: Callable[[float], float]) -> "Curve":
        return Curve(self.starts, [function(forward) for forward in self.forwards])

    def integral(self, start: float, end: float) -> float:
        return self._total(end) - self._total(start) if len(self.starts) > 1 else self.forwards[0] * (end - start)

    def extreme_discount(self, end: float, greatest: bool) -> Operand:
        """Return the minimum, or the `greatest` value, of exp(−∫ₜˢ f) over t ≤ s ≤ `end`, as a formula in t."""
        if all(forward >= 0 if greatest else forward <= 0 for forward in self.forwards):
            return 1.0
        if not self.dates and abs(self.forwards[0] * end) < 100:
            return grown(math.exp(-self.forwards[0] * end), self.forwards[0])
        return Formula(lambda t: self.discounts(t, end)[greatest], TIME)

    def discounts(self, start: float, end: float) -> tuple[float, float]:
        """Return the least and the greatest discount factor from `start` to any time up to `end`."""
        if end not in self._extremes:
            totals = [self._total(end), *self._totals[self._piece(end) : 0 : -1]]
            self._extremes[end] = list(itertools.accumulate(totals, max)), list(itertools.accumulate(totals, min))
        # Entry k is the extreme of ∫₀ˢ f, where s is `end` or one of the k dates before `end`.
        (greatest, least), dates = self._extremes[end], max(self._piece(end) - self._piece(start), 0)
        now = self._total(start)
        return math.exp(min(now - greatest[dates], 0.0)), math.exp(max(now - least[dates], 0.0))

    def _piece(self, t: float) -> int:
        return max(bisect.bisect_right(self.starts, t) - 1, 0)

    def _total(self, t: float) -> float:
        piece = self._piece(t)
        return self._totals[piece] + self.forwards[piece] * (t - self.starts[piece])


def _check_quotes(key: str, value: Any, single: Callable[[str, Any], float], power: int, total: str) -> Quotes:
    """Check each quote by `single`. If forwards may not be negative, `total` names their integral for the message."""
    if not kinds.is_list(value):
        return single(key, value)
    quotes = tuple((time, single(key, mean)) for time, mean in kinds.pairs(key, value, "value"))
    if calendars.has_dates(quotes):
        return quotes
    quotes = _merge_same_times(quotes)
    times = kinds.rising(key, [time for time, _ in quotes])
    if not times or times[0] < 0 or times[-1] == 0:
        raise InputError(
            f"{key} is a curve from time 0, or from curves_from: give it later times, as in [[0.5, 0.02], [1.0, 0.03]]"
        )
    curve = Curve.through(quotes, power)
    for start, forward in zip(curve.starts, curve.forwards):
        if total and forward < 0:
            raise InputError(f"{key} makes {total} fall after the time {start:g}: raise the next entry")
    return quotes


def _merge_same_times(quotes: Sequence[tuple[Any, float]]) -> tuple[tuple[Any, float], ...]:
    """Of two days to which 30/360 gives one time, keep the later quote, unless the calendar has moved its time."""
    kept = list(quotes[:1])
    for (earlier, _), (time, mean) in itertools.pairwise(quotes):
        dated = isinstance(earlier, DatedTime) and isinstance(time, DatedTime)
        if not (dated and earlier.day < time.day and time - earlier < 2 * calendars.GAP):
            kept.append((time, mean))
        elif not time.moved:
            kept[-1] = time, mean
    return tuple(kept)


def _curve_kind(name: str, single: Callable[[str, Any], float], power: int = 1, total: str = "") -> Kind:
    check = partial(_check_quotes, single=single, power=power, total=total)
    return Kind(name, check, shape="any", times=True, curve=True)


NONNEGATIVE_RATE = Kind("Rate, 0 or more", partial(checks.rate, least=0.0))
RATES = _curve_kind("Rate or curve", checks.rate)
HAZARDS = _curve_kind("Rate or curve", NONNEGATIVE_RATE.check, total="the chance of default")
VOLATILITIES = _curve_kind("Volatility or curve", checks.volatility, power=2, total="the total variance")
