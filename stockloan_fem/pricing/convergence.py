"""A convergence study: the same contract on nested levels, with observed orders and extrapolation."""

import dataclasses
import math
import time as clock
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.adaptivity.estimate import richardson
from stockloan_fem.errors import InputError
from stockloan_fem.evaluation import norms
from stockloan_fem.evaluation.snapshot import Snapshot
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

FIRST_CELLS = {1: [32], 2: [16, 8], 3: [8, 4, 4]}  # by the number of states
REFINEMENTS = "both", "space", "time"
LATEX_NORMS = {"L2": "$L^2$", "H1": "$H^1$", "max": r"$L^\infty$"}


@dataclasses.dataclass(frozen=True)
class Study:
    """Arrays are shaped (levels, points), with NaN where a level has too few before it.

    `extrapolated` is Richardson's, at the observed order where there is one between ½ and 8, and else at the
    time scheme's. `errors` are the distances from the last extrapolated value.

    `norms` has the "L2", "H1" and "max" error of each level: from the `exact` solution if there was one, and else
    from the last level, whose own is then NaN.
    """

    at: list[Any]
    levels: list[dict[str, Any]]
    values: Array
    differences: Array
    orders: Array
    extrapolated: Array
    errors: Array
    norms: dict[str, Array]
    exact: bool
    refine: str

    @property
    def norm_orders(self) -> dict[str, Array]:
        """From each level's norms and those of the level before."""
        return {name: -np.diff(_log2(errors), prepend=np.nan) for name, errors in self.norms.items()}

    @property
    def fitted_orders(self) -> dict[str, float]:
        """By least squares, over all the levels."""
        return {name: -_slope(_log2(errors)) for name, errors in self.norms.items()}

    @property
    def shows_norms(self) -> bool:
        """Whether the table and the picture have them, unasked."""
        return self.exact or self.refine != "both"

    @property
    def reference(self) -> str:
        return "the exact solution" if self.exact else "the finest level"

    def as_dict(self) -> dict[str, Any]:
        """What `stockloan-fem converge --json` prints."""
        names = {"value": self.values, "difference": self.differences, "order": self.orders}
        names |= {"extrapolated": self.extrapolated, "error": self.errors}
        levels = [
            stats | {name: [None if math.isnan(v) else v for v in rows[i].tolist()] for name, rows in names.items()}
            for i, stats in enumerate(self.levels)
        ]
        for name, columns in (("norms", self.norms), ("norm_orders", self.norm_orders)):
            for i, row in enumerate(levels):
                row[name] = {
                    key: None if math.isnan(column[i]) else float(column[i]) for key, column in columns.items()
                }
        return {"at": self.at, "levels": levels}

    def latex(self) -> str:
        """The norms and their orders, as a `tabular` that needs no package."""
        header = ["cells", "steps", *(word for name in self.norms for word in (f"{LATEX_NORMS[name]} error", "order"))]
        rows = [[_as_latex(entry) for entry in row] for row in self._norm_rows()]
        first, *others = (" & ".join(row) + r" \\" for row in (header, *rows))
        opening = rf"\begin{{tabular}}{{{'r' * len(header)}}}"
        return "\n".join([opening, r"\hline", first, r"\hline", *others, r"\hline", r"\end{tabular}"])

    def _norm_rows(self) -> list[list[str]]:
        orders = self.norm_orders
        columns = [pair for name in self.norms for pair in ((self.norms[name], ".2e"), (orders[name], ".2f"))]
        return [
            [*_sizes(stats), *(_entry(column[i], form) for column, form in columns)]
            for i, stats in enumerate(self.levels)
        ]

    def __str__(self) -> str:
        header = ["cells", "steps", "value", "difference", "order", "extrapolated", "error", "seconds"]
        columns = (self.values, ".10g"), (self.differences, ".2e"), (self.orders, ".2f")
        columns += (self.extrapolated, ".10g"), (self.errors, ".1e")  # type: ignore[assignment]
        blocks = []
        for j, at in enumerate(self.at):
            rows = [
                [
                    *_sizes(stats),
                    *(_entry(rows[i, j], form) for rows, form in columns),
                    f"{stats['seconds']:.2f}",
                ]
                for i, stats in enumerate(self.levels)
            ]
            blocks.append(f"at {at}\n{table.aligned(header, rows)}")
        if self.shows_norms:
            header = ["cells", "steps", *(word for name in self.norms for word in (name, "order"))]
            blocks.append(f"distance from {self.reference}\n{table.aligned(header, self._norm_rows())}")
        if self.refine == "both" and self.levels[0]["cells"] == self.levels[-1]["cells"]:
            blocks.append("A mesh from a file is not refined, so these are the errors in time alone.")
        return "\n\n".join(blocks)

    __repr__ = __str__


