"""Price a contract: on the discretisation that the settings fix, or to a tolerance."""

import math
import time as clock
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from stockloan_fem import checks
from stockloan_fem.adaptivity.refinement import Outcome, refine
from stockloan_fem.calendars import Calendar, Time
from stockloan_fem.contracts.contract import calendar_of, resolve
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.markets import origins
from stockloan_fem.planning import level
from stockloan_fem.planning.plan import make_plan
from stockloan_fem.planning.request import Request
from stockloan_fem.pricing.answer import Answer, Origin
from stockloan_fem.pricing.figures import with_figures
from stockloan_fem.pricing.report import Report
from stockloan_fem.pricing.sensitivities import Sensitivities
from stockloan_fem.problem import Problem
from stockloan_fem.problem.numerics import settings
from stockloan_fem.problem.points import as_points
from stockloan_fem.runtime.backend import MPI, shared_comm
from stockloan_fem.stepping.marching import Budget, Runner, Solved
from stockloan_fem.stepping.stepper import Stepper


class Order(NamedTuple):
    """A contract and its market, with their dates in years, and the request that they make."""

    contract: Any
    market: Any
    request: Request
    calendar: Calendar | None = None


def order_for(
    contract: Any, market: Any, at: Any, time: Time, comm: MPI.Intracomm | None, keys: dict[str, Any]
) -> Order:
    contract, market, time = resolve(contract, market, time)
    if isinstance(contract, Problem):
        if market is not None:
            raise InputError("a Problem holds its own dynamics: leave out the market")
        problem = contract
    elif not hasattr(contract, "problem"):
        raise InputError(f"{checks.show(contract)} is not a contract: give one such as StockLoan, or a Problem")
    elif market is None:
        raise InputError("market is missing: give one such as BlackScholes(rate=0.05, volatility=0.4)")
    else:
        problem = contract.problem(market)
    if at is None:
        raise InputError("at is missing: give the points at which to report the value")
    date = checks.date("time", time, problem.maturity)
    request = Request(problem, as_points(problem, at), date, settings(keys), shared_comm(comm))
    if doubt := origins.doubt(market, date):
        warnings.warn(doubt, stacklevel=3)
    return Order(contract, market, request, calendar_of(contract, market, time))


def solve(order: Order, greeks: Sequence[str], run: Runner) -> Answer:
    """`run` takes each stepper to its end. An answer that misses its tolerance says so in `missed`."""
    contract, market, request, calendar = order
    began = clock.perf_counter()
    sensitivities = Sensitivities(contract, market, request.problem, greeks)
    try:
        outcome: Outcome | None = None
        if request.numerics.fixed:
            report = Report([(1.0, run(Stepper(level.fixed(make_plan(request))), []))], request.points)
            sensitivities.add_to(report, run)
        else:
            budget = Budget(request.numerics.time_limit, request.comm)
            outcome, report = sensitivities.refine(refine(request, run, budget), request.points, run, budget)
        points = with_figures(report.points(), contract, market, request)
    except OverflowError as error:
        raise SolveError("a value is too large for double precision: check the rates and the maturity") from error
    if not all(math.isfinite(point.value) for point in points):
        raise SolveError("the value is not finite: check the problem's formulas")
    stats = _statistics(report.parts[-1][1], len(report.parts) > 1, outcome) | {"seconds": clock.perf_counter() - began}
    origin = Origin(contract, market, sensitivities.names)
    return Answer(report.parts, points, stats, origin, _missed(request, outcome), calendar)


def _missed(request: Request, outcome: Outcome | None) -> str | None:
    if outcome is None or outcome.stop_reason is None:
        return None
    estimate, tolerance = outcome.evidence.estimates.max(), request.tolerance
    if estimate <= tolerance:
        verdict = (
            f"the tolerance {tolerance:.1e} was not shown to be met: the levels had not yet converged regularly "
            f"enough for their error estimate, {estimate:.1e}, to be believed"
        )
    else:
        verdict = f"the error estimate is {estimate:.1e}, and the tolerance {tolerance:.1e} was not shown to be met"
    return f"{verdict}. Refinement was stopped by {outcome.stop_reason}"


def _statistics(finest: Solved, extrapolated: bool, outcome: Outcome | None) -> dict[str, Any]:
    plan = finest.level.plan
    return {
        "unknowns": finest.level.unknowns,
        "steps": finest.steps,
        "obstacle_iterations": finest.iterations,
        "ranks": plan.request.comm.size,
        "cells": finest.level.cells,
        "degree": plan.request.degree,
        "domain": plan.domain.ends.tolist(),
        "coordinates": list(plan.domain.equation.coordinates),
        "mesh_growth": [float(rate) for rate in plan.domain.equation.frame.growth],
        "transport": plan.method.transport,
        "levels": outcome.levels if outcome else 1,
        "extrapolated": extrapolated,
        "residual": finest.residual,
        "tolerance": plan.request.tolerance if outcome else None,
        "converged": outcome.stop_reason is None if outcome else None,
    }
