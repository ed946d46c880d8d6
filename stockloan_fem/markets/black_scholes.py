"""A stock with lognormal returns."""

import math

from stockloan_fem import checks
from stockloan_fem.checks import key
from stockloan_fem.markets.curves import VOLATILITIES, Quotes
from stockloan_fem.markets.formulas import S
from stockloan_fem.markets.stock import Diffusion, Stock


@checks.record
class BlackScholes(Stock, name="black-scholes"):
    """dS = (r − δ) S dt + σ S dW."""

    volatility: Quotes = key(VOLATILITIES, "The volatility σ")

    def diffusion(self) -> Diffusion:
        forward = self.curve_through(self.volatility, power=2).mapped(math.sqrt)
        return Diffusion(forward.now * S, dates=forward.dates, proportional=True)
