"""What contracts and markets share as records of keys, and how a user's subclass may have fields of its own."""

import contextlib
import dataclasses
import functools
import warnings
from typing import Any

from stockloan_fem import calendars, checks
from stockloan_fem.errors import InputError

#: The optional keys of release 1.0.0. A subclass may be older than any other, and use its name for something else.
FIRST_OPTIONAL_KEYS = {
    *("dividends", "exercise_dates", "coupon", "coupon_decay", "call_price", "call_until"),
    *("dividend_yield", "cash_dividends", "proportional_dividends", "level_growth", "risk_premium"),
}


class Dated:
    """A record whose times may be dates, as a contract's and a market's are."""

    def __post_init__(self) -> None:
        for field in _unchecked_keys(type(self)):  # type: ignore[arg-type]
            checks.store(self, **{field.name: checks.checked_field(field, getattr(self, field.name))})
        if built_in(self) is self and not calendars.dated_keys(self):
            self.check()

    def check(self) -> None:
        """Refuse keys that do not fit each other. It is called once every time is in years."""


def built_in[T](record: T, warn: bool = False) -> T:
    """The record itself, unless a user's field hides a name of the built-in class: then an instance of that class.

    A field with the name of a later key is read as that key if its value can be, and is otherwise the user's own.
    """
    base, hidden = _hidden_names(type(record))  # type: ignore[arg-type]
    if not hidden:
        return record
    fields = dataclasses.fields(base)
    keys = {field.name: getattr(record, field.name) for field in fields if field.name not in hidden}
    doubtful = [field for field in fields if field.name in hidden and getattr(record, field.name) is not field.default]
    readable = {}
    for field in doubtful:
        with contextlib.suppress(InputError):
            readable[field.name] = checks.checked_field(field, getattr(record, field.name))
    try:
        plain = base(**keys, **readable)
    except InputError:
        readable = {name: value for name, value in readable.items() if name in calendars.CALENDAR_KEYS}
        plain = base(**keys, **readable)
    for field in doubtful if warn else ():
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
    """A subclass that is a plain dataclass has a new `__init__`, without the checks that `checks.record` adds."""
    if checks.is_record(kind):
        return []
    inherited = {name: field for base in reversed(kind.__mro__) for name, field in _keys(base).items()}
    return [field for name, field in inherited.items() if name in _keys(kind) or not _is_later_key(field)]


@functools.cache
def _hidden_names(kind: type) -> tuple[Any, set[str]]:
    """The nearest built-in class, and its later keys and other attributes that the subclass declares as fields.

    There are none if the subclass replaces a method that the built-in class would then not call.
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
