"""The contracts that are, or reduce to, one equation in one state. Values are per unit of size."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.accuracy.truth_fd import Array, Equation, Estimate, exercised, grid, march, refine, sample
from benchmarks.accuracy.truth_formulas import cir_bond


@dataclass
class Vanilla:
    """A call (sign 1) or put (sign -1) with strike 1; its holder is paid `income` * S a year."""

    sign: int
    T: float
    r: float
    q: float
    sigma: float
    american: bool = True
    income: float = 0.0
    dates: Sequence[float] = ()
    cash: Sequence[Sequence[float]] = ()
    proportional: Sequence[Sequence[float]] = ()


def _reach(drift: float, sigma: float, T: float) -> float:
    """How far up a Brownian motion gets, but for a chance of 1e-10."""
    free = 6.5 * sigma * math.sqrt(T) + max(drift, 0.0) * T
    return min(free, 12 * sigma**2 / -drift) if drift < 0 else free


def vanilla(option: Vanilla, S: float) -> Estimate:
    """A grid to each point, since at a small deviation the points lie hundreds of deviations apart."""
    o, spot = option, math.log(S)
    deviation = o.sigma * math.sqrt(o.T)
    drift = o.r - o.q + o.sign * o.sigma**2 / 2  # in the measure in which the payoff is bounded
    low, high = spot - _reach(-drift, o.sigma, o.T), spot + _reach(drift, o.sigma, o.T)
    layer = min(deviation, o.sigma**2 / max(abs(drift), 1e-9), 1.0)
    centres = [(spot, min(deviation, 1.0)), (0.0, layer / 2)]
    if o.cash or o.proportional:
        shrink, paid = math.prod(1 - f for _, f in o.proportional), sum(D for _, D in o.cash)
        low = math.log(max(math.exp(low) * shrink - paid * math.exp(spot - low), 1e-4 * math.exp(low)))
        centres.append((math.log(S * shrink - paid), deviation))
    knots = [low, 0.0, high] if low + layer / 9 < 0 < high - layer / 9 else [low, high]

    def solve(level: int) -> Array:
        x = np.exp(grid(knots, centres, 100, level, extra=3 if o.american else 0))
        if o.cash:
            x = np.append(0.0, x)
        payoff = np.maximum(o.sign * (x - 1), 0.0)
        variance, growth, income = (o.sigma * x) ** 2, (o.r - o.q) * x, o.income * x

        def ex_dividend(after: Array, u: Array) -> Array:
            u = CubicSpline(x, u)(np.maximum(after, x[0]))
            return exercised(x, u, payoff) if o.american else u

        e = Equation(o.T, payoff, lambda t: variance, lambda t: growth, np.full(x.size, o.r))
        e.flow = (lambda t: income) if o.income else None
        e.lower = (lambda t: payoff) if o.american else None
        e.jumps = {t: partial(exercised, x, payoff=payoff) for t in o.dates if t < o.T}
        e.jumps |= {t: partial(ex_dividend, x - D) for t, D in o.cash}
        e.jumps |= {t: partial(ex_dividend, x * (1 - f)) for t, f in o.proportional}
        return sample(x, march(x, e, 24, level), np.array([S]))

    return refine(solve, finest=7, aim=1e-8)


def traded_account(shares: Callable[[float], float], sigma: float, T: float, z: Array) -> Estimate:
    """u_t + sigma^2/2 (shares(t) - z)^2 u_zz = 0 with u(T) = max(z, 0), for falling `shares`."""
    deviation, top = sigma * math.sqrt(T), shares(0.0)
    low = -(top - min(z.min(), 0.0)) * math.exp(min(7 * deviation, 23.0))
    centres = [(0.0, 0.3 * min(deviation, 1.0) * max(shares(T), 0.1 * top))]
    if deviation > 0.7:  # z then collects where the diffusion vanishes
        centres += [(top, 0.05 * top), (shares(T), 0.05 * top)]

    def solve(level: int) -> Array:
        x = grid([low, 0.0, top], centres, 120, level)
        zero = np.zeros(x.size)
        e = Equation(T, np.maximum(x, 0.0), lambda t: (sigma * (shares(t) - x)) ** 2, lambda t: zero, zero)
        return np.where(z >= top, z, sample(x, march(x, e, 30, level), np.minimum(z, top)))

    return refine(solve, finest=7, aim=1e-9)


def american_bond_put(contract: dict, market: dict, rates: Array) -> Estimate:
    """Per unit of strike."""
    T, face, sigma = contract["maturity"], contract["face"] / contract["strike"], market["volatility"]
    pull = market["reversion_speed"] * market["level"]
    speed = market["reversion_speed"] + market["risk_premium"]
    A, B = cir_bond(market, contract["bond_maturity"] - T)
    kink = max(math.log(face * A) / B, 0.0)
    high = (math.sqrt(max(rates.max(), kink) + pull * T) + 4 * sigma * math.sqrt(T)) ** 2
    # The row at r = 0 is first order, so its cell is made tiny.
    centres = [(0.0, 1e-4), (kink, sigma * math.sqrt(max(kink, 0.01) * T) / 2)]

    def solve(level: int) -> Array:
        r = grid([0.0, kink, high], centres, 150, level)

        def payoff(t: float) -> Array:
            a, b = cir_bond(market, contract["bond_maturity"] - t)
            return np.maximum(1 - face * a * np.exp(-b * r), 0.0)

        e = Equation(T, payoff(T), lambda t: sigma**2 * r, lambda t: pull - speed * r, r, lower=payoff)
        return sample(r, march(r, e, 24, level), rates)

    return refine(solve, finest=7)


def convertible(contract: dict, market: dict, spots: Array) -> Estimate:
    """Per unit of face, in the state x = R S / F."""
    F, T, beta = contract["face"], contract["maturity"], market["elasticity"]
    parity, mu = F / contract["conversion_ratio"], market["level_growth"]
    sigma, level_now = market["volatility"] * parity ** (beta - 1), (1 + mu) * market["level"] / parity
    deviation, points = sigma * math.sqrt(T), spots / parity
    kinks = [1.0] + ([contract["call_price"] / F] if "call_price" in contract else [])
    high = max(points.max(), 3.0) * math.exp(6 * deviation)
    # The row at S = 0 is first order, so its cell is made tiny.
    centres = [(0.0, 1e-3)] + [(kink, min(deviation, 1.0) / 4) for kink in kinks]

    def solve(level: int) -> Array:
        x = grid([0.0, *kinks, high], centres, 150, level)
        variance, coupon = (sigma * x**beta) ** 2, np.full(x.size, contract["coupon"] / F)
        e = Equation(
            T,
            np.maximum(x, 1.0),
            lambda t: variance,
            lambda t: market["reversion_speed"] * (level_now * math.exp(mu * t) - x),
            np.full(x.size, market["rate"]),
            flow=lambda t: coupon * math.exp(-contract["coupon_decay"] * t),
            lower=(lambda t: x) if contract["conversion"] == "american" else None,
        )
        if "call_price" in contract:
            e.upper, e.upper_until = np.maximum(x, kinks[1]), contract["call_until"]
        return sample(x, march(x, e, 24, level), points)

    return refine(solve, finest=7)
