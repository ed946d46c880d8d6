"""The lender's question: which loan rate makes a given fee fair?"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from stockloan_fem import checks, kinds
from stockloan_fem.api.functions import price
from stockloan_fem.contracts.contract import dates_to_years
from stockloan_fem.contracts.stock_loan import StockLoan
from stockloan_fem.errors import InputError, SolveError, prefixed
from stockloan_fem.io.cases.case import Case
from stockloan_fem.planning.tuning import USUAL_TOLERANCE
from stockloan_fem.pricing.implied import illinois
from stockloan_fem.pricing.points import Point
from stockloan_fem.problem.numerics import settings
from stockloan_fem.problem.points import as_points
from stockloan_fem.runtime.backend import MPI, shared_comm
from stockloan_fem.stepping.marching import Budget, Observer
from stockloan_fem.stepping.stepper import Stepper

LARGEST_RATE = checks.MAX_RATE - 1e-6
MAX_ITERATIONS = 60


def fair_loan_rate(
    loan: StockLoan,
    market: Any,
    *,
    spot: float | Sequence[float],
    fee: float,
    tolerance: float | None = None,
    callback: Observer | None = None,
    comm: MPI.Intracomm | None = None,
    **numerics: Any,
) -> float:
    """The loan rate at which V − (S − K) at inception equals `fee`, to within `tolerance` in the fee.

    `spot` is the share's price, or the whole point if the market has further states.
    The loan's own rate is the first guess. For a fee of zero it is the least such rate, to that tolerance.
    `callback` and `numerics` are as for `price`, and hold for each rate that is tried, but a `time_limit` that is
    given is for the whole search. With a fixed discretisation the fee is that discretisation's.

    >>> import stockloan_fem as sl
    >>> loan = sl.StockLoan(principal=0.7, loan_rate=0.08, maturity="perpetual", dividends="lender")
    >>> market = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
    >>> round(sl.fair_loan_rate(loan, market, spot=0.7, fee=0.2546), 3)
    0.09
    """
    if not isinstance(loan, StockLoan):
        raise InputError("fee is for a stock loan: give a StockLoan")
    at, fee = [_point_at_inception(loan, market, spot)], checks.number("fee", fee, 0.0)
    tolerance = USUAL_TOLERANCE * loan.principal if tolerance is None else checks.positive("tolerance", tolerance)
    if not settings(numerics).fixed:
        numerics["tolerance"] = tolerance / 4
    if callback is not None and not callable(callback):
        raise InputError("callback is not a function: give one that takes the Stepper")
    budget = Budget.for_search(settings(numerics), shared_comm(comm))
    # The fair fee falls as the rate rises, and then stays at 0. Aiming just above 0 finds the least such rate.
    target = max(fee, tolerance / 2)

    def watch(stepper: Stepper) -> None:
        if callback:
            callback(stepper)
        budget.check_search(stepper)

    def excess(rate: float) -> float:
        tried = dataclasses.replace(loan, loan_rate=rate)
        with budget.searching():
            solution = price(tried, market, at=at, callback=watch, comm=comm, **numerics)
        return float(solution.points[0].fair_fee or 0.0) - target

    # Bracket the root with steps that double.
    near, at_near = loan.loan_rate, excess(loan.loan_rate)
    far, at_far, step = near, at_near, math.copysign(0.02, at_near)
    while at_far * at_near > 0 and abs(at_far) > tolerance / 4:
        if abs(far) >= LARGEST_RATE and far * step > 0:
            raise InputError(
                f"fee = {fee:g} is fair at no loan rate: even at {far:.0%} a year the fair fee is "
                f"{at_far + target:g}. Give a {'higher' if step > 0 else 'lower'} fee"
            )
        near, at_near, far, step = far, at_far, min(max(far + step, -LARGEST_RATE), LARGEST_RATE), 2 * step
        at_far = excess(far)
    rate, residual = illinois(excess, (near, at_near), (far, at_far), tolerance / 4, MAX_ITERATIONS)
    if abs(residual) > tolerance / 4:
        raise SolveError(f"no loan rate was found for fee = {fee:g}: try a larger tolerance")
    return rate


def fair_rates_of_case(
    case: Case, points: Sequence[Point], callback: Observer | None, comm: MPI.Intracomm
) -> tuple[list[float | None], list[InputError | SolveError]]:
    """If the case gives a fee: each point's fair loan rate or None, and the error for each point that has none."""
    rates, errors = list[float | None](), []
    for point in points if case.report.fee is not None else []:
        keys = {"spot": point.at, "fee": case.report.fee, **case.numerics}
        try:
            with prefixed(f"the price at {point.at} has no fair_loan_rate:"):
                rates.append(fair_loan_rate(case.contract, case.market, callback=callback, comm=comm, **keys))
        except (InputError, SolveError) as error:
            rates.append(None)
            errors.append(error)
    return rates, errors


def _point_at_inception(loan: StockLoan, market: Any, spot: Any) -> Sequence[float]:
    if market is None:
        raise InputError("market is missing: give one such as BlackScholes(rate=0.05, volatility=0.4)")
    loan, market, _ = dates_to_years(loan, market, 0.0)
    problem, accumulated = loan.problem(market), loan.dividends == "accumulated"
    point = list(spot) if kinds.is_list(spot) else [spot, 0.0] if accumulated else [spot]
    if len(point) != len(problem.states):
        names = ", ".join("0" if state.name == "I" else state.name for state in problem.states)
        raise InputError(f"spot = {checks.show(spot)} is not the whole point in this market: give spot = [{names}]")
    point = as_points(problem, [point], "spot")[:, 0].tolist()
    if accumulated and point[1]:
        raise InputError("fee is for the loan's inception: give I = 0")
    return point
