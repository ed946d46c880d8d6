"""Write the files of a result. docs/results.md describes them."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from stockloan_fem import checks, kinds
from stockloan_fem.calendars import Calendar, in_years
from stockloan_fem.errors import InputError
from stockloan_fem.io.results import folder, paraview, plots, provenance, window
from stockloan_fem.io.results import result as results
from stockloan_fem.pricing.points import Point
from stockloan_fem.pricing.solve import PricingTask
from stockloan_fem.problem import Array, Problem
from stockloan_fem.runtime import files
from stockloan_fem.stepping.history import History
from stockloan_fem.stepping.marching import Runner, WeightedLevel, march
from stockloan_fem.stepping.stepper import Stepper


def later_dates(dates: Any, time: float, problem: Problem) -> list[float]:
    """Check the `dates` of the ParaView files, and return those after the valuation date `time`, in order."""
    given = [kinds.TIME.check("dates", date) for date in checks.sequence("dates", dates, "[1.0, 2.0]")]
    found = {date for date in given if checks.date("dates", date, problem.maturity) != time}
    if found and min(found) < time:
        raise InputError(f"dates has {min(found)}, before the valuation date: give times from {time}")
    if found and problem.perpetual:
        raise InputError("dates is given, but a perpetual contract is solved for one date: leave it out")
    return sorted(found)


def save(
    place: Path,
    task: PricingTask,
    parts: Sequence[WeightedLevel],
    points: Sequence[Point],
    summary: dict[str, Any],
    dates: Any,
    overwrite: bool,
    run: Runner = march,
    history: History | None = None,
    run_id: str | None = None,
) -> None:
    """Write the result folder. `summary` is the JSON output, with the key "missed". Collective.

    `run` does the further solves. A `history` that observed the finest level saves the one for the exercise boundary.
    """
    level, snapshot, calendar = parts[-1][1].level, parts[-1][1].snapshot, task.calendar
    problem, comm, mesh = task.request.problem, task.request.comm, level.plan.method.numerics.mesh
    dates = in_years("dates", checks.sequence("dates", dates, "[1.0, 2.0]"), calendar)
    time, later = snapshot.time, later_dates(dates, snapshot.time, problem)
    folder.refuse_taken(comm, place, overwrite, bool(mesh))
    if not (history and history.started):
        history = window.history()
        if not snapshot.last_step:  # at maturity, or in a steady state
            history.record(snapshot)
        elif problem.obstacles or problem.events:
            run(Stepper(level, time), [history])
    boundaries, pictures = history.arrays(len(problem.states)), plots.SolutionPlots(parts, points)
    figures = {
        "surface.png": pictures.value(),
        "greeks.png": pictures.greeks(),
        "boundary.png": pictures.exercise_boundary(boundaries),
    }
    summary = {
        "format": results.FORMAT,
        "version": results.VERSION,
        "states": [state.name for state in problem.states],
        "time": time,
        "scale": problem.scale,
        **summary,
        "dates": [time, *later],
        **({"calendar_dates": [summary["date"], *(str(calendar.day(t)) for t in later)]} if calendar else {}),
        **({"figures": list(points[0].figures)} if points[0].figures else {}),
        "versions": provenance.versions(),
        "run": run_id,
    }

    def write_the_rest(staging: Path, names: list[str]) -> list[str]:
        contents = {
            results.CASE: provenance.case_file(task, points, summary["stats"], summary["dates"]).encode(),
            results.PRICES: _prices_csv(summary),
            results.BOUNDARY: _boundary_csv(summary["states"], boundaries, calendar),
            paraview.COLLECTION: paraview.collection(summary["dates"]),
            **{name: plots.as_png(figure) for name, figure in figures.items()},
        }
        if mesh:
            contents[provenance.MESH] = Path(mesh).read_bytes() if isinstance(mesh, str) else snapshot.space.as_file()
        names = [*contents, *names]
        contents[results.SUMMARY] = (json.dumps(summary | {"files": names}, indent=1) + "\n").encode()
        for name, content in contents.items():
            files.write(staging / name, content)
        return names

    with folder.staging_folder(comm, place) as staging:
        names = paraview.write_date(snapshot, staging, 0)
        for number, date in enumerate(later, 1):
            names += paraview.write_date(run(Stepper(level, float(date)), []).snapshot, staging, number)
        names = files.on_first_rank(comm, lambda: write_the_rest(staging, names))
        folder.refuse_taken(comm, place, overwrite, bool(mesh))  # the further solves may have taken hours
        files.on_first_rank(comm, lambda: folder.publish(staging, names))


def _prices_csv(summary: dict[str, Any]) -> bytes:
    points = [results.as_columns(point) | {"converged": summary["stats"]["converged"]} for point in summary["points"]]
    found = dict.fromkeys(name for point in points for name in point)
    names = [name for name in found if name not in results.ERROR_COLUMNS]
    names += [name for name in results.ERROR_COLUMNS if name in found]  # last, so that the others keep their places
    places = [point["at"] if isinstance(point["at"], list) else [point["at"]] for point in summary["points"]]
    rows = [[summary["time"], *at, *map(point.get, names)] for at, point in zip(places, points)]
    if "date" in summary:
        names, rows = [*names, "date"], [[*row, summary["date"]] for row in rows]
    return _csv([["time", *summary["states"], *names], *rows])


def _boundary_csv(states: list[str], boundaries: dict[str, Array], calendar: Calendar | None) -> bytes:
    rows: list[list[Any]] = [[side, *row] for side, found in boundaries.items() for row in found.tolist()]
    if calendar:
        return _csv([["obstacle", "time", *states, "date"], *([*row, calendar.day(row[1])] for row in rows)])
    return _csv([["obstacle", "time", *states], *rows])


def _csv(rows: Iterable[list[Any]]) -> bytes:
    text = io.StringIO()
    words = ([json.dumps(entry) if isinstance(entry, bool) else entry for entry in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(words)
    return text.getvalue().encode()
