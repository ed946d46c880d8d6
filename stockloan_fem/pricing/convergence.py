"""A convergence study: the same contract on nested levels, with observed orders and extrapolation."""

import dataclasses
import math
import time as clock
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.adaptivity.estimate import richardson
from stockloan_fem.errors import InputError
from stockloan_fem.planning import level, memory
from stockloan_fem.planning.layout import plan
from stockloan_fem.planning.request import Request
from stockloan_fem.pricing import table
from stockloan_fem.problem import Array, events
from stockloan_fem.stepping.marching import Runner
from stockloan_fem.stepping.stepper import Stepper

FIRST_CELLS = {1: [32], 2: [16, 8], 3: [8, 4, 4]}  # by the number of states


@dataclasses.dataclass(frozen=True)
class Study:
    """Arrays are shaped (levels, points), with NaN where a level has too few before it.

    `extrapolated` is Richardson's, at the observed order where there is one between ½ and 8, and else at the
    time scheme's. `errors` are the distances from the last extrapolated value.
    """

    at: list[Any]
    levels: list[dict[str, Any]]
    values: Array
    differences: Array
    orders: Array
    extrapolated: Array
    errors: Array

    def as_dict(self) -> dict[str, Any]:
        """What `stockloan-fem converge --json` prints."""
        names = {"value": self.values, "difference": self.differences, "order": self.orders}
        names |= {"extrapolated": self.extrapolated, "error": self.errors}
        levels = [
            stats | {name: [None if math.isnan(v) else v for v in rows[i].tolist()] for name, rows in names.items()}
            for i, stats in enumerate(self.levels)
        ]
        return {"at": self.at, "levels": levels}

    def __str__(self) -> str:
        header = ["cells", "steps", "value", "difference", "order", "extrapolated", "error", "seconds"]
        columns = (self.values, ".10g"), (self.differences, ".2e"), (self.orders, ".2f")
        columns += (self.extrapolated, ".10g"), (self.errors, ".1e")  # type: ignore[assignment]
        blocks = []
        for j, at in enumerate(self.at):
            rows = [
                [
                    "×".join(map(str, stats["cells"])),
                    str(stats["steps"]),
                    *("-" if math.isnan(rows[i, j]) else format(rows[i, j], form) for rows, form in columns),
                    f"{stats['seconds']:.2f}",
                ]
                for i, stats in enumerate(self.levels)
            ]
            blocks.append(f"at {at}\n{table.aligned(header, rows)}")
        if self.levels[0]["cells"] == self.levels[-1]["cells"]:
            blocks.append("A mesh from a file is not refined, so these are the errors in time alone.")
        return "\n\n".join(blocks)

    __repr__ = __str__


def study(request: Request, levels: int, run: Runner) -> Study:
    count = checks.whole("levels", levels, 2, 16)
    if request.problem.maturity == request.time:
        raise InputError("time is the maturity, where the payoff is exact: give an earlier time")
    layout = plan(request if request.numerics.fixed else _coarse(request))
    pace = 4 if request.numerics.theta < 0.5 else 2  # an explicit scheme must stay stable
    memory.refuse_too_many_steps(int(level.fixed(layout, 2 ** (count - 1), pace ** (count - 1)).counts.sum()))
    values, stats = [], []
    for k in range(count):
        began = clock.perf_counter()
        solved = run(Stepper(level.fixed(layout, 2**k, pace**k)), [])
        values.append(solved.snapshot.values(request.points))
        sizes = {"cells": solved.level.cells, "unknowns": solved.level.unknowns, "steps": solved.steps}
        stats.append(sizes | {"seconds": clock.perf_counter() - began})
    places = request.points.T.tolist() if layout.dim > 1 else request.points[0].tolist()
    return Study(places, stats, *_extrapolated(np.array(values), 1.0 if request.numerics.theta > 0.5 else 2.0))


def _coarse(request: Request) -> Request:
    cells = FIRST_CELLS[len(request.problem.states)]
    steps = max(20, 4 * len(events.dates(request.problem, request.time)))
    return dataclasses.replace(
        request, numerics=dataclasses.replace(request.numerics, tolerance=None, cells=cells, steps=steps)
    )


def _extrapolated(values: Array, order: float) -> tuple[Array, Array, Array, Array, Array]:
    differences = np.diff(values, axis=0, prepend=np.nan)
    before = np.roll(differences, 1, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        orders = np.log2(np.abs(before / differences))
    orders[:2], orders[np.isinf(orders)] = np.nan, np.nan
    steady = (orders > 0.5) & (orders < 8) & (before * differences > 0)
    extrapolated = values + differences * richardson(np.where(steady, orders, order))
    return values, differences, orders, extrapolated, np.abs(values - extrapolated[-1])
