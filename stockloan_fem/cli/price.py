"""`stockloan-fem price`: one bad case does not lose the others' results."""

import argparse
import contextlib
import functools
import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stockloan_fem import checks
from stockloan_fem.cli import cautions
from stockloan_fem.cli.console import BAD_INPUT, FAILED, STOPPED, WORLD, Progress, complain, on_first_rank, say
from stockloan_fem.cli.fees import fair_rate
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.io.cases.case import Case, read_case
from stockloan_fem.io.checkpoints.checkpoint import Checkpoints
from stockloan_fem.io.checkpoints.store import Store
from stockloan_fem.io.results import saving, window
from stockloan_fem.pricing import implied
from stockloan_fem.pricing.answer import Answer
from stockloan_fem.pricing.solve import order_for, solve
from stockloan_fem.runtime import interrupts
from stockloan_fem.runtime.signals import Signals, Stopped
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
    for number, (path, out) in enumerate(zip(options.cases, _folders(options.cases, options.out))):
        if number and signals and WORLD.allreduce(signals.caught):
            raise Stopped(f"stopped by a signal before {path}: --resume goes on from there")
        try:
            with cautions.told_to(functools.partial(_caution, path)):
                case = on_first_rank(functools.partial(read_case, path))
                if signals:
                    result = _price_restartably(path, case, out, options, signals, finished)
                else:
                    result = _price(path, case, out, None, options)
            for message, fault in result.get("faults", []):
                complain(f"{path}: {message}")
                status = max(status, fault)
            if result["missed"]:
                raise SolveError(result["missed"])
        except (InputError, SolveError) as error:
            complain(f"{path}: {error}")
            status = max(status, BAD_INPUT if isinstance(error, InputError) else FAILED)
    for store in finished.values():
        store.remove()
    return status


def _caution(path: Path, message: str) -> None:
    complain(f"{path}: {message}")


def _folders(cases: list[Path], out: Path | None) -> list[Path | None]:
    """Where each case's results go. Names differ in more than capitals, which some file systems ignore."""
    if out is None or len(cases) == 1:
        return [out] * len(cases)
    names: dict[str, str] = {}
    for path in cases:
        stem = path.stem.strip(".") or "case"
        choices = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
        name = next(name for name in choices if name.casefold() not in names)
        names[name.casefold()] = name
    return [out / name for name in names.values()]


def _beside(path: Path) -> Path:
    if not path.is_file() or (path.is_symlink() and path.absolute().parts[1] in ("dev", "proc")):
        raise InputError("a case from a pipe or a device has no folder for its checkpoint: name one with --out")
    return path.with_name(f"{path.name.removesuffix('.toml')}.checkpoint")


def _price_restartably(
    path: Path, case: Case, out: Path | None, options: argparse.Namespace, signals: Signals, finished: dict[Path, Store]
) -> dict[str, Any]:
    """As `_price`, from the case's checkpoint. That is added to `finished`, to be removed when all cases are."""
    place = out / "checkpoint" if out else on_first_rank(lambda: _beside(path))
    checkpoints = Checkpoints(place, case, options.checkpoint_every, signals, WORLD, complain)
    with contextlib.closing(checkpoints.store):
        checkpoints.open(options.resume or place in finished, options.overwrite)
        result = checkpoints.result
        if result and (not out or saving.written_by(WORLD, out, checkpoints.run_id)):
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
        overwrite = overwrite or bool(run_id and saving.written_by(WORLD, out, run_id))
        saving.later_dates(report.dates, report.time, case.contract.problem(case.market))
        saving.refuse_taken(WORLD, out, overwrite, case.numerics.get("mesh"))
    # A fixed discretisation's first solve is the answer, so its boundary can be noted on the way.
    history = window.history()
    first: list[Observer] = [history] if out and "steps" in case.numerics else []
    with contextlib.closing(Progress(path.name)) as progress:

        def step(stepper: Stepper, observers: Sequence[Observer]) -> Solved:
            observers = [*observers, *first, progress]
            first.clear()
            return (checkpoints.march if checkpoints else march)(stepper, observers)

        order = order_for(case.contract, case.market, report.at, report.time, None, case.numerics)
        solution = solve(order, report.greeks, step)
        if checkpoints and (out or report.fee is not None):
            checkpoints.write()  # what follows is not all counted in steps
        rates, faults = _fair_rates(case, solution, checkpoints)
        if report.price is not None:
            found = implied.volatilities(solution, report.price, step)
            solution.points, solution.prices = implied.with_volatilities(solution.points, found), report.price
            faults += [_fault(entry.fault) for entry in found if entry.fault]
        notes = [
            f"A fee of {report.fee:g} at {point.at} is fair at a loan rate of {rate:.5f}"
            for point, rate in zip(solution.points, rates)
            if rate is not None
        ]
        result = {
            "json": saving.as_dict(solution, rates),
            "table": "\n".join([str(solution), *notes]),
            "missed": solution.missed,
            "faults": faults,
        }
        try:
            if out:
                saving.save(solution, out, report.dates, overwrite, step, history, report.fee, rates, run_id)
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


def _fair_rates(
    case: Case, solution: Answer, checkpoints: Checkpoints | None
) -> tuple[list[float | None], list[tuple[str, int]]]:
    """Each point's rate, and a message and an exit status for each point that has none."""

    def attend(_: Stepper) -> None:
        if checkpoints:
            checkpoints.stop_if_asked("in the search for a fair loan rate")

    rates: list[float | None] = []
    faults = []
    for point in solution.points if case.report.fee is not None else []:
        try:
            rates.append(fair_rate(case, point, attend, WORLD))
        except (InputError, SolveError) as error:
            rates.append(None)
            faults.append(_fault(error))
    return rates, faults


def _fault(error: InputError | SolveError) -> tuple[str, int]:
    return str(error), BAD_INPUT if isinstance(error, InputError) else FAILED
