"""A book: a sheet with one contract a row, and the same sheet with its prices added."""

import collections
import copy
import dataclasses
import hashlib
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.io.books import doubts, skipped_rows
from stockloan_fem.io.books.cells import with_notations
from stockloan_fem.io.books.header import Column, Role, classify_columns, key_column
from stockloan_fem.io.books.keys import KEYS_1_1, MODEL, TYPE, all_keys, bare, normal_name
from stockloan_fem.io.books.rows import RowFormat
from stockloan_fem.io.books.spreadsheet import Sheet, escape_formula
from stockloan_fem.io.cases.case import CONTRACTS, MARKETS
from stockloan_fem.io.cases.numerals import least_magnitude, tidy
from stockloan_fem.io.cases.units import NO_UNIT, parse_unit
from stockloan_fem.io.results.result import ERROR_COLUMNS
from stockloan_fem.runtime.files import checksum

type SheetRow = tuple[int, list[str]]  # the row's number as a spreadsheet shows it, and its cells
type RowResult = dict[str, Any]  # by the names in OUTPUTS and in the contract's `reports`

OK, MISSED, FAILED, BAD = "ok", "missed tolerance", "failed", "bad input"
#: New columns go last, for programs that read the others by their place.
OUTPUTS = (
    *("status", "value", "error_estimate", "delta", "gamma", "theta", "delta2", "vega", "rho"),
    *("exercise_now", "fair_fee", "fair_loan_rate", "message"),
    *ERROR_COLUMNS,
    *("delta3", "delta3_error", "implied_volatility", "implied_volatility_error"),
)


def with_notes(result: RowResult, number: int, notes: Sequence[str]) -> RowResult:
    """The result with the notes appended to its message, which starts with the row's number."""
    parts = [result.get("message", "").removeprefix(f"row {number}: "), *dict.fromkeys(notes)]
    return result | {"message": f"row {number}: {'. '.join(filter(None, parts))}"} if any(parts) else result


