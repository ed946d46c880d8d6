"""The lender's question: which loan rate makes a given fee fair?"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from stockloan_fem import checks, kinds
from stockloan_fem.api.functions import price
from stockloan_fem.contracts.contract import resolve
from stockloan_fem.contracts.stock_loan import StockLoan
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.planning.tuning import USUAL_TOLERANCE
from stockloan_fem.pricing.deadline import Deadline
from stockloan_fem.pricing.roots import illinois
from stockloan_fem.problem.numerics import settings
from stockloan_fem.problem.points import as_points
from stockloan_fem.runtime.backend import MPI, shared_comm
from stockloan_fem.stepping.marching import Observer
from stockloan_fem.stepping.stepper import Stepper

LIMIT = checks.MAX_RATE - 1e-6
MAX_TRIALS = 60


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
    """
    if not isinstance(loan, StockLoan):
        raise InputError("fee is for a stock loan: give a StockLoan")
    at, fee = [_inception(loan, market, spot)], checks.number("fee", fee, 0.0)
    tolerance = USUAL_TOLERANCE * loan.principal if tolerance is None else checks.positive("tolerance", tolerance)
    if not settings(numerics).fixed:
        numerics["tolerance"] = tolerance / 4
    if callback is not None and not callable(callback):
        raise InputError("callback is not a function: give one that takes the Stepper")
    deadline = Deadline(settings(numerics), shared_comm(comm))
    # The fair fee falls as the rate rises, and at zero it stays. Aiming just above finds where it gets there.
    target = max(fee, tolerance / 2)

    def watch(stepper: Stepper) -> None:
        if callback:
            callback(stepper)
        deadline(stepper)

    def excess(rate: float) -> float:
        tried = dataclasses.replace(loan, loan_rate=rate)
        with deadline.kept():
            solution = price(tried, market, at=at, callback=watch, comm=comm, **numerics)
        return float(solution.points[0].fair_fee or 0.0) - target

    near, at_near = loan.loan_rate, excess(loan.loan_rate)
    far, at_far, step = near, at_near, math.copysign(0.02, at_near)
    while at_far * at_near > 0 and abs(at_far) > tolerance / 4:
        if abs(far) >= LIMIT and far * step > 0:
            raise InputError(
                f"fee = {fee:g} is fair at no loan rate: even at {far:.0%} a year the fair fee is "
                f"{at_far + target:g}. Give a {'higher' if step > 0 else 'lower'} fee"
            )
        near, at_near, far, step = far, at_far, min(max(far + step, -LIMIT), LIMIT), 2 * step
        at_far = excess(far)
    rate, left = illinois(excess, (near, at_near), (far, at_far), tolerance / 4, MAX_TRIALS)
    if abs(left) > tolerance / 4:
        raise SolveError(f"no loan rate was found for fee = {fee:g}: try a larger tolerance")
    return rate


def _inception(loan: StockLoan, market: Any, spot: Any) -> Sequence[float]:
    if market is None:
        raise InputError("market is missing: give one such as BlackScholes(rate=0.05, volatility=0.4)")
    loan, market, _ = resolve(loan, market, 0.0)
    problem, accumulated = loan.problem(market), loan.dividends == "accumulated"
    point = list(spot) if kinds.is_list(spot) else [spot, 0.0] if accumulated else [spot]
    if len(point) != len(problem.states):
        names = ", ".join("0" if state.name == "I" else state.name for state in problem.states)
        raise InputError(f"spot = {checks.show(spot)} is not the whole point in this market: give spot = [{names}]")
    point = as_points(problem, [point], "spot")[:, 0].tolist()
    if accumulated and point[1]:
        raise InputError("fee is for the loan's inception: give I = 0")
    return point
