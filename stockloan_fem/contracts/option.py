"""Calls and puts on a stock."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.contracts import SIGNS, option_terms, require_market
from stockloan_fem.errors import InputError
from stockloan_fem.markets.black_scholes import BlackScholes
from stockloan_fem.markets.heston import Heston
from stockloan_fem.problem import Event, Problem, Slope, State


@checks.record
class Option:
    """A European, American or Bermudan option. A Bermudan one may always be exercised at maturity too."""

    right: str
    strike: float
    maturity: float
    exercise: str
    exercise_dates: Sequence[float] = ()

    def __post_init__(self) -> None:
        dates = checks.sequence("exercise_dates", self.exercise_dates, "[0.5, 1.0]")
        checks.store(
            self,
            **option_terms(self, "bermudan"),
            exercise_dates=tuple(checks.date("exercise_dates", date, self.maturity) for date in dates),
        )
        if self.exercise == "bermudan" and not dates:
            raise InputError("exercise_dates is missing: a Bermudan option needs a list of times")
        if self.exercise != "bermudan" and dates:
            raise InputError('exercise_dates needs exercise = "bermudan"')

    def problem(self, market: BlackScholes | Heston) -> Problem:
        require_market("an option", market, BlackScholes, Heston)
        sign, T, american = SIGNS[self.right], self.maturity, self.exercise == "american"
        dates = sorted({*self.exercise_dates, T}) if self.exercise == "bermudan" else []

        def intrinsic(t: float, S: Any, *variance: Any) -> Any:
            return S - self.strike if sign > 0 else self.strike - S

        def call_slope(t: float, *x: Any) -> float:
            if isinstance(market, Heston):
                held = math.exp(-market.dividend_yield * (T - t))
            else:
                held = market._share_left(t, T)
            soonest = t if american else next((date for date in dates if date > t), None)
            return held if soonest is None else max(held, math.exp(-market.dividend_yield * (soonest - t)))

        states = [State("S", at_upper=Slope(call_slope if sign > 0 else 0.0), kinks=[self.strike])]
        # Exercise is listed first: on a dividend's date the holder decides before the stock drops.
        events = [Event(d, lambda after, t, *x: np.maximum(after(*x), intrinsic(t, *x))) for d in dates]
        if isinstance(market, Heston):
            states.append(State("v", at_upper=Slope(0.0)))
        else:
            events += market._dividend_events(T)
        return Problem(
            states=states,
            maturity=T,
            payoff=lambda t, *x: np.maximum(intrinsic(t, *x), 0.0),
            lower=intrinsic if american else None,
            events=events,
            scale=self.strike,
            floor=0.0,
            scan=False,
            # A cash dividend is capped at the stock's price, which makes a put concave there.
            convex=sign > 0 or not getattr(market, "cash_dividends", ()),
            **market._equation(),
        )
