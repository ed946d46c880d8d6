"""A stock that reverts to a growing level, with constant elasticity of variance."""

import math
from typing import Any

from stockloan_fem import checks


@checks.record
class MeanRevertingCEV:
    """dS = κ (θ(t) − S) dt + σ S^β dW, with θ(t) = (1 + μ) X e^{μt}.

    κ is `reversion_speed`, X `level`, μ `level_growth`, σ `volatility` and β `elasticity`.
    """

    rate: float
    reversion_speed: float
    level: float
    volatility: float
    elasticity: float
    level_growth: float = 0.0

    def __post_init__(self) -> None:
        checks.store(
            self,
            rate=checks.rate("rate", self.rate),
            reversion_speed=checks.number("reversion_speed", self.reversion_speed, 0.0, 100.0),
            level=checks.number("level", self.level, 0.0),
            # Only for β = 1 is σ free of the currency, so that a percentage can be told.
            volatility=checks.volatility("volatility", self.volatility)
            if self.elasticity == 1
            else checks.number("volatility", self.volatility, 0.0),
            elasticity=checks.number("elasticity", checks.positive("elasticity", self.elasticity), most=1.0),
            level_growth=checks.rate("level_growth", self.level_growth),
        )

    def _equation(self) -> dict[str, Any]:
        speed, growth, start = self.reversion_speed, self.level_growth, (1 + self.level_growth) * self.level
        return {
            "drift": lambda t, S: speed * (start * (math.exp(growth * t) if speed and growth else 1.0) - S),
            "volatility": lambda t, S: self.volatility * S**self.elasticity,
            "discount": self.rate,
        }
