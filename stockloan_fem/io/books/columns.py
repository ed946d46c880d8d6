"""Which of a book's columns are case keys, and the case that one row describes."""

import contextlib
import dataclasses
import difflib
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from stockloan_fem import checks
from stockloan_fem.checks import normal_key
from stockloan_fem.errors import InputError
from stockloan_fem.io.books.days import in_iso_form
from stockloan_fem.io.books.numerals import Numerals, tidy
from stockloan_fem.io.books.vocabulary import key_of, squashed, vocabulary
from stockloan_fem.io.cases.case import CONTRACTS, MARKETS, TABLES, Case, build_case, build_pair

OTHER_NAMES = {
    **dict.fromkeys(["q", "yield", "dividend_rate", "div_rate"], "dividend_yield"),
    **dict.fromkeys(["t", "valuation_time"], "time"),
}
#: With a `start` beside it, a row would be priced on that day instead.
VALUATION_DATE = re.compile(r"(valuation|value|pricing|asof)date|asof|today")
#: Each is one letter from a key, and far more likely the user's own.
EVERYDAY_NAMES = ("price", "put")


def _stem(name: str) -> str:
    """Without a unit or a table."""
    return re.split(r"[(\[%]", tidy(name))[0].rpartition(".")[2]


def _cure(name: str) -> str:
    """Only another way to write a key is renamed. Under a key that is merely like it, its numbers would be misread."""
    stem = _stem(name).strip()
    key = key_of(stem) or OTHER_NAMES.get(normal_key(stem)) or checks.meant(stem, vocabulary().homes)
    key = "time" if VALUATION_DATE.fullmatch(squashed(stem)) else key
    if key and not ("%" in name and key in vocabulary().no_percent):
        return f"name it {key} if you mean that"
    return "no price would take account of it, so remove it"


def _near(name: str, present: Sequence[str | None]) -> bool:
    """Whether a column's name is so like a key that its author may expect it to be priced."""
    if key_of(_stem(name)):
        return True
    if squashed(name) in EVERYDAY_NAMES:
        return False
    if VALUATION_DATE.fullmatch(squashed(name)) and "start" in present and "time" not in present:
        return True
    letters, words = squashed(name), re.findall(r"[^\W_]+", name.lower())
    spellings = {squashed(key) for key in vocabulary().homes}
    swaps = (letters[:i] + letters[i + 1] + letters[i] + letters[i + 2 :] for i in range(len(letters[:30]) - 1))
    if any(swap in spellings for swap in swaps) or difflib.get_close_matches(letters, spellings, 1, 0.8):
        return True
    likely = [OTHER_NAMES.get("_".join(words))]
    for key in vocabulary().defaulted:
        parts = key.split("_")
        shortened = len(words) == len(parts) and len(letters) > 2 and all(map(str.startswith, parts, words))
        if shortened or set(parts) <= set(words):
            likely.append(key)
    return any(key and key not in present for key in likely)


def keys_in(header: Sequence[str], keep: Sequence[str], outputs: Sequence[str]) -> list[str | None]:
    """Each column's key, or None for the user's own. The names of `outputs` are not taken for misspelt keys."""
    names, kept = [squashed(name) for name in header], [squashed(name) for name in keep]
    for name in keep:
        if squashed(name) not in names:
            raise InputError(f"--keep {name} names no column: {checks.nearest(name, filter(None, header))}")
    keys = [None if name in kept else key_of(name) for name in names]
    for name, letters, key in zip(header, names, keys):
        own = f"or pass --keep {checks.show(name.strip())} if it is your own"
        if key and keys.count(key) > 1:
            raise InputError(f"two columns give {key}: remove or rename one")
        if key and letters == "theta" and {"delta", "gamma"} & set(names):
            raise InputError(f"column theta could be a Greek or the time scheme's key: write numerics.theta, {own}")
        if not key and letters not in kept and name not in outputs and _near(name, keys):
            raise InputError(f"column {checks.show(name)} is not a key: {_cure(name)}, {own}")
    for key, known in (("type", CONTRACTS), ("model", MARKETS)):
        if key not in keys:
            raise InputError(f"the column {key} is missing: add it, with one of {', '.join(known)} in each row")
    return keys


