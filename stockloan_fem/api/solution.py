"""What `price` returns, and all that can be read from it."""

import dataclasses
import datetime
import functools
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from stockloan_fem import checks
from stockloan_fem.calendars import Time, day_of, in_years
from stockloan_fem.errors import InputError
from stockloan_fem.evaluation import boundary
from stockloan_fem.io.results import plots, saving
from stockloan_fem.pricing import implied, table
from stockloan_fem.pricing.points import Point
from stockloan_fem.pricing.report import Report
from stockloan_fem.pricing.solve import Priced, PricingTask
from stockloan_fem.problem import Array, Bound, Problem, Regimes
from stockloan_fem.problem.points import as_points
from stockloan_fem.stepping.history import History
from stockloan_fem.stepping.marching import WeightedLevel, march
from stockloan_fem.stepping.stepper import Stepper

from dolfinx import fem  # isort: skip

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CACHED_DATES = 8


class Solution:
    """The value on one date, over the whole domain. Under MPI call its methods on every rank.

    `points` holds the results at the points asked for, which are the only ones that the error estimate covers.
    `stats` says what was solved and what it cost. If dates were given, `date` is the valuation date, and `calendar`
    converts between dates and years.
    """

    def __init__(self, task: PricingTask, priced: Priced) -> None:
        self.task, self._priced = task, priced
        self.parts, self.stats, self.missed = priced.parts, priced.stats, priced.missed
        self.level, self.snapshot = self.parts[-1][1].level, self.parts[-1][1].snapshot  # the finest
        self.problem: Problem = self.level.plan.request.problem
        self.time: float = self.snapshot.time
        self.calendar, self.date = task.calendar, task.date_at(self.time)
        self._derived = False  # whether it is for another date or regime than the task's
        self._later: dict[tuple[float, datetime.date | None], Self] = {}

    @functools.cached_property
    def points(self) -> list[Point]:
        """The value, its error estimate and the Greeks at each point asked for."""
        return self._priced.points()

    @property
    def values(self) -> Array:
        """The values at the points asked for."""
        return self._priced.values.copy()

    @property
    def function(self) -> fem.Function:
        """The value on the finest mesh, before any extrapolation, as a plain `dolfinx.fem.Function`."""
        return self.snapshot.functions[0]

    @property
    def multiplier(self) -> fem.Function:
        """The Lagrange multiplier, which is what holding loses a year: > 0 on the lower obstacle, < 0 on the upper."""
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

        Its `points` are the same places, without estimates. The list is empty if one lies outside the moving mesh.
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
            later = self._derive(parts, day)
            self._later = dict(list(self._later.items())[1 - CACHED_DATES :]) | {(years, day): later}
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
        return self._derive(parts, self.date)

    def _derive(self, parts: Sequence[WeightedLevel], date: datetime.date | None) -> Self:
        """The solution at the same points from other solved levels: those of a later date or another regime."""
        snapshot = parts[-1][1].snapshot
        try:
            snapshot.refuse_outside(snapshot.domain.points)
        except InputError:
            points = []
        else:
            points = Report(parts, snapshot.domain.points).points()
        values = np.array([point.value for point in points])
        other = type(self)(self.task, Priced(parts, values, lambda: points, self.stats, None))
        other.date, other._derived = date or other.date, True
        return other

    def implied_volatility(self, price: float | Sequence[float]) -> Array:
        """The volatility at which each point is worth its `price`, found by further solves with the same numerics.

        Where no volatility gives that price, or many do, the entry is NaN and a `RuntimeWarning` says why.
        """
        if self._derived:
            raise InputError("only what price returned has an implied volatility: price with that time or regime")
        points, errors = implied.volatilities(self.task, self.points, price, march)
        for error in errors:
            warnings.warn(str(error), RuntimeWarning, stacklevel=2)
        return np.array([point.implied_volatility for point in points], dtype=float)

    def plot(self, axes: "Axes | None" = None) -> "Figure | None":
        """Draw the value with its exercise region. Returns the Matplotlib figure on rank 0, else None."""
        return plots.SolutionPlots(self.parts, self.points).value(axes)

    def save(self, folder: str | os.PathLike[str], dates: Sequence[Time] = (), overwrite: bool = False) -> None:
        """Write what `stockloan-fem price --out` writes, with ParaView files for later `dates` too."""
        if self._derived:
            raise InputError("only what price returned can be saved: save that, and name later dates in `dates`")
        summary = self.as_dict() | {"missed": self.missed}
        saving.save(Path(folder), self.task, self.parts, self.points, summary, dates, overwrite)

    def as_dict(self) -> dict[str, Any]:
        """What `stockloan-fem price --json` prints."""
        rows = [
            vars(point) | {"greek_errors": point.greek_errors and dict(point.greek_errors)} for point in self.points
        ]
        # Every point has the same keys, so that they make a table.
        kept = {"error_estimate", "greek_errors"} | {key for row in rows for key, v in row.items() if v is not None}
        kept |= {"implied_volatility", "implied_volatility_error"} if self.task.prices else set()
        kept.discard("figures")
        points = [
            {key: list(v) if isinstance(v, tuple) else v for key, v in row.items() if key in kept} | point.figures
            for row, point in zip(rows, self.points)
        ]
        return {"points": points, "stats": dict(self.stats)} | ({"date": str(self.date)} if self.date else {})

    def __repr__(self) -> str:
        text = table.prices([state.name for state in self.problem.states], self.points, self.stats, self.problem.scale)
        return f"On {self.date}\n{text}" if self.date else text

    def _repr_png_(self) -> bytes | None:
        """A notebook shows this picture."""
        return plots.as_png(self.plot())
