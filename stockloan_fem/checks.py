"""Checks of single inputs. Each returns the cleaned value, or raises an error that names the key and the cure."""

import dataclasses
import datetime
import functools
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any, Literal, dataclass_transform

from stockloan_fem.errors import InputError

LARGEST = 1e30  # far above any sum of money, and far below where squares overflow
MAX_YEARS = 500.0
#: The most dates in one list. It exceeds a problem's limit on events, since a market's dates may lie past maturity.
MAX_DATES = 50_000
MAX_RATE = 1.0
MAX_VOLATILITY = 5.0


def show(value: Any) -> str:
    """The value as it is quoted in a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: "did you mean ...?", or else a list of the known words."""
    known = list(known)
    close = intended_name(word, known)
    return f"did you mean {close}?" if close else "use one of " + ", ".join(known)


def intended_name(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` misspells or abbreviates, or None if there is none or two are equally close."""
    errors = {key: _typing_errors(words_in(name[:100]), words_in(key)) for key in known}
    fewest = min(errors.values(), default=math.inf)
    best = [key for key, count in errors.items() if count == fewest < math.inf]
    return best[0] if len(best) == 1 else None


def words_in(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


def _typing_errors(typed: list[str], words: list[str]) -> float:
    """The number of edits from `typed` to `words`: 3 for an abbreviation, and infinity for a different word."""
    if len(typed) != len(words):  # a separator is missing, or there is one too many
        count = _edit_distance("".join(typed), "".join(words))
        return count if count <= (len("".join(words)) > 5) else math.inf
    total = 0.0
    for given, word in zip(typed, words):
        count = _edit_distance(given, word)
        # Changing the first letter of a short word often makes a different word: date and rate.
        recognised = len(word) > 5 or given[0] == word[0] or sorted(given) == sorted(word)
        jumbled = len(words) > 1 and len(given) == len(word) and given[:2] == word[:2]
        allowed = 2 if len(word) > 6 or jumbled else 1
        if recognised and count <= allowed:
            total += count
        else:
            total += 3 if len(given) > 2 and word.startswith(given) else math.inf
    return total


def _edit_distance(first: str, second: str) -> int:
    """The restricted Damerau-Levenshtein distance: letters added, dropped, changed, or swapped with a neighbour."""
    rows = [list(range(len(second) + 1))]
    for i, letter in enumerate(first):
        above, row = rows[-1], [i + 1]
        for j, other in enumerate(second):
            row.append(min(above[j + 1] + 1, row[j] + 1, above[j] + (letter != other)))
            if i and j and letter == second[j - 1] and other == first[i - 1]:
                row[-1] = min(row[-1], rows[-2][j - 1] + 1)
        rows.append(row)
    return rows[-1][-1]


def normal_key(key: str) -> str:
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def number(key: str, value: Any, least: float = -LARGEST, most: float = LARGEST) -> float:
    # NumPy's timedelta64 counts as an integer, so it would pass the next test.
    if isinstance(value, datetime.timedelta) or type(value).__name__ == "timedelta64":
        raise InputError(f"{key} = {show(value)} is a duration: give a plain number, and a time in years")
    if isinstance(value, bool) or not issubclass(type(value), numbers.Real):
        cure = ", with no quotes or units" if isinstance(value, str) else ""
        raise InputError(f"{key} = {show(value)} is not a number: give a plain number{cure}")
    if value != value or value in (math.inf, -math.inf):
        raise InputError(f"{key} = {value} is not finite: give a finite number")
    if value < least:
        raise InputError(f"{key} = {show(value)} is too small: give at least {least:g}")
    if value > most:
        raise InputError(f"{key} = {show(value)} is too large: give at most {most:g}")
    return float(value)


def positive(key: str, value: Any, most: float = LARGEST) -> float:
    if number(key, value) <= 0:
        raise InputError(f"{key} = {value} is not positive: give a number above 0")
    return number(key, value, 1 / LARGEST, most)


def whole(key: str, value: Any, least: int, most: int) -> int:
    if not number(key, value, least, most).is_integer():
        raise InputError(f"{key} = {value} is not a whole number: round it")
    return int(value)


def rate(key: str, value: Any, least: float = -MAX_RATE, most: float = MAX_RATE) -> float:
    """An annual rate. Its size is limited in order to catch 5 written for 5%."""
    size = abs(number(key, value))
    if size >= most:
        raise InputError(
            f"{key} = {value} means {100 * value:g}% a year, and the limit is under {100 * most:g}%: "
            f"if you mean {value:g}%, write {value / 100:g}"
        )
    return number(key, value, least)


def volatility(key: str, value: Any) -> float:
    return rate(key, value, 0.0, MAX_VOLATILITY)


def years(key: str, value: Any) -> float:
    if number(key, value, 0.0) > MAX_YEARS:
        raise InputError(f"{key} = {value} is over {MAX_YEARS:g} years: give times in years from the start")
    return float(value)


def date(key: str, value: Any, maturity: float) -> float:
    if years(key, value) > maturity:
        raise InputError(f"{key} = {value} is past maturity: give a time from 0 to {maturity:g} years")
    return float(value)


def choice(key: str, value: Any, known: Iterable[str]) -> str:
    known = list(known)
    word = unicodedata.normalize("NFKC", value) if isinstance(value, str) else ""
    word = word.strip().lower().replace("_", "-").replace(" ", "-")
    if word not in known:
        raise InputError(f"{key} = {show(value)} is not known: {suggestion(word, known)}")
    return word


def sequence(key: str, value: Any, example: str) -> list[Any]:
    if isinstance(value, str | bytes | dict) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        raise InputError(f"{key} = {show(value)} is not a list: write it as {example}")
    return list(value)


@dataclasses.dataclass(frozen=True)
class Kind:
    """The kind of value that a key holds. `name` is for the manual, and `check(key, value)` returns the cleaned value.

    `shape` says whether a book's cell holds one value or a list. `percent` allows text such as 5%, which makes no
    sense for money. `times` allows calendar dates, and `curve` marks a term structure of [time, mean up to that time].
    """

    name: str
    check: Callable[[str, Any], Any] = lambda key, value: value
    shape: Literal["single", "list", "pairs", "any"] = "single"
    percent: bool = True
    times: bool = False
    curve: bool = False


def key(kind: Kind, meaning: str, *, default: Any = dataclasses.MISSING) -> Any:
    """A field of a `record`, from which its check, its column in a book and its row in the manual all follow."""
    return dataclasses.field(default=default, metadata={"kind": kind, "meaning": meaning})


def kind_of(field: dataclasses.Field[Any]) -> Kind:
    return field.metadata.get("kind") or Kind("")


def checked_field(field: dataclasses.Field[Any], value: Any) -> Any:
    return None if value is None and field.default is None else kind_of(field).check(field.name, value)


def register(known: dict[str, Any], name: str | None, kind: type) -> None:
    """Add a class to `known` under `name`. Defining the same class again, as in a notebook, replaces the entry."""
    if name is None:
        return
    taken = known.get(name, kind)
    if (taken.__module__, taken.__qualname__) != (kind.__module__, kind.__qualname__):
        raise InputError(f"name = {name!r} is taken by {taken.__name__}: give another")
    if not re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", name):
        raise InputError(f"name = {name!r} cannot be typed in a case file: use small letters, digits and hyphens")
    known[name] = kind


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(key,))
def record[T](kind: type[T]) -> type[T]:
    """Make a class a frozen, keyword-only dataclass whose constructor checks each argument by its `Kind`."""
    kind = dataclasses.dataclass(frozen=True, kw_only=True)(kind)
    fields, plain = dataclasses.fields(kind), kind.__init__  # type: ignore[arg-type]

    @functools.wraps(plain)
    def checked(self: T, *unnamed: Any, **keys: Any) -> None:
        known = [field.name for field in fields]
        if unnamed:
            raise InputError(f"{kind.__name__} takes its arguments by name: {', '.join(known)}")
        for key in keys:
            if key not in known:
                raise InputError(f"{key} is not a key of {kind.__name__}: {suggestion(key, known)}")
        missing = [field.name for field in fields if field.default is dataclasses.MISSING and field.name not in keys]
        if missing:
            raise InputError(f"{' and '.join(missing)} {'are' if missing[1:] else 'is'} missing: give a value")
        for field in fields:
            if field.name in keys:
                keys[field.name] = checked_field(field, keys[field.name])
        plain(self, **keys)

    kind.__init__ = checked  # type: ignore[method-assign, assignment]
    return kind


def is_record(kind: type[Any]) -> bool:
    """Whether the class's `__init__` is the checking constructor that `record` makes."""
    return hasattr(kind.__init__, "__wrapped__")


def store(owner: object, **values: Any) -> None:
    """Put cleaned values into a frozen dataclass."""
    for key, value in values.items():
        object.__setattr__(owner, key, value)
