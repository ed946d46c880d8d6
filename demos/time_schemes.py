"""The orders in space and time of Crank–Nicolson and BDF2, both along characteristics, on the stock loan's equation.

The solution is manufactured, so that the errors are known, and no exercise boundary limits the orders.
Run `python demos/time_schemes.py [FOLDER] [--quick]`, with or without `mpirun`.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from common import Array, Curves, Panel, output_folder, save, table

import stockloan_fem as sl

RATE, DIVIDEND, VOLATILITY, SIDE = 0.05, 0.03, 0.4, 2.1
SCHEMES = {"Crank–Nicolson": "theta", "BDF2": "bdf2"}
MARKS = {"L2": "o", "H1": "s"}


def exact(t: float, S: Array, I: Array) -> Array:
    return np.asarray(np.exp(-t) * np.sin(2 * S + 2 * t) * np.cos(1.5 * I) + S * I * t)


def equation(maturity: float) -> sl.Problem:
    """The paper's, with the source and the values on the far sides that make `exact` its solution."""
    paper = sl.Problem(
        states=[sl.State(name, upper=SIDE, at_upper=sl.Value(0.0)) for name in "SI"],
        maturity=maturity,
        payoff=0.0,
        drift=lambda t, S, I: ((RATE - DIVIDEND) * S, RATE * I + DIVIDEND * S),
        volatility=lambda t, S, I: (VOLATILITY * S, 0.0),
        discount=RATE,
        scan=False,
    )
    return sl.manufactured(paper, exact)


def study(refine: str, scheme: str, quick: bool) -> Any:
    """What is not refined is so fine that its error does not show."""
    if refine == "space":
        grid: dict[str, Any] = {"cells": [4, 4], "degree": 2, "steps": 60 if quick else 300}
    else:
        grid = {"cells": [8, 8] if quick else [24, 24], "degree": 4, "steps": 8}
    problem = equation(maturity=0.25 if refine == "space" else 1.0)
    method: dict[str, Any] = {"time_scheme": scheme, "transport": "characteristics", "grading": "uniform", "damping": 1}
    return sl.converge(problem, at=[(0.7, 0.0)], exact=exact, refine=refine, levels=3 if quick else 4, **grid, **method)


def picture(refine: str, studies: dict[str, Any]) -> Curves:
    curves: dict[str, tuple[Any, ...]] = {}
    for (name, found), line in zip(studies.items(), ("-", "--")):
        sizes = [level["cells"][0] if refine == "space" else level["steps"] for level in found.levels]
        for norm, mark in MARKS.items():
            curves[f"{name}, {norm}: order {found.fitted_orders[norm]:.2f}"] = (sizes, found.norms[norm], mark + line)
    along = "biquadratic cells along each state" if refine == "space" else "time steps"
    options = {"xscale": "log", "yscale": "log", "xticks": sizes, "xticklabels": sizes}
    return Curves(f"Refinement in {refine}", along, "error at t = 0", curves, options)


def main(folder: Path, quick: bool = False) -> dict[str, dict[str, Any]]:
    studies = {
        refine: {name: study(refine, scheme, quick) for name, scheme in SCHEMES.items()} for refine in ("space", "time")
    }
    columns = {"cells": "d", "steps": "d", "L2 error": ".2e", "L2 order": ".2f", "H1 error": ".2e", "H1 order": ".2f"}
    for refine, by_scheme in studies.items():
        for name, found in by_scheme.items():
            figures = [column[norm] for norm in MARKS for column in (found.norms, found.norm_orders)]
            rows = [(level["cells"][0], level["steps"], *row) for level, *row in zip(found.levels, *figures)]
            table(f"{name}, refined in {refine}", columns, rows)
    panels: list[Panel] = [picture(refine, by_scheme) for refine, by_scheme in studies.items()]
    save(folder, "time_schemes", {"orders": panels})
    return studies


if __name__ == "__main__":
    hurried = "--quick" in sys.argv
    sys.argv = [word for word in sys.argv if word != "--quick"]
    main(output_folder(), hurried)
