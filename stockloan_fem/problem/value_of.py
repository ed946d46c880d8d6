"""One problem's value as another's data."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.problem import events, expressions
from stockloan_fem.problem.basics import Array
from stockloan_fem.problem.description import Problem

#: Gives an inner problem's value at a time, and at states shaped (states, points).
type InnerValues = Callable[[Problem, float, Array], Array]

_INNER_VALUES: ContextVar[InnerValues | None] = ContextVar("inner_values", default=None)
MOST_TRIAL_TIMES = 40  # at which a function is called in order to see whether it reads a `ValueOf`


@dataclasses.dataclass(frozen=True, eq=False)
class ValueOf:
    """An expression that reads another `problem`'s value. Any function of a problem may also call it.

    It is `then(value, t, *states)`, where `value(*states)` is that value at the time t. By default it is that value.
    """

    problem: Problem
    then: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise InputError(f"ValueOf({checks.show(self.problem)}) needs a Problem: write contract.problem(market)")

    def reading(self, value: Callable[[float, Array], Array]) -> Callable[..., Any]:
        """As a plain expression, where `value(t, states)` stands for the other problem's value."""
        return Dependent(self, (), lambda _, t, x: value(t, x))

    def __call__(self, t: float, *x: Any) -> Any:
        if (inner_values := _INNER_VALUES.get()) is None:
            raise InputError(
                "ValueOf has a value only within the solve of a problem whose functions call it at all times: "
                "for its numbers, price its problem"
            )

        def value(*states: Any) -> Array:
            z = np.array(np.broadcast_arrays(*map(np.atleast_1d, states)), dtype=float)
            return inner_values(self.problem, t, z)

        return value(*x) if self.then is None else self.then(value, t, *x)


def _stand_in(problem: Problem, t: float, x: Array) -> Array:
    return np.full(x.shape[1], problem.scale / 3)


@dataclasses.dataclass(frozen=True, eq=False)
class Dependent:
    """A `function` that calls `ValueOf`. Planning needs only its shape, so by default the inner values are constant."""

    function: Callable[..., Any]
    #: The inner problems, each with the states at which it is read for the points asked for.
    reads: tuple[tuple[Problem, Array], ...]
    inner_values: InnerValues = _stand_in

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """For `inspect.signature`."""
        return self.function

    def __call__(self, *arguments: Any) -> Any:
        token = _INNER_VALUES.set(self.inner_values)
        try:
            return self.function(*arguments)
        finally:
            _INNER_VALUES.reset(token)


def with_stand_ins(problem: Problem, start: float, points: Array) -> Problem:
    """With each function that calls a `ValueOf` made a `Dependent`, for planning."""
    x, dates = np.tile(points[:, :: len(points[0]) // 8 + 1], 2), events.dates(problem, start)
    times = [dates[0]]
    if problem.scan:  # a user's function may read a value during some periods only
        middles = [(late + early) / 2 for late, early in itertools.pairwise(dates)]
        times += [*middles[:: len(middles) // MOST_TRIAL_TIMES + 1], *np.linspace(start, dates[0], 8)[:-1].tolist()]

    def marked(function: Any, calls: list[Callable[[Any], Any]]) -> Any:
        reads: list[tuple[Problem, Array]] = []

        def recorded(inner: Problem, t: float, z: Array) -> Array:
            reads.append((inner, z))
            return _stand_in(inner, t, z)

        for call in calls:
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # validation names a faulty function
                call(Dependent(function, (), recorded))
        return Dependent(function, tuple(reads)) if reads else function

    calls: list[Callable[[Any], Any]] = [lambda f, t=t: f(t, *x.copy()) for t in times]  # type: ignore[misc]
    return expressions.replaced(
        problem,
        lambda _, function: marked(function, calls),
        lambda event: marked(event.before, [lambda f: events.undone(f, event.time, lambda z: 0 * z[0])(x)]),
    )


def resolved(problem: Problem, inner_values: InnerValues) -> tuple[Problem, list[tuple[Problem, Array]]]:
    """With the true `inner_values` in place of the stand-ins, and all that its functions read."""
    reads: list[tuple[Problem, Array]] = []

    def reading(function: Any) -> Any:
        if not isinstance(function, Dependent):
            return function
        reads.extend(function.reads)
        return dataclasses.replace(function, inner_values=inner_values)

    return expressions.replaced(problem, lambda _, f: reading(f), lambda event: reading(event.before)), reads
