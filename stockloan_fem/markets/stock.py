"""A traded stock: its rate and its dividends. A subclass adds the model of its volatility."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from stockloan_fem import checks, kinds
from stockloan_fem.checks import key
from stockloan_fem.markets.formulas import TIME, Formula, S, Term, maximum
from stockloan_fem.markets.market import Dividend, Dynamics, StockMarket
from stockloan_fem.problem import State


@dataclass(frozen=True)
class Factor:
    """A further state. `covariance` is that with S."""

    state: State
    drift: Term
    variance: Term
    covariance: Term


@dataclass(frozen=True)
class Diffusion:
    """dS = ... + `volatility` dW. The rest is as in `Dynamics`."""

    volatility: Term
    factors: Sequence[Factor] = ()
    kinks: Sequence[float] = ()
    dates: Sequence[float] = ()
    scan: bool = False


@checks.record
class Stock(StockMarket):
    """Dated dividends outside a contract's life are ignored, so that one market serves every maturity."""

    rate: float = key(kinds.RATE, "The interest rate r")
    dividend_yield: float = key(kinds.RATE, "The dividend yield δ", default=0.0)
    cash_dividends: Sequence[Sequence[float]] = key(kinds.PAYMENTS, "Dividends in cash", default=())
    proportional_dividends: Sequence[Sequence[float]] = key(
        kinds.FRACTIONS, "Dividends as a part of the price", default=()
    )

    @abstractmethod
    def diffusion(self) -> Diffusion: ...

    @property
    def short_rate(self) -> Term:
        return self.rate

    @property
    def payout(self) -> Term:
        return self.dividend_yield

    def bond(self, maturity: float) -> Term:
        return Formula(lambda t: math.exp(-self.rate * (maturity - t)), TIME)

    def share_left(self, t: float, until: float) -> float:
        kept = math.prod(1 - fraction for time, fraction in self.proportional_dividends if t < time <= until)
        return kept * math.exp(-self.dividend_yield * (until - t))

    def dynamics(self) -> Dynamics:
        diffusion = self.diffusion()
        factors = diffusion.factors
        return Dynamics(
            states=[State("S", kinks=diffusion.kinks), *(factor.state for factor in factors)],
            drift=[(self.short_rate - self.payout) * S, *(factor.drift for factor in factors)],
            discount=self.short_rate,
            volatility=None if factors else diffusion.volatility,
            covariance=_covariance(diffusion.volatility, factors) if factors else None,
            dates=diffusion.dates,
            scan=diffusion.scan,
        )

    def dividends(self, maturity: float) -> list[Dividend]:
        """On one date the proportional ones come first. A firm pays no more than it is worth."""
        found = [
            *(Dividend(time, (1 - part) * S, cash=False) for time, part in self.proportional_dividends),
            *(Dividend(time, maximum(S - amount, 0.0), cash=True) for time, amount in self.cash_dividends),
        ]
        return [dividend for dividend in found if 0 <= dividend.time <= maturity]


def _covariance(volatility: Term, factors: Sequence[Factor]) -> list[list[Term]]:
    """The factors are independent of each other."""
    rows = [[volatility**2, *(factor.covariance for factor in factors)]]
    for factor in factors:
        rows.append([factor.covariance, *(factor.variance if other is factor else 0.0 for other in factors)])
    return rows
