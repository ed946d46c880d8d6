"""Formulas in the time and in named states, so that neither a market nor a contract need know the other's states.

`(rate - dividend_yield) * S` is written once, whether the rate is a number, a function of time or a state.
Arithmetic on plain numbers gives plain numbers, so a constant never looks like a function of time.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from stockloan_fem.errors import InputError

type Operand = float | Formula
type Evaluator = Callable[[tuple[Any, ...]], Any]

#: NumPy's functions that work entry by entry without being ufuncs.
ELEMENTWISE = {np.where, np.clip, np.interp, np.polyval, np.round, np.around, np.sinc, np.nan_to_num}
REDUCTIONS = {np.max, np.min, np.amax, np.amin}
COMPARISONS = {
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.logical_and, np.logical_or, np.logical_xor, np.logical_not),
}


def _apply(function: Callable[..., Any], *arguments: Operand) -> "Formula":
    if function in COMPARISONS:
        return Comparison(lambda *values: 1.0 * function(*values), *arguments)
    return Formula(function, *arguments)


def _select(conditions: Sequence[Any], *others: Any) -> Any:
    """`np.select` for conditions that are 1 or 0, since NumPy's takes only Booleans."""
    return np.select([np.not_equal(condition, 0) for condition in conditions], *others)


def _operation(function: Callable[..., Any], reflected: bool = False) -> Callable[..., "Formula"]:
    return lambda self, *other: _apply(function, *other, self) if reflected else _apply(function, self, *other)


class Formula:
    """`function(*arguments)`, where each argument is a number or a formula. The time is a float, a state an array."""

    def __init__(self, function: Callable[..., Any], *arguments: Operand) -> None:
        self.function, self.arguments = function, arguments
        parts = [argument for argument in arguments if isinstance(argument, Formula)]
        self.names: frozenset[str] = frozenset().union(*(part.names for part in parts))
        self.dates: frozenset[float] = frozenset().union(*(part.dates for part in parts))  # on which its curves step

    def bind(self, names: Sequence[str]) -> Evaluator:
        """Return the formula as a function of one tuple, which holds a value for each of `names`."""
        function, parts = self.function, [bind(argument, names) for argument in self.arguments]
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
    __floordiv__, __rfloordiv__ = _operation(operator.floordiv), _operation(operator.floordiv, reflected=True)
    __mod__, __rmod__ = _operation(operator.mod), _operation(operator.mod, reflected=True)
    __pow__, __rpow__ = _operation(operator.pow), _operation(operator.pow, reflected=True)
    __neg__, __pos__, __abs__ = _operation(operator.neg), _operation(operator.pos), _operation(operator.abs)
    __floor__, __ceil__, __round__ = _operation(np.floor), _operation(np.ceil), _operation(np.round)
    __lt__, __le__ = _operation(np.less), _operation(np.less_equal)
    __gt__, __ge__ = _operation(np.greater), _operation(np.greater_equal)

    def __float__(self) -> NoReturn:
        raise InputError("a formula is not a number: use np.exp in place of math.exp, or Formula(function, *arguments)")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.nout > 1:
            return NotImplemented
        if any(isinstance(given, np.ndarray) and given.ndim for given in inputs):  # this makes an array of formulas
            return ufunc(*(np.asarray(given, dtype=object) for given in inputs))
        return _apply(ufunc, *inputs)

    def __array_function__(self, function: Any, types: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
        if function in REDUCTIONS:
            raise InputError(f"np.{function.__name__} does not work entry by entry: use np.maximum or np.minimum")
        if function is np.select:
            return Formula(_select, *map(_nested_vector, (*arguments, *options.values())))
        if function not in ELEMENTWISE:
            return function.__wrapped__(*arguments, **options)
        given = _nested_vector(arguments), _nested_vector(list(options.values()))
        return Formula(lambda unnamed, named: function(*unnamed, **dict(zip(options, named))), *given)


class Comparison(Formula):
    """A condition on the time and the states. Its value is 1 where the condition holds, and 0 elsewhere."""

    __and__ = __rand__ = _operation(np.logical_and)
    __or__ = __ror__ = _operation(np.logical_or)
    __invert__ = _operation(np.logical_not)

    def __bool__(self) -> NoReturn:
        raise InputError(
            "a comparison of formulas holds in some states only: in place of max, min, if, and, or, "
            "use np.maximum, np.minimum, np.where, & and |"
        )


class Symbol(Formula):
    """The time, or the state of this name."""

    def __init__(self, name: str) -> None:
        self.name, self.names, self.dates = name, frozenset([name]), frozenset()

    def bind(self, names: Sequence[str]) -> Evaluator:
        return operator.itemgetter(names.index(self.name))


TIME, S = Symbol("t"), Symbol("S")


class Exponential(Formula):
    """A `function` of the time that is a constant times e^{rate · t}. The constant may change on the `dates`."""

    def __init__(self, function: Callable[[float], float], rate: float = 0.0, dates: Sequence[float] = ()) -> None:
        super().__init__(function, TIME)
        self.rate, self.dates = rate, frozenset(dates)


def bind(operand: Operand, names: Sequence[str]) -> Evaluator:
    return operand.bind(names) if isinstance(operand, Formula) else lambda values: operand


def as_tuple(*values: Any) -> tuple[Any, ...]:
    return values


def vector(entries: Sequence[Operand]) -> Formula:
    return Formula(as_tuple, *entries)


def _nested_vector(entries: Any) -> Any:
    """Turn nested lists that hold a formula into one formula. Anything else is returned unchanged."""
    if not isinstance(entries, list | tuple):
        return entries
    parts = [_nested_vector(entry) for entry in entries]
    return vector(parts) if any(isinstance(part, Formula) for part in parts) else entries


def maximum(first: Operand, second: Operand) -> Formula:
    return Formula(np.maximum, first, second)


def minimum(first: Operand, second: Operand) -> Formula:
    return Formula(np.minimum, first, second)


def grown(amount: float, rate: float) -> Operand:
    """Return amount · e^{rate · t}, which is a plain number if it is constant."""
    return Exponential(lambda t: amount * math.exp(rate * t), rate) if amount and rate else amount
