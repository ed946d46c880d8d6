"""Choose each state's ends, and the places along it that need small cells."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stockloan_fem.pde import frames
from stockloan_fem.pde.equation import Equation
from stockloan_fem.pde.sides import hitting_power, vanishing_power
from stockloan_fem.planning import fronts, paths, tuning
from stockloan_fem.planning.axis import Axis, Feature, Stretch
from stockloan_fem.planning.request import Request
from stockloan_fem.problem import Array, Barrier, Value


class Ends(NamedTuple):
    """None stands for one that is ours to choose. An `exact` upper end is no cut-off, nor is an `exact_low` one."""

    low: float | None
    high: float | None
    exact: bool = False
    exact_low: bool = False


@dataclass(frozen=True)
class Shear:
    """Columns that follow a slanting kink: a fan from the first state's lower end, upright again at its upper."""

    slope: float  # dx/dy of the kink
    kink: float  # where it crosses the bottom row
    low: float
    rows: tuple[float, float]

    def foot(self, x: float, y: float) -> float:
        """Where the column through a place in the fan starts."""
        narrowed = 1 + self.slope * (y - self.rows[0]) / (self.kink - self.low)
        return self.low + (x - self.low) / narrowed if x - self.low < narrowed * (self.kink - self.low) else x

    def __call__(self, x: Array, high: float) -> Array:
        """dx/dy of the columns that start at x."""
        fan, far = (x - self.low) / (self.kink - self.low), (high - self.low) / (self.kink - self.low)
        fading = fan / (1 + (fan - 1) ** 2) - far / (1 + (far - 1) ** 2) * (fan - 1) / (far - 1)
        return self.slope * np.where(fan <= 1, fan, np.where(x < high, fading, 0.0))


class Grading(NamedTuple):
    """Lengths are in the first state's stretched coordinate."""

    axes: list[Axis]  # in the states at the valuation date
    shear: Shear | None = None
    places: Array = np.empty(0)  # of the points
    spread: float = tuning.WIDEST_FEATURE  # a standard deviation by maturity
    peclet: float = 0.0  # of the fastest front that the cells follow
    is_advected: bool = False  # whether some front or boundary layer needs characteristics
    follows_paths: bool = False  # whether simulated paths have shown where the cells are needed
    singular_error: float = 0.0  # left at a singular side where double precision ends its grading, over the scale

    @property
    def smooth_width(self) -> float:
        """The `spread`, but no more than the distance over which a value can be smooth."""
        return min(self.spread, tuning.WIDEST_FEATURE)


