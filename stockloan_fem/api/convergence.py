"""A convergence study: the same contract on nested levels, with observed orders and extrapolation."""

import dataclasses
import math
import time as clock
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.adaptivity.estimate import richardson
from stockloan_fem.errors import InputError
from stockloan_fem.evaluation import norms
from stockloan_fem.io.results import plots
from stockloan_fem.planning import level, memory
from stockloan_fem.planning.plan import Plan, make_plan
from stockloan_fem.planning.request import Request
from stockloan_fem.pricing import table
from stockloan_fem.problem import Array, Expression, events
from stockloan_fem.spaces.splitting import split
from stockloan_fem.stepping import schemes
from stockloan_fem.stepping.marching import Runner
from stockloan_fem.stepping.stepper import Stepper

import dolfinx  # isort: skip

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FIRST_CELLS = {1: [32], 2: [16, 8], 3: [8, 4, 4]}  # by the number of states
LATEX_NORMS = {"L2": "$L^2$", "H1": "$H^1$", "max": r"$L^\infty$"}


class Convergence:
    """What `converge` returns. Arrays are shaped (levels, points), with NaN where a level has too few before it.

    With the `differences` dₖ = Vₖ − Vₖ₋₁ of the `values`, the observed `orders` are pₖ = log₂|dₖ₋₁/dₖ|.
    `extrapolated` is Richardson's Vₖ + dₖ/(2ᵖ − 1), where p is pₖ if that is between ½ and 8, and else the order
    expected of the scheme. `errors` are the distances from the last extrapolated value.

    `norms` has the "L2", "H1" and "max" error of each level: from the `exact` solution if there was one, and else
    from the last level, whose own entries are then NaN.
    """

    def __init__(
        self,
        at: list[Any],
        levels: list[dict[str, Any]],
        values: Array,
        norms: dict[str, Array],
        expected_order: float,
        exact: bool,
        refine: str,
    ) -> None:
        self.at, self.levels, self.values, self.norms = at, levels, values, norms
        self.exact, self.refine = exact, refine
        self._norms_by_default = exact or refine != "both"
        self._reference = "the exact solution" if exact else "the finest level"
        self.differences = np.diff(values, axis=0, prepend=np.nan)
        before = np.roll(self.differences, 1, axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.orders = np.log2(np.abs(before / self.differences))
        self.orders[:2], self.orders[np.isinf(self.orders)] = np.nan, np.nan
        regular = (self.orders > 0.5) & (self.orders < 8) & (before * self.differences > 0)
        self.extrapolated = values + self.differences * richardson(np.where(regular, self.orders, expected_order))
        self.errors = np.abs(values - self.extrapolated[-1])
        logs = {name: np.log2(np.where(errors > 0, errors, np.nan)) for name, errors in norms.items()}
        #: The order of each norm e: log₂(eₖ₋₁/eₖ) at each level k, and by least squares over all the levels.
        self.norm_orders = {name: -np.diff(log, prepend=np.nan) for name, log in logs.items()}
        self.fitted_orders = {name: -_slope(log) for name, log in logs.items()}

    def as_dict(self) -> dict[str, Any]:
        """What `stockloan-fem converge --json` prints."""
        names = {"value": self.values, "difference": self.differences, "order": self.orders}
        names |= {"extrapolated": self.extrapolated, "error": self.errors}
        groups = {"norms": self.norms, "norm_orders": self.norm_orders}
        levels = [
            stats | _json_row(names, k) | {name: _json_row(columns, k) for name, columns in groups.items()}
            for k, stats in enumerate(self.levels)
        ]
        return {"at": self.at, "levels": levels}

    def latex(self) -> str:
        """The norms and their orders, as a `tabular` that needs no package."""
        header = ["cells", "steps", *(word for name in self.norms for word in (f"{LATEX_NORMS[name]} error", "order"))]
        rows = [[_as_latex(entry) for entry in row] for row in self._norm_rows()]
        first, *others = (" & ".join(row) + r" \\" for row in (header, *rows))
        opening = rf"\begin{{tabular}}{{{'r' * len(header)}}}"
        return "\n".join([opening, r"\hline", first, r"\hline", *others, r"\hline", r"\end{tabular}"])

    def plot(self, axes: "Axes | None" = None, norms: bool | None = None) -> "Figure":
        """Draw the `norms`, or else the differences at the points, and return the Matplotlib figure.

        By default it is the norms if `exact` or `refine` was given.
        """
        cells, steps, unknowns = (np.array([row[key] for row in self.levels]) for key in ("cells", "steps", "unknowns"))
        if self._norms_by_default if norms is None else norms:
            along = "cells along the first state" if cells.shape[1] > 1 else "cells"
            sizes, along = (cells[:, 0], along) if (cells[0] != cells[-1]).any() else (steps, "time steps")
            curves = {f"{name}, order {order:.2f}": self.norms[name] for name, order in self.fitted_orders.items()}
            return plots.convergence(axes, sizes, along, curves, f"distance from {self._reference}", guide=False)
        same_steps = len(steps) > 2 and steps[1] == steps[-1]  # as for a regular state
        sizes, along = (unknowns, "unknowns") if same_steps else (steps, "time steps")
        curves = {f"at {at}": np.abs(changes) for at, changes in zip(self.at, self.differences[1:].T)}
        return plots.convergence(axes, sizes[1:], along, curves, "change from the level before", guide=True)

    def _rows(self, columns: Sequence[tuple[Any, str]]) -> list[list[str]]:
        """For each level: its cells, its steps, and its entry in each column, in the column's format."""
        return [
            ["×".join(map(str, stats["cells"])), str(stats["steps"])]
            + ["-" if math.isnan(column[k]) else format(column[k], form) for column, form in columns]
            for k, stats in enumerate(self.levels)
        ]

    def _norm_rows(self) -> list[list[str]]:
        orders = self.norm_orders
        return self._rows([pair for name in self.norms for pair in ((self.norms[name], ".2e"), (orders[name], ".2f"))])

    def __repr__(self) -> str:
        header = ["cells", "steps", "value", "difference", "order", "extrapolated", "error", "seconds"]
        arrays = self.values, self.differences, self.orders, self.extrapolated, self.errors
        formats, blocks = (".10g", ".2e", ".2f", ".10g", ".1e", ".2f"), []
        for j, at in enumerate(self.at):
            columns = [*(array[:, j] for array in arrays), [stats["seconds"] for stats in self.levels]]
            blocks.append(f"at {at}\n{table.aligned(header, self._rows(list(zip(columns, formats))))}")
        if self._norms_by_default:
            header = ["cells", "steps", *(word for name in self.norms for word in (name, "order"))]
            blocks.append(f"distance from {self._reference}\n{table.aligned(header, self._norm_rows())}")
        if self.refine == "both" and self.levels[0]["cells"] == self.levels[-1]["cells"]:
            blocks.append("A mesh from a file is not refined, so these are the errors in time alone.")
        return "\n\n".join(blocks)


def run_study(request: Request, levels: int, run: Runner, exact: Expression | None, refine: str) -> Convergence:
    count, refine = checks.whole("levels", levels, 2, 16), checks.choice("refine", refine, ("both", "space", "time"))
    _check_study(request, exact, refine)
    plan = make_plan(request if request.numerics.fixed else _with_coarse_discretisation(request))
    in_space, in_time = 1 if refine == "time" else 2, 1 if refine == "space" else 2
    if refine == "both" and request.numerics.theta < 0.5:  # an explicit scheme must stay stable
        in_time = 4
    finest = level.fixed(plan, in_space ** (count - 1), in_time ** (count - 1))
    memory.refuse_too_many_steps(int(finest.counts.sum()))
    snapshots, stats, distances = [], [], []
    for k in range(count):
        began = clock.perf_counter()
        if k and in_space > 1 and isinstance(plan.method.numerics.mesh, dolfinx.mesh.Mesh):
            plan = _plan_on_split_mesh(plan)
        solved = run(Stepper(level.fixed(plan, in_space**k, in_time**k)), [])
        snapshots.append(solved.snapshot)
        sizes = {"cells": solved.level.cells, "unknowns": solved.level.unknowns, "steps": solved.steps}
        stats.append(sizes | {"seconds": clock.perf_counter() - began})
        if exact is not None:  # at once, so that a mistake in `exact` shows before the long solves
            distances.append(norms.from_formula(solved.snapshot, exact))
    if exact is None:
        distances = [norms.from_finer(snapshot, snapshots[-1]) for snapshot in snapshots[:-1]]
        distances.append(dict.fromkeys(norms.NAMES, math.nan))
    by_name = {name: np.array([found[name] for found in distances]) for name in norms.NAMES}
    values = np.array([snapshot.values(request.points) for snapshot in snapshots])
    places = request.points.T.tolist() if plan.domain.dim > 1 else request.points[0].tolist()
    return Convergence(places, stats, values, by_name, _expected_order(plan, in_time), exact is not None, refine)


def _check_study(request: Request, exact: Any, refine: str) -> None:
    if request.problem.maturity == request.time:
        raise InputError("time is the maturity, where the payoff is exact: give an earlier time")
    if refine == "space" and isinstance(request.numerics.mesh, str):
        raise InputError('refine = "space" cannot split a mesh from a file: give cells, or a dolfinx.mesh.Mesh')
    if refine == "time" and not request.problem.duration(request.time):
        raise InputError('a perpetual contract has no error in time: give refine = "space"')
    if not (exact is None or callable(exact)):
        raise InputError(f"exact = {checks.show(exact)} is not a function: give one such as lambda t, S: t * S")


def _plan_on_split_mesh(plan: Plan) -> Plan:
    request, mesh = plan.request, plan.method.numerics.mesh
    memory.refuse_too_large([2**plan.domain.dim * level.fixed(plan).cells[0]], plan)
    return make_plan(dataclasses.replace(request, numerics=dataclasses.replace(request.numerics, mesh=split(mesh))))


def _expected_order(plan: Plan, in_time: int) -> float:
    """The order p for which the error falls by 2ᵖ from level to level, if the steps grow by the factor `in_time`."""
    if in_time == 1:
        return plan.request.degree + 1.0
    order = schemes.order_in_time(plan)
    return order * math.log2(in_time) if math.isfinite(order) else 2.0


def _with_coarse_discretisation(request: Request) -> Request:
    cells = FIRST_CELLS[len(request.problem.states)]
    steps = max(20, 4 * len(events.dates(request.problem, request.time)))
    return dataclasses.replace(
        request, numerics=dataclasses.replace(request.numerics, tolerance=None, cells=cells, steps=steps)
    )


def _slope(by_level: Array) -> float:
    known = np.flatnonzero(~np.isnan(by_level))
    return float(np.polyfit(known, by_level[known], 1)[0]) if len(known) > 1 else math.nan


def _json_row(columns: dict[str, Array], level: int) -> dict[str, Any]:
    """Each column's entry for one level, with None for NaN."""
    return {name: np.where(np.isnan(rows), np.array(None), rows).tolist()[level] for name, rows in columns.items()}


def _as_latex(entry: str) -> str:
    if entry == "-":
        return "--"
    digits, _, exponent = entry.partition("e")
    return f"${digits}{f'×10^{{{int(exponent)}}}' if exponent else ''}$".replace("×", r" \times ")
