"""Closed forms and one Fourier integral."""

import cmath
import math

from scipy.integrate import quad
from scipy.special import exprel, ndtr
from scipy.stats import ncx2


def black_scholes(sign: int, S: float, K: float, T: float, r: float, q: float, sigma: float) -> float:
    """The European call (sign 1) or put (sign -1)."""
    deviation = sigma * math.sqrt(T)
    d = (math.log(S / K) + (r - q) * T) / deviation + deviation / 2
    return sign * (S * math.exp(-q * T) * ndtr(sign * d) - K * math.exp(-r * T) * ndtr(sign * (d - deviation)))


def perpetual_call(S: float, r: float, q: float, sigma: float) -> float:
    """Strike 1."""
    drift = (r - q) / sigma**2 - 0.5
    # With q = 0 one root is exactly 1, and rounding must not lift it above.
    beta = -2 * r / sigma**2 if q == 0 else -drift + math.sqrt(drift**2 + 2 * r / sigma**2)
    if beta <= 1:
        return S
    boundary = beta / (beta - 1)
    return S - 1 if boundary <= S else (boundary - 1) * (S / boundary) ** beta


def lognormal_convertible(contract: dict, market: dict, S: float) -> float:
    """European conversion on a stock without drift."""
    F, T, r = contract["face"], contract["maturity"], market["rate"]
    coupons = contract["coupon"] * T * exprel(-(contract["coupon_decay"] + r) * T)
    call = black_scholes(1, contract["conversion_ratio"] * S, F, T, r, r, market["volatility"])
    return call + F * math.exp(-r * T) + coupons


def cir_bond(market: dict, life: float) -> tuple[float, float]:
    """A and B of the bond price A exp(-B r)."""
    speed, variance = market["reversion_speed"] + market["risk_premium"], market["volatility"] ** 2
    h = math.sqrt(speed**2 + 2 * variance)
    below = 2 * h + (speed + h) * math.expm1(h * life)
    power = 2 * market["reversion_speed"] * market["level"] / variance
    return (2 * h * math.exp((speed + h) * life / 2) / below) ** power, 2 * math.expm1(h * life) / below


def cir_option(contract: dict, market: dict, r: float) -> float:
    """The European option on a zero-coupon bond."""
    T, K, face = contract["maturity"], contract["strike"], contract["face"]
    speed, variance = market["reversion_speed"] + market["risk_premium"], market["volatility"] ** 2
    h = math.sqrt(speed**2 + 2 * variance)
    phi, psi = 2 * h / (variance * math.expm1(h * T)), (speed + h) / variance
    A, B = cir_bond(market, contract["bond_maturity"] - T)
    critical = math.log(face * A / K) / B
    freedom = 4 * market["reversion_speed"] * market["level"] / variance
    sign, tail = (1, ncx2.cdf) if contract["right"] == "call" else (-1, ncx2.sf)

    def leg(life: float, weight: float) -> float:
        a, b = cir_bond(market, life)
        centre = 2 * phi**2 * r * math.exp(h * T) / weight
        return a * math.exp(-b * r) * tail(2 * critical * weight, freedom, centre)

    return sign * (face * leg(contract["bond_maturity"], phi + psi + B) - K * leg(T, phi + psi))


def heston(sign: int, S: float, v: float, T: float, market: dict) -> tuple[float, float]:
    """Value and doubt for strike 1, from Lewis's integral along two contours."""
    kappa, xi, r = market["reversion_speed"], market["volatility"], market["rate"]
    forward = S * math.exp((r - market["dividend_yield"]) * T)

    def integrand(u: float, shift: float) -> float:
        p = complex(shift, u)
        b = kappa - market["correlation"] * xi * p
        d = cmath.sqrt(b * b + xi**2 * p * (1 - p))
        g, decay = (b - d) / (b + d), cmath.exp(-d * T)
        C = kappa * market["level"] * ((b - d) * T - 2 * cmath.log((1 - g * decay) / (1 - g)))
        D = (b - d) * (1 - decay) / (1 - g * decay)
        return (cmath.exp((C + D * v) / xi**2 + p * math.log(forward)) / (p * (1 - p))).real / math.pi

    (first, error), (second, _) = (
        quad(integrand, 0, math.inf, args=(shift,), epsabs=1e-12, epsrel=1e-12, limit=2000) for shift in (0.5, 0.3)
    )
    return math.exp(-r * T) * ((forward if sign > 0 else 1.0) - first), error + abs(first - second)
