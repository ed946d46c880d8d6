"""Constant elasticity of variance."""

import math

from stockloan_fem import checks, kinds
from stockloan_fem.checks import Kind, key
from stockloan_fem.markets.curves import Curve
from stockloan_fem.markets.formulas import Exponential, Operand, S, grown
from stockloan_fem.markets.market import Dynamics, StockMarket
from stockloan_fem.markets.stock import Diffusion, Stock
from stockloan_fem.problem import State

ELASTICITY = Kind("Above 0, to 1", lambda name, value: checks.number(name, checks.positive(name, value), most=1.0))


def _check_volatility(volatility: float, elasticity: float) -> None:
    if elasticity == 1:  # only then has σ no unit of money, so that 20 written for 20% can be caught
        checks.volatility("volatility", volatility)


@checks.record
class CEV(Stock, name="cev"):
    """dS = (r − δ) S dt + σ S^β dW, absorbed at zero."""

    volatility: float = key(kinds.NUMBER, "The factor σ in σ S^β")
    elasticity: float = key(ELASTICITY, "The exponent β in σ S^β")

    def check(self) -> None:
        _check_volatility(self.volatility, self.elasticity)

    def diffusion(self) -> Diffusion:
        return Diffusion(self.volatility * S**self.elasticity, proportional=self.elasticity == 1)


@checks.record
class MeanRevertingCEV(StockMarket, name="mean-reverting-cev"):
    """dS = κ ((1 + μ) X e^{μt} − S) dt + σ S^β dW."""

    yield_curve = None

    rate: float = key(kinds.RATE, "The interest rate r")
    reversion_speed: float = key(kinds.SPEED, "The speed κ of mean reversion")
    level: float = key(kinds.NUMBER, "X in the level (1 + μ) X e^{μt} to which S reverts")
    volatility: float = key(kinds.NUMBER, "The factor σ in σ S^β")
    elasticity: float = key(ELASTICITY, "The exponent β in σ S^β")
    level_growth: float = key(kinds.RATE, "The growth rate μ of that level", default=0.0)

    def check(self) -> None:
        _check_volatility(self.volatility, self.elasticity)

    @property
    def rate_curve(self) -> Curve:
        return Curve.through(self.rate)

    def bond(self, maturity: float) -> Operand:
        return Exponential(lambda t: math.exp(-self.rate * (maturity - t)), self.rate)

    def share_left(self, t: float, until: float) -> float:
        return math.exp(-(self.reversion_speed + self.rate) * (until - t))

    def dynamics(self) -> Dynamics:
        level = grown((1 + self.level_growth) * self.level, self.level_growth if self.reversion_speed else 0.0)
        return Dynamics(
            states=[State("S")],
            drift=[self.reversion_speed * (level - S)],
            volatility=self.volatility * S**self.elasticity,
            discount=self.rate,
        )