@dataclasses.dataclass(frozen=True)
class Columns:
    """All that a rank needs to turn a row's cells into a case.

    `width` is the most cells that a row may have. `orders` has the columns known to be day-first or month-first.
    """

    keys: list[str | None]
    width: int
    numerals: Numerals
    folder: Path
    orders: Mapping[str, str]

    def case(self, cells: Sequence[str]) -> Case:
        if len(cells) > self.width or any(map(tidy, cells[len(self.keys) :])):
            raise InputError(
                f"has {len(cells)} cells under a header of {len(self.keys)}: "
                "put quotes around a cell that holds the separator"
            )
        tables: dict[str, Any] = {table: {} for table in TABLES}
        states: dict[str, Any] = {}
        for key, cell in zip(self.keys, cells):
            if key and tidy(cell):
                (states if key in vocabulary().states else tables[vocabulary().homes[key]])[key] = self._value(
                    key, cell
                )
        with contextlib.suppress(OverflowError):  # `build_case` has the words for that
            tables["report"]["at"] = [_point(tables, states, tables["report"].setdefault("at", []))]
        case = build_case(tables, self.folder)
        for key in filter(None, self.keys[len(cells) :]):
            if key == "time" or hasattr(case.contract, key) or hasattr(case.market, key):
                raise InputError(f"ends before the column {key}: complete it, with empty cells if need be")
        return case

    def _value(self, key: str, cell: str) -> Any:
        if key == "mesh":
            return cell.strip()
        text = tidy(cell)
        try:
            if "%" in text and key in vocabulary().no_percent:
                raise InputError("is a percentage: give the amount, or the time in years")
            if key in vocabulary().nested and text.startswith("{"):
                return _table(text)
            if key in vocabulary().timed:
                text = in_iso_form(text, self.orders.get(key))
                if re.match(r"\d{4}-\d\d-\d\d", text) and key not in vocabulary().lists | vocabulary().nested:
                    return text
            listed = key in vocabulary().lists or (key in vocabulary().nested and re.search(r"[\[;]", text))
            if listed or (key == "at" and re.search(r"[\[;]|, |\..*,.*\.", text)):
                value = self.numerals.listed(text)
                return [value] if key in vocabulary().pairs and value and not isinstance(value[0], list) else value
            single = self.numerals.single(text)
            if isinstance(single, str) and not text[0].isalpha():
                raise InputError(
                    "is not a number: give one such as 0.05 or 5%, a time in years or a date, or leave it empty"
                )
            return [single] if key == "at" else single
        except InputError as error:
            raise InputError(f"{key} = {checks.show(cell)} {error}") from error


def _table(text: str) -> Any:
    try:
        return tomllib.loads(f"table = {text}")["table"]
    except (ValueError, RecursionError) as error:
        raise InputError('is not a table: write it as in a case file, {model = "vasicek", level = 0.05}') from error


def _point(tables: dict[str, Any], states: dict[str, Any], at: list[Any]) -> list[Any]:
    contract, market, _ = build_pair(tables)
    problem = contract.problem(market)
    names = [state.name for state in problem.states]
    cure = f"give {' and '.join(names)}, or at as {'one number' if len(names) == 1 else f'[{", ".join(names)}]'}"
    if at and states:
        raise InputError(f"at and {next(iter(states))} both give the point: leave one empty")
    if at:
        point = at[0] if len(at) == 1 and isinstance(at[0], list) else at
        if len(point) != len(names) or any(isinstance(entry, list) for entry in point):
            raise InputError(f"at = {checks.show(at)} is not one point of this contract: {cure}")
        return point
    for name in states:
        if name not in names:
            raise InputError(f"{name} is not a state of this contract: leave it empty, and {cure}")
    for name in names:
        if name not in states:
            raise InputError(f"{name} is missing: {cure}")
    return [checks.number(name, states[name]) for name in names]
