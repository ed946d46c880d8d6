"""How a checkpoint describes its case and each solve, so that any later release can tell which solves it may use."""

import dataclasses
import itertools
import json
from typing import Any

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.io.cases.case import Case, as_tables, build_case
from stockloan_fem.planning import timegrid
from stockloan_fem.problem.numerics import Numerics
from stockloan_fem.runtime import files
from stockloan_fem.stepping.stepper import Stepper

type SavedSolve = dict[str, Any]  # the "level" from `describe`, and "numbers", "fields", "records" and "parts"

SAME_VERTEX = 1e-9  # relative to the vertex's coordinate plus the width of the cell beside it
SAME_NUMBER = 1e-11  # relative: above another processor's rounding, and below any change made for a derivative
MESH = "[numerics] mesh"


def fingerprint(case: Case) -> dict[str, Any]:
    """Every key that the results depend on. A mesh is identified by its checksum, wherever the file now is."""
    keys = _keys(case)
    if MESH in keys:
        try:
            keys[MESH] = files.checksum(keys[MESH])
        except OSError as error:
            raise InputError(f"mesh = {keys[MESH]!r} cannot be read ({error.strerror}): check the path") from error
    return keys


def with_defaults(saved: dict[str, Any]) -> dict[str, Any]:
    """An earlier release's fingerprint, with the defaults of the keys that have been added since."""
    tables: dict[str, Any] = {}
    for name, value in saved.items():
        table, _, key = name[1:].partition("] ")
        tables.setdefault(table, {})[key] = value
    try:
        return _keys(build_case(tables))
    except InputError:  # it has a later release's keys, and the comparison will name the first
        return saved


def _keys(case: Case) -> dict[str, Any]:
    tables = as_tables(case.contract, case.market, Numerics(**case.numerics), case.report)
    del tables["numerics"]["time_limit"]
    if tables["numerics"].get("time_scheme") == "theta":  # earlier releases left it out; each solve names its scheme
        del tables["numerics"]["time_scheme"]
    return dict(json_copy({f"[{name}] {key}": value for name, keys in tables.items() for key, value in keys.items()}))


def describe(stepper: Stepper, own: bool) -> dict[str, Any]:
    """The stepper's discretisation. `own` says that it solves the case's problem, not one perturbed for a Greek."""
    level, equation = stepper.level, stepper.level.plan.today.equation
    description = {
        "cells": level.cells,
        "degree": level.plan.request.degree,
        "steps": [run.count for run in stepper.runs],
        "until": stepper.runs[-1].early,
        "vertices": level.axes,
        "shear": [] if (shear := level.plan.domain.shear(level.axes)) is None else shear,
        "runs": [dataclasses.asdict(run) for run in stepper.runs],
        "method": [level.plan.method.transport, *equation.coordinates],
        "sweep_order": level.plan.method.sweep_order,
        "growth": [*equation.frame.growth, equation.value_growth],
        "varied": None if own else _samples(stepper),
    }
    return dict(json_copy(description))


def _samples(stepper: Stepper) -> list[float]:
    """The equation's coefficients and data at a few points, by which perturbed problems are told apart."""
    equation, box = stepper.level.plan.today.equation, stepper.space.box
    problem, y = equation.problem, box[:, :1] + np.diff(box) * np.array([0.011, 0.13, 0.71])
    (t,) = equation.during(0.37)
    data = [equation.data(f, t, y) for f in (problem.cash_flow, problem.lower, problem.upper) if f is not None]
    found = [equation.diffusion(t, y), equation.drift(t, y), equation.discount(t, y), *data]
    return list(np.concatenate([np.ravel(values) for values in found]))


def same_equation(saved: dict[str, Any], ours: dict[str, Any]) -> bool:
    """Whether two descriptions are of the same equation in the same coordinates, on whatever mesh and steps."""
    if (saved["varied"] is None) != (ours["varied"] is None) or saved.get("sweep_order", []) != ours["sweep_order"]:
        return False
    exact = all(saved.get(key, ours[key]) == ours[key] for key in ("degree", "until", "method"))
    return exact and all(_close(saved.get(key, ours[key]) or [], ours[key] or []) for key in ("growth", "varied"))


def same_solve(solve: SavedSolve, ours: dict[str, Any]) -> bool:
    """Whether the stepper that `ours` describes may resume from the saved solve."""
    saved = solve["level"]
    return same_equation(saved, ours) and _same_mesh(saved, ours) and same_steps(solve, ours["runs"])


def _same_mesh(saved: dict[str, Any], ours: dict[str, Any]) -> bool:
    if saved["cells"] != ours["cells"] or not _close(saved.get("shear", ours["shear"]), ours["shear"], SAME_VERTEX):
        return False
    return all(
        (np.abs(np.subtract(old, new)) <= SAME_VERTEX * (np.abs(new) + np.gradient(new))).all()
        for old, new in zip(saved["vertices"], ours["vertices"])
    )


def same_steps(solve: SavedSolve, runs: list[dict[str, Any]]) -> bool:
    saved, numbers = solve["level"], solve["numbers"]
    if saved["steps"] != [run["count"] for run in runs]:
        return False
    if "runs" in saved:
        keys = "early", "size", "theta", "restarts"
        return all(_close([run[key] for run in saved["runs"]], [run[key] for run in runs]) for key in keys)
    # Format 1 kept the counts alone, so only its last step can be compared.
    last = next(itertools.islice(timegrid.steps([timegrid.Run(**run) for run in runs]), numbers["index"] - 1, None))
    return _close(
        [numbers["time"], numbers["scheme"]["theta"], numbers["scheme"]["size"]], [last.early, last.theta, last.size]
    )


def _close(saved: list[float], ours: list[float], tolerance: float = SAME_NUMBER) -> bool:
    return len(saved) == len(ours) and np.allclose(saved, ours, rtol=tolerance, atol=1e-3 * tolerance)


def json_copy(value: Any) -> Any:
    """A copy as JSON gives it back, which keeps every bit of a float."""
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))
