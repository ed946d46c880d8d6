"""Numbers and lists as people and spreadsheets write them."""

import functools
import json
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from stockloan_fem.errors import InputError

MAX_LENGTH = 100
_CODES = "USD|EUR|GBP|CHF|JPY|CNY|RMB|HKD|CAD|AUD|NZD|SGD|SEK|NOK|DKK|PLN|CZK|HUF|INR|BRL|MXN|ZAR|KRW|RUB|TRY"
CURRENCY = rf"(?:(?:US|CA|AU|NZ|HK|[ACRS])?\$|{_CODES}|kr\.?|zł|Kč|Ft|Fr\.)"
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?) ?(?:{CURRENCY} ?)?(?P<later>[-+]?)(?P<digits>[\d.,](?:[\d.,' ]*[\d.,])?)"
    rf"(?P<power>[eE][-+]?\d{{1,3}})? ?(?:(?P<percent>%)|{CURRENCY})?(?P<last>-?)"
)
_SIGNS = str.maketrans("−–－’％，．", "---'%,.", "\u200b\u200e\u200f\u2060\ufeff")
_OTHER = {".": ",", ",": "."}


class AmbiguousError(InputError):
    """A text with two possible `readings`. For a book, the command-line `option` chooses between them."""

    def __init__(self, readings: Iterable[object], option: str) -> None:
        self.alternatives = f"could be {' or '.join(map(str, readings))}"
        super().__init__(f"{self.alternatives}: pass {option}")


def tidy(cell: str) -> str:
    """The cell with plain spaces and ASCII signs, and without the apostrophe or ="..." that marks it as text."""
    text = " ".join(cell.translate(_SIGNS).split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def with_dollar_signs(text: str) -> str:
    """Replace every currency sign by $, so that one pattern finds them all. ¢ stays, since it changes the amount."""
    return "".join("$" if unicodedata.category(letter) == "Sc" and letter != "¢" else letter for letter in text)


@functools.lru_cache(maxsize=256)
def _readings(text: str) -> dict[str, float]:
    """The text's value under each decimal mark ('.' or ',') that makes it a valid number."""
    if len(text) > MAX_LENGTH:
        return {}
    text = with_dollar_signs(text)
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1].strip()
    parts = _NUMBER.fullmatch(text)
    if not parts or len(sign := parts["sign"] + parts["later"] + parts["last"]) > 1:
        return {}
    found = {}
    for mark, other in _OTHER.items():
        whole, _, fraction = parts["digits"].partition(mark)
        # Digits are grouped in threes, or as in India: 12,34,567.
        grouped = re.fullmatch(rf"[1-9]\d{{0,2}}([{other}' ])(\d{{3}}\1)*\d{{3}}|[1-9]\d?(,\d\d)+,\d{{3}}", whole)
        if grouped and not parts["power"]:
            whole = re.sub(r"\D", "", whole)
        if (whole + fraction).isdecimal():
            number = Decimal(f"{sign}{whole}.{fraction}{parts['power'] or ''}")
            found[mark] = float(number / 100 if parts["percent"] else number)
    return found


def is_number(cell: str) -> bool:
    return bool(_readings(tidy(cell)))


def least_magnitude(text: str) -> float:
    """The smallest absolute value that the text may stand for, or 0 if it is not a number."""
    return min(map(abs, _readings(text).values()), default=0.0)


@dataclass(frozen=True)
class NumberFormat:
    """How one file writes numbers. `mark` is its decimal mark, if that is known.

    `grouped` says that the other mark is known to separate thousands, and `declared` that --decimal gave the mark.
    """

    mark: str | None = None
    grouped: bool = False
    declared: bool = False

    @classmethod
    def inferred_from(cls, cells: Iterable[str]) -> "NumberFormat":
        """The format that the unambiguous numbers among the cells agree on."""
        marks, grouped = set(), False
        for text in map(tidy, cells):
            if len(readings := _readings(text)) == 1:
                (mark,) = readings
                marks.add(mark)
                grouped |= _OTHER[mark] in text
        return cls(marks.pop(), grouped) if len(marks) == 1 else cls()

    def number(self, text: str) -> float | int | str:
        """The text's value, or the text unchanged if it is not a number."""
        readings = _readings(text)
        if not readings:
            return text
        if self.declared and self.mark not in readings:
            raise InputError("does not have the decimal mark that --decimal names: correct one of them")
        if len(set(readings.values())) > 1 and not (self.mark and (self.mark in text or self.grouped)):
            either = [f"{number:g}" for number in sorted(readings.values())]
            raise AmbiguousError(either, "--decimal point or --decimal comma")
        number = readings[self.mark] if self.mark in readings else next(iter(readings.values()))
        return int(number) if abs(number) < 1e15 and number.is_integer() else number

    def entries(self, text: str) -> list[Any]:
        """Parse a list separated by semicolons, or else by commas as in a case file. Outer brackets are optional."""
        if _readings(text):
            if self.mark != "," and "," in text and "." not in text:
                raise InputError("could be one number or two: write a list as [1, 2], or pass --decimal comma")
            return [self.number(text)]
        if ";" in text:
            pattern, numbers = r"([][;])", self
        elif self.mark != "." and re.search(r"\d,\d", text) and "." not in text:
            raise InputError("has commas that could be decimal marks: put semicolons between the entries")
        else:
            pattern, numbers = r"([][,])", NumberFormat(".")
        pieces = [piece.strip() for piece in re.split(pattern, text)]
        # Rewrite each entry as JSON, so that the JSON parser checks the brackets.
        for i, piece in enumerate(pieces):
            if i % 2:
                pieces[i] = piece.replace(";", ",")
            elif numbers is not self and re.match(r"0\d", piece):
                raise InputError("has a thousands separator within a list: leave it out")
            elif piece:
                pieces[i] = json.dumps(numbers.number(piece.strip("\"'")))
        try:
            entries: list[Any] = json.loads(f"[{''.join(pieces)}]")
        except (ValueError, RecursionError) as error:
            raise InputError("is not a list: write it as [0.25, 0.5] or [[0.5, 7]], within one cell") from error
        return entries[0] if len(entries) == 1 and isinstance(entries[0], list) else entries
