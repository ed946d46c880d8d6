"""Price a contract: on the discretisation that the settings fix, or to a tolerance."""

import dataclasses
import datetime
import functools
import math
import time as clock
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from stockloan_fem import checks
from stockloan_fem.adaptivity.estimate import Estimate
from stockloan_fem.adaptivity.refinement import refine
from stockloan_fem.calendars import Calendar, Time
from stockloan_fem.contracts.contract import Contract, calendar_of, dates_to_years
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.markets import origins
from stockloan_fem.markets.records import as_built_in
from stockloan_fem.planning import level
from stockloan_fem.planning.plan import make_plan
from stockloan_fem.planning.request import Request
from stockloan_fem.pricing.points import GREEKS, Point
from stockloan_fem.pricing.report import Report, values_alone
from stockloan_fem.pricing.sensitivities import Sensitivities
from stockloan_fem.problem import Array, Problem
from stockloan_fem.problem.numerics import settings
from stockloan_fem.problem.points import as_points
from stockloan_fem.runtime.backend import MPI, shared_comm
from stockloan_fem.stepping.marching import Budget, Runner, WeightedLevel
from stockloan_fem.stepping.stepper import Stepper

POINT_FIELDS = {field.name for field in dataclasses.fields(Point)}
#: The other columns of result files and books, which a contract's own figure may not be named after.
RESERVED_NAMES = {
    *("figures", "time", "date", "converged", "fair_loan_rate", "status", "message", "exercise_now"),
    *(f"{greek}_error" for greek in GREEKS),
}


class PricingTask(NamedTuple):
    """What is to be priced: a contract and its market, with their dates in years, and the `Request` that they make."""

    contract: Any
    market: Any
    request: Request
    calendar: Calendar | None = None  # converts between years and dates, if any dates were given
    greeks: Sequence[str] = ()  # those of vega and rho that are wanted
    fee: float | None = None  # a case file's, for which the fair loan rate is wanted
    prices: Sequence[float] | None = None  # a case file's, for which the implied volatilities are wanted

    def date_at(self, time: float) -> datetime.date | None:
        """The date of a time in years. If a day count gives several days that time, the valuation date comes first."""
        if (calendar := self.calendar) and calendar.valuation and calendar.time(calendar.valuation) == time:
            return calendar.valuation
        return calendar.day(time) if calendar else None


def make_task(
    contract: Any, market: Any, at: Any, time: Time, comm: MPI.Intracomm | None, keys: dict[str, Any], greeks: Any = ()
) -> PricingTask:
    """Check the arguments of `price`. `keys` are the numerical settings."""
    contract, market, time = dates_to_years(contract, market, time)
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
    if doubt := origins.origin_warning(market, date):
        warnings.warn(doubt, stacklevel=3)
    greeks = Sensitivities(contract, market, request.problem, greeks).names
    return PricingTask(contract, market, request, calendar_of(contract, market, time), greeks)


class Priced(NamedTuple):
    """The answer to a `PricingTask`."""

    parts: Sequence[WeightedLevel]
    values: Array
    points: Callable[[], list[Point]]  # which may have the Greeks still to work out
    stats: dict[str, Any]
    missed: str | None  # why the tolerance was missed


def solve(task: PricingTask, run: Runner) -> Priced:
    request, began = task.request, clock.perf_counter()
    sensitivities = Sensitivities(task.contract, task.market, request.problem, task.greeks)
    try:
        estimate: Estimate | None = None
        report: Report | None = None
        if request.numerics.fixed:
            report = Report([(1.0, run(Stepper(level.fixed(make_plan(request))), []))], request.points)
            sensitivities.add_to(report, run)
        else:
            budget = Budget(request.numerics.time_limit, request.comm)
            estimates = refine(request, run, budget)
            if task.greeks:
                estimate, report = sensitivities.refine(estimates, request.points, run, budget)
            else:
                estimate = next(estimates)
        parts = estimate.parts if estimate else cast(Report, report).parts

        @functools.cache
        def points() -> list[Point]:
            return _with_contract_figures((report or Report(parts, request.points, estimate)).points(), task)

        values = values_alone(parts, request.points) if report is None and _greeks_can_wait(task) else None
        values = np.array([point.value for point in points()]) if values is None else values
    except OverflowError as error:
        raise SolveError("a value is too large for double precision: check the rates and the maturity") from error
    if not np.isfinite(values).all():
        raise SolveError("the value is not finite: check the problem's formulas")
    stats = _statistics(parts, estimate) | {"seconds": clock.perf_counter() - began}
    return Priced(parts, values, points, stats, _why_missed(request, estimate))


def _greeks_can_wait(task: PricingTask) -> bool:
    """Not on several ranks, of which one alone may read them. Nor if they call the user's code, which may by then
    read other variables, or fail."""
    built_in = all(type(part).__module__.startswith("stockloan_fem.") for part in (task.contract, task.market))
    return task.request.comm.size == 1 and built_in and not any(regime.scan for regime in task.request.regimes)


def _with_contract_figures(points: list[Point], task: PricingTask) -> list[Point]:
    """Add what the contract reports beside its value. What is not finite becomes None, as JSON has no such number."""
    if not isinstance(task.contract, Contract):
        return points
    values = np.array([point.value for point in points])
    given = as_built_in(task.contract).figures(as_built_in(task.market), task.request.time, task.request.points, values)
    columns = {name: _column(name, figure, len(points)) for name, figure in given.items()}
    return [
        dataclasses.replace(
            point,
            **{name: column[index] for name, column in columns.items() if name in POINT_FIELDS},
            figures={name: column[index] for name, column in columns.items() if name not in POINT_FIELDS},
        )
        for index, point in enumerate(points)
    ]


def _column(name: str, figure: Any, count: int) -> list[Any]:
    if not isinstance(name, str) or name in RESERVED_NAMES:
        raise InputError(f"figures has the name {checks.show(name)}, which the results cannot take: give another")
    try:
        numbers = np.broadcast_to(figure, count).tolist()
        return [number if math.isfinite(number) else None for number in numbers]
    except (TypeError, ValueError) as error:
        raise InputError(f"figures gives {name} = {checks.show(figure)}: give a number for each point") from error


def _why_missed(request: Request, estimate: Estimate | None) -> str | None:
    if estimate is None or estimate.stop_reason is None:
        return None
    error, tolerance = estimate.errors.max(), request.tolerance
    if error <= tolerance:
        verdict = (
            f"the tolerance {tolerance:.1e} was not shown to be met: the levels had not yet converged regularly "
            f"enough for their error estimate, {error:.1e}, to be believed"
        )
    else:
        verdict = f"the error estimate is {error:.1e}, and the tolerance {tolerance:.1e} was not shown to be met"
    return f"{verdict}. Refinement was stopped by {estimate.stop_reason}"


def _statistics(parts: Sequence[WeightedLevel], estimate: Estimate | None) -> dict[str, Any]:
    finest = parts[-1][1]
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
        "time_scheme": scheme if isinstance(scheme := plan.method.time_scheme, str) else type(scheme).__name__,
        "levels": estimate.levels if estimate else 1,
        "extrapolated": len(parts) > 1,
        "residual": finest.residual,
        "tolerance": plan.request.tolerance if estimate else None,
        "converged": estimate.stop_reason is None if estimate else None,
    }
