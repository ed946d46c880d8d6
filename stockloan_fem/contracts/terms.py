"""A contract's terms, and the `Problem` that they make with a market's dynamics."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.markets.formula_structure import degree, expression
from stockloan_fem.markets.formulas import TIME, Formula, Operand, S, Symbol, bind, vector
from stockloan_fem.markets.market import Default, Dynamics, Market
from stockloan_fem.problem import Barrier, Bound, Event, Expression, Jumps, Problem, Slope, State, ValueOf
from stockloan_fem.problem.conditions import DerivedKnown
from stockloan_fem.problem.description import MAX_STATES
from stockloan_fem.problem.structure import Structured

#: In a `Rule`, the value just after its date. In a `Trigger`, the value of the successor.
AFTER = Symbol("after")


@dataclasses.dataclass(frozen=True)
class Rule:
    """On a date, V(t⁻, x) = `value`. In that formula `AFTER` is V(t⁺, x′), where `moves` gives the new states x′."""

    value: Operand = AFTER
    moves: Mapping[str, Operand] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Trigger:
    """As soon as the underlying is at or past `level`, a formula in the time, the contract ends and pays `value`.

    If another contract takes its place, `successor` is the new contract's problem in the same market.
    """

    level: Operand
    value: Operand = 0.0
    successor: Problem | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Carried:
    """A state x that the contract adds, with dx = `drift` dt and ∂V/∂x = `far_slope` for large x.

    `known` is a level of x, and the value above that level: a formula, or a problem whose solution gives it.
    """

    name: str
    drift: Operand
    far_slope: Operand
    kinks: Sequence[float] = ()
    growth: float = 0.0
    known: tuple[float, Operand | Problem] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Terms:
    """A contract's part of a `Problem`, as formulas. `far_slope`, `kinks` and `growth` belong to the underlying.

    A date without a rule marks a discontinuity in time. On one date the contract's rules come before the dividends.
    `on_dividend` takes the amount paid on a share, and returns the rule for the contract on that date.

    A contract that ends when the stock defaults gives `at_default`, its payment then. A contract that goes on gives
    `at_zero`, its value once S = 0 for ever, if that is known. `below` and `above` are the barriers.
    """

    maturity: float
    payoff: Operand
    scale: float
    far_slope: Operand
    kinks: Sequence[Expression] = ()
    growth: float = 0.0
    carried: Carried | None = None
    cash_flow: Operand = 0.0
    lower: Operand | None = None
    upper: Operand | None = None
    below: Trigger | None = None
    above: Trigger | None = None
    dates: Sequence[tuple[float, Rule | None]] = ()
    on_dividend: Callable[[Operand], Rule] = lambda paid: Rule()
    at_default: Operand | None = None
    at_zero: Operand | None = None
    floor: float | None = 0.0
    convex: bool = False


def assemble(terms: Terms, market: Market) -> Problem:
    """Join terms and market. The states are the underlying, then the contract's, then the rest of the market's."""
    dynamics, carried = market.dynamics(), terms.carried
    names = _insert_carried([state.name for state in dynamics.states], carried and carried.name)
    terms, dynamics, jumps = _with_default(terms, dynamics, market.default, names)
    if len(names) > MAX_STATES:
        raise InputError(
            f"this contract in this market has the states {', '.join(names)}, and the limit is {MAX_STATES}: "
            "make the rate or the volatility certain"
        )
    return Problem(
        states=_states(terms, dynamics, names),
        maturity=terms.maturity,
        drift=_vector_expression(_insert_carried(dynamics.drift, carried and carried.drift), names),
        **_diffusion(dynamics, carried is not None, names),
        discount=expression(dynamics.discount, names),
        payoff=expression(terms.payoff, names),
        cash_flow=expression(terms.cash_flow, names),
        lower=None if terms.lower is None else expression(terms.lower, names),
        upper=None if terms.upper is None else expression(terms.upper, names),
        events=[_event(time, rule, names) for time, rule in _dates(terms, market, dynamics)],
        scale=terms.scale,
        floor=terms.floor,
        # With one state any diffusion keeps a value convex. With more, that is sure only if it is proportional.
        convex=terms.convex and not (terms.below or terms.above) and (len(names) == 1 or dynamics.proportional),
        scan=dynamics.scan,
        terms=jumps,
    )


def _with_default(
    terms: Terms, dynamics: Dynamics, default: Default | None, names: Sequence[str]
) -> tuple[Terms, Dynamics, list[Jumps]]:
    """Add p (R − V) to the equation, where p is the hazard rate and R the contract's value after a default."""
    if default is None or (terms.at_default is None and default.drop == 0):
        return terms, dynamics, []
    hazard = default.hazard.now
    dynamics = dataclasses.replace(dynamics, dates=[*dynamics.dates, *default.hazard.dates])
    if terms.at_default is None and 0 < default.drop < 1:  # the contract goes on, so R = V((1 − η) S): a jump
        jump = Jumps(expression(hazard, names), [(math.log1p(-default.drop), 1.0)], compensated=False)
        return terms, dynamics, [jump]
    recovered = terms.at_zero if terms.at_default is None else terms.at_default
    if recovered is None:
        raise InputError(
            "hazard_rate does not fit this contract, whose value after a default is not known: leave it out"
        )
    if recovered:
        terms = dataclasses.replace(terms, cash_flow=terms.cash_flow + hazard * recovered)
    return terms, dataclasses.replace(dynamics, discount=dynamics.discount + hazard), []


