"""Solve ever finer levels, until the error estimate meets the tolerance."""

import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from stockloan_fem.adaptivity import bounds
from stockloan_fem.adaptivity.estimate import Estimate, with_neighbours
from stockloan_fem.adaptivity.extrapolation import Combination, Extrapolation, RefinedLevel, values
from stockloan_fem.adaptivity.hierarchy import Hierarchy, Resolution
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
from stockloan_fem.stepping.marching import Budget, OutOfTime, Runner
from stockloan_fem.stepping.stepper import Stepper

TOO_NARROW = "the cut-off of the domain: widen it"
TOO_LARGE = "memory or the finest level allowed"
OUT_OF_BOUNDS = (
    "a value outside the range that the payoff and the other data allow. The true value may be infinite: "
    "check the discount rate against the data's growth, and the conditions on the sides"
)


def refine(request: Request, run: Runner, budget: Budget) -> Iterator[Estimate]:
    """Yield the first answer that meets the tolerance, or else the best. Then yield finer ones that meet it too."""
    # Beyond n standard deviations a normal tail is about exp(−n²/2), which should be the tolerance over the scale.
    deviations = math.sqrt(2 * math.log(max(request.problem.scale / request.tolerance, 1.0)))
    deviations, estimate = min(max(deviations, tuning.FEWEST_DEVIATIONS), tuning.MOST_DEVIATIONS), None
    for widening in range(tuning.MAX_WIDENINGS + 1):
        try:
            with interrupts.checked_by(budget.before_any_answer):
                plan = make_plan(request, deviations * tuning.WIDENING**widening)
            refinement = Refinement(plan, run, budget)
            estimate = refinement.first_estimate(estimate)
        except OutOfTime:
            break
        if estimate.stop_reason != TOO_NARROW or request.numerics.domain is not None:
            break
    if estimate is None:
        raise SolveError(f"time_limit = {budget.limit:g} s ran out before the coarsest level was solved: raise it")
    yield estimate
    if estimate.stop_reason is None and estimate.comparisons:
        yield from refinement.finer_estimates()


