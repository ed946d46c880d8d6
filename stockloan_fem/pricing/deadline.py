"""One `time_limit` for all the solves of a search."""

import contextlib
from collections.abc import Iterator

from stockloan_fem.errors import SolveError
from stockloan_fem.problem.numerics import Numerics
from stockloan_fem.runtime import interrupts
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.stepping.marching import GRACE, Budget
from stockloan_fem.stepping.stepper import Stepper


class _Passed(Exception):
    """No `SolveError`, from which a refinement would try to recover."""


class Deadline:
    """An observer for every solve of a search, which breaks it off on every rank after the same step.

    The default limit is for each solve, so a search that is given none is never broken off as a whole.
    """

    def __init__(self, numerics: Numerics, comm: MPI.Intracomm) -> None:
        given = not numerics.fixed and numerics.time_limit != Numerics.time_limit
        self._budget = Budget(numerics.time_limit, comm) if given else None

    def __call__(self, stepper: Stepper | None = None) -> None:
        if self._budget and self._budget.spent() > max(self._budget.limit, GRACE):
            raise _Passed(f"time_limit = {self._budget.limit:g} s has ended the search: raise it, or the tolerance")

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        """Around the solves. It raises `SolveError` once the time has run out."""
        try:
            self()
            with interrupts.checked_by(self):
                yield
        except _Passed as error:
            raise SolveError(str(error)) from None
