"""Tell the error in time from that along each state, so that a direction that is fine enough is refined no further."""

from collections.abc import Callable

import numpy as np

from stockloan_fem.adaptivity import extrapolation
from stockloan_fem.adaptivity.extrapolation import Combination, Extrapolation, Settled, SolvedLevel
from stockloan_fem.adaptivity.hierarchy import TIME, Recipe
from stockloan_fem.evaluation import greeks
from stockloan_fem.planning import tuning
from stockloan_fem.planning.plan import Plan


class Directions:
    """It solves the levels that lie between the last two, each of which differs from the next in one direction."""

    def __init__(self, plan: Plan, solve: Callable[[Recipe], SolvedLevel]) -> None:
        self._plan, self._solve = plan, solve
        self._allowed = tuning.SETTLED * plan.request.tolerance / max(plan.domain.dim, 1.5)
        self._expected: dict[int, float] = {}  # the least that each direction's error may be by now

    def with_fewer_steps(self, level: SolvedLevel) -> SolvedLevel:
        return self._solve(level.recipe._replace(doublings=level.recipe.doublings - 1))

    def settle(self, so_far: Extrapolation) -> None:
        """Call it once a level. One direction always goes on."""
        self._expected = {direction: error / tuning.WORTH_PROBING for direction, error in self._expected.items()}
        hopeful = [direction for direction in so_far.moving if self._expected.get(direction, 0.0) <= self._allowed]
        if not hopeful or len(so_far.moving) == 1:
            return
        before, last = so_far.levels
        half = self.with_fewer_steps(last) if TIME in so_far.moving else last
        found = {}
        if TIME in hopeful:
            found[TIME] = _shown_by(
                so_far.of(half, last), so_far.of(self.with_fewer_steps(half), half), tuning.LEFT_IN_TIME
            )
        if hopeful != [TIME]:
            found |= self._along_states(before, half, [axis for axis in so_far.moving if axis != TIME])
        errors = {direction: float(settled.error.max()) for direction, settled in found.items()}
        if 0 in errors:  # beside the exercise boundary there is an error that no comparison need show
            errors[0] = max(errors[0], greeks.hidden_error(last.solved.snapshot, self._plan.request.points).max())
        self._expected |= errors
        for direction in sorted(errors, key=errors.__getitem__):
            if errors[direction] <= self._allowed and len(so_far.moving) > 1:
                so_far.settled[direction] = found[direction]
        if all(direction in found for direction in so_far.moving):  # the next change is compared with this one
            so_far.changes[-1] = np.sum([extrapolation.difference(*found[d].shown_by) for d in so_far.moving], axis=0)

    def _along_states(self, coarse: SolvedLevel, finest: SolvedLevel, axes: list[int]) -> dict[int, Settled]:
        """The two levels have the same steps."""
        found = {}
        for axis in axes:
            recipe = coarse.recipe.with_cut(axis, finest.recipe.cuts[axis])
            fine = finest if axis == axes[-1] else self._solve(recipe)
            found[axis], coarse = _shown_by([(1.0, fine)], [(1.0, coarse)], tuning.LEFT_IN_SPACE), fine
        return found


def _shown_by(fine: Combination, coarse: Combination, left: float) -> Settled:
    return Settled(left * extrapolation.difference(fine, coarse), (fine, coarse))
