"""Read from a formula what the numerics would otherwise have to sample: its degree, growth and kink."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from stockloan_fem.markets.formulas import TIME, Exponential, Formula, Operand, Symbol, as_tuple, bind
from stockloan_fem.problem import Expression
from stockloan_fem.problem.structure import Structured

SUMS = operator.add, operator.sub, operator.neg, operator.pos, np.add, np.subtract, np.negative
PRODUCTS, QUOTIENTS, POWERS = (operator.mul, np.multiply), (operator.truediv, np.divide), (operator.pow, np.power)
EXTREMES = np.maximum, np.minimum, operator.abs


def expression(operand: Operand, states: Sequence[str]) -> Expression:
    """Return the formula as a `Problem` takes it: a function of the time and the `states`, with its structure."""
    if not isinstance(operand, Formula):
        return operand
    evaluate = operand.bind([TIME.name, *states])
    return Structured(
        lambda *arguments: evaluate(arguments),
        reads_time=TIME.name in operand.names,
        degree=degree(operand, states),
        growth_rate=lambda growth: _growth_rate(operand, dict(zip(states, growth))),
        dates=sorted(operand.dates),
        kink=_kink(operand, states),
    )


def _kink(formula: Formula, states: Sequence[str]) -> Callable[[float], float] | None:
    """Return the root of f − g for max(f, g), if f − g is affine and reads only the first state."""
    if isinstance(formula, Symbol) or formula.function is not np.maximum:
        return None
    gap = formula.arguments[0] - formula.arguments[1]
    if degree(gap, states) != 1 or degree(gap, states[1:]):
        return None
    evaluate = bind(gap, [TIME.name, states[0]])

    def root(t: float) -> float:
        at_zero = float(evaluate((t, 0.0)))
        far = abs(at_zero) or 1.0  # so that the slope loses no digits
        slope = (float(evaluate((t, far))) - at_zero) / far if math.isfinite(far) else 0.0
        return -at_zero / slope if slope else math.nan

    return root


def degree(operand: Operand, variables: Sequence[str]) -> Any:
    """Return the polynomial degree in the `variables`, or infinity for any other function. A vector gives a list."""
    if not isinstance(operand, Formula):
        return 0
    if isinstance(operand, Symbol):
        return int(operand.name in variables)
    degrees = [degree(argument, variables) for argument in operand.arguments]
    if operand.function is as_tuple:
        return degrees
    if operand.names.isdisjoint(variables):
        return 0
    if operand.function in SUMS:
        return max(degrees)
    if operand.function in PRODUCTS or (operand.function in QUOTIENTS and not degrees[1]):
        return sum(degrees)
    return 2 * degrees[0] if operand.function in POWERS and operand.arguments[1] == 2 else math.inf


def _growth_rate(operand: Operand, growth: Mapping[str, float]) -> Any:
    """Return ρ with f(t, e^{gt} y) = e^{ρt} f(0, y), for the states' `growth` g: NaN if none, and infinity if f = 0."""
    if not isinstance(operand, Formula):
        return math.inf if np.isscalar(operand) and not operand else 0.0
    if isinstance(operand, Symbol):
        return growth.get(operand.name, math.nan)
    if isinstance(operand, Exponential):
        return operand.rate
    rates = [_growth_rate(argument, growth) for argument in operand.arguments]
    if operand.function is as_tuple:
        return rates
    if operand.function in SUMS + EXTREMES:  # all parts but the zeros must grow at one rate
        return min(rates) if all(rate in (min(rates), math.inf) and rate == rate for rate in rates) else math.nan
    if operand.function in PRODUCTS + QUOTIENTS:
        return rates[0] + (rates[1] if operand.function in PRODUCTS else -rates[1])
    if operand.function in POWERS and not isinstance(operand.arguments[1], Formula):
        return rates[0] * operand.arguments[1]
    return 0.0 if all(rate in (0.0, math.inf) for rate in rates) else math.nan
