"""The stock loan, under each of the four rules for its dividends."""

import math
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.contracts import require_market
from stockloan_fem.errors import InputError
from stockloan_fem.markets.black_scholes import BlackScholes
from stockloan_fem.problem import Known, Problem, Slope, State

DIVIDENDS = ("accumulated", "lender", "reinvested", "borrower")


@checks.record
class StockLoan:
    """The borrower may repay principal · e^{loan_rate · t} at any time up to maturity and take the share back.

    With accumulated dividends the points are (S, I), where I is the dividends so far with their interest.
    """

    principal: float
    loan_rate: float
    maturity: float | str
    dividends: str = "accumulated"

    def __post_init__(self) -> None:
        maturity = "perpetual" if self.maturity == math.inf else self.maturity
        checks.store(
            self,
            principal=checks.positive("principal", self.principal),
            loan_rate=checks.rate("loan_rate", self.loan_rate),
            dividends=checks.choice("dividends", self.dividends, DIVIDENDS),
            maturity=checks.choice("maturity", maturity, ["perpetual"])
            if isinstance(maturity, str) and maturity.strip()[:1].isalpha()
            else checks.years("maturity", maturity),
        )
        if self.maturity == "perpetual" and self.dividends not in ("lender", "reinvested"):
            raise InputError('maturity = "perpetual" needs dividends = "lender" or "reinvested"')

    def problem(self, market: BlackScholes) -> Problem:
        require_market("a stock loan", market, BlackScholes)
        if self.dividends != "lender" or self.maturity == "perpetual":
            market._refuse_dated_dividends("this loan (only a dated loan whose lender keeps them)", self._years)
        if market.dividend_yield < 0 and (self.dividends == "accumulated" or self.maturity == "perpetual"):
            raise InputError(f"dividend_yield = {market.dividend_yield} does not fit this loan: give 0 or more")
        return self._two_factor(market) if self.dividends == "accumulated" else self._one_factor(market)

    @property
    def _years(self) -> float:
        return math.inf if self.maturity == "perpetual" else float(self.maturity)

    def _equity(self, market: BlackScholes, t: float, S: Any, I: Any = 0.0) -> Any:
        """What the borrower gets back less what they repay. It may be negative."""
        shares = math.exp(market.dividend_yield * t) if self.dividends == "reinvested" else 1.0
        return (S if shares == 1 else shares * S) + (I - self.principal * math.exp(self.loan_rate * t))

    def _shared(self, market: BlackScholes) -> dict[str, Any]:
        # The obstacle has no positive part: walking away is never better than waiting, and with it
        # a rounding error below zero would count as redemption.
        return {
            "payoff": lambda t, *x: np.maximum(self._equity(market, t, *x), 0.0),
            "lower": lambda t, *x: self._equity(market, t, *x),
            "scale": self.principal,
            "scan": False,
            "floor": None if self.dividends == "borrower" and market.dividend_yield < 0 else 0.0,
            "convex": not any(0 <= time <= self._years for time, _ in market.cash_dividends),
        }

    def _two_factor(self, market: BlackScholes) -> Problem:
        r, delta, T = market.rate, market.dividend_yield, float(self.maturity)
        debt = self.principal * math.exp(self.loan_rate * T)
        # Once the dividends alone cover the debt it is sure to be repaid: at once, or at maturity if it
        # grows more slowly than money does.
        growth = max(r, self.loan_rate)
        covered = Known(debt, lambda t, S, I: S + I - debt * math.exp(-growth * (T - t)))
        return Problem(
            states=[
                State("S", at_upper=Slope(1.0), kinks=[lambda I: debt - I], growth=growth),
                State("I", at_upper=Slope(1.0), known=covered, growth=growth),
            ],
            maturity=T,
            drift=lambda t, S, I: ((r - delta) * S, r * I + delta * S),
            volatility=lambda t, S, I: (market.volatility * S, 0.0),
            discount=r,
            **self._shared(market),
        )

    def _one_factor(self, market: BlackScholes) -> Problem:
        delta = market.dividend_yield
        reinvested = delta if self.dividends == "reinvested" else 0.0
        perpetual = self.maturity == "perpetual"
        T = math.inf if perpetual else float(self.maturity)
        growth = self.loan_rate - reinvested

        def far_slope(t: float, S: Any) -> float:
            if self.dividends == "lender" and not perpetual:
                return max(1.0, market._share_left(t, T))
            return math.exp(reinvested * t)

        kink = self.principal * (1.0 if perpetual else math.exp(growth * T))
        return Problem(
            states=[State("S", at_upper=Slope(far_slope), kinks=[kink], growth=growth)],
            maturity=T,
            cash_flow=(lambda t, S: delta * S) if self.dividends == "borrower" else 0.0,
            events=market._dividend_events(T),
            **market._equation(),
            **self._shared(market),
        )
