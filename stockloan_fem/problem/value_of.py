"""One problem's value as another's data."""

import dataclasses
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.problem.basics import Array, stacked
from stockloan_fem.problem.description import Problem

#: Gives an inner problem's value at a time, and at states shaped (states, points).
type InnerValues = Callable[[Problem, float, Array], Array]

_INNER_VALUES: ContextVar[InnerValues | None] = ContextVar("inner_values", default=None)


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
        """This expression as a plain function, in which `value(t, states)` stands for the other problem's value."""
        return Dependent(self, lambda _, t, x: value(t, x))

    def __call__(self, t: float, *x: Any) -> Any:
        if (inner_values := _INNER_VALUES.get()) is None:
            raise InputError(
                "ValueOf has a value only within the solve of a problem whose functions call it at all times: "
                "for its numbers, price its problem"
            )

        def value(*states: Any) -> Array:
            return inner_values(self.problem, t, stacked(states))

        return value(*x) if self.then is None else self.then(value, t, *x)


@dataclasses.dataclass(frozen=True, eq=False)
class Dependent:
    """A `function` that calls `ValueOf`, with the `inner_values` that those calls return."""

    function: Callable[..., Any]
    inner_values: InnerValues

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
