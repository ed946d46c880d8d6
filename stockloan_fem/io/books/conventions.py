"""How a sheet writes its numbers and dates, as the cells that can be read in only one way show."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence

from stockloan_fem.io.books.header import Column, Role
from stockloan_fem.io.books.vocabulary import bare, vocabulary
from stockloan_fem.io.cases import days
from stockloan_fem.io.cases.numerals import Numerals, least_size, tidy
from stockloan_fem.io.cases.units import FRACTION, PER_CENT, Unit

#: Gives the cells of each row that has not slipped, afresh at each call.
type Rows = Callable[[], Iterable[Sequence[str]]]

#: These are never under 2%, so a smaller number under a per cent sign is a fraction.
LARGE_RATIOS = ("volatility", "margin_call", "liquidation_ratio", "recovery", "default_drop", "correlation")


def numerals_of(columns: Sequence[Column], rows: Rows, role: Role) -> Numerals:
    """From the columns of this role and the surer ones. In a list, 1,2 shows nothing."""
    lists = vocabulary().lists
    places = [place for place, column in enumerate(columns) if column.role <= role and column.keys[0] not in lists]
    return Numerals.shown_by(text for _, text in _texts(rows, places))


def date_orders(columns: Sequence[Column], rows: Rows) -> tuple[dict[int, str], dict[int, str]]:
    """By place: the orders that columns of dates show themselves, and those that they take from the other columns."""
    dated = [place for place, column in enumerate(columns) if holds_dates(column)]
    shown = {place: days.Orders() for place in range(len(columns))}
    for place, text in _texts(rows, list(shown)):
        if sum(map(text.count, "-/.")) > 1 and (place in dated or days.is_date(text)):
            shown[place].add(text)
    own = {place: order for place in dated if (order := shown[place].own)}
    return own, {place: order for place in dated if place not in own and (order := shown[place].among(shown.values()))}


def holds_dates(column: Column) -> bool:
    return column.is_read and column.keys[0] in vocabulary().dated


def per_cent_units(columns: Sequence[Column], rows: Rows) -> dict[int, Unit | None]:
    """Under a header with a per cent sign, sheets write 5% both as 5 and as 0.05. This gives each such column's
    unit by its place, or None if no number in any of them is large enough to tell."""
    places = [place for place, column in enumerate(columns) if column.is_read and column.unit == PER_CENT]
    places = [place for place in places if not columns[place].unit_is_sure]
    largest = dict.fromkeys(places, 0.0)
    for place, text in _texts(rows, places):
        largest[place] = max(largest[place], 0.0 if "%" in text else least_size(text))
    large = [place for place in places if bare(columns[place].keys[0]) in LARGE_RATIOS]
    shown = [place for place in places if largest[place] >= (2 if place in large else 1)]
    return {
        place: PER_CENT if place in shown else FRACTION if place in large else PER_CENT if shown else None
        for place in places
    }


def holds_a_greek(place: int, rows: Rows) -> bool:
    """Whether a column named theta has a negative number, as the time scheme's θ never is."""
    return any(text.startswith(("-", "(")) and least_size(text) for _, text in _texts(rows, [place]))


def with_units(columns: Sequence[Column], units: Sequence[Unit | None]) -> list[Column]:
    """With those of a row of units, where the names have none."""
    return [
        dataclasses.replace(column, unit=unit) if unit and column.unit.measures == "anything" else column
        for column, unit in zip(columns, [*units, *[None] * len(columns)])
    ]


def _texts(rows: Rows, places: Sequence[int]) -> Iterator[tuple[int, str]]:
    for cells in rows() if places else ():
        yield from ((place, tidy(cells[place])) for place in places if place < len(cells) and cells[place])
