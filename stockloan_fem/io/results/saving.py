"""Write the files of a result. docs/results.md describes them."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from stockloan_fem import checks, kinds
from stockloan_fem.calendars import Calendar, in_years
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.io.results import folder, paraview, plots, provenance, window
from stockloan_fem.io.results import result as results
from stockloan_fem.pricing.answer import Answer
from stockloan_fem.problem import Array, Problem
from stockloan_fem.runtime import files
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.stepping.history import History
from stockloan_fem.stepping.marching import Runner, march
from stockloan_fem.stepping.stepper import Stepper


def later_dates(dates: Any, time: float, problem: Problem) -> list[float]:
    """The dates after the valuation date, in order."""
    given = [kinds.TIME.check("dates", date) for date in checks.sequence("dates", dates, "[1.0, 2.0]")]
    found = {date for date in given if checks.date("dates", date, problem.maturity) != time}
    if found and min(found) < time:
        raise InputError(f"dates has {min(found)}, before the valuation date: give times from {time}")
    if found and problem.perpetual:
        raise InputError("dates is given, but a perpetual contract is solved for one date: leave it out")
    return sorted(found)


def refuse_taken(comm: MPI.Intracomm, place: Path, overwrite: bool, mesh: str | None) -> None:
    try:
        files.on_first_rank(comm, lambda: folder.refuse_taken(place, overwrite, mesh is not None))
    except OSError as error:
        raise InputError(f"{place} cannot be used ({files.reason(error)}): name another folder") from error


def written_by(comm: MPI.Intracomm, place: Path, run_id: str) -> bool:
    """Whether the folder holds the results of this very run, which was interrupted after it wrote them."""
    try:
        return files.on_first_rank(comm, lambda: results.read_summary(place).get("run") == run_id)
    except InputError:
        return False


def as_dict(solution: Answer, rates: Sequence[float | None]) -> dict[str, Any]:
    """With the fair loan rate at each point, where the case gives a fee."""
    figures = solution.as_dict()
    for point, rate in zip(figures["points"], rates):
        point["fair_loan_rate"] = rate
    return figures


def save(
    solution: Answer,
    place: Path,
    dates: Any,
    overwrite: bool,
    run: Runner = march,
    history: History | None = None,
    fee: float | None = None,
    rates: Sequence[float | None] = (),
    run_id: str | None = None,
) -> None:
    """Collective. `run` takes the further solves to their end, and `history` spares one if it watched the finest."""
    if solution.origin is None:
        raise InputError("only what price returned can be saved: save that, and name later dates in `dates`")
    dates = in_years("dates", checks.sequence("dates", dates, "[1.0, 2.0]"), solution.calendar)
    plan, later = solution.level.plan, later_dates(dates, solution.time, solution.problem)
    comm, mesh, space = plan.request.comm, plan.method.numerics.mesh, solution.snapshot.space
    refuse_taken(comm, place, overwrite, mesh)
    boundaries = (history if history and history.started else _history(solution, run)).arrays(plan.domain.dim)
    figures = {
        "surface.png": plots.surface(solution),
        "greeks.png": plots.greeks(solution),
        "boundary.png": plots.boundary(solution, boundaries),
    }
    summary: dict[str, Any] = _summary(solution, rates, later) | {"run": run_id}
    draft = files.on_first_rank(comm, lambda: folder.new_draft(place))

    def finish(names: list[str]) -> None:
        contents = {
            results.CASE: provenance.case_file(solution, later, fee).encode(),
            results.PRICES: _prices(summary),
            results.BOUNDARY: _boundaries(summary["states"], boundaries, solution.calendar),
            paraview.COLLECTION: paraview.collection(summary["dates"]),
            **{name: plots.as_png(figure) for name, figure in figures.items()},
        }
        if mesh:
            contents[provenance.MESH] = Path(mesh).read_bytes() if isinstance(mesh, str) else space.as_file()
        names = [*contents, *names]
        contents[results.SUMMARY] = (json.dumps(summary | {"files": names}, indent=1) + "\n").encode()
        for name, content in contents.items():
            files.write(draft / name, content)
        folder.refuse_taken(place, overwrite, bool(mesh))  # the further solves may have taken hours
        folder.publish(draft, names)

    try:
        files.on_first_rank(comm, lambda: folder.begin(draft))
        names = paraview.write_date(solution.snapshot, draft, 0)
        for number, date in enumerate(later, 1):
            names += paraview.write_date(run(Stepper(solution.level, float(date)), []).snapshot, draft, number)
        files.on_first_rank(comm, lambda: finish(names))
    except OSError as error:
        raise SolveError(f"the results could not be written to {place} ({files.reason(error)})") from error
    finally:
        if comm.rank == 0:
            folder.discard(draft)


def _history(solution: Answer, run: Runner) -> History:
    history, problem = window.history(), solution.problem
    if not solution.snapshot.last_step:  # at maturity, or in a steady state
        history.note(solution.snapshot)
    elif problem.obstacles or problem.events:
        run(Stepper(solution.level, solution.time), [history])
    return history


def _summary(solution: Answer, rates: Sequence[float | None], later: list[float]) -> dict[str, Any]:
    calendar, own = solution.calendar, list(solution.points[0].figures)
    return {
        "format": results.FORMAT,
        "version": results.VERSION,
        "states": [state.name for state in solution.problem.states],
        "time": solution.time,
        "scale": solution.problem.scale,
        **as_dict(solution, rates),
        "missed": solution.missed,
        "dates": [solution.time, *later],
        **({"calendar_dates": [str(day) for day in (solution.date, *map(calendar.day, later))]} if calendar else {}),
        **({"figures": own} if own else {}),
        "versions": provenance.versions(),
    }


def _prices(summary: dict[str, Any]) -> bytes:
    points = [results.as_columns(point) | {"converged": summary["stats"]["converged"]} for point in summary["points"]]
    found = dict.fromkeys(name for point in points for name in point)
    names = [name for name in found if name not in results.ERROR_COLUMNS]
    names += [name for name in results.ERROR_COLUMNS if name in found]  # last, so that the others keep their places
    places = [point["at"] if isinstance(point["at"], list) else [point["at"]] for point in summary["points"]]
    rows = [[summary["time"], *at, *map(point.get, names)] for at, point in zip(places, points)]
    if "date" in summary:
        names, rows = [*names, "date"], [[*row, summary["date"]] for row in rows]
    return _csv([["time", *summary["states"], *names], *rows])


def _boundaries(states: list[str], boundaries: dict[str, Array], calendar: Calendar | None) -> bytes:
    rows: list[list[Any]] = [[side, *row] for side, found in boundaries.items() for row in found.tolist()]
    if calendar:
        return _csv([["obstacle", "time", *states, "date"], *([*row, calendar.day(row[1])] for row in rows)])
    return _csv([["obstacle", "time", *states], *rows])


def _csv(rows: Iterable[list[Any]]) -> bytes:
    text = io.StringIO()
    words = ([json.dumps(entry) if isinstance(entry, bool) else entry for entry in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(words)
    return text.getvalue().encode()
