"""Choose each state's ends and stretched coordinate, and the features along it: the places that need small cells.

`axis` turns the features into vertices. All places are states on the valuation date, A is the diffusion along the
state in hand, and b is its drift.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stockloan_fem.pde import frames
from stockloan_fem.pde.equation import Equation
from stockloan_fem.pde.sides import feller_ratio, hitting_power, vanishing_power
from stockloan_fem.planning import fronts, paths, tuning
from stockloan_fem.planning.axis import Axis, Feature, Stretch
from stockloan_fem.planning.reach import bounding_box
from stockloan_fem.planning.request import Request
from stockloan_fem.problem import Array, Barrier, Value
from stockloan_fem.problem.structure import reads_time


class Ends(NamedTuple):
    """A state's ends, with None for one that is still to be chosen. An exact end is no cut-off, and makes no error."""

    low: float | None
    high: float | None
    exact_high: bool = False
    exact_low: bool = False


@dataclass(frozen=True)
class Shear:
    """Mesh columns that follow an oblique kink. They fan out from x = `low`, and are upright again at the upper end."""

    slope: float  # dx/dy of the kink
    kink: float  # the x at which it crosses the bottom row
    low: float
    rows: tuple[float, float]  # the y of the bottom and the top row

    def __call__(self, x: Array, high: float) -> Array:
        """dx/dy of the columns that start at x."""
        fan, far = (x - self.low) / (self.kink - self.low), (high - self.low) / (self.kink - self.low)
        fading = fan / (1 + (fan - 1) ** 2) - far / (1 + (far - 1) ** 2) * (fan - 1) / (far - 1)
        return self.slope * np.where(fan <= 1, fan, np.where(x < high, fading, 0.0))

    def start_in_fan(self, x: float, y: float) -> float:
        """Where the column through (x, y) meets the bottom row. Beyond the kink the column is taken to be upright."""
        narrowed = 1 + self.slope * (y - self.rows[0]) / (self.kink - self.low)
        return self.low + (x - self.low) / narrowed if x - self.low < narrowed * (self.kink - self.low) else x

    def starts(self, points: Array, stretch: Stretch, ends: tuple[float, float]) -> Array:
        """Where the column through each point meets the bottom row, from a table of columns between the `ends`."""
        x, rise = points[0], points[1] - self.rows[0]
        table = stretch.inverse(np.linspace(stretch(ends[0]), stretch(ends[1]), 200))
        slopes, starts = self(table, ends[1]), np.empty(len(x))
        for height in np.unique(rise):
            starts[rise == height] = np.interp(x[rise == height], table + slopes * height, table)
        return starts

    def second_axis(self, equation: Equation, points: Array) -> Axis:
        """The rows close up towards the top, where the kink meets the side, as far as the nearest point."""
        bottom, top = self.rows
        heights = np.unique(points[1, points[1] < top]).tolist() or [bottom]
        stretch = Stretch(top, max(0.5 * (top - heights[-1]), 1e-4 * (top - bottom)))
        travel = np.abs(equation.drift(equation.start, points)[1]).max() * equation.years_left
        heights = heights[:: math.ceil(len(heights) / tuning.MOST_POINT_FEATURES)]
        features = [(y, float(np.clip(travel / stretch.length(y), *tuning.SHEARED_WIDTHS))) for y in heights]
        return Axis(stretch, [], self.rows, features)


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


