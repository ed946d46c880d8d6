"""The part of the domain that is worth showing. An automatic domain is far wider."""

import math
from typing import TYPE_CHECKING

import numpy as np

from stockloan_fem import expressions
from stockloan_fem.problem import Array

if TYPE_CHECKING:
    from stockloan_fem.discretisation.layout import Layout
    from stockloan_fem.solution import Solution

SIDES = ("lower", "upper")
DEVIATIONS = 2.0
LONGEST = 4.0  # years of spreading that count
FAR_BOUNDARY = 2.0  # in widths of the window: an exercise boundary beyond this is left out


def window(solution: "Solution") -> Array:
    """Ends shaped (states, 2), around the points, the kinks and an exercise boundary near them. Collective."""
    snapshot = solution._snapshot
    ends = around_points(snapshot.layout, solution.time, snapshot.space.box)
    across = None if len(ends) == 1 else np.clip(snapshot.layout.points[1, :1], *ends[1])
    places = np.hstack([snapshot.boundary(across, side).ravel()[:: len(ends)] for side in SIDES])
    width = np.ptp(ends[0])
    for place in places[np.abs(places - ends[0].mean()) < FAR_BOUNDARY * width]:
        ends[0] = min(ends[0, 0], place - 0.15 * width), max(ends[0, 1], place + 0.15 * width)
    box = snapshot.equation.to_states(solution.time, snapshot.space.box)
    return np.asarray(np.clip(ends, box[:, :1], box[:, 1:]))


def around_points(layout: "Layout", t: float, mesh_box: Array) -> Array:
    """The points and the kinks on a date, with a margin for how far the states spread."""
    problem, box = layout.problem, layout.equation.to_states(t, mesh_box)
    points = np.clip(layout.points, box[:, :1], box[:, 1:])
    years = min(problem.maturity - t, LONGEST)
    middle, later = np.median(points, axis=1)[:, None], t + years / 2
    variance = np.einsum("iin->i", expressions.covariance(problem, later, middle))
    spread = DEVIATIONS * np.sqrt(variance * years) + np.abs(expressions.drift(problem, later, middle)[:, 0]) * years
    ends = np.empty_like(box)
    for axis, state in enumerate(problem.states):
        back = math.exp(-state.growth * (problem.maturity - t if problem.maturity < math.inf else -t))
        kinks = [kink(points[1, :1]) if callable(kink) else kink for kink in state.kinks]
        kinks += [state.known.above] if state.known else []
        marks = np.clip(np.hstack([points[axis], *(back * kink for kink in kinks)]), *box[axis])
        size = np.abs(marks).max() or spread[axis] or np.ptp(box[axis])
        margin = max(min(spread[axis], size) if state.lower >= 0 else spread[axis], 0.25 * np.ptp(marks))
        if not margin or (axis and not variance[axis]):  # without a spread of its own it follows the first state's
            margin = max(margin, 0.5 * size)
        ends[axis] = np.clip([marks.min() - margin, marks.max() + margin], *box[axis])
    return ends