class Grader:
    """Works out a `Grading`. The equations of the `regimes` have linear coordinates."""

    def __init__(
        self,
        request: Request,
        regimes: Sequence[Equation],
        given: Sequence[Ends],
        deviations: float,
        may_shear: bool,
        obstacle_steps: Mapping[int, Sequence[float]],
    ) -> None:
        self.equation = equation = regimes[request.regimes.index]
        self._regimes, self._horizon, self._given, points = regimes, request.horizon, given, request.points
        self._obstacle_steps, self._deviations = obstacle_steps, deviations
        #: The tolerance as a part of the problem's scale. A fixed discretisation has none.
        self._accuracy = None if request.numerics.fixed else request.tolerance / equation.problem.scale
        self.singular_error, self.peclet, self.is_advected = 0.0, 0.0, False
        limits = np.array(
            [[own if end is None else end for own, end in zip(*pair)] for pair in zip(equation.problem.ends, given)]
        )
        self._points = np.clip(points, limits[:, :1], limits[:, 1:])
        self._middle = np.median(self._points, axis=1)
        self.shear = self._find_shear(limits) if may_shear else None
        self._kinks = [self._kinks_within(axis, *limits[axis]) for axis in range(equation.dim)]
        self._hull = np.array([self._hull_of(axis, limits[axis, 0]) for axis in range(equation.dim)])
        reached = np.array([self._horizon.reach(regime, self._hull, limits, deviations) for regime in regimes])
        self._reach = np.column_stack([reached[:, :, 0].min(axis=0), reached[:, :, 1].max(axis=0)])
        #: The states' quantiles on many dates, if events move them.
        self._quantiles = self._follow_events(limits)

    def grading(self) -> Grading:
        axes = [
            self._sheared_rows(self.shear) if axis == 1 and self.shear else self._axis(axis, ends)
            for axis, ends in enumerate(self._given)
        ]
        stretch = axes[0].stretch
        places = stretch(self._columns_of_points(stretch, axes[0].ends))
        spread, follows_paths = max(self._spread(0, stretch), tuning.NARROWEST_KINK), self._quantiles is not None
        return Grading(
            axes, self.shear, places, spread, self.peclet, self.is_advected, follows_paths, self.singular_error
        )

    def _follow_events(self, limits: Array) -> Array | None:
        """Widen the reach to where the events take the states."""
        if not any(paths.are_needed(regime, self._points, self._reach) for regime in self._regimes):
            return None
        found = np.concatenate(
            [paths.quantiles(regime, self._points, limits, self._deviations) for regime in self._regimes]
        )
        low, high = paths.extent(found, self.equation.problem.ends, self._deviations).T
        widest = np.column_stack([np.minimum(self._reach[:, 0], low), np.maximum(self._reach[:, 1], high)])
        self._reach = np.clip(widest, limits[:, :1], limits[:, 1:])
        return found

    def _slanting(self, kink: object, levels: Array) -> Array:
        """Where a kink that is a function of the second state crosses some of its levels."""
        assert callable(kink)
        with np.errstate(invalid="ignore"):
            places = self.equation.from_maturity(0, kink(self.equation.to_maturity(1, levels)))
        return np.broadcast_to(places, len(levels))

    def _find_shear(self, limits: Array) -> Shear | None:
        """The columns follow the first kink, if it slants and stays within the domain."""
        state = self.equation.problem.states[0]
        if not (state.kinks and callable(state.kinks[0])):
            return None
        bottom, top = self._slanting(state.kinks[0], limits[1])
        if not limits[0, 0] - 1e-9 * abs(bottom) <= top < bottom < limits[0, 1]:
            return None
        slope = (1 - tuning.COLLAPSE) * (top - bottom) / (limits[1, 1] - limits[1, 0])
        return Shear(float(slope), float(bottom), state.lower, (limits[1, 0], limits[1, 1]))

    def _kinks_within(self, axis: int, low: float, high: float) -> list[float]:
        places = [
            self._slanting(kink, self._middle[1:2])[0] if callable(kink) else self.equation.from_maturity(axis, kink)
            for kink in self.equation.problem.states[axis].kinks
        ]
        if axis == 0 and self.shear:
            places = [self.shear.kink, *(self.shear.foot(place, self._middle[1]) for place in places[1:])]
        return [float(place) for place in places if low < place < high]

    def _hull_of(self, axis: int, low: float) -> tuple[float, float]:
        """Of the points and kinks. One on the lower side says nothing of the state's size."""
        marks = np.concatenate([self._points[axis], self._kinks[axis]])
        marks = marks[marks > low] if (marks > low).any() else marks
        return marks.min(), marks.max()

    def _axis(self, axis: int, given: Ends) -> Axis:
        state, hull, (least, most) = self.equation.problem.states[axis], self._hull[axis], self._reach[axis]
        origin = state.lower if state.lower > -math.inf else float(hull.mean())
        size = float(np.abs(hull - origin).max()) or most - origin or abs(origin) or 1.0
        small = hull[0] - origin or size
        power = vanishing_power(self.equation, axis, self._along(axis, hull[:1]), size)
        low, high = given.low, given.high
        if high is None:
            high = min(max(most, origin + tuning.LEAST_ROOM * size), origin + tuning.FARTHEST * size, state.upper)
        if low is None and state.lower > -math.inf:
            low = max(min(least, small / tuning.LEAST_ROOM), 1e-9 * small)
        elif low is None:
            low = min(least, origin - size * (tuning.LEAST_ROOM_BELOW if self._accuracy else 1.0))
        lowest = origin + max(min(low, least) - origin, 1e-2 * (low - origin)) / 10
        length = self._horizon.length_scale([*hull, *(end for end in given[:2] if end is not None)])
        if length is not None and state.lower == -math.inf and self._accuracy:
            stretch = Stretch(origin, length or abs(origin) or 1.0)
        elif state.lower == -math.inf or state.upper < math.inf:
            stretch = Stretch(origin, max(min(most, high) - least, size))
        else:
            linear_below = self._linear_range(axis, origin, small, power)
            stretch = Stretch(origin, min(linear_below, lowest - origin or math.inf))
        below, above = self._wider(axis, stretch, low, high)
        wide = (below if state.lower == -math.inf else lowest), (high if given.exact else min(above, state.upper))
        wide = (low if given.exact_low else wide[0]), wide[1]
        features = self._features(axis, stretch, (low, high), wide, power)
        kinks = [kink for kink in self._kinks[axis] if low < kink < high]
        return Axis(stretch, [float(wide[0]), *kinks, float(wide[1])], (low, high), features)

    def _linear_range(self, axis: int, origin: float, small: float, power: float) -> float:
        """A state that cannot reach its lower end looks the same at every size, down to where it can get."""
        (least, most), largest = self._reach[axis] - origin, self._hull[axis, 1] - origin
        floor = 1e-7 * small if power >= tuning.NEVER_REACHED else small / 20
        if 0 < power < tuning.NEVER_REACHED:
            floor = max(min(most / 20, largest), most / 200) or floor
        return float(max(least / 2, floor))

    def _wider(self, axis: int, stretch: Stretch, low: float, high: float) -> Array:
        """The ends of the domain on which the cut-off's effect is measured."""
        ends, hull, reached = stretch(np.array([(low, high), self._hull[axis], self._reach[axis]]))
        wider = ends + tuning.WIDER_BY * (ends - hull)
        return stretch.inverse(np.array([min(wider[0], reached[0] - 0.1), max(wider[1], reached[1] + 0.1)]))

    def _along(self, axis: int, places: Array) -> Array:
        """Places along one state, with the others at the middle of the points."""
        y = np.repeat(self._middle[:, None], len(places), axis=1)
        if self.shear:
            y[1] = self.shear.rows[0]
        y[axis] = places
        return y

    def _spread(self, axis: int, stretch: Stretch) -> float:
        spread = abs(float(stretch(self._reach[axis, 1]) - stretch(self._hull[axis, 1]))) / self._deviations
        if self._quantiles is None:
            return spread
        return max(spread, float(np.ptp(stretch(self._quantiles[-1, paths.BULK, axis]))) / 2)

    def _features(
        self, axis: int, stretch: Stretch, ends: tuple[float, float], wide: tuple[float, float], power: float
    ) -> list[Feature]:
        state, (low, high) = self.equation.problem.states[axis], ends
        widest = min(tuning.WIDEST_FEATURE, float(stretch(high) - stretch(low)) / 2)
        features = self._at_kinks(axis, stretch, widest) + self._at_points(axis, stretch, ends, widest)
        features += self._horizon.features(stretch, wide)
        if low == state.lower and 0 < power < tuning.ROUGH:
            features.append((low, tuning.SINGULAR_SIDE))
        elif low == state.lower and 0 < power < tuning.NEVER_REACHED and self.equation.dim > 1:
            features.append((low, tuning.CALM_SIDE))
        sides = (low, state.lower, state.at_lower), (high, state.upper, state.at_upper)
        barriers = [
            end for end, own, side in sides if isinstance(side, Barrier) or (end == own and isinstance(side, Value))
        ]
        found = self._obstacle_steps.get(axis, ())[: tuning.MOST_KINK_FEATURES]
        barriers += [self.equation.from_maturity(axis, place) for place in found]
        narrowest = min(width for _, width in features)
        features += [(place, tuning.BARRIER_WIDTH * narrowest) for place in barriers]
        features += self._for_fast_drift(axis, stretch, ends, barriers)
        return features + self._along_paths(axis, stretch, ends, widest) + self._at_singular_sides(axis, stretch, ends)

    def _for_fast_drift(
        self, axis: int, stretch: Stretch, ends: tuple[float, float], barriers: list[float]
    ) -> list[Feature]:
        equation, kinks = self.equation, self._kinks[axis][: tuning.MOST_KINK_FEATURES]
        if not (self._accuracy and equation.duration and (kinks or barriers)) or self.shear:
            return []
        y, points = self._along(axis, np.array([*kinks, *barriers])), stretch(self._points[axis])
        if axis and not any(regime.diffusion(equation.start, y)[axis, axis].any() for regime in self._regimes):
            return []  # such a state is left to the characteristics
        found = [front for regime in self._regimes for front in fronts.traced(regime, axis, y, stretch, ends)]
        alone = equation.dim == len(self._regimes) == 1 and not barriers
        if found and alone and frames.held_by_exercise(equation.problem, np.abs(y[:, 0])):
            return []
        sides = self._along(axis, np.array([place for place in barriers if place in ends]))
        layers = [layer for regime in self._regimes for layer in fronts.layers(regime, axis, sides, stretch, ends)]
        self.peclet = max([self.peclet, *(front.peclet(points) for front in found)])
        self.is_advected = equation.dim == 1 and fronts.need_characteristics(found, layers, points)
        features = [feature for front in found for feature in front.features(stretch, points)]
        return features + [(thin.side, max(thin.width, tuning.FINEST_CELL)) for thin in layers if not self.is_advected]

    def _along_paths(self, axis: int, stretch: Stretch, ends: tuple[float, float], widest: float) -> list[Feature]:
        """Wherever events take most of the paths. The value bends on the scale of what is still uncertain."""
        if self._quantiles is None:
            return []
        bulk = np.clip(self._quantiles[:, paths.BULK, axis], *ends)
        least = np.ptp(bulk, axis=1).max() / 4 or np.ptp(bulk) / tuning.MOST_POINT_FEATURES
        features = [
            (place, float(np.clip(max(np.ptp(row) / 2, least) / stretch.length(place), tuning.NARROWEST_POINT, widest)))
            for row in bulk
            for place in row.tolist()
        ]
        return _thinned(features, stretch, 0) if least else []

    def _at_singular_sides(self, axis: int, stretch: Stretch, ends: tuple[float, float]) -> list[Feature]:
        """Where the value leaves a side as the power α < 1 of the distance, a first cell of width h costs about h^α.
        So the cells shrink geometrically until that is below the tolerance."""
        features = []
        for end, place in enumerate(ends if self._accuracy else ()):
            point = self._along(axis, np.array([place]))
            power = min(hitting_power(regime, axis, end, point, stretch.length(place)) for regime in self._regimes)
            if self._accuracy and power < tuning.ROUGH:
                finest = max(tuning.FINEST_AT_ZERO, tuning.FINEST_ELSEWHERE * abs(place) / stretch.length(place))
                width = (tuning.SINGULAR_SHARE * self._accuracy) ** (1 / power)
                features.append((place, max(width, finest)))
                self.singular_error += max(width, finest) ** power
        return features

    def _at_kinks(self, axis: int, stretch: Stretch, widest: float) -> list[Feature]:
        equation, spread, features = self.equation, self._spread(axis, stretch), []
        if not self._kinks[axis]:
            return []
        y = self._along(axis, np.array(self._kinks[axis]))
        drift = equation.drift(equation.start, y)
        diffusions = np.min([regime.diffusion(equation.start, y)[axis, axis] for regime in self._regimes], axis=0)
        speeds = np.abs(drift[axis] - (self.shear.slope * drift[1] if self.shear and axis == 0 else 0.0))
        for kink, diffusion, speed in zip(self._kinks[axis], diffusions, speeds):
            width = math.sqrt(2 * diffusion * min(equation.horizon, 1e6))
            if equation.problem.lower is not None and speed * width > 2 * diffusion:
                width = 2 * diffusion / speed  # the layer beside a corner that exercise holds in place
            width = width / stretch.length(kink) if diffusion or axis == 0 else spread / 3
            if axis == 0 and equation.dim > 1 and not self.shear:
                width = max(width, min(spread, widest) / 8)  # it may be wider at other levels of the other states
            features.append((kink, tuning.KINK_WIDTH * min(max(width, tuning.NARROWEST_KINK), widest)))
        return _thinned(features, stretch)

    def _at_points(self, axis: int, stretch: Stretch, ends: tuple[float, float], widest: float) -> list[Feature]:
        z = np.unique(stretch(self._columns_of_points(stretch, ends) if axis == 0 else self._points[axis]))
        width = max(self._spread(axis, stretch), tuning.NARROWEST_POINT)
        if len(z) > tuning.MOST_POINT_FEATURES:
            width = max(width, np.ptp(z) / (2 * tuning.MOST_POINT_FEATURES))
        # An event may bring a corner anywhere.
        kinks = stretch(np.array(self._kinks[axis])) if not self.equation.problem.events else np.empty(0)
        features, last = [], -math.inf
        for place in z.tolist():
            if place - last > min(width, widest) / 2:
                away = np.abs(kinks - place).min() if len(kinks) else 0.0
                features.append((float(stretch.inverse(place)), min(max(width, tuning.FADING * away), widest)))
                last = place
        return features

    def _columns_of_points(self, stretch: Stretch, ends: tuple[float, float]) -> Array:
        """Where the column through each point meets the bottom row."""
        if not self.shear:
            return np.asarray(self._points[0])
        x, rise = self._points[0], self._points[1] - self.shear.rows[0]
        table = stretch.inverse(np.linspace(stretch(ends[0]), stretch(ends[1]), 200))
        slopes, feet = self.shear(table, ends[1]), np.empty(len(x))
        for height in np.unique(rise):
            feet[rise == height] = np.interp(x[rise == height], table + slopes * height, table)
        return feet

    def _sheared_rows(self, shear: Shear) -> Axis:
        """Rows close up with the distance between the kink and the side, down to that of the nearest point."""
        (bottom, top), equation = shear.rows, self.equation
        levels = np.unique(self._points[1, self._points[1] < top])
        levels = levels if len(levels) else np.array([bottom])
        stretch = Stretch(top, max(0.5 * (top - levels[-1]), 1e-4 * (top - bottom)))
        travel = np.abs(equation.drift(equation.start, self._points)[1]).max() * equation.horizon
        levels = levels[:: math.ceil(len(levels) / tuning.MOST_POINT_FEATURES)]
        features = [(y, float(np.clip(travel / stretch.length(y), *tuning.SHEARED_ROWS))) for y in levels.tolist()]
        return Axis(stretch, [], (bottom, top), features)


def _thinned(features: list[Feature], stretch: Stretch, few: int = tuning.MOST_KINK_FEATURES) -> list[Feature]:
    """Of many corners, as in a table, those within a feature's width of the last one need none of their own."""
    if len(features) <= few:
        return features
    kept = [min(features)]
    for place, width in sorted(features):
        if stretch(place) - stretch(kept[-1][0]) > width:
            kept.append((place, width))
    return kept[:: math.ceil(len(kept) / (4 * tuning.MOST_KINK_FEATURES))]
