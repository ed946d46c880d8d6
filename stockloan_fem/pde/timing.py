"""How an equation's coefficients and data depend on time, so that nothing is built again without need."""

import bisect
import itertools
from collections.abc import Sequence

import numpy as np

from stockloan_fem.pde.equation import Equation
from stockloan_fem.problem import Array, Expression, Value, events, expressions

SAMPLED_AT = 0.02, 0.37, 0.98  # parts of a period; no regular pattern of the user's will pass through all three
MOST_SAMPLED_PERIODS = 40  # with more, it is quicker to evaluate the data at every step
# A larger jump may empty the exercise region at once, which only a new start follows at full order.
MILD_DIFFUSION, MILD_RATES = 0.1, 0.03  # a part of the diffusion; and in drift or discount, over the whole life
YEARS_FOR_A_STEADY_STATE = 7.3  # over which it is checked that nothing changes


class Timing:
    """The coefficients are constant, constant between the problem's dates, or vary all the time.

    They are judged at the points `y`. `unsteady` says that a scan has seen them change between two dates.
    """

    def __init__(self, equation: Equation, y: Array, unsteady: bool = False) -> None:
        self._equation, self._y = equation, y
        timed = expressions.uses_time(equation.problem.coefficients) or equation.frame.track is not None
        dates = events.dates(equation.problem, equation.start)[:0:-1] if timed else [equation.start]
        periods = list(itertools.pairwise([*dates, equation.start + (equation.duration or YEARS_FOR_A_STEADY_STATE)]))
        self._dates = dates[1:]
        self._data: dict[tuple[int, int | None], tuple[Expression, bool]] = {}
        #: A time within each of some periods, which between them show all that the coefficients do.
        self.samples = [equation.start]
        self.varies = unsteady
        if timed or equation.moving:
            self.varies = unsteady or not all(self._constant(early, late) for early, late in periods)
        if self.varies:
            self.samples = equation.during(*SAMPLED_AT)
        if self._dates:
            middles = [(early + late) / 2 for early, late in periods[:: len(periods) // 12 + 1]]
            self.samples = middles + self.samples[1:]

    @property
    def constant(self) -> bool:
        return not (self.varies or self._dates)

    def epoch(self, t: float) -> float:
        """A key that is the same at two times if the coefficients are."""
        return t if self.varies else bisect.bisect_right(self._dates, t)

    def data_vary(self, expression: Expression, slope_in: int | None = None) -> bool:
        """Whether an amount of money, or a slope in one state, may change with time as the unknown measures it."""
        if (key := (id(expression), slope_in)) not in self._data:
            self._data[key] = expression, self._changes(expression, slope_in)
        return self._data[key][1]

    def _changes(self, expression: Expression, slope_in: int | None) -> bool:
        equation, problem = self._equation, self._equation.problem
        timed = expressions.uses_time(expression)
        if not expression or not (timed or equation.moving or equation.value_growth):
            return False
        dates = events.dates(problem, equation.start)
        if (problem.scan and callable(expression)) or len(dates) > MOST_SAMPLED_PERIODS:
            return True
        # It is promised to be smooth between dates. The mesh often moves just so that it stays the same.
        times = [*equation.during(*SAMPLED_AT), *(events.inside(t, dates[0]) for t in dates[1:])]
        times += [events.inside(t, dates[-1]) for t in dates[:-1]]
        read = equation.data if slope_in is None else lambda given, t, y: equation.derivative(given, slope_in, t, y)
        first, noise = read(expression, times[0], self._y), 1e-14 * problem.scale * (slope_in is None)
        with np.errstate(invalid="ignore"):
            return not all(
                (np.abs(read(expression, t, self._y) - first) <= 1e-14 * np.abs(first) + noise).all()
                and np.isfinite(first).all()
                for t in times[1:]
            )

    def mild_dates(self) -> list[float]:
        """Those that leave the value and the data as they are, and change the coefficients only a little."""
        problem = self._equation.problem
        if self.varies or problem.switching or problem.barriers:
            return []
        return [t for t in self._dates if not any(e.before for e in events.on_date(problem, t)) and self._is_mild(t)]

    def _is_mild(self, date: float) -> bool:
        equation, y, years = self._equation, self._y, self._equation.duration
        times = events.inside(date, -np.inf), events.inside(date, np.inf)
        diffusions, drifts, discounts, intensities = (
            np.array([coefficient(t, y) for t in times])
            for coefficient in (equation.diffusion, equation.drift, equation.discount, equation.intensity)
        )
        sizes = np.abs(y) + np.median(np.abs(y), axis=1, keepdims=True)
        limits = [
            (diffusions, MILD_DIFFUSION * np.abs(diffusions).min(axis=0)),
            (drifts, MILD_RATES * sizes / years),
            (discounts + intensities, MILD_RATES / years),
        ]
        if not all((np.ptp(pair, axis=0) <= limit).all() for pair, limit in limits):
            return False
        problem = equation.problem
        sides = [side for state in problem.states for side in (state.at_lower, state.at_upper)]
        for datum in (
            problem.cash_flow,
            *problem.obstacles.values(),
            *(s.value for s in sides if isinstance(s, Value)),
        ):
            if callable(datum) and self.data_vary(datum):
                values = [equation.data(datum, t, y) for t in (*times, date)]
                if not np.allclose(values[1:], values[0], rtol=1e-9, atol=1e-9 * problem.scale):
                    return False
        return True

    def _constant(self, early: float, late: float) -> bool:
        equation, y = self._equation, self._y
        first, *others = (early + part * (late - early) for part in SAMPLED_AT)
        noise = 1e-13 * np.abs(equation.growth).max() * np.abs(y)  # the frame's drift may cancel the problem's
        coefficients = [(equation.diffusion, 0.0), (equation.drift, noise), (equation.discount, 0.0)]
        for coefficient, slack in coefficients + [(equation.intensity, 0.0)] * bool(equation.problem.jumps):
            reference = coefficient(first, y)
            if any((np.abs(coefficient(t, y) - reference) > 1e-12 * np.abs(reference) + slack).any() for t in others):
                return False
        return True


def data_are_steady(equation: Equation, given: Sequence[Expression], y: Array) -> bool:
    """By sampling, so only for a perpetual problem, whose data must not change in the mesh's frame."""
    for expression in given:
        waits = 0.0, 0.37, YEARS_FOR_A_STEADY_STATE
        now, *later = (equation.data(expression, equation.start + wait, y) for wait in waits)
        if not np.allclose(later, now, rtol=1e-7, atol=1e-7 * equation.problem.scale):
            return False
    return True
