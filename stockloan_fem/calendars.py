"""Calendar dates, and the day counts that turn them into years."""

import bisect
import dataclasses
import datetime
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, Self

from stockloan_fem import checks
from stockloan_fem.errors import InputError

#: Years from the start, or a `datetime.date` until a calendar has turned it into years.
type Time = Any

CALENDAR_KEYS = "start", "day_count"
#: In years, between two days that 30/360 counts as one. It is far above rounding, and too short to move a price.
GAP = 1e-10


class DatedTime(float):
    """A time in years that was given as a date. `moved` says that it is a `GAP` from its day count."""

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
    """ISDA's: each day counts as a part of its own year."""

    def passed(day: datetime.date) -> float:
        return (day.timetuple().tm_yday - 1) / day.replace(month=12, day=31).timetuple().tm_yday

    return end.year - start.year + (passed(end) - passed(start))


def _thirty_360(start: datetime.date, end: datetime.date) -> float:
    """The bond basis."""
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
    """`start` is time 0. `dates` are those of the contract and the market, and `valuation` is the valuation date.

    30/360 counts a 31st as the day before or the day after. If the earlier of two such days is among the `dates`,
    their times differ by `GAP`, so that comparing times is comparing dates. The day that keeps its exact count is
    the first of: the start, the valuation date and the `dates`.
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
        """The day within which a time falls. Of two days that count as one it is the one in use, or else no 31st."""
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
    """None if the value is not meant as a date."""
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


def has_dates(value: Any) -> bool:
    return any(map(has_dates, value)) if isinstance(value, tuple) else isinstance(value, datetime.date)


def day_of(key: str, time: Any) -> datetime.date | None:
    """The date, also of a time that was given as one."""
    return time.day if isinstance(time, DatedTime) else as_date(key, time)


def in_years(key: str, value: Any, calendar: Calendar | None, origin: float = 0.0) -> Any:
    """A time, or a nest of lists, with each date replaced by the years from the time `origin`."""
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
    """Key by key, and the latest of a list first, so that no date is moved past a maturity that is in years."""

    def days(value: Any) -> Iterator[datetime.date]:
        if isinstance(value, tuple):
            for entry in value:
                yield from days(entry)
        elif isinstance(value, DatedTime | datetime.date):
            yield value.day if isinstance(value, DatedTime) else value

    return [day for key in _timed_keys(record) for day in sorted(days(getattr(record, key)), reverse=True)]


def resolved[T](record: T, calendar: Calendar | None, **known: Any) -> T:
    """With its dates in years. The keys in `known` are so already."""
    keys = {key: in_years(key, getattr(record, key), calendar) for key in dated_keys(record) if key not in known}
    if not (keys or known):
        return record
    try:
        return dataclasses.replace(record, **keys, **known)  # type: ignore[type-var]
    except InputError as error:
        if calendar is None:
            raise
        raise InputError(f"{error} (dates are counted in years from the start, {calendar.start})") from error
