"""Richardson extrapolation over the levels solved so far, and the estimate of its error.

The error is a sum over directions: the time, and each state. A direction whose error is small enough is frozen: it is
refined no further, and its error stays in the estimate.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stockloan_fem.adaptivity.estimate import Estimate, from_changes, richardson
from stockloan_fem.adaptivity.hierarchy import TIME, Hierarchy, Resolution
from stockloan_fem.evaluation import greeks
from stockloan_fem.planning import tuning
from stockloan_fem.planning.axis import ExtraCells
from stockloan_fem.planning.plan import Plan
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.stepping import schemes
from stockloan_fem.stepping.marching import Solved


@dataclass(frozen=True, eq=False, kw_only=True)
class RefinedLevel(Solved):
    """A solved level, with what the refinement has measured on it."""

    resolution: Resolution
    values: Array  # at the points and their neighbours, shaped (3, points)
    boundary_cells: list[ExtraCells] | None  # where its exercise boundary calls for more cells, along each state
    moving_kink: bool  # whether the value has a kink that moves through the cells, where the obstacles meet
    seconds: float
    steady_state_error: float  # what the last step in pseudo-time still changed at the points

    @functools.cached_property
    def boundary_error(self) -> Array:
        """What an exercise boundary can hide between two nodes beside each point."""
        return greeks.hidden_error(self.snapshot, self.level.plan.request.points)


type Combination = list[tuple[float, RefinedLevel]]  # Σ weight · level, with the finest level last


def values(combination: Combination) -> Array:
    return np.asarray(sum(weight * level.values for weight, level in combination))


def difference(first: Combination, second: Combination) -> Array:
    """max |first − second| over each point and its neighbours. Many points cannot all lie on zeros of the error, so
    among many it is limited to the largest difference at a point."""
    found = np.abs(values(first) - values(second))
    return np.asarray(np.minimum(found.max(axis=0), found[0].max() if found.shape[1] > tuning.MANY_POINTS else np.inf))


class Extrapolation:
    def __init__(self, plan: Plan, hierarchy: Hierarchy) -> None:
        self._domain, self._hierarchy, self._order = plan.domain, hierarchy, schemes.order_in_time(plan)
        self._scale, self._tolerance = plan.request.problem.scale, plan.request.tolerance
        self._weight = float(richardson(self._order))
        self._has_oblique_obstacle = plan.domain.dim > 1 and bool(plan.domain.findings.oblique & {"lower", "upper"})
        # Beside an exercise boundary the splitting's error settles to its order late, if the correlation is strong.
        split = plan.method.alternating and plan.domain.has_obstacles
        self._splitting_share = plan.method.correlation**tuning.SPLITTING_POWER if split else 0.0
        self.levels: list[RefinedLevel] = []  # the last two
        self.changes: list[Array] = []  # dₖ, between successive answers
        self._raw_changes: list[Array] = []  # between the levels themselves
        self._previous_answer: Combination = []
        #: For each frozen direction, a finer and a coarser answer that differ in that direction alone.
        self._frozen: dict[int, tuple[Combination, Combination]] = {}
        self._least_errors: dict[int, float] = {}  # to which each direction's error can have shrunk since it was seen

    def _extrapolated(self, coarse: RefinedLevel, fine: RefinedLevel) -> Combination:
        """V_h + (V_h − V_2h)/(2^p − 1), where h is the time step."""
        return [(-self._weight, coarse), (1 + self._weight, fine)] if self._weight else [(1.0, fine)]

    @property
    def answer(self) -> Combination:
        """The last level plus Richardson's correction, which is kept as it was once the time is frozen."""
        if TIME not in self._frozen:
            return self._extrapolated(*self.levels) if len(self.levels) > 1 else [(1.0, only) for only in self.levels]
        (_, coarse), (_, fine) = pair = self._frozen[TIME][0]
        if fine is self.levels[-1]:
            return pair
        return [(-self._weight, coarse), (self._weight, fine), (1.0, self.levels[-1])]

    @property
    def has_enough_levels(self) -> bool:
        """Whether the error estimate can be believed."""
        return len(self.changes) + 1 >= self._hierarchy.fewest_levels

    @property
    def size(self) -> Array:
        """scale + |V| at each point, against which relative errors are measured."""
        return np.asarray(self._scale + np.abs(values(self.answer)[0]))

    @property
    def active_directions(self) -> list[int]:
        return [direction for direction in range(TIME, self._domain.dim) if direction not in self._frozen]

    def next_resolution(self) -> Resolution:
        last = self.levels[-1]
        return last.resolution.refined(self.active_directions, last.boundary_cells, last.level.cells)

    def add(self, level: RefinedLevel) -> None:
        self._previous_answer, self.levels = self.answer, [*self.levels[-1:], level]
        if self._previous_answer:
            self.changes.append(difference(self.answer, self._previous_answer))
            self._raw_changes.append(difference([(1.0, level)], [(1.0, self.levels[0])]))

    def errors(self) -> Array:
        """√(E² + e_boundary²) at each point, where E = E_changes + e_frozen + e_solver. The cut-off is not included."""
        changes, findings, last, size = self.changes, self._domain.findings, self.levels[-1], self.size
        rounding = tuning.ROUNDING * size
        if not self.has_enough_levels:
            return tuning.FIRST_CHANGE * changes[-1] + rounding if changes else size
        first_ratio = self._raw_changes[1] / (self._raw_changes[0] + rounding)
        error = from_changes(changes, first_ratio, rounding, self._largest_reduction())
        if self._is_large_against_solution((changes[-1] - tuning.NOISE * rounding).max()):
            error = np.maximum(error, size)
        if TIME not in self._frozen:
            error = np.maximum(error, self._splitting_share * self._raw_changes[-1])
        if findings.unaligned:  # a discontinuity inside cells leaves a first-order error, which may stall for a level
            error = np.maximum(error, tuning.SAFETY * (changes[-1] + changes[-2]) if len(changes) > 2 else size)
        if self._has_oblique_obstacle:
            # The elements undershoot beside an oblique kink, and the obstacle turns that into a slowly shrinking bias.
            error = np.maximum(error, changes[-1] + changes[-2] / 2)
        error += (max(self._domain.irreducible_errors().values(), default=0.0) + self._solver_error) * size
        error += sum(self._remaining_error(*frozen) for frozen in self._frozen.items()) + last.steady_state_error
        if error.max() <= self._tolerance or len(changes) > 2:
            error = np.hypot(error, last.boundary_error)  # in squares, as the changes usually show most of it already
        return error

    def _is_large_against_solution(self, change: float) -> bool:
        """Levels that are all far too small, as the mean time of a rare escape is on a coarse mesh, differ by little
        against the tolerance, but by much against their own values."""
        if change <= tuning.UNRESOLVED * np.abs(self.levels[-1].values).max():
            return False
        snapshot = self.levels[-1].snapshot
        largest = snapshot.space.comm.allreduce(float(np.abs(snapshot.fields.value).max(initial=0.0)), MPI.MAX)
        return bool(change > tuning.UNRESOLVED * largest)

    @property
    def _solver_error(self) -> float:
        return self.levels[-1].residual if self.levels[-1].approximate else 0.0

    def _largest_reduction(self) -> float:
        """q, the largest factor by which a change can credibly shrink from one level to the next."""
        if not self._hierarchy.adapts or self._order == 1 or TIME in self._frozen or self.levels[-1].moving_kink:
            return tuning.SECOND_ORDER_REDUCTION
        if self.levels[-1].resolution.axes[0].boundary_cells is None:
            # A state with few cells converges unevenly, and extrapolation carries its coarser error into the answer.
            few_cells = tuning.SMOOTH_STATE in self._hierarchy.rules
            return (
                tuning.SMOOTH_STATE.largest_reduction[len(self.changes) > 3] if few_cells else tuning.SMOOTH_REDUCTION
            )
        if self.active_directions == [TIME]:
            return tuning.REDUCTION_IN_TIME
        # The second change still involves the first mesh, which had no extra cells on the exercise boundary.
        return min(rule.largest_reduction[len(self.changes) > 3] for rule in self._hierarchy.rules)

    def estimate(self, errors: Array, cut_off: Array, levels: int) -> Estimate:
        if not self._previous_answer:  # one level says nothing of its error
            return Estimate(self.answer, errors + cut_off, [], errors + cut_off, levels)
        pairs = [(self.answer, self._previous_answer), *self._frozen.values()]
        other_errors = cut_off + (tuning.ROUNDING + self._solver_error) * self.size
        return Estimate(self.answer, errors + cut_off, pairs, other_errors, levels)

    def freeze_accurate_directions(self, estimates: Array, solve: Callable[[Resolution], RefinedLevel]) -> None:
        """Freeze each direction whose error is within its share of the tolerance, but never all. Call it once a level.

        That takes further solves, so it is done only if the next level is unlikely to be the last.
        """
        count, dim = len(self.changes), self._domain.dim
        worthwhile = estimates.max() > tuning.FAR_FROM_TOLERANCE * self._tolerance or (count > 3 and dim > 1)
        separable = not (self._domain.findings.unaligned or self._has_oblique_obstacle)  # else the directions interact
        if count < 3 or not (worthwhile and self._weight and self._hierarchy.adapts and separable):
            return
        before, last = (level.resolution.axes for level in self.levels)
        if any(before[axis].refinements == last[axis].refinements for axis in self.active_directions if axis != TIME):
            return  # a state has just thawed, so there are no two meshes to compare
        share = tuning.FROZEN_SHARE * self._tolerance / max(dim, 1.5)
        self._least_errors = {key: error / tuning.DIRECTION_REDUCTION for key, error in self._least_errors.items()}
        candidates = [key for key in self.active_directions if self._least_errors.get(key, 0.0) <= share]
        if not candidates or len(self.active_directions) == 1:
            return
        pairs = self._compare_by_direction(candidates, solve)
        errors = {direction: float(self._remaining_error(direction, pair).max()) for direction, pair in pairs.items()}
        if 0 in errors:  # no comparison need show the error beside the exercise boundary
            errors[0] = max(errors[0], self.levels[-1].boundary_error.max())
        self._least_errors |= errors
        for direction in sorted(errors, key=errors.__getitem__):
            if errors[direction] <= share and len(self.active_directions) > 1:
                self._frozen[direction] = pairs[direction]
        if set(self.active_directions) <= set(pairs):  # the next change will be in these directions alone
            self.changes[-1] = np.sum([difference(*pairs[direction]) for direction in self.active_directions], axis=0)

    def _compare_by_direction(
        self, candidates: list[int], solve: Callable[[Resolution], RefinedLevel]
    ) -> dict[int, tuple[Combination, Combination]]:
        """Solve levels between the last two, each of which differs from the next in one direction, and pair them."""
        (coarse, last), active, pairs = self.levels, self.active_directions, {}
        half = solve(last.resolution.with_half_the_steps()) if TIME in active else last
        if TIME in candidates:
            quarter = solve(half.resolution.with_half_the_steps())
            pairs[TIME] = self._extrapolated(half, last), self._extrapolated(quarter, half)
        for axis in [axis for axis in active if axis != TIME] if candidates != [TIME] else []:
            fine = half if axis == active[-1] else solve(coarse.resolution.with_axis_of(half.resolution, axis))
            pairs[axis], coarse = ([(1.0, fine)], [(1.0, coarse)]), fine
        return pairs

    def recheck_frozen_states(self, errors: Array, solve: Callable[[Resolution], RefinedLevel]) -> Array:
        """The `errors`, with that of the frozen states measured again at the steps now reached.

        The elements undershoot beside a kink, and short steps let an obstacle turn that into a bias before it can
        diffuse away. So a state's error may grow as the time is refined. If it has become too large, the states thaw.
        """
        axes, level = [axis for axis in self._frozen if axis != TIME], self.levels[0]
        if not axes or TIME in self._frozen or not self._domain.has_obstacles:
            return errors
        coarser = level.resolution
        for axis in axes:
            coarser = coarser.with_axis_of(self._frozen[axis][1][-1][1].resolution, axis)
        now = difference([(1.0, level)], [(1.0, solve(coarser))])
        errors = errors + np.maximum(now - sum(difference(*self._frozen[axis]) for axis in axes), 0.0)
        if errors.max() > self._tolerance and now.max() > tuning.FROZEN_SHARE * self._tolerance:
            self._frozen.clear()
            self.changes[-1] = self.changes[-1] + now  # the next change will be in all directions
        return errors

    def unfreeze(self, solve: Callable[[Resolution], RefinedLevel]) -> None:
        """Refine in all directions again. Extrapolation then needs the last mesh with half the steps."""
        if self._frozen:
            self.levels[0], self._frozen = solve(self.levels[-1].resolution.with_half_the_steps()), {}

    def _remaining_error(self, direction: int, pair: tuple[Combination, Combination]) -> Array:
        """The geometric tail d ρ/(1 − ρ) of a direction's change d, with ρ = 1/3 in time and 1/2 along a state."""
        if direction != TIME:
            return difference(*pair)
        (_, coarse), (_, fine) = pair[0]
        return np.maximum(0.5 * difference(*pair), self._splitting_share * difference([(1.0, fine)], [(1.0, coarse)]))
