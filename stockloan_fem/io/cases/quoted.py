"""A case file's quoted numbers and dates, such as "5%" and "17/03/2028", which are read as a book's cells are."""

from collections.abc import Iterator, Mapping
from typing import Any

from stockloan_fem import checks
from stockloan_fem.checks import Kind
from stockloan_fem.errors import InputError
from stockloan_fem.io.cases.days import Orders
from stockloan_fem.io.cases.notation import Notation, accepts
from stockloan_fem.io.cases.numerals import AmbiguousError, Numerals, tidy

type Tables = dict[str, dict[str, Any]]


def unquoted(tables: Tables, kinds: Mapping[str, Mapping[str, Kind]]) -> Tables:
    """`kinds` is by table and key. Other keys stay as they are, for `build_case` to refuse."""
    given = {(table, key): value for table in tables for key, value in tables[table].items() if key in kinds[table]}
    texts = {place: list(_texts(value)) for place, value in given.items() if place[1] != "mesh"}
    numerals = Numerals.shown_by(text for place in texts for text in texts[place])
    numerals = numerals if numerals.mark else Numerals(".")  # TOML's own
    orders = {place: Orders() for place in texts}
    for place, order in orders.items():
        for text in texts[place]:
            order.add(text)
    plain = {table: dict(keys) for table, keys in tables.items()}
    for (table, key), order in orders.items():
        kind, value = kinds[table][key], given[table, key]
        # A contract of the user's own may want a text such as "007" as it stands.
        if table in ("contract", "market") and accepts(key, kind, value):
            continue
        try:
            plain[table][key] = Notation(numerals, order.among(orders.values())).value(key, kind, value)
        except InputError as error:
            cure = "write a date as 2028-03-17, and a number as 1234.5"
            reason = f"{error.doubt}: {cure}" if isinstance(error, AmbiguousError) else error
            raise InputError(f"[{table}] {key} = {checks.show(value)} {reason}") from error
    return plain


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield tidy(value)
    elif isinstance(value, list | dict):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _texts(entry)
