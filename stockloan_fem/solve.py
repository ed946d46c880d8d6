"""The entry points: price a contract, or step through one discretisation by hand."""

import dataclasses
import math
import time as clock
from collections.abc import Callable, Sequence
from typing import Any

from stockloan_fem import checks
from stockloan_fem.contracts.contract import Contract
from stockloan_fem.discretisation import level
from stockloan_fem.discretisation.layout import Layout
from stockloan_fem.errors import InputError, SolveError, ToleranceError
from stockloan_fem.figures import Report
from stockloan_fem.marching import Budget, Part, Solved, march
from stockloan_fem.numerics import Numerics, settings
from stockloan_fem.points import as_points
from stockloan_fem.problem import Array, Problem
from stockloan_fem.refine import Outcome, refine
from stockloan_fem.runtime import lasting
from stockloan_fem.sensitivities import Sensitivities
from stockloan_fem.solution import Solution
from stockloan_fem.stepper import Stepper

DEFAULT_TOLERANCE = 1e-5  # of the problem's scale


@dataclasses.dataclass(frozen=True)
class Request:
    """What was asked for, checked."""

    problem: Problem
    points: Array
    time: float
    numerics: Numerics
    comm: Any

    @classmethod
    def of(cls, contract: Any, market: Any, at: Any, time: Any, comm: Any, keys: dict[str, Any]) -> "Request":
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
        return cls(problem, as_points(problem, at), date, settings(keys), lasting(comm))

    @property
    def tolerance(self) -> float:
        return self.numerics.tolerance or DEFAULT_TOLERANCE * self.problem.scale

    def lay_out(self, deviations: float = 5.0) -> Layout:
        return Layout(self.problem, self.points, self.time, self.numerics, self.comm, deviations)


def price(
    contract: Any,
    market: Any = None,
    *,
    at: Any = None,
    time: float = 0.0,
    greeks: Sequence[str] = (),
    callback: Callable[[Stepper], Any] | None = None,
    comm: Any = None,
    **numerics: Any,
) -> Solution:
    """Price a contract in a market, or a `Problem`, at the points `at` on the valuation date `time`.

    The keywords in `numerics` are those of a case file's `[numerics]` table. By default the mesh is refined
    until the error estimate is below `tolerance`; if it cannot be, `ToleranceError` carries the best solution.
    `greeks` may name "vega" and "rho", which cost further solves. `callback` gets the `Stepper` after every
    step of every solve. `comm` is the MPI communicator, by default the world.
    """
    if callback is not None and not callable(callback):
        raise InputError("callback is not a function: give one that takes the Stepper")
    watchers = [callback] if callback else []
    return solve(contract, market, at, time, greeks, comm, numerics, lambda stepper: march(stepper, watchers))


def solve(
    contract: Any,
    market: Any,
    at: Any,
    time: float,
    greeks: Sequence[str],
    comm: Any,
    keys: dict[str, Any],
    run: Callable[[Stepper], Solved],
) -> Solution:
    """As `price`, where `run` takes each stepper to its end."""
    began = clock.perf_counter()
    request = Request.of(contract, market, at, time, comm, keys)
    parameters = Sensitivities(contract, market, request.problem, greeks)
    try:
        outcome: Outcome | None = None
        if request.numerics.fixed:
            report = Report([(1.0, run(Stepper(level.fixed(request.lay_out()))))], request.points)
            parameters.add_to(report, run)
        else:
            budget = Budget(request.numerics.time_limit, request.comm)
            outcomes = refine(request.lay_out, request.tolerance, request.problem.scale, run, budget)
            outcome, report = parameters.refine(outcomes, request.points, run, budget)
        solution = Solution(report.parts, report.points(), {})
    except OverflowError as error:
        raise SolveError("a value is too large for double precision: check the rates and the maturity") from error
    if isinstance(contract, Contract):
        for name, figures in contract.figures(market, request.time, request.points, solution.values).items():
            solution.points = [dataclasses.replace(p, **{name: x}) for p, x in zip(solution.points, figures.tolist())]
    solution.stats.update(_statistics(request, report.parts, outcome), seconds=clock.perf_counter() - began)
    solution._case = {
        "contract": contract,
        "market": market,
        "numerics": request.numerics,
        "greeks": parameters.names,
    }
    if not all(math.isfinite(point.value) for point in solution.points):
        raise SolveError("the value is not finite: check the problem's formulas")
    if outcome and outcome.hindrance:
        raise ToleranceError(
            f"the error estimate is {outcome.evidence.estimates.max():.1e}, and the tolerance {request.tolerance:.1e} "
            f"was not shown to be met. Refinement was stopped by {outcome.hindrance}",
            solution,
        )
    return solution


def start(
    contract: Any, market: Any = None, *, at: Any = None, time: float = 0.0, comm: Any = None, **numerics: Any
) -> Stepper:
    """A `Stepper` at maturity for a fixed discretisation. The points `at` guide the domain and the grading."""
    request = Request.of(contract, market, at, time, comm, numerics)
    if not request.numerics.fixed:
        raise InputError("stepping by hand needs a fixed discretisation: give cells and steps")
    return Stepper(level.fixed(request.lay_out()))


def _statistics(request: Request, parts: Sequence[Part], outcome: Outcome | None) -> dict[str, Any]:
    finest = parts[-1][1]
    layout = finest.level.layout
    return {
        "unknowns": finest.level.unknowns,
        "steps": finest.steps,
        "obstacle_iterations": finest.iterations,
        "ranks": request.comm.size,
        "cells": finest.level.cells,
        "degree": layout.degree,
        "domain": layout.ends.tolist(),
        "coordinates": list(layout.equation.coordinates),
        "mesh_growth": [float(rate) for rate in layout.frame.growth],
        "transport": layout.transport,
        "levels": outcome.levels if outcome else 1,
        "extrapolated": len(parts) > 1,
        "residual": finest.residual,
        "tolerance": request.tolerance if outcome else None,
        "converged": outcome.hindrance is None if outcome else None,
    }
