"""The six tables and seven figures of the Manchester report on a convertible bond under a mean-reverting CEV stock.

Run `python demos/convertible_bond_report.py [FOLDER]`, with or without `mpirun`. See docs/papers.md.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from common import Array, Curves, Panel, european_call, output_folder, save, table

import stockloan_fem as sl

BOND = sl.ConvertibleBond(
    face=190.0, conversion_ratio=2.0, maturity=3.0, conversion="european", coupon=0.408, coupon_decay=0.03
)
CALLABLE = replace(BOND, conversion="american", call_price=230.0, call_until=1.2654)
MARKET = sl.MeanRevertingCEV(
    rate=0.0043, reversion_speed=1 / 12, level=95.24, level_growth=0.0076, volatility=17.1, elasticity=0.142
)
LOGNORMAL = replace(MARKET, reversion_speed=0.0, elasticity=1.0, volatility=0.334)
KINK = BOND.face / BOND.conversion_ratio

# The report's values: by the number of cells and steps, and in table 3 by the domain's length in units of KINK.
CELLS = [20 * 2**k for k in range(8)]
TABLE_1 = [199.528, 199.79, 199.862, 199.88, 199.885, 199.886, 199.887, 199.887]
TABLE_2 = [None, 199.877, 199.886, *[199.887] * 5]
TABLE_3 = {2: 199.884} | dict.fromkeys(range(3, 11), 199.887)
TABLE_4 = [227.8094, 228.4983, 228.6662, 228.7085, 228.7194, 228.7222, 228.7230, 228.7232]
TABLE_4_EXTRAPOLATED = [None, 228.72788, 228.72221, 228.72262, 228.72299, 228.72319, 228.72328, 228.72333]
TABLE_5 = {76: 219.952, 228: 219.979, 380: 219.982, 532: 219.984, 684: 219.985, 836: 219.985}
TABLE_6 = {76: 219.968, 304: 219.9822, 532: 219.9825, 760: 219.9827} | dict.fromkeys(range(988, 2129, 228), 219.9828)


def headline() -> list[float]:
    """The European bond at S = 45 and 95.24, and the callable one at 95.24."""
    european = sl.price(BOND, MARKET, at=[45.0, 95.24], tolerance=5e-5)
    return [*european.values, *sl.price(CALLABLE, MARKET, at=[95.24], tolerance=5e-5).values]


def differences(cells: int, steps: int, kinks: int) -> dict[str, Any]:
    """The report's method: central differences and undamped Crank–Nicolson, on [0, kinks · F/R]."""
    return {"degree": 1, "grading": "uniform", "damping": 0, "domain": [kinks * KINK], "cells": [cells], "steps": steps}


def by_differences(cells: int) -> Array:
    """Tables 1 and 4."""
    return sl.price(BOND, MARKET, at=[45.0, 95.24], **differences(cells, cells, 5)).values


def on_domain(kinks: int) -> float:
    """Table 3."""
    return sl.price(BOND, MARKET, at=[45.0], **differences(190 * kinks, 200, kinks)).values[0]


def by_penalty(cells: int) -> float:
    """Tables 5 and 6. Our time grid always hits the last call date, so one column answers both."""
    grid = differences(cells, cells, 4)
    return sl.price(CALLABLE, MARKET, at=[95.24], obstacle_solver="penalty", penalty=1e8, **grid).values[0]


def coupons() -> float:
    decay = BOND.coupon_decay + MARKET.rate
    return BOND.coupon * (1 - math.exp(-decay * BOND.maturity)) / decay


def closed_form(S: Any) -> Array:
    """The report's (8), for LOGNORMAL: calls on a stock that yields the interest rate, the face and the coupons."""
    r, T = LOGNORMAL.rate, BOND.maturity
    calls = np.array([european_call(price, KINK, T, r, LOGNORMAL.volatility, r) for price in S])
    return BOND.conversion_ratio * calls + BOND.face * math.exp(-r * T) + coupons()


def curve(bond: sl.ConvertibleBond, market: sl.MeanRevertingCEV, end: float) -> tuple[Array, Array]:
    S = np.linspace(0, end, 201)
    return S, sl.price(bond, market, at=S, degree=1, cells=[1000], steps=200).values


def values(title: str, curves: dict[str, tuple[Any, ...]]) -> Curves:
    return Curves(title, "stock price S", "value at t = 0", curves)


