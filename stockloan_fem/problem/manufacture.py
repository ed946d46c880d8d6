"""The method of manufactured solutions: choose the answer, and derive the data that produce it."""

import dataclasses
import functools
import itertools
import math

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.problem import derivatives, expressions
from stockloan_fem.problem.basics import Array, Expression, Sampler, stacked
from stockloan_fem.problem.conditions import Barrier, Condition, Robin, Slope, Value
from stockloan_fem.problem.description import Event, Problem, Regimes, State
from stockloan_fem.problem.structure import leaves

STEP = 5e-3  # relative: it balances rounding and truncation in differences of sixth order


def manufactured(problem: Problem, solution: Expression) -> Problem:
    """The same equation, with the payoff, cash flow and sides' data for which `solution(t, *states)` is the value.

    Obstacles and events are dropped. The solution must be smooth, also a little beyond the domain and the dates.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"manufactured({checks.show(problem)}) needs a Problem: write contract.problem(market)")
    if not callable(solution):
        raise InputError(f"solution = {checks.show(solution)} is not a function: give one such as lambda t, S: t * S")
    if any(hasattr(part, "ufl_shape") for part in leaves(problem.coefficients)):
        raise InputError("manufactured needs coefficients that work on NumPy arrays: let UFL derive the source")
    # With the same value in every regime, switching adds nothing to the equation.
    return Regimes.of(problem).map(lambda regime: _Solution(regime, solution).problem()).as_problem()


def _as_expression(function: Sampler) -> Expression:
    return lambda t, *states: function(t, stacked(states))


class _Solution:
    """The chosen solution, with the data that its derivatives give."""

    def __init__(self, problem: Problem, solution: Expression) -> None:
        self._problem, self._solution = problem.restated(cash_flow=0.0), solution

    def problem(self) -> Problem:
        return self._problem.restated(
            states=[self._state(axis, state) for axis, state in enumerate(self._problem.states)],
            payoff=self._solution,
            cash_flow=_as_expression(self._source),
            events=[Event(event.time) for event in self._problem.events],
            lower=None,
            upper=None,
            floor=None,
            convex=False,
        )

    def _state(self, axis: int, state: State) -> State:
        sides = self._side(axis, state.at_lower, state.lower), self._side(axis, state.at_upper, state.upper)
        return dataclasses.replace(state, at_lower=sides[0], at_upper=sides[1], kinks=(), growth=0.0, known=None)

    def _side(self, axis: int, original: Condition | None, end: float) -> Condition | None:
        """The condition that the solution meets on a side. It is of the `original` kind, if that kind takes data."""
        match original:
            case Slope():
                return Slope(_as_expression(lambda t, x: self._along(t, x, axis)[0]))
            case Robin(a):
                return Robin(a, _as_expression(functools.partial(self._robin_data, axis, a)))
            case Barrier(level):
                return Barrier(level, self._solution)
        return None if original is None and math.isfinite(end) else Value(self._solution)

    def _robin_data(self, axis: int, a: Expression, t: float, x: Array) -> Array:
        return self._along(t, x, axis)[0] - expressions.evaluate(a, t, x) * self._value(t, x)

    def _source(self, t: float, x: Array) -> Array:
        """f = −(V_t + ½ C : ∇²V + b·∇V − c V + Σ λ E[V after a jump − V])."""
        jet = self._jet(t, x)
        total = derivatives.residual(self._problem, t, x, jet)
        for term in self._problem.all_terms:
            if not (landings := term.landings(x)):
                raise InputError(f"manufactured cannot apply {type(term).__name__} to a formula: give it `landings`")
            change = sum(probability * (self._value(t, states) - jet.value) for probability, states in landings)
            total = total + expressions.evaluate(term.intensity, t, x) * change
        return -total

    def _value(self, t: float, x: Array) -> Array:
        return expressions.evaluate(self._solution, t, x)

    def _jet(self, t: float, x: Array) -> derivatives.Jet:
        first, second = zip(*(self._along(t, x, axis) for axis in range(len(x))))
        hessian, steps = np.eye(len(x))[:, :, None] * np.array(second), self._steps(x)
        for i, j in itertools.combinations(range(len(x)), 2):
            both = self._along(t, x, i, j)[1] * steps[i] ** 2
            mixed = both - second[i] * steps[i] ** 2 - second[j] * steps[j] ** 2
            hessian[i, j] = hessian[j, i] = mixed / (2 * steps[i] * steps[j])
        instant = STEP * min(self._problem.maturity, 1.0) or STEP
        theta = derivatives.sixth_order_differences(lambda k: self._value(t + k * instant, x))[0] / instant
        return derivatives.Jet(self._value(t, x), np.array(first), hessian, theta)

    def _along(self, t: float, x: Array, *axes: int) -> tuple[Array, Array]:
        """The first and second directional derivative, for a step in all the `axes` at once, per unit of the first."""
        step = self._steps(x) * np.isin(range(len(x)), axes)[:, None]
        first, second = derivatives.sixth_order_differences(lambda k: self._value(t, x + k * step))
        return first / step[axes[0]], second / step[axes[0]] ** 2

    def _steps(self, x: Array) -> Array:
        least = np.array([[1e-100 if state.coordinate == "log" else 1.0] for state in self._problem.states])
        return np.asarray(STEP * np.minimum(np.maximum(np.abs(x), least), np.diff(self._problem.ends)))
