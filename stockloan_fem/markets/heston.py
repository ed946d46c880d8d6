"""Heston's stochastic volatility."""

from collections.abc import Mapping
from functools import partial
from typing import ClassVar

from stockloan_fem import checks, kinds
from stockloan_fem.checks import Kind, key
from stockloan_fem.errors import InputError
from stockloan_fem.markets.formulas import S, Symbol, maximum
from stockloan_fem.markets.stock import Diffusion, Factor, Stock
from stockloan_fem.problem import Slope, State

VARIANCE = Kind("Variance", partial(checks.rate, least=0.0, most=4.0))


@checks.record
class Heston(Stock, name="heston"):
    """dS = (r − δ) S dt + √v S dW and dv = κ (θ − v) dt + ξ √v dZ."""

    state_kinds: ClassVar[Mapping[str, Kind]] = {**Stock.state_kinds, "v": VARIANCE}

    reversion_speed: float = key(kinds.SPEED, "The speed κ at which the variance reverts")
    level: float = key(VARIANCE, "The long-run variance θ")
    volatility: float = key(kinds.VOLATILITY, "The volatility ξ of the variance")
    correlation: float = key(kinds.CORRELATION, "Between the price and its variance")

    def check(self) -> None:
        if self.rate_state and self.correlation**2 + self.rate.correlation**2 > 1:
            raise InputError(
                f"correlation = {self.correlation:g} and the rate's, {self.rate.correlation:g}, cannot both hold, "
                "as v and r are independent: keep the sum of their squares within 1"
            )

    def diffusion(self) -> Diffusion:
        v = Symbol("v")
        variance = Factor(
            State("v", at_upper=Slope(0.0)),
            drift=self.reversion_speed * (self.level - v),
            variance=self.volatility**2 * v,
            covariance=self.correlation * self.volatility * v * S,
        )
        return Diffusion(maximum(v, 0.0) ** 0.5 * S, factors=[variance], proportional=True)
