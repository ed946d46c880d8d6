"""The derivative of one level's solution in a parameter, by differences that never cross the free boundary."""

import functools

import numpy as np

from stockloan_fem.evaluation import boundary, greeks, smooth_pasting
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.problem import Array, Bound

NEAR = 10.0  # the gap is about quadratic within this many of `smooth_pasting`'s steps h from the boundary

#: The parameter's change downwards and upwards, each with the solution after it.
type Bumps = list[tuple[float, Snapshot]]


class ParameterDerivative:
    """∂V/∂p at the points `x`, as `slope`. `continuation` and `interpolated` are as in `greeks.PointValues`."""

    def __init__(self, bumps: Bumps, snapshot: Snapshot, x: Array, base: greeks.PointValues) -> None:
        (down, self._below), (up, self._above) = bumps
        self._snapshot, self._change = snapshot, up - down
        # A central difference, but one-sided where only one bumped solution keeps the exercise decision.
        low, high = (greeks.evaluate(bumped, x, greeks=False) for _, bumped in bumps)
        low_agrees = (low.exercise == base.exercise) & bool(down)
        high_agrees = (high.exercise == base.exercise) & bool(up)
        skip_low, skip_high, value = high_agrees & ~low_agrees, low_agrees & ~high_agrees, base.jet.value
        rise = np.where(skip_high, value, high.jet.value) - np.where(skip_low, value, low.jet.value)
        self.slope = rise / (np.where(skip_high, 0.0, up) - np.where(skip_low, 0.0, down))
        self.continuation, self.interpolated = self.slope.copy(), np.zeros(x.shape[1], bool)
        for bound in () if snapshot.on_event_date else snapshot.problem.obstacles:
            with np.errstate(invalid="ignore"):  # an obstacle is infinite where it does not apply
                of_obstacle = (self._above.obstacle(x, bound) - self._below.obstacle(x, bound)) / self._change
            self._correct_near_boundary(x, bound, of_obstacle)
            exercised_slope = np.where(value == snapshot.obstacle(x, bound), of_obstacle, self.slope)
            self.slope = np.where(base.exercise, exercised_slope, self.continuation)

    def _correct_near_boundary(self, x: Array, bound: Bound, of_obstacle: Array) -> None:
        snapshot, of_gap = self._snapshot, functools.partial(self._of_gap, bound)
        smooth, on_boundary = smooth_pasting.select(snapshot, x, bound, boundary.nearest(snapshot, x, bound))
        if not smooth.size:
            return
        # The step h must reach past both bumped boundaries, and past the oscillating nodes beside them.
        bumped = [boundary.nearest(other, on_boundary, bound) for other in (self._below, self._above)]
        shift, distance = np.abs(bumped - on_boundary[0]).max(axis=0), x[0, smooth] - on_boundary[0]
        step = np.where(np.isfinite(shift), shift + smooth_pasting.LEAST_STEP * snapshot.spacing(on_boundary), 0.0)
        if (near := smooth[np.abs(distance) < NEAR * step]).size:
            slope = of_obstacle[near] + of_gap(x[:, near])
            self.continuation[near] = np.where(np.isfinite(slope), slope, self.continuation[near])
        k, slope = smooth_pasting.interpolate(snapshot, bound, of_gap, on_boundary, distance, step)
        slope = of_obstacle[smooth[k]] + slope
        chosen = smooth[k][np.isfinite(slope)]
        self.continuation[chosen], self.interpolated[chosen] = slope[np.isfinite(slope)], True

    def _of_gap(self, bound: Bound, x: Array) -> Array:
        """∂(V − g)/∂p = ±2 √gap ∂√gap/∂p, since √gap is nearly linear in p and the gap is not. NaN at contact."""
        snapshots = self._below, self._snapshot, self._above
        gaps = bound.sign * np.array(
            [snapshot.value_before_events(x) - snapshot.obstacle(x, bound) for snapshot in snapshots]
        )
        below, middle, above = np.sqrt(np.where((gaps > 0) & np.isfinite(gaps), gaps, np.nan))
        return np.asarray(bound.sign * 2 * middle * (above - below) / self._change)
