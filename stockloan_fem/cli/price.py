"""`stockloan-fem price`: price case files in turn. A bad case does not stop the others."""

import argparse
import contextlib
import functools
import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stockloan_fem import checks
from stockloan_fem.api.lending import fair_rates_of_case
from stockloan_fem.api.solution import Solution
from stockloan_fem.cli import console
from stockloan_fem.cli.console import FAILED, STOPPED, WORLD, Progress, complain, exit_status, on_first_rank, say
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.io.cases.case import Case, read_case
from stockloan_fem.io.checkpoints.checkpoint import Checkpoints
from stockloan_fem.io.checkpoints.store import Store
from stockloan_fem.io.results import folder, saving, window
from stockloan_fem.pricing import implied
from stockloan_fem.pricing.solve import make_task, solve
from stockloan_fem.runtime import interrupts
from stockloan_fem.runtime.interrupts import Signals, Stopped
from stockloan_fem.stepping.marching import Observer, Solved, march
from stockloan_fem.stepping.stepper import Stepper


def run(options: argparse.Namespace) -> int:
    if options.checkpoint_every is not None:
        checks.positive("--checkpoint-every", options.checkpoint_every)
    restartable = options.resume or options.checkpoint_every is not None
    try:
        with Signals() if restartable else contextlib.nullcontext() as signals:
            return _price_all(options, signals)
    except Stopped as stop:
        complain(str(stop))
        return STOPPED if stop.saved else FAILED


def _price_all(options: argparse.Namespace, signals: Signals | None) -> int:
    status = 0
    finished: dict[Path, Store] = {}
    for number, (path, out) in enumerate(zip(options.cases, _output_folders(options.cases, options.out))):
        if number and signals and WORLD.allreduce(signals.caught):
            raise Stopped(f"stopped by a signal before {path}: --resume goes on from there")
        tell = functools.partial(complain, about=path)
        try:
            with console.warnings_to(tell):
                case = on_first_rank(functools.partial(read_case, path))
                if signals:
                    result = _price_restartably(path, case, out, options, signals, finished)
                else:
                    result = _price(path, case, out, None, options)
            for message, error_status in result.get("faults", []):
                tell(message)
                status = max(status, error_status)
            if result["missed"]:
                raise SolveError(result["missed"])
        except (InputError, SolveError) as error:
            tell(str(error))
            status = max(status, exit_status(error))
    for store in finished.values():
        store.remove()
    return status


def _output_folders(cases: list[Path], out: Path | None) -> list[Path | None]:
    """The folder for each case's results. Names differ in more than letter case, which some file systems ignore."""
    if out is None or len(cases) == 1:
        return [out] * len(cases)
    names: dict[str, str] = {}
    for path in cases:
        stem = path.stem.strip(".") or "case"
        choices = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
        name = next(name for name in choices if name.casefold() not in names)
        names[name.casefold()] = name
    return [out / name for name in names.values()]


def _checkpoint_beside(path: Path) -> Path:
    if not path.is_file() or (path.is_symlink() and path.absolute().parts[1] in ("dev", "proc")):
        raise InputError("a case from a pipe or a device has no folder for its checkpoint: name one with --out")
    return path.with_name(f"{path.name.removesuffix('.toml')}.checkpoint")


def _price_restartably(
    path: Path, case: Case, out: Path | None, options: argparse.Namespace, signals: Signals, finished: dict[Path, Store]
) -> dict[str, Any]:
    """As `_price`, with a checkpoint. Its store is added to `finished`, to be removed once every case is done."""
    place = out / "checkpoint" if out else on_first_rank(lambda: _checkpoint_beside(path))
    checkpoints = Checkpoints(place, case, options.checkpoint_every, signals, WORLD, complain)
    with contextlib.closing(checkpoints.store):
        checkpoints.open(options.resume or place in finished, options.overwrite)
        result = checkpoints.result
        if result and (not out or folder.written_by(WORLD, out, checkpoints.run_id)):
            _show(path, result, options)
        else:
            with interrupts.checked_by(functools.partial(checkpoints.stop_if_asked, "between two solves")):
                result = _price(path, case, out, checkpoints, options)
            checkpoints.finish(result)
    finished[place] = checkpoints.store
    return result


def _price(
    path: Path, case: Case, out: Path | None, checkpoints: Checkpoints | None, options: argparse.Namespace
) -> dict[str, Any]:
    """Solve, save and print one case. Returns what was printed, in a form that a checkpoint can keep."""
    report, overwrite, run_id = case.report, options.overwrite, checkpoints.run_id if checkpoints else None
    if out:
        overwrite = overwrite or bool(run_id and folder.written_by(WORLD, out, run_id))
        saving.later_dates(report.dates, report.time, case.contract.problem(case.market))
        folder.refuse_taken(WORLD, out, overwrite, case.numerics.get("mesh") is not None)
    # With a fixed discretisation the first solve is the final one, so it can record the exercise boundary as it goes.
    history = window.history()
    first_solve_only: list[Observer] = [history] if out and "steps" in case.numerics else []
    with contextlib.closing(Progress(path.name)) as progress:

        def run_solve(stepper: Stepper, observers: Sequence[Observer]) -> Solved:
            observers = [*observers, *first_solve_only, progress]
            first_solve_only.clear()
            return (checkpoints.march if checkpoints else march)(stepper, observers)

        def stop_if_asked(_: Stepper) -> None:
            if checkpoints:
                checkpoints.stop_if_asked("in the search for a fair loan rate")

        task = make_task(case.contract, case.market, report.at, report.time, None, case.numerics, report.greeks)
        task = task._replace(fee=report.fee, prices=report.price)
        solution = Solution(task, solve(task, run_solve))
        if checkpoints and (out or report.fee is not None):
            checkpoints.write()  # some of the work that follows takes no checkpoints
        rates, errors = fair_rates_of_case(case, solution.points, stop_if_asked, WORLD)
        if report.price is not None:
            solution.points, further_errors = implied.volatilities(task, solution.points, report.price, run_solve)
            errors += further_errors
        output, lines = solution.as_dict(), [str(solution)]
        for point, row, rate in zip(solution.points, output["points"], rates):
            row["fair_loan_rate"] = rate
            if rate is not None:
                lines.append(f"A fee of {report.fee:g} at {point.at} is fair at a loan rate of {rate:.5f}")
        faults = [(str(error), exit_status(error)) for error in errors]
        result = {"json": output, "table": "\n".join(lines), "missed": solution.missed, "faults": faults}
        try:
            if out:
                parts, points, summary = solution.parts, solution.points, output | {"missed": solution.missed}
                saving.save(out, task, parts, points, summary, report.dates, overwrite, run_solve, history, run_id)
        except (InputError, SolveError):
            _show(path, result, options)  # a full disk does not lose the price
            raise
    _show(path, result, options)
    return result


def _show(path: Path, result: dict[str, Any], options: argparse.Namespace) -> None:
    if options.json:
        say(json.dumps({"case": str(path), **result["json"]}))
    else:
        say(f"{path}\n{result['table']}\n" if len(options.cases) > 1 else result["table"])
