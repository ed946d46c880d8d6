"""Choose a domain and the places that need small cells, from the problem and the points asked for."""

import math

import numpy as np

from stockloan_fem.discretisation.axis import Axis, Stretch
from stockloan_fem.discretisation.equation import Equation
from stockloan_fem.discretisation.reach import reach
from stockloan_fem.discretisation.sides import ROUGH, vanishing_power
from stockloan_fem.discretisation.survey import Findings
from stockloan_fem.problem import Array, Value

WIDEST = 0.7  # of a feature, in the stretched coordinate: by a factor of two a value always bends
KINK_WIDTH = 0.5  # in standard deviations at the valuation date
FARTHEST = 1e20  # times the size of the points and kinks
MOST_POINT_FEATURES = 12
MOST_FEATURES = 24
COLLAPSE = 1e-6  # what is left of a leaning row's cells where the kink meets the side


class Grading:
    """One Axis for each state, in the states at the valuation date, and the lean of the first one's columns.

    `given` holds the ends that the user or the state fixes, with NaN where one is ours to choose,
    and then whether the upper one is exact.
    """

    def __init__(
        self,
        frame: Equation,
        points: Array,
        given: Array,
        deviations: float,
        may_lean: bool,
        findings: Findings,
    ) -> None:
        self._findings = findings
        self.frame, problem = frame, frame.problem
        self._horizon = problem.maturity - frame.start
        self._own = np.array([[state.lower, state.upper] for state in problem.states])
        limits = np.where(np.isnan(given[:, :2]), self._own, given[:, :2])
        self._points = points = np.clip(points, limits[:, :1], limits[:, 1:])
        self.slope = 0.0
        self._kinks = [self._find_kinks(axis, limits, may_lean) for axis in range(frame.dim)]
        marks = [np.concatenate([row, kinks]) for row, kinks in zip(points, self._kinks)]
        marks = [row[row > low] if (row > low).any() else row for row, low in zip(marks, limits[:, 0])]
        self._hull = np.array([[row.min(), row.max()] for row in marks])
        self._reach = reach(frame, self._hull, limits, deviations)
        self._deviations = deviations
        self.axes = [self._axis(axis, given[axis]) for axis in range(frame.dim)]

    def _find_kinks(self, axis: int, limits: Array, may_lean: bool) -> list[float]:
        """In the mesh's frame. A slanting kink is followed by the columns if it stays within the domain."""
        back = np.exp(-self.frame.growth[:, 0] * (self._horizon if self._horizon < math.inf else 0.0))
        found = []
        for kink in self.frame.problem.states[axis].kinks:
            if not callable(kink):
                found.append(kink * back[axis])
                continue
            levels = np.array([*limits[1], np.median(self._points[1])])
            with np.errstate(invalid="ignore"):
                bottom, top, middle = np.broadcast_to(kink(levels / back[1]) * back[0], 3)
            if may_lean and not found and limits[0, 0] - 1e-9 * abs(bottom) <= top < bottom < limits[0, 1]:
                self.slope = (1 - COLLAPSE) * (top - bottom) / (levels[1] - levels[0])
                middle, self._rows = bottom, levels[:2]
            found.append(middle)
        return [float(kink) for kink in found if limits[axis, 0] < kink < limits[axis, 1]]

    def _axis(self, axis: int, given: Array) -> Axis:
        if axis == 1 and self.slope:
            return self._leaning_rows()
        (own_low, own_high), (least, most), hull = self._own[axis], self._reach[axis], self._hull[axis]
        bounded_below = own_low > -math.inf
        origin = own_low if bounded_below else float(hull.mean())
        size = float(np.abs(hull - origin).max()) or most - origin or abs(origin) or 1.0
        small = hull[0] - origin or size
        power = vanishing_power(self.frame, axis, self._at(axis, hull[:1]), size)

        # The domain's ends, and those of a wider one on which the cut-off's effect is measured.
        low, high, exact = given
        if np.isnan(high):
            high = min(max(most, origin + 3 * size), origin + FARTHEST * size, own_high)
        if np.isnan(low):
            low = max(min(least, small / 3), 1e-9 * small) if bounded_below else min(least, origin - size)
        lowest = origin + max(min(low, least) - origin, 1e-2 * (low - origin)) / 10
        if not bounded_below or own_high < math.inf:
            stretch = Stretch(origin, max(min(most, high) - least, size))
        else:
            # A state that cannot reach zero looks the same at every size, down to where it can get.
            smallest = 1e-7 * small if power >= 1.5 else small / 20
            if 0 < power < 1.5:
                smallest = max(min((most - origin) / 20, hull[1] - origin), (most - origin) / 200) or smallest
            stretch = Stretch(origin, min(max((least - origin) / 2, smallest), lowest - origin or math.inf))
        z_low, z_high, z_least, z_most = stretch(np.array([low, high, *hull]))
        if not bounded_below:
            lowest = stretch.inverse(min(z_low - 0.5 * (z_least - z_low), stretch(least) - 0.1))
        highest = stretch.inverse(max(z_high + 0.5 * (z_high - z_most), stretch(most) + 0.1))
        highest = high if exact else min(highest, own_high)

        features = self._features(axis, stretch, low, high)
        if self._horizon == math.inf:  # a steady state bends as much at one size as at another
            places = stretch.inverse(np.arange(float(stretch(lowest)), float(stretch(highest)), 1.5))
            features += [(place, WIDEST) for place in places]
        if 0 < power < ROUGH and low == own_low:
            features.append((low, 0.05))  # the value has a weak singularity on that side
        elif 0 < power < 1.5 and low == own_low and self.frame.dim == 2:
            features.append((low, 0.3))  # the other state's corners stay sharp where its variance is small
        state, narrowest = self.frame.problem.states[axis], min(width for _, width in features)
        for end, own_end, condition in ((low, own_low, state.at_lower), (high, own_high, state.at_upper)):
            if end == own_end and isinstance(condition, Value):
                features.append((end, narrowest / 4))  # a barrier, whose value need not meet the payoff
        back = math.exp(-self.frame.growth[axis, 0] * (self._horizon if self._horizon < math.inf else 0.0))
        features += [(back * place, narrowest / 4) for place in self._findings.barriers.get(axis, ())[:MOST_FEATURES]]
        kinks = [kink for kink in self._kinks[axis] if low < kink < high]
        return Axis(stretch, [float(lowest), *kinks, float(highest)], (low, high), features)

    def _at(self, axis: int, places: Array) -> Array:
        """Places along one state, with the other at the middle of the points."""
        y = np.repeat(np.median(self._points, axis=1)[:, None], len(places), axis=1)
        if self.slope:
            y[1] = self._rows[0]
        y[axis] = places
        return y

    def _features(self, axis: int, stretch: Stretch, low: float, high: float) -> list[tuple[float, float]]:
        frame, kinks = self.frame, np.array(self._kinks[axis])
        widest = min(WIDEST, float(stretch(high) - stretch(low)) / 2)
        spread = float(np.abs(stretch(self._reach[axis]) - stretch(self._hull[axis]))[1]) / self._deviations
        features = []
        if len(kinks):
            y = self._at(axis, kinks)
            drift, diffusion = frame.drift(frame.start, y), frame.diffusion(frame.start, y)[axis, axis]
            across = np.abs(drift[axis] - (self.slope * drift[1] if self.slope else 0.0))
            for kink, a, speed in zip(kinks, diffusion, across):
                width = math.sqrt(2 * a * min(self._horizon, 1e6))
                if frame.problem.lower is not None and speed > 0:
                    width = min(width, 2 * a / speed)  # the layer beside a corner that exercise holds in place
                width = width / stretch.length(kink) if a or frame.dim == 1 or axis == 0 else spread / 3
                if axis == 0 and frame.dim == 2:
                    width = max(width, min(spread, widest) / 8 * (not self.slope))
                features.append((float(kink), KINK_WIDTH * min(max(width, 1e-4), widest)))
            features = _thinned(features, stretch)
        places = self._points[axis]
        if self.slope:
            table = stretch.inverse(np.linspace(stretch(low), stretch(high), 200))
            lean = self._lean(table, high)
            places = np.array(
                [np.interp(x, table + lean * (y - self._rows[0]), table) for x, y in self._points.T[:200]]
            )
        z = np.unique(stretch(places))
        if axis == 0:
            #: The points, and a standard deviation by maturity, in the first state's stretched coordinate.
            self.places, self.spread = stretch(places), max(spread, 1e-4)
        width = max(spread, 1e-3, np.ptp(z) / (2 * MOST_POINT_FEATURES) * (len(z) > MOST_POINT_FEATURES))
        last = -math.inf
        for place in z:
            if place - last > min(width, widest) / 2:
                # Far from every corner the value is nearly straight, unless an event brings a corner there.
                away = np.abs(stretch(kinks) - place).min() if len(kinks) and not frame.problem.events else 0.0
                features.append((float(stretch.inverse(place)), min(max(width, 0.2 * away), widest)))
                last = place
        return features

    def _leaning_rows(self) -> Axis:
        """Rows close up with the distance between the kink and the side, down to that of the nearest point."""
        bottom, top = self._rows
        gaps = top - self._points[1]
        nearest = gaps[gaps > 0].min(initial=top - bottom)
        stretch = Stretch(top, max(0.5 * nearest, 1e-4 * (top - bottom)))
        travel = np.abs(self.frame.drift(self.frame.start, self._points)[1]) * self._horizon
        levels = np.unique(self._points[1, gaps > 0] if (gaps > 0).any() else bottom)
        levels = levels[:: math.ceil(len(levels) / MOST_POINT_FEATURES)]
        features = [(y, min(max(travel.max() / stretch.length(y), 0.3), 0.45)) for y in levels.tolist()]
        return Axis(stretch, [], (bottom, top), features)

    def lean(self, x: Array) -> Array:
        """dx/dy of the columns that start at x: a fan up to the kink, and upright again at the far side."""
        return self._lean(x, self.axes[0].ends[1])

    def _lean(self, x: Array, high: float) -> Array:
        low = self._own[0, 0]
        fan = (x - low) / (self._kinks[0][0] - low)
        far = (high - low) / (self._kinks[0][0] - low)
        fading = fan / (1 + (fan - 1) ** 2) - far / (1 + (far - 1) ** 2) * (fan - 1) / (far - 1)
        return self.slope * np.where(fan <= 1, fan, np.where(x < high, fading, 0.0))


def _thinned(features: list[tuple[float, float]], stretch: Stretch) -> list[tuple[float, float]]:
    """Of many corners, as in a table, those within a feature's width of the last one need none of their own."""
    if len(features) <= MOST_FEATURES:
        return features
    kept = [min(features)]
    for place, width in sorted(features):
        if stretch(place) - stretch(kept[-1][0]) > width:
            kept.append((place, width))
    return kept[:: math.ceil(len(kept) / (4 * MOST_FEATURES))]
