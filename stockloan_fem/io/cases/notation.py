"""Parse a key's value from text, which is a book's cell or a quoted value in a case file."""

import dataclasses
import datetime
import re
import tomllib
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any

from stockloan_fem.checks import Kind, show
from stockloan_fem.errors import InputError
from stockloan_fem.io.cases import dates
from stockloan_fem.io.cases.numerals import AmbiguousError, NumberFormat, is_number, tidy
from stockloan_fem.io.cases.units import NO_UNIT, Unit, parse_unit

INITIALS = {"c": "call", "p": "put", "a": "american", "e": "european"}


def _accepts(key: str, kind: Kind, value: Any) -> bool:
    try:
        kind.check(key, value)
    except InputError:
        return False
    return True


@dataclasses.dataclass(frozen=True)
class Notation:
    """How one column or key is written. The caller puts `key = text` before an error's message."""

    numbers: NumberFormat = dataclasses.field(default_factory=NumberFormat)
    order: str | None = None  # of day and month
    unit: Unit = NO_UNIT

    def parse(self, key: str, kind: Kind, given: Any) -> Any:
        """The key's value. `given` is a text, or a TOML value whose lists and tables may hold texts."""
        if key == "mesh":
            return given.strip() if isinstance(given, str) else given
        if not self.unit.fits(kind):
            raise InputError("is in a unit that does not fit the key: correct the unit, or the column's name")
        value = self._parse_text(key, kind, tidy(given)) if isinstance(given, str) else self._parse_nested(kind, given)
        value = _with_serial_dates(value, kind.shape) if kind.times else value
        if self.unit.measures == "date" and isinstance(value, int | float):
            raise InputError("is not a date, as the header says: write it as 2028-03-17")
        return value

    def _parse_text(self, key: str, kind: Kind, text: str) -> Any:
        if kind.shape == "any" and text.startswith("{"):
            return self._parse_nested(kind, _inline_table(text))
        text = self._with_iso_dates(kind, text)
        is_list = {"single": False, "any": re.search(r"[\[;]", text)}.get(kind.shape, True)
        if is_list or (key == "at" and re.search(r"[\[;]|, |\..*,.*\.", text)):
            if self.unit.factor != 1 and "%" not in text:
                raise InputError("is a list, to which a unit cannot be applied: give a column without the unit")
            entries = self.numbers.entries(text)
            return [entries] if kind.shape == "pairs" and entries and not isinstance(entries[0], list) else entries
        scalar = self._parse_scalar(kind, text)
        if isinstance(scalar, str) and (not text or text[0].isalpha() or key == "day_count"):  # such as 30/360
            scalar = _word(key, kind, text)
        elif isinstance(scalar, str) and not (kind.times and re.match(r"\d{4}-\d\d-\d\d", text)):
            raise InputError("is not a number: give one such as 0.05 or 5%, a time in years or a date, or leave it out")
        return [scalar] if key == "at" else scalar

    def _with_iso_dates(self, kind: Kind, text: str) -> str:
        if "%" in text and not kind.percent:
            raise InputError("is a percentage: give the amount, or the time in years")
        return dates.in_iso_form(text, self.order) if kind.times else text

    def _parse_scalar(self, kind: Kind, text: str) -> Any:
        """The number times its unit's factor, or else the text. A unit beside the number overrides the column's."""
        unit = NO_UNIT if "%" in text else self.unit
        if not is_number(text) and (parts := re.fullmatch(r"([^%]*\d) ?([a-zA-Z][a-zA-Z ]*)", text)):
            own = parse_unit(parts[2]) or parse_unit(f"{parts[2]}s")
            if own and own.measures in ("ratio", "time") and own.fits(kind) and is_number(parts[1]):
                text, unit = parts[1], own
        number = self.numbers.number(text)
        if isinstance(number, str) or unit.factor == 1 or abs(number) > 1e300:
            return number
        return float(Fraction(repr(number)) * unit.factor)  # exactly, so that 4.1% is the same float as 0.041

    def _parse_nested(self, kind: Kind, given: Any) -> Any:
        if isinstance(given, list):
            return [self._parse_nested(kind, entry) for entry in given]
        if isinstance(given, dict):
            return {name: self._parse_nested(kind, entry) for name, entry in given.items()}
        if isinstance(given, datetime.datetime):
            given = given.isoformat()
        return self._parse_scalar(kind, self._with_iso_dates(kind, tidy(given))) if isinstance(given, str) else given


def parse_quoted(tables: dict[str, Any], kinds: Mapping[str, Mapping[str, Kind]]) -> dict[str, Any]:
    """A case file's tables, with quoted values such as "5%" and "17/03/2028" read as a book's cells are.

    `kinds` is by table and key. Unknown keys are left as they are, for `build_case` to refuse.
    """
    known = [(table, key) for table in tables for key in tables[table] if key in kinds[table] and key != "mesh"]
    texts = [((table, key), text) for table, key in known for text in _texts_in(tables[table][key])]
    numbers, orders = NumberFormat.inferred_from(text for _, text in texts), dates.infer_orders(texts)
    numbers = numbers if numbers.mark else NumberFormat(".")  # as in TOML
    parsed = {table: dict(keys) for table, keys in tables.items()}
    for table, key in known:
        kind, value = kinds[table][key], tables[table][key]
        # A user's own contract or market may want a text such as "007" unchanged.
        if table in ("contract", "market") and _accepts(key, kind, value):
            continue
        try:
            parsed[table][key] = Notation(numbers, orders.get((table, key))).parse(key, kind, value)
        except InputError as error:
            cure = "write a date as 2028-03-17, and a number as 1234.5"
            reason = f"{error.alternatives}: {cure}" if isinstance(error, AmbiguousError) else error
            raise InputError(f"[{table}] {key} = {show(value)} {reason}") from error
    return parsed


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield tidy(value)
    elif isinstance(value, list | dict):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(entry)


def _word(key: str, kind: Kind, text: str) -> str:
    """The first spelling that the key accepts: as written, without a full stop, or in full ("P" for "put")."""
    spellings = text, text.removesuffix("."), INITIALS.get(text.lower(), text)
    return next((word for word in spellings if _accepts(key, kind, word)), text) if len(set(spellings)) > 1 else text


def _with_serial_dates(value: Any, shape: str) -> Any:
    """Turn a spreadsheet's serial numbers into dates. In a schedule or a curve, only a pair's first entry is a time."""
    if not isinstance(value, list):
        day = dates.from_number(value) if shape in ("single", "list") and isinstance(value, int | float) else None
        return str(day) if day else value
    if shape != "list" and len(value) == 2 and not isinstance(value[0], list):
        return [_with_serial_dates(value[0], "single"), value[1]]
    return [_with_serial_dates(entry, shape) for entry in value]


def _inline_table(text: str) -> Any:
    try:
        return tomllib.loads(f"table = {text}")["table"]
    except (ValueError, RecursionError) as error:
        raise InputError('is not a table: write it as in a case file, {model = "vasicek", level = 0.05}') from error
