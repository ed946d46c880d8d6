"""Figures 1 to 6 of Pascucci, Suárez-Taboada and Vázquez on the stock loan, on its own mesh and on a refined one.

Run `python demos/stock_loan_paper.py [FOLDER]`, with or without `mpirun`. See docs/papers.md.
"""

from pathlib import Path
from typing import Any

import numpy as np
from common import Array, Arrows, Curves, Panel, Surface, output_folder, save, table

import stockloan_fem as sl

LOAN = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3.0)
DIVIDEND, VOLATILITY, RATES = 0.03, 0.4, (0.05, 0.09, 0.13)
SIDE = 2.1
PAPER: dict[str, Any] = {"domain": [SIDE, SIDE], "cells": [64, 64], "degree": 2, "steps": 3000, "grading": "uniform"}
POINTS = [(0.7, 0.0), (1.4, 0.0), (0.35, 0.35)]
# The paper prints no numbers. This S*(t, I) is from benchmarks/peers/fd_stock_loan.py, and is good to 2e-4.
LEVELS = [0.0, 0.2, 0.4, 0.6]
BOUNDARY = {0.0: [1.8087, 1.1531, 0.5823, 0.1391], 2.0: [1.6088, 1.1614, 0.7398, 0.3556]}


def solve(rate: float, **numerics: Any) -> sl.Solution:
    market = sl.BlackScholes(rate=rate, dividend_yield=DIVIDEND, volatility=VOLATILITY)
    return sl.price(LOAN, market, at=POINTS, **numerics)


def boundary(solution: sl.Solution, time: float) -> Array:
    return solution.exercise_boundary(time, across=LEVELS)[:, 0]


def velocity(rate: float, volatility: float) -> Arrows:
    """The field (4.29), whose flow lines the time steps follow."""
    S, I = np.meshgrid(*[np.linspace(0, SIDE, 15)] * 2)
    speed = volatility**2 - rate + DIVIDEND
    title = f"Velocity for σ = {volatility}, r = {rate}: σ² − r + δ = {speed:.2f}"
    return Arrows(title, "stock price S", "dividends I", (S, I), (speed * S, -DIVIDEND * S - rate * I))


def boundaries(solution: sl.Solution) -> Curves:
    """The paper's mesh is too coarse for the last stretch before S = 0, so this is drawn from the refined one."""
    curves: dict[str, tuple[Any, ...]] = {}
    for time in (3.0, 2.0, 0.0):
        debt = LOAN.principal * np.exp(LOAN.loan_rate * time)
        S, I = solution.exercise_boundary(time, across=np.linspace(0, debt, 100, endpoint=False)).T
        curves[f"τ = {3 - time:g} (t = {time:g})"] = (I, S)
    curves["finite differences"] = (LEVELS * 2, np.ravel(list(BOUNDARY.values())), "kx")
    title = "The loan is redeemed above the boundary"
    return Curves(title, "dividends I", "stock price S*", curves, {"xlim": (0, 1), "ylim": (0, 2)})


def surface(solution: sl.Solution, rate: float) -> Surface:
    grid = np.meshgrid(*[np.linspace(0, SIDE, 121)] * 2)
    points = solution.evaluate(np.reshape(grid, (2, -1)).T)
    value, redeemed = np.array([(p.value, p.exercise) for p in points]).T.reshape(2, *grid[0].shape)
    title = f"Value at t = 0 for r = {rate}, γ = {LOAN.loan_rate}"
    return Surface(title, "stock price S", "dividends I", grid, value, redeemed > 0)


def main(folder: Path) -> None:
    paper = {rate: solve(rate, **PAPER) for rate in RATES}
    refined = {rate: solve(rate, tolerance=1e-6) for rate in RATES}
    table(
        "The value at t = 0. For r ≥ γ the paper's domain is too small.",
        {"r": ".2f", "S": ".2f", "I": ".2f", "paper's mesh": ".6f", "to 1e-6": ".6f", "gap": ".1e"},
        [(r, *at, a, b, a - b) for r in RATES for at, a, b in zip(POINTS, paper[r].values, refined[r].values)],
    )
    table(
        "The redemption boundary S*(t, I) for r = 0.05",
        {"t": "g", "I": ".1f", "finite differences": ".4f", "paper's mesh": ".4f", "refined mesh": ".4f"},
        [
            (time, *row)
            for time, known in BOUNDARY.items()
            for row in zip(LEVELS, known, boundary(paper[0.05], time), boundary(refined[0.05], time))
        ],
    )
    figures: dict[str, list[Panel]] = {
        "figure1": [velocity(0.05, VOLATILITY)],
        "figure2": [velocity(0.13, 0.1)],
        "figure3": [boundaries(refined[0.05])],
    }
    figures |= {f"figure{n}": [surface(paper[rate], rate)] for n, rate in enumerate(RATES, 4)}
    save(folder, "stock_loan", figures)


if __name__ == "__main__":
    main(output_folder())
