"""Evaluate a problem's expressions on arrays of states, shaped (states, points)."""

import copy
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stockloan_fem import checks
from stockloan_fem.problem.basics import Array
from stockloan_fem.problem.conditions import Barrier, Extrapolate, Known, Robin, Slope, Value
from stockloan_fem.problem.description import TABLE, Event, Problem, State
from stockloan_fem.problem.terms import EquationTerm

#: The one list of a problem's expressions: its parts, each with the fields that hold expressions or further parts.
FIELDS: dict[type, tuple[str, ...]] = {
    Problem: (
        *("drift", "volatility", "risk_price", "correlation", "covariance", "discount", "cash_flow"),
        *("payoff", "lower", "upper", "jumps", "terms", "states", "events"),
    ),
    State: ("at_lower", "at_upper", "known"),
    Event: ("before",),
    EquationTerm: ("intensity",),
    Value: ("value",),
    Slope: ("slope",),
    Robin: ("a", "b"),
    Barrier: ("value",),
    Extrapolate: (),
    Known: ("value",),
}
PARTS = tuple(FIELDS)
#: The keys that have indices, each of which runs over the states.
RANKS = {"drift": 1, "volatility": 1, "risk_price": 1, "covariance": 2}


class Entry(NamedTuple):
    """Where an expression stands in its problem."""

    key: str  # as messages name it
    date: float | None = None  # of the event, for an event's `before`


def evaluate(expression: Any, t: Any, x: Array) -> Array:
    """A scalar expression. The result may be one of the user's arrays: do not write to it."""
    return _broadcast(_called(expression, t, x), x.shape[1])


def _called(expression: Any, t: Any, x: Array) -> Any:
    return expression(t, *x.copy()) if callable(expression) else expression  # it may write into its arguments


def _broadcast(value: Any, count: int) -> Array:
    if type(value) is np.ndarray and value.shape == (count,) and value.dtype == np.float64:
        return value
    spread = np.empty(count)
    if type(value) is float:  # by far the most common
        spread.fill(value)
    else:
        spread[:] = float(value) if np.isscalar(value) else np.asarray(value, dtype=float)  # type: ignore[arg-type]
    return spread


def vector(expression: Any, t: Any, x: Array) -> Array:
    """One entry a state. It may be one function that returns all entries, or a list of expressions."""
    value = _called(expression, t, x)
    if len(x) == 1 and not isinstance(value, list | tuple):
        value = [value]
    if len(value) != len(x):
        raise ValueError(f"it has {len(value)} entries for {len(x)} states")
    return np.array([evaluate(entry, t, x) for entry in value])


def covariance(problem: Problem, t: Any, x: Array) -> Array:
    if problem.covariance is None:
        volatility = vector(problem.volatility, t, x)
        product = volatility[:, None] * volatility[None, :]
        for i, j in itertools.combinations(range(len(x)), 2):
            given = problem.correlation[i][j] if isinstance(problem.correlation, TABLE) else problem.correlation
            product[i, j] = product[j, i] = product[i, j] * evaluate(given, t, x)
        return product
    value = _called(problem.covariance, t, x)
    rows = [value] if len(x) == 1 and not isinstance(value, list | tuple) else value
    if len(rows) != len(x):
        raise ValueError(f"it has {len(rows)} rows for {len(x)} states")
    return np.array([vector(row, t, x) for row in rows])


def drift(problem: Problem, t: Any, x: Array) -> Array:
    """The drift under the pricing measure, between jumps."""
    value = _mean_drift(problem, t, x)
    for term in problem.all_terms:
        value -= evaluate(term.intensity, t, x) * term.compensator(x)
    return value


def _mean_drift(problem: Problem, t: Any, x: Array) -> Array:
    """b − risk_price · volatility."""
    value = np.zeros_like(x) if problem.drift is None else vector(problem.drift, t, x)
    if problem.risk_price is None:
        return value
    if problem.volatility is not None:
        volatility = vector(problem.volatility, t, x)
    else:
        volatility = np.sqrt(np.einsum("iin->in", covariance(problem, t, x)))
    return value - vector(problem.risk_price, t, x) * volatility


def listed(problem: Problem) -> list[tuple[Entry, Any]]:
    """Every expression that the problem has. A vector or a table counts as one."""
    found: list[tuple[Entry, Any]] = []

    def noted(entry: Entry, expression: Any) -> Any:
        found.append((entry, expression))
        return expression

    _visit(Entry(""), problem, noted)
    return found


def replaced(problem: Problem, change: Callable[[Entry, Any], Any]) -> Problem:
    """The problem with `change(entry, function)` in place of each function, or the same object if none changes."""

    def changed(entry: Entry, given: Any) -> Any:
        if isinstance(given, list | tuple):
            return _same_or_new(given, [changed(entry, inner) for inner in given])
        return change(entry, given) if callable(given) else given

    edited: Problem = _visit(Entry(""), problem, changed)
    return edited


def _visit(entry: Entry, given: Any, change: Callable[[Entry, Any], Any]) -> Any:
    if isinstance(given, tuple) and all(isinstance(part, PARTS) for part in given):
        return _same_or_new(given, [_visit(entry, part, change) for part in given])
    if not isinstance(given, PARTS):
        return given if given is None else change(entry, given)
    names = next(names for kind, names in FIELDS.items() if isinstance(given, kind))
    found = {name: _visit(_entry_of(given, name, entry), getattr(given, name), change) for name in names}
    if not (new := {name: value for name, value in found.items() if value is not getattr(given, name)}):
        return given
    if isinstance(given, Problem):
        return given.restated(**new)
    checks.store(edited := copy.copy(given), **new)
    return edited


def _entry_of(part: Any, name: str, outer: Entry) -> Entry:
    match part:
        case Problem():
            return Entry(name)
        case State():
            return Entry(f"{part.name}: {name}")
        case Event():
            return Entry("events: before", part.time)
    return Entry(f"{outer.key}: {name}") if isinstance(part, EquationTerm | Robin) else outer


def _same_or_new(old: Any, new: list[Any]) -> Any:
    return old if all(map(operator.is_, new, old)) else tuple(new)
