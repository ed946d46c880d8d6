"""The ten tables and three figures of Gan and Xu on the American put on a zero-coupon bond under CIR.

The tables are not American prices: they come out when the obstacle is frozen at its value at expiry. So the
paper's problem is written here as a `Problem`, and the true prices, from `BondOption`, stand beside it.

Run `python demos/cir_bond_option_paper.py [FOLDER]`, with or without `mpirun`. See docs/papers.md.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from common import Array, Curves, Panel, Surface, output_folder, save, say, table

import stockloan_fem as sl

PUT = sl.BondOption(right="put", strike=60.0, maturity=1.0, exercise="american", face=100.0, bond_maturity=5.0)
FIGURES = {"figure1": ([1, 2], 400), "figure2": ([3, 4], 400), "figure3": ([9, 10], 600)}  # tables and cells


@dataclass
class Table:
    market: sl.CIR
    r_max: float
    rates: Array
    published: dict[int, Array]  # by the number of cells

    def __str__(self) -> str:
        return f"θ = {self.market.level}, σ = {self.market.volatility}, r_max = {self.r_max:g}"


def read_tables() -> dict[int, Table]:
    tables: dict[int, Table] = {}
    for row in np.loadtxt(Path(__file__).with_name("cir_bond_option_tables.csv"), delimiter=",", skiprows=2):
        number, level, volatility, r_max, cells = row[:5].tolist()
        market = sl.CIR(reversion_speed=0.1, level=level, volatility=volatility)
        tables.setdefault(int(number), Table(market, r_max, row[5:8], {})).published[int(cells)] = row[8:]
    return tables


def frozen_problem(market: sl.CIR) -> sl.Problem:
    def payoff(t: float, r: Array) -> Array:
        # The true obstacle would have bond_maturity − t here.
        return np.maximum(PUT.strike - PUT.face * market.bond_price(r, PUT.bond_maturity - PUT.maturity), 0.0)

    return sl.Problem(
        states=[sl.State("r", at_upper=sl.Value(payoff))],
        maturity=PUT.maturity,
        drift=lambda t, r: market.reversion_speed * (market.level - r),
        covariance=lambda t, r: market.volatility**2 * r,
        discount=lambda t, r: r,
        payoff=payoff,
        lower=payoff,
        scale=PUT.strike,
    )


def method(case: Table, cells: int) -> dict[str, Any]:
    """The paper's: fitted finite volumes, undamped Crank–Nicolson and a penalty of 1000."""
    grid = {"grading": "uniform", "domain": [case.r_max], "cells": [cells], "steps": cells, "damping": 0}
    return grid | {"scheme": "fitted-volume", "obstacle_solver": "penalty", "penalty": 1e3}


def reproduced(case: Table, cells: int) -> Array:
    """One row of a table.

    The penalty leaves these entries below the obstacle. A reported price never is, so they are read from the
    finite-element function itself. Each rate is a node.
    """
    function = sl.price(frozen_problem(case.market), at=case.rates, **method(case, cells)).function
    space = function.function_space
    shares = space.mesh.comm.allgather(np.array([space.tabulate_dof_coordinates()[:, 0], function.x.array]))
    nodes, values = np.hstack(shares)
    return np.array([values[np.abs(nodes - rate).argmin()] for rate in case.rates])


def american(case: Table) -> Array:
    return sl.price(PUT, case.market, at=case.rates, tolerance=1e-6).values


def panels(case: Table, cells: int) -> tuple[Surface, Curves]:
    problem, r = frozen_problem(case.market), np.linspace(0, case.r_max, 101)
    stepper = sl.start(problem, at=case.rates, **method(case, cells))
    history = {0.0: stepper.value(r)}
    history |= {PUT.maturity - now.time: now.value(r) for now in stepper if now.index % (cells // 20) == 0}
    values, payoff = np.array(list(history.values())), history[0.0]
    exercised = np.isclose(values, payoff, rtol=1e-9) & (payoff > 0)
    curves = {
        "the paper's problem": (r, values[-1]),
        "American put": (r, sl.price(PUT, case.market, at=r, tolerance=1e-3).values),
        "payoff at expiry": (r, payoff, "k:"),
    }
    return (
        Surface(str(case), "short rate r", "years left τ", np.meshgrid(r, list(history)), values, exercised),
        Curves(f"Value at τ = T: {case}", "short rate r", "value", curves),
    )


def main(folder: Path) -> None:
    tables, finest, largest = read_tables(), 0.0, 0.0
    for number, case in tables.items():
        ours = {cells: reproduced(case, cells) for cells in case.published}
        gaps = [np.abs(ours[cells] - row).max() for cells, row in case.published.items()]
        finest, largest = max(finest, gaps[-1]), max(largest, *gaps)
        rows = []
        for i, (rate, true) in enumerate(zip(case.rates, american(case))):
            values = np.array([row[i] for row in ours.values()])
            changes = np.abs(np.diff(values, prepend=np.nan))
            orders = -np.diff(np.log2(changes), prepend=np.nan)
            for (cells, row), value, change, order in zip(case.published.items(), values, changes, orders):
                rows.append((rate, cells, row[i], value, change, order, true if cells == max(ours) else None))
        columns = {"r": ".1f", "m": "d", "paper": ".9f", "ours": ".9f", "change": ".2e", "order": ".1f"}
        table(f"Table {number}: {case}", columns | {"American put": ".6f"}, rows)
    say(f"Largest gap from the paper: {finest:.1e} in the finest rows, {largest:.1e} in all rows\n")
    figures: dict[str, list[Panel]] = {}
    for name, (numbers, cells) in FIGURES.items():
        surfaces, curves = zip(*(panels(tables[number], cells) for number in numbers))
        figures[name] = [*surfaces, *curves]
    save(folder, "cir_bond_option", figures)


if __name__ == "__main__":
    main(output_folder())
