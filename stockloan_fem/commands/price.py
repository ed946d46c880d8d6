"""`stockloan-fem price`: one bad case does not lose the others' results."""

import argparse
import contextlib
import json
from pathlib import Path
from typing import Any

from stockloan_fem.commands.console import BAD_INPUT, FAILED, Progress, complain, on_first_rank, say
from stockloan_fem.errors import InputError, SolveError, ToleranceError
from stockloan_fem.io.case import Case, read_case
from stockloan_fem.lending import fair_loan_rate
from stockloan_fem.solution import Solution, march
from stockloan_fem.solve import solve


def run(options: argparse.Namespace) -> int:
    status = 0
    for path in options.cases:
        try:
            _price(path, options)
        except (InputError, SolveError) as error:
            complain(f"{path}: {error}")
            status = max(status, BAD_INPUT if isinstance(error, InputError) else FAILED)
    return status


def _price(path: Path, options: argparse.Namespace) -> None:
    case, missed = on_first_rank(lambda: read_case(path)), None
    with contextlib.closing(Progress(path.name)) as progress:
        try:
            solution = solve(
                case.contract,
                case.market,
                case.report.at,
                case.report.time,
                case.report.greeks,
                None,
                case.numerics,
                lambda stepper: march(stepper, [progress]),
            )
        except ToleranceError as error:
            solution, missed = error.solution, error
    rates = _fair_rates(case, solution)
    if options.json:
        result = solution.as_dict()
        for point, rate in zip(result["points"], rates):
            point["fair_loan_rate"] = rate
        say(json.dumps({"case": str(path), **result}))
    else:
        say(f"{path}\n{solution}\n" if len(options.cases) > 1 else str(solution))
        for point, rate in zip(solution.points, rates):
            say(f"A fee of {case.report.fee:g} at {point.at} is fair at a loan rate of {rate:.5f}")
    if missed:
        raise missed


def _fair_rates(case: Case, solution: Solution) -> list[Any]:
    if case.report.fee is None:
        return []
    points = [point.at if isinstance(point.at, tuple) else (point.at, 0.0) for point in solution.points]
    if any(dividends for _, dividends in points):
        raise InputError("[report] fee is for the loan's inception: give points with I = 0")
    tolerance = case.numerics.get("tolerance")
    return [
        fair_loan_rate(case.contract, case.market, spot=S, fee=case.report.fee, tolerance=tolerance) for S, _ in points
    ]
