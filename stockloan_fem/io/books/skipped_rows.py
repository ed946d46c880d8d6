"""The rows of a sheet that hold no contract: its titles, its units, its totals, and its header repeated."""

import re
from collections.abc import Iterable, Sequence

from stockloan_fem.io.books.header import Column
from stockloan_fem.io.books.keys import MODEL, TYPE, normal_name
from stockloan_fem.io.cases import dates
from stockloan_fem.io.cases.numerals import is_number, tidy
from stockloan_fem.io.cases.units import parse_unit

_TOTAL = re.compile(
    r"\b((grand |sub-?)?totals?|sum|summe|gesamt|totale?|totaal|average|mean|count)\b|[合总總小][计計]", re.I
)
_AS_OF = re.compile(r"\b(as[ -]?(of|at)|valuation|valued|pricing date|cob)\b", re.I)


def holds_units(columns: Sequence[Column], cells: Sequence[str]) -> bool:
    """Whether the row below the header has units, such as % and USD, and no number or date of a contract."""
    texts = _read_texts(columns, cells)
    units = [text for text in texts if parse_unit(text) is not None]
    return 2 * len(units) > len(texts) and not any(is_number(text) or dates.is_date(text) for text in texts)


def reason_to_skip(columns: Sequence[Column], cells: Sequence[str]) -> str | None:
    """What the row holds instead of a contract, or None. A row with a type or a model is a contract, even if bad."""
    classes = [tidy(cell) for column, cell in zip(columns, cells) if column.is_read and column.keys[0] in (TYPE, MODEL)]
    if any(text and not _TOTAL.search(text) for text in classes):
        repeated = all(normal_name(cell) == normal_name(column.name) for column, cell in zip(columns, cells))
        if repeated and len(cells) >= len(columns):
            return "the header again"
        if any(map(tidy, cells[1:])):
            return None
    texts = [text for text in map(tidy, cells) if text]
    if len(texts) == 1 and tidy(cells[0]).startswith(("```", "# ")):
        return "a comment"
    # A row that names a contract's right or its dates is no total, even if its borrower is Total SA.
    numbers_only = all(is_number(text) or _TOTAL.search(text) for text in _read_texts(columns, cells))
    return "totals" if numbers_only and any(map(_TOTAL.search, texts)) else None


def title_with_date(titles: Iterable[Sequence[str]]) -> str | None:
    """The first row above the header that seems to give the valuation date."""
    lines = (" ".join(filter(None, map(tidy, cells))) for cells in titles)
    return next((line for line in lines if _AS_OF.search(line) and re.search(r"\d\d", line)), None)


def _read_texts(columns: Sequence[Column], cells: Sequence[str]) -> list[str]:
    return [text for column, cell in zip(columns, cells) if column.is_read and (text := tidy(cell))]
