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
from stockloan_fem.io.books import conventions, doubts, layout
from stockloan_fem.io.books.cells import CellReader
from stockloan_fem.io.books.columns import Columns
from stockloan_fem.io.books.header import Column, Role, columns_of, key_column
from stockloan_fem.io.books.spreadsheet import Sheet, as_text
from stockloan_fem.io.books.vocabulary import MODEL, SECOND_KEYS, TYPE, bare, squashed, vocabulary
from stockloan_fem.io.cases.case import CONTRACTS, MARKETS
from stockloan_fem.io.cases.numerals import Numerals, tidy
from stockloan_fem.io.cases.units import NO_UNIT, unit_named
from stockloan_fem.io.results.result import ERROR_COLUMNS
from stockloan_fem.runtime.files import checksum

type Row = tuple[int, list[str]]  # its number as a spreadsheet shows it, and its cells
type Result = dict[str, Any]  # by the names in OUTPUTS, and those of a contract's own figures

OK, MISSED, FAILED, BAD = "ok", "missed tolerance", "failed", "bad input"
LATER_COLUMNS = "delta3", "delta3_error", "implied_volatility", "implied_volatility_error"
#: New columns go last, for programs that read the others by their place.
OUTPUTS = (
    *("status", "value", "error_estimate", "delta", "gamma", "theta", "delta2", "vega", "rho"),
    *("exercise_now", "fair_fee", "fair_loan_rate", "message"),
    *ERROR_COLUMNS,
    *LATER_COLUMNS,
)


def with_notes(result: Result, number: int, notes: Sequence[str]) -> Result:
    """With the notes after any message that it has. A message starts with its row's number."""
    parts = [result.get("message", "").removeprefix(f"row {number}: "), *dict.fromkeys(notes)]
    return result | {"message": f"row {number}: {'. '.join(filter(None, parts))}"} if any(parts) else result


