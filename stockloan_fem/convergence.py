"""A convergence study: the same contract on nested levels, with observed orders and extrapolation."""

import dataclasses
import math
import time as clock
from collections.abc import Callable
from typing import Any

import numpy as np

from stockloan_fem import checks, limits, table
from stockloan_fem.discretisation import level, timegrid
from stockloan_fem.errors import InputError
from stockloan_fem.problem import Array
from stockloan_fem.solution import march
from stockloan_fem.solve import Request
from stockloan_fem.stepper import Stepper


@dataclasses.dataclass(frozen=True)
class Convergence:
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

    def plot(self, axes: Any = None) -> Any:
        """Draw the differences against the steps, and return the Matplotlib figure."""
        from stockloan_fem.io.results import plots

        return plots.convergence(self, axes)


def converge(
    contract: Any,
    market: Any = None,
    *,
    at: Any = None,
    time: float = 0.0,
    levels: int = 4,
    callback: Callable[[Stepper], Any] | None = None,
    comm: Any = None,
    **numerics: Any,
) -> Convergence:
    """Solve on so many `levels`, each with twice the cells and steps of the one before.

    The first is the fixed discretisation in `numerics`, or else a coarse one. An explicit scheme takes four
    times the steps, to stay stable. On a mesh from a file only the steps are doubled.
    """
    count = checks.whole("levels", levels, 2, 16)
    request = Request.of(contract, market, at, time, comm, numerics)
    problem, given = request.problem, request.numerics
    if problem.maturity == request.time:
        raise InputError("time is the maturity, where the payoff is exact: give an earlier time")
    if not given.fixed:
        cells = [32] if len(problem.states) == 1 else [16, 8]
        steps = max(20, 4 * len(timegrid.dates(problem, request.time)))
        request = dataclasses.replace(
            request, numerics=dataclasses.replace(given, tolerance=None, cells=cells, steps=steps)
        )
    layout, pace = request.lay_out(), 4 if given.theta < 0.5 else 2
    finest = level.fixed(layout, 2 ** (count - 1), pace ** (count - 1))
    limits.refuse_too_many_steps(int(finest.steps.sum()))
    values, stats = [], []
    for k in range(count):
        began = clock.perf_counter()
        solved = march(Stepper(level.fixed(layout, 2**k, pace**k)), [callback] if callback else [])
        values.append(solved.snapshot.values(request.points))
        stats.append(
            {
                "cells": solved.level.cells,
                "unknowns": solved.level.unknowns,
                "steps": solved.steps,
                "seconds": clock.perf_counter() - began,
            }
        )
    found = np.array(values)
    differences = np.diff(found, axis=0, prepend=np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        orders = np.log2(np.abs(np.roll(differences, 1, axis=0) / differences))
    orders[:2], orders[np.isinf(orders)] = np.nan, np.nan
    steady = (orders > 0.5) & (orders < 8) & (np.roll(differences, 1, axis=0) * differences > 0)
    extrapolated = found + differences / (2 ** np.where(steady, orders, 1.0 if given.theta > 0.5 else 2.0) - 1)
    places = request.points.T.tolist() if layout.dim == 2 else request.points[0].tolist()
    return Convergence(places, stats, found, differences, orders, extrapolated, np.abs(found - extrapolated[-1]))
