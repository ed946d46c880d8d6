"""Dates as people and spreadsheets write them, alone or within a list."""

import collections
import contextlib
import datetime
import re
from collections.abc import Iterable

from stockloan_fem.errors import InputError
from stockloan_fem.io.cases.numerals import AmbiguousError

DAY_FIRST, MONTH_FIRST = "day-first", "month-first"
LAST_SHORT_YEAR = 79  # 79 is 2079, and 80 is 1980
SERIAL_ZERO = datetime.date(1899, 12, 30)
SERIALS = 29221, 91313  # from 1980 until 2150
MONTHS = [
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
]
_YEAR, _TH = r"(?P<year>\d{4}|\d\d)", r"(?:st|nd|rd|th)?"
_EITHER_ORDER = rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?{_YEAR}\.?"
_FORMS = [
    r"(?P<year>\d{4})(?P<mark>[-/.]) ?(?P<month>\d\d?)(?P=mark) ?(?P<day>\d\d?)\.?",
    r"(?P<year>\d{4}) ?[年년] ?(?P<month>\d\d?) ?[月월] ?(?P<day>\d\d?) ?[日일]",
    r"^(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)$",
    _EITHER_ORDER,
    r"(?P<year>\d{4})[-/ ](?P<month>[a-z]{3,9})[-/ ](?P<day>\d\d?)",
    rf"(?P<day>\d\d?){_TH}\.?[-/ ]?(?P<month>[a-z]{{3,9}})\.?,?[-/ ]?{_YEAR}",
    rf"(?P<month>[a-z]{{3,9}})\.?[-/ ](?P<day>\d\d?){_TH}(?:, ?|[-/ ]){_YEAR}",
]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLOCK = r"(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)(?::[0-5]\d(?:\.\d+)?)?(?: ?(?P<half>[ap])\.?m\.?)?"
_ZONE = r"(?: ?(?:Z|UTC|[a-z]{1,3}T))?(?: ?(?P<sign>[-+])(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)?"
_PATTERNS = [
    re.compile(rf"(?<![\w./-]){_WEEKDAY}{form}(?:(?:T|,? | at ){_CLOCK}{_ZONE})?(?![\w./-])", re.IGNORECASE)
    for form in _FORMS
]
_DAY_AND_MONTH = _PATTERNS[_FORMS.index(_EITHER_ORDER)]


def _readings(found: re.Match[str]) -> dict[str | None, datetime.date]:
    """The valid dates that a match may mean, by order of day and month. The key is None if the form fixes it."""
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


def _minutes(found: re.Match[str]) -> int:
    """The time of day, in minutes from midnight."""
    hour, half = int(found["hour"] or 0), (found["half"] or "").lower()
    return 60 * (hour % 12 + 12 * (half == "p") if half else hour) + int(found["minute"] or 0)


def _day_shift(found: re.Match[str]) -> datetime.timedelta:
    """One day if the time is midnight UTC shown in a western zone, since databases store a date that way."""
    behind = 60 * int(found["zone_hours"]) + int(found["zone_minutes"] or 0) if found["sign"] == "-" else 0
    return datetime.timedelta(days=_minutes(found) + behind == 24 * 60)


def is_date(text: str) -> bool:
    return any((found := pattern.fullmatch(text)) and _readings(found) for pattern in _PATTERNS)


def has_time_of_day(text: str) -> bool:
    """Whether a date in the text has a time other than midnight."""
    return ":" in text and any(_minutes(found) for pattern in _PATTERNS for found in pattern.finditer(text))


def from_number(number: float) -> datetime.date | None:
    """The date of a spreadsheet's serial number, or of digits such as 20280317. Neither can be a time in years."""
    if SERIALS[0] <= number < SERIALS[1]:
        return SERIAL_ZERO + datetime.timedelta(int(number))
    with contextlib.suppress(ValueError):
        return datetime.date.fromisoformat(str(number)) if re.fullmatch(r"(19|20)\d{6}", str(number)) else None
    return None


def infer_orders[Key](texts: Iterable[tuple[Key, str]], across_keys: bool = True) -> dict[Key, str]:
    """The order of day and month for each column or key whose dates, such as 17/03/2028, agree on one.

    With `across_keys`, a key whose dates are all ambiguous follows the other keys' dates that have the same separator.
    17.03.2028 says nothing about 01/02/2028, which came from another source.
    """
    clear, ambiguous = set[tuple[Key, str, str]](), set[tuple[Key, str]]()
    for key, text in texts:
        for found in _DAY_AND_MONTH.finditer(text):
            readings = _readings(found)
            if len(readings) == 1:
                clear.update((key, found["mark"], order) for order in readings if order)
            elif across_keys and len(set(readings.values())) > 1:
                ambiguous.add((key, found["mark"]))
    own, borrowed = collections.defaultdict(set), collections.defaultdict(set)
    for key, separator, order in clear:
        own[key].add(order)
        for other in (other for other, mark in ambiguous if mark == separator):
            borrowed[other].add(order)
    return {key: orders.pop() for key, orders in (borrowed | own).items() if len(orders) == 1}


def in_iso_form(text: str, order: str | None) -> str:
    """The text with each date as 2028-03-17, without its time of day. `order` is None if it is not known."""

    def iso(found: re.Match[str]) -> str:
        readings = _readings(found)
        if not readings:
            raise InputError("has a date that cannot be read or does not exist: write it as 2028-03-17")
        if order and None not in readings and order not in readings:
            raise InputError(f"has a date that is not {order}, as --dates or the header says: correct one of them")
        if not order and len(set(readings.values())) > 1:
            raise AmbiguousError(readings.values(), f"--dates {DAY_FIRST} or --dates {MONTH_FIRST}")
        day = readings.get(order) or next(iter(readings.values()))
        return str(day if day == datetime.date.max else day + _day_shift(found))

    for pattern in _PATTERNS:
        text = pattern.sub(iso, text)
    return text
