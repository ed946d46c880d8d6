"""Refine a discretisation until the error estimate meets a tolerance. docs/accuracy.md explains the estimate."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from stockloan_fem import caches, greeks, limits
from stockloan_fem.discretisation.ladder import Boundary, Ladder
from stockloan_fem.discretisation.layout import Layout
from stockloan_fem.discretisation.level import Level
from stockloan_fem.errors import SolveError
from stockloan_fem.figures import Evidence, with_neighbours
from stockloan_fem.marching import Budget, OutOfTime, Part, Runner, Solved, TimedStepper
from stockloan_fem.numerics import MAX_STEPS
from stockloan_fem.problem import Array
from stockloan_fem.runtime import MPI
from stockloan_fem.stepper import Stepper

MAX_LEVELS = 16
COARSE_LEVELS = 3  # one of these may be too coarse to be solved at all, and is then passed over
MAX_WIDENINGS = 2
ROUNDING = 2e-12  # of the scale plus the value: what many steps leave in double precision
TOO_NARROW = "the cut-off of the domain: widen it"


@dataclass
class Outcome:
    parts: list[Part]  # the levels that make up the answer, the finest last
    evidence: Evidence
    levels: int
    hindrance: str | None = None  # what stood in the way of the tolerance


def refine(
    lay_out: Callable[[float], Layout], tolerance: float, scale: float, run: Runner, budget: Budget
) -> Iterator[Outcome]:
    """The first answer that meets the tolerance, or else the best. On demand, finer ones that meet it too.

    `lay_out` makes a layout whose domain reaches so many standard deviations.
    """
    deviations = min(max(math.sqrt(2 * math.log(max(scale / tolerance, 1.0))), 4.0), 8.0)
    outcome = None
    for widening in range(MAX_WIDENINGS + 1):
        layout = lay_out(deviations * 1.6**widening)
        climb = Climb(layout, tolerance, run, budget)
        outcome = climb.finish(outcome)
        if outcome.hindrance != TOO_NARROW or layout.numerics.domain is not None:
            break
    assert outcome is not None
    yield outcome
    if outcome.hindrance is None:
        yield from climb.further(outcome)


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

    def __init__(self, layout: Layout, tolerance: float, run: Runner, budget: Budget) -> None:
        self._layout, self._tolerance, self._run, self._budget = layout, tolerance, run, budget
        self._best: Outcome | None = None  # once there is one, a solve may be broken off
        self._ladder = Ladder(layout, tolerance)
        self._second_order = layout.numerics.theta == 0.5
        #: Richardson's extrapolation adds this part of the change from half the steps.
        self._gain = 0.0 if layout.problem.maturity == math.inf else 1 / 3 if self._second_order else 1.0
        self._places = with_neighbours(layout)
        self._cut_off_error: Array | None = None
        self._restart()

    def _restart(self) -> None:
        self._rungs: list[Rung] = []  # the last two
        self._answer = np.empty(0)
        self._changes: list[Array] = []
        #: Once the steps are fine enough: the two levels whose difference extrapolates, and the error left in time.
        self._in_time: tuple[Rung, Rung, Array] | None = None
        #: Once the mesh is fine enough: the error left in space.
        self._in_space: Array | None = None
        self._before: list[Part] = []  # the answer before the last
        self._frozen: list[tuple[list[Part], list[Part]]] = []  # the answers that showed either to be fine enough

    def finish(self, narrower: Outcome | None) -> Outcome:
        """`narrower` is the outcome on the domain before, which stands if time runs out before it is bettered."""
        self._best = narrower
        try:
            hindrance = self._ascend()
        except OutOfTime:
            hindrance = f"time_limit = {self._budget.limit:g} s, within a solve: raise it, or the tolerance"
        if self._best is None:
            limits.refuse_too_large(self._ladder.level(0, 0).unknowns, self._layout)
            raise SolveError("no level could be solved within this machine's memory")
        best = self._best
        if hindrance and narrower and narrower.evidence.estimates.max() < best.evidence.estimates.max():
            best = narrower
        best.hindrance = hindrance
        return best

    def further(self, outcome: Outcome) -> Iterator[Outcome]:
        """Finer answers, in space and in time, for figures that need more than the values do."""
        if not outcome.evidence.comparisons:
            return
        if self._frozen:  # what was fine enough for the values need not be for those
            self._in_time, self._in_space, self._frozen = None, None, []
            self._rungs = [self._solve_again(self._rungs[-1], halvings=1), self._rungs[-1]]
        for levels in range(outcome.levels + 1, MAX_LEVELS + 1):
            if self._next_would_not_fit() or not self._climb(self._rungs[-1].index + 1, self._rungs[-1].pace + 1):
                return
            finer = self._outcome(self._estimates(), levels)
            if finer.evidence.estimates.max() <= self._tolerance:
                yield finer

    def _ascend(self) -> str | None:
        """Solve ever finer levels. Returns what stood in the way of the tolerance, if anything did."""
        tolerance = self._tolerance
        for index in range(MAX_LEVELS):
            if not self._climb(index, index):
                break
            if not self._rungs:
                continue
            if not self._rungs[-1].solved.steps:  # the valuation date is maturity, and the payoff is the answer
                exact = np.zeros(self._layout.points.shape[1])
                self._best = Outcome([(1.0, self._rungs[-1].solved)], Evidence(exact, [], exact), 1)
                return None
            estimates, judged = self._estimates(), len(self._changes) > 1
            self._best = self._outcome(estimates, index + 1)
            cut_off = self._cut_off() if self._cut_off_error is None else self._cut_off_error
            settled = judged and estimates.max() <= tolerance
            # A coarse level may have shown only its own error, so a cut-off that seems to matter is measured again.
            dominant = 0.0 if settled else 5 * estimates.max()
            if looms := judged and cut_off.max() > max(0.1 * tolerance, dominant):
                cut_off = self._cut_off()
            self._best = self._outcome(estimates, index + 1)
            if settled and self._best.evidence.estimates.max() <= tolerance:
                return None
            if looms and cut_off.max() > max(0.5 * tolerance, dominant):
                return TOO_NARROW
            if judged and (self._changes[-1] <= self._rounding()).all() and self._rounding().max() > tolerance:
                return "rounding in double precision: ask for less"
            for name, size in self._layout.findings.crowded.items():
                if judged and size * self._layout.problem.scale > tolerance:
                    return f"{name}, which has too many jumps or corners to follow: smooth it"
            if self._changes and (reason := self._next_would_not_fit()):
                return reason
            if len(self._changes) > 2 and estimates.max() > 2 * tolerance:
                self._try_to_settle_one()
        return "memory or the finest level allowed"

    def _next_would_not_fit(self) -> str | None:
        last, spent, limit = self._rungs[-1].seconds, self._budget.spent(), self._budget.limit
        needed = min(max(last / self._rungs[0].seconds, 3.0), 10.0) * last
        if spent + needed <= limit:
            return None
        return (
            f"time_limit = {limit:g} s, into which the next level would not have fitted (about {needed:.2g} s, "
            f"after {spent:.3g} s): raise it, or the tolerance"
        )

    def _parts(self) -> list[Part]:
        return [(weight, rung.solved) for weight, rung in self._weighted() if weight] if self._rungs else []

    def _outcome(self, estimates: Array, levels: int) -> Outcome:
        parts, solved = self._parts(), self._rungs[-1].solved
        cut_off = 0.0 if self._cut_off_error is None else self._cut_off_error
        unseen = cut_off + self._rounding() * (1 + solved.approximate * solved.residual / ROUNDING)
        if not self._before:  # one level says nothing of its error
            return Outcome(parts, Evidence(estimates + cut_off, [], estimates + cut_off), levels)
        return Outcome(parts, Evidence(estimates + cut_off, [(parts, self._before), *self._frozen], unseen), levels)

    def _climb(self, index: int, pace: int) -> bool:
        """Solve the next level, unless it would not fit into memory."""
        pace = self._in_time[1].pace if self._in_time else pace
        boundary = self._rungs[-1].demand if self._rungs else None
        if self._in_space is not None:
            index, boundary = self._rungs[-1].index, self._rungs[-1].boundary
        level = self._ladder.level(index, pace, boundary)
        if not limits.fits(level.unknowns, self._layout) or level.steps.sum() > MAX_STEPS:
            return False
        earlier = self._parts()
        try:
            self._rungs = [*self._rungs[-1:], self._solve(level, index, pace, boundary, track=self._ladder.adapts)]
        except SolveError:
            if max(index, pace) >= COARSE_LEVELS:
                raise
            self._restart()
            return True
        self._before = earlier
        before, self._answer = self._answer, np.sum([w * rung.values for w, rung in self._weighted()], axis=0)
        if before.size:
            self._changes.append(np.abs(self._answer - before).max(axis=0))
        return True

    def _solve(self, level: Level, index: int, pace: int, boundary: Boundary, track: bool = False) -> Rung:
        began = caches.clock()
        stepper = TimedStepper(level, self._budget, track) if self._best else Stepper(level, track=track)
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
        findings = self._layout.findings
        if findings.stray:  # a jump between vertices leaves an error of first order, which may stall for a level
            estimates = np.maximum(estimates, 2 * (changes[-1] + changes[-2]) if len(changes) > 2 else size)
        estimates += max(findings.crowded.values(), default=0.0) * size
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
        if self._layout.findings.stray:
            return
        half = self._solve_again(last, halvings=1)
        left = 2 * np.abs(half.values - before.values).max(axis=0)
        if (left + greeks.boundary_doubt(last.solved.snapshot, self._layout.points)).max() <= 0.4 * self._tolerance:
            self._in_space, self._frozen = left, [([(1.0, half.solved)], [(1.0, before.solved)])]
            return
        quarter = self._solve_again(last, halvings=2)
        answer, coarser = (a.values + self._gain * (a.values - b.values) for a, b in ((last, half), (half, quarter)))
        left = np.abs(answer - coarser).max(axis=0)
        if left.max() <= 0.4 * self._tolerance:
            self._in_time, self._answer = (half, last, left), answer
            self._frozen = [(self._parts(), [(-self._gain, quarter.solved), (1 + self._gain, half.solved)])]

    def _cut_off(self) -> Array:
        """Twice what the answer changes by when its levels are solved on a wider domain."""
        change = np.zeros(self._layout.points.shape[1])
        for weight, rung in self._weighted() if self._layout.is_cut else ():
            if weight:
                change += weight * (self._solve_again(rung, wide=True).values - rung.values)[0]
        self._cut_off_error = 2 * np.abs(change)
        return np.asarray(self._cut_off_error)