class Book:
    """A CSV file of contracts. The arguments are the options of `stockloan-fem book`; `assigned` is --column."""

    def __init__(
        self,
        path: Path,
        decimal: str | None = None,
        encoding: str | None = None,
        keep: Sequence[str] = (),
        dates: str | None = None,
        assigned: Mapping[str, str] | None = None,
    ) -> None:
        self._folder, self._decimal, self._dates, self._assigned = path.parent, decimal, dates, assigned or {}
        named = set(map(normal_name, self._assigned))
        header_tests = (  # a row of keys is preferred to a row of synonyms
            lambda name: all_keys().named(name) is not None or normal_name(name) in named,
            lambda name: key_column(name) is not None or normal_name(name) in named,
        )
        self._sheet = Sheet(path, header_tests, encoding)
        greeks = [] if "theta" in named else self._greek_thetas()
        header = classify_columns(self._sheet.header, [*keep, *greeks], self._assigned, OUTPUTS)
        for key, known in ((TYPE, CONTRACTS), (MODEL, MARKETS)):
            if not any(column.is_read and key in column.keys for column in header):
                raise InputError(
                    f"the column {bare(key)} is missing: add it, with one of {', '.join(known)} in each row"
                )
        self._ignored: list[int] = []  # the columns that are not read because the journal was begun without them
        self._skipped: dict[int, str] = {}  # what each row without a contract holds, by its number
        for index, (number, cells) in enumerate(self.rows()):
            if index == 0 and skipped_rows.holds_units(header, cells):
                header[: len(cells)] = map(_with_unit, header, map(tidy, cells))
                self._skipped[number] = "units"
            elif content := skipped_rows.reason_to_skip(header, cells):
                self._skipped[number] = content
        self._infer_format(header)
        if not self.size:
            raise InputError("has no rows below its header: add one contract a row")

    def _greek_thetas(self) -> list[str]:
        """The columns named theta that hold the user's own Greek: the time scheme's θ is never negative."""
        found = []
        for place, name in enumerate(self._sheet.header):
            texts = (tidy(cells[place]) for _, cells in self._sheet.rows() if place < len(cells))
            if normal_name(name) == "theta" and any(t.startswith(("-", "(")) and least_magnitude(t) for t in texts):
                found.append(name)
        return found

    def _infer_format(self, header: Sequence[Column], legacy: bool = False) -> None:
        def texts(places: Sequence[int]) -> Iterator[tuple[int, str]]:
            for _, cells in self.rows() if places else ():
                if not any(cells[len(header) :]):  # or else an unquoted separator has shifted the cells
                    yield from ((place, tidy(cells[place])) for place in places if place < len(cells) and cells[place])

        widths = collections.Counter(len(cells) for _, cells in self.rows())
        self.size = widths.total()
        # Some programs end every row but the header with a separator. A row longer than the others is bad, though.
        max_cells = max(len(header), min(widths, default=0))
        titles = (cells for _, cells in itertools.islice(self._sheet.rows(), self._sheet.header_row - 1))
        self._header = with_notations(header, texts, self._decimal, self._dates, legacy)
        self._numbers = self._header[0].notation.numbers  # the same in every column
        self.row_format = RowFormat(self._header, max_cells, self._folder, skipped_rows.title_with_date(titles))

    def legacy_readings(self) -> Iterator["Book"]:
        """The book as releases 1.1.0 and 1.0.0 read it, so that their journals can be resumed."""
        for later_keys in () if self._assigned else ((), KEYS_1_1):
            book, header = copy.copy(self), []
            book._ignored, book._skipped = [], {}
            for place, column in enumerate(self._header):
                key = all_keys().named(column.name)
                if column.is_read and ((key,) != column.keys or bare(column.keys[0]) in later_keys):
                    header.append(Column(column.name, Role.KEPT))
                    book._ignored.append(place)
                else:
                    header.append(dataclasses.replace(column, unit=NO_UNIT, unknown_unit=""))
            book._infer_format(header, legacy=True)
            yield book

    def warnings(self) -> Iterator[str]:
        """What the user should know of how the whole book is read."""
        header = self._header
        if own := [column.name for column in header if column.role > Role.PRICE and column.name]:
            yield f"copied as your own columns: {', '.join(own)}"
        given = {key for column in header if column.is_read for key in column.keys}
        exact = {column.keys for column in header if column.is_exact}
        if synonyms := [column for column in header if column.role is Role.SYNONYM and column.keys not in exact]:
            readings = (f"{column.name} as {' or '.join(map(bare, column.keys))}" for column in synonyms)
            yield f"read as keys: {', '.join(readings)}"
        for column in header:
            if column.role is Role.DOUBTFUL and not (column.keys and given.issuperset(column.keys)):
                yield doubts.not_a_key(column, "though it is like one")
            elif column.role is Role.PRICE:
                yield (
                    f"column {column.name} is read as the contract's market price, for implied_volatility: "
                    f"pass --keep {column.name} if it is something else"
                )
        for number, content in self._skipped.items():
            yield f"row {number} holds {content}, and is not priced"

    def rows(self) -> Iterator[SheetRow]:
        """The rows that hold a contract."""
        return (row for row in self._sheet.rows() if self._holds_contract(*row))

    def _holds_contract(self, number: int, cells: list[str]) -> bool:
        return number > self._sheet.header_row and number not in self._skipped and any(map(tidy, cells))

    def digest(self) -> str:
        """A hash of the book and of how it is read. Journals store it, so the hashed text must never change."""
        header, numbers = self._header, self._numbers
        keys = [bare(column.keys[0]) if column.is_read else None for column in header]
        digest = hashlib.sha256(self._sheet.data)
        reading = f"Numerals(mark={numbers.mark!a}, grouped={numbers.grouped}, declared={numbers.declared})"
        digest.update(f"('1.0.0', {self._sheet.encoding!a}, {keys!a}, {reading})".encode())
        if orders := [(key, column.notation.order) for key, column in zip(keys, header) if column.notation.order]:
            digest.update(f"{sorted(orders)!a}".encode())
        units = [(place, str(column.unit.factor)) for place, column in enumerate(header) if column.unit != NO_UNIT]
        if units or self._skipped:
            digest.update(f"{units}{list(self._skipped)}".encode())
        if "mesh" in keys:
            place = keys.index("mesh")
            for name in sorted({cell.strip() for _, cells in self.rows() for cell in cells[place : place + 1]}):
                mesh = self._folder / name
                if os.path.isfile(mesh) and os.access(mesh, os.R_OK):  # else the row will say what is wrong
                    digest.update(checksum(mesh).encode())
        return digest.hexdigest()

    def write(self, path: Path, result_of: Callable[[int], RowResult]) -> None:
        """Write the sheet with the results added. `result_of` takes a row's index among `rows()`."""
        figures = [name for kind in CONTRACTS.values() for name in kind.reports if name not in OUTPUTS]
        present = {name for index in range(self.size if figures else 0) for name in result_of(index)}
        outputs = [*OUTPUTS, *dict.fromkeys(name for name in figures if name in present)]
        self._sheet.write(path, self._output_rows(map(result_of, itertools.count()), outputs))

    def _output_rows(self, results: Iterator[RowResult], outputs: Sequence[str]) -> Iterator[list[str]]:
        read, header_row = [column.is_read for column in self._header], self._sheet.header_row
        for number, cells in self._sheet.rows():
            cells = [escape_formula(cell, i < len(read) and read[i]) for i, cell in enumerate(cells)]
            if number == header_row:
                yield cells + self._output_names(outputs)
            elif self._holds_contract(number, cells):
                result = self._with_ignored_columns(next(results), number, cells)
                # A bad row's surplus cells go last, so that nothing of the user's is lost or stands under `value`.
                own, surplus = cells[: len(read)] + [""] * (len(read) - len(cells)), cells[len(read) :]
                yield own + [self._as_cell(result.get(name)) for name in outputs] + (surplus if any(surplus) else [])
            else:
                yield cells

    def _with_ignored_columns(self, result: RowResult, number: int, cells: list[str]) -> RowResult:
        """Add a note for each ignored column. Doing so on output covers the rows that an earlier release priced."""
        places = [place for place in self._ignored if place < len(cells) and tidy(cells[place])]
        notes = [
            f"column {checks.show(self._header[place].name)} is not read, since the journal was begun "
            "without it: run again with --overwrite to have it read"
            for place in places
        ]
        return with_notes(result, number, notes)

    def _output_names(self, outputs: Sequence[str]) -> list[str]:
        taken, names = {tidy(name).lower() for name in self._sheet.header}, []
        for name in outputs:
            while name in taken:
                name = f"fem_{name}"
            names.append(name)
        return names

    def _as_cell(self, value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, float):
            return repr(value).replace(".", self._numbers.mark or ("," if self._sheet.separator == ";" else "."))
        return escape_formula(self._sheet.writable(value or ""))


def _with_unit(column: Column, text: str) -> Column:
    """The column with its entry in the row of units. A unit in the column's name prevails."""
    if (unit := parse_unit(text)) is None:
        return dataclasses.replace(column, unknown_unit=text)
    return dataclasses.replace(column, unit=unit) if column.unit == NO_UNIT else column
