"""Choose each state's ends and stretched coordinate, and the features along it: the places that need small cells.

`axis` turns the features into vertices. All places are states on the valuation date, A is the diffusion along the
state in hand, and b is its drift.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stockloan_fem.pde import frames
from stockloan_fem.pde.sides import feller_ratio, hitting_power, vanishing_power
from stockloan_fem.planning import fronts, tuning
from stockloan_fem.planning.axis import Axis, Feature, Stretch
from stockloan_fem.planning.extent import Extent, Shear
from stockloan_fem.problem import Array, Barrier, Value


class Grading(NamedTuple):
    """Lengths are in the first state's stretched coordinate."""

    axes: list[Axis]
    shear: Shear | None = None
    places: Array = np.empty(0)  # of the points
    spread: float = tuning.WIDEST_FEATURE  # a standard deviation by maturity
    peclet: float = 0.0  # of the fastest front that the cells follow
    needs_characteristics: bool = False  # whether some front or boundary layer needs characteristics
    follows_paths: bool = False  # whether simulated paths have shown where the cells are needed
    singular_error: float = 0.0  # over the scale: left at a singular side, as double precision limits its cells
    singular_starts: Array | None = None  # as in `Extent`

    @property
    def smooth_width(self) -> float:
        """The `spread`, but no more than the distance over which a value can be smooth."""
        return min(self.spread, tuning.WIDEST_FEATURE)


def make_grading(extent: Extent, obstacle_steps: Mapping[int, Sequence[float]]) -> Grading:
    """`obstacle_steps` are the discontinuities of the obstacles along each state, at maturity."""
    each = [
        Grading([extent.shear.second_axis(extent.equation, extent.points)])
        if axis == 1 and extent.shear
        else AxisGrader(extent, axis).grading(obstacle_steps.get(axis, ()))
        for axis in range(extent.equation.dim)
    ]
    return each[0]._replace(
        axes=[grading.axes[0] for grading in each],
        peclet=max(grading.peclet for grading in each),
        singular_starts=extent.singular_starts,
        singular_error=sum(grading.singular_error for grading in each),
    )


def _choose_range(extent: Extent, axis: int) -> tuple[Stretch, tuple[float, float], tuple[float, float], float]:
    """One state's stretched coordinate, its ends, the wider ends on which the cut-off's error is measured, and the
    power with which its diffusion vanishes at its lower end."""
    state, given, hull = extent.equation.problem.states[axis], extent.given[axis], extent.hull[axis]
    (least, most), bounded_below = extent.reach[axis], state.lower > -math.inf
    origin = state.lower if bounded_below else float(hull.mean())
    size = float(np.abs(hull - origin).max()) or most - origin or abs(origin) or 1.0
    small = hull[0] - origin or size
    power = vanishing_power(extent.equation, axis, extent.line(axis, [hull[0]]), size)
    low, high = given.low, given.high
    if high is None:
        high = min(max(most, origin + tuning.LEAST_ROOM * size), origin + tuning.FARTHEST * size, state.upper)
    if low is None and bounded_below:
        low = max(min(least, small / tuning.LEAST_ROOM), 1e-9 * small)
    elif low is None:
        low = min(least, origin - size * (tuning.LEAST_ROOM_BELOW if extent.accuracy else 1.0))
    lowest = origin + max(min(low, least) - origin, 1e-2 * (low - origin)) / 10
    length = extent.horizon.length_scale([*hull, *(end for end in given[:2] if end is not None)])
    if length is not None and not bounded_below and extent.accuracy:
        stretch = Stretch(origin, length or abs(origin) or 1.0)
    elif not bounded_below or state.upper < math.inf:
        stretch = Stretch(origin, max(min(most, high) - least, size))
    else:
        # A state that cannot reach its lower end looks the same at every size, so z is logarithmic as far as it gets.
        floor = 1e-7 * small if power >= tuning.NEVER_REACHED else small / 20
        if axis and extent.accuracy and hull[1] == origin and (travel := extent.travel(axis)):
            floor = min(floor, max(travel, small / 1000))  # a sum that starts at zero mostly stays far below its reach
        if 0 < power < tuning.NEVER_REACHED:
            floor = max(min((most - origin) / 20, hull[1] - origin), (most - origin) / 200) or floor
        stretch = Stretch(origin, min(float(max((least - origin) / 2, floor)), lowest - origin or math.inf))
    z_ends, z_hull, z_reach = stretch(np.array([(low, high), hull, (least, most)]))
    wider = z_ends + tuning.WIDER_BY * (z_ends - z_hull)
    below, above = stretch.inverse(np.array([min(wider[0], z_reach[0] - 0.1), max(wider[1], z_reach[1] + 0.1)]))
    wide_low = low if given.exact_low else lowest if bounded_below else below
    return stretch, (low, high), (wide_low, high if given.exact_high else min(above, state.upper)), power


