"""Small books for the tests of headers, cells and rows."""

import csv
import math

from stockloan_fem import cli
from stockloan_fem.io.books.book import Book
from tests.formulas import black_scholes

MARKET = {"model": "black-scholes", "rate": "0.05", "volatility": "0.4", "S": "100"}
#: As release 1.0.0 took it.
LOAN = {"type": "stock-loan", "principal": "100", "loan_rate": "0.03", "maturity": "3", "dividends": "lender", **MARKET}
DATED_LOAN = LOAN | {"maturity": "2028-03-17", "time": "2027-01-15"}
OPTION = {"type": "option", "right": "put", "strike": "100", "exercise": "european", "maturity": "1", **MARKET}
BOND = {"type": "convertible-bond", "face": "100", "conversion_ratio": "1", "conversion": "american", "maturity": "3"}
BOND |= MARKET


def loan_value(life, left):
    """Of LOAN. Its rate is below the market's and the stock pays nothing, so it is a European call on the last debt."""
    return black_scholes("call", 100, 100 * math.exp(0.03 * life), left, 0.05, 0, 0.4)["value"]


def without(row, *names):
    return {name: cell for name, cell in row.items() if name not in names}


class Sheets:
    """A row is a dictionary of cells, or a list for a line that is written as it is."""

    def __init__(self, folder):
        self.path, self.out = folder / "book.csv", folder / "prices.csv"

    def write(self, *rows, title=None):
        header = list(dict.fromkeys(name for row in rows if isinstance(row, dict) for name in row))
        lines = [[row.get(name, "") for name in header] if isinstance(row, dict) else row for row in rows]
        with self.path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([*([[title]] if title else []), header, *lines])

    def case(self, *rows, title=None, **options):
        """The first contract's. Its notes are then in `notes`."""
        self.write(*rows, title=title)
        book, notes = Book(self.path, **options), []
        case = book.row_format.case(next(book.rows())[1], notes)
        self.notes = ". ".join(notes)
        return case

    def priced(self, *rows, options=()):
        """The output's rows. The exit status is then in `status`."""
        self.write(*rows)
        self.status = cli.main(["book", str(self.path), "--out", str(self.out), "--overwrite", *options])
        with self.out.open(newline="", encoding="utf-8") as file:
            return list(csv.DictReader(file))
