"""What follows when `dataclasses.replace` edits a `Problem`.

`scan`, `floor`, `convex` and a derived `Known` region are statements about the other fields, so an edit of those
fields withdraws them. And a problem with regimes holds one problem for each, which must all receive the edit.
"""

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from stockloan_fem.errors import InputError
from stockloan_fem.problem.conditions import DerivedKnown
from stockloan_fem.problem.terms import EquationTerm

type FieldValues = Mapping[str, Any]

#: The fields that describe the other fields.
STATEMENTS = {"scale", "scan", "floor", "convex"}
#: The fields that say what is paid. The rest say how the states move, and how money is discounted.
PAYMENTS = {"payoff", "cash_flow", "lower", "upper", "events", "states"}
#: A new value of these has one meaning for all regimes, even where the regimes had values of their own.
FOR_ALL_REGIMES = {"payoff", "cash_flow", "lower", "upper", "maturity", *STATEMENTS}


def changed(new: FieldValues, old: FieldValues) -> set[str]:
    return {key for key in old if not _same(new[key], old[key])}


def withdrawn(new: FieldValues, old: FieldValues) -> dict[str, Any]:
    """The fields to reset, with their values: the statements about the `old` problem that the `new` only inherited."""
    if not (edited := changed(new, old) - STATEMENTS):
        return {}
    resets: dict[str, Any] = {}
    if old["convex"]:
        resets["convex"] = False
    known_functions = {id(function) for key in edited for function in _functions(old[key])}
    if not old["scan"] and any(id(f) not in known_functions for key in edited for f in _functions(new[key])):
        resets["scan"] = True
    # Payments that are never negative have a value that is never negative, under any dynamics.
    if new["floor"] is old["floor"] and (old["floor"] or edited & PAYMENTS):
        resets["floor"] = None
    return resets | {"states": without_derived_regions(new["states"])}


def without_derived_regions(states: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(dataclasses.replace(s, known=None) if isinstance(s.known, DerivedKnown) else s for s in states)


def refuse_ambiguous(edited: Collection[str], regimes: Sequence[FieldValues]) -> None:
    for key in sorted(set(edited) - FOR_ALL_REGIMES):
        if not all(_same(regime[key], regimes[0][key]) for regime in regimes):
            raise InputError(
                f"{key} cannot be replaced in a problem whose regimes each have their own: edit each problem of "
                "`problem.regimes`, and join them again with regimes(problems, switching_rates)"
            )


def _same(first: Any, second: Any) -> bool:
    """Whether two values of a field are equal. Functions, arrays and UFL are compared by identity."""
    if first is second:
        return True
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if type(first) is type(second) and dataclasses.is_dataclass(first) and not callable(first):
        return all(_same(getattr(first, f.name), getattr(second, f.name)) for f in dataclasses.fields(first))
    return isinstance(first, int | float | str) and isinstance(second, int | float | str) and first == second


def _functions(value: Any) -> Iterator[Any]:
    """The expressions within a field that are not plain numbers."""
    if callable(value):
        yield value
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from _functions(entry)
    elif isinstance(value, EquationTerm):  # only a term's intensity is scanned
        yield from _functions(value.intensity)
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from _functions(getattr(value, field.name))