class AxisGrader:
    """Finds the features along one state."""

    def __init__(self, extent: Extent, axis: int) -> None:
        self._extent, self._axis, self._equation, self._kinks = extent, axis, extent.equation, extent.kinks[axis]
        stretch, ends, self._wide_ends, self._power = _choose_range(extent, axis)
        self._stretch, self._ends, shear = stretch, ends, extent.shear if axis == 0 else None
        self._points = stretch(shear.starts(extent.points, stretch, ends) if shear else extent.points[axis])
        self._widest = min(tuning.WIDEST_FEATURE, float(stretch(ends[1]) - stretch(ends[0])) / 2)
        #: A standard deviation by maturity, in the stretched coordinate.
        self._spread = abs(float(stretch(extent.reach[axis, 1]) - stretch(extent.hull[axis, 1]))) / extent.deviations
        if extent.bulk is not None:
            self._spread = max(self._spread, float(np.ptp(stretch(extent.bulk[-1, :, axis]))) / 2)

    def grading(self, obstacle_steps: Sequence[float]) -> Grading:
        """The `Grading` of this state alone."""
        extent, equation, stretch, (low, high) = self._extent, self._equation, self._stretch, self._ends
        state = equation.problem.states[self._axis]
        features = (
            self._at_kinks() + self._at_points() + self._at_start() + extent.horizon.features(stretch, self._wide_ends)
        )
        if low == state.lower and 0 < self._power < tuning.ROUGH:
            features.append((low, tuning.SINGULAR_SIDE))
        elif low == state.lower and 0 < self._power < tuning.NEVER_REACHED and equation.dim > 1:
            features.append((low, self._width_at_degenerate_side()))
        # The value has a kink at all times on a Dirichlet side, and where an obstacle is discontinuous.
        sides = (low, state.lower, state.at_lower), (high, state.upper, state.at_upper)
        persistent = [x for x, end, on in sides if isinstance(on, Barrier) or (x == end and isinstance(on, Value))]
        persistent += [equation.from_maturity(self._axis, x) for x in obstacle_steps[: tuning.MOST_KINK_FEATURES]]
        narrowest = min(width for _, width in features)
        features += [(place, tuning.PERSISTENT_KINK_WIDTH * narrowest) for place in persistent]
        found, layers = self._fronts_and_layers(persistent)
        advected = equation.dim == 1 and fronts.need_characteristics(found, layers, self._points, stretch)
        features += [feature for front in found for feature in front.features(stretch, self._points)]
        features += [(layer.side, max(layer.width, tuning.FINEST_CELL)) for layer in layers if not advected]
        singular, error = self._at_singular_sides()
        breaks = [*self._wide_ends, *(kink for kink in self._kinks if low < kink < high)]
        axis = Axis(stretch, breaks, self._ends, features + self._along_paths() + singular)
        spread = max(self._spread, tuning.NARROWEST_KINK)
        peclet = max([0.0, *(front.peclet(self._points) for front in found)])
        return Grading([axis], extent.shear, self._points, spread, peclet, advected, extent.bulk is not None, error)

    def _width_at_degenerate_side(self) -> float:
        """Another state's kink stays sharp on a side such as zero variance. An exercise boundary or a barrier then
        costs an error of low order, if the paths spend much time near the side."""
        extent, low = self._extent, self._ends[0]
        if not (extent.accuracy and (self._equation.problem.obstacles or self._equation.problem.barriers)):
            return tuning.DEGENERATE_SIDE
        point, length = extent.line(self._axis, [low]), self._stretch.length(low)
        ratio = min(feller_ratio(regime, self._axis, point, length) for regime in extent.regimes)
        return tuning.DEGENERATE_SIDE * min(max(ratio, tuning.LEAST_FELLER), 1.0)

    def _at_kinks(self) -> list[Feature]:
        """Diffusion widens a kink to √(2AT). Where exercise holds it against the drift, the width is at most 2A/|b|."""
        equation, axis, shear, features = self._equation, self._axis, self._extent.shear, []
        if not self._kinks:
            return []
        y = self._extent.line(axis, self._kinks)
        drift = equation.drift(equation.start, y)
        diffusions = np.min([regime.diffusion(equation.start, y)[axis, axis] for regime in self._extent.regimes], 0)
        speeds = np.abs(drift[axis] - (shear.slope * drift[1] if shear and axis == 0 else 0.0))
        for kink, diffusion, speed in zip(self._kinks, diffusions, speeds):
            width = math.sqrt(2 * diffusion * min(equation.years_left, 1e6))
            if equation.problem.lower is not None and speed * width > 2 * diffusion:
                width = 2 * diffusion / speed
            width = width / self._stretch.length(kink) if diffusion or axis == 0 else self._spread / 3
            if axis == 0 and equation.dim > 1 and not shear:  # it may be wider at other values of the other states
                width = max(width, min(self._spread, self._widest) / 8)
            features.append((kink, tuning.KINK_WIDTH * min(max(width, tuning.NARROWEST_KINK), self._widest)))
        return _without_overlaps(features, self._stretch) if len(features) > tuning.MOST_KINK_FEATURES else features

    def _at_points(self) -> list[Feature]:
        """The width at a point is a standard deviation, or a part of its distance from the nearest kink if larger."""
        z, width = np.unique(self._points), max(self._spread, tuning.NARROWEST_POINT)
        if len(z) > tuning.MOST_POINT_FEATURES:
            width = max(width, np.ptp(z) / (2 * tuning.MOST_POINT_FEATURES))
        kinks = self._stretch(np.array([] if self._equation.problem.events else self._kinks))  # events make kinks too
        features, last = [], -math.inf
        for place in z.tolist():
            if place - last > min(width, self._widest) / 2:
                away = tuning.WIDTH_AWAY_FROM_KINKS * np.abs(kinks - place).min() if len(kinks) else 0.0
                features.append((float(self._stretch.inverse(place)), min(max(width, away), self._widest)))
                last = place
        return features

    def _at_start(self) -> list[Feature]:
        """Under a singular drift, most of the loss from waiting falls in the first days, close to where paths start."""
        if (starts := self._extent.singular_starts) is None:
            return []
        width = tuning.SINGULAR_START_WIDTH * min(max(self._spread, tuning.NARROWEST_POINT), self._widest)
        places = np.clip(starts[self._axis], *self._ends).tolist()
        return _without_overlaps([(place, width) for place in places], self._stretch)

    def _fronts_and_layers(self, persistent: list[float]) -> tuple[list[fronts.Front], list[fronts.Layer]]:
        """The fronts that start on the kinks, and the boundary layers on the Dirichlet sides, in every regime."""
        extent, equation, axis, regimes = self._extent, self._equation, self._axis, self._extent.regimes
        starts = [*self._kinks[: tuning.MOST_KINK_FEATURES], *persistent]
        if not (extent.accuracy and equation.duration and starts) or extent.shear:
            return [], []
        y, stretch, ends = extent.line(axis, starts), self._stretch, self._ends
        if axis and not any(regime.diffusion(equation.start, y)[axis, axis].any() for regime in regimes):
            return [], []  # such a state is left to the characteristics
        found = [front for regime in regimes for front in fronts.trace(regime, axis, y, stretch, ends)]
        if found and axis == 0 and all(frames.smoothed_by_jumps(regime, y[:, :1]) for regime in regimes):
            found = []
        alone = equation.dim == len(regimes) == 1 and not persistent
        if found and alone and frames.held_by_exercise(equation.problem, np.abs(y[:, 0])):
            return [], []
        sides = extent.line(axis, [place for place in persistent if place in ends])
        return found, [layer for regime in regimes for layer in fronts.layers(regime, axis, sides, stretch, ends)]

    def _along_paths(self) -> list[Feature]:
        """Features wherever events take most of the paths, as wide as the paths' standard deviation on that date."""
        if self._extent.bulk is None:
            return []
        bulk, stretch = np.clip(self._extent.bulk[:, :, self._axis], *self._ends), self._stretch
        widest, whole = np.ptp(bulk, axis=1).max(), np.ptp(bulk)
        # If all paths make the same moves, as under cash dividends, there is no deviation to go by.
        least = widest / 4 if widest > tuning.SAME_MOVES * whole else whole / 4
        deviations = np.maximum(np.ptp(bulk, axis=1, keepdims=True) / 2, least)
        widths = np.clip(deviations / stretch.length(bulk), tuning.NARROWEST_POINT, self._widest)
        return _without_overlaps(list(zip(bulk.ravel().tolist(), widths.ravel().tolist())), stretch) if least else []

    def _at_singular_sides(self) -> tuple[list[Feature], float]:
        """Where the value leaves a side as the power α < 1 of the distance, a first cell of width h errs by about h^α.
        So h = (a share of the tolerance)^(1/α), as far as double precision allows. Also returns Σ h^α."""
        extent, features, error = self._extent, [], 0.0
        for end, place in enumerate(self._ends if extent.accuracy else ()):
            point, length = extent.line(self._axis, [place]), self._stretch.length(place)
            power = min(hitting_power(regime, self._axis, end, point, length) for regime in extent.regimes)
            if power < tuning.ROUGH:
                finest = max(tuning.FINEST_AT_ZERO, tuning.FINEST_ELSEWHERE * abs(place) / length)
                width = max((tuning.SINGULAR_SHARE * extent.accuracy) ** (1 / power), finest)
                features.append((place, width))
                error += width**power
        return features, error


def _without_overlaps(features: list[Feature], stretch: Stretch) -> list[Feature]:
    """Drop each feature that lies within its own width of the last one kept, and limit the number of the rest."""
    kept = [min(features)]
    for place, width in sorted(features):
        if stretch(place) - stretch(kept[-1][0]) > width:
            kept.append((place, width))
    return kept[:: math.ceil(len(kept) / (4 * tuning.MOST_KINK_FEATURES))]
