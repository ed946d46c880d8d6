"""Fronts, which the drift b carries through the mesh faster than the diffusion A smooths them, and boundary layers.

A kink of the payoff, or the discontinuity where the payoff meets a barrier's value, travels back from maturity along
the drift. A mesh that is tied to a barrier, or shared by several regimes, cannot move with such a front, and so needs
small cells all along its way. Its Péclet number is the distance travelled over the final width: ∫|b| dt / √(∫2A dt).

Where the drift points away from a barrier, the value rises from it within a boundary layer of the width A/|b|.
Lengths are in the state's stretched coordinate.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stockloan_fem.pde.equation import Equation
from stockloan_fem.planning import tuning
from stockloan_fem.planning.axis import Feature, Stretch
from stockloan_fem.problem import Array
from stockloan_fem.problem.structure import reads_time

STEPS = 16


class Front(NamedTuple):
    places: Array  # from maturity back to the valuation date
    widths: Array

    @property
    def travel(self) -> float:
        return float(np.abs(np.diff(self.places)).sum())

    def width_to_resolve(self, points: Array) -> float:
        """The final width, or more for a front that ends far from every point and so never comes near their paths."""
        away = np.abs(points - self.places[-1]).min()
        return float(max(self.widths[-1], tuning.WIDTH_AWAY_FROM_KINKS * away, self.travel / tuning.LARGEST_PECLET))

    def peclet(self, points: Array) -> float:
        return self.travel / self.width_to_resolve(points)

    def features(self, stretch: Stretch, points: Array) -> list[Feature]:
        """Features along the front's way, each one width from the last."""
        along, final = np.append(0.0, np.cumsum(np.abs(np.diff(self.places)))), self.width_to_resolve(points)
        # The front is sharpest where it starts, but cells follow that only down to a part of its final width.
        widths = np.sqrt(self.widths**2 + max(final**2 - self.widths[-1] ** 2, (tuning.NARROWEST_FRONT * final) ** 2))
        found, distance = [], 0.0
        while distance <= along[-1]:
            width = float(np.interp(distance, along, widths))
            found.append((float(stretch.inverse(np.interp(distance, along, self.places))), width))
            distance += width
        return found


class Layer(NamedTuple):
    side: float  # in the state itself
    width: float
    spread: float  # a standard deviation by maturity, √(2AT)


def layers(equation: Equation, axis: int, sides: Array, stretch: Stretch, ends: tuple[float, float]) -> list[Layer]:
    """The boundary layers at the `sides` of a state, which are given as points, that are much thinner than √(2AT)."""
    found = []
    for t in equation.during(0.02, 0.98) if sides.size else ():
        drifts, diffusions = equation.drift(t, sides)[axis], equation.diffusion(t, sides)[axis, axis]
        for side, drift, diffusion in zip(sides[axis], drifts, diffusions):
            inwards, length = drift if side == ends[0] else -drift, stretch.length(side)
            spread = np.sqrt(2 * diffusion * equation.duration)
            if diffusion > 0 and inwards * equation.duration > tuning.LEAST_PECLET * spread:
                found.append(Layer(side, diffusion / inwards / length, spread / length))
    return found


def need_characteristics(fronts: Sequence[Front], thin: Sequence[Layer], points: Array, stretch: Stretch) -> bool:
    """Characteristics keep the error of an unresolved front or layer local, where Galerkin's method spreads it
    upstream. But they widen a layer to √(A Δt), so they do not suit a point within a standard deviation of one."""
    if any(np.abs(points - stretch(layer.side)).min() < layer.spread for layer in thin):
        return False
    fast = any(front.travel > tuning.ADVECTED_PECLET * front.widths[-1] for front in fronts)
    return fast or any(layer.width < tuning.FINEST_CELL for layer in thin)


def trace(equation: Equation, axis: int, kinks: Array, stretch: Stretch, ends: tuple[float, float]) -> list[Front]:
    """Follow the `kinks` back from maturity by Euler steps of dz = −b dt and d(width²) = 2A dt, with the other states
    fixed. Returns the fronts whose Péclet number is large enough to need cells."""
    y, (low, high) = kinks.copy(), stretch(np.array(ends))
    # Unless the drift changes with time, one step shows that there is no front, which is the usual case.
    steady = not (reads_time(equation.problem.coefficients) or equation.frame.track)
    for steps in (1, STEPS) if steady else (STEPS,):
        places, variances = [stretch(kinks[axis])], [np.zeros(y.shape[1])]
        for late, early in itertools.pairwise(equation.during(*np.linspace(1, 0, steps + 1))):
            y[axis] = np.clip(stretch.inverse(places[-1]), *ends)
            t, length = (late + early) / 2, stretch.length(y[axis])
            speed, diffusion = equation.drift(t, y)[axis] / length, equation.diffusion(t, y)[axis, axis] / length**2
            places.append(np.clip(places[-1] - (late - early) * np.nan_to_num(speed), low, high))
            variances.append(variances[-1] + 2 * (late - early) * np.nan_to_num(diffusion))
        fronts = [Front(z, np.sqrt(variance)) for z, variance in zip(np.transpose(places), np.transpose(variances))]
        fronts = [front for front in fronts if front.travel > tuning.LEAST_PECLET * front.widths[-1]]
        if not fronts:
            break
    return fronts
