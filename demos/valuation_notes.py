"""The notes' three ways to close the equation at a cut-off, and their map of [0, ∞) to [0, 1), against a closed form.

Run `python demos/valuation_notes.py [FOLDER]`, with or without `mpirun`. See docs/papers.md.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from common import Array, Curves, european_call, output_folder, save, table

import stockloan_fem as sl

STRIKE, YEARS, RATE, VOLATILITY, GROWTH = 1.0, 1.0, 0.05, 0.3, 0.12
type Side = sl.Value | sl.Slope | sl.Extrapolate
SIDES: dict[str, Side] = {
    "known value": sl.Value(lambda t, s: s - STRIKE * math.exp(-RATE * (YEARS - t))),
    "known slope": sl.Slope(1.0),
    "extrapolation": sl.Extrapolate(),
}
CUTS, CELLS = (1.25, 1.5, 1.75, 2.0, 2.5, 3.0), (50, 100, 200, 400, 800)
DIFFERENCES: dict[str, Any] = {"degree": 1, "grading": "uniform"}


def call(side: Side) -> sl.Problem:
    """The stock grows at its real-world rate. The market price of its risk takes that out of the value again."""
    return sl.Problem(
        states=[sl.State("s", at_upper=side, kinks=[STRIKE])],
        maturity=YEARS,
        drift=lambda t, s: GROWTH * s,
        volatility=lambda t, s: VOLATILITY * s,
        risk_price=(GROWTH - RATE) / VOLATILITY,
        discount=RATE,
        payoff=lambda t, s: np.maximum(s - STRIKE, 0.0),
    )


def exact(s: Any) -> Array:
    return np.array([european_call(price, STRIKE, YEARS, RATE, VOLATILITY, 0.0) for price in s])


def cut_error(side: Side, cut: float, s: Any = (STRIKE,)) -> Array:
    """The error of the call at the prices `s`, on the domain [0, cut] with cells of width 1/400."""
    solution = sl.price(call(side), at=s, domain=[cut], cells=[round(400 * cut)], steps=400, **DIFFERENCES)
    return solution.values - exact(s)


def bounded_error(cells: int) -> float:
    """The error of a put at the strike, with equal cells in y = s/(1 + s). At y = 1 the put is known to be 0."""
    side = sl.Value(0.0)
    put = replace(call(side), payoff=lambda t, s: np.maximum(STRIKE - s, 0.0))
    grid: dict[str, Any] = {"coordinate": "bounded", "domain": [math.inf], "cells": [cells], "steps": cells}
    by_parity = exact([STRIKE]) - STRIKE + STRIKE * math.exp(-RATE * YEARS)
    return float((sl.price(put, at=[STRIKE], **DIFFERENCES, **grid).values - by_parity)[0])


def quadratic_error() -> float:
    """Extrapolation is exact for a claim to s², however near the cut-off is: only the time steps' error is left."""
    claim = replace(call(sl.Extrapolate()), payoff=lambda t, s: s**2)
    solution = sl.price(claim, at=[1.0], domain=[1.25], cells=[10], steps=400, damping=0, **DIFFERENCES)
    return float(solution.values[0] - math.exp((RATE + VOLATILITY**2) * YEARS))


def main(folder: Path) -> None:
    errors = {name: [cut_error(side, cut)[0] for cut in CUTS] for name, side in SIDES.items()}
    table(
        f"The error of a European call at s = X = 1, whose value by the notes' (10) is {exact([STRIKE])[0]:.6f}",
        {"cut-off": ".2f"} | dict.fromkeys(SIDES, ".1e"),
        zip(CUTS, *errors.values()),
    )
    bounded = [bounded_error(cells) for cells in CELLS]
    table("The put in y = s/(1 + s), with no cut-off", {"cells": "d", "error": ".1e"}, zip(CELLS, bounded))
    table("A claim to s², with extrapolation", {"cut-off": ".2f", "error": ".1e"}, [(1.25, quadratic_error())])
    s = np.linspace(0.2, 1.5, 131)
    along: dict[str, tuple[Any, ...]] = {name: (s, cut_error(side, 1.5, s)) for name, side in SIDES.items()}
    by_cut: dict[str, tuple[Any, ...]] = {name: (CUTS, np.abs(row), "o-") for name, row in errors.items()}
    by_cells: dict[str, tuple[Any, ...]] = {
        "y = s/(1 + s)": (CELLS, np.abs(bounded), "o-"),
        "second order": (CELLS, 5 / np.array(CELLS) ** 2, "k:"),
    }
    logs = {"xscale": "log", "yscale": "log", "xticks": CELLS, "xticklabels": CELLS}
    sides = Curves("A cut-off at s = 1.5", "stock price s", "error", along)
    cuts = Curves("Moving the cut-off away", "cut-off", "size of the error at s = 1", by_cut, {"yscale": "log"})
    mapped = Curves("A put with no cut-off", "cells and steps", "size of the error at s = 1", by_cells, logs)
    save(folder, "valuation_notes", {"sides": [sides, cuts], "bounded": [mapped]})


if __name__ == "__main__":
    main(output_folder())
