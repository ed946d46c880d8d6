"""The value of a key from its text, be that a book's cell or a quoted value in a case file."""

import contextlib
import dataclasses
import datetime
import re
import tomllib
from fractions import Fraction
from typing import Any

from stockloan_fem.checks import Kind
from stockloan_fem.errors import InputError
from stockloan_fem.io.cases import days
from stockloan_fem.io.cases.numerals import Numerals, is_number, tidy
from stockloan_fem.io.cases.units import NO_UNIT, Unit, unit_named

INITIALS = {"c": "call", "p": "put", "a": "american", "e": "european"}


def accepts(key: str, kind: Kind, value: Any) -> bool:
    with contextlib.suppress(InputError):
        kind.check(key, value)
        return True
    return False


@dataclasses.dataclass(frozen=True)
class Notation:
    """How one column or key is written. Messages follow `key = text`, which the caller puts before them."""

    numerals: Numerals = dataclasses.field(default_factory=Numerals)
    order: str | None = None  # of day and month
    unit: Unit = NO_UNIT

    def value(self, key: str, kind: Kind, given: Any) -> Any:
        """`given` is a text, or what TOML has read, which may have texts within its lists and tables."""
        if key == "mesh":
            return given.strip() if isinstance(given, str) else given
        if not self.unit.fits(kind):
            raise InputError("is in a unit that does not fit the key: correct the unit, or the column's name")
        value = self._text(key, kind, tidy(given)) if isinstance(given, str) else self._entries(kind, given)
        value = _with_serial_dates(value, kind.shape) if kind.times else value
        if self.unit.measures == "date" and isinstance(value, int | float):
            raise InputError("is not a date, as the header says: write it as 2028-03-17")
        return value

    def _text(self, key: str, kind: Kind, text: str) -> Any:
        if kind.shape == "any" and text.startswith("{"):
            return self._entries(kind, _table(text))
        text = self._with_iso_dates(kind, text)
        several = {"single": False, "any": re.search(r"[\[;]", text)}.get(kind.shape, True)
        if several or (key == "at" and re.search(r"[\[;]|, |\..*,.*\.", text)):
            if self.unit.factor != 1 and "%" not in text:
                raise InputError("is a list, to which a unit cannot be applied: give a column without the unit")
            entries = self.numerals.listed(text)
            return [entries] if kind.shape == "pairs" and entries and not isinstance(entries[0], list) else entries
        single = self._single(kind, text)
        if isinstance(single, str) and (not text or text[0].isalpha() or key == "day_count"):  # such as 30/360
            single = _word(key, kind, text)
        elif isinstance(single, str) and not (kind.times and re.match(r"\d{4}-\d\d-\d\d", text)):
            raise InputError("is not a number: give one such as 0.05 or 5%, a time in years or a date, or leave it out")
        return [single] if key == "at" else single

    def _with_iso_dates(self, kind: Kind, text: str) -> str:
        if "%" in text and not kind.percent:
            raise InputError("is a percentage: give the amount, or the time in years")
        return days.in_iso_form(text, self.order) if kind.times else text

    def _single(self, kind: Kind, text: str) -> Any:
        """A number in the key's own unit, or else the text. A unit beside the number overrides the column's."""
        unit = NO_UNIT if "%" in text else self.unit
        if not is_number(text) and (parts := re.fullmatch(r"([^%]*\d) ?([a-zA-Z][a-zA-Z ]*)", text)):
            own = unit_named(parts[2]) or unit_named(f"{parts[2]}s")
            if own and own.measures in ("ratio", "time") and own.fits(kind) and is_number(parts[1]):
                text, unit = parts[1], own
        number = self.numerals.single(text)
        if isinstance(number, str) or unit.factor == 1 or abs(number) > 1e300:
            return number
        return float(Fraction(repr(number)) * unit.factor)  # exactly, so that 4.1% is the same float as 0.041

    def _entries(self, kind: Kind, given: Any) -> Any:
        if isinstance(given, list):
            return [self._entries(kind, entry) for entry in given]
        if isinstance(given, dict):
            return {name: self._entries(kind, entry) for name, entry in given.items()}
        if isinstance(given, datetime.datetime):
            given = given.isoformat()
        return self._single(kind, self._with_iso_dates(kind, tidy(given))) if isinstance(given, str) else given


def _word(key: str, kind: Kind, text: str) -> str:
    """As it is, unless the key takes it only without its full stop, or spelt out."""
    spellings = text, text.removesuffix("."), INITIALS.get(text.lower(), text)
    return next((word for word in spellings if accepts(key, kind, word)), text) if len(set(spellings)) > 1 else text


def _with_serial_dates(value: Any, shape: str) -> Any:
    """Among the lists of a schedule or a curve, only the first of a pair is a time."""
    if not isinstance(value, list):
        day = days.from_number(value) if shape in ("single", "list") and isinstance(value, int | float) else None
        return str(day) if day else value
    if shape != "list" and len(value) == 2 and not isinstance(value[0], list):
        return [_with_serial_dates(value[0], "single"), value[1]]
    return [_with_serial_dates(entry, shape) for entry in value]


def _table(text: str) -> Any:
    try:
        return tomllib.loads(f"table = {text}")["table"]
    except (ValueError, RecursionError) as error:
        raise InputError('is not a table: write it as in a case file, {model = "vasicek", level = 0.05}') from error
