"""Corners that the drift carries through the mesh faster than diffusion smooths them.

A kink of the payoff, or the discontinuity where the payoff meets a barrier's value, travels back from maturity along
the drift. A mesh that is tied to a barrier, or shared by several regimes, cannot move with such a front, and so needs
small cells all along its way. The Péclet number counts the standard deviations that the front travels.

Where the drift points away from a barrier, the value rises from it within a boundary layer of the width a/|b|.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stockloan_fem.pde.equation import Equation
from stockloan_fem.planning import tuning
from stockloan_fem.planning.axis import Feature, Stretch
from stockloan_fem.problem import Array
from stockloan_fem.problem.structure import reads_time

STEPS = 16


@dataclass(frozen=True)
class Front:
    """Its places and its widths from maturity back to the valuation date, in its state's stretched coordinate."""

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
        # The front is sharpest where it starts, but cells follow that only down to a part of its final width.
        widths = np.sqrt(self.widths**2 + max(last**2 - self.widths[-1] ** 2, (tuning.YOUNGEST_FRONT * last) ** 2))
        found, distance = [], 0.0
        while distance <= along[-1]:
            width = float(np.interp(distance, along, widths))
            found.append((float(stretch.inverse(np.interp(distance, along, self.places))), width))
            distance += width
        return found


class Layer(NamedTuple):
    """Lengths are in the stretched coordinate."""

    side: float  # in the state itself
    place: float
    width: float
    spread: float  # a standard deviation by maturity


def layers(equation: Equation, axis: int, sides: Array, stretch: Stretch, ends: tuple[float, float]) -> list[Layer]:
    """At those `sides` of a state, given as points, whose layer is much thinner than the diffusion's spread."""
    found = []
    for t in equation.during(0.02, 0.98) if sides.size else ():
        drifts, diffusions = equation.drift(t, sides)[axis], equation.diffusion(t, sides)[axis, axis]
        for side, drift, diffusion in zip(sides[axis], drifts, diffusions):
            inwards, length = drift if side == ends[0] else -drift, stretch.length(side)
            spread = np.sqrt(2 * diffusion * equation.duration)
            if diffusion > 0 and inwards * equation.duration > tuning.LEAST_PECLET * spread:
                found.append(Layer(side, float(stretch(side)), diffusion / inwards / length, spread / length))
    return found


def need_characteristics(found: Sequence[Front], thin: Sequence[Layer], points: Array) -> bool:
    """They keep the error of an unresolved front or layer where it is, which Galerkin's method spreads upstream. But
    their steps widen a layer to the root of a Δt, so they do not suit a point within its reach."""
    if any(np.abs(points - layer.place).min() < layer.spread for layer in thin):
        return False
    fast = any(front.travel > tuning.ADVECTED_PECLET * front.widths[-1] for front in found)
    return fast or any(layer.width < tuning.FINEST_CELL for layer in thin)


def traced(equation: Equation, axis: int, corners: Array, stretch: Stretch, ends: tuple[float, float]) -> list[Front]:
    """Those of the `corners` at maturity that travel further than they spread. Other states stay where they are."""
    y, (low, high) = corners.copy(), stretch(np.array(ends))
    places, variances = [stretch(y[axis])], [np.zeros(y.shape[1])]
    # Unless the drift changes with time, one step shows that there is no front, which is the usual case.
    steady = not (reads_time(equation.problem.coefficients) or equation.frame.track)
    for steps in (1, STEPS) if steady else (STEPS,):
        places, variances = places[:1], variances[:1]
        for late, early in itertools.pairwise(equation.during(*np.linspace(1, 0, steps + 1))):
            y[axis] = np.clip(stretch.inverse(places[-1]), *ends)
            t, length = (late + early) / 2, np.hypot(stretch.size, y[axis] - stretch.origin)
            speed, diffusion = equation.drift(t, y)[axis] / length, equation.diffusion(t, y)[axis, axis] / length**2
            places.append(np.clip(places[-1] - (late - early) * np.nan_to_num(speed), low, high))
            variances.append(variances[-1] + 2 * (late - early) * np.nan_to_num(diffusion))
        fronts = [Front(z, np.sqrt(variance)) for z, variance in zip(np.transpose(places), np.transpose(variances))]
        fronts = [front for front in fronts if front.travel > tuning.LEAST_PECLET * front.widths[-1]]
        if not fronts:
            break
    return fronts
