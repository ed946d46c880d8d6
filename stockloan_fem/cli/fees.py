"""The answer to a case's `fee`, for the commands."""

from collections.abc import Callable

from stockloan_fem.api.lending import fair_loan_rate
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.io.cases.case import Case
from stockloan_fem.problem.points import Point
from stockloan_fem.runtime.backend import MPI


def fair_rate(case: Case, point: Point, callback: Callable[..., None] | None, comm: MPI.Intracomm) -> float:
    """With the case's own numerics. An error says that it concerns the rate alone, since the price is kept."""
    try:
        keys = {"spot": point.at, "fee": case.report.fee, **case.numerics}
        return fair_loan_rate(case.contract, case.market, callback=callback, comm=comm, **keys)
    except (InputError, SolveError) as error:
        kind = InputError if isinstance(error, InputError) else SolveError
        raise kind(f"the price at {point.at} has no fair_loan_rate: {error}") from error
