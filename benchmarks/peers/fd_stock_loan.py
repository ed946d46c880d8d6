"""Compiled finite-difference pricer for the stock loan with accumulated dividends.

An independent check and a speed peer: it shares no method with a finite-element code.
In x = S e^{-gamma t}/K, y = I e^{-gamma t}/K the obstacle is (x + y - 1)^+ and the value is
known exactly for y >= 1. Central differences on a sinh grid in x, cubic semi-Lagrangian
steps in y, BDF2 on a quadratic time grid, Brennan-Schwartz for the obstacle.
The error falls by four with each level, smoothly enough for Richardson extrapolation.
"""

import numba
import numpy as np
from scipy.interpolate import RectBivariateSpline


@numba.njit(cache=True, fastmath=True)
def _add_transported(
    out: np.ndarray,
    u: np.ndarray,
    weight: float,
    x: np.ndarray,
    ny: int,
    span: float,
    rho: float,
    delta: float,
    debt: float,
) -> None:
    """out += weight * u at the point that each node drifts to within `span`."""
    growth = np.exp(rho * span)
    gain = delta * (np.expm1(rho * span) / rho if rho != 0.0 else span)
    for i in range(x.size):
        shift = gain * x[i] * ny
        for j in range(ny + 1):
            p = j * growth + shift
            if p >= ny:
                out[i, j] += weight * (x[i] + p / ny - debt)
                continue
            k = min(max(int(p) - 1, 0), ny - 3)
            s = p - k
            a, b = s * (s - 1.0), (s - 2.0) * (s - 3.0)
            out[i, j] += weight * (
                b * (0.5 * s * u[i, k + 1] - (s - 1.0) * u[i, k] / 6.0)
                + a * ((s - 2.0) * u[i, k + 3] / 6.0 - 0.5 * (s - 3.0) * u[i, k + 2])
            )


@numba.njit(cache=True, fastmath=True)
def _march(x: np.ndarray, ny: int, taus: np.ndarray, sigma: float, rho: float, delta: float) -> np.ndarray:
    nx = x.size
    y = np.arange(ny + 1) / ny
    low, up = np.zeros(nx), np.zeros(nx)
    u = np.empty((nx, ny + 1))
    for i in range(nx):
        half = 0.0
        if 0 < i < nx - 1:
            left, right = x[i] - x[i - 1], x[i + 1] - x[i]
            diffusion, drift = (sigma * x[i]) ** 2, (rho - delta) * x[i]
            low[i] = (diffusion - drift * right) / (left * (left + right))
            up[i] = (diffusion + drift * left) / (right * (left + right))
            half = (left + right) / 4
        for j in range(ny + 1):
            z = x[i] + y[j] - 1.0  # the payoff, averaged over the cell that holds its kink
            u[i, j] = (z + half) ** 2 / (4 * half) if abs(z) < half else max(z, 0.0)
    older, rhs, pivot = u.copy(), np.empty_like(u), np.empty(nx)
    for n in range(1, taus.size):
        dt = taus[n] - taus[n - 1]
        w = dt / (taus[n - 1] - taus[n - 2]) if n > 2 else 0.0
        debts = np.exp(-max(rho, 0.0) * taus[np.array([n, n - 1, max(n - 2, 0)])])
        rhs[:] = 0.0
        _add_transported(rhs, u, 1 + w, x, ny, dt, rho, delta, debts[1])
        if w > 0.0:
            span = taus[n] - taus[n - 2]
            _add_transported(rhs, older, -w * w / (1 + w), x, ny, span, rho, delta, debts[2])
        older, u = u, older
        lead = (1 + 2 * w) / (1 + w) + dt * rho
        pivot[0] = lead
        for i in range(1, nx - 1):
            m = dt * low[i] / pivot[i - 1]
            pivot[i] = lead + dt * (low[i] + up[i]) - m * dt * up[i - 1]
            for j in range(ny + 1):
                rhs[i, j] += m * rhs[i - 1, j]
        for j in range(ny + 1):
            u[nx - 1, j] = x[nx - 1] + y[j] - debts[0]
        for i in range(nx - 2, -1, -1):
            for j in range(ny + 1):
                held = (rhs[i, j] + dt * up[i] * u[i + 1, j]) / pivot[i]
                u[i, j] = max(held, x[i] + y[j] - 1.0)
    return u


def solve(
    sigma: float, r: float, delta: float, gamma: float, K: float, T: float, level: float
) -> tuple[RectBivariateSpline, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return V(S, I) at t = 0 and the nodal data; each level halves every step."""
    nx, ny, nt = (round(n * 2.0**level) for n in (50, 8, 12))
    far = 2.0 * np.exp(4.5 * sigma * np.sqrt(T))
    width = 0.4
    x = 1 + width * np.sinh(np.linspace(np.arcsinh(-1 / width), np.arcsinh((far - 1) / width), nx + 1))
    x[0] = 0.0
    u = _march(x, ny, T * np.linspace(0, 1, nt + 1) ** 2, sigma, r - gamma, delta)
    y = np.linspace(0, 1, ny + 1)
    surface = RectBivariateSpline(K * x, K * y, K * u)
    return surface, (x, y, u)
