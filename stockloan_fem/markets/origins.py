"""The time from which a market's curves count: the contract's start, unless the key `curves_from` names another."""

import dataclasses
from typing import Any

from stockloan_fem import calendars, checks, kinds
from stockloan_fem.calendars import Calendar, Time
from stockloan_fem.checks import Kind
from stockloan_fem.errors import InputError
from stockloan_fem.markets.curves import curves_in


def _origin(name: str, value: Any) -> Time:
    if isinstance(value, str) and value.strip()[:1].isalpha():
        return checks.choice(name, value, ["valuation", "start"])
    return calendars.as_date(name, value) or kinds.signed_years(name, value)


ORIGIN = Kind('Time, `"valuation"` or `"start"`', _origin, percent=False, times=True)


def resolved[M](market: M, calendar: Calendar | None, time: Time | None) -> M:
    """With its dates in years, those of its curves from their origin. `time` is the valuation date, if it is known."""
    origin = _given_origin(market)
    if origin == "valuation":
        if time is None:
            raise InputError('curves_from = "valuation" needs a valuation date, which a Problem lacks: give that time')
        origin = kinds.TIME.check("time", time)
    elif origin in (None, "start") or not calendars.dated_keys(market):
        return calendars.with_years(market, calendar)
    origin = calendars.in_years("curves_from", origin, calendar)
    dated = [key for key in calendars.dated_keys(market) if key in _curve_keys(market)]
    quotes = {key: calendars.in_years(key, getattr(market, key), calendar, origin) for key in dated}
    return calendars.with_years(market, calendar, curves_from=origin, **quotes)


def doubt(market: Any, time: float) -> str | None:
    """A warning if curves count from the start, and yet look like those of the later valuation date."""
    if time <= 0 or _given_origin(market) is not None:
        return None
    keys = [
        key
        for key in _curve_keys(market)
        if any(
            quotes[0][0] > time and len({mean for _, mean in quotes}) > 1 for quotes in curves_in(getattr(market, key))
        )
    ]
    if not keys:
        return None
    return (
        f"every quote of {' and '.join(keys)} is after the valuation date, but is read as a mean from the start, "
        f'{time:.3g} years earlier: give the market curves_from = "valuation" if these are the valuation date\'s '
        'quotes, or "start" if this is meant'
    )


def _given_origin(market: Any) -> Time | None:
    return next((getattr(market, key) for key, kind in _kinds(market).items() if kind is ORIGIN), None)


def _curve_keys(market: Any) -> list[str]:
    return [key for key, kind in _kinds(market).items() if kind.curve]


def _kinds(market: Any) -> dict[str, Kind]:
    """A user's own contract may take anything as its market."""
    fields = dataclasses.fields(market) if dataclasses.is_dataclass(market) else ()
    return {field.name: checks.kind_of(field) for field in fields}
