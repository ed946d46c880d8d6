"""A book: a sheet with one contract a row, and the same sheet with its prices added."""

import collections
import hashlib
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from stockloan_fem.errors import InputError
from stockloan_fem.io.books.columns import Columns, keys_in, tentative_place, warnings_for
from stockloan_fem.io.books.days import orders_shown_by
from stockloan_fem.io.books.numerals import Numerals, is_number, tidy
from stockloan_fem.io.books.spreadsheet import Sheet, as_text
from stockloan_fem.io.books.vocabulary import key_of, vocabulary
from stockloan_fem.io.results.result import ERROR_COLUMNS
from stockloan_fem.runtime.files import checksum

type Row = tuple[int, list[str]]  # its number as a spreadsheet shows it, and its cells
type Result = dict[str, Any]  # by the names in OUTPUTS

OK, MISSED, FAILED, BAD = "ok", "missed tolerance", "failed", "bad input"
LATER_COLUMNS = "delta3", "delta3_error", "implied_volatility", "implied_volatility_error"
#: New columns go last, for programs that read the others by their place.
OUTPUTS = (
    *("status", "value", "error_estimate", "delta", "gamma", "theta", "delta2", "vega", "rho"),
    *("exercise_now", "fair_fee", "fair_loan_rate", "message"),
    *ERROR_COLUMNS,
    *LATER_COLUMNS,
)


class Book:
    """The user may name the `decimal` mark, the order of `dates`, and columns to `keep` that look like keys."""

    def __init__(
        self,
        path: Path,
        decimal: str | None = None,
        encoding: str | None = None,
        keep: Sequence[str] = (),
        dates: str | None = None,
    ) -> None:
        self._sheet = sheet = Sheet(path, lambda name: key_of(name) is not None, encoding)
        keys = keys_in(sheet.header, keep, OUTPUTS)
        widths = collections.Counter(len(cells) for _, cells in self.rows())
        if not widths:
            raise InputError("has no rows below its header: add one contract a row")
        self.size = widths.total()
        numerals = Numerals(decimal, grouped=True, declared=True) if decimal else Numerals.shown_by(self._singles(keys))
        # Some programs end every row but the header with a separator. One long row, though, has slipped.
        width, tentative = max(len(keys), min(widths)), tentative_place(sheet.header, keep, keys)
        self.columns = Columns(keys, width, numerals, path.parent, self._orders(keys, dates), tentative)
        self.own = [name.strip() for name, key in zip(sheet.header, keys) if not key and name.strip()]
        self.warnings = warnings_for(sheet.header, keep, OUTPUTS, keys)
        if tentative is not None:
            name = self.own.pop(self.own.index(sheet.header[tentative].strip()))
            self.warnings.append(
                f"column {name} is read as the contract's market price, for implied_volatility: "
                f"pass --keep {name} if it is something else"
            )
        self._mark = numerals.mark or ("," if sheet.separator == ";" else ".")

    def rows(self) -> Iterator[Row]:
        """The rows that hold a contract."""
        return (row for row in self._sheet.rows() if self._holds_contract(*row))

    def _holds_contract(self, number: int, cells: list[str]) -> bool:
        return number > self._sheet.header_row and any(map(tidy, cells))

    def _singles(self, keys: list[str | None]) -> Iterator[str]:
        """The cells that show how numbers are written. In a list, or in a row that has slipped, 1,2 shows nothing."""
        lists = vocabulary().lists
        for _, cells in self.rows():
            if not any(cells[len(keys) :]):
                yield from (cell for key, cell in zip(keys, cells) if key and key not in lists)

    def _orders(self, keys: list[str | None], named: str | None) -> dict[str, str]:
        """A column is day-first or month-first if all its dates that show an order show that one."""
        timed = {key: place for place, key in enumerate(keys) if key and key in vocabulary().timed}
        if named:
            return dict.fromkeys(timed, named)
        shown = collections.defaultdict[str, set[str]](set)
        for _, cells in self.rows():
            for key, place in timed.items():
                if place < len(cells) and not any(cells[len(keys) :]) and not is_number(cells[place]):
                    shown[key].update(orders_shown_by(tidy(cells[place])))
        return {key: orders.pop() for key, orders in shown.items() if len(orders) == 1}

    def digest(self) -> str:
        """Of the book and the way it is read. Journals hold it, so no release may change how it is formed."""
        columns, numerals = self.columns, self.columns.numerals
        digest = hashlib.sha256(self._sheet.data)
        reading = f"Numerals(mark={numerals.mark!a}, grouped={numerals.grouped}, declared={numerals.declared})"
        digest.update(f"('1.0.0', {self._sheet.encoding!a}, {columns.keys!a}, {reading})".encode())
        if columns.orders:
            digest.update(f"{sorted(columns.orders.items())!a}".encode())
        if "mesh" in columns.keys:
            place = columns.keys.index("mesh")
            for name in sorted({cell.strip() for _, cells in self.rows() for cell in cells[place : place + 1]}):
                mesh = columns.folder / name
                if os.path.isfile(mesh) and os.access(mesh, os.R_OK):  # else the row will say what is wrong
                    digest.update(checksum(mesh).encode())
        return digest.hexdigest()

    def write(self, path: Path, result_of: Callable[[int], Result]) -> None:
        """`result_of` takes a row's place among `rows()`."""
        self._sheet.write(path, self._priced(map(result_of, itertools.count())))

    def _priced(self, results: Iterator[Result]) -> Iterator[list[str]]:
        keys, header_row = self.columns.keys, self._sheet.header_row
        for number, cells in self._sheet.rows():
            cells = [as_text(cell, i < len(keys) and keys[i] is not None) for i, cell in enumerate(cells)]
            if number == header_row:
                yield cells + self._new_names()
            elif self._holds_contract(number, cells):
                result = next(results)
                # A bad row's surplus cells go last, so that nothing of the user's is lost or stands under `value`.
                own, surplus = cells[: len(keys)] + [""] * (len(keys) - len(cells)), cells[len(keys) :]
                yield own + [self._shown(result.get(name)) for name in OUTPUTS] + (surplus if any(surplus) else [])
            else:
                yield cells

    def _new_names(self) -> list[str]:
        taken, names = {tidy(name).lower() for name in self._sheet.header}, []
        for name in OUTPUTS:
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
