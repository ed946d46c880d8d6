"""A stock with lognormal returns."""

from stockloan_fem import checks, kinds
from stockloan_fem.checks import key
from stockloan_fem.markets.formulas import S
from stockloan_fem.markets.stock import Diffusion, Stock


@checks.record
class BlackScholes(Stock, name="black-scholes"):
    """dS = (r − δ) S dt + σ S dW."""

    volatility: float = key(kinds.VOLATILITY, "σ")

    def diffusion(self) -> Diffusion:
        return Diffusion(self.volatility * S)
