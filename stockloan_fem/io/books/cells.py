"""Infer how each column writes its numbers, dates and percentages, and read a cell accordingly."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from stockloan_fem.checks import Kind, show
from stockloan_fem.errors import prefixed
from stockloan_fem.io.books.header import Column, Role
from stockloan_fem.io.books.keys import all_keys, bare
from stockloan_fem.io.cases import dates
from stockloan_fem.io.cases.notation import Notation
from stockloan_fem.io.cases.numerals import AmbiguousError, NumberFormat, least_magnitude, tidy
from stockloan_fem.io.cases.units import FRACTION, PER_CENT, Unit

#: Given some columns' places, yields the place and the text of each of their filled cells.
type ColumnTexts = Callable[[Sequence[int]], Iterator[tuple[int, str]]]

#: These keys are never under 2%, so a smaller number under a per cent sign is a fraction.
LARGE_RATIOS = ("volatility", "margin_call", "liquidation_ratio", "recovery", "default_drop", "correlation")


def with_notations(
    header: Sequence[Column], texts: ColumnTexts, decimal: str | None, date_order: str | None, legacy: bool
) -> list[Column]:
    """The columns, each with its `notation`. `decimal` and `date_order` come from the command line, if given.

    `legacy` infers as releases 1.0.0 and 1.1.0 did: the decimal mark from all read columns, a date order from one.
    """
    keys, numbers = all_keys(), NumberFormat(decimal, grouped=True, declared=True)
    # If the columns disagree, drop those that may be the user's own. A list shows nothing: 1,2 may be two entries.
    for role in (Role.SYNONYM,) if legacy else (Role.SYNONYM, Role.KEY_1_1, Role.KEY):
        if not numbers.mark:
            places = [i for i, column in enumerate(header) if column.role <= role and column.keys[0] not in keys.lists]
            numbers = NumberFormat.inferred_from(text for _, text in texts(places))
    dated = [place for place, column in enumerate(header) if column.is_read and column.keys[0] in keys.dated]
    if date_order:
        orders = dict.fromkeys(dated, date_order)
    else:
        candidates = ((i, text) for i, text in texts(range(len(header))) if sum(map(text.count, "-/.")) > 1)
        found = ((place, text) for place, text in candidates if place in dated or dates.is_date(text))
        orders = {i: order for i, order in dates.infer_orders(found, not legacy).items() if i in dated}
    orders |= {place: order for place, column in enumerate(header) if column.is_read and (order := column.unit.order)}
    units = _per_cent_units(header, texts)
    return [
        dataclasses.replace(
            column,
            notation=Notation(numbers, orders.get(place), units.get(place) or column.unit),
            unit_is_ambiguous=place in units and not units[place],
        )
        for place, column in enumerate(header)
    ]


def _per_cent_units(header: Sequence[Column], texts: ColumnTexts) -> dict[int, Unit | None]:
    """The unit of each column whose name has a per cent sign, under which sheets write 5% both as 5 and as 0.05.

    It is None if no number in any of these columns is large enough to tell.
    """
    places = [place for place, column in enumerate(header) if column.is_read and column.unit == PER_CENT]
    places = [place for place in places if not header[place].unit_is_declared]
    largest = dict.fromkeys(places, 0.0)
    for place, text in texts(places):
        largest[place] = max(largest[place], 0.0 if "%" in text else least_magnitude(text))
    large = [place for place in places if bare(header[place].keys[0]) in LARGE_RATIOS]
    clear = [place for place in places if largest[place] >= (2 if place in large else 1)]
    return {
        place: PER_CENT if place in clear else FRACTION if place in large else PER_CENT if clear else None
        for place in places
    }


def read_cell(column: Column, key: str, kind: Kind, cell: str) -> tuple[Any, list[str]]:
    """The cell's value for this key, and notes for the user on how it was read."""
    notation, name, text, notes = column.notation, show(column.name), tidy(cell), []
    size = 0.0 if "%" in text else least_magnitude(text)
    with prefixed(f"{bare(key)} = {show(cell)}"):
        if column.unit_is_ambiguous and size:
            option = f"--column '{column.name}={bare(key)} (%)', or the same with (decimal)"
            raise AmbiguousError([f"{size:g}%", f"{100 * size:g}%"], option)
        try:
            value = notation.parse(bare(key), kind, cell)
        except AmbiguousError:
            if not (notation.numbers.mark and size):
                raise
            grouped = dataclasses.replace(notation.numbers, grouped=True)
            value = dataclasses.replace(notation, numbers=grouped).parse(bare(key), kind, cell)
            notes.append(
                f"{text} under {name} is read as {show(value)}, since the book's other numbers have "
                f"the decimal mark '{grouped.mark}': pass --decimal to confirm it"
            )
    if size and notation.unit == FRACTION and column.unit == PER_CENT:
        notes.append(f"{text} under {name} is read as {100 * size:g}%: write it with its per cent sign if it is not")
    if kind.times and dates.has_time_of_day(text):
        notes.append(f"the time of day under {name} is not counted, so {bare(key)} = {show(value)}")
    if column.unknown_unit:
        notes.append(f"the unit {show(column.unknown_unit)} of {name} is not known, and not applied")
    return value, notes