def study(request: Request, levels: int, run: Runner, exact: Expression | None = None, refine: str = "both") -> Study:
    count, refine = checks.whole("levels", levels, 2, 16), checks.choice("refine", refine, REFINEMENTS)
    _refuse_pointless(request, exact, refine)
    plan = make_plan(request if request.numerics.fixed else _coarse(request))
    in_space, in_time = 1 if refine == "time" else 2, 1 if refine == "space" else 2
    if refine == "both" and request.numerics.theta < 0.5:  # an explicit scheme must stay stable
        in_time = 4
    finest = level.fixed(plan, in_space ** (count - 1), in_time ** (count - 1))
    memory.refuse_too_many_steps(int(finest.counts.sum()))
    snapshots, stats, distances = [], [], []
    for k in range(count):
        began = clock.perf_counter()
        if k and in_space > 1 and isinstance(plan.method.numerics.mesh, dolfinx.mesh.Mesh):
            plan = _on_a_split_mesh(plan)
        solved = run(Stepper(level.fixed(plan, in_space**k, in_time**k)), [])
        snapshots.append(solved.snapshot)
        sizes = {"cells": solved.level.cells, "unknowns": solved.level.unknowns, "steps": solved.steps}
        stats.append(sizes | {"seconds": clock.perf_counter() - began})
        if exact is not None:  # at once, so that a fault in it shows before the long solves
            distances.append(norms.from_formula(solved.snapshot, exact))
    distances = distances or _from_the_finest(snapshots)
    by_name = {name: np.array([found[name] for found in distances]) for name in norms.NAMES}
    values = np.array([snapshot.values(request.points) for snapshot in snapshots])
    places = request.points.T.tolist() if plan.domain.dim > 1 else request.points[0].tolist()
    return Study(places, stats, *_extrapolated(values, _order(plan, in_time)), by_name, exact is not None, refine)


def _refuse_pointless(request: Request, exact: Any, refine: str) -> None:
    if request.problem.maturity == request.time:
        raise InputError("time is the maturity, where the payoff is exact: give an earlier time")
    if refine == "space" and isinstance(request.numerics.mesh, str):
        raise InputError('refine = "space" cannot split a mesh from a file: give cells, or a dolfinx.mesh.Mesh')
    if refine == "time" and not request.problem.duration(request.time):
        raise InputError('a perpetual contract has no error in time: give refine = "space"')
    if not (exact is None or callable(exact)):
        raise InputError(f"exact = {checks.show(exact)} is not a function: give one such as lambda t, S: t * S")


def _on_a_split_mesh(plan: Plan) -> Plan:
    request, mesh = plan.request, plan.method.numerics.mesh
    memory.refuse_too_large([2**plan.domain.dim * level.fixed(plan).cells[0]], plan)
    return make_plan(dataclasses.replace(request, numerics=dataclasses.replace(request.numerics, mesh=split(mesh))))


def _from_the_finest(snapshots: list[Snapshot]) -> list[dict[str, float]]:
    *others, finest = snapshots
    return [*(norms.from_finer(snapshot, finest) for snapshot in others), dict.fromkeys(norms.NAMES, math.nan)]


def _order(plan: Plan, in_time: int) -> float:
    """The one to expect from level to level, if each has so many times the steps."""
    if in_time == 1:
        return plan.request.degree + 1.0
    order = schemes.order_in_time(plan)
    return order * math.log2(in_time) if math.isfinite(order) else 2.0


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


def _log2(errors: Array) -> Array:
    return np.log2(np.where(errors > 0, errors, np.nan))


def _slope(by_level: Array) -> float:
    known = np.flatnonzero(~np.isnan(by_level))
    return float(np.polyfit(known, by_level[known], 1)[0]) if len(known) > 1 else math.nan


def _sizes(stats: dict[str, Any]) -> list[str]:
    return ["×".join(map(str, stats["cells"])), str(stats["steps"])]


def _entry(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _as_latex(entry: str) -> str:
    if entry == "-":
        return "--"
    digits, _, exponent = entry.partition("e")
    return f"${digits}{f'×10^{{{int(exponent)}}}' if exponent else ''}$".replace("×", r" \times ")
