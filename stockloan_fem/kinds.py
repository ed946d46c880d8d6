"""The kinds of value that a key may hold."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from stockloan_fem import calendars, checks
from stockloan_fem.calendars import Time
from stockloan_fem.checks import Kind
from stockloan_fem.errors import InputError


def between(least: float, most: float) -> Kind:
    return Kind(f"{least:g} to {most:g}", partial(checks.number, least=least, most=most))


def one_of(*words: str) -> Kind:
    return Kind(", ".join(f'`"{word}"`' for word in words), partial(checks.choice, known=words))


def is_list(value: Any) -> bool:
    return (
        isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping) and getattr(value, "ndim", 1) > 0
    )


def rising(key: str, values: Sequence[float]) -> Sequence[float]:
    for earlier, later in itertools.pairwise(values):
        if later <= earlier:
            raise InputError(f"{key} has {later:g} after {earlier:g}: put them in rising order, and give each once")
    return values


def schedule(key: str, value: Any, example: str) -> list[Any]:
    """The value as a list of at most `MAX_DATES` entries. The length is checked before any entry is."""
    first = itertools.islice(value, checks.MAX_DATES + 1) if is_list(value) else value
    if len(entries := checks.sequence(key, first, example)) > checks.MAX_DATES:
        raise InputError(f"{key} has too many dates: the limit is {checks.MAX_DATES} in a list")
    return entries


def pairs(key: str, entries: Any, second: str) -> list[tuple[Time, Any]]:
    """A list of [time, x] with the times checked. `second` is the name of x in messages."""
    example = f"[[time, {second}], [time, {second}]]"
    found = [checks.sequence(key, entry, example) for entry in schedule(key, entries, example)]
    if any(len(pair) != 2 for pair in found):
        raise InputError(f"{key} has an entry that is not a pair: write it as {example}")
    return [(calendars.as_date(key, t) or signed_years(f"{key}: time", t), x) for t, x in found]


def signed_years(key: str, value: Any) -> float:
    """A time that may be before the start."""
    return _keeping_date(value, checks.number(key, value, -checks.MAX_YEARS, checks.MAX_YEARS))


def _time(key: str, value: Any) -> Time:
    return calendars.as_date(key, value) or _keeping_date(value, checks.years(key, value))


def _keeping_date(given: Any, years: float) -> float:
    """The checked `years`, or `given` if it is a `DatedTime`, whose date a plain float would lose."""
    return given if isinstance(given, calendars.DatedTime) else years


def _times(key: str, value: Any) -> tuple[Time, ...]:
    return tuple(_time(key, time) for time in schedule(key, value, "[0.5, 1.0]"))


def _date(key: str, value: Any) -> Time:
    if (day := calendars.as_date(key, value)) is None:
        raise InputError(f"{key} = {checks.show(value)} is not a date: write it as 2028-03-17")
    return day


def _payments(key: str, entries: Any) -> tuple[tuple[Time, float], ...]:
    return tuple((time, checks.number(f"{key}: size", size, 0.0)) for time, size in pairs(key, entries, "size"))


def _fractions(key: str, entries: Any) -> tuple[tuple[Time, float], ...]:
    found = _payments(key, entries)
    for _, fraction in found:
        if fraction >= 1:
            raise InputError(
                f"{key} has {fraction:g}, the whole share or more: if you mean {fraction:g}%, write {fraction / 100:g}"
            )
    return found


AMOUNT = Kind("Amount", partial(checks.number, least=0.0), percent=False)
PRICE = Kind("Amount above 0", checks.positive, percent=False)
NUMBER = Kind("0 or more", partial(checks.number, least=0.0))
POSITIVE = Kind("Above 0", checks.positive)
RATE = Kind("Rate", checks.rate)
VOLATILITY = Kind("Volatility", checks.volatility)
SPEED = between(0.0, 100.0)
CORRELATION = between(-1.0, 1.0)
PART = between(0.0, 1.0)
DATE = Kind("Date", _date, percent=False, times=True)
TIME = Kind("Time", _time, percent=False, times=True)
TIMES = Kind("List of times", _times, shape="list", percent=False, times=True)
PAYMENTS = Kind("List of [time, amount]", _payments, shape="pairs", percent=False, times=True)
FRACTIONS = Kind("List of [time, fraction]", _fractions, shape="pairs", times=True)
