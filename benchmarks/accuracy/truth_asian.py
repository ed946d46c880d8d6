"""The American Asian option by finite differences: central in S, and BDF2 along the average's paths.

    python -m benchmarks.accuracy.truth_asian

This prints, level by level, the values that tests/references.json holds. The European option is solved too, to be
checked against its one-variable reduction.
"""

import numba
import numpy as np

from benchmarks.accuracy.truth import truth
from benchmarks.accuracy.truth_fd import Array, grid, rows, sample, sweep

STRIKE, MATURITY, RATE, VOLATILITY, SPOT = 100.0, 1.0, 0.05, 0.3, 100.0


@numba.njit(cache=True)
def _along_paths(x: Array, u: Array, share: float) -> Array:
    """u[A, S] where each average has moved by this share of the way to its S, by cubics in A."""
    moved, scales = np.empty_like(u), np.ones((x.size - 3, 4))
    for cell, k, other in np.ndindex(x.size - 3, 4, 4):
        if other != k:
            scales[cell, k] /= x[cell + k] - x[cell + other]
    for j in range(x.size):
        cell = 0
        for i in range(x.size):
            foot = x[j] + share * (x[i] - x[j])
            while cell < x.size - 4 and x[cell + 2] < foot:
                cell += 1
            a, b, c, d = foot - x[cell], foot - x[cell + 1], foot - x[cell + 2], foot - x[cell + 3]
            low = b * scales[cell, 0] * u[cell, i] + a * scales[cell, 1] * u[cell + 1, i]
            high = d * scales[cell, 2] * u[cell + 2, i] + c * scales[cell, 3] * u[cell + 3, i]
            moved[j, i] = c * d * low + a * b * high
    return moved


def asian(sign: int, american: bool, level: int) -> float:
    """The value today. A level halves the cells and the steps."""
    x = grid([0.0, STRIKE, 8 * STRIKE], [(STRIKE, STRIKE * VOLATILITY / 4)], 50, level)
    below, above = rows(x, (VOLATILITY * x) ** 2, RATE * x)
    # The steps are small at maturity, and again today, when the average moves fastest.
    times = MATURITY * np.cos(np.linspace(0, np.pi / 2, 50 * 2**level + 1)) ** 2
    gains, free = sign * (x - STRIKE), np.full(x.size, np.inf)
    u = older = np.repeat(np.maximum(gains, 0)[:, None], x.size, axis=1)
    # A call is exercised at low S and a put at high S, and a sweep must end on that side.
    way = slice(None, None, -sign)
    left, right = (above[way], below[way]) if sign > 0 else (below, above)
    for n in range(1, len(times)):
        t, dt = times[n], times[n - 1] - times[n]
        w = dt / (times[n - 2] - times[n - 1]) if n > 2 else 0.0
        rhs = (1 + w) / dt * _along_paths(x, u, 1 - t / times[n - 1])
        if w:
            rhs -= w * w / (1 + w) / dt * _along_paths(x, older, 1 - t / times[n - 2])
        middle = left + right + RATE + (1 + 2 * w) / (1 + w) / dt
        floors = (np.full(x.size, gain) if american else -free for gain in gains)
        older, u = u, np.array([sweep(left, middle, right, b[way], floor, free)[way] for b, floor in zip(rhs, floors)])
    return float(sample(x, u.diagonal(), np.array([SPOT]))[0])


def main() -> None:
    contract = {"type": "asian-option", "right": "call", "strike": STRIKE, "maturity": MATURITY}
    market = {"rate": RATE, "dividend_yield": 0.0, "volatility": VOLATILITY}
    reduced = truth({"contract": contract, "market": market, "report": {"at": [[SPOT, SPOT]]}})
    print(f"European call by its reduction: {reduced['value'][0]:.6f}")
    for name, sign, american in (("European call", 1, False), ("American call", 1, True), ("American put", -1, True)):
        values = [asian(sign, american, level) for level in range(5)]
        before, last = np.diff(values[-3:])
        limit = values[-1] + last**2 / (before - last)  # at the observed order
        print(name, *(f"{value:.6f}" for value in values), f"order {np.log2(before / last):.2f} limit {limit:.6f}")


if __name__ == "__main__":
    main()
