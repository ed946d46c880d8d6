"""Evaluate a problem's expressions on arrays of states, shaped (states, points)."""

import copy
import itertools
import operator
from collections.abc import Callable, Iterator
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

    key: str = ""  # as messages name it
    date: float | None = None  # of the event, for an event's `before`


ROOT = Entry()


def evaluate(expression: Any, t: Any, x: Array) -> Array:
    """A scalar expression's values at the states x. The result may be one of the user's arrays: do not write to it."""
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


def _by_state(expression: Any, t: Any, x: Array, noun: str) -> Any:
    """The entries of a vector or the rows of a table, given as a list or by a function that returns them all."""
    value = _called(expression, t, x)
    if len(x) == 1 and not isinstance(value, list | tuple):
        return [value]
    if len(value) != len(x):
        raise ValueError(f"it has {len(value)} {noun} for {len(x)} states")
    return value


def vector(expression: Any, t: Any, x: Array) -> Array:
    return np.array([evaluate(entry, t, x) for entry in _by_state(expression, t, x, "entries")])


def covariance(problem: Problem, t: Any, x: Array) -> Array:
    if problem.covariance is not None:
        matrix = np.empty((len(x), *x.shape))
        for i, row in enumerate(_by_state(problem.covariance, t, x, "rows")):
            matrix[i] = vector(row, t, x)
        return matrix
    volatility = vector(problem.volatility, t, x)
    product = volatility[:, None] * volatility[None, :]
    for i, j in itertools.combinations(range(len(x)), 2):
        correlation = problem.correlation[i][j] if isinstance(problem.correlation, TABLE) else problem.correlation
        product[i, j] = product[j, i] = product[i, j] * evaluate(correlation, t, x)
    return product


def drift(problem: Problem, t: Any, x: Array) -> Array:
    """The drift under the pricing measure, between jumps: b − risk_price · volatility − Σ λ · compensator."""
    value = np.zeros_like(x) if problem.drift is None else vector(problem.drift, t, x)
    if problem.risk_price is not None and problem.volatility is not None:
        value = value - vector(problem.risk_price, t, x) * vector(problem.volatility, t, x)
    elif problem.risk_price is not None:
        value = value - vector(problem.risk_price, t, x) * np.sqrt(np.einsum("iin->in", covariance(problem, t, x)))
    for term in problem.all_terms:
        value -= evaluate(term.intensity, t, x) * term.compensator(x)
    return value


def listed(part: Any, entry: Entry = ROOT) -> Iterator[tuple[Entry, Any]]:
    """Every expression in a problem, or in a `part` of one. A vector or a table counts as one expression."""
    if isinstance(part, tuple) and all(isinstance(item, PARTS) for item in part):
        for item in part:
            yield from listed(item, entry)
    elif isinstance(part, PARTS):
        for name, inner in _fields(part, entry).items():
            yield from listed(getattr(part, name), inner)
    elif part is not None:
        yield entry, part


def replaced(part: Any, change: Callable[[Entry, Any], Any], entry: Entry = ROOT) -> Any:
    """A problem or its `part` with `change(entry, function)` for each function, or the same object if none changes."""
    if isinstance(part, list | tuple):
        items = tuple(replaced(item, change, entry) for item in part)
        return part if all(map(operator.is_, items, part)) else items
    if not isinstance(part, PARTS):
        return change(entry, part) if callable(part) else part
    values = {name: replaced(getattr(part, name), change, inner) for name, inner in _fields(part, entry).items()}
    if not (new := {name: value for name, value in values.items() if value is not getattr(part, name)}):
        return part
    if isinstance(part, Problem):
        return part.restated(**new)
    checks.store(edited := copy.copy(part), **new)
    return edited


def _fields(part: Any, outer: Entry) -> dict[str, Entry]:
    """The names of the part's `FIELDS`, each with its place in the problem."""
    names = next(names for kind, names in FIELDS.items() if isinstance(part, kind))
    match part:
        case Problem():
            return {name: Entry(name) for name in names}
        case State():
            return {name: Entry(f"{part.name}: {name}") for name in names}
        case Event():
            return {"before": Entry("events: before", part.time)}
    return {name: Entry(f"{outer.key}: {name}") if isinstance(part, EquationTerm | Robin) else outer for name in names}