def _insert_carried(entries: Sequence[Any], carried: Any) -> list[Any]:
    return list(entries) if carried is None else [entries[0], carried, *entries[1:]]


def _vector_expression(entries: Sequence[Operand], names: Sequence[str]) -> Expression:
    return expression(vector(entries) if len(entries) > 1 else entries[0], names)


def _diffusion(dynamics: Dynamics, carried: bool, names: Sequence[str]) -> dict[str, Any]:
    zero = 0.0 if carried else None
    if dynamics.covariance is None:
        return {"volatility": _vector_expression(_insert_carried([dynamics.volatility], zero), names)}
    rows = [_insert_carried(row, zero) for row in dynamics.covariance]
    rows = _insert_carried(rows, [0.0] * len(names) if carried else None)
    return {"covariance": _vector_expression([vector(row) for row in rows] if len(rows) > 1 else rows[0], names)}


def _states(terms: Terms, dynamics: Dynamics, names: Sequence[str]) -> list[State]:
    first, *others = dynamics.states
    first = dataclasses.replace(
        first,
        at_lower=_barrier(terms.below, names) if terms.below else first.at_lower,
        at_upper=_barrier(terms.above, names) if terms.above else Slope(expression(terms.far_slope, names)),
        kinks=[*terms.kinks, *first.kinks],
        growth=terms.growth,
    )
    if (own := terms.carried) is None:
        return [first, *others]
    known = None
    if own.known:
        level, value = own.known
        known = DerivedKnown(level, ValueOf(value) if isinstance(value, Problem) else expression(value, names))
    side = Slope(expression(own.far_slope, names))
    return [first, State(own.name, at_upper=side, kinks=own.kinks, growth=own.growth, known=known), *others]


def _barrier(trigger: Trigger, names: Sequence[str]) -> Barrier:
    level = expression(trigger.level, [])
    if trigger.successor is None:
        return Barrier(level, expression(trigger.value, names))
    value = bind(trigger.value, [AFTER.name, TIME.name, *names])
    return Barrier(level, ValueOf(trigger.successor, lambda after, t, *x: value((after(*x), t, *x))))


def _dates(terms: Terms, market: Market, dynamics: Dynamics) -> list[tuple[float, Rule | None]]:
    dates = list(terms.dates)
    for dividend in market.dividends(terms.maturity):
        rule = terms.on_dividend(S - dividend.left)
        dates.append((dividend.time, Rule(rule.value, {S.name: dividend.left, **rule.moves})))
    dates += [(time, None) for time in sorted(set(dynamics.dates)) if 0 < time < terms.maturity]
    if dates and terms.maturity == math.inf:
        raise InputError(
            'maturity = "perpetual" does not fit curves, tables in time or dated dividends: give a maturity'
        )
    return dates


def _event(time: float, rule: Rule | None, names: Sequence[str]) -> Event:
    if rule is None:
        return Event(time)
    moved = bind(vector([rule.moves.get(name, Symbol(name)) for name in names]), [TIME.name, *names])
    value = bind(rule.value, [AFTER.name, TIME.name, *names])

    def before(after: Callable[..., Any], t: float, *x: Any) -> Any:
        return value((after(*moved((t, *x))), t, *x))

    if (rights := _exercise_values(rule.value)) is None:
        return Event(time, before)
    return Event(time, Structured(before, exercise_values={b: expression(g, names) for b, g in rights.items()}))


def _exercise_values(value: Operand) -> dict[Bound, Operand] | None:
    """Return g under the lower bound for a rule max(V, g), the holder's right, or under the upper for min(V, g).

    V is affine in `AFTER`. A rule that is itself affine has no g. Any other form gives None, and is sampled later.
    """
    if degree(value, [AFTER.name]) <= 1:
        return {}
    if isinstance(value, Formula) and value.function in (np.maximum, np.minimum):
        amount, continuation = sorted(value.arguments, key=lambda part: degree(part, [AFTER.name]))
        if (degree(amount, [AFTER.name]), degree(continuation, [AFTER.name])) == (0, 1):
            return {Bound.LOWER if value.function is np.maximum else Bound.UPPER: amount}
    return None
