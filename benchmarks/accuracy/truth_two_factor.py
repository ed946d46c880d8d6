"""The loan with accumulated dividends where it is redeemed early (rate < loan_rate).

The scheme of `peers/fd_stock_loan.py` on grids fitted to the case, in the states y = I/K and
w = S/K + shear * y. With shear = 1 the payoff's kink is a grid line, which a small deviation needs;
with shear = 0 the side S = 0 is one, which a large deviation needs.
"""

import math
from dataclasses import dataclass

import numba
import numpy as np
from scipy.interpolate import RectBivariateSpline

from benchmarks.accuracy.truth_fd import Array, Estimate, extrapolate, grid


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _add_transported(
    out: Array, u: Array, weight: float, w: float, dy: float, growth: float, gain: float, shear: float
) -> None:
    """out += weight * u at the y that each node of one row drifts to."""
    ny, shift = u.size - 1, gain * w / dy
    for j in range(ny + 1):
        p = j * growth + shift
        if p * dy >= 1.0:
            out[j] += weight * max(w + (1 - shear) * p * dy - 1.0, 0.0)
            continue
        p = min(p, ny)
        k = min(max(int(p) - 1, 0), ny - 3)
        s = p - k
        a, b = s * (s - 1.0), (s - 2.0) * (s - 3.0)
        out[j] += weight * (
            b * (0.5 * s * u[k + 1] - (s - 1.0) * u[k] / 6.0)
            + a * ((s - 2.0) * u[k + 3] / 6.0 - 0.5 * (s - 3.0) * u[k + 2])
        )


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _march(w: Array, y: Array, taus: Array, sigma: float, rho: float, delta: float, shear: float) -> Array:
    nw, rate = w.size, rho - shear * delta
    u = np.empty((nw, y.size))
    for i in range(nw):
        half = (w[i + 1] - w[i - 1]) / 4 if 0 < i < nw - 1 else 0.0
        for j in range(y.size):
            z = w[i] + (1 - shear) * y[j] - 1.0  # the payoff, averaged over the cell that holds its kink
            u[i, j] = (z + half) ** 2 / (4 * half) if abs(z) < half else max(z, 0.0)
    older, ratio, rhs = u.copy(), np.zeros_like(u), np.empty(y.size)
    for n in range(1, taus.size):
        dt, span = taus[n] - taus[n - 1], taus[n] - taus[max(n - 2, 0)]
        k = dt / (span - dt) if n > 2 else 0.0
        lead = (1 + 2 * k) / (1 + k) + dt * rho
        one, two = math.expm1(rate * dt), math.expm1(rate * span)
        for i in range(1, nw - 1):
            rhs[:] = 0.0
            _add_transported(rhs, u[i], 1 + k, w[i], y[1], 1 + one, delta * one / rate, shear)
            _add_transported(rhs, older[i], -k * k / (1 + k), w[i], y[1], 1 + two, delta * two / rate, shear)
            left, right = w[i] - w[i - 1], w[i + 1] - w[i]
            a, b = dt / (left * (left + right)), dt / (right * (left + right))
            drift = (rho - (1 - shear) * delta) * w[i]
            for j in range(y.size):
                variance = (sigma * (w[i] - shear * y[j])) ** 2
                below, above = a * (variance - drift * right), b * (variance + drift * left)
                inverse = 1 / (lead + below + above - below * ratio[i - 1, j])
                ratio[i, j] = above * inverse
                older[i, j] = (rhs[j] + below * older[i - 1, j]) * inverse
        older, u = u, older
        for i in range(nw - 2, 0, -1):
            for j in range(y.size):
                held = max(u[i, j] + ratio[i, j] * u[i + 1, j], 1e-100)  # subnormal numbers are slow
                u[i, j] = max(held, w[i] + (1 - shear) * y[j] - 1.0)
    return u


@dataclass
class _Scheme:
    sigma: float
    rho: float
    delta: float
    T: float
    points: Array
    shear: float
    low: float
    high: float
    width: float

    def nodal(self, level: int) -> tuple[Array, Array, Array]:
        if self.shear:
            centres, (nw, ny, nt) = [(1.0, self.width)], (64, 5, 14)
        else:
            centres, (nw, ny, nt) = [(1.0, self.width), (0.0, 0.15)], (50, 8, 12)
        w = grid([self.low, self.high], centres, nw, level)
        # No path that is still held gathers more dividends than this.
        top = min(self.points[:, 1].max() + 1.2 * self.delta * self.T * self.high + 0.02, 1.0)
        y = np.linspace(0, top, ny * 2**level + 1)
        taus = self.T * np.linspace(0, 1, nt * 2**level + 1) ** 2
        return w, y, _march(w, y, taus, self.sigma, self.rho, self.delta, self.shear)

    def trim(self) -> None:
        """Drop what is redeemed at t = 0, for it is redeemed at all later times too."""
        w, y, u = self.nodal(2)
        premium = u - (w[:, None] + (1 - self.shear) * y - 1)
        last = int(np.flatnonzero((premium > 1e-12 * (1 + w[:, None])).any(axis=1)).max())
        self.high = min(self.high, 1 + 1.15 * (w[min(last + 4, w.size - 1)] - 1))

    def values(self, level: int) -> Array:
        x, y = self.points.T
        w = x + self.shear * y
        inside = RectBivariateSpline(*self.nodal(level)).ev(np.clip(w, self.low, self.high), y)
        return np.where(w >= self.high, x + y - 1, inside)


def redeemable_loan(sigma: float, rho: float, delta: float, T: float, points: Array) -> Estimate:
    """Per unit of principal at the points (S/K, I/K), for rho = rate - loan_rate < 0."""
    deviation, beta = sigma * math.sqrt(T), -2 * rho / sigma**2
    # S + I is less volatile than a share with reinvested dividends, so that loan bounds the domain.
    reach = 6 * deviation + deviation**2 / 2
    high = math.exp(min(reach, 20.0))
    if beta > 1:
        high, reach = min(high, 1 + 1.2 / (beta - 1)), min(reach, 20 / beta)
    layer = min(deviation, 1 / beta, 1.0)
    schemes = [_Scheme(sigma, rho, delta, T, points, 0.0, 0.0, high, layer)] if layer > 0.05 else []
    if layer < 0.4:
        width = layer * max(1 - points[:, 1].max(), 0.2) / 2
        schemes.append(_Scheme(sigma, rho, delta, T, points, 1.0, math.exp(-reach), high, width))
    trials = []
    for scheme in schemes:
        scheme.trim()
        trials.append((scheme, [scheme.values(level) for level in range(1, 5)]))
    trials.sort(key=lambda trial: extrapolate(trial[1])[1].max())
    best, levels = trials[0]
    for level, aim in ((5, 5e-9), (6, 1.5e-7)):
        if extrapolate(levels)[1].max() > aim:
            levels.append(best.values(level))
    value, doubt = extrapolate(levels)
    for _, rival in trials[1:]:  # whatever of the gap the other grid's doubt cannot explain
        other, other_doubt = extrapolate(rival)
        doubt = np.maximum(doubt, np.abs(other - value) - 2 * other_doubt)
    return value, doubt + 1e-9  # the cut-off ends, which no level sees