def figures() -> dict[str, list[Panel]]:
    S, cells = np.linspace(20, 300, 15), 19 * np.arange(1, 31)
    far = BOND.conversion_ratio * S * math.exp(-MARKET.rate * BOND.maturity) + coupons()
    special = {"computed": curve(BOND, LOGNORMAL, 300), "closed form (8)": (S, closed_form(S), "rx")}
    found = [sl.price(BOND, LOGNORMAL, at=[25.0], **differences(n, 200, 5)).values[0] for n in cells.tolist()]
    error = np.abs(found - closed_form([25.0]))
    errors = {"all meshes": (cells, error, ".-"), "F/R is a node": (cells[4::5], error[4::5], "ro")}

    def varied(bond: sl.ConvertibleBond, end: float, label: str, *changes: dict[str, float]) -> dict[str, Any]:
        return {label.format(**change): curve(bond, replace(MARKET, **change), end) for change in changes}

    def shapes(*pairs: tuple[float, float]) -> dict[str, Any]:
        changes = [{"elasticity": beta, "volatility": sigma} for beta, sigma in pairs]
        return varied(BOND, 200, "β = {elasticity}, σ = {volatility}", *changes)

    def rates(*rates: float) -> Curves:
        return values("Callable bond", varied(CALLABLE, 140, "r = {rate}", *({"rate": r} for r in rates)))

    called = {
        "callable bond": curve(CALLABLE, MARKET, 140),
        "conversion value RS": ([85, 140], [170, 280], "k:"),
        "RS = call price": ([115], [230], "rx"),
    }
    grids: dict[str, tuple[Any, ...]] = {}
    for grading in ("uniform", "graded"):
        stepper = sl.start(CALLABLE, MARKET, at=[95.24], cells=[20], degree=1, steps=60, grading=grading)
        times = np.array([stepper.time, *(stepper.time for _ in stepper)])
        grids[grading] = (times[1:], -np.diff(times), ".")
    grids["last call date"] = ([CALLABLE.call_until] * 2, [0, 0.09], "k:")
    return {
        "figure1": [values("κ = 0, β = 1, σ = 0.334", special | {"limit (7)": (S, far, "k:")})],
        "figure2": [Curves("Error at S = 25", "cells", "error", errors, {"yscale": y}) for y in ("linear", "log")],
        "figure3": [values("Equal variance at S = 95", shapes((1, 0.344), (0.142, 17.1)))],
        "figure4": [
            values("Varying β", shapes((0.142, 0.2), (0.5, 0.2), (0.8, 0.2), (1, 0.2))),
            values("Varying σ", shapes((1, 0.1), (1, 0.2), (1, 0.4), (1, 0.8))),
        ],
        "figure5": [values("Callable at 230 until t = 1.2654", called)],
        "figure6": [rates(0.00215, 0.0043, 0.00645), rates(0.0043, 0.1, 0.3)],
        "figure7": [Curves("Our time grids of 60 steps", "time t", "step", grids)],
    }


def main(folder: Path) -> None:
    table(
        "The report's results",
        {"bond": "", "S": "g", "report": "", "ours": ".4f"},
        zip(["European", "European", "callable"], [45, 95.24, 95.24], [199.887, 228.7233, 219.9828], headline()),
    )
    S = [25.0, 95.0, 150.0]
    ours = sl.price(BOND, LOGNORMAL, at=S, tolerance=1e-6).values
    table("κ = 0, β = 1", {"S": "g", "closed form (8)": ".6f", "ours": ".6f"}, zip(S, closed_form(S), ours))
    found = np.array([by_differences(cells) for cells in CELLS])
    richardson = found + np.diff(found, axis=0, prepend=np.nan) / 3
    columns = {"cells": "d", "report": ".7g", "ours": ".5f", "report, extrapolated": "", "ours, extrapolated": ".5f"}
    for i, (title, plain, extrapolated) in enumerate(
        [("Tables 1 and 2: S = 45", TABLE_1, TABLE_2), ("Table 4: S = 95.24", TABLE_4, TABLE_4_EXTRAPOLATED)]
    ):
        table(title, columns, zip(CELLS, plain, found[:, i], extrapolated, richardson[:, i]))
    table(
        "Table 3: the domain's length, at S = 45",
        {"S max": "g", "report": "", "ours": ".6f"},
        [(n * KINK, published, on_domain(n)) for n, published in TABLE_3.items()],
    )
    table(
        "Tables 5 and 6: the callable bond at S = 95.24",
        {"cells": "d", "table 5": "", "table 6": "", "ours": ".5f"},
        [(n, TABLE_5.get(n), TABLE_6.get(n), by_penalty(n)) for n in sorted(TABLE_5 | TABLE_6)],
    )
    save(folder, "convertible_bond", figures())


if __name__ == "__main__":
    main(output_folder())
