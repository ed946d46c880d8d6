"""The value of one cell, given the way its column is written."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from stockloan_fem import checks
from stockloan_fem.checks import Kind
from stockloan_fem.errors import InputError
from stockloan_fem.io.books.header import Column
from stockloan_fem.io.books.vocabulary import bare
from stockloan_fem.io.cases import days
from stockloan_fem.io.cases.notation import Notation
from stockloan_fem.io.cases.numerals import AmbiguousError, Numerals, least_size, tidy
from stockloan_fem.io.cases.units import FRACTION, PER_CENT, Unit


@dataclasses.dataclass(frozen=True)
class CellReader:
    """The mappings are by a column's place. `orders` has the columns known to be day-first or month-first, `per_cent`
    is as `conventions.per_cent_units` gives it, and `unknown_units` has what a row of units says in vain."""

    header: Sequence[Column]
    numerals: Numerals
    orders: Mapping[int, str]
    per_cent: Mapping[int, Unit | None]
    unknown_units: Mapping[int, str]

    def value(self, place: int, key: str, kind: Kind, cell: str) -> tuple[Any, list[str]]:
        """Also what its author should know of how it was read."""
        column, name, text, notes = self.header[place], checks.show(self.header[place].name), tidy(cell), []
        unit = self.per_cent.get(place, column.unit)
        notation = Notation(self.numerals, self.orders.get(place), unit or PER_CENT)
        size = 0.0 if "%" in text else least_size(text)
        try:
            if unit is None and size:
                option = f"--column '{column.name}={bare(key)} (%)', or the same with (decimal)"
                raise AmbiguousError([f"{size:g}%", f"{100 * size:g}%"], option)
            try:
                value = notation.value(bare(key), kind, cell)
            except AmbiguousError:
                if not (self.numerals.mark and size):
                    raise
                grouped = dataclasses.replace(notation, numerals=dataclasses.replace(self.numerals, grouped=True))
                value = grouped.value(bare(key), kind, cell)
                notes.append(
                    f"{text} under {name} is read as {checks.show(value)}, since the book's other numbers have "
                    f"the decimal mark '{self.numerals.mark}': pass --decimal to confirm it"
                )
        except InputError as error:
            raise InputError(f"{bare(key)} = {checks.show(cell)} {error}") from error
        if size and unit == FRACTION and column.unit == PER_CENT:
            notes.append(
                f"{text} under {name} is read as {100 * size:g}%: write it with its per cent sign if it is not"
            )
        if kind.times and days.has_time_of_day(text):
            notes.append(f"the time of day under {name} is not counted, so {bare(key)} = {checks.show(value)}")
        if place in self.unknown_units:
            notes.append(f"the unit {checks.show(self.unknown_units[place])} of {name} is not known, and not applied")
        return value, notes
