"""The error estimate, from the changes between successive answers. docs/accuracy.md explains it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stockloan_fem.planning import tuning
from stockloan_fem.planning.domain import Domain
from stockloan_fem.problem import Array
from stockloan_fem.stepping.marching import Part


@dataclass
class Evidence:
    """What a refinement knows about its error, in a form that serves any figure."""

    estimates: Array  # of the values
    #: Differences between these pairs of answers add up to the error in space and time.
    comparisons: list[tuple[list[Part], list[Part]]]
    unseen: Array  # the part of `estimates` that they do not show: the cut-off, rounding and an inexact solver


def richardson(order: Array | float) -> Array:
    """The part of the change from half the steps that extrapolation adds."""
    return np.asarray(1 / (2.0**order - 1))


def from_changes(changes: Sequence[Array], first_fall: Array, rounding: Array, fastest_fall: float) -> Array:
    """The error of the last answer, after two changes or more.

    If the changes d go on falling by the factor ρ last seen, those to come add up to d ρ/(1 − ρ). The first change
    is from an answer that was not extrapolated, so after two changes ρ is at least the levels' own `first_fall`.
    """
    last, before = changes[-1], changes[-2]
    # A change that fell faster than the scheme's order allows is taken for luck.
    credible = np.maximum(before, changes[-3] / fastest_fall) if len(changes) > 2 else before
    now, then = np.maximum(last - tuning.NOISE * rounding, 0.0), credible + rounding
    fall, overall = now / then, now.max() / then.max()
    # Among several points some change grows by chance. A slow fall at one point counts in full if it has lasted.
    lasting = before > tuning.SLOW_FALL * changes[-3] if len(changes) > 2 else False
    fall = np.where(lasting, fall, np.minimum(fall, max(overall, tuning.FALL_BY_CHANCE)))
    if len(last) > tuning.MANY_POINTS:
        fall = np.full(len(last), overall)
    if len(changes) == 2:
        fall = np.maximum(fall, np.minimum(first_fall, tuning.FALL_BY_CHANCE))
    to_come = tuning.SLOW_MARGIN[len(changes) > 2] * np.minimum(fall, 1.0) / np.maximum(1 - fall, tuning.STALLED)
    shown = np.maximum(to_come, 1.0) * last
    if len(changes) == 2:  # the only two extrapolated answers may agree by luck, and nothing yet shows their order
        return np.asarray(shown + before / min(fastest_fall, tuning.SMOOTH_FALL) + rounding)
    return np.asarray(np.maximum(shown, before / fastest_fall) + rounding)


def with_neighbours(domain: Domain) -> Array:
    """The points, and then one to each side. An error may cross zero at one place, but not at all three."""
    first = domain.grading.axes[0]
    places, count = np.tile(domain.points, 3), domain.points.shape[1]
    offsets = np.repeat([-1, 1], count) * tuning.NEIGHBOUR * domain.grading.smooth_width
    places[0, count:] = np.clip(first.stretch.inverse(first.stretch(places[0, count:]) + offsets), *first.ends)
    return places


def deviation(domain: Domain) -> Array:
    """How far the first state spreads from each point by maturity."""
    stretch = domain.grading.axes[0].stretch
    return np.asarray(domain.grading.smooth_width * np.hypot(stretch.size, domain.points[0] - stretch.origin))
