"""Compiled finite differences for the American put under Heston: a speed peer and an independent check.

Central differences on sinh grids, the modified Craig-Sneyd splitting on a quadratic time grid, and
Ikonen and Toivanen's lagged multiplier for the obstacle (the scheme of Haentjens and in 't Hout, 2015).
Each level halves the cells. The lag costs an error of first order in time, so the steps are a separate choice.
"""

import numba
import numpy as np
from scipy.interpolate import RectBivariateSpline

type Array = np.ndarray


def _stencils(x: Array) -> tuple[Array, Array]:
    """First and second differences as (3, n) weights. The last node has zero slope, and the first looks forward."""
    left, right = np.diff(x)[:-1], np.diff(x)[1:]
    first, second = np.zeros((2, 3, len(x)))
    first[:, 1:-1] = -right / (left * (left + right)), (right - left) / (left * right), left / (right * (left + right))
    second[:, 1:-1] = 2 / (left * (left + right)), -2 / (left * right), 2 / (right * (left + right))
    first[1:, 0] = np.array([-1, 1]) / left[0]
    second[:2, -1] = np.array([2, -2]) / right[-1] ** 2
    return first, second


@numba.njit(cache=True, fastmath=True)
def _apply(u: Array, along_s: Array, along_v: Array, cross_s: Array, cross_v: Array, parts: Array) -> None:
    """The mixed part and the two directions. Arrays are (S, v), and u has a border of zeros."""
    for i in range(u.shape[0] - 2):
        for j in range(u.shape[1] - 2):
            mixed = 0.0
            for a in range(3):
                mixed += cross_s[a, i] * (
                    cross_v[0, j] * u[i + a, j] + cross_v[1, j] * u[i + a, j + 1] + cross_v[2, j] * u[i + a, j + 2]
                )
            centre = u[i + 1, j + 1]
            parts[0, i, j] = mixed
            parts[1, i, j] = (
                along_s[0, i, j] * u[i, j + 1] + along_s[1, i, j] * centre + along_s[2, i, j] * u[i + 2, j + 1]
            )
            parts[2, i, j] = along_v[0, j] * u[i + 1, j] + along_v[1, j] * centre + along_v[2, j] * u[i + 1, j + 2]


@numba.njit(cache=True, fastmath=True)
def _sweeps(
    y: Array, old: Array, w: float, along_s: Array, along_v: Array, pivot_s: Array, pivot_v: Array, out: Array
) -> None:
    ns, nv = y.shape
    for i in range(ns):
        for j in range(nv):
            out[i + 1, j + 1] = (y[i, j] - w * old[1, i, j] + w * along_s[0, i, j] * out[i, j + 1]) * pivot_s[i, j]
    for i in range(ns - 2, -1, -1):
        for j in range(nv):
            out[i + 1, j + 1] += w * along_s[2, i, j] * pivot_s[i, j] * out[i + 2, j + 1]
    for j in range(nv):
        for i in range(ns):
            out[i + 1, j + 1] = (out[i + 1, j + 1] - w * old[2, i, j] + w * along_v[0, j] * out[i + 1, j]) * pivot_v[j]
    for j in range(nv - 2, -1, -1):
        for i in range(ns):
            out[i + 1, j + 1] += w * along_v[2, j] * pivot_v[j] * out[i + 1, j + 2]


@numba.njit(cache=True, fastmath=True)
def _march(
    start: Array, payoff: Array, taus: Array, along_s: Array, along_v: Array, cross_s: Array, cross_v: Array
) -> Array:
    ns, nv = along_s.shape[1:]
    u, z = np.zeros((ns + 2, nv + 2)), np.zeros((ns + 2, nv + 2))
    old, new = np.empty((3, ns, nv)), np.empty((3, ns, nv))
    y, multiplier, pivot_s, pivot_v = np.empty((ns, nv)), np.zeros((ns, nv)), np.empty((ns, nv)), np.empty(nv)
    for i in range(ns):
        u[i + 1, 1:-1] = start[i]
    for n in range(1, len(taus)):
        dt = taus[n] - taus[n - 1]
        w = dt / 3
        for i in range(ns):
            for j in range(nv):
                behind = w * w * along_s[0, i, j] * along_s[2, i - 1, j] * pivot_s[i - 1, j] if i else 0.0
                pivot_s[i, j] = 1 / (1 - w * along_s[1, i, j] - behind)
        for j in range(nv):
            behind = w * w * along_v[0, j] * along_v[2, j - 1] * pivot_v[j - 1] if j else 0.0
            pivot_v[j] = 1 / (1 - w * along_v[1, j] - behind)
        _apply(u, along_s, along_v, cross_s, cross_v, old)
        for i in range(ns):
            for j in range(nv):
                y[i, j] = u[i + 1, j + 1] + dt * (old[0, i, j] + old[1, i, j] + old[2, i, j] + multiplier[i, j])
        _sweeps(y, old, w, along_s, along_v, pivot_s, pivot_v, z)
        _apply(z, along_s, along_v, cross_s, cross_v, new)
        for i in range(ns):
            for j in range(nv):
                rest = new[1, i, j] + new[2, i, j] - old[1, i, j] - old[2, i, j]
                y[i, j] += dt / 2 * (new[0, i, j] - old[0, i, j]) + (dt / 2 - w) * rest
        _sweeps(y, old, w, along_s, along_v, pivot_s, pivot_v, z)
        for i in range(ns):
            for j in range(nv):
                held = z[i + 1, j + 1] - dt * multiplier[i, j]
                u[i + 1, j + 1] = max(held, payoff[i])
                multiplier[i, j] = (u[i + 1, j + 1] - held) / dt
    return u[1:-1, 1:-1]


def solve(
    K: float, T: float, r: float, q: float, kappa: float, theta: float, xi: float, rho: float, level: float, steps: int
) -> RectBivariateSpline:
    """Return V(S, v) at t = 0."""
    ns, nv = (round(n * 2.0**level) for n in (20, 8))
    spread = np.sqrt(max(theta, 0.1) * T)
    width, top = 0.7 * K * spread, 3.0
    S = K + width * np.sinh(np.linspace(np.arcsinh(-K / width), np.arcsinh(K * np.expm1(9 * spread) / width), ns + 1))
    S[0] = 0.0
    v = theta * np.sinh(np.linspace(0, np.arcsinh(np.sqrt(top / theta)), nv + 1)) ** 2  # squared, for second order at 0
    (ds, dss), (dv, dvv) = _stencils(S), _stencils(v)
    along_s = (S**2 / 2 * dss)[:, :, None] * v + ((r - q) * S * ds)[:, :, None]
    along_v = xi**2 / 2 * v * dvv + kappa * (theta - v) * dv
    along_s[1] -= r / 2
    along_v[1] -= r / 2
    half = np.gradient(S) / 2  # the payoff is averaged over the cell that holds its kink
    start = np.where(np.abs(K - S) < half, (K - S + half) ** 2 / (4 * half), np.maximum(K - S, 0))
    u = _march(start, K - S, T * np.linspace(0, 1, steps + 1) ** 2, along_s, along_v, rho * xi * S * ds, v * dv)
    return RectBivariateSpline(S, v, u)
