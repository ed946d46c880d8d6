"""The paper's stock loan under Heston's volatility, in (S, I, v), and beside it under jumps and under regimes.

Run `mpirun -n 2 python demos/loan_under_heston.py [FOLDER] [--quick]`, or without `mpirun`. See docs/markets.md.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from common import Array, Curves, save, table
from matplotlib.figure import Figure

import stockloan_fem as sl

LOAN = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3.0)
SPOT, VARIANCE = 1.0, 0.16
CARRY: dict[str, Any] = {"rate": 0.05, "dividend_yield": 0.03}
HESTON = sl.Heston(reversion_speed=2.0, level=VARIANCE, volatility=0.5, correlation=-0.6, **CARRY)
# In the long run all these markets have the paper's variance of 0.16 a year, so only its shape differs.
FLAT = sl.BlackScholes(volatility=0.4, **CARRY)
CRASHES = {"law": "lognormal", "intensity": 0.28, "mean": -0.4, "deviation": 0.3}
JUMPING = sl.BlackScholes(volatility=0.3, jumps=CRASHES, **CARRY)
REGIMES = sl.RegimeSwitching(volatility=[0.2, 0.52**0.5], switching_rates=[[0.0, 0.5], [1.5, 0.0]], **CARRY)
LEVELS, VARIANCES = np.linspace(0.0, 0.6, 25), np.linspace(0.02, 0.5, 17)
SPOTS = np.linspace(0.7, 2.2, 61)


@dataclass
class RedemptionSurface:
    """S* over a grid of I and v."""

    grid: tuple[Array, ...]
    height: Array

    def draw(self, figure: Figure, place: Any) -> None:
        axes: Any = figure.add_subplot(place, projection="3d")
        axes.plot_surface(*self.grid, self.height, cmap="viridis", edgecolor="0.3", linewidth=0.2)
        axes.set(title="Under Heston the loan is redeemed above this surface")
        axes.set(xlabel="dividends I", ylabel="variance v", zlabel="stock price S*")
        axes.locator_params(nbins=5)
        axes.view_init(elev=22, azim=-50)


def solve(quick: bool) -> dict[str, sl.Solution]:
    def price(market: Any, *further: float) -> sl.Solution:
        """The points span what is drawn, so that the mesh is fine there."""
        at = [(S, I, *further) for S, I in ((SPOT, 0.0), (1.8, 0.0), (0.15, LEVELS[-1]))]
        cells, steps = ([16, 5, 3], 20) if quick else ([48, 14, 6], 100)
        return sl.price(LOAN, market, at=at, cells=cells[: 2 + len(further)], steps=steps, degree=4)

    regimes = price(REGIMES)
    return {
        "Black–Scholes": price(FLAT),
        "Heston, v = 0.16": price(HESTON, VARIANCE),
        "jumps": price(JUMPING),
        "calm regime": regimes,
        "wild regime": regimes.in_regime(2),
    }


def further_states(solution: sl.Solution) -> list[float]:
    return [VARIANCE] * (len(solution.problem.states) - 2)


def boundary(solution: sl.Solution, levels: Array) -> Array:
    """S* at each row of the other states."""
    rows = solution.exercise_boundary(across=levels)
    lowest = {tuple(others): S for S, *others in rows[::-1].tolist()}
    return np.array([lowest.get(tuple(level), np.nan) for level in levels.tolist()])


def along_dividends(solution: sl.Solution) -> Array:
    return boundary(solution, np.array([[I, *further_states(solution)] for I in LEVELS]))


def fees(solution: sl.Solution, spots: Array) -> Array:
    """What the loan is worth beyond the share less the principal."""
    return solution.value([(S, 0.0, *further_states(solution)) for S in spots]) - (spots - LOAN.principal)


def main(folder: Path, quick: bool = False) -> dict[str, tuple[float, float]]:
    solutions = solve(quick)
    edges = {name: along_dividends(solution) for name, solution in solutions.items()}
    figures = {name: (fees(solution, np.array([SPOT]))[0], edges[name][0]) for name, solution in solutions.items()}
    table(
        f"The fair fee at S = {SPOT:g}, and the price above which the loan is redeemed at once",
        {"market": "", "fee": ".4f", "S*": ".2f"},
        [(name, *row) for name, row in figures.items()],
    )
    heston, grid = solutions["Heston, v = 0.16"], tuple(np.meshgrid(LEVELS, VARIANCES))
    heights = boundary(heston, np.reshape(grid, (2, -1)).T).reshape(grid[0].shape)
    sections = {f"I = {LEVELS[k]:g}": (VARIANCES, heights[:, k]) for k in range(0, len(LEVELS), 8)}
    charges = {name: (SPOTS, fees(solution, SPOTS)) for name, solution in solutions.items()}
    panels: list[Any] = [
        RedemptionSurface(grid, heights),
        Curves("A higher variance makes waiting worth more", "variance v", "stock price S*", sections),
        Curves("The fair fee", "stock price S", "fee", charges),
        Curves("The boundary", "dividends I", "stock price S*", {name: (LEVELS, S) for name, S in edges.items()}),
    ]
    save(folder, "loan_under", {"heston": panels})
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("output"))
    parser.add_argument("--quick", action="store_true", help="coarser meshes")
    main(**vars(parser.parse_args()))
