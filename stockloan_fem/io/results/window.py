"""The part of the domain that plots and the saved exercise boundary show. An automatic domain is far wider."""

import numpy as np

from stockloan_fem.evaluation import boundary
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.pde.equation import diagonal
from stockloan_fem.planning.domain import Domain
from stockloan_fem.problem import Array, Bound, expressions
from stockloan_fem.stepping.history import History

DEVIATIONS = 2.0  # standard deviations of each state, in the margin around the points
LONGEST = 4.0  # the most years over which that deviation is taken
FAR_BOUNDARY = 2.0  # in widths of the window: an exercise boundary beyond this is left out
DATES, LEVELS = 60, 6  # of the saved exercise boundary; the levels are values of the second state


def window(snapshot: Snapshot) -> Array:
    """Ends shaped (states, 2), around the points, the kinks and an exercise boundary near them. Collective."""
    ends = _around_points(snapshot.domain, snapshot.time, snapshot.box)
    level = np.clip(snapshot.domain.points[1:, :1], ends[1:, :1], ends[1:, 1:])
    places = np.hstack([boundary.on_levels(snapshot, level, bound)[0] for bound in Bound])
    width = np.ptp(ends[0])
    for place in places[np.abs(places - ends[0].mean()) < FAR_BOUNDARY * width]:
        ends[0] = min(ends[0, 0], place - 0.15 * width), max(ends[0, 1], place + 0.15 * width)
    return np.asarray(np.clip(ends, snapshot.box[:, :1], snapshot.box[:, 1:]))


def _around_points(domain: Domain, t: float, box: Array) -> Array:
    """Ends within `box` that hold the points and the kinks at time t, with the margin `DEVIATIONS` σ √τ + |b| τ."""
    problem, points = domain.equation.problem, np.clip(domain.points, box[:, :1], box[:, 1:])
    years = min(problem.maturity - t, LONGEST)
    middle, later = np.median(points, axis=1)[:, None], t + years / 2
    variance = diagonal(expressions.covariance(problem, later, middle))[:, 0]
    spread = DEVIATIONS * np.sqrt(variance * years) + np.abs(expressions.drift(problem, later, middle)[:, 0]) * years
    ends = np.empty_like(box)
    for axis, state in enumerate(problem.states):
        back = np.exp(-state.growth * (problem.payoff_date(0.0) - t))
        kinks = [kink(points[1, :1]) if callable(kink) else kink for kink in state.kinks]
        kinks += [state.known.above] if state.known else []
        marks = np.clip(np.hstack([points[axis], *(back * kink for kink in kinks)]), *box[axis])
        size = np.abs(marks).max() or spread[axis] or np.ptp(box[axis])
        margin = max(min(spread[axis], size) if state.lower >= 0 else spread[axis], 0.25 * np.ptp(marks))
        if not margin or (axis and not variance[axis]):  # a state that does not diffuse is spread by the first
            margin = max(margin, 0.5 * size)
        ends[axis] = np.clip([marks.min() - margin, marks.max() + margin], *box[axis])
    return ends


def history() -> History:
    """The observer that records the exercise boundaries for a result folder."""
    return History(DATES, _levels)


def _levels(snapshot: Snapshot) -> Array | None:
    """The same levels of the second state on every date, as far as the moving mesh holds them.

    Any further state stays at the first point's level.
    """
    domain, box = snapshot.domain, snapshot.box
    if domain.dim == 1:
        return None
    start = domain.equation.start
    low, high = _around_points(domain, start, domain.equation.to_states(start, snapshot.space.box))[1]
    second = np.unique([*np.linspace(low, high, LEVELS, endpoint=False), domain.points[1, 0]])
    levels = np.column_stack([second, np.tile(domain.points[2:, 0], (len(second), 1))])
    return levels[((levels >= box[1:, 0]) & (levels <= box[1:, 1])).all(axis=1)]
