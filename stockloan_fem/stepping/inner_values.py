"""Solve the problems whose values another one reads, as finely as that one, so that its estimate covers them too."""

import bisect
import dataclasses
import weakref
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.pde.equation import straighten
from stockloan_fem.pde.regime import PDE
from stockloan_fem.planning import memory
from stockloan_fem.planning.level import Level
from stockloan_fem.planning.plan import Plan
from stockloan_fem.problem import Array, Problem, Regimes, events
from stockloan_fem.spaces.element import lagrange

FINER = 2  # times the outer cells along the first state, as the inner mesh does not follow its exercise boundary
COARSE_STEPS = 12
SAME_TIME = 1e-10  # years
BEYOND_THE_DATES = 1e-4  # years: the differences for theta reach this far

#: One regime's snapshot, with the nodal values from which its step restarted, if it did.
type Moment = tuple[Snapshot, Array | None]
#: A solve's moments from maturity on, for all its regimes.
type Trajectory = Iterable[Sequence[Moment]]

#: The inner solves that some outer level still holds. A level that differs only beyond the cut-offs shares them.
_IN_USE = weakref.WeakValueDictionary[tuple[object, ...], "InnerSolve"]()


def solve_inner_problems(level: Level, solve: Callable[[Level], Trajectory]) -> Sequence[PDE]:
    """The level's equations with the true value of each `ValueOf`. Every rank solves for those values on its own."""
    plan = level.plan
    if not plan.inner:
        return plan.pdes
    levels = {key: _inner_level(level, inner, key in plan.read_out_of_reach) for key, inner in plan.inner.items()}
    sizes = [
        (inner.cells, inner.plan, inner.counts.sum())
        for inner in {id(own.plan): own for own in levels.values()}.values()
    ]
    memory.refuse_inner_solves(level.cells, plan, sizes)
    solved = {key: _inner_solve(inner, solve) for key, inner in levels.items()}

    def inner_values(problem: Problem, t: float, x: Array) -> Array:
        if id(problem) not in solved:
            raise InputError("a function reads a ValueOf at some times only: call it at all times, and use np.where")
        return solved[id(problem)].regimes[Regimes.of(problem).index](t, x)

    return plan.pdes_with_inner_values(inner_values)


def _inner_solve(level: Level, solve: Callable[[Level], Trajectory]) -> "InnerSolve":
    key = level.plan, *level.cells, *level.counts.tolist()
    if (found := _IN_USE.get(key)) is None:
        found = _IN_USE[key] = InnerSolve(solve(level))
    return found


def _inner_level(outer: Level, plan: Plan, coarse: bool) -> Level:
    """As fine as the outer level within its cut-offs, or else `coarse` and the same for every outer level."""
    domain, dim = plan.domain, plan.domain.dim
    counts = plan.time_grid.first_counts(max(COARSE_STEPS, plan.method.fewest_steps))
    if coarse:
        cells = [len(row) for row in domain.samples]
    else:
        cells = _cells_within_cut_offs(outer) or [round(outer.cells[0] ** (1 / dim))] * dim
        counts = outer.counts if len(outer.counts) == len(counts) else np.full(len(counts), outer.counts.max())
    axes = [
        straighten(kind, axis.with_cells((1 if index else FINER) * count + len(axis.breaks)))
        for index, (kind, axis, count) in enumerate(zip(domain.equation.coordinates, domain.grading.axes, cells))
    ]
    return Level(plan, axes, counts)


def _cells_within_cut_offs(level: Level) -> list[int]:
    """Along each state, between the vertices nearest to the domain's ends. A user's mesh has no such counts."""
    ends = (row[[0, -1]] for row in level.plan.domain.samples)
    return [int(np.ptp(np.abs(row[:, None] - both).argmin(axis=0))) for row, both in zip(level.axes, ends)]


class InnerSolve:
    def __init__(self, trajectory: Trajectory) -> None:
        self.regimes = [Evolution(moments) for moments in zip(*trajectory)]


class Evolution:
    """A problem's value at any time, by cubic interpolation of its nodal values between two dates."""

    def __init__(self, moments: Sequence[Moment]) -> None:
        self._snapshots, self._restarts = zip(*moments[::-1])
        self._times = [snapshot.time for snapshot in self._snapshots]
        problem = self._snapshots[0].problem
        if not problem.duration(self._times[0]):
            self._snapshots = self._snapshots[:1]
        dated = [k for k, t in enumerate(self._times) if k and events.on_date(problem, t)]
        #: The indices of the snapshots at the ends of the periods.
        self._dates = [0, *dated, len(self._times) - 1]

    def __call__(self, t: float, x: Array) -> Array:
        if len(self._snapshots) == 1:
            equation = self._snapshots[0].equation  # a steady state moves with its mesh
            at_start = equation.to_states(equation.start, equation.to_mesh(t, x))
            return equation.unit(t) * self._snapshots[0].value_before_events(at_start)
        start, end = self._times[0], self._times[-1]
        if not start - BEYOND_THE_DATES <= t <= end + BEYOND_THE_DATES:
            raise InputError(f"ValueOf is read at t = {t:g}: give a time from {start:g} to {end:g}")
        after = min(max(bisect.bisect_left(self._times, t), 1), len(self._times) - 1)
        period = bisect.bisect_left(self._dates, after)
        first, last = self._dates[period - 1], self._dates[period]
        for k in (after - 1, after):
            if abs(self._times[k] - t) < SAME_TIME:
                snapshot = self._snapshots[k]
                if first < k < last:
                    return _between_dates(snapshot, x)
                if k > first or t <= snapshot.time:
                    return snapshot.value_before_events(x)
                return events.admissible(
                    snapshot.problem, snapshot.time + events.INSTANT, x, snapshot.value_after_events(x)
                )
        chosen = list(range(max(min(after - 2, last - 3), first), last + 1))[:4]
        # A snapshot's nodal values are those after its date's events, which for the period's end lie outside it.
        nodal = [self._snapshots[k].fields.value for k in chosen]
        if chosen[-1] == last and self._restarts[last - 1] is not None:
            nodal[-1] = self._restarts[last - 1]
        weights, base = lagrange(np.array([self._times[k] for k in chosen]), t), self._snapshots[after - 1]
        fields = base.fields._replace(value=sum(weight * row for weight, row in zip(weights, nodal)))
        return _between_dates(dataclasses.replace(base, time=t, fields=fields), x)


def _between_dates(snapshot: Snapshot, x: Array) -> Array:
    """The value where no event acts and no obstacle is discontinuous, which is quicker to read."""
    return snapshot.floored(events.admissible(snapshot.problem, snapshot.time, x, snapshot.value_after_events(x)))
