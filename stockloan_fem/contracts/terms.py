"""A contract's terms, and the `Problem` that they make with a market's dynamics."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.markets.formulas import TIME, Formula, Operand, S, Symbol, bind, degree, expression, vector
from stockloan_fem.markets.market import Default, Dynamics, Market
from stockloan_fem.problem import Barrier, Bound, Event, Expression, Jumps, Problem, Slope, State, ValueOf
from stockloan_fem.problem.conditions import DerivedKnown
from stockloan_fem.problem.description import MAX_STATES
from stockloan_fem.problem.structure import Structured

#: In a `Rule`, the value just after its date. In a `Trigger`, that of the successor.
AFTER = Symbol("after")


@dataclasses.dataclass(frozen=True)
class Rule:
    """What happens on a date: the states that `moves` names take new values, and `value` is the value just before."""

    value: Operand = AFTER
    moves: Mapping[str, Operand] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Trigger:
    """As soon as the underlying is at or past `level`, a formula in the time, the contract ends and pays `value`.

    If another contract takes its place, `successor` is that one's problem in the same market.
    """

    level: Operand
    value: Operand = 0.0
    successor: Problem | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Carried:
    """A contract's own state, which has a drift and no diffusion.

    `known` is a level, and the value above it: a formula, or a problem that is solved for it.
    """

    name: str
    drift: Operand
    far_slope: Operand
    kinks: Sequence[float] = ()
    growth: float = 0.0
    known: tuple[float, Operand | Problem] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Terms:
    """As in `Problem`, but as formulas. `far_slope`, `kinks` and `growth` belong to the underlying.

    A date without a rule marks a jump in the terms. On one date the contract's rules come before the dividends.
    `on_dividend` takes the amount paid on a share, and says what that does to the contract.

    If the stock may default, give `at_default`, with which the contract then ends. One that would live on gives
    `at_zero`, its value once the stock is worthless for good, if it can tell that.
    `below` and `above` are its barriers.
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
    """The states are the underlying, then the contract's own, then the rest of the market's."""
    default = market.default
    terms, dynamics = _with_default(terms, market.dynamics(), default)
    carried = terms.carried
    names = _with_second([state.name for state in dynamics.states], carried and carried.name)
    if len(names) > MAX_STATES:
        raise InputError(
            f"this contract in this market has the states {', '.join(names)}, and the limit is {MAX_STATES}: "
            "make the rate or the volatility certain"
        )
    return Problem(
        states=_states(terms, dynamics, names),
        maturity=terms.maturity,
        drift=_entries(_with_second(dynamics.drift, carried and carried.drift), names),
        **_diffusion(dynamics, carried is not None, names),
        discount=expression(dynamics.discount, names),
        payoff=expression(terms.payoff, names),
        cash_flow=expression(terms.cash_flow, names),
        lower=None if terms.lower is None else expression(terms.lower, names),
        upper=None if terms.upper is None else expression(terms.upper, names),
        events=[_event(time, rule, names) for time, rule in _dates(terms, market, dynamics)],
        scale=terms.scale,
        floor=terms.floor,
        # With one state any diffusion keeps a value convex. With more, only a proportional one is sure to.
        convex=terms.convex and not (terms.below or terms.above) and (len(names) == 1 or dynamics.proportional),
        scan=dynamics.scan,
        terms=[_drops(default, names)] if default and _is_a_jump(default, terms) else [],
    )


def _with_default(terms: Terms, dynamics: Dynamics, default: Default | None) -> tuple[Terms, Dynamics]:
    """Default is a further discount, and what it leaves is a further cash flow."""
    if default is None or (terms.at_default is None and default.drop == 0):
        return terms, dynamics
    if _is_a_jump(default, terms):
        return terms, dataclasses.replace(dynamics, dates=[*dynamics.dates, *default.hazard.dates])
    left = terms.at_zero if terms.at_default is None else terms.at_default
    if left is None:
        raise InputError(
            "hazard_rate does not fit this contract, whose value after a default is not known: leave it out"
        )
    hazard, dates = default.hazard.now, [*dynamics.dates, *default.hazard.dates]
    return (
        dataclasses.replace(terms, cash_flow=terms.cash_flow + hazard * left) if left else terms,
        dataclasses.replace(dynamics, discount=dynamics.discount + hazard, dates=dates),
    )


def _is_a_jump(default: Default, terms: Terms) -> bool:
    """To a contract that lives on with what is left of the stock, which may then default again."""
    return terms.at_default is None and 0 < default.drop < 1


def _drops(default: Default, names: Sequence[str]) -> Jumps:
    return Jumps(expression(default.hazard.now, names), [(math.log1p(-default.drop), 1.0)], compensated=False)


def _with_second(entries: Sequence[Any], second: Any) -> list[Any]:
    return list(entries) if second is None else [entries[0], second, *entries[1:]]


def _entries(entries: Sequence[Operand], names: Sequence[str]) -> Expression:
    return expression(vector(entries) if len(entries) > 1 else entries[0], names)


def _diffusion(dynamics: Dynamics, carried: bool, names: Sequence[str]) -> dict[str, Any]:
    zero = 0.0 if carried else None
    if dynamics.covariance is None:
        return {"volatility": _entries(_with_second([dynamics.volatility], zero), names)}
    rows = [_with_second(row, zero) for row in dynamics.covariance]
    rows = _with_second(rows, [0.0] * len(names) if carried else None)
    return {"covariance": _entries([vector(row) for row in rows] if len(rows) > 1 else rows[0], names)}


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

    if (rights := _rights(rule.value)) is None:
        return Event(time, before)
    return Event(time, Structured(before, exercise_values={b: expression(g, names) for b, g in rights.items()}))


def _rights(value: Operand) -> dict[Bound, Operand] | None:
    """max(V, g) is the holder's right to stop for g, and min(V, g) the issuer's, where V is linear in `AFTER`.

    A rule that is itself linear offers no choice. None stands for any other form, which is left to inspection.
    """
    if degree(value, [AFTER.name]) <= 1:
        return {}
    if isinstance(value, Formula) and value.function in (np.maximum, np.minimum):
        amount, going_on = sorted(value.arguments, key=lambda part: degree(part, [AFTER.name]))
        if (degree(amount, [AFTER.name]), degree(going_on, [AFTER.name])) == (0, 1):
            return {Bound.LOWER if value.function is np.maximum else Bound.UPPER: amount}
    return None
