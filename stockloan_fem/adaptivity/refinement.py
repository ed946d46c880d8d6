"""Solve ever finer levels, until the error estimate meets the tolerance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from stockloan_fem.adaptivity import bounds, estimate, extrapolation
from stockloan_fem.adaptivity.directions import Directions
from stockloan_fem.adaptivity.extrapolation import Combination, Extrapolation, SolvedLevel
from stockloan_fem.adaptivity.hierarchy import Hierarchy, Recipe
from stockloan_fem.adaptivity.tracker import Tracker
from stockloan_fem.errors import SolveError
from stockloan_fem.planning import memory, tuning
from stockloan_fem.planning.level import Level
from stockloan_fem.planning.plan import Plan, make_plan
from stockloan_fem.planning.request import Request
from stockloan_fem.problem import Array
from stockloan_fem.problem.numerics import MAX_STEPS
from stockloan_fem.runtime import caches, interrupts
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.spaces.grid import Grid
from stockloan_fem.stepping import schemes
from stockloan_fem.stepping.marching import Budget, Observer, OutOfTime, Part, Runner
from stockloan_fem.stepping.stepper import Stepper

TOO_NARROW = "the cut-off of the domain: widen it"
TOO_LARGE = "memory or the finest level allowed"
OUT_OF_BOUNDS = (
    "a value outside the range that the payoff and the other data allow. The true value may be infinite: "
    "check the discount rate against the data's growth, and the conditions on the sides"
)


@dataclass
class Outcome:
    parts: list[Part]  # the levels that make up the answer, the finest last
    evidence: estimate.Evidence
    levels: int
    stop_reason: str | None = None  # what stood in the way of the tolerance


def refine(request: Request, run: Runner, budget: Budget) -> Iterator[Outcome]:
    """The first answer that meets the tolerance, or else the best. On demand, finer ones that meet it too."""
    in_the_tail = math.sqrt(2 * math.log(max(request.problem.scale / request.tolerance, 1.0)))
    deviations, outcome = min(max(in_the_tail, tuning.FEWEST_DEVIATIONS), tuning.MOST_DEVIATIONS), None
    for widening in range(tuning.MAX_WIDENINGS + 1):
        try:
            with interrupts.checked_by(budget.before_any_answer):
                plan = make_plan(request, deviations * tuning.WIDENING**widening)
        except OutOfTime:
            if outcome is None:
                raise _no_answer(budget) from None
            break
        refinement = Refinement(plan, run, budget)
        outcome = refinement.finish(outcome)
        if outcome.stop_reason != TOO_NARROW or request.numerics.domain is not None:
            break
    assert outcome is not None
    yield outcome
    if outcome.stop_reason is None and outcome.evidence.comparisons:
        yield from refinement.further()


def _no_answer(budget: Budget) -> SolveError:
    return SolveError(f"time_limit = {budget.limit:g} s ran out before the coarsest level was solved: raise it")


class Refinement:
    """On one domain."""

    def __init__(self, plan: Plan, run: Runner, budget: Budget) -> None:
        self._plan, self._run, self._budget, self._tolerance = plan, run, budget, plan.request.tolerance
        self._hierarchy, self._order = Hierarchy(plan), schemes.order_in_time(plan)
        self._so_far = Extrapolation(plan, self._hierarchy, self._order)
        self._places, self._count = estimate.with_neighbours(plan.domain), 0
        self._cut_off = np.zeros(plan.request.points.shape[1])
        self._measured_on: SolvedLevel | None = None
        self._directions = Directions(plan, self._solve)
        self._best: Outcome | None = None

    def finish(self, narrower: Outcome | None) -> Outcome:
        """`narrower` is the outcome on the domain before, which stands if time runs out before it is bettered."""
        self._best = narrower
        try:
            reason = self._refine()
        except memory.TooLarge:
            if self._best is None:
                raise
            reason = TOO_LARGE
        except OutOfTime:
            if self._best is None:
                raise _no_answer(self._budget) from None
            reason = f"time_limit = {self._budget.limit:g} s, within a solve: raise it, or the tolerance"
        if (best := self._best) is None:
            memory.refuse_too_large(self._hierarchy.level(self._hierarchy.plain()).cells, self._plan)
            raise SolveError("no level could be solved within this machine's memory")
        if reason and narrower and narrower.evidence.estimates.max() < best.evidence.estimates.max():
            best = narrower
        best.stop_reason = reason
        return best

    def further(self) -> Iterator[Outcome]:
        """Finer answers, in space and in time, for figures that need more than the values do."""
        so_far = self._so_far
        if so_far.settled:  # what was fine enough for the values need not be for those
            so_far.unsettle(self._directions.with_fewer_steps(so_far.levels[-1]))
        while not self._too_slow() and self._add_level():
            if self._meets_tolerance(finer := self._outcome(so_far.estimates() + self._outside_bounds())):
                yield finer

    def _refine(self) -> str | None:
        """Returns what stood in the way of the tolerance, if anything did."""
        while self._add_level():
            so_far = self._so_far
            if not so_far.levels[-1].solved.steps:  # the valuation date is maturity, and the payoff is the answer
                self._best = self._outcome(0 * self._cut_off)
                return None
            estimates = so_far.estimates()
            self._best = self._outcome(estimates)
            self._measure_cut_off(estimates)
            self._best = self._outcome(estimates)
            if so_far.judged and self._meets_tolerance(self._best):
                outside = self._outside_bounds()
                self._best = self._outcome(estimates + outside)
                if self._meets_tolerance(self._best):
                    return None
                if outside.max() > tuning.SURELY_OUTSIDE * self._tolerance:
                    return OUT_OF_BOUNDS
            if reason := self._reason_to_stop(estimates):
                self._best = self._outcome(estimates + (outside := self._outside_bounds()))
                dominates = outside.max() > max(estimates.max(), tuning.SURELY_OUTSIDE * self._tolerance)
                return OUT_OF_BOUNDS if dominates and reason != TOO_NARROW else reason
            if self._has_far_to_go(estimates):
                self._directions.settle(so_far)
        return TOO_LARGE

    def _outside_bounds(self) -> Array:
        """The error that the data themselves show, and what holding the values to their floor would add."""
        finest, values = self._so_far.levels[-1].solved, extrapolation.values(self._so_far.answer)[0]
        outside = tuning.SAFETY * bounds.excess(finest, values, 0.01 * self._tolerance)
        return np.asarray(np.maximum(outside, finest.snapshot.floored(values) - values))

    def _has_far_to_go(self, estimates: Array) -> bool:
        """Whether it pays to tell the directions apart, as the next level will hardly be the last."""
        changes = self._so_far.changes
        if (
            len(changes) < 3
            or not self._so_far.correction
            or not self._hierarchy.adapts
            or self._plan.domain.findings.unaligned
        ):
            return False
        return bool(estimates.max() > tuning.FAR_TO_GO * self._tolerance) or (
            len(changes) > 3 and self._plan.domain.dim > 1
        )

    def _outcome(self, estimates: Array) -> Outcome:
        so_far = self._so_far
        return Outcome(extrapolation.parts(so_far.answer), so_far.evidence(estimates, self._cut_off), self._count)

    def _meets_tolerance(self, outcome: Outcome) -> bool:
        return bool(outcome.evidence.estimates.max() <= self._tolerance)

    def _cut_off_exceeds(self, share: float, estimates: Array) -> bool:
        others = tuning.CUT_OFF_DOMINATES * estimates.max() if estimates.max() > self._tolerance else 0.0
        return self._so_far.judged and bool(self._cut_off.max() > max(share * self._tolerance, others))

    def _reason_to_stop(self, estimates: Array) -> str | None:
        so_far = self._so_far
        if self._cut_off_exceeds(tuning.CUT_OFF_ALLOWED, estimates):
            return TOO_NARROW
        if so_far.judged and (so_far.changes[-1] <= so_far.rounding).all() and so_far.rounding.max() > self._tolerance:
            return "rounding in double precision: ask for less"
        if so_far.judged and min(level.unsteady for level in so_far.levels) > self._tolerance:
            return "a value that still grows after 1e11 years, and may be infinite: give a discount rate or a maturity"
        for reason, size in self._plan.domain.irreducible_errors().items():
            if so_far.judged and size * self._plan.request.problem.scale > self._tolerance:
                return reason
        return self._too_slow() if so_far.changes else None

    def _too_slow(self) -> str | None:
        before, last = (level.seconds for level in self._so_far.levels)
        needed = float(np.clip(last / before, *tuning.COST_RATIO)) * last
        if (spent := self._budget.spent()) + needed <= self._budget.limit:
            return None
        return (
            f"time_limit = {self._budget.limit:g} s, into which the next level would not have fitted (about "
            f"{needed:.2g} s, after {spent:.3g} s): raise it, or the tolerance"
        )

    def _add_level(self) -> bool:
        """Solve the next level, unless there is none that fits into memory."""
        while self._count < tuning.MAX_LEVELS:
            recipe = self._so_far.next_recipe() if self._so_far.levels else self._hierarchy.plain(self._count)
            level = self._hierarchy.level(recipe)
            if not memory.fits(level.cells, self._plan) or level.counts.sum() > MAX_STEPS:
                break
            self._count += 1
            try:
                self._so_far.add(self._solve(recipe, level, tracked=self._hierarchy.adapts))
                return True
            except SolveError:
                if self._count > tuning.COARSE_LEVELS:
                    raise
                self._so_far = Extrapolation(self._plan, self._hierarchy, self._order)
        return False

    def _solve(self, recipe: Recipe, level: Level | None = None, tracked: bool = False) -> SolvedLevel:
        plan, began = self._plan, caches.clock()
        watch = self._budget if self._best else self._budget.before_any_answer
        watch()
        observers: list[Observer] = [watch]
        with interrupts.checked_by(watch):
            stepper, tracker = Stepper(level or self._hierarchy.level(recipe)), None
        if tracked and any(problem.obstacles for problem in plan.domain.regimes):
            observers.insert(0, tracker := Tracker(plan.domain, cast(Grid, stepper.space), stepper.equation))
        solved = self._run(stepper, observers)
        values = solved.snapshot.unclipped(self._places).reshape(3, -1)
        demand = tracker.demand() if tracker else None
        unsteady = float(stepper.steady_state_error(plan.request.points).max())
        seconds = plan.request.comm.allreduce(caches.clock() - began, MPI.MAX)
        return SolvedLevel(recipe, solved, values, demand, seconds, unsteady)

    def _measure_cut_off(self, estimates: Array) -> None:
        """A coarse level shows mostly its own error, so a cut-off that seems to matter is measured on finer ones."""
        levels = self._so_far.levels
        if not self._plan.domain.is_cut_off:
            return
        if self._measured_on is None or (
            self._cut_off_exceeds(tuning.CUT_OFF_CHECKED, estimates) and levels[0] is not self._measured_on
        ):
            self._widen([(1.0, levels[0])])
        if self._cut_off_exceeds(tuning.CUT_OFF_ALLOWED, estimates):
            self._widen([(weight, level) for weight, level in self._so_far.answer if weight])

    def _widen(self, narrow: Combination) -> None:
        wide = [(weight, self._solve(level.recipe._replace(wide=True))) for weight, level in narrow]
        self._cut_off = tuning.SAFETY * np.abs(extrapolation.values(wide) - extrapolation.values(narrow))[0]
        self._measured_on = narrow[-1][1]
