"""The Cox–Ingersoll–Ross short rate, and its zero-coupon bond."""

import math
from typing import Any, ClassVar

import numpy as np

from stockloan_fem import checks


@checks.record
class CIR:
    """dr = (κθ − (κ + ζ) r) dt + σ √r dW: κ is `reversion_speed`, θ `level` and ζ `risk_premium`."""

    reversion_speed: float
    level: float
    volatility: float
    risk_premium: float = 0.0
    #: The rate is no parameter here, so rho is the slope in this state.
    rate_state: ClassVar[str] = "r"

    def __post_init__(self) -> None:
        checks.store(
            self,
            reversion_speed=checks.number("reversion_speed", self.reversion_speed, 0.0, 100.0),
            level=checks.rate("level", self.level, 0.0),
            volatility=checks.volatility("volatility", self.volatility),
            risk_premium=checks.rate("risk_premium", self.risk_premium),
        )

    def bond_price(self, rate: Any, term: float) -> Any:
        """The price of 1 paid in `term` years, when the short rate is `rate`."""
        log_factor, duration = self._bond_terms(term)
        return np.exp(log_factor - duration * rate)

    def _bond_terms(self, term: float) -> tuple[float, float]:
        """log A and B in P = A e^{−Br}. The textbook form raises 1 + O(σ²) to the power 1/σ²; this does not."""
        speed, variance = self.reversion_speed + self.risk_premium, self.volatility**2
        root = math.sqrt(speed**2 + 2 * variance)
        if root * term < 1e-4:  # the series, since the formula below cancels
            duration = term * (1 - speed * term / 2 + (speed**2 - variance) * term**2 / 6)
            area = term**2 / 2 * (1 - speed * term / 3 + (speed**2 - variance) * term**2 / 12)
        else:
            # Solved with whichever sign of the root has the speed's sign, so that their sum does not cancel.
            root = math.copysign(root, speed) if root * term < 600 else root
            span = -math.expm1(-root * term) / root
            small = -variance * span / (root + speed)
            duration = span / (1 + small)
            area = 2 * (term - span * (math.log1p(small) / small if small else 1.0)) / (root + speed)
        return -self.reversion_speed * self.level * area, duration

    def _equation(self) -> dict[str, Any]:
        inflow, speed = self.reversion_speed * self.level, self.reversion_speed + self.risk_premium
        return {
            "drift": lambda t, r: inflow - speed * r,
            "covariance": lambda t, r: self.volatility**2 * r,
            "discount": lambda t, r: r,
        }
