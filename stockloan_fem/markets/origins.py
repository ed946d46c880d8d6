"""The time from which a market's curves count: the contract's start, unless the key `curves_from` names another."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from stockloan_fem import calendars, checks, kinds
from stockloan_fem.calendars import Calendar, Time
from stockloan_fem.checks import Kind
from stockloan_fem.errors import InputError


def _check_origin(name: str, value: Any) -> Time:
    if isinstance(value, str) and value.strip()[:1].isalpha():
        return checks.choice(name, value, ["valuation", "start"])
    return calendars.as_date(name, value) or kinds.signed_years(name, value)


ORIGIN = Kind('Time, `"valuation"` or `"start"`', _check_origin, percent=False, times=True)


def market_in_years[M](market: M, calendar: Calendar | None, time: Time | None) -> M:
    """Convert the market's dates to years, counted from the origin in its curves. `time` is the valuation date."""
    origin = _given_origin(market)
    if origin == "valuation":
        if time is None:
            raise InputError('curves_from = "valuation" needs a valuation date, which a Problem lacks: give that time')
        origin = kinds.TIME.check("time", time)
    elif origin in (None, "start") or not calendars.dated_keys(market):
        return calendars.with_years(market, calendar)
    origin = calendars.in_years("curves_from", origin, calendar)
    dated = [key for key in calendars.dated_keys(market) if _kinds(market)[key].curve]
    quotes = {key: calendars.in_years(key, getattr(market, key), calendar, origin) for key in dated}
    return calendars.with_years(market, calendar, curves_from=origin, **quotes)


def origin_warning(market: Any, time: float) -> str | None:
    """Return a warning if curves count from the start by default, but seem quoted on the valuation date `time`."""
    if time <= 0 or _given_origin(market) is not None:
        return None
    keys = [key for key, kind in _kinds(market).items() if kind.curve and _is_quoted_after(getattr(market, key), time)]
    if not keys:
        return None
    return (
        f"every quote of {' and '.join(keys)} is after the valuation date, but is read as a mean from the start, "
        f'{time:.3g} years earlier: give the market curves_from = "valuation" if these are the valuation date\'s '
        'quotes, or "start" if this is meant'
    )


def _is_quoted_after(value: Any, time: float) -> bool:
    """Whether a key's value, or its entry for any regime, is a curve that is not flat and has no quote up to `time`."""
    if isinstance(value, Mapping):
        return value.get("model") == "black-scholes" and _is_quoted_after(value.get("volatility"), time)
    entries = value if isinstance(value, tuple) else ()
    if entries and all(isinstance(entry, tuple) and isinstance(entry[0], float) for entry in entries):
        return bool(entries[0][0] > time and len({mean for _, mean in entries}) > 1)
    return any(_is_quoted_after(entry, time) for entry in entries)


def _given_origin(market: Any) -> Time | None:
    return next((getattr(market, key) for key, kind in _kinds(market).items() if kind is ORIGIN), None)


def _kinds(market: Any) -> dict[str, Kind]:
    """Return the kind of each key. A user's own contract may take any object as its market, which then has none."""
    fields = dataclasses.fields(market) if dataclasses.is_dataclass(market) else ()
    return {field.name: checks.kind_of(field) for field in fields}
