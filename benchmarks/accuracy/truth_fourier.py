"""European options by Lewis's Fourier formula and by Merton's series. Markets are the tables of a case file."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.stats import norm, poisson

type Array = NDArray[Any]
type Keys = dict[str, Any]


def european(right: str, strike: float, years: float, market: Keys, point: Any, panels: int = 160) -> float:
    """`point` is S, then v and r where the market has them."""
    spot, *further = np.atleast_1d(point)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    edges = np.append(0.0, np.geomspace(0.1, 1500.0, panels))
    half = np.diff(edges)[:, None] / 2
    u, weights = (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
    moments = _moments(np.append([0.0, 1.0], 0.5 + 1j * u), years, market, further)
    integrand = ((spot / strike) ** (1j * u) * moments[2:]).real / (u**2 + 0.25)
    capped = math.sqrt(spot * strike) / math.pi * (weights @ integrand)  # the price of min(S, K)
    return float((spot * moments[1] if right == "call" else strike * moments[0]).real - capped)


def _moments(s: Array, years: float, market: Keys, further: list[float]) -> Array:
    """E[discount · (S_T / S)^s]."""
    kept = math.prod(1 - part for time, part in market.get("proportional_dividends", ()) if time <= years)
    exponent = years * _jumps(s, market.get("jumps")) + s * math.log(kept)
    rate, dividend, volatility = market["rate"], market.get("dividend_yield", 0.0), market["volatility"]
    if isinstance(rate, dict):
        exponent += _short_rate(s, years, rate, further[-1], volatility)
        rate = 0.0
    if market["model"] == "heston":
        speed = market["reversion_speed"] - market["correlation"] * volatility * s
        exponent += _square_root(s * (s - 1) / 2, speed, years, market, further[0])
        volatility = 0.0
    switching = np.array(market.get("switching_rates", [[0.0]]), float)
    each = np.outer(s - 1, rate) - np.outer(s, dividend) + np.outer(s * (s - 1) / 2, np.square(volatility))
    generators = switching - np.diag(switching.sum(axis=1)) + each[:, :, None] * np.eye(len(switching))
    whole = years * generators + exponent[:, None, None] * np.eye(len(switching))  # either part alone may overflow
    return np.asarray(expm(whole)[:, market.get("regime", 1) - 1].sum(axis=1))


def _jumps(s: Array, jumps: Keys | None) -> Array:
    if jumps is None:
        return 0 * s

    def mean_power(s: Any) -> Any:
        if jumps["law"] == "lognormal":
            return np.exp(s * jumps["mean"] + (s * jumps["deviation"]) ** 2 / 2)
        chance, up, down = jumps["up_probability"], jumps["up_decay"], jumps["down_decay"]
        return chance * up / (up - s) + (1 - chance) * down / (down + s)

    return np.asarray(jumps["intensity"] * (mean_power(s) - 1 - s * (mean_power(1.0) - 1)))


def _square_root(weight: Array, speed: Any, years: float, model: Keys, start: float) -> Array:
    """ln E[exp(weight ∫ x dt)] for a square-root process x, in the form that stays on one branch."""
    variance = model["volatility"] ** 2
    root = np.sqrt(speed**2 - 2 * variance * weight)
    fading = np.exp(-root * years)
    divisor = speed + root - (speed - root) * fading  # speed + root alone is zero in the forward, if κ < ρ ξ
    area = (speed - root) * years - 2 * np.log(divisor / (2 * root))
    slope = 2 * variance * weight * (1 - fading) / divisor
    return np.asarray((model["reversion_speed"] * model["level"] * area + start * slope) / variance)


def _short_rate(s: Array, years: float, model: Keys, start: float, volatility: Any) -> Array:
    """A correlation is right only for Vasicek's rate, with one constant volatility of the stock."""
    speed, level, noise = model["reversion_speed"], model["level"], model["volatility"]
    if model["model"] == "cir":
        return _square_root(s - 1, speed, years, model, start)
    duration = -math.expm1(-speed * years) / speed
    mean = level * years + (start - level) * duration
    variance = (noise / speed) ** 2 * (years - duration - speed * duration**2 / 2)
    covariance = model["correlation"] * volatility * noise * (years - duration) / speed if "correlation" in model else 0
    return np.asarray((s - 1) * mean + (s - 1) ** 2 * variance / 2 + s * (s - 1) * covariance)


def merton_call(strike: float, years: float, market: Keys, spot: float) -> float:
    """Black's formula for each number of jumps."""
    jumps, counts = market["jumps"], np.arange(400)
    expected, growth = jumps["intensity"] * years, jumps["mean"] + jumps["deviation"] ** 2 / 2
    carry = (market["rate"] - market.get("dividend_yield", 0.0)) * years - expected * math.expm1(growth)
    forward = spot * np.exp(carry + counts * growth)
    spread = np.sqrt(market["volatility"] ** 2 * years + counts * jumps["deviation"] ** 2)
    d = np.log(forward / strike) / spread + spread / 2
    calls = forward * norm.cdf(d) - strike * norm.cdf(d - spread)
    return float(math.exp(-market["rate"] * years) * poisson.pmf(counts, expected) @ calls)
