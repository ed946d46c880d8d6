"""Corners that the drift carries through the mesh faster than diffusion smooths them.

A kink of the payoff, or the discontinuity where the payoff meets a barrier's value, travels back from maturity along
the drift. A mesh that is tied to a barrier, or shared by several regimes, cannot move with such a front, and so needs
small cells all along its way. The Péclet number counts the standard deviations that the front travels.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from stockloan_fem.pde.equation import Equation
from stockloan_fem.planning import tuning
from stockloan_fem.planning.axis import Feature, Stretch
from stockloan_fem.problem import Array

STEPS = 16


@dataclass(frozen=True)
class Front:
    """Its places and its widths from maturity back to the valuation date, in the first state's stretched coordinate."""

    places: Array
    widths: Array

    @property
    def travel(self) -> float:
        return float(np.abs(np.diff(self.places)).sum())

    def width_needed(self, points: Array) -> float:
        """On the valuation date. A front that ends far from every point never comes near their paths."""
        away = np.abs(points - self.places[-1]).min()
        return float(max(self.widths[-1], tuning.FADING * away, self.travel / tuning.LARGEST_PECLET))

    def peclet(self, points: Array) -> float:
        return self.travel / self.width_needed(points)

    def features(self, stretch: Stretch, points: Array) -> list[Feature]:
        along, last = np.append(0.0, np.cumsum(np.abs(np.diff(self.places)))), self.width_needed(points)
        # By diffusion the width grows as the root of the time, from which any other need is not taken away.
        widths = np.sqrt(self.widths**2 + max(last**2 - self.widths[-1] ** 2, (tuning.YOUNGEST_FRONT * last) ** 2))
        found, distance = [], 0.0
        while distance <= along[-1]:
            width = float(np.interp(distance, along, widths))
            found.append((float(stretch.inverse(np.interp(distance, along, self.places))), width))
            distance += width
        return found


def traced(equation: Equation, corners: Array, stretch: Stretch, ends: tuple[float, float]) -> list[Front]:
    """Those of the `corners` at maturity that travel further than they spread. Other states stay where they are."""
    y, (low, high) = corners.copy(), stretch(np.array(ends))
    places, variances = [stretch(y[0])], [np.zeros(y.shape[1])]
    # The coefficients of a steady equation show at once that there is no front, which is the usual case.
    for steps in (1, STEPS):
        places, variances = places[:1], variances[:1]
        for late, early in itertools.pairwise(equation.during(*np.linspace(1, 0, steps + 1))):
            y[0] = np.clip(stretch.inverse(places[-1]), *ends)
            t, length = (late + early) / 2, np.hypot(stretch.size, y[0] - stretch.origin)
            speed, diffusion = equation.drift(t, y)[0] / length, equation.diffusion(t, y)[0, 0] / length**2
            places.append(np.clip(places[-1] - (late - early) * np.nan_to_num(speed), low, high))
            variances.append(variances[-1] + 2 * (late - early) * np.nan_to_num(diffusion))
        fronts = [Front(z, np.sqrt(variance)) for z, variance in zip(np.transpose(places), np.transpose(variances))]
        fronts = [front for front in fronts if front.travel > tuning.LEAST_PECLET * front.widths[-1]]
        if not (fronts or equation.problem.events or equation.frame.track):
            break
    return fronts
