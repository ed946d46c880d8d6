"""Refine a discretisation until the error estimate meets a tolerance. docs/accuracy.md explains the estimate."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stockloan_fem import caches, greeks, limits
from stockloan_fem.discretisation.ladder import Boundary, Ladder
from stockloan_fem.discretisation.layout import Layout
from stockloan_fem.discretisation.level import Level
from stockloan_fem.errors import SolveError
from stockloan_fem.numerics import MAX_STEPS
from stockloan_fem.problem import Array
from stockloan_fem.runtime import MPI
from stockloan_fem.solution import Part, Solved
from stockloan_fem.stepper import Stepper

type Runner = Callable[[Stepper], Solved]

MAX_LEVELS = 16
COARSE_LEVELS = 3  # one of these may be too coarse to be solved at all, and is then passed over
MAX_WIDENINGS = 2
ROUNDING = 2e-12  # of the scale plus the value: what many steps leave in double precision
TOO_NARROW = "the cut-off of the domain: widen it"


@dataclass
class Outcome:
    parts: list[Part]  # the levels that make up the answer, the finest last
    estimates: Array
    levels: int
    hindrance: str | None = None  # what stood in the way of the tolerance


def refine(lay_out: Callable[[float], Layout], tolerance: float, scale: float, run: Runner) -> Outcome:
    """`lay_out` makes a layout whose domain reaches so many standard deviations."""
    deviations = min(max(math.sqrt(2 * math.log(max(scale / tolerance, 1.0))), 4.0), 8.0)
    began = caches.clock()
    for widening in range(MAX_WIDENINGS + 1):
        layout = lay_out(deviations * 1.6**widening)
        outcome = Climb(layout, tolerance, run).finish(began)
        if outcome.hindrance != TOO_NARROW or layout.numerics.domain is not None:
            break
    return outcome


@dataclass
class Rung:
    """A level that has been solved. `values` are at the points and their neighbours, shaped (3, points)."""

    index: int
    pace: int
    boundary: Boundary  # what its mesh was made from
    demand: Boundary  # what it asks of the next
    solved: Solved
    values: Array
    seconds: float


class Climb:
    """The refinement on one domain."""

    def __init__(self, layout: Layout, tolerance: float, run: Runner) -> None:
        self._layout, self._tolerance, self._run = layout, tolerance, run
        self._ladder = Ladder(layout, tolerance)
        self._second_order = layout.numerics.theta == 0.5
        #: Richardson's extrapolation adds this part of the change from half the steps.
        self._gain = 0.0 if layout.problem.maturity == math.inf else 1 / 3 if self._second_order else 1.0
        # An error may cross zero at one place, but not at a neighbour on each side too.
        stretch, step = layout.grading.axes[0].stretch, 0.15 * min(layout.grading.spread, 0.7)
        self._places, count = np.tile(layout.points, 3), layout.points.shape[1]
        moved = stretch.inverse(stretch(self._places[0, count:]) + np.repeat([-step, step], count))
        self._places[0, count:] = np.clip(moved, *layout.ends[0])
        self._restart()

    def _restart(self) -> None:
        self._rungs: list[Rung] = []  # the last two
        self._answer = np.empty(0)
        self._changes: list[Array] = []
        #: Once the steps are fine enough: the two levels whose difference extrapolates, and the error left in time.
        self._in_time: tuple[Rung, Rung, Array] | None = None
        #: Once the mesh is fine enough: the error left in space.
        self._in_space: Array | None = None

    def finish(self, began: float) -> Outcome:
        layout, tolerance, outcome = self._layout, self._tolerance, None
        hindrance, cut_off = "memory or the finest level allowed", None
        for index in range(MAX_LEVELS):
            if not self._climb(index):
                break
            if not self._rungs:
                continue
            rung = self._rungs[-1]
            if not rung.solved.steps:  # the valuation date is maturity, and the payoff is the answer
                return Outcome([(1.0, rung.solved)], np.zeros(layout.points.shape[1]), 1)
            cut_off = self._cut_off() if cut_off is None else cut_off
            estimates, judged = self._estimates(), len(self._changes) > 1
            settled = judged and estimates.max() <= tolerance
            # A coarse level may have shown only its own error, so a cut-off that seems to matter is measured again.
            dominant = 0.0 if settled else 5 * estimates.max()
            if looms := judged and cut_off.max() > max(0.1 * tolerance, dominant):
                cut_off = self._cut_off()
            outcome = Outcome([(w, r.solved) for w, r in self._weighted() if w], estimates + cut_off, index + 1)
            if settled and outcome.estimates.max() <= tolerance:
                return outcome
            if looms and cut_off.max() > max(0.5 * tolerance, dominant):
                hindrance = TOO_NARROW
                break
            if judged and (self._changes[-1] <= self._rounding()).all() and self._rounding().max() > tolerance:
                hindrance = "rounding in double precision: ask for less"
                break
            growth = min(max(rung.seconds / self._rungs[0].seconds, 3.0), 10.0)
            spent = layout.comm.allreduce(caches.clock() - began, MPI.MAX)
            if self._changes and spent + growth * rung.seconds > layout.numerics.time_limit:
                hindrance = f"time_limit = {layout.numerics.time_limit:g} s: raise it, or the tolerance"
                break
            if len(self._changes) > 2 and estimates.max() > 2 * tolerance:
                self._try_to_settle_one()
        if outcome is None:
            limits.refuse_too_large(self._ladder.level(0, 0).unknowns, layout)
            raise SolveError("no level could be solved within this machine's memory")
        outcome.hindrance = hindrance
        return outcome

    def _climb(self, index: int) -> bool:
        """Solve the next level, unless it would not fit into memory."""
        pace = self._in_time[1].pace if self._in_time else index
        boundary = self._rungs[-1].demand if self._rungs else None
        if self._in_space is not None:
            index, boundary = self._rungs[-1].index, self._rungs[-1].boundary
        level = self._ladder.level(index, pace, boundary)
        if not limits.fits(level.unknowns, self._layout) or level.steps.sum() > MAX_STEPS:
            return False
        try:
            self._rungs = [*self._rungs[-1:], self._solve(level, index, pace, boundary, track=self._ladder.adapts)]
        except SolveError:
            if max(index, pace) >= COARSE_LEVELS:
                raise
            self._restart()
            return True
        before, self._answer = self._answer, np.sum([w * rung.values for w, rung in self._weighted()], axis=0)
        if before.size:
            self._changes.append(np.abs(self._answer - before).max(axis=0))
        return True

    def _solve(self, level: Level, index: int, pace: int, boundary: Boundary, track: bool = False) -> Rung:
        began = caches.clock()
        stepper = Stepper(level, track=track)
        solved = self._run(stepper)
        demand = stepper._tracker.demand() if stepper._tracker else None
        values = solved.snapshot.surface(self._places).reshape(3, -1)
        seconds = self._layout.comm.allreduce(caches.clock() - began, MPI.MAX)
        return Rung(index, pace, boundary, demand, solved, values, seconds)

    def _solve_again(self, rung: Rung, halvings: int = 0, wide: bool = False) -> Rung:
        """A rung's mesh with fewer steps, or on the wider domain."""
        recipe = rung.index, rung.pace - halvings, rung.boundary
        return self._solve(self._ladder.level(*recipe, wide), *recipe)

    def _weighted(self) -> list[tuple[float, Rung]]:
        last = self._rungs[-1]
        coarse, fine = self._in_time[:2] if self._in_time else (self._rungs[0], last)
        if coarse is fine:
            return [(1.0, last)]
        if fine is last:
            return [(-self._gain, coarse), (1 + self._gain, last)]
        return [(-self._gain, coarse), (self._gain, fine), (1.0, last)]

    def _rounding(self) -> Array:
        return np.asarray(ROUNDING * (self._layout.problem.scale + np.abs(self._answer[0])))

    def _estimates(self) -> Array:
        """For space and time."""
        solved, changes, size = self._rungs[-1].solved, self._changes, self._rounding() / ROUNDING
        if len(changes) < 2:
            return 3 * changes[0] + self._rounding() if changes else size
        # A change that shrinks faster than the scheme's order allows is taken for luck.
        if not (self._ladder.adapts and self._second_order) or self._in_time:
            fall = 4.0
        elif self._rungs[-1].boundary is None:
            fall = 16.0
        else:  # the second change still holds the first mesh, which knew nothing of the boundary
            fall = self._ladder.cells.fastest_fall[len(changes) > 3]
        # One that shrinks slowly leaves more to come than itself.
        slowness = np.clip(1.3 * changes[-1] / np.maximum(changes[-2] - changes[-1], self._rounding()), 1.0, 3.0)
        estimates = np.maximum(slowness * changes[-1], changes[-2] / fall) + self._rounding()
        if self._in_time:
            estimates += self._in_time[2]
        if self._in_space is not None:
            estimates += self._in_space
        if solved.approximate:
            estimates += solved.residual * size
        if estimates.max() <= self._tolerance or len(changes) > 2:
            estimates += greeks.boundary_doubt(solved.snapshot, self._layout.points)
        return np.asarray(estimates)

    def _try_to_settle_one(self) -> None:
        """Solve the last mesh with fewer steps, to tell the error in space from that in time. If either is small
        already, later levels refine only the other, which costs far less."""
        before, last = self._rungs
        if self._in_time or self._in_space is not None or not self._gain or not self._ladder.adapts:
            return
        half = self._solve_again(last, halvings=1)
        left = 2 * np.abs(half.values - before.values).max(axis=0)
        if (left + greeks.boundary_doubt(last.solved.snapshot, self._layout.points)).max() <= 0.4 * self._tolerance:
            self._in_space = left
            return
        quarter = self._solve_again(last, halvings=2)
        answer, coarser = (a.values + self._gain * (a.values - b.values) for a, b in ((last, half), (half, quarter)))
        left = np.abs(answer - coarser).max(axis=0)
        if left.max() <= 0.4 * self._tolerance:
            self._in_time, self._answer = (half, last, left), answer

    def _cut_off(self) -> Array:
        """Twice what the answer changes by when its levels are solved on a wider domain."""
        change = np.zeros(self._layout.points.shape[1])
        for weight, rung in self._weighted() if self._layout.is_cut else ():
            if weight:
                change += weight * (self._solve_again(rung, wide=True).values - rung.values)[0]
        return np.asarray(2 * np.abs(change))
