"""Refine a discretisation until the error estimate meets a tolerance. docs/accuracy.md explains the estimate."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from stockloan_fem import greeks, limits
from stockloan_fem.discretisation.ladder import Ladder
from stockloan_fem.discretisation.layout import Layout
from stockloan_fem.errors import SolveError
from stockloan_fem.problem import Array
from stockloan_fem.runtime import MPI
from stockloan_fem.solution import Solved
from stockloan_fem.stepper import Stepper

type Runner = Callable[[Stepper], Solved]

MAX_LEVELS = 14
COARSE_LEVELS = 3
MAX_WIDENINGS = 2
ROUNDING = 2e-12  # of the scale plus the value: what many steps leave in double precision
FASTEST_FALL = 16  # a change that shrinks by more than this from one level to the next is taken for luck


@dataclass
class Rung:
    """A level that has been solved. `values` are at the points and their neighbours, shaped (3, points)."""

    index: int
    boundary: tuple[Array, Array] | None
    solved: Solved
    values: Array
    seconds: float


@dataclass
class Outcome:
    parts: list[tuple[float, Solved]]  # the levels that make up the answer, with their weights
    estimates: Array
    levels: int
    obstacle: str | None = None  # what stood in the way of the tolerance


def refine(lay_out: Callable[[float], Layout], tolerance: float, scale: float, run: Runner) -> Outcome:
    """`lay_out` makes a layout whose domain reaches so many standard deviations."""
    deviations = min(max(math.sqrt(2 * math.log(max(scale / tolerance, 1.0))), 4.0), 8.0)
    began = time.perf_counter()
    for widening in range(MAX_WIDENINGS + 1):
        ladder = Ladder(lay_out(deviations * 1.6**widening), tolerance)
        outcome, too_narrow = _refine_within(ladder, tolerance, run, began)
        if not too_narrow or ladder.layout.numerics.domain is not None:
            break
    return outcome


def _refine_within(ladder: Ladder, tolerance: float, run: Runner, began: float) -> tuple[Outcome, bool]:
    """The outcome on one domain, and whether that domain's cut-off is what spoils it."""
    layout, weights = ladder.layout, extrapolation(ladder.layout)
    rungs: list[Rung] = []
    answers: list[Array] = []
    changes: list[Array] = []
    obstacle = "memory or the finest level allowed"
    for rung in climb(ladder, run):
        if rungs and rungs[-1].index + 1 < rung.index:
            rungs, answers, changes = [], [], []
        rungs = [*rungs[-1:], rung]
        floor = ROUNDING * (layout.problem.scale + np.abs(rung.values[0]))
        if not rung.solved.steps:  # the valuation date is maturity, and the payoff is the answer
            return Outcome([(1.0, rung.solved)], np.zeros_like(floor), 1), False
        if len(rungs) == 1:
            answers.append(rung.values)
            cut_off = _cut_off(ladder, rung, run)
            outcome = Outcome([(1.0, rung.solved)], np.maximum(np.abs(rung.values[0]), layout.problem.scale), 1)
            continue
        answers.append(weights[0] * rungs[0].values + weights[1] * rung.values)
        changes.append(np.abs(answers[-1] - answers[-2]).max(axis=0))
        estimates = floor + (np.maximum(changes[-1], changes[-2] / FASTEST_FALL) if changes[1:] else 3 * changes[0])
        if rung.solved.approximate:
            estimates += rung.solved.residual * (layout.problem.scale + np.abs(rung.values[0]))
        if estimates.max() <= tolerance or len(changes) > 2:
            estimates += greeks.boundary_doubt(rung.solved.snapshot, layout.points)
        settled = len(changes) > 1 and estimates.max() <= tolerance
        # A coarse level may have shown only its own error, so a cut-off that seems to matter is measured again.
        looms = len(changes) > 1 and cut_off.max() > max(0.1 * tolerance, 0.0 if settled else 5 * estimates.max())
        if looms:
            cut_off = _cut_off(ladder, rung, run)
        parts = [(weight, r.solved) for weight, r in zip(weights, rungs) if weight]
        outcome = Outcome(parts, estimates + cut_off, rung.index + 1)
        if settled and outcome.estimates.max() <= tolerance:
            return outcome, False
        if looms and cut_off.max() > max(0.5 * tolerance, 0.0 if settled else 5 * estimates.max()):
            outcome.obstacle = "the cut-off of the domain: widen it"
            return outcome, True
        if len(changes) > 1 and (changes[-1] <= floor).all() and floor.max() > tolerance:
            obstacle = "rounding in double precision: ask for less"
            break
        spent = layout.comm.allreduce(time.perf_counter() - began, MPI.MAX)
        if spent + rung.seconds * min(max(rung.seconds / rungs[0].seconds, 3.0), 10.0) > layout.numerics.time_limit:
            obstacle = f"time_limit = {layout.numerics.time_limit:g} s: raise it, or the tolerance"
            break
    if not rungs:
        limits.refuse_too_large(ladder.level(0).unknowns, layout)
    outcome.obstacle = obstacle
    return outcome, False


def extrapolation(layout: Layout) -> tuple[float, float]:
    """The weights of the last level but one and of the last, which remove the leading error in time."""
    if layout.problem.maturity == math.inf:
        return 0.0, 1.0
    return (-1 / 3, 4 / 3) if layout.numerics.theta == 0.5 else (-1.0, 2.0)


def climb(ladder: Ladder, run: Runner) -> Iterator[Rung]:
    """Solve level after level. One of the first few is passed over if it is too coarse to be solved at all."""
    boundary = None
    for index in range(MAX_LEVELS):
        level, began = ladder.level(index, boundary), time.perf_counter()
        if not limits.fits(level.unknowns, ladder.layout):
            return
        stepper = Stepper(level, track=ladder.adapts)
        try:
            solved = run(stepper)
        except SolveError:
            if index >= COARSE_LEVELS:
                raise
            continue
        demand = stepper._tracker.demand() if stepper._tracker else None
        del stepper  # its matrices are not needed while the next level is solved
        seconds = ladder.layout.comm.allreduce(time.perf_counter() - began, MPI.MAX)
        yield Rung(index, boundary, solved, _around_points(solved), seconds)
        boundary = demand


def _around_points(solved: Solved) -> Array:
    """At the points and a neighbour on each side: an error may cross zero at one place, but not at all three."""
    layout = solved.level.layout
    stretch, step = layout.grading.axes[0].stretch, 0.15 * min(layout.grading.spread, 0.7)
    points, count = np.tile(layout.points, 3), layout.points.shape[1]
    moved = stretch.inverse(stretch(points[0, count:]) + np.repeat([-step, step], count))
    points[0, count:] = np.clip(moved, *layout.ends[0])
    return solved.snapshot.surface(points).reshape(3, count)


def _cut_off(ladder: Ladder, rung: Rung, run: Runner) -> Array:
    """Twice what the values change by when the same level is solved on a wider domain."""
    if not ladder.layout.is_cut:
        return np.zeros(rung.values.shape[1])
    wider = run(Stepper(ladder.level(rung.index, rung.boundary, wide=True)))
    return np.asarray(2 * np.abs(wider.snapshot.surface(ladder.layout.points) - rung.values[0]))
