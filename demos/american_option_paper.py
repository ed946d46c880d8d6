"""The table and six figures of Awudu, Oduro and Fosu on American options, by the θ-scheme with projected SOR.

Run `python demos/american_option_paper.py [FOLDER]`, with or without `mpirun`. See docs/papers.md.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from common import Array, Curves, Panel, output_folder, save, table

import stockloan_fem as sl

MARKET = sl.BlackScholes(rate=0.25, dividend_yield=0.2, volatility=0.6)
CALL = sl.Option(right="call", strike=80.0, maturity=1.0, exercise="american")
PUT = replace(CALL, right="put")
TABLE_MARKET, TABLE_CALL = replace(MARKET, rate=0.1), replace(CALL, strike=10.0, maturity=5 / 12)
# Table 1's entries are not the price of the contract that it names. They are that of CALL without the dividend.
CASES = {
    "call": (TABLE_CALL, TABLE_MARKET),
    "put": (replace(TABLE_CALL, right="put"), TABLE_MARKET),
    "call, K = 80, no dividend": (CALL, replace(MARKET, dividend_yield=0.0)),
}
TABLE_1 = {100: 26.9890, 200: 27.0059, 300: 27.0090, 400: 27.0101, 500: 27.0106, 600: 27.0109, 700: 27.0111}
TABLE_1 |= dict.fromkeys([800, 900, 1000, 2000], 27.0112)


def by_psor(option: sl.Option, market: sl.BlackScholes, cells: int = 800, theta: float = 0.5) -> sl.Solution:
    """The paper's method: equal cells in log(S/K) from −5 to 5, and as many steps as cells."""
    domain = [(option.strike * np.exp(-5), option.strike * np.exp(5))]
    grid: dict[str, Any] = {"coordinate": "log", "degree": 1, "grading": "uniform", "domain": domain, "cells": [cells]}
    grid |= {"steps": cells, "theta": theta, "damping": 0}
    return sl.price(option, market, at=[option.strike], obstacle_solver="psor", omega=1.15, **grid)


def refined(option: sl.Option, market: sl.BlackScholes) -> sl.Solution:
    return sl.price(option, market, at=[option.strike], tolerance=3e-8 * option.strike)


def refined_boundary() -> float:
    """The tolerance covers the points asked for, so one of them is put near the boundary."""
    return sl.price(CALL, MARKET, at=[CALL.strike, 175.0], tolerance=1e-6).exercise_boundary().item()


def schemes() -> dict[str, float]:
    """The table's call on 400 cells. The explicit scheme is stable there from about 250 steps."""
    thetas = {"explicit": 0.0, "Crank–Nicolson": 0.5, "implicit": 1.0}
    return {name: by_psor(TABLE_CALL, TABLE_MARKET, 400, theta=theta).values[0] for name, theta in thetas.items()}


def compared(title: str, option: sl.Option, cases: dict[str, tuple[sl.Option, sl.BlackScholes]]) -> Curves:
    """Each case's value, with a dot where exercise begins."""
    S: Array = option.strike * np.linspace(0.02, 2.6 if option.right == "call" else 2.0, 200)
    curves: dict[str, tuple[Any, ...]] = {}
    edges = []
    for label, case in cases.items():
        solution = by_psor(*case)
        curves[label] = (S, solution.value(S))
        edges += [edge for edge in solution.exercise_boundary() if S[0] < edge < S[-1]]
    curves["payoff"] = (S, np.maximum((S - option.strike) * (1 if option.right == "call" else -1), 0), "k:")
    curves["exercise boundary"] = (edges, np.abs(np.array(edges) - option.strike), "ko")
    return Curves(title, "stock price S", "value at t = 0", curves)


def with_european(title: str, option: sl.Option) -> Curves:
    cases = {"American": (option, MARKET), "European": (replace(option, exercise="european"), MARKET)}
    return compared(title, option, cases)


def figures() -> dict[str, list[Panel]]:
    short_put = replace(PUT, maturity=5 / 12)
    rates = {f"r = {r}": (PUT, replace(MARKET, rate=r)) for r in (0.1, 0.3, 0.6, 0.8)}
    volatilities = {f"σ = {v}": (short_put, replace(MARKET, volatility=v)) for v in (0.2, 0.4, 0.6, 0.8)}
    maturities = {f"T = {T}": (replace(TABLE_CALL, maturity=T), TABLE_MARKET) for T in (0.25, 0.5, 0.75, 1.0)}
    return {
        "figure1": [with_european("Call, K = 80, T = 5/12", replace(CALL, maturity=5 / 12))],
        "figure2": [with_european("Put, K = 80, T = 1", PUT)],
        "figure3": [with_european("Call, K = 80, T = 1", CALL)],
        "figure4": [compared("American put, K = 80, T = 1", PUT, rates)],
        "figure5": [compared("American put, K = 80, T = 5/12", short_put, volatilities)],
        "figure6": [compared("American call, K = 10, r = 0.1", TABLE_CALL, maturities)],
    }


def main(folder: Path) -> None:
    rows: list[tuple[Any, ...]] = [
        (cells, published, *(by_psor(*case, cells).values[0] for case in CASES.values()))
        for cells, published in TABLE_1.items()
    ]
    rows.append(("limit", 27.0115, *(refined(*case).values[0] for case in CASES.values())))
    title = "Table 1: at the money, for K = 10 as the paper says, and for the contract that its entries fit"
    table(title, {"M": "", "paper": ".4f"} | dict.fromkeys(CASES, ".6f"), rows)
    table("The call with K = 10 on 400 cells and 400 steps", {"scheme": "", "value": ".6f"}, schemes().items())
    table(
        "Figure 3: the call's exercise boundary at t = 0",
        {"paper": ".4f", "projected SOR": ".1f", "refined mesh": ".1f"},
        [(139.0154, *by_psor(CALL, MARKET).exercise_boundary(), refined_boundary())],
    )
    save(folder, "american_option", figures())


if __name__ == "__main__":
    main(output_folder())
