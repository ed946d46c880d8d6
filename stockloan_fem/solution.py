"""What a solve returns."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from stockloan_fem import checks, table
from stockloan_fem.errors import InputError
from stockloan_fem.figures import Report
from stockloan_fem.marching import Part, Solved, march
from stockloan_fem.points import Point, as_points
from stockloan_fem.problem import Array, Problem
from stockloan_fem.stepper import Stepper

__all__ = ["Solution", "Solved", "march"]


class Solution:
    """The value on one date, over the whole domain. Under MPI call its methods on every rank.

    `points` holds the figures at the points asked for, which are those that the error estimate covers.
    `stats` says what was solved and what it cost.
    """

    def __init__(self, parts: Sequence[Part], points: list[Point], stats: dict[str, Any]) -> None:
        self._parts, self._snapshot = parts, parts[-1][1].snapshot
        self.problem: Problem = self._snapshot.layout.given
        self.time: float = self._snapshot.time
        self.stats = stats
        self.points = points
        self._later: dict[float, Solution] = {}
        #: The contract, market and settings, for a result file.
        self._case: dict[str, Any] = {}

    @property
    def values(self) -> Array:
        """The values at the points asked for."""
        return np.array([point.value for point in self.points])

    @property
    def function(self) -> Any:
        """The value on the finest mesh, before any extrapolation, as a plain `dolfinx.fem.Function`."""
        return self._snapshot.functions[0]

    @property
    def multiplier(self) -> Any:
        """What holding would lose in a year: positive on the lower obstacle, negative on the upper, else 0."""
        return self._snapshot.functions[1]

    def value(self, at: Any, time: float | None = None) -> Array:
        """The value at any points of the domain."""
        return np.array([point.value for point in self.evaluate(at, time)])

    def evaluate(self, at: Any, time: float | None = None) -> list[Point]:
        """The value, Greeks and exercise decision at any points of the domain."""
        return self.at_time(time)._read(as_points(self.problem, at))

    def exercise_boundary(self, time: float | None = None, across: Any = None, obstacle: str = "lower") -> Array:
        """The places along the first state where exercise begins or ends. There may be none, or several.

        For two states each row is a point of the boundary, at the levels `across` of the second state.
        `obstacle="upper"` gives the issuer's boundary.
        """
        return self.at_time(time)._snapshot.boundary(across, obstacle)

    def exercise_history(self, count: int = 60, across: Any = None, obstacle: str = "lower") -> Array:
        """Rows of the time and a boundary point, on about `count` dates up to maturity. It solves once more."""
        stepper, rows = Stepper(self._parts[-1][1].level, self.time), []
        count = checks.whole("count", count, 1, 10**9)
        for _ in stepper:
            if stepper._on_record(count):
                places = stepper.exercise_boundary(across, obstacle).reshape(-1, len(self.problem.states))
                rows += [[stepper.time, *place] for place in places[::-1]]
        return np.array(rows[::-1]).reshape(-1, 1 + len(self.problem.states))

    def at_time(self, time: float | None) -> "Solution":
        """The solution on a later date. The same meshes are stepped again from maturity to hit it exactly.

        Its `points` are the same places, without estimates. It has none if a moving mesh has left one behind.
        """
        if time is None or checks.date("time", time, self.problem.maturity) == self.time:
            return self
        if time < self.time:
            raise InputError(f"time = {time} is before the valuation date: price with time = {time} instead")
        if self.problem.maturity == math.inf:
            raise InputError(f"a perpetual contract is solved for one date: price with time = {time} instead")
        if time not in self._later:
            parts = [(weight, march(Stepper(part.level, time))) for weight, part in self._parts]
            self._later = dict(list(self._later.items())[-7:])
            self._later[time] = Solution(parts, _same_points(parts), self.stats)
        return self._later[time]

    def _read(self, x: Array) -> list[Point]:
        return Report(self._parts, x).points() if x.size else []

    def plot(self, axes: Any = None) -> Any:
        """Draw the value with its exercise region. Returns the Matplotlib figure on rank 0, else None."""
        from stockloan_fem.io.results import plots

        return plots.surface(self, axes)

    def save(self, folder: str | os.PathLike[str], dates: Sequence[float] = (), overwrite: bool = False) -> None:
        """Write what `stockloan-fem price --out` writes, with ParaView files for later `dates` too."""
        from stockloan_fem.io.results import result as results

        results.save(self, folder, dates, overwrite)

    def _repr_png_(self) -> bytes | None:
        """A notebook shows this picture."""
        from stockloan_fem.io.results import plots

        return plots.as_png(self.plot())

    def as_dict(self) -> dict[str, Any]:
        """What `stockloan-fem price --json` prints."""
        rows = [
            vars(point) | {"greek_errors": point.greek_errors and dict(point.greek_errors)} for point in self.points
        ]
        # Every point has the same keys, so that they make a table.
        kept = {"error_estimate", "greek_errors"} | {key for row in rows for key, v in row.items() if v is not None}
        points = [
            {key: list(v) if isinstance(v, tuple) else v for key, v in row.items() if key in kept} for row in rows
        ]
        return {"points": points, "stats": dict(self.stats)}

    def __str__(self) -> str:
        return table.prices([state.name for state in self.problem.states], self.points, self.stats, self.problem.scale)

    __repr__ = __str__


def _same_points(parts: Sequence[Part]) -> list[Point]:
    snapshot = parts[-1][1].snapshot
    try:
        snapshot.refuse_outside(snapshot.layout.points)
    except InputError:
        return []
    return Report(parts, snapshot.layout.points).points()
