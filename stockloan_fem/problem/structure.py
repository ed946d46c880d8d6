"""What is known of an expression's form. The expression carries it, so replacing the expression drops it.

Contracts and markets state it, from their formulas. `inspection` works it out for a user's plain functions.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from stockloan_fem.problem.basics import Bound, Expression


@dataclass(frozen=True, eq=False)
class Structured:
    """A `function` of the time and the states, or an event's `before`, with facts about it.

    If the function returns a vector or a table, `degree` and the result of `growth_rate` have one entry for each.
    """

    function: Callable[..., Any]
    reads_time: bool = True
    #: The degree as a polynomial in the states: infinite for any other function, and None if it is not known.
    degree: Any = None
    #: Takes growth rates g of the states, and returns ρ such that f(t, e^{gt} y) e^{−ρt} changes only on the `dates`.
    #: ρ is NaN where the formula shows no such rate, and infinite for an entry that is zero, which has every rate.
    growth_rate: Callable[[Sequence[float]], Any] | None = None
    dates: Sequence[float] = ()
    #: The first state at the function's only kink, which is convex, by the time. It is not finite while there is none.
    kink: Callable[[float], float] | None = None
    #: For an event that is a right to stop: what stopping pays, by whose right it is.
    exercise_values: Mapping[Bound, Expression] = field(default_factory=dict)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """For `inspect.signature`."""
        return self.function


def leaves(expression: Any) -> list[Any]:
    """The numbers and functions in an expression, or in nested lists of expressions."""
    if isinstance(expression, list | tuple):
        return [leaf for entry in expression for leaf in leaves(entry)]
    return [expression]


def reads_time(expression: Any) -> bool:
    """Whether any function in it may depend on the time."""
    return any(leaf.reads_time if isinstance(leaf, Structured) else callable(leaf) for leaf in leaves(expression))