class Refinement:
    """The loop over the levels on one domain."""

    def __init__(self, plan: Plan, run: Runner, budget: Budget) -> None:
        self._plan, self._domain, self._tolerance = plan, plan.domain, plan.request.tolerance
        self._run, self._budget, self._hierarchy = run, budget, Hierarchy(plan)
        self._extrapolation = Extrapolation(plan, self._hierarchy)
        self._places, self._count = with_neighbours(plan.domain), 0
        self._cut_off_error = np.zeros(plan.request.points.shape[1])
        self._cut_off_measured_on: RefinedLevel | None = None
        self._best: Estimate | None = None

    def first_estimate(self, narrower: Estimate | None) -> Estimate:
        """`narrower` is the estimate on the previous domain. It is returned if this one fails with a larger error."""
        self._best = narrower
        try:
            reason = self._refine()
        except (memory.TooLarge, OutOfTime) as error:
            if self._best is None:
                raise
            too_slow = f"time_limit = {self._budget.limit:g} s, within a solve: raise it, or the tolerance"
            reason = too_slow if isinstance(error, OutOfTime) else TOO_LARGE
        if (best := self._best) is None:
            memory.refuse_too_large(self._hierarchy.level(self._hierarchy.initial()).cells, self._plan)
            raise SolveError("no level could be solved within this machine's memory")
        if reason and narrower and narrower.errors.max() < best.errors.max():
            best = narrower
        best.stop_reason = reason
        return best

    def finer_estimates(self) -> Iterator[Estimate]:
        """Answers that are finer in every direction, for Greeks that need more than the values do."""
        self._extrapolation.unfreeze(self._solve)
        while not self._lack_of_time() and self._add_level():
            if self._meets_tolerance(errors := self._extrapolation.errors() + self._bounds_error()):
                yield self._estimate(errors)

    def _refine(self) -> str | None:
        """Returns why the tolerance was not met, or None. `_best` is up to date at every solve, as time may run out."""
        while self._add_level():
            extrapolation = self._extrapolation
            if not extrapolation.levels[-1].steps:  # the valuation date is maturity, and the payoff is the answer
                self._best = self._estimate(0 * self._cut_off_error)
                return None
            errors = extrapolation.errors()
            self._best = self._estimate(errors)
            self._check_cut_off(errors)
            self._best = self._estimate(errors)
            if extrapolation.has_enough_levels and self._meets_tolerance(errors):
                self._best = self._estimate(errors := extrapolation.recheck_frozen_states(errors, self._solve))
            if extrapolation.has_enough_levels and self._meets_tolerance(errors):
                self._best = self._estimate(errors + (outside := self._bounds_error()))
                if self._meets_tolerance(errors + outside):
                    return None
                if outside.max() > tuning.SURELY_OUTSIDE * self._tolerance:
                    return OUT_OF_BOUNDS
            if reason := self._reason_to_stop(errors):
                self._best = self._estimate(errors + (outside := self._bounds_error()))
                dominates = outside.max() > max(errors.max(), tuning.SURELY_OUTSIDE * self._tolerance)
                return OUT_OF_BOUNDS if dominates and reason != TOO_NARROW else reason
            extrapolation.freeze_accurate_directions(errors, self._solve)
        return TOO_LARGE

    def _bounds_error(self) -> Array:
        """The error that the maximum principle shows, or what raising the values to their floor would add."""
        finest, answer = self._extrapolation.levels[-1], values(self._extrapolation.answer)[0]
        outside = tuning.SAFETY * bounds.excess(finest, answer, 0.01 * self._tolerance)
        return np.asarray(np.maximum(outside, finest.snapshot.floored(answer) - answer))

    def _estimate(self, errors: Array) -> Estimate:
        return self._extrapolation.estimate(errors, self._cut_off_error, self._count)

    def _meets_tolerance(self, errors: Array) -> bool:
        return bool((errors + self._cut_off_error).max() <= self._tolerance)

    def _reason_to_stop(self, errors: Array) -> str | None:
        extrapolation = self._extrapolation
        if not extrapolation.has_enough_levels:
            return self._lack_of_time() if extrapolation.changes else None
        if self._cut_off_exceeds(tuning.CUT_OFF_ALLOWED, errors):
            return TOO_NARROW
        rounding = tuning.ROUNDING * extrapolation.size
        if (extrapolation.changes[-1] <= rounding).all() and rounding.max() > self._tolerance:
            return "rounding in double precision: ask for less"
        if min(level.steady_state_error for level in extrapolation.levels) > self._tolerance:
            return "a value that still grows after 1e11 years, and may be infinite: give a discount rate or a maturity"
        for reason, size in self._domain.irreducible_errors().items():
            if size * self._plan.request.problem.scale > self._tolerance:
                return reason
        return self._lack_of_time()

    def _lack_of_time(self) -> str | None:
        """The reason to stop, if the next level is not expected to end within the time limit."""
        before, last = (level.seconds for level in self._extrapolation.levels)
        needed = float(np.clip(last / before, *tuning.COST_RATIO)) * last
        if (spent := self._budget.spent()) + needed <= self._budget.limit:
            return None
        return (
            f"time_limit = {self._budget.limit:g} s, into which the next level would not have fitted (about "
            f"{needed:.2g} s, after {spent:.3g} s): raise it, or the tolerance"
        )

    def _add_level(self) -> bool:
        """Solve the next level. Returns False if it would exceed the memory, or the limit on levels or steps."""
        while self._count < tuning.MAX_LEVELS:
            so_far = self._extrapolation
            resolution = so_far.next_resolution() if so_far.levels else self._hierarchy.initial(self._count)
            level = self._hierarchy.level(resolution)
            if not memory.fits(level.cells, self._plan) or level.counts.sum() > MAX_STEPS:
                break
            self._count += 1
            try:
                so_far.add(self._solve(resolution, level, tracked=self._hierarchy.adapts))
                return True
            except SolveError:
                if self._count > tuning.COARSE_LEVELS:
                    raise
                self._extrapolation = Extrapolation(self._plan, self._hierarchy)
        return False

    def _solve(self, resolution: Resolution, level: Level | None = None, tracked: bool = False) -> RefinedLevel:
        request, began = self._plan.request, caches.clock()
        check_time = self._budget if self._best else self._budget.before_any_answer
        check_time()
        with interrupts.checked_by(check_time):
            stepper, tracker = Stepper(level or self._hierarchy.level(resolution)), None
        if tracked and self._domain.has_obstacles:
            tracker = Tracker(self._domain, cast(Grid, stepper.space), stepper.equation)
        solved = self._run(stepper, [tracker, check_time] if tracker else [check_time])
        return RefinedLevel(
            **vars(solved),
            resolution=resolution,
            values=solved.snapshot.unfloored(self._places).reshape(3, -1),
            boundary_cells=tracker.boundary_cells() if tracker else None,
            moving_kink=bool(tracker and tracker.met_moving_kink()),
            steady_state_error=float(stepper.steady_state_error(request.points).max()),
            seconds=request.comm.allreduce(caches.clock() - began, MPI.MAX),
        )

    def _cut_off_exceeds(self, share: float, errors: Array) -> bool:
        """Whether the cut-off's error is over this share of the tolerance, and dominates any other error that is."""
        others = tuning.CUT_OFF_DOMINATES * errors.max() if errors.max() > self._tolerance else 0.0
        allowed = max(share * self._tolerance, others)
        return self._extrapolation.has_enough_levels and bool(self._cut_off_error.max() > allowed)

    def _check_cut_off(self, errors: Array) -> None:
        """A coarse level shows mostly its own error, so a cut-off that seems to matter is measured on finer ones."""
        coarser, measured_on = self._extrapolation.levels[0], self._cut_off_measured_on
        if not self._domain.is_cut_off:
            return
        if not measured_on or (self._cut_off_exceeds(tuning.CUT_OFF_CHECKED, errors) and coarser is not measured_on):
            self._measure_cut_off([(1.0, self._with_fewer_steps(coarser))])
            self._cut_off_measured_on = coarser
        if self._cut_off_exceeds(tuning.CUT_OFF_ALLOWED, errors):
            self._measure_cut_off(self._extrapolation.answer)

    def _with_fewer_steps(self, solved: RefinedLevel) -> RefinedLevel:
        """A costly level's mesh with a quarter of the steps, on which the cut-off's effect hardly depends."""
        if solved.resolution.doublings < 2 or solved.level.unknowns * solved.steps < tuning.COSTLY_LEVEL:
            return solved
        return self._solve(solved.resolution.with_half_the_steps().with_half_the_steps())

    def _measure_cut_off(self, narrow: Combination) -> None:
        """e_cut = 2 |V_wide − V|, where V_wide is solved on the same cells and on more beyond each cut-off."""
        wide = [(weight, self._solve(level.resolution._replace(wide=True))) for weight, level in narrow]
        self._cut_off_error = tuning.SAFETY * np.abs(values(wide) - values(narrow))[0]
        self._cut_off_measured_on = narrow[-1][1]
