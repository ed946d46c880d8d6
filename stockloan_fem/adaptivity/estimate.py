"""The formulas of the error estimate. docs/methods.md derives them, and docs/accuracy.md measures them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stockloan_fem.planning import tuning
from stockloan_fem.planning.domain import Domain
from stockloan_fem.problem import Array
from stockloan_fem.stepping.marching import WeightedLevel


@dataclass
class Estimate:
    """An extrapolated answer and its error, with what is needed to estimate the errors of Greeks in the same way."""

    parts: Sequence[WeightedLevel]  # the levels that make up the answer, the finest last
    errors: Array  # of the values at the points
    #: Pairs of answers whose differences add up to the error in space and time.
    comparisons: Sequence[tuple[Sequence[WeightedLevel], Sequence[WeightedLevel]]]
    other_errors: Array  # the part of `errors` that no such difference shows: the cut-off, rounding, an inexact solver
    levels: int  # solved so far
    stop_reason: str | None = None  # why the tolerance was not met


def richardson(order: Array | float) -> Array:
    """The weight w = 1/(2^p − 1) in the extrapolated value V_h + w (V_h − V_2h), for an error of order p."""
    return np.asarray(1 / (2.0**order - 1))


def from_changes(changes: Sequence[Array], first_ratio: Array, rounding: Array, largest_reduction: float) -> Array:
    """The error of the last answer, max(m dₖ, dₖ₋₁/q) + rounding, from two or more `changes` d between answers.

    If the changes keep the ratio ρ = dₖ/dₖ₋₁, the rest add up to dₖ ρ/(1 − ρ). So m = max(1, margin · ρ/(1 − ρ)).
    A change that shrank by more than the factor q = `largest_reduction` is taken to be small by chance.
    The first answer was not extrapolated, so after two changes ρ is at least `first_ratio`, that of the raw levels.
    """
    last, before = changes[-1], changes[-2]
    credible = np.maximum(before, changes[-3] / largest_reduction) if len(changes) > 2 else before
    now, then = np.maximum(last - tuning.NOISE * rounding, 0.0), credible + rounding
    ratio, overall = now / then, now.max() / then.max()
    # Among several points some change grows by chance, so a point's own large ρ counts only if it was large before.
    lasting = before > tuning.SLOW_RATIO * changes[-3] if len(changes) > 2 else False
    ratio = np.where(lasting, ratio, np.minimum(ratio, max(overall, tuning.CHANCE_RATIO)))
    if len(last) > tuning.MANY_POINTS:
        ratio = np.full(len(last), overall)
    if len(changes) == 2:
        ratio = np.maximum(ratio, np.minimum(first_ratio, tuning.CHANCE_RATIO))
    tail = tuning.TAIL_MARGIN[len(changes) > 2] * np.minimum(ratio, 1.0) / np.maximum(1 - ratio, tuning.STALLED)
    error = np.maximum(tail, 1.0) * last
    if len(changes) == 2:  # the only two extrapolated answers may agree by chance, so the two terms are added
        return np.asarray(error + before / min(largest_reduction, tuning.SMOOTH_REDUCTION) + rounding)
    return np.asarray(np.maximum(error, before / largest_reduction) + rounding)


def with_neighbours(domain: Domain) -> Array:
    """The points, then their left and their right neighbours. An error may cross zero at one, but not at all three."""
    first = domain.grading.axes[0]
    places, count = np.tile(domain.points, 3), domain.points.shape[1]
    offsets = np.repeat([-1, 1], count) * tuning.NEIGHBOUR * domain.grading.smooth_width
    offsets *= 1.0 if domain.grading.singular_starts is None else tuning.SINGULAR_START_WIDTH
    places[0, count:] = np.clip(first.stretch.inverse(first.stretch(places[0, count:]) + offsets), *first.ends)
    return places


def deviation(domain: Domain) -> Array:
    """The first state's standard deviation by maturity from each point, or the `smooth_width` if that is less."""
    return domain.grading.smooth_width * domain.grading.axes[0].stretch.length(domain.points[0])
