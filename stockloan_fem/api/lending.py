"""The lender's question: which loan rate makes a given fee fair?"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from stockloan_fem import checks
from stockloan_fem.api.functions import price
from stockloan_fem.contracts.stock_loan import StockLoan
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.planning.tuning import USUAL_TOLERANCE
from stockloan_fem.pricing.roots import illinois
from stockloan_fem.problem.numerics import settings
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.stepping.marching import Observer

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
    `callback` and `numerics` are as for `price`, and hold for each rate that is tried. With a fixed discretisation
    the fee is that discretisation's.
    """
    if not isinstance(loan, StockLoan):
        raise InputError("fee is for a stock loan: give a StockLoan")
    at, fee = [_inception(loan, spot)], checks.number("fee", fee, 0.0)
    tolerance = USUAL_TOLERANCE * loan.principal if tolerance is None else checks.positive("tolerance", tolerance)
    if not settings(numerics).fixed:
        numerics["tolerance"] = tolerance / 4
    # The fair fee falls as the rate rises, and at zero it stays. Aiming just above finds where it gets there.
    target = max(fee, tolerance / 2)

    def excess(rate: float) -> float:
        tried = dataclasses.replace(loan, loan_rate=rate)
        solution = price(tried, market, at=at, callback=callback, comm=comm, **numerics)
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


def _inception(loan: StockLoan, spot: Any) -> Sequence[float]:
    accumulated = loan.dividends == "accumulated"
    if not isinstance(spot, list | tuple):
        price = checks.number("spot", spot, 0.0)
        return (price, 0.0) if accumulated else (price,)
    if accumulated and any(spot[1:2]):
        raise InputError("fee is for the loan's inception: give I = 0")
    return spot
