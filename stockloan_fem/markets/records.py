"""Contracts and markets as records of keys: checks, nested tables, and the fields that a user's subclass adds."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from stockloan_fem import calendars, checks
from stockloan_fem.errors import InputError

#: The optional keys of release 1.0.0. A user's subclass may use the name of any later key for its own field.
FIRST_OPTIONAL_KEYS = {
    *("dividends", "exercise_dates", "coupon", "coupon_decay", "call_price", "call_until"),
    *("dividend_yield", "cash_dividends", "proportional_dividends", "level_growth", "risk_premium"),
}


class Record:
    """The base of contracts and markets. Its times may be calendar dates, in which case `check` is put off."""

    def __post_init__(self) -> None:
        for field in _unchecked_keys(type(self)):  # type: ignore[arg-type]
            checks.store(self, **{field.name: checks.checked_field(field, getattr(self, field.name))})
        if as_built_in(self) is self and not calendars.dated_keys(self):
            self.check()

    def check(self) -> None:
        """Refuse keys that do not fit each other. It is called once every time is in years."""


class Table(dict[str, Any]):
    """The checked keys of a nested table. It is hashable, because the frozen market that holds it must be."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def split_table(selector: str, table: Any, known: Iterable[str]) -> tuple[str, dict[str, Any]]:
    """Split a nested table into the value of its key `selector`, which is one of `known`, and its other keys."""
    if not isinstance(table, Mapping):
        raise InputError(f'{checks.show(table)} is not a table: write {{{selector} = "{next(iter(known))}", ...}}')
    keys = {checks.normal_key(str(given)): entry for given, entry in table.items()}
    if selector not in keys:
        raise InputError(f"{selector} is missing: give one of {', '.join(known)}")
    return checks.choice(selector, keys.pop(selector), known), keys


def as_built_in[T](record: T, warn: bool = False) -> T:
    """Return the record, or a copy as its built-in base class if a user's field hides a name of that class.

    A field named like a key added after 1.0.0 is read as that key if its value is valid there, and is else left out.
    """
    base, hidden = _hidden_names(type(record))  # type: ignore[arg-type]
    if not hidden:
        return record
    fields = dataclasses.fields(base)
    keys = {field.name: getattr(record, field.name) for field in fields if field.name not in hidden}
    clashing = [field for field in fields if field.name in hidden and getattr(record, field.name) is not field.default]
    readable = {}
    for field in clashing:
        with contextlib.suppress(InputError):
            readable[field.name] = checks.checked_field(field, getattr(record, field.name))
    try:
        plain = base(**keys, **readable)
    except InputError:
        readable = {name: value for name, value in readable.items() if name in calendars.CALENDAR_KEYS}
        plain = base(**keys, **readable)
    for field in clashing if warn else ():
        if field.name not in calendars.CALENDAR_KEYS and readable.get(field.name, ...) != field.default:
            reading = "is read as that key" if field.name in readable else "cannot be that key, so it is left to you"
            warnings.warn(
                f"the field {field.name} of {type(record).__name__} has the name of a key of {base.__name__}, and "
                f"{reading}: rename it if it is your own, or declare it with checks.key if it is not",
                stacklevel=1,
            )
    return plain  # type: ignore[no-any-return]


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("stockloan_fem.")


def _is_later_key(field: dataclasses.Field[Any]) -> bool:
    return field.default is not dataclasses.MISSING and field.name not in FIRST_OPTIONAL_KEYS


def _keys(kind: Any) -> dict[str, dataclasses.Field[Any]]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {field.name: field for field in fields if "kind" in field.metadata}


@functools.cache
def _unchecked_keys(kind: type) -> list[dataclasses.Field[Any]]:
    """Return the keys that `__init__` has not checked, as in a subclass that is a plain dataclass and no record."""
    if checks.is_record(kind):
        return []
    inherited = {name: field for base in reversed(kind.__mro__) for name, field in _keys(base).items()}
    return [field for name, field in inherited.items() if name in _keys(kind) or not _is_later_key(field)]


@functools.cache
def _hidden_names(kind: type) -> tuple[Any, set[str]]:
    """Return the nearest built-in base, and those of its later keys and attributes that the subclass's fields hide.

    None count as hidden if the subclass overrides a method, which a copy as the built-in class would lose.
    """
    base = next(filter(is_built_in, kind.__mro__), None)
    if base is None or base is kind or not dataclasses.is_dataclass(kind):
        return base, set()
    fields, keys = {field.name for field in dataclasses.fields(kind)}, _keys(base)
    replaced = {name for own in kind.__mro__[: kind.__mro__.index(base)] for name in vars(own) if hasattr(base, name)}
    methods = {name for name in replaced - fields if not name.startswith("_")}
    if methods - ({"problem"} if hasattr(base, "terms") else set()):  # a contract's `problem` is the outermost call
        return base, set()
    plain = fields - set(_keys(kind))
    return base, {name for name in plain if (_is_later_key(keys[name]) if name in keys else hasattr(base, name))}
