"""The stock loan, under each of the four rules for its dividends."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar

from stockloan_fem import checks, kinds
from stockloan_fem.checks import Kind, key
from stockloan_fem.contracts.contract import Contract
from stockloan_fem.contracts.terms import Carried, Terms
from stockloan_fem.errors import InputError
from stockloan_fem.markets.formulas import TIME, Formula, S, Symbol, Term, bind, grown, maximum
from stockloan_fem.markets.market import StockMarket
from stockloan_fem.problem import Array

I = Symbol("I")


def _maturity(name: str, value: Any) -> float | str:
    if isinstance(value, str) and value.strip()[:1].isalpha():
        return checks.choice(name, value, ["perpetual"])
    return "perpetual" if value == math.inf else kinds.TIME.check(name, value)


MATURITY = dataclasses.replace(kinds.TIME, name='Time, or `"perpetual"`', check=_maturity)
DIVIDENDS = kinds.one_of("accumulated", "lender", "reinvested", "borrower")


@checks.record
class StockLoan(Contract[StockMarket], name="stock-loan"):
    """The borrower may repay K e^{γt} at any time up to maturity and take the share back."""

    title = "a stock loan"
    state_kinds: ClassVar[Mapping[str, Kind]] = {"I": kinds.AMOUNT}
    reports = ("fair_fee",)

    principal: float = key(kinds.PRICE, "K")
    loan_rate: float = key(kinds.RATE, "γ")
    maturity: float | str = key(MATURITY, "T")
    dividends: str = key(DIVIDENDS, "Who gets them", default="accumulated")

    def __post_init__(self) -> None:
        if self.maturity == "perpetual" and self.dividends not in ("lender", "reinvested"):
            raise InputError('maturity = "perpetual" needs dividends = "lender" or "reinvested"')

    def figures(self, market: StockMarket, t: float, states: Array, values: Array) -> dict[str, Array]:
        return {"fair_fee": values - bind(self._equity(market), [TIME.name, S.name, I.name])((t, *states))}

    def terms(self, market: StockMarket) -> Terms:
        T, payout, equity = self._years, self._payout(market), self._equity(market)
        reinvested = payout if self.dividends == "reinvested" else 0.0
        growth = self.loan_rate - reinvested
        # The obstacle has no positive part: walking away is never better than waiting, and with it
        # a rounding error below zero would count as redemption.
        terms = Terms(
            maturity=T,
            payoff=maximum(equity, 0.0),
            lower=equity,
            cash_flow=payout * S if self.dividends == "borrower" else 0.0,
            far_slope=grown(1.0, reinvested),
            kinks=[self.principal * (math.exp(growth * T) if T < math.inf else 1.0)],
            growth=growth,
            scale=self.principal,
            floor=None if self.dividends == "borrower" and payout < 0 else 0.0,
            convex=not any(dividend.cash for dividend in market.dividends(T)),
        )
        if self.dividends == "lender" and T < math.inf:
            return dataclasses.replace(terms, far_slope=Formula(lambda t: max(1.0, market.share_left(t, T)), TIME))
        return self._accumulated(terms, market) if self.dividends == "accumulated" else terms

    def _accumulated(self, terms: Terms, market: StockMarket) -> Terms:
        """I is the dividends so far, with their interest."""
        T, rate = self._years, market.short_rate
        debt, growth, known = self.principal * math.exp(self.loan_rate * T), self.loan_rate, None
        if isinstance(rate, float):
            # Once the dividends alone cover the debt it is sure to be repaid: at once, or at maturity if it
            # grows more slowly than money does.
            growth = max(rate, self.loan_rate)
            known = debt, S + I - Formula(lambda t: debt * math.exp(-growth * (T - t)), TIME)
        own = Carried(name="I", drift=rate * I + self._payout(market) * S, far_slope=1.0, growth=growth, known=known)
        return dataclasses.replace(terms, carried=own, kinks=[lambda I, *others: debt - I], growth=growth)

    @property
    def _years(self) -> float:
        return math.inf if self.maturity == "perpetual" else float(self.maturity)

    def _equity(self, market: StockMarket) -> Term:
        """What the borrower gets back less what they repay. It may be negative."""
        debt = grown(self.principal, self.loan_rate)
        if self.dividends == "reinvested":
            return grown(1.0, self._payout(market)) * S - debt
        return S + (I - debt) if self.dividends == "accumulated" else S - debt

    def _payout(self, market: StockMarket) -> float:
        """The dividend yield, if the market's dividends suit the loan."""
        payout, perpetual = market.payout, self.maturity == "perpetual"
        if self.dividends == "lender" and not perpetual:
            return 0.0
        for dividend in market.dividends(self._years):
            name = "cash_dividends" if dividend.cash else "proportional_dividends"
            raise InputError(
                f"{name} do not fit this loan (only a dated loan whose lender keeps them): use dividend_yield instead"
            )
        if not isinstance(payout, float):
            raise InputError(
                f"the market model {type(market).__name__} does not fit this loan, as it has no dividend yield: "
                'give dividends = "lender" and a maturity'
            )
        if payout < 0 and (self.dividends == "accumulated" or perpetual):
            raise InputError(f"dividend_yield = {payout} does not fit this loan: give 0 or more")
        return payout
