"""Calendar dates, and the day counts that turn them into years."""

import bisect
import dataclasses
import datetime
import functools
import re
from collections.abc import Callable
from typing import Any, Self

from stockloan_fem import checks
from stockloan_fem.errors import InputError

#: Years from the start, or a `datetime.date` until a calendar has turned it into years.
type Time = Any

CALENDAR_KEYS = "start", "day_count"
#: The years put between two days to which 30/360 gives the same time: far above rounding, too few to move a price.
GAP = 1e-10


class DatedTime(float):
    """A time in years that was given as a date. `moved` says that it was shifted by `GAP` from its day count."""

    day: datetime.date
    moved: bool

    @classmethod
    def of(cls, years: float, day: datetime.date, moved: bool = False) -> Self:
        time = cls(years)
        time.day, time.moved = day, moved
        return time

    def __format__(self, spec: str) -> str:
        """Messages name the date too."""
        return f"{float(self):g} ({self.day})" if spec in ("", "g") else format(float(self), spec)


def _actual_actual(start: datetime.date, end: datetime.date) -> float:
    """Actual/actual (ISDA): a day is 1/366 of a year in a leap year, and 1/365 otherwise."""

    def year_fraction(day: datetime.date) -> float:
        return (day.timetuple().tm_yday - 1) / day.replace(month=12, day=31).timetuple().tm_yday

    return end.year - start.year + (year_fraction(end) - year_fraction(start))


def _thirty_360(start: datetime.date, end: datetime.date) -> float:
    """30/360 (bond basis): every month has 30 days."""
    first = min(start.day, 30)
    last = min(end.day, 30) if first == 30 else end.day
    return (360 * (end.year - start.year) + 30 * (end.month - start.month) + last - first) / 360


DAY_COUNTS: dict[str, Callable[[datetime.date, datetime.date], float]] = {
    "actual/365": lambda start, end: (end - start).days / 365,
    "actual/360": lambda start, end: (end - start).days / 360,
    "actual/actual": _actual_actual,
    "30/360": _thirty_360,
}


@dataclasses.dataclass(frozen=True)
class Calendar:
    """Converts between dates and years from `start`. `dates` are those of the contract and the market.

    30/360 gives a 31st the same time as the day before or after. If the earlier of two such days is among `dates`,
    their times are set `GAP` apart, so that times are ordered as dates are. The day that keeps its exact time is
    the first to appear among `start`, the `valuation` date and `dates`.
    """

    start: datetime.date
    day_count: str
    valuation: datetime.date | None = dataclasses.field(default=None, compare=False, repr=False)
    dates: tuple[datetime.date, ...] = dataclasses.field(default=(), compare=False, repr=False)

    def years(self, day: datetime.date) -> float:
        return DAY_COUNTS[self.day_count](self.start, day)

    def time(self, day: datetime.date) -> DatedTime:
        years = self.years(day)
        exact = self._exact_days.get(years, day)
        days = (day - exact).days if day != exact and min(day, exact) in self._date_set else 0
        return DatedTime.of(years + days * GAP, day, moved=bool(days))

    def day(self, time: float) -> datetime.date:
        """The day in which a time falls. Of two days with the same time, prefer one in use, and else avoid a 31st."""
        if isinstance(time, DatedTime):
            return time.day
        days = range(self.start.toordinal(), datetime.date.max.toordinal())

        def years(number: int) -> float:
            return self.years(datetime.date.fromordinal(number))

        last = datetime.date.fromordinal(days[max(bisect.bisect_right(days, time + 1e-9, key=years) - 1, 0)])
        count, before = self.years(last), last - datetime.timedelta(last > self.start)
        if self.years(before) < count or time > count + 2 * GAP:
            return last
        usual = self._exact_days.get(count, before if last.day == 31 else last)
        return min(max(usual + datetime.timedelta(round((time - count) / GAP)), before), last)

    @functools.cached_property
    def _exact_days(self) -> dict[float, datetime.date]:
        return {self.years(day): day for day in reversed((self.start, self.valuation, *self.dates)) if day}

    @functools.cached_property
    def _date_set(self) -> frozenset[datetime.date]:
        return frozenset(self.dates)


def as_date(key: str, value: Any) -> datetime.date | None:
    """The value as a date, or None if it is not meant as a date."""
    if type(value).__name__ == "datetime64":  # NumPy's
        value = str(value.astype("datetime64[s]"))
    if isinstance(value, str) and re.match(r"\s*\d+[-/.]\w+[-/.]\d", value):
        try:
            value = datetime.datetime.fromisoformat(value.strip())
        except ValueError as error:
            raise InputError(f"{key} = {checks.show(value)} is not a date: write it as 2028-03-17") from error
    if isinstance(value, datetime.datetime):
        if value.time() != datetime.time():
            raise InputError(f"{key} = {value} has a time of day: give the date alone, or the time in years")
        return value.date()
    return value if isinstance(value, datetime.date) else None


def _flattened(value: Any) -> list[Any]:
    return [leaf for entry in value for leaf in _flattened(entry)] if isinstance(value, tuple) else [value]


def has_dates(value: Any) -> bool:
    return any(isinstance(leaf, datetime.date) for leaf in _flattened(value))


def day_of(key: str, time: Any) -> datetime.date | None:
    """As `as_date`, but a `DatedTime` gives the date that it came from."""
    return time.day if isinstance(time, DatedTime) else as_date(key, time)


def in_years(key: str, value: Any, calendar: Calendar | None, origin: float = 0.0) -> Any:
    """A time, or nested lists of times, with each date replaced by the years from the time `origin`."""
    if isinstance(value, list | tuple):
        return tuple(in_years(key, entry, calendar, origin) for entry in value)
    if (day := day_of(key, value) if calendar else as_date(key, value)) is None:
        return value
    if calendar is None:
        raise InputError(
            f"{key} has the date {day}, but start is missing: give the contract a start, "
            "or give the valuation time as a date"
        )
    time = calendar.time(day)
    return DatedTime.of(time - origin, day, time.moved) if origin else time


def _timed_keys(record: Any) -> list[str]:
    fields = dataclasses.fields(record) if dataclasses.is_dataclass(record) else ()
    return [field.name for field in fields if checks.kind_of(field).times and field.name != "start"]


def dated_keys(record: Any) -> list[str]:
    """The keys that still hold a date in place of a time."""
    return [key for key in _timed_keys(record) if has_dates(getattr(record, key))]


def dates_in(record: Any) -> list[datetime.date]:
    """A record's dates by key, each list's latest first, so that `GAP` moves no date past a maturity in years."""
    found = []
    for key in _timed_keys(record):
        days = [leaf.day if isinstance(leaf, DatedTime) else leaf for leaf in _flattened(getattr(record, key))]
        found += sorted((day for day in days if isinstance(day, datetime.date)), reverse=True)
    return found


def with_years[T](record: T, calendar: Calendar | None, **known: Any) -> T:
    """The record with its dates converted to years. `known` has values that are already converted."""
    keys = {key: in_years(key, getattr(record, key), calendar) for key in dated_keys(record) if key not in known}
    if not (keys or known):
        return record
    try:
        return dataclasses.replace(record, **keys, **known)  # type: ignore[type-var]
    except InputError as error:
        if calendar is None:
            raise
        raise InputError(f"{error} (dates are counted in years from the start, {calendar.start})") from error
