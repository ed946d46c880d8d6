"""Values and Greeks at points, extrapolated from the levels, with estimates of their errors. Collective."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stockloan_fem.adaptivity.estimate import Estimate, deviation, with_neighbours
from stockloan_fem.evaluation import boundary, greeks, smooth_pasting
from stockloan_fem.evaluation.snapshot import with_first_state
from stockloan_fem.planning import tuning
from stockloan_fem.pricing.points import Point
from stockloan_fem.problem import Array, Bound, events
from stockloan_fem.stepping.marching import Solved, WeightedLevel

# The cut-off's error decays like a normal density. So each derivative multiplies it by about the cut-off's distance in
# standard deviations, divided by one standard deviation.
STEEPNESS = 5.0
DELTAS = "delta", "delta2", "delta3"  # in each state


def values_alone(parts: Sequence[WeightedLevel], x: Array) -> Array | None:
    """The values of `Report.points`, without the work for the Greeks. None if a point is too near a free boundary."""
    finest = parts[-1][1].snapshot
    obstacles = {bound: finest.jet_and_loss(x, bound) for bound in finest.problem.obstacles}
    found = [greeks.evaluate(solved.snapshot, x, obstacles, greeks=False) for _, solved in parts]
    return None if any(level.undecided.any() for level in found) else _extrapolated_value(parts, found, x) + 0.0


def _extrapolated_value(parts: Sequence[WeightedLevel], found: Sequence[greeks.PointValues], x: Array) -> Array:
    snapshot, value = parts[-1][1].snapshot, sum(weight * level.jet.value for (weight, _), level in zip(parts, found))
    value = events.admissible(
        snapshot.problem, events.reported_at(snapshot.problem, snapshot.time), x, np.asarray(value)
    )
    return snapshot.floored(np.where(found[-1].exercise, found[-1].jet.value, value))


class Report:
    """The figures at the points `x`. With an `estimate`, these must be the plan's points, and errors are estimated."""

    def __init__(self, parts: Sequence[WeightedLevel], x: Array, estimate: Estimate | None = None) -> None:
        self.parts, self.estimate, self.finest, self._count = parts, estimate, parts[-1][1], x.shape[1]
        self.figures: dict[str, Array] = {}
        self.errors: dict[str, Array] = {}
        #: Where the levels are evaluated: at the points, and then at those that the error estimates need.
        self.x = x
        if estimate is not None:
            domain = self.finest.level.plan.domain
            self._boundary, self._boundary_error = self._locate_boundary(x, estimate)
            # A point that may lie on the other side of the boundary is also moved both ways by the boundary's error.
            self._doubtful = doubtful = np.flatnonzero(np.abs(x[0] - self._boundary) < 2 * self._boundary_error)
            moved = np.clip(x[0, doubtful] + np.outer([-2, 2], self._boundary_error[doubtful]), *domain.ends[0])
            self.x = np.hstack([with_neighbours(domain), with_first_state(x[:, doubtful], moved)])
        snapshot = self.finest.snapshot
        self._obstacles = {bound: snapshot.jet_and_loss(self.x, bound) for bound in snapshot.problem.obstacles}
        self._evaluated: dict[Solved, greeks.PointValues] = {}
        self._add_greeks()

    def on_level(self, solved: Solved) -> greeks.PointValues:
        if solved not in self._evaluated:
            self._evaluated[solved] = greeks.evaluate(solved.snapshot, self.x, self._obstacles)
        return self._evaluated[solved]

    def extrapolate(
        self, parts: Sequence[WeightedLevel], continuation: Callable[[Solved], Array], finest: Array
    ) -> Array:
        """The weighted sum of the levels' `continuation` figures, but `finest` where exercise leaves a level none."""
        usable = ~self.on_level(parts[-1][1]).exercise
        for _, solved in parts:
            usable &= ~self.on_level(solved).exercise | self.on_level(solved).interpolated
        return np.where(usable, sum(weight * continuation(solved) for weight, solved in parts), finest)

    def add(
        self, steepness: dict[str, Any], rows_from: Callable[[Sequence[WeightedLevel]], Array], relative: Array
    ) -> None:
        """Add Greeks, for which `rows_from` extrapolates one row each from any levels. `steepness` has their names, and
        the factors that turn an error in the value into theirs. `relative` is an error that the levels do not show."""
        rows, count = rows_from(self.parts), self._count
        self.figures.update(zip(steepness, rows[:, :count]))
        if self.estimate is None:
            return
        exercise, other_errors = self.on_level(self.finest).exercise, self.estimate.other_errors
        errors = np.array([np.where(exercise[:count], 0.0, factor * other_errors) for factor in steepness.values()])
        errors += ((relative + 1e-9) * np.abs(rows))[:, :count]
        for first, second in self.estimate.comparisons:
            change = np.abs(rows_from(first) - rows_from(second))[:, : 3 * count].reshape(-1, 3, count)
            agreed = self.on_level(first[-1][1]).exercise == self.on_level(second[-1][1]).exercise
            # A neighbour on the other side of the boundary says nothing about the point's error.
            comparable = (agreed & ~exercise)[: 3 * count].reshape(3, -1) & ~exercise[:count]
            comparable[0] = agreed[:count] | ~np.isfinite(self._boundary)
            errors += np.where(comparable, change, 0.0).max(axis=1)
        across = np.abs(rows[:, 3 * count :].reshape(len(rows), 2, -1) - rows[:, None, self._doubtful]).max(axis=1)
        errors[:, self._doubtful] = np.maximum(errors[:, self._doubtful], across)
        self.errors.update(zip(steepness, errors))

    def points(self) -> list[Point]:
        count, finest = self._count, self.on_level(self.finest)
        value = _extrapolated_value(self.parts, [self.on_level(solved) for _, solved in self.parts], self.x)
        columns = {name: (row[:count] + 0.0).tolist() for name, row in (self.figures | {"value": value}).items()}
        columns["at"] = list(zip(*self.x[:, :count].tolist())) if len(self.x) > 1 else self.x[0, :count].tolist()
        columns["exercise"] = finest.exercise[:count].tolist()
        columns["error_estimate"] = [None] * count
        if self.estimate is not None:
            columns["error_estimate"] = self.estimate.errors.tolist()
            rows = np.transpose(list(self.errors.values())).tolist()
            columns["greek_errors"] = [dict(zip(self.errors, row)) for row in rows]
            for name, row in (("boundary", self._boundary), ("boundary_error", self._boundary_error)):
                columns[name] = [v if found else None for v, found in zip(row.tolist(), np.isfinite(self._boundary))]
        return [Point(**dict(zip(columns, row))) for row in zip(*columns.values())]

    def _add_greeks(self) -> None:
        domain = self.finest.level.plan.domain
        slope = STEEPNESS / deviation(domain) if self.estimate else 0.0
        years = min(max(domain.equation.years_left, 1e-6), 30.0)
        steepness = {"delta": slope, "gamma": slope**2, "theta": STEEPNESS**2 / (2 * years)}
        steepness |= {name: STEEPNESS / size for name, size in zip(DELTAS[1:], domain.sizes[1:])}
        shares = [1.0 if name == "theta" else 0.01 for name in steepness]  # theta's interpolation is by far the widest
        relative = np.outer(shares, smooth_pasting.INTERPOLATION_ERROR * self.on_level(self.finest).interpolated)
        self.add(steepness, self._greeks, relative)

    def _greeks(self, parts: Sequence[WeightedLevel]) -> Array:
        finest = self.on_level(parts[-1][1]).jet.greeks()
        gamma, theta, *deltas = self.extrapolate(parts, lambda s: self.on_level(s).continuation.greeks(), finest)
        gamma = np.maximum(gamma, 0.0 if self.finest.snapshot.problem.convex else -np.inf)
        return np.array([deltas[0], gamma, theta, *deltas[1:]])

    def _locate_boundary(self, x: Array, estimate: Estimate) -> tuple[Array, Array]:
        """The finest level's boundary within a standard deviation of each point, and its error. Else infinity."""
        finest, reach = self.finest.snapshot, deviation(self.finest.level.plan.domain)
        positions, errors = np.full((2, self._count), np.inf)
        for bound in Bound:
            if not finest.on_event_date and (
                bound not in finest.problem.obstacles or not boundary.may_be_within(finest, x, bound, reach)
            ):
                continue
            nearest = boundary.nearest(finest, x, bound)
            closer = np.abs(nearest - x[0]) < np.minimum(reach, np.abs(positions - x[0]))
            if not closer.any():
                continue
            on_boundary = with_first_state(x, nearest)[:, closer]
            # Two levels may agree by luck, as the position is known only to a fraction of the node spacing.
            # And rounding in the value hides the start of a quadratic gap.
            error = 1e-5 * reach[closer] + (0.0 if finest.on_event_date else 0.02 * finest.spacing(on_boundary))
            for coarser in dict.fromkeys(second[-1][1] for _, second in estimate.comparisons):
                error = error + np.abs(boundary.nearest(coarser.snapshot, on_boundary, bound) - on_boundary[0])
            positions[closer], errors[closer] = nearest[closer], np.minimum(tuning.SAFETY * error, reach[closer])
        return positions, errors
