"""Which of a book's columns are case keys, and the case that one row describes."""

import contextlib
import dataclasses
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.io.books import likeness
from stockloan_fem.io.books.days import in_iso_form
from stockloan_fem.io.books.numerals import Numerals, tidy
from stockloan_fem.io.books.vocabulary import key_of, squashed, vocabulary
from stockloan_fem.io.cases.case import CONTRACTS, MARKETS, TABLES, Case, build_case, build_pair
from stockloan_fem.pricing.quotes import market_prices

#: Many books have a column of this name for themselves, so it is read where it can be, and never makes a row bad.
#: Written with its table, as `report.price`, it is a key like any other.
TENTATIVE = "price"


def keys_in(header: Sequence[str], keep: Sequence[str], outputs: Sequence[str]) -> list[str | None]:
    """Each column's key, or None for the user's own. The names of `outputs` are not taken for misspelt keys."""
    names, kept = [squashed(name) for name in header], [squashed(name) for name in keep]
    for name in keep:
        if squashed(name) not in names:
            raise InputError(f"--keep {name} names no column: {checks.nearest(name, filter(None, header))}")
    keys = [None if name in (*kept, TENTATIVE) else key_of(name) for name in names]
    for name, letters, key in zip(header, names, keys):
        own = f"or pass --keep {checks.show(name.strip())} if it is your own"
        if key and keys.count(key) > 1:
            raise InputError(f"two columns give {key}: remove or rename one")
        if key and letters == "theta" and {"delta", "gamma"} & set(names):
            raise InputError(f"column theta could be a Greek or the time scheme's key: write numerics.theta, {own}")
        if not key and letters not in kept and name not in outputs and likeness.stops_the_run(name, keys):
            raise InputError(f"column {checks.show(name)} is not a key: {likeness.cure(name)}, {own}")
    for key, known in (("type", CONTRACTS), ("model", MARKETS)):
        if key not in keys:
            raise InputError(f"the column {key} is missing: add it, with one of {', '.join(known)} in each row")
    return keys


def tentative_place(header: Sequence[str], keep: Sequence[str], keys: Sequence[str | None]) -> int | None:
    names = [squashed(name) for name in header]
    readable = names.count(TENTATIVE) == 1 and TENTATIVE not in (*keys, *map(squashed, keep))
    return names.index(TENTATIVE) if readable else None


def warnings_for(
    header: Sequence[str], keep: Sequence[str], outputs: Sequence[str], keys: Sequence[str | None]
) -> list[str]:
    silent = {TENTATIVE, *map(squashed, (*keep, *outputs))}
    return [
        f"column {checks.show(name)} is not a key, though it is like one, and no price takes account of it: "
        f"correct it, or pass --keep {checks.show(name.strip())} if it is your own"
        for name, key in zip(header, keys)
        if not key and squashed(name) not in silent and likeness.deserves_a_warning(name, keys)
    ]


@dataclasses.dataclass(frozen=True)
class Columns:
    """All that a rank needs to turn a row's cells into a case.

    `width` is the most cells that a row may have. `orders` has the columns known to be day-first or month-first.
    `tentative` is the place of a column that may hold market prices.
    """

    keys: list[str | None]
    width: int
    numerals: Numerals
    folder: Path
    orders: Mapping[str, str]
    tentative: int | None = None

    def tentative_prices(self, cells: Sequence[str], case: Case) -> list[float] | None:
        if self.tentative is None or self.tentative >= len(cells) or not tidy(cells[self.tentative]):
            return None
        return market_prices(self._value(TENTATIVE, cells[self.tentative]), 1, case.market)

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