class Extent:
    """Where the states matter: the points, the kinks, the `hull` of both, and the `reach` of the paths from there.

    The equations of the `regimes` have linear coordinates. The reach is `deviations` standard deviations.
    """

    def __init__(
        self, request: Request, regimes: Sequence[Equation], given: Sequence[Ends], deviations: float, may_shear: bool
    ) -> None:
        self.equation = equation = regimes[request.regimes.index]
        self.regimes, self.horizon, self.given, self.deviations = regimes, request.horizon, given, deviations
        #: The tolerance over the problem's scale. A fixed discretisation has none.
        self.accuracy = 0.0 if request.numerics.fixed else request.tolerance / equation.problem.scale
        limits = np.array(
            [[own if end is None else end for own, end in zip(*pair)] for pair in zip(equation.problem.ends, given)]
        )
        self.points = points = np.clip(request.points, limits[:, :1], limits[:, 1:])
        self._middle = np.median(points, axis=1)
        #: With early exercise and a drift that blows up on the valuation date: the points an instant later.
        self.singular_starts = _after_first_instant(equation, points) if self.accuracy else None
        self.shear = self._find_shear(limits) if may_shear else None
        self.kinks = [self._kinks_within(axis, *limits[axis]) for axis in range(equation.dim)]
        self.hull = np.array([_hull(*each) for each in zip(points, self.kinks, limits[:, 0])])
        self.reach = bounding_box([self.horizon.reach(regime, self.hull, limits, deviations) for regime in regimes])
        #: If events move the states: their median and a standard deviation to each side, shaped (dates, 3, states).
        self.bulk = None
        if any(paths.are_needed(regime, points, self.reach) for regime in regimes):
            quantiles = np.concatenate([paths.quantiles(regime, points, limits, deviations) for regime in regimes])
            widest = bounding_box([self.reach, paths.extent(quantiles, equation.problem.ends, deviations)])
            self.reach, self.bulk = np.clip(widest, limits[:, :1], limits[:, 1:]), quantiles[:, paths.BULK]

    def line(self, axis: int, places: Sequence[float]) -> Array:
        """Points at these places along one state, with the other states at the median of the points asked for."""
        y = np.repeat(self._middle[:, None], len(places), axis=1)
        if self.shear:
            y[1] = self.shear.rows[0]
        y[axis] = places
        return y

    def travel(self, axis: int) -> float:
        """How far today's drift would take a state from the points by maturity."""
        return float(np.abs(self.equation.drift(self.equation.start, self.points)[axis]).max() * self.equation.duration)

    def _oblique_kink_at(self, kink: Callable[[Array], Array], heights: Array) -> Array:
        """The first state on a kink that is a function of the second state, at these values of the second."""
        with np.errstate(invalid="ignore"):
            places = self.equation.from_maturity(0, kink(self.equation.to_maturity(1, heights)))
        return np.broadcast_to(places, len(heights))

    def _find_shear(self, limits: Array) -> Shear | None:
        """The columns follow the first kink, if it is oblique and stays within the domain."""
        state = self.equation.problem.states[0]
        if not (state.kinks and callable(state.kinks[0])):
            return None
        bottom, top = self._oblique_kink_at(state.kinks[0], limits[1])
        if not limits[0, 0] - 1e-9 * abs(bottom) <= top < bottom < limits[0, 1]:
            return None
        slope = (1 - tuning.COLLAPSE) * (top - bottom) / (limits[1, 1] - limits[1, 0])
        return Shear(float(slope), float(bottom), state.lower, (limits[1, 0], limits[1, 1]))

    def _kinks_within(self, axis: int, low: float, high: float) -> list[float]:
        equation, middle = self.equation, self._middle
        places = [
            self._oblique_kink_at(kink, middle[1:2])[0] if callable(kink) else equation.from_maturity(axis, kink)
            for kink in equation.problem.states[axis].kinks
        ]
        if axis == 0 and equation.frame.obstacle_kink:
            places.append(equation.frame.obstacle_kink)
        if axis == 0 and self.shear:
            places = [self.shear.kink, *(self.shear.start_in_fan(place, middle[1]) for place in places[1:])]
        return [float(place) for place in places if low < place < high]


def _after_first_instant(equation: Equation, points: Array) -> Array | None:
    """A drift such as an average's (S − A)/t takes its state at once to where the drift is zero. None if none does."""
    if not (equation.problem.obstacles and equation.duration and reads_time(equation.problem.drift)):
        return None
    starts, singular = points.copy(), False
    for axis in range(1, equation.dim):
        moved = points.copy()
        moved[axis] += (step := 1e-3 * (np.abs(points).max() or 1.0))
        drifts = np.array([[equation.drift(t, y)[axis] for y in (points, moved)] for t in equation.during(0.0, 0.02)])
        now, soon = (drifts[:, 0] - drifts[:, 1]) / step
        if (now > tuning.SINGULAR_DRIFT * np.maximum(np.abs(soon), 1 / equation.duration)).all():
            starts[axis], singular = points[axis] + drifts[0, 0] / now, True
    return starts if singular else None


def _hull(points: Array, kinks: list[float], low: float) -> tuple[float, float]:
    """The least and the greatest place. One on the lower side says nothing of the state's size, and is left out."""
    places = np.append(points, kinks)
    places = places[places > low] if (places > low).any() else places
    return places.min(), places.max()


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
