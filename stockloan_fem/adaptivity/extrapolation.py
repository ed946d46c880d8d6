"""The answer from the levels solved so far, and how it has changed from one to the next."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stockloan_fem.adaptivity import estimate
from stockloan_fem.adaptivity.hierarchy import TIME, Hierarchy, Recipe
from stockloan_fem.adaptivity.tracker import Demand
from stockloan_fem.evaluation import greeks
from stockloan_fem.planning import tuning
from stockloan_fem.planning.plan import Plan
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.stepping.marching import Part, Solved


@dataclass
class SolvedLevel:
    recipe: Recipe
    solved: Solved
    values: Array  # at the points and their neighbours, shaped (3, points)
    demand: Demand | None  # what it asks of the next mesh
    seconds: float
    unsteady: float = 0.0  # what the last step in pseudo-time still changed at the points, of a steady state


type Combination = list[tuple[float, SolvedLevel]]


class Settled(NamedTuple):
    """An error, in time or along one state, that is small enough to be left as it is."""

    error: Array
    shown_by: tuple[Combination, Combination]


def values(combination: Combination) -> Array:
    return np.asarray(sum(weight * level.values for weight, level in combination))


def difference(first: Combination, second: Combination) -> Array:
    """At each point or its neighbours. A crowd of points cannot all be where an error crosses zero."""
    found = np.abs(values(first) - values(second))
    return np.asarray(np.minimum(found.max(axis=0), found[0].max() if found.shape[1] > tuning.MANY_POINTS else np.inf))


def parts(combination: Combination) -> list[Part]:
    return [(weight, level.solved) for weight, level in combination if weight]


class Extrapolation:
    """The answer is the last level plus Richardson's correction for the error in time, of the scheme's `order`."""

    def __init__(self, plan: Plan, hierarchy: Hierarchy, order: float) -> None:
        self._plan, self._hierarchy, self._order = plan, hierarchy, order
        self.correction = float(estimate.richardson(order))
        #: The last two.
        self.levels: list[SolvedLevel] = []
        self.changes: list[Array] = []
        #: By direction.
        self.settled: dict[int, Settled] = {}
        self._earlier: Combination = []
        self._differences: list[Array] = []  # between the levels themselves

    def of(self, coarse: SolvedLevel, fine: SolvedLevel) -> Combination:
        return [(-self.correction, coarse), (1 + self.correction, fine)]

    @property
    def answer(self) -> Combination:
        """The finest level comes last."""
        if TIME not in self.settled:
            return self.of(*self.levels) if len(self.levels) > 1 else [(1.0, level) for level in self.levels]
        (_, coarse), (_, fine) = pair = self.settled[TIME].shown_by[0]
        if fine is self.levels[-1]:
            return pair
        return [(-self.correction, coarse), (self.correction, fine), (1.0, self.levels[-1])]

    @property
    def judged(self) -> bool:
        """Whether there are enough levels for the estimate to be believed."""
        return len(self.changes) + 1 >= self._hierarchy.fewest_levels

    @property
    def rounding(self) -> Array:
        return np.asarray(tuning.ROUNDING * self._size)

    @property
    def _size(self) -> Array:
        return np.asarray(self._plan.request.problem.scale + np.abs(values(self.answer)[0]))

    @property
    def moving(self) -> list[int]:
        """The directions that are still refined."""
        return [direction for direction in range(TIME, self._plan.domain.dim) if direction not in self.settled]

    def next_recipe(self) -> Recipe:
        return (last := self.levels[-1]).recipe.refined(self.moving, last.demand, last.solved.level.cells)

    def add(self, level: SolvedLevel) -> None:
        self._earlier, self.levels = self.answer, [*self.levels[-1:], level]
        if self._earlier:
            self.changes.append(difference(self.answer, self._earlier))
            self._differences.append(difference([(1.0, level)], [(1.0, self.levels[0])]))

    def unsettle(self, half: SolvedLevel) -> None:
        """Go on refining in all directions. `half` is the last mesh with half the steps."""
        self.settled, self.levels = {}, [half, self.levels[-1]]

    def estimates(self) -> Array:
        """For all but the cut-off."""
        changes, findings, size = self.changes, self._plan.domain.findings, self._size
        if not self.judged:
            return tuning.FIRST_CHANGE * changes[-1] + self.rounding if changes else size
        first_fall = self._differences[1] / (self._differences[0] + self.rounding)
        found = estimate.from_changes(changes, first_fall, self.rounding, self._fastest_fall())
        if self._unresolved():
            found = np.maximum(found, size)
        if findings.unaligned:  # a jump between vertices leaves an error of first order, which may stall for a level
            found = np.maximum(found, tuning.SAFETY * (changes[-1] + changes[-2]) if len(changes) > 2 else size)
        if self._plan.domain.dim > 1 and findings.oblique & {"lower", "upper"}:
            # The elements undershoot beside such a kink, and the obstacle lifts that into a bias which falls slowly.
            found = np.maximum(found, changes[-1] + changes[-2] / 2)
        found += (max(self._plan.domain.irreducible_errors().values(), default=0.0) + self._inexactness) * size
        found += sum(settled.error for settled in self.settled.values()) + self.levels[-1].unsteady
        if found.max() <= self._plan.request.tolerance or len(changes) > 2:
            # The changes show most of that error as a rule, so the two do not add up.
            found = np.hypot(found, greeks.hidden_error(self.levels[-1].solved.snapshot, self._plan.request.points))
        return found

    def _unresolved(self) -> bool:
        """Levels that are all far too small, as the mean time of a rare escape is on a coarse mesh, differ by little
        against the tolerance, but by much against themselves."""
        snapshot, change = self.levels[-1].solved.snapshot, (self.changes[-1] - tuning.NOISE * self.rounding).max()
        if change <= tuning.UNRESOLVED * np.abs(self.levels[-1].values).max():
            return False
        largest = snapshot.space.comm.allreduce(float(np.abs(snapshot.fields.value).max(initial=0.0)), MPI.MAX)
        return bool(change > tuning.UNRESOLVED * largest)

    @property
    def _inexactness(self) -> float:
        solved = self.levels[-1].solved
        return solved.residual if solved.approximate else 0.0

    def _fastest_fall(self) -> float:
        if not self._hierarchy.adapts or self._order == 1 or TIME in self.settled:
            return tuning.PLAIN_FALL
        if self.levels[-1].recipe.cuts[0].demand is None:
            return tuning.SMOOTH_FALL
        # The second change still holds the first mesh, which knew nothing of the boundary.
        return min(pace.fastest_fall[len(self.changes) > 3] for pace in self._hierarchy.paces)

    def evidence(self, estimates: Array, cut_off: Array) -> estimate.Evidence:
        if not self._earlier:  # one level says nothing of its error
            return estimate.Evidence(estimates + cut_off, [], estimates + cut_off)
        pairs = [(self.answer, self._earlier), *(settled.shown_by for settled in self.settled.values())]
        unseen = cut_off + self.rounding + self._inexactness * self._size
        return estimate.Evidence(
            estimates + cut_off, [(parts(first), parts(second)) for first, second in pairs], unseen
        )
