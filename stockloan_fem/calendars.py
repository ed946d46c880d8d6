"""Calendar dates, and the day counts that turn them into years."""

import bisect
import dataclasses
import datetime
import re
from collections.abc import Callable
from typing import Any

from stockloan_fem import checks
from stockloan_fem.errors import InputError

#: Years from the start, or a `datetime.date` until a calendar has turned it into years.
type Time = Any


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
    """`start` is time 0."""

    start: datetime.date
    day_count: str

    def years(self, day: datetime.date) -> float:
        return DAY_COUNTS[self.day_count](self.start, day)

    def day(self, time: float) -> datetime.date:
        """The day within which a time falls. Where two days count as one, it is the first."""
        days = range(self.start.toordinal(), datetime.date.max.toordinal())

        def years(number: int) -> float:
            return self.years(datetime.date.fromordinal(number))

        begun = days[max(bisect.bisect_right(days, time + 1e-9, key=years) - 1, 0)]
        return datetime.date.fromordinal(days[bisect.bisect_left(days, years(begun), key=years)])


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


def in_years(key: str, value: Any, calendar: Calendar | None) -> Any:
    """A time, or a nest of lists, with each date replaced."""
    if isinstance(value, list | tuple):
        return tuple(in_years(key, entry, calendar) for entry in value)
    if (day := as_date(key, value)) is None:
        return value
    if calendar is None:
        raise InputError(
            f"{key} has the date {day}, but start is missing: give the contract a start, "
            "or give the valuation time as a date"
        )
    return calendar.years(day)


def dated_keys(record: Any) -> list[str]:
    """The keys that still hold a date in place of a time."""
    fields = dataclasses.fields(record) if dataclasses.is_dataclass(record) else ()
    timed = [field.name for field in fields if checks.kind_of(field).times and field.name != "start"]
    return [key for key in timed if has_dates(getattr(record, key))]


def resolved[T](record: T, calendar: Calendar | None) -> T:
    """With its dates in years."""
    keys = {key: in_years(key, getattr(record, key), calendar) for key in dated_keys(record)}
    if not (keys and calendar):
        return record
    try:
        return dataclasses.replace(record, **keys)  # type: ignore[type-var]
    except InputError as error:
        raise InputError(f"{error} (dates are counted in years from the start, {calendar.start})") from error


class Dated:
    """A record whose times may be dates, as a contract's and a market's are."""

    def __post_init__(self) -> None:
        if not dated_keys(self):
            self.check()

    def check(self) -> None:
        """Refuse keys that do not fit each other. It is called once every time is in years."""
