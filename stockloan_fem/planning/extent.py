"""Where the states matter: the points, the kinks and the reach of the paths, as states on the valuation date."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stockloan_fem.pde.equation import Equation
from stockloan_fem.planning import paths, tuning
from stockloan_fem.planning.axis import Axis, Stretch
from stockloan_fem.planning.reach import bounding_box
from stockloan_fem.planning.request import Request
from stockloan_fem.problem import Array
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
