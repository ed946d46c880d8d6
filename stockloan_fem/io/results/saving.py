"""Write the files of a result. docs/results.md describes them."""

import csv
import io
import json
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from stockloan_fem import checks
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.io import files
from stockloan_fem.io.results import folder, paraview, plots, provenance
from stockloan_fem.io.results import result as results
from stockloan_fem.io.results.history import History
from stockloan_fem.problem import Array
from stockloan_fem.solution import Solution, Solved, march
from stockloan_fem.stepper import Stepper

type March = Callable[[Stepper, Sequence[Callable[[Stepper], Any]]], Solved]


def later_dates(dates: Any, time: float, maturity: float) -> list[float]:
    """The dates after the valuation date, in order."""
    found = {checks.date("dates", date, maturity) for date in checks.sequence("dates", dates, "[1.0, 2.0]")} - {time}
    if found and min(found) < time:
        raise InputError(f"dates has {min(found)}, before the valuation date: give times from {time}")
    if found and maturity == math.inf:
        raise InputError("dates is given, but a perpetual contract is solved for one date: leave it out")
    return sorted(found)


def refuse_taken(comm: Any, place: Path, overwrite: bool, mesh: str | None) -> None:
    try:
        files.on_first_rank(comm, lambda: folder.refuse_taken(place, overwrite, mesh is not None))
    except OSError as error:
        raise InputError(f"{place} cannot be used ({files.reason(error)}): name another folder") from error


def written_by(comm: Any, place: Path, run_id: str) -> bool:
    """Whether the folder holds the results of this very run, which was interrupted after it wrote them."""
    try:
        return files.on_first_rank(comm, lambda: results.read_summary(place).get("run") == run_id)
    except InputError:
        return False


def as_dict(solution: Solution, rates: Sequence[float | None]) -> dict[str, Any]:
    """With the fair loan rate at each point, where the case gives a fee."""
    figures = solution.as_dict()
    for point, rate in zip(figures["points"], rates):
        point["fair_loan_rate"] = rate
    return figures


def save(
    solution: Solution,
    place: Path,
    dates: Any,
    overwrite: bool,
    *,
    run: March = march,
    history: History | None = None,
    fee: float | None = None,
    rates: Sequence[float | None] = (),
    missed: str | None = None,
    run_id: str | None = None,
) -> None:
    """Collective. `run` takes the further solves to their end, and `history` spares one if it watched the finest."""
    if not solution._case:
        raise InputError("only what price returned can be saved: save that, and name later dates in `dates`")
    comm, level, problem = solution._snapshot.space.comm, solution._parts[-1][1].level, solution.problem
    later, mesh = later_dates(dates, solution.time, problem.maturity), level.layout.numerics.mesh
    refuse_taken(comm, place, overwrite, mesh)
    if history is None or not history.rows:
        history = History()
        if solution._snapshot.exact or problem.maturity == math.inf:
            history.note(solution._snapshot)
        elif problem.lower is not None or problem.upper is not None or problem.events:
            run(Stepper(level, solution.time), [history])
    states = [state.name for state in problem.states]
    boundaries = history.arrays(len(states))
    figures = {
        "surface.png": plots.surface(solution),
        "greeks.png": plots.greeks(solution),
        "boundary.png": plots.boundary(solution, boundaries),
    }
    if missed is None and solution.stats["converged"] is False:
        missed = f"the tolerance {solution.stats['tolerance']:.1e} was not shown to be met"
    summary = {
        "format": results.FORMAT,
        "version": results.VERSION,
        "states": states,
        "time": solution.time,
        "scale": problem.scale,
        **as_dict(solution, rates),
        "missed": missed,
        "dates": [solution.time, *later],
        "versions": provenance.versions(),
        "run": run_id,
    }
    draft = files.on_first_rank(comm, lambda: folder.new_draft(place))

    def finish(names: list[str]) -> None:
        contents = {
            results.CASE: provenance.case_file(solution, later, fee).encode(),
            results.PRICES: _prices(summary),
            results.BOUNDARY: _boundaries(states, boundaries),
            paraview.COLLECTION: paraview.collection([solution.time, *later]),
            **{name: plots.as_png(figure) for name, figure in figures.items()},
            **({provenance.MESH: Path(mesh).read_bytes()} if mesh else {}),
        }
        names = [*contents, *names]
        contents[results.SUMMARY] = (json.dumps(summary | {"files": names}, indent=1) + "\n").encode()
        for name, content in contents.items():
            files.write(draft / name, content)
        folder.refuse_taken(place, overwrite, bool(mesh))  # the further solves may have taken hours
        folder.publish(draft, names)

    try:
        files.on_first_rank(comm, lambda: folder.begin(draft))
        names = paraview.write_date(solution._snapshot, draft, 0)
        for number, date in enumerate(later, 1):
            names += paraview.write_date(run(Stepper(level, date), []).snapshot, draft, number)
        files.on_first_rank(comm, lambda: finish(names))
    except OSError as error:
        raise SolveError(f"the results could not be written to {place} ({files.reason(error)})") from error
    finally:
        if comm.rank == 0:
            folder.discard(draft)


def _prices(summary: dict[str, Any]) -> bytes:
    points = [results.as_columns(point) | {"converged": summary["stats"]["converged"]} for point in summary["points"]]
    found = dict.fromkeys(name for point in points for name in point)
    names = [name for name in found if name not in results.ERROR_COLUMNS]
    names += [name for name in results.ERROR_COLUMNS if name in found]  # last, so that the others keep their places
    places = [point["at"] if isinstance(point["at"], list) else [point["at"]] for point in summary["points"]]
    rows = [[summary["time"], *at, *map(point.get, names)] for at, point in zip(places, points)]
    return _csv([["time", *summary["states"], *names], *rows])


def _boundaries(states: list[str], boundaries: dict[str, Array]) -> bytes:
    rows = [[side, *row] for side, found in boundaries.items() for row in found.tolist()]
    return _csv([["obstacle", "time", *states], *rows])


def _csv(rows: Iterable[list[Any]]) -> bytes:
    text = io.StringIO()
    words = ([json.dumps(entry) if isinstance(entry, bool) else entry for entry in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(words)
    return text.getvalue().encode()
