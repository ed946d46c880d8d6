"""Evaluate a problem's expressions on arrays of states, shaped (states, points)."""

import dataclasses
import dis
import functools
import itertools
import operator
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from stockloan_fem.problem.basics import Array, Expression
from stockloan_fem.problem.conditions import Barrier, Condition, DerivedKnown, Known, Robin, Slope, Value
from stockloan_fem.problem.description import TABLE, Event, Problem, State
from stockloan_fem.problem.jumps import Jumps

#: The ways to an argument that do not name it.
INTROSPECTION = {"locals", "vars", "eval", "exec", "evaluate", "_getframe", "currentframe", "f_locals", "stack"}
#: The parts of a problem, each with its fields that hold expressions or further parts.
HOLDERS: dict[type, tuple[str, ...]] = {
    Problem: (
        *("drift", "covariance", "volatility", "correlation", "risk_price", "discount"),
        *("payoff", "cash_flow", "lower", "upper", "states", "jumps"),
    ),
    State: ("at_lower", "at_upper", "known"),
    Jumps: ("intensity",),
    Value: ("value",),
    Slope: ("slope",),
    Robin: ("a", "b"),
    Barrier: ("value",),
    Known: ("value",),
    DerivedKnown: ("value",),
}


def evaluate(expression: Any, t: Any, x: Array) -> Array:
    """A scalar expression. The result may be one of the user's arrays: do not write to it."""
    return _spread(_called(expression, t, x), x.shape[1])


def _called(expression: Any, t: Any, x: Array) -> Any:
    return expression(t, *x.copy()) if callable(expression) else expression  # it may write into its arguments


def _spread(value: Any, count: int) -> Array:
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
    value = mean_drift(problem, t, x)
    if jumps := problem.jumps:
        value[0] -= evaluate(jumps.intensity, t, x) * jumps.compensation * (x[0] if jumps.relative else 1.0)
    return value


def mean_drift(problem: Problem, t: Any, x: Array) -> Array:
    value = np.zeros_like(x) if problem.drift is None else vector(problem.drift, t, x)
    if problem.risk_price is None:
        return value
    if problem.volatility is not None:
        volatility = vector(problem.volatility, t, x)
    else:
        volatility = np.sqrt(np.einsum("iin->in", covariance(problem, t, x)))
    return value - vector(problem.risk_price, t, x) * volatility


def of_side(side: Condition | None) -> Expression | None:
    """The amount or the slope that a condition gives."""
    match side:
        case Value(given) | Slope(given) | Robin(_, given) | Barrier(_, given):
            return given
    return None


def parts(expression: Any) -> list[Any]:
    """The numbers and functions in an expression, or in a nest of lists of them."""
    if isinstance(expression, list | tuple):
        return [part for entry in expression for part in parts(entry)]
    return [expression]


def replaced(
    problem: Problem, change: Callable[[str, Any], Any], change_rule: Callable[[Event], Any] | None = None
) -> Problem:
    """With `change(key, expression)` in place of each coefficient and datum, and `change_rule(event)` in place of
    each event's `before`. The same object if none changes."""

    def visit(key: str, given: Any) -> Any:
        if isinstance(given, list | tuple):
            entries = [visit(key, entry) for entry in given]
            return given if all(map(operator.is_, entries, given)) else tuple(entries)
        if (names := HOLDERS.get(type(given))) is None:
            return change(key, given) if callable(given) else given
        prefix = f"{given.name}: " if isinstance(given, State) else ""
        keeps_key = not isinstance(given, Problem | State)
        found = {name: visit(key if keeps_key else prefix + name, getattr(given, name)) for name in names}
        new = {name: value for name, value in found.items() if value is not getattr(given, name)}
        if not isinstance(given, Problem):
            return dataclasses.replace(given, **new) if new else given
        rules = [event.before and change_rule(event) for event in given.events] if change_rule else []
        if any(rule is not event.before for rule, event in zip(rules, given.events)):
            new["events"] = [Event(event.time, rule) for rule, event in zip(rules, given.events)]
        return given.restated(**new) if new else given

    return problem.with_each_regime(lambda regime: visit("", regime))


def uses_time(expression: Any) -> bool:
    """False only where the code shows that no function ever reads its first argument.

    Running it with a stand-in for the time would prove nothing, as it may catch exceptions or test types.
    """
    return any(
        callable(part) and (type(part) is not types.FunctionType or _reads_first_argument(part.__code__))
        for part in parts(expression)
    )


@functools.lru_cache(maxsize=1024)
def _reads_first_argument(code: types.CodeType) -> bool:
    if not code.co_argcount or INTROSPECTION & set(code.co_names):
        return True
    name = code.co_varnames[0]
    used = (step.argval for step in dis.get_instructions(code) if "FAST" in step.opname)
    return name in code.co_cellvars or any(name in (names if isinstance(names, tuple) else [names]) for names in used)
