"""First passages: barriers by the method of images, ruin by its Laplace transform, and exits by the scale function."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import cumulative_simpson
from scipy.special import comb, log_ndtr

from benchmarks.accuracy.truth_fourier import Array, Keys


@dataclass(frozen=True)
class Corridor:
    """A Brownian motion with drift that is stopped at `low` and `high`, either of which may be infinite."""

    drift: float
    volatility: float
    years: float
    low: float = -math.inf
    high: float = math.inf

    def moment(self, start: float, power: float, origin: float = 0.0, within: tuple = (-math.inf, math.inf)) -> float:
        """E[exp(power (X − origin)); not stopped, and X within that range]. Each image's term is found by its
        logarithm, since at a low volatility its factors overflow."""
        low, high = max(self.low, within[0]), min(self.high, within[1])
        if low >= high:
            return 0.0
        deviation, (images, signs) = self.volatility * math.sqrt(self.years), self._images(start)
        means = images + self.drift * self.years
        a, b = ((end - means) / deviation - power * deviation for end in (low, high))
        near, far = log_ndtr(np.minimum(b, -a)), log_ndtr(np.minimum(a, -b))
        size = self.drift * (images - start) / self.volatility**2 + power * (means - origin + power * deviation**2 / 2)
        return float(signs @ (np.exp(size + near) * -np.expm1(far - near)))

    def _images(self, start: float) -> tuple[Array, Array]:
        ends, width = [end for end in (self.low, self.high) if math.isfinite(end)], self.high - self.low
        if not ends:
            return np.array([start]), np.ones(1)
        shifts = np.zeros(1)
        if math.isfinite(width):
            count = 2 + int(5 * self.volatility * math.sqrt(self.years) / width)
            shifts = 2 * width * np.arange(-count, count + 1)
        return np.append(start + shifts, 2 * ends[0] - start + shifts), np.repeat([1.0, -1.0], shifts.size)

    def one_touch(self, start: float, rate: float) -> float:
        """1 paid when it is stopped: the perpetual claim, less what that is worth on the paths that survive."""
        root = math.sqrt(self.drift**2 + 2 * rate * self.volatility**2)
        sides = [(end, side) for end, side in ((self.low, -1), (self.high, 1)) if math.isfinite(end)]
        terms = [((side * root - self.drift) / self.volatility**2, end) for end, side in sides]
        at_ends = [[math.exp(power * (end - origin)) for power, origin in terms] for end, _ in sides]
        discount = math.exp(-rate * self.years)
        parts = [math.exp(p * (start - origin)) - discount * self.moment(start, p, origin) for p, origin in terms]
        return float(np.linalg.solve(at_ends, np.ones(len(sides))) @ parts)


def knock_out(contract: Keys, market: Keys, spot: float, growth: float = 0.0) -> float:
    """A European option under Black–Scholes, whose barriers, if any, grow at the rate `growth`."""
    K, T, r, sigma = contract["strike"], contract["maturity"], market["rate"], market["volatility"]
    ends = (("knock_out_below", -math.inf), ("knock_out_above", math.inf))
    low, high = (math.log(contract[key] / K) if key in contract else absent for key, absent in ends)
    paths = Corridor(r - market["dividend_yield"] - growth - sigma**2 / 2, sigma, T, low, high)
    start, strike, sign = math.log(spot / K), -growth * T, 1 if contract["right"] == "call" else -1
    paying = (strike, math.inf) if sign > 0 else (-math.inf, strike)
    gain = sign * (paths.moment(start, 1.0, strike, paying) - paths.moment(start, 0.0, strike, paying))
    rebate = contract["rebate"] * paths.one_touch(start, r) if contract.get("rebate") else 0.0
    return K * math.exp(-r * T) * gain + rebate


@dataclass(frozen=True)
class Insurer:
    """Cramér and Lundberg's surplus with exponential claims, and with Gerber's Brownian noise if `volatility` > 0."""

    premium: float
    intensity: float
    mean_claim: float
    volatility: float = 0.0

    def discounted_ruin(self, surplus: Array, rate: complex) -> Array:
        """E[exp(−rate · time of ruin)] is a sum of exponentials, one for each falling root of Lundberg's equation."""
        s, decay = Polynomial([0, 1]), 1 / self.mean_claim
        lundberg = (self.premium * s + self.volatility**2 / 2 * s * s - rate) * (decay + s) - self.intensity * s
        roots = np.sort_complex(lundberg.trim().roots())[:-1]
        # A claim that overshoots pays 1, and so does creeping down to zero.
        conditions = [decay / (decay + roots), np.ones(roots.size)][: roots.size]
        return np.exp(np.outer(surplus, roots)) @ np.linalg.solve(conditions, np.ones(roots.size))

    def ruin(self, surplus: Array, years: float) -> tuple[Array, Array]:
        """Its chance within so many years, and the doubt in that."""
        if math.isinf(years):
            return self.discounted_ruin(surplus, 0.0).real, np.full(len(surplus), 1e-12)
        best, other = (inverse_laplace(lambda s: self.discounted_ruin(surplus, s) / s, years, n) for n in (60, 40))
        return best, np.abs(best - other) + 1e-9


def inverse_laplace(transform: Callable[[complex], Array], t: float, terms: int) -> Array:
    """Abate and Whitt's Euler summation, for a function between 0 and 1. Its aliasing error is e^−22."""
    series = np.array([(-1) ** k * transform((11 + 1j * math.pi * k) / t).real for k in range(terms + 16)])
    sums = np.cumsum(series, axis=0) - series[0] / 2
    return math.exp(11) / t * (comb(15, np.arange(16)) / 2**15) @ sums[terms:]


def exit_figures(drift: Callable, volatility: Callable, low: float, high: float, start: float, cells: int) -> Keys:
    """The chance of leaving an interval at its top, and the mean times to leave it and, if the bottom reflects, to
    reach the top. They are integrals of the scale and speed densities."""
    x = np.append(np.linspace(low, start, cells, endpoint=False), np.linspace(start, high, cells + 1))
    variance = volatility(x) ** 2 + 0 * x

    def integral(density: Array) -> Array:
        return cumulative_simpson(density, x=x, initial=0.0)

    potential = integral(2 * drift(x) / variance + 0 * x)
    scale, speed = np.exp(-potential), 2 * np.exp(potential) / variance
    from_low, to_high = integral(scale), cumulative_simpson(scale[::-1], x=-x[::-1], initial=0.0)[::-1]
    lower, upper, climb = integral(from_low * speed), integral(to_high * speed), integral(scale * integral(speed))
    chance = from_low[cells] / from_low[-1]
    years = to_high[cells] / to_high[0] * lower[cells] + chance * (upper[-1] - upper[cells])
    return {"chance": chance, "exit time": years, "passage time": climb[-1] - climb[cells]}
