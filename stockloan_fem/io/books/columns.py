"""A sheet's columns, which turn a row into a case."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from stockloan_fem.errors import InputError
from stockloan_fem.io.books import doubts
from stockloan_fem.io.books.cells import CellReader
from stockloan_fem.io.books.header import Role
from stockloan_fem.io.books.rows import RowReader
from stockloan_fem.io.books.vocabulary import PRICE, vocabulary
from stockloan_fem.io.cases.case import Case
from stockloan_fem.io.cases.numerals import tidy
from stockloan_fem.pricing.quotes import market_prices


@dataclasses.dataclass(frozen=True)
class Columns:
    """All that a rank needs to turn a row's cells into a case.

    `width` is the most cells that a row may have, and `dated_title` a title that may give the valuation date.
    """

    reader: CellReader
    width: int
    folder: Path
    dated_title: str | None

    def case(self, cells: Sequence[str], notes: list[str] | None = None) -> Case:
        """It adds to the `notes` what the row's author should know, also if it then finds the row bad."""
        header, notes = self.reader.header, [] if notes is None else notes
        if len(cells) > self.width or any(map(tidy, cells[len(header) :])):
            raise InputError(
                f"has {len(cells)} cells under a header of {len(header)}: "
                "put quotes around a cell that holds the separator"
            )
        row = RowReader(self.reader, cells, self.folder, notes)
        notes += doubts.of_names(header, cells, row.keys, row.given)
        case = row.case()
        notes += doubts.of_dates(header, cells, case, row.given, self.dated_title)
        return case

    def tentative_prices(self, cells: Sequence[str], case: Case) -> list[float] | None:
        """Those in a column that is named `price`, without its table."""
        for place, (column, cell) in enumerate(zip(self.reader.header, cells)):
            if column.role is Role.PRICE and tidy(cell):
                price, _ = self.reader.value(place, PRICE, vocabulary().kinds[PRICE], cell)
                return market_prices(price, 1, case.market)
        return None