class Book:
    """The user may name the `decimal` mark, the order of `dates`, columns to `keep` that look like keys, and the keys
    `assigned` to columns. `own` has the names of the user's own columns, and `warnings` concern the whole book."""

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
        named = set(map(squashed, self._assigned))
        tests = (
            lambda name: vocabulary().named(name) is not None or squashed(name) in named,
            lambda name: key_column(name) is not None or squashed(name) in named,
        )
        self._sheet = Sheet(path, tests, encoding)
        header = columns_of(self._sheet.header, [*keep, *self._greeks(named)], self._assigned, OUTPUTS)
        for key, known in ((TYPE, CONTRACTS), (MODEL, MARKETS)):
            if not any(column.is_read and key in column.keys for column in header):
                raise InputError(
                    f"the column {bare(key)} is missing: add it, with one of {', '.join(known)} in each row"
                )
        self._set_aside: list[int] = []  # the places of columns that are not read because of a journal
        self._skipped: dict[int, str] = {}  # what the rows without a contract hold
        self._read(*self._lay_out(header))
        if not self.size:
            raise InputError("has no rows below its header: add one contract a row")

    def _greeks(self, assigned: set[str]) -> list[str]:
        """The columns named theta that are the user's own Greek."""
        return [
            name
            for place, name in enumerate(self._sheet.header)
            if squashed(name) in {"theta"} - assigned
            and conventions.holds_a_greek(place, lambda: (cells for _, cells in self._sheet.rows()))
        ]

    def _lay_out(self, header: list[Column]) -> tuple[list[Column], dict[int, str]]:
        """Find the rows that hold no contract. Returns the header with the sheet's units, and those not known."""
        unknown: dict[int, str] = {}
        for index, (number, cells) in enumerate(self.rows()):
            if index == 0 and layout.holds_units(header, cells):
                units, self._skipped[number] = list(map(unit_named, map(tidy, cells))), "units"
                header = conventions.with_units(header, units)
                unknown = {place: tidy(cells[place]) for place, unit in enumerate(units) if unit is None}
            elif content := layout.other_than_contract(header, cells):
                self._skipped[number] = content
        return header, unknown

    def _read(self, header: Sequence[Column], unknown_units: Mapping[int, str], as_earlier: bool = False) -> None:
        """Learn how the sheet is written. Earlier releases took no column's order of dates from another's."""

        def unslipped() -> Iterator[list[str]]:
            return (cells for _, cells in self.rows() if not any(cells[len(header) :]))

        widths = collections.Counter(len(cells) for _, cells in self.rows())
        self.size = widths.total()
        # Some programs end every row but the header with a separator. One long row, though, has slipped.
        width = max(len(header), min(widths, default=0))
        declared = Numerals(self._decimal, grouped=True, declared=True)
        numerals = declared if self._decimal else conventions.numerals_of(header, unslipped, Role.SYNONYM)
        for role in () if as_earlier else (Role.SECOND_KEY, Role.KEY):  # the others may be the user's own
            numerals = numerals if numerals.mark else conventions.numerals_of(header, unslipped, role)
        if self._dates:
            dated = [place for place, column in enumerate(header) if conventions.holds_dates(column)]
            own, borrowed = dict.fromkeys(dated, self._dates), dict[int, str]()
        else:
            own, borrowed = conventions.date_orders(header, unslipped)
        stated = {
            place: order for place, column in enumerate(header) if column.is_read and (order := column.unit.order)
        }
        orders = ({} if as_earlier else borrowed) | own | stated
        titles = (cells for _, cells in itertools.islice(self._sheet.rows(), self._sheet.header_row - 1))
        per_cent, title = conventions.per_cent_units(header, unslipped), layout.title_with_date(titles)
        self._reader = CellReader(header, numerals, orders, per_cent, unknown_units)
        self.columns = Columns(self._reader, width, self._folder, title)
        self._mark = numerals.mark or ("," if self._sheet.separator == ";" else ".")

    def as_read_earlier(self) -> Iterator["Book"]:
        """As releases 1.1.0 and 1.0.0 read it, so that their journals can go on."""
        for keys_added in () if self._assigned else ((), SECOND_KEYS):
            earlier = copy.copy(self)
            header, earlier._set_aside, earlier._skipped = list(self._reader.header), [], {}
            for place, column in enumerate(header):
                key = vocabulary().named(column.name)
                if column.is_read and ((key,) != column.keys or bare(column.keys[0]) in keys_added):
                    header[place] = Column(column.name, Role.KEPT)
                    earlier._set_aside.append(place)
                else:
                    header[place] = dataclasses.replace(column, unit=NO_UNIT)
            earlier._read(header, {}, as_earlier=True)
            yield earlier

    @property
    def own(self) -> list[str]:
        return [column.name for column in self._reader.header if column.role > Role.PRICE and column.name]

    @property
    def warnings(self) -> Iterator[str]:
        header = self._reader.header
        given = {key for column in header if column.is_read for key in column.keys}
        exact = {column.keys for column in header if column.is_exact}
        if synonyms := [column for column in header if column.role is Role.SYNONYM and column.keys not in exact]:
            readings = (f"{column.name} as {' or '.join(map(bare, column.keys))}" for column in synonyms)
            yield f"read as keys: {', '.join(readings)}"
        for column in header:
            if column.role is Role.DOUBTFUL and not (column.keys and given.issuperset(column.keys)):
                yield doubts.unread(column, "though it is like one")
            elif column.role is Role.PRICE:
                yield (
                    f"column {column.name} is read as the contract's market price, for implied_volatility: "
                    f"pass --keep {column.name} if it is something else"
                )
        for number, content in self._skipped.items():
            yield f"row {number} holds {content}, and is not priced"

    def rows(self) -> Iterator[Row]:
        """The rows that hold a contract."""
        return (row for row in self._sheet.rows() if self._holds_contract(*row))

    def _holds_contract(self, number: int, cells: list[str]) -> bool:
        return number > self._sheet.header_row and number not in self._skipped and any(map(tidy, cells))

    def digest(self) -> str:
        """Of the book and the way it is read. Journals hold it, so a reading's digest must never change."""
        reader, numerals = self._reader, self._reader.numerals
        keys = [bare(column.keys[0]) if column.is_read else None for column in reader.header]
        digest = hashlib.sha256(self._sheet.data)
        reading = f"Numerals(mark={numerals.mark!a}, grouped={numerals.grouped}, declared={numerals.declared})"
        digest.update(f"('1.0.0', {self._sheet.encoding!a}, {keys!a}, {reading})".encode())
        if reader.orders:
            digest.update(f"{sorted((keys[place], order) for place, order in reader.orders.items())!a}".encode())
        units = [
            (place, str(column.unit.factor)) for place, column in enumerate(reader.header) if column.unit != NO_UNIT
        ]
        if units or self._skipped:
            digest.update(f"{units}{list(self._skipped)}".encode())
        if "mesh" in keys:
            place = keys.index("mesh")
            for name in sorted({cell.strip() for _, cells in self.rows() for cell in cells[place : place + 1]}):
                mesh = self._folder / name
                if os.path.isfile(mesh) and os.access(mesh, os.R_OK):  # else the row will say what is wrong
                    digest.update(checksum(mesh).encode())
        return digest.hexdigest()

    def write(self, path: Path, result_of: Callable[[int], Result]) -> None:
        """`result_of` takes a row's place among `rows()`."""
        figures = [name for kind in CONTRACTS.values() for name in kind.reports if name not in OUTPUTS]
        present = {name for index in range(self.size if figures else 0) for name in result_of(index)}
        outputs = [*OUTPUTS, *dict.fromkeys(name for name in figures if name in present)]
        self._sheet.write(path, self._priced(map(result_of, itertools.count()), outputs))

    def _priced(self, results: Iterator[Result], outputs: Sequence[str]) -> Iterator[list[str]]:
        read, header_row = [column.is_read for column in self._reader.header], self._sheet.header_row
        for number, cells in self._sheet.rows():
            cells = [as_text(cell, i < len(read) and read[i]) for i, cell in enumerate(cells)]
            if number == header_row:
                yield cells + self._new_names(outputs)
            elif self._holds_contract(number, cells):
                result = self._with_set_aside(next(results), number, cells)
                # A bad row's surplus cells go last, so that nothing of the user's is lost or stands under `value`.
                own, surplus = cells[: len(read)] + [""] * (len(read) - len(cells)), cells[len(read) :]
                yield own + [self._shown(result.get(name)) for name in outputs] + (surplus if any(surplus) else [])
            else:
                yield cells

    def _with_set_aside(self, result: Result, number: int, cells: list[str]) -> Result:
        """The note is added here, so that the rows which an earlier release finished have it too."""
        places = [place for place in self._set_aside if place < len(cells) and tidy(cells[place])]
        notes = [
            f"column {checks.show(self._reader.header[place].name)} is not read, since the journal was begun "
            "without it: run again with --overwrite to have it read"
            for place in places
        ]
        return with_notes(result, number, notes)

    def _new_names(self, outputs: Sequence[str]) -> list[str]:
        taken, names = {tidy(name).lower() for name in self._sheet.header}, []
        for name in outputs:
            while name in taken:
                name = f"fem_{name}"
            names.append(name)
        return names

    def _shown(self, value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, float):
            return repr(value).replace(".", self._mark)
        return as_text(self._sheet.writable(value or ""))
