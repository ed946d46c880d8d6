"""Solve the problems whose values another one reads, as finely as that one, so that its estimate covers them too."""

import bisect
import dataclasses
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.pde.equation import straighten
from stockloan_fem.planning import memory, tuning
from stockloan_fem.planning.layout import Layout, plan
from stockloan_fem.planning.level import Level
from stockloan_fem.planning.request import Request
from stockloan_fem.problem import Array, Problem, events, value_of
from stockloan_fem.runtime import interrupts
from stockloan_fem.runtime.backend import MPI, lasting
from stockloan_fem.spaces.element import lagrange

FINER = 2  # times the cells along the first state: they are not gathered on its exercise boundary
SAME_TIME = 1e-10  # years
BEYOND_THE_DATES = 1e-4  # years: the differences for theta reach so far


class Steps(Protocol):
    def __iter__(self) -> Iterator[object]: ...

    def snapshot(self) -> Snapshot: ...


def resolved(level: Level, stepper: Callable[[Level], Steps]) -> list[Layout]:
    """Each regime's layout, with the true values in place of the stand-ins for each `ValueOf`.

    Every rank solves for them, as each reads them where it likes.
    """
    layout, solved = level.layout, dict[int, Evolution]()
    if layout.request.for_planning is layout.request.problem:
        return layout.regimes

    def inner_values(problem: Problem, t: float, x: Array) -> Array:
        if id(problem) not in solved:
            raise InputError("a function reads a ValueOf at some times only: call it at all times, and use np.where")
        return solved[id(problem)](t, x)

    regimes = [value_of.resolved(regime.problem.restated(switching=None), inner_values) for regime in layout.regimes]
    reads = [read for _, own in regimes for read in own]
    for key, problem in {id(problem): problem for problem, _ in reads}.items():
        if key not in layout.inner:
            layout.inner[key] = _planned(problem, [x for inner, x in reads if inner is problem], layout)
    levels = {key: _like(level, inner) for key, inner in layout.inner.items()}
    memory.refuse_inner_solves(
        level.cells, layout, [(own.cells, own.layout, own.counts.sum()) for own in levels.values()]
    )
    solved.update((key, Evolution(stepper(own))) for key, own in levels.items())
    return [
        regime.posed(problem.restated(switching=regime.problem.switching)) if own else regime
        for regime, (problem, own) in zip(layout.regimes, regimes)
    ]


def _planned(problem: Problem, read_at: list[Array], outer: Layout) -> Layout:
    if len(problem.states) != outer.dim or problem.maturity < outer.problem.maturity:
        raise InputError("the problem in ValueOf must have the same states as the one that reads it, and end no sooner")
    if any(len(x) != outer.dim for x in read_at):
        raise InputError(f"ValueOf must be given all its states: {', '.join(state.name for state in problem.states)}")
    points = [outer.points, *(np.unique(x[:, np.isfinite(x).all(axis=0)], axis=1) for x in read_at)]
    for end in outer.problem.barriers:
        points.append(np.vstack([np.full(outer.points.shape[1], outer.domain.ends[0, end]), outer.points[1:]]))
    given = outer.request.numerics
    # Its mesh is not the user's, for which the steps of an explicit scheme were chosen.
    numerics = dataclasses.replace(
        given, cells=None, steps=None, mesh=None, domain=None, degree=outer.degree, theta=max(given.theta, 0.5)
    )
    within = np.unique(np.clip(np.hstack(points), problem.ends[:, :1], problem.ends[:, 1:]), axis=1)
    return plan(
        Request(problem, within, outer.equation.start, numerics, lasting(MPI.COMM_SELF)), tuning.MOST_DEVIATIONS
    )


def _like(outer: Level, layout: Layout) -> Level:
    cells = outer.cells if outer.axes else [round(outer.cells[0] ** (1 / layout.dim))] * layout.dim
    axes = [
        straighten(kind, axis.shared((1 if index else FINER) * count + len(axis.breaks)))
        for index, (kind, axis, count) in enumerate(zip(layout.equation.coordinates, layout.domain.axes, cells))
    ]
    periods = len(layout.time_grid.first_counts(1))
    return Level(layout, axes, outer.counts if len(outer.counts) == periods else np.full(periods, outer.counts.max()))


class Evolution:
    """A problem's value at any time, from its snapshot after every step."""

    def __init__(self, stepper: Steps) -> None:
        self._snapshots = [stepper.snapshot().values_only()]
        for _ in stepper:
            interrupts.poll()
            self._snapshots.append(stepper.snapshot().values_only())
        self._snapshots.reverse()
        self._times = [snapshot.time for snapshot in self._snapshots]
        problem = self._snapshots[0].problem
        if not problem.duration(self._times[0]):
            self._snapshots = self._snapshots[:1]
        self._dates = [
            0,
            *(k for k, t in enumerate(self._times) if k and events.on_date(problem, t)),
            len(self._times) - 1,
        ]

    def __call__(self, t: float, x: Array) -> Array:
        if len(self._snapshots) == 1:
            equation = self._snapshots[0].equation  # a steady state moves with its mesh
            return equation.unit(t) * self._snapshots[0].surface(
                equation.to_states(equation.start, equation.to_mesh(t, x))
            )
        if not self._times[0] - BEYOND_THE_DATES <= t <= self._times[-1] + BEYOND_THE_DATES:
            raise InputError(
                f"ValueOf is read at t = {t:g}: give a time from {self._times[0]:g} to {self._times[-1]:g}"
            )
        after = min(max(bisect.bisect_left(self._times, t), 1), len(self._times) - 1)
        period = bisect.bisect_left(self._dates, after)
        first, last = self._dates[period - 1], self._dates[period]
        near = [k for k in (after - 1, after) if abs(self._times[k] - t) < SAME_TIME]
        chosen = near[:1] or list(range(max(min(after - 2, last - 3), first), last + 1))[:4]
        # The period's earliest snapshot counts as it is after its date's events, and its latest as it is before.
        values = [
            self._after(k, x) if k == first and t > self._times[k] else self._snapshots[k].surface(x) for k in chosen
        ]
        return np.asarray(lagrange(np.array([self._times[k] for k in chosen]), t) @ values)

    def _after(self, index: int, x: Array) -> Array:
        snapshot = self._snapshots[index]
        return events.admissible(snapshot.problem, snapshot.time + events.INSTANT, x, snapshot.after(x))
