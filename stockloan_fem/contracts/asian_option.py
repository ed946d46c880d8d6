"""Fixed-strike options on the continuous arithmetic average of a stock."""

import math
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.contracts import SIGNS, option_terms, require_market
from stockloan_fem.markets.black_scholes import BlackScholes
from stockloan_fem.problem import Problem, Slope, State

# The average starts this many years before t = 0, so that its drift (S − A)/t is finite there.
HEAD_START = 1e-13
FIRST_INSTANT = 1e-10  # in years; until then the average is the price itself


@checks.record
class AsianOption:
    """Pays on the average A of S since t = 0. Points are (S, A); at t = 0, A has no effect."""

    right: str
    strike: float
    maturity: float
    exercise: str

    def __post_init__(self) -> None:
        checks.store(
            self,
            **option_terms(self),
        )

    def problem(self, market: BlackScholes) -> Problem:
        require_market("an Asian option", market, BlackScholes)
        market._refuse_dated_dividends("an Asian option", self.maturity)
        sign, T, carry = SIGNS[self.right], self.maturity, market.rate - market.dividend_yield

        def intrinsic(t: float, S: Any, A: Any) -> Any:
            return sign * ((A if t > FIRST_INSTANT else S) - self.strike)

        def call_slope(t: float, S: Any, A: Any) -> float:
            gathered = math.expm1(carry * (T - t)) / carry if carry else T - t
            return math.exp(-market.rate * (T - t)) * gathered / T if T else 1.0

        return Problem(
            states=[
                State("S", at_upper=Slope(call_slope if sign > 0 else 0.0), kinks=[self.strike]),
                State("A", at_upper=Slope(1.0 if sign > 0 else 0.0), kinks=[self.strike]),
            ],
            maturity=T,
            drift=lambda t, S, A: (carry * S, (S - A) / (t + HEAD_START)),
            volatility=lambda t, S, A: (market.volatility * S, 0.0),
            discount=market.rate,
            payoff=lambda t, S, A: np.maximum(intrinsic(t, S, A), 0.0),
            lower=intrinsic if self.exercise == "american" else None,
            scale=self.strike,
            floor=0.0,
            scan=False,
            convex=True,
        )
