"""The kinds of value that a key may hold."""

from functools import partial
from typing import Any

from stockloan_fem import checks
from stockloan_fem.checks import Kind
from stockloan_fem.errors import InputError


def between(least: float, most: float) -> Kind:
    return Kind(f"{least:g} to {most:g}", partial(checks.number, least=least, most=most))


def one_of(*words: str) -> Kind:
    return Kind(", ".join(f'`"{word}"`' for word in words), partial(checks.choice, known=words))


def pairs(key: str, entries: Any, second: str) -> list[tuple[float, Any]]:
    """A list of [time, something], with the times checked."""
    example = f"[[time, {second}], [time, {second}]]"
    found = [checks.sequence(key, entry, example) for entry in checks.sequence(key, entries, example)]
    if any(len(pair) != 2 for pair in found):
        raise InputError(f"{key} has an entry that is not a pair: write it as {example}")
    return [(checks.number(f"{key}: time", t, -checks.MAX_YEARS, checks.MAX_YEARS), x) for t, x in found]


def _times(key: str, value: Any) -> tuple[float, ...]:
    return tuple(checks.years(key, time) for time in checks.sequence(key, value, "[0.5, 1.0]"))


def _payments(key: str, entries: Any) -> tuple[tuple[float, float], ...]:
    return tuple((time, checks.number(f"{key}: size", size, 0.0)) for time, size in pairs(key, entries, "size"))


def _fractions(key: str, entries: Any) -> tuple[tuple[float, float], ...]:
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
TIME = Kind("Time", checks.years, percent=False)
TIMES = Kind("List of times", _times, shape="list", percent=False)
PAYMENTS = Kind("List of [time, amount]", _payments, shape="pairs", percent=False)
FRACTIONS = Kind("List of [time, fraction]", _fractions, shape="pairs")
