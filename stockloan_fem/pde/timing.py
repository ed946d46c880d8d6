"""How an equation's coefficients and data depend on time, so that nothing is built again without need."""

import bisect
import itertools
from collections.abc import Sequence

import numpy as np

from stockloan_fem.pde.equation import Equation
from stockloan_fem.problem import Array, Expression, events, expressions

SAMPLED_AT = 0.02, 0.37, 0.98  # parts of a period; no regular pattern of the user's will pass through all three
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


def data_vary(equation: Equation, expression: Expression) -> bool:
    """Whether an amount of money may change with time, as the unknown measures it."""
    if equation.moving or equation.value_growth:
        return callable(expression) or bool(expression)
    return expressions.uses_time(expression)


def data_are_steady(equation: Equation, given: Sequence[Expression], y: Array) -> bool:
    """By sampling, so only for a perpetual problem, whose data must not change in the mesh's frame."""
    for expression in given:
        waits = 0.0, 0.37, YEARS_FOR_A_STEADY_STATE
        now, *later = (equation.data(expression, equation.start + wait, y) for wait in waits)
        if not np.allclose(later, now, rtol=1e-7, atol=1e-7 * equation.problem.scale):
            return False
    return True
