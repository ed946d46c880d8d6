"""Problems that depend on others: regimes, which are solved together, and one's value as another's data."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.problem import expressions
from stockloan_fem.problem.basics import Array, Expression
from stockloan_fem.problem.conditions import Barrier, Known, Value
from stockloan_fem.problem.description import Event, Problem, State, Switching

FASTEST_SWITCHING = 1e9  # a year


def regimes(problems: Sequence[Problem], switching_rates: Any, regime: int = 1) -> Problem:
    """One problem from several that switch into each other, of which today's is `regime`, counted from 1.

    `switching_rates[i][j]` is the rate from the i-th to the j-th, and adds that times Vⱼ − Vᵢ to the i-th's equation.
    """
    problems = checks.sequence("problems", problems, "[calm, wild]")
    if not problems or not all(isinstance(problem, Problem) and not problem.switching for problem in problems):
        raise InputError("problems must be a list of Problem objects, one for each regime")
    if len({_shape(problem) for problem in problems}) > 1:
        raise InputError("the regimes must have the same maturity, and the same states with the same ends and barriers")
    rates, index = _rates(switching_rates, len(problems)), checks.whole("regime", regime, 1, len(problems)) - 1
    if len(problems) == 1:
        return problems[0]
    # All share one mesh and one time grid, so each needs the others' hints.
    dates = sorted({event.time for problem in problems for event in problem.events})
    kinks = [
        list(dict.fromkeys(k for p in problems for k in p.states[axis].fixed_kinks))
        for axis in range(len(problems[0].states))
    ]

    def hinted(problem: Problem) -> Problem:
        states = [_with_kinks(state, others) for state, others in zip(problem.states, kinks)]
        own = {event.time for event in problem.events}
        return dataclasses.replace(
            problem, states=states, events=(*problem.events, *(Event(t) for t in dates if t not in own))
        )

    return in_regime(Switching(tuple(map(hinted, problems)), rates, index), index)


def in_regime(switching: Switching, index: int) -> Problem:
    return dataclasses.replace(switching.problems[index], switching=dataclasses.replace(switching, index=index))


def _with_kinks(state: State, kinks: list[float]) -> State:
    return dataclasses.replace(state, kinks=(*state.kinks, *(kink for kink in kinks if kink not in state.fixed_kinks)))


def _shape(problem: Problem) -> tuple[object, ...]:
    times = np.linspace(0, problem.duration(0.0), 5).tolist()
    levels = [(end, *map(barrier.at, times)) for end, barrier in problem.barriers.items()]
    return problem.maturity, *levels, *((s.name, s.lower, s.upper, s.known and s.known.above) for s in problem.states)


def _rates(given: Any, count: int) -> tuple[tuple[float, ...], ...]:
    """With zeros on the diagonal."""
    example = "a square table with a row for each regime"
    rows = [
        checks.sequence("switching_rates", row, example) for row in checks.sequence("switching_rates", given, example)
    ]
    if [len(row) for row in rows] != [count] * count:
        raise InputError(f"switching_rates does not fit {count} regimes: give {example}")
    rates = np.array([[checks.number("switching_rates", rate, most=FASTEST_SWITCHING) for rate in row] for row in rows])
    others = rates - np.diag(np.diag(rates))
    if (others < 0).any():
        raise InputError("switching_rates has a negative rate from one regime to another: give 0 or more")
    if not ((np.diag(rates) == 0) | np.isclose(np.diag(rates), -others.sum(axis=1))).all():
        raise InputError("switching_rates has a diagonal that is neither zero nor minus its row's sum: give zeros")
    return tuple(map(tuple, others.tolist()))


@dataclasses.dataclass(frozen=True, eq=False)
class ValueOf:
    """An expression that reads another `problem`'s value: as a payoff, an obstacle, a cash flow, or on a side.

    It is `then(value, t, *states)`, where `value(*states)` is that value at the time t. By default it is that value.
    """

    problem: Problem
    then: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise InputError(f"ValueOf({checks.show(self.problem)}) needs a Problem: write contract.problem(market)")

    def reading(self, value: Callable[[float, Array], Array]) -> Expression:
        """As a plain expression, once the other problem's `value` is at hand."""

        def expression(t: float, *x: Any) -> Any:
            def at(*states: Any) -> Array:
                return value(t, np.array(np.broadcast_arrays(*map(np.atleast_1d, states)), dtype=float))

            return at(*x) if self.then is None else self.then(at, t, *x)

        return expression

    def __call__(self, t: float, *x: Any) -> Any:
        """Until the other problem is solved, a smooth stand-in serves for planning."""
        return expressions.evaluate(
            self.reading(lambda _, z: np.full(z.shape[1], self.problem.scale / 3)), t, np.array(x)
        )


def resolved(problem: Problem, value_of: Callable[[Problem], Callable[[float, Array], Array]]) -> Problem | None:
    """With each `ValueOf` replaced by what it reads, or None if there is none."""
    found: list[ValueOf] = []

    def read(given: Any) -> Any:
        if isinstance(given, Value | Barrier | Known):
            return dataclasses.replace(given, value=read(given.value))
        if not isinstance(given, ValueOf):
            return given
        found.append(given)
        return given.reading(value_of(given.problem))

    data = {key: read(getattr(problem, key)) for key in ("payoff", "lower", "upper", "cash_flow")}
    sides = [{key: read(getattr(state, key)) for key in ("at_lower", "at_upper", "known")} for state in problem.states]
    if not found:
        return None
    return dataclasses.replace(
        problem, states=[dataclasses.replace(s, **new) for s, new in zip(problem.states, sides)], **data
    )
