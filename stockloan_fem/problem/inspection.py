"""Work out the structure of a user's plain functions, once, before any planning.

This finds which functions read the time, which call `ValueOf`, and what a right to stop pays. Kinks and dates can only
be found on a domain, and are left to `planning.survey`.
"""

import contextlib
import dataclasses
import dis
import functools
import itertools
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from stockloan_fem.problem import events, expressions
from stockloan_fem.problem.basics import Array, Bound, Expression
from stockloan_fem.problem.description import Event, Problem
from stockloan_fem.problem.structure import Structured
from stockloan_fem.problem.value_of import Dependent, InnerValues

#: Names by which code can reach an argument without naming it.
INTROSPECTION = {"locals", "vars", "eval", "exec", "evaluate", "_getframe", "currentframe", "f_locals", "stack"}
MOST_TRIAL_TIMES = 40  # at which a function is called in order to see whether it calls `ValueOf`
UNBOUNDED = 1e9  # times the problem's scale: stands for an infinite value, which a user's arithmetic may turn into NaN

#: Other problems, each with states at which its value is read, and the key of the function that reads it.
type InnerReads = list[tuple[Problem, Array, str]]


def inspected(problem: Problem, start: float, points: Array) -> tuple[Problem, InnerReads]:
    """The problem with every function `Structured`, and what its `ValueOf`s read at the `points`.

    Each `ValueOf` returns a constant placeholder, since planning needs only the functions' shapes.
    """
    x, times = np.tile(points[:, :: len(points[0]) // 8 + 1], 2), _trial_times(problem, start)
    reads: InnerReads = []
    dates: set[float] = set()

    def placeholder(inner: Problem, t: float, states: Array) -> Array:
        return np.full(states.shape[1], inner.scale / 3)

    def structured(entry: expressions.Entry, function: Any) -> Structured:
        def recorded(inner: Problem, t: float, states: Array) -> Array:
            reads.append((inner, states, entry.key))
            return placeholder(inner, t, states)

        dates.update(function.dates if isinstance(function, Structured) else ())
        count, trial = len(reads), Dependent(function, recorded)
        for t in times if entry.date is None else [entry.date]:
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # validation names a faulty function
                (trial if entry.date is None else events.with_constant_after(trial, 0.0))(t, *x.copy())
        return _structured(entry, Dependent(function, placeholder) if len(reads) > count else function, problem.scale)

    problem = expressions.replaced(problem, structured)
    # After an edit of the events or the maturity, the time grid must still hit the dates of a curve.
    missing = [Event(t) for t in sorted(dates) if start < t < problem.payoff_date(0) and not events.on_date(problem, t)]
    return problem.restated(events=(*problem.events, *missing)) if missing else problem, reads


def with_inner_values(problem: Problem, inner_values: InnerValues) -> Problem:
    """An `inspected` problem with the true `inner_values` in place of the placeholders."""

    def resolved(entry: expressions.Entry, known: Structured) -> Structured:
        if not isinstance(known.function, Dependent):
            return known
        return _structured(entry, dataclasses.replace(known.function, inner_values=inner_values), problem.scale)

    return expressions.replaced(problem, resolved)  # type: ignore[no-any-return]


def _trial_times(problem: Problem, start: float) -> list[float]:
    """The times at which to call a function. Unless it is promised smooth, it may call `ValueOf` in a few periods."""
    dates = events.dates(problem, start)
    if not problem.scan:
        return dates[:1]
    middles = [(late + early) / 2 for late, early in itertools.pairwise(dates)]
    return [dates[0], *middles[:: len(middles) // MOST_TRIAL_TIMES + 1], *np.linspace(start, dates[0], 8)[:-1].tolist()]


def _structured(entry: expressions.Entry, function: Any, scale: float) -> Structured:
    if isinstance(function, Structured):
        return function
    if entry.date is None:
        return Structured(function, type(function) is not types.FunctionType or _reads_time(function.__code__))
    return Structured(function, exercise_values={bound: _exercise_value(function, bound, scale) for bound in Bound})


@functools.lru_cache(maxsize=1024)
def _reads_time(code: types.CodeType) -> bool:
    """False only where the bytecode proves that the first argument is never read.

    Calling the function with a stand-in for the time would prove nothing, as it may catch exceptions or test types.
    """
    if not code.co_argcount or INTROSPECTION & set(code.co_names):
        return True
    name = code.co_varnames[0]
    used = (step.argval for step in dis.get_instructions(code) if "FAST" in step.opname)
    return name in code.co_cellvars or any(name in (names if isinstance(names, tuple) else [names]) for names in used)


def _exercise_value(before: Callable[..., Any], bound: Bound, scale: float) -> Expression:
    """A holder's right has the form max(V, g), so it gives g if going on is worth V = −∞, and more if V = +∞.

    An issuer's right is the mirror image. Where the later value makes no difference, nobody has a choice.
    """

    def amount(t: float, *states: Array) -> Array:
        def if_later(value: float) -> Array:
            return events.with_constant_after(before, bound.sign * value)(t, *states)

        rough = if_later(-UNBOUNDED * scale)
        has_right = (bound.sign * (if_later(UNBOUNDED * scale) - rough) > 0) & (
            np.abs(rough) < 1e-3 * UNBOUNDED * scale
        )
        # So large a V cancels the digits of g in a form such as V + max(g − V, 0). A V just beyond g keeps them.
        exact = if_later(-4 * (scale + np.abs(rough[has_right]).max(initial=0.0)))
        return np.where(has_right, np.where(np.abs(exact - rough) < 1e-5 * scale, exact, rough), -bound.sign * np.inf)

    return amount
