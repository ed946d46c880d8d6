"""What a solve returns."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from stockloan_fem import checks, events, greeks, table
from stockloan_fem.discretisation.level import Level
from stockloan_fem.errors import InputError
from stockloan_fem.points import Point, as_points
from stockloan_fem.problem import Array, Problem
from stockloan_fem.runtime import MPI, stage
from stockloan_fem.snapshot import Snapshot
from stockloan_fem.stepper import Stepper


@dataclass(frozen=True)
class Solved:
    """A level stepped to its end."""

    level: Level
    snapshot: Snapshot
    steps: int
    iterations: int
    residual: float  # the largest complementarity residual of any step
    approximate: bool  # whether the obstacle solver leaves such a residual on purpose


type Part = tuple[float, Solved]  # with its weight in the extrapolation


class Solution:
    """The value on one date, over the whole domain. Under MPI call its methods on every rank.

    `points` holds the figures at the points asked for, which are those that the error estimate covers.
    `stats` says what was solved and what it cost.
    """

    def __init__(self, parts: Sequence[Part], x: Array, estimates: Array | None, stats: dict[str, Any]) -> None:
        self._parts, self._snapshot = parts, parts[-1][1].snapshot
        self.problem: Problem = self._snapshot.problem
        self.time: float = self._snapshot.time
        self.stats = stats
        self.points = self._read(x, estimates)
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
        return self.at_time(time)._read(as_points(self.problem, at), None)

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
        """The solution on a later date. The same meshes are stepped again from maturity to hit it exactly."""
        if time is None or checks.date("time", time, self.problem.maturity) == self.time:
            return self
        if time < self.time:
            raise InputError(f"time = {time} is before the valuation date: price with time = {time} instead")
        if self.problem.maturity == math.inf:
            raise InputError(f"a perpetual contract is solved for one date: price with time = {time} instead")
        if time not in self._later:
            parts = [(weight, march(Stepper(part.level, time))) for weight, part in self._parts]
            self._later = dict(list(self._later.items())[-7:])
            self._later[time] = Solution(parts, np.empty((len(self.problem.states), 0)), None, self.stats)
        return self._later[time]

    def _read(self, x: Array, estimates: Array | None) -> list[Point]:
        if not x.size:
            return []
        readings = [greeks.read(part.snapshot, x) for _, part in self._parts]
        finest, problem = readings[-1], self.problem
        weights = np.array([weight for weight, _ in self._parts])
        value = np.tensordot(weights, [reading.jet.value for reading in readings], 1)
        value = np.where(finest.exercise, finest.jet.value, events.within_obstacles(problem, self.time, x, value))
        value = value if problem.floor is None else np.maximum(value, problem.floor)
        # Extrapolation would magnify the ripples in gamma and theta, and needs the levels to agree on exercise.
        held = ~np.any([reading.exercise for reading in readings], axis=0)
        gradient = np.where(held, np.tensordot(weights, [r.jet.gradient for r in readings], 1), finest.jet.gradient)
        gamma = np.maximum(finest.jet.hessian[0, 0], 0.0 if problem.convex else -np.inf)
        return [
            Point(
                at=tuple(x[:, i].tolist()) if len(x) == 2 else float(x[0, i]),
                value=float(value[i]) + 0.0,
                error_estimate=None if estimates is None else float(estimates[i]),
                delta=float(gradient[0, i]) + 0.0,
                gamma=float(gamma[i]) + 0.0,
                theta=float(finest.jet.theta[i]) + 0.0,
                exercise=bool(finest.exercise[i]),
                delta2=float(gradient[1, i]) + 0.0 if len(x) == 2 else None,
            )
            for i in range(x.shape[1])
        ]

    def plot(self, axes: Any = None) -> Any:
        """Draw the value with its exercise region. Returns the Matplotlib figure on rank 0, else None."""
        from stockloan_fem.io import plots

        return plots.surface(self, axes)

    def save(self, folder: str | os.PathLike[str], dates: Sequence[float] = (), overwrite: bool = False) -> None:
        """Write what `stockloan-fem price --out` writes, with ParaView files for later `dates` too."""
        from stockloan_fem.io import results

        results.save(self, folder, dates, overwrite)

    def _repr_png_(self) -> bytes | None:
        """A notebook shows this picture."""
        from stockloan_fem.io import plots

        return plots.as_png(self.plot())

    def as_dict(self) -> dict[str, Any]:
        """What `stockloan-fem price --json` prints."""
        rows = [asdict(point) for point in self.points]
        # Every point has the same keys, so that they make a table.
        kept = {"error_estimate", "greek_errors"} | {key for row in rows for key, v in row.items() if v is not None}
        points = [
            {key: list(v) if isinstance(v, tuple) else v for key, v in row.items() if key in kept} for row in rows
        ]
        return {"points": points, "stats": dict(self.stats)}

    def __str__(self) -> str:
        return table.prices([state.name for state in self.problem.states], self.points, self.stats, self.problem.scale)

    __repr__ = __str__


def march(stepper: Stepper, watchers: Sequence[Callable[[Stepper], Any]] = ()) -> Solved:
    """Step to the end, with each watcher called after each step."""
    with stage("Time steps"):
        while not stepper.finished:
            stepper.step()
            for watcher in watchers:
                watcher(stepper)
    totals = stepper._total_iterations, stepper._worst_residual, stepper._approximate
    iterations = stepper._space.comm.allreduce(totals[0], MPI.MAX)
    return Solved(stepper._level, stepper._snapshot(), stepper.steps, iterations, *totals[1:])
