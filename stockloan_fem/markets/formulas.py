"""Formulas in the time and in named states, so that neither a market nor a contract need know the other's states.

`(rate - dividend_yield) * S` is written once, whether the rate is a number, a function of time or a state.
Numbers stay numbers, so a formula reads the time only where it depends on it.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.problem import Expression
from stockloan_fem.problem.structure import Structured

type Operand = float | Formula
type Evaluator = Callable[[tuple[Any, ...]], Any]


#: NumPy's functions that work entry by entry without being ufuncs.
ELEMENTWISE = {np.where, np.clip, np.interp, np.polyval, np.round, np.around, np.sinc, np.nan_to_num}
REDUCTIONS = {np.max, np.min, np.amax, np.amin}
SUMS = operator.add, operator.sub, operator.neg, operator.pos, np.add, np.subtract, np.negative
PRODUCTS, QUOTIENTS, POWERS = (operator.mul, np.multiply), (operator.truediv, np.divide), (operator.pow, np.power)
EXTREMES = np.maximum, np.minimum, operator.abs
COMPARISONS = {
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.logical_and, np.logical_or, np.logical_xor, np.logical_not),
}


def _applied(function: Callable[..., Any], *arguments: Operand) -> "Formula":
    return (Comparison if function in COMPARISONS else Formula)(function, *arguments)


def _selected(conditions: Sequence[Any], *others: Any) -> Any:
    return np.select([np.not_equal(condition, 0) for condition in conditions], *others)


def _operation(function: Callable[..., Any], reflected: bool = False) -> Callable[..., "Formula"]:
    return lambda self, *other: _applied(function, *other, self) if reflected else _applied(function, self, *other)


class Formula:
    """`function(*arguments)`, where each argument is a number or a formula. The time is a float, and states arrays."""

    def __init__(self, function: Callable[..., Any], *arguments: Operand) -> None:
        self.function, self.arguments = function, arguments
        self.names: frozenset[str] = frozenset().union(*map(names_in, arguments))

    def bind(self, names: Sequence[str]) -> Evaluator:
        """As a function of one tuple, which holds a value for each of `names`."""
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
        return _applied(ufunc, *inputs)

    def __array_function__(self, function: Any, types: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
        if function in REDUCTIONS:
            raise InputError(f"np.{function.__name__} does not work entry by entry: use np.maximum or np.minimum")
        if function is np.select:  # it takes no 1 for true
            return Formula(_selected, *map(_listed, (*arguments, *options.values())))
        if function not in ELEMENTWISE:
            return function.__wrapped__(*arguments, **options)
        given = _listed(arguments), _listed(list(options.values()))
        return Formula(lambda unnamed, named: function(*unnamed, **dict(zip(options, named))), *given)


class Comparison(Formula):
    """1 where a comparison holds, and else 0."""

    def __init__(self, test: Callable[..., Any], *arguments: Operand) -> None:
        super().__init__(lambda *values: 1.0 * test(*values), *arguments)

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
        self.name, self.names, self.arguments = name, frozenset([name]), ()

    def bind(self, names: Sequence[str]) -> Evaluator:
        return operator.itemgetter(names.index(self.name))


TIME, S = Symbol("t"), Symbol("S")


class Exponential(Formula):
    """A `function` of the time that is a constant times e^{rate · t}. The constant may change on the `dates`."""

    def __init__(self, function: Callable[[float], float], rate: float = 0.0, dates: Sequence[float] = ()) -> None:
        super().__init__(function, TIME)
        self.rate, self.dates = rate, dates


def names_in(operand: Operand) -> frozenset[str]:
    return operand.names if isinstance(operand, Formula) else frozenset()


def bind(operand: Operand, names: Sequence[str]) -> Evaluator:
    return operand.bind(names) if isinstance(operand, Formula) else lambda values: operand


def expression(operand: Operand, states: Sequence[str]) -> Expression:
    """The formula as a `Problem` takes it: a function of the time and the `states`, with what is known of its form."""
    if not isinstance(operand, Formula):
        return operand
    evaluate = operand.bind([TIME.name, *states])
    return Structured(
        lambda *arguments: evaluate(arguments),
        reads_time=TIME.name in operand.names,
        degree=degree(operand, states),
        growth_rate=lambda growth: _growth_rate(operand, dict(zip(states, growth))),
        dates=sorted(_dates(operand)),
    )


def degree(operand: Operand, variables: Sequence[str]) -> Any:
    """As a polynomial in the `variables`, and infinite for any other function of them. A vector has a list."""
    if not isinstance(operand, Formula):
        return 0
    if isinstance(operand, Symbol):
        return int(operand.name in variables)
    degrees = [degree(argument, variables) for argument in operand.arguments]
    if operand.function is _entries:
        return degrees
    if operand.names.isdisjoint(variables):
        return 0
    if operand.function in SUMS:
        return max(degrees)
    if operand.function in PRODUCTS or (operand.function in QUOTIENTS and not degrees[1]):
        return sum(degrees)
    return 2 * degrees[0] if operand.function in POWERS and operand.arguments[1] == 2 else math.inf


def _growth_rate(operand: Operand, growth: Mapping[str, float]) -> Any:
    """As `Structured.growth_rate`. Rates add in a product, and must agree in a sum, a maximum or a minimum."""
    if not isinstance(operand, Formula):
        return math.inf if np.isscalar(operand) and not operand else 0.0
    if isinstance(operand, Symbol):
        return growth.get(operand.name, math.nan)
    if isinstance(operand, Exponential):
        return operand.rate
    rates = [_growth_rate(argument, growth) for argument in operand.arguments]
    if operand.function is _entries:
        return rates
    if operand.function in SUMS + EXTREMES:
        return min(rates) if all(rate in (min(rates), math.inf) and rate == rate for rate in rates) else math.nan
    if operand.function in PRODUCTS + QUOTIENTS:
        return rates[0] + (rates[1] if operand.function in PRODUCTS else -rates[1])
    if operand.function in POWERS and not isinstance(operand.arguments[1], Formula):
        return rates[0] * operand.arguments[1]
    return 0.0 if all(rate in (0.0, math.inf) for rate in rates) else math.nan


def _dates(operand: Operand) -> set[float]:
    if isinstance(operand, Exponential):
        return set(operand.dates)
    return set().union(*map(_dates, operand.arguments)) if isinstance(operand, Formula) else set()


def _entries(*values: Any) -> tuple[Any, ...]:
    return values


def vector(entries: Sequence[Operand]) -> Formula:
    return Formula(_entries, *entries)


def _listed(entries: Any) -> Any:
    """A nest of lists as one formula, if it holds any."""
    if not isinstance(entries, list | tuple):
        return entries
    parts = [_listed(entry) for entry in entries]
    return vector(parts) if any(isinstance(part, Formula) for part in parts) else entries


def maximum(first: Operand, second: Operand) -> Formula:
    return Formula(np.maximum, first, second)


def minimum(first: Operand, second: Operand) -> Formula:
    return Formula(np.minimum, first, second)


def grown(amount: float, rate: float) -> Operand:
    """amount · e^{rate · t}."""
    return Exponential(lambda t: amount * math.exp(rate * t), rate) if amount and rate else amount
