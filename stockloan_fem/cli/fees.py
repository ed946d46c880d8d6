"""The loan rate at which a case's `fee` is fair, for the `price` and `book` commands."""

from collections.abc import Callable

from stockloan_fem.api.lending import fair_loan_rate
from stockloan_fem.errors import prefixed
from stockloan_fem.io.cases.case import Case
from stockloan_fem.problem.points import Point
from stockloan_fem.runtime.backend import MPI


def fair_rate(case: Case, point: Point, callback: Callable[..., None] | None, comm: MPI.Intracomm) -> float:
    """Solve for the rate with the case's numerics. An error's message says that only the rate is missing."""
    with prefixed(f"the price at {point.at} has no fair_loan_rate:"):
        keys = {"spot": point.at, "fee": case.report.fee, **case.numerics}
        return fair_loan_rate(case.contract, case.market, callback=callback, comm=comm, **keys)
