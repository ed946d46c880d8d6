"""Formulas in the time and in named states, so that neither a market nor a contract need know the other's states.

`(rate - dividend_yield) * S` is written once, whether the rate is a number, a function of time or a state.
Numbers stay numbers, so a formula reads the time only where it depends on it.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stockloan_fem.problem import Expression

type Term = float | Formula
type Bound = Callable[[tuple[Any, ...]], Any]


def _operation(function: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[["Formula", Term], "Formula"]:
    return lambda self, other: Formula(function, other, self) if reflected else Formula(function, self, other)


class Formula:
    """`function(*arguments)`, where each argument is a number or a formula. The time is a float, and states arrays."""

    def __init__(self, function: Callable[..., Any], *arguments: Term) -> None:
        self._function, self._arguments = function, arguments
        self.names: frozenset[str] = frozenset().union(*map(names_in, arguments))

    def bind(self, names: Sequence[str]) -> Bound:
        """As a function of one tuple, which holds a value for each of `names`."""
        function, parts = self._function, [bind(argument, names) for argument in self._arguments]
        match parts:  # the usual cases are spelt out, since every time step calls them
            case [only]:
                return lambda values: function(only(values))
            case [left, right]:
                return lambda values: function(left(values), right(values))
        return lambda values: function(*[part(values) for part in parts])

    __add__, __radd__ = _operation(operator.add), _operation(operator.add, reflected=True)
    __sub__, __rsub__ = _operation(operator.sub), _operation(operator.sub, reflected=True)
    __mul__, __rmul__ = _operation(operator.mul), _operation(operator.mul, reflected=True)
    __truediv__, __rtruediv__ = _operation(operator.truediv), _operation(operator.truediv, reflected=True)
    __pow__ = _operation(operator.pow)


class Symbol(Formula):
    """The time, or the state of this name."""

    def __init__(self, name: str) -> None:
        self.name, self.names = name, frozenset([name])

    def bind(self, names: Sequence[str]) -> Bound:
        return operator.itemgetter(names.index(self.name))


TIME, S = Symbol("t"), Symbol("S")


def names_in(term: Term) -> frozenset[str]:
    return term.names if isinstance(term, Formula) else frozenset()


def bind(term: Term, names: Sequence[str]) -> Bound:
    return term.bind(names) if isinstance(term, Formula) else lambda values: term


def expression(term: Term, states: Sequence[str]) -> Expression:
    """As a `Problem` takes it. The numerics see from a function's code whether it reads the time."""
    if not isinstance(term, Formula):
        return term
    if TIME.name in term.names:
        timed = term.bind([TIME.name, *states])
        return lambda t, *x: timed((t, *x))
    steady = term.bind(states)
    return lambda t, *x: steady(x)


def vector(entries: Sequence[Term]) -> Formula:
    return Formula(lambda *values: values, *entries)


def maximum(first: Term, second: Term) -> Formula:
    return Formula(np.maximum, first, second)


def minimum(first: Term, second: Term) -> Formula:
    return Formula(np.minimum, first, second)


def grown(amount: float, rate: float) -> Term:
    """amount · e^{rate · t}."""
    return Formula(lambda t: amount * math.exp(rate * t), TIME) if amount and rate else amount
