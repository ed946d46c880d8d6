"""The Cox–Ingersoll–Ross short rate, and its zero-coupon bond."""

import math

from stockloan_fem import checks, kinds
from stockloan_fem.checks import key
from stockloan_fem.markets.curves import NONNEGATIVE_RATE
from stockloan_fem.markets.formulas import Symbol
from stockloan_fem.markets.market import Dynamics, RateMarket
from stockloan_fem.problem import Slope, State


@checks.record
class CIR(RateMarket, name="cir"):
    """dr = (κθ − (κ + ζ) r) dt + σ √r dW."""

    reversion_speed: float = key(kinds.SPEED, "The speed κ of mean reversion")
    level: float = key(NONNEGATIVE_RATE, "The long-run rate θ")
    volatility: float = key(kinds.VOLATILITY, "The factor σ in σ √r")
    risk_premium: float = key(kinds.RATE, "The market price of risk ζ", default=0.0)

    def bond_terms(self, term: float) -> tuple[float, float]:
        """Solve B' = 1 − (κ + ζ) B − ½σ²B² and ln A = −κθ ∫B. The textbook's power 1/σ² loses digits for small σ."""
        speed, variance = self.reversion_speed + self.risk_premium, self.volatility**2
        root = math.sqrt(speed**2 + 2 * variance)
        if root * term < 1e-4:  # the series, since the formula below cancels
            duration = term * (1 - speed * term / 2 + (speed**2 - variance) * term**2 / 6)
            integral = term**2 / 2 * (1 - speed * term / 3 + (speed**2 - variance) * term**2 / 12)
        else:
            # Either sign of the root gives B. With the sign of the speed, root + speed does not cancel.
            root = math.copysign(root, speed) if root * term < 600 else root
            span = -math.expm1(-root * term) / root
            small = -variance * span / (root + speed)
            duration = span / (1 + small)
            integral = 2 * (term - span * (math.log1p(small) / small if small else 1.0)) / (root + speed)
        return -self.reversion_speed * self.level * integral, duration

    def dynamics(self) -> Dynamics:
        r = Symbol("r")
        return Dynamics(
            states=[State("r", at_upper=Slope(0.0))],
            drift=[self.reversion_speed * self.level - (self.reversion_speed + self.risk_premium) * r],
            covariance=[[self.volatility**2 * r]],
            discount=r,
        )
