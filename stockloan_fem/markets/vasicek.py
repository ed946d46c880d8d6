"""Vasicek's short rate, and its zero-coupon bond."""

import math

from stockloan_fem import checks, kinds
from stockloan_fem.checks import key
from stockloan_fem.markets.curves import NONNEGATIVE_RATE
from stockloan_fem.markets.formulas import Symbol
from stockloan_fem.markets.market import Dynamics, RateMarket
from stockloan_fem.problem import Slope, State


@checks.record
class Vasicek(RateMarket, name="vasicek"):
    """dr = κ (θ − r) dt + η dZ."""

    reversion_speed: float = key(kinds.SPEED, "The speed κ of mean reversion")
    level: float = key(kinds.RATE, "The long-run rate θ")
    volatility: float = key(NONNEGATIVE_RATE, "The absolute volatility η of the rate")

    def bond_terms(self, term: float) -> tuple[float, float]:
        """A bond costs E[e^{−∫r}], where ∫r is normal with mean B r + θ (τ − B), and B = (1 − e^{−κτ}) / κ."""
        x = self.reversion_speed * term
        duration = term * (-math.expm1(-x) / x if x else 1.0)
        if abs(x) < 1e-2:  # the series, since the formula below cancels
            variance = term**3 * (1 / 3 - x / 4 + 7 * x**2 / 60 - x**3 / 24 + 31 * x**4 / 2520)
        else:
            variance = (term - duration - self.reversion_speed * duration**2 / 2) / self.reversion_speed**2
        return self.volatility**2 * variance / 2 - self.level * (term - duration), duration

    def dynamics(self) -> Dynamics:
        r = Symbol("r")
        return Dynamics(
            states=[State("r", lower=-math.inf, at_lower=Slope(0.0), at_upper=Slope(0.0))],
            drift=[self.reversion_speed * (self.level - r)],
            covariance=[[self.volatility**2]],
            discount=r,
        )
