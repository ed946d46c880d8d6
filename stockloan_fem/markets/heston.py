"""Heston's stochastic volatility."""

from typing import Any

from stockloan_fem import checks


@checks.record
class Heston:
    """dS = (r − q) S dt + √v S dW and dv = κ (θ − v) dt + ξ √v dZ, where dW dZ = `correlation` dt.

    κ is `reversion_speed`, θ `level` and ξ `volatility`. Points are (S, v).
    """

    rate: float
    reversion_speed: float
    level: float
    volatility: float
    correlation: float
    dividend_yield: float = 0.0

    def __post_init__(self) -> None:
        checks.store(
            self,
            rate=checks.rate("rate", self.rate),
            reversion_speed=checks.number("reversion_speed", self.reversion_speed, 0.0, 100.0),
            level=checks.rate("level", self.level, 0.0, 4.0),
            volatility=checks.volatility("volatility", self.volatility),
            correlation=checks.number("correlation", self.correlation, -1.0, 1.0),
            dividend_yield=checks.rate("dividend_yield", self.dividend_yield),
        )

    def _equation(self) -> dict[str, Any]:
        cross = self.correlation * self.volatility
        return {
            "drift": lambda t, S, v: (
                (self.rate - self.dividend_yield) * S,
                self.reversion_speed * (self.level - v),
            ),
            "covariance": lambda t, S, v: (
                (v * S**2, cross * v * S),
                (cross * v * S, self.volatility**2 * v),
            ),
            "discount": self.rate,
        }
