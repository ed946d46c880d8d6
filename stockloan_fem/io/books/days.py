"""Dates as spreadsheets write them into a cell, alone or within a list."""

import contextlib
import datetime
import re
from collections.abc import Iterable

from stockloan_fem.errors import InputError

DAY_FIRST, MONTH_FIRST = "day-first", "month-first"
LAST_SHORT_YEAR = 79  # 79 is 2079, and 80 is 1980
MONTHS = [
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
]
_YEAR, _TH = r"(?P<year>\d{4}|\d\d)", r"(?:st|nd|rd|th)?"
_FORMS = [
    r"(?P<year>\d{4})(?P<mark>[-/.]) ?(?P<month>\d\d?)(?P=mark) ?(?P<day>\d\d?)",
    r"(?P<year>\d{4}) ?[年년] ?(?P<month>\d\d?) ?[月월] ?(?P<day>\d\d?) ?[日일]",
    r"^(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)$",
    rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?{_YEAR}",
    r"(?P<year>\d{4})[-/ ](?P<month>[a-z]{3,9})[-/ ](?P<day>\d\d?)",
    rf"(?P<day>\d\d?){_TH}\.?[-/ ]?(?P<month>[a-z]{{3,9}})\.?,?[-/ ]?{_YEAR}",
    rf"(?P<month>[a-z]{{3,9}})\.?[-/ ](?P<day>\d\d?){_TH}(?:, ?|[-/ ]){_YEAR}",
]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_MIDNIGHT = r"(?:(?:T|,? )(?:12:00(?::00)? ?AM|0?0:00(?::00(?:\.0+)?)?(?: ?Z| UTC|\+00:00)?))?"
_PATTERNS = [re.compile(rf"(?<![\w./-]){_WEEKDAY}{form}{_MIDNIGHT}(?![\w./-])", re.IGNORECASE) for form in _FORMS]


def _readings(found: re.Match[str]) -> dict[str | None, datetime.date]:
    """By the order in which it makes a date, or by None if its form leaves no doubt."""
    parts = found.groupdict()
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year <= LAST_SHORT_YEAR else 1900
    orders: dict[str | None, tuple[str, str]]
    if "first" in parts:
        orders = {DAY_FIRST: (parts["second"], parts["first"]), MONTH_FIRST: (parts["first"], parts["second"])}
    else:
        orders = {None: (parts["month"], parts["day"])}
    dates = {}
    for order, (month, day) in orders.items():
        named = [number for number, name in enumerate(MONTHS, 1) if name.startswith(month.lower())]
        with contextlib.suppress(ValueError):
            dates[order] = datetime.date(year, named[0] if named else int(month), int(day))
    return dates


def orders_shown_by(text: str) -> Iterable[str]:
    """Of each date that can be read in only one."""
    for pattern in _PATTERNS:
        for found in pattern.finditer(text):
            if len(readings := _readings(found)) == 1:
                yield from filter(None, readings)


def in_iso_form(text: str, order: str | None) -> str:
    """The text with each date as 2028-03-17. `order` is the column's, if that is known."""

    def iso(found: re.Match[str]) -> str:
        readings = _readings(found)
        if not readings:
            raise InputError("has a date that cannot be read or does not exist: write it as 2028-03-17")
        if order and None not in readings and order not in readings:
            raise InputError(f"has a date that is not {order}, as --dates says: correct one of them")
        if not order and len(set(readings.values())) > 1:
            either = " or ".join(map(str, readings.values()))
            raise InputError(f"could be {either}: pass --dates {DAY_FIRST} or --dates {MONTH_FIRST}")
        return str(readings.get(order) or next(iter(readings.values())))

    for pattern in _PATTERNS:
        text = pattern.sub(iso, text)
    return text
