"""What a solve has found, and all that can be read from it."""

import dataclasses
import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from stockloan_fem import checks
from stockloan_fem.calendars import Calendar, Time, day_of, in_years
from stockloan_fem.errors import InputError
from stockloan_fem.evaluation import boundary
from stockloan_fem.pricing import table
from stockloan_fem.pricing.report import Report
from stockloan_fem.problem import Array, Bound, Problem, Regimes
from stockloan_fem.problem.points import Point, as_points
from stockloan_fem.stepping.history import History
from stockloan_fem.stepping.marching import Part, march
from stockloan_fem.stepping.stepper import Stepper

from dolfinx import fem  # isort: skip

KEPT_DATES = 8


class Origin(NamedTuple):
    """What was priced, for a result file."""

    contract: Any
    market: Any
    greeks: list[str]


class Answer:
    """The value on one date, over the whole domain. Under MPI call its methods on every rank.

    `points` holds the figures at the points asked for, which are those that the error estimate covers.
    `stats` says what was solved and what it cost.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        points: list[Point],
        stats: dict[str, Any],
        origin: Origin | None = None,
        missed: str | None = None,
        calendar: Calendar | None = None,
    ) -> None:
        self.parts, self.points, self.stats, self.origin, self.missed = parts, points, stats, origin, missed
        #: The finest level's.
        self.level, self.snapshot = parts[-1][1].level, parts[-1][1].snapshot
        self.problem: Problem = self.level.plan.request.problem
        self.time: float = self.snapshot.time
        #: Where dates came in, what turns them into years and back, and the valuation date.
        self.calendar, self.date = calendar, calendar.day(self.time) if calendar else None
        if calendar and calendar.valuation and calendar.time(calendar.valuation) == self.time:
            self.date = calendar.valuation
        #: The market prices from which the points' volatilities were implied, if a case gave any.
        self.prices: Sequence[float] = ()
        self._later: dict[tuple[float, datetime.date | None], Self] = {}

    @property
    def values(self) -> Array:
        """The values at the points asked for."""
        return np.array([point.value for point in self.points])

    @property
    def function(self) -> fem.Function:
        """The value on the finest mesh, before any extrapolation, as a plain `dolfinx.fem.Function`."""
        return self.snapshot.functions[0]

    @property
    def multiplier(self) -> fem.Function:
        """What holding would lose in a year: positive on the lower obstacle, negative on the upper, else 0."""
        return self.snapshot.functions[1]

    def value(self, at: Any, time: Time | None = None) -> Array:
        """The value at any points of the domain."""
        return np.array([point.value for point in self.evaluate(at, time)])

    def evaluate(self, at: Any, time: Time | None = None) -> list[Point]:
        """The value, Greeks and exercise decision at any points of the domain."""
        return Report(self.at_time(time).parts, as_points(self.problem, at)).points()

    def exercise_boundary(self, time: Time | None = None, across: Any = None, obstacle: str = "lower") -> Array:
        """The places along the first state where exercise begins or ends. There may be none, or several.

        With more states each row is a point of the boundary, at the levels `across` of the others.
        `obstacle="upper"` gives the issuer's boundary.
        """
        return boundary.locate(self.at_time(time).snapshot, across, Bound.named(obstacle))

    def exercise_history(self, count: int = 60, across: Any = None, obstacle: str = "lower") -> Array:
        """Rows of the time and a boundary point, on about `count` dates up to maturity. It solves once more."""
        bound = Bound.named(obstacle)
        history = History(checks.whole("count", count, 1, 10**9), lambda _: across, [bound])
        march(Stepper(self.level, self.time), [history])
        return history.arrays(len(self.problem.states))[bound.key]

    def at_time(self, time: Time | None) -> Self:
        """The solution on a later date. The same meshes are stepped again from maturity to hit it exactly.

        Its `points` are the same places, without estimates. It has none if a moving mesh has left one behind.
        """
        if time is None:
            return self
        day, given = day_of("time", time), in_years("time", time, self.calendar)
        years = checks.date("time", given, self.problem.maturity)
        if years < self.time or (day and self.date and day < self.date):
            raise InputError(f"time = {time} is before the valuation date: price with time = {time} instead")
        if years == self.time and day in (None, self.date):
            return self
        if self.problem.perpetual:
            raise InputError(f"a perpetual contract is solved for one date: price with time = {time} instead")
        if (years, day) not in self._later:
            parts = [(weight, march(Stepper(part.level, years))) for weight, part in self.parts]
            later = type(self)(parts, _same_points(parts), self.stats, calendar=self.calendar)
            later.date = day or later.date
            self._later = dict(list(self._later.items())[1 - KEPT_DATES :]) | {(years, day): later}
        return self._later[years, day]

    def in_regime(self, regime: int) -> Self:
        """The solution if today's regime were this one, counted from 1. Its `points` have no estimates."""
        if len(regimes := Regimes.of(self.problem)) == 1:
            raise InputError("regime is for a problem that switches between regimes: this one has none")
        index, parts = checks.whole("regime", regime, 1, len(regimes)) - 1, []
        plan = self.level.plan.with_problem(dataclasses.replace(regimes, index=index).as_problem())
        for weight, solved in self.parts:
            level = dataclasses.replace(solved.level, plan=plan)
            parts.append((weight, dataclasses.replace(solved, level=level, snapshot=solved.regimes[index])))
        other = type(self)(parts, _same_points(parts), self.stats, calendar=self.calendar)
        other.date = self.date
        return other

    def as_dict(self) -> dict[str, Any]:
        """What `stockloan-fem price --json` prints."""
        rows = [
            vars(point) | {"greek_errors": point.greek_errors and dict(point.greek_errors)} for point in self.points
        ]
        # Every point has the same keys, so that they make a table.
        kept = {"error_estimate", "greek_errors"} | {key for row in rows for key, v in row.items() if v is not None}
        kept |= {"implied_volatility", "implied_volatility_error"} if self.prices else set()
        kept.discard("figures")
        points = [
            {key: list(v) if isinstance(v, tuple) else v for key, v in row.items() if key in kept} | point.figures
            for row, point in zip(rows, self.points)
        ]
        return {"points": points, "stats": dict(self.stats)} | ({"date": str(self.date)} if self.date else {})

    def __repr__(self) -> str:
        text = table.prices([state.name for state in self.problem.states], self.points, self.stats, self.problem.scale)
        return f"On {self.date}\n{text}" if self.date else text


def _same_points(parts: Sequence[Part]) -> list[Point]:
    snapshot = parts[-1][1].snapshot
    try:
        snapshot.refuse_outside(snapshot.domain.points)
    except InputError:
        return []
    return Report(parts, snapshot.domain.points).points()
