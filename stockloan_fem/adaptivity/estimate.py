"""The error estimate, from the changes between successive answers. docs/accuracy.md explains it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stockloan_fem.planning import tuning
from stockloan_fem.planning.layout import Layout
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


def from_changes(changes: Sequence[Array], rounding: Array, fastest_fall: float) -> Array:
    """The error of the last answer, after two changes or more."""
    last, before = changes[-1], changes[-2]
    # A change that shrinks slowly leaves more to come than itself.
    now, then = (last.max(), before.max()) if len(last) > tuning.MANY_POINTS else (last, before)
    slowness = np.clip(tuning.SLOW_MARGIN * now / np.maximum(then - now, rounding), 1.0, tuning.SLOWEST)
    # One that shrinks faster than the scheme's order allows is taken for luck.
    return np.asarray(np.maximum(slowness * last, before / fastest_fall) + rounding)


def with_neighbours(layout: Layout) -> Array:
    """The points, and then one to each side. An error may cross zero at one place, but not at all three."""
    first = layout.domain.axes[0]
    places, count = np.tile(layout.points, 3), layout.points.shape[1]
    offsets = np.repeat([-1, 1], count) * tuning.NEIGHBOUR * layout.domain.smooth_width
    places[0, count:] = np.clip(first.stretch.inverse(first.stretch(places[0, count:]) + offsets), *first.ends)
    return places


def deviation(layout: Layout) -> Array:
    """How far the first state spreads from each point by maturity."""
    stretch = layout.domain.axes[0].stretch
    return np.asarray(layout.domain.smooth_width * np.hypot(stretch.size, layout.points[0] - stretch.origin))
