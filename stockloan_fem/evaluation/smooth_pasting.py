"""First derivatives of the gap V − g between the value and an obstacle, beside the free boundary.

By smooth pasting they all vanish on the boundary. The discrete ones vanish at the last node in contact instead, and
oscillate beside it. So they are replaced by the Lagrange cubic through zero on the located boundary and their values at
the distances h, 2h and 3h into the continuation region. The cubic serves within h of the boundary, on both sides.
"""

from collections.abc import Callable

import numpy as np

from stockloan_fem.evaluation.snapshot import Snapshot, with_first_state
from stockloan_fem.problem import Array, Bound
from stockloan_fem.spaces.element import lagrange

ABSCISSAE = np.arange(1.0, 4.0)  # in units of h
LEAST_STEP = 3.0  # h is at least this many node spacings
INTERPOLATION_ERROR = 1e-3  # relative. Two levels may share it, so their difference does not show it
QUADRATIC = 0.7  # the gap counts as quadratic if the least gap/d² at the abscissae is this share of the largest


def select(snapshot: Snapshot, x: Array, bound: Bound, nearest: Array) -> tuple[Array, Array]:
    """The indices of the points whose `nearest` boundary has smooth pasting, and those points moved onto it.

    That excludes a kink of the obstacle, across which the slope changes as much over a short distance as a longer one.
    """
    found = np.flatnonzero(np.isfinite(nearest))
    on_boundary = with_first_state(x, nearest)[:, found]
    if not found.size:
        return found, on_boundary
    places = on_boundary[0] + np.outer(np.arange(-3, 4), snapshot.spacing(on_boundary))
    stencil = with_first_state(on_boundary, np.maximum(places, snapshot.problem.states[0].lower))
    obstacle = snapshot.obstacle(stencil, bound).reshape(places.shape)
    with np.errstate(invalid="ignore"):  # an obstacle is infinite where it does not apply
        rises = bound.sign * np.diff(obstacle, axis=0)
        close, wide = rises[1] - rises[-2], rises[0] - rises[-1]
        kink = (close > 0.8 * np.abs(wide)) & (close > 1e-6 * np.abs(rises).max(axis=0))
    return found[~kink], on_boundary[:, ~kink]


def interpolate(
    snapshot: Snapshot,
    bound: Bound,
    derivative: Callable[[Array], Array],
    on_boundary: Array,
    distances: Array,
    least_step: Array,
    preferred_step: Array | float = 0.0,
) -> tuple[Array, Array]:
    """The indices of the signed `distances` from `on_boundary` that are under h, and the gap's `derivative` there.

    h is the largest step, from the preferred one down to the least, over which the gap is still about quadratic.
    """
    steps = np.maximum(np.outer([1.0, 0.5, 0.25, 0.0], preferred_step), least_step)
    if not (near := np.flatnonzero(np.abs(distances) < steps[0])).size:
        return near, np.empty(0)
    x, steps = on_boundary[:, near], steps[:, near]
    places = x[0] + np.multiply.outer(np.outer([-1, 1], ABSCISSAE), steps)
    inside = np.clip(places, *snapshot.box[0])
    left, right = np.where(inside == places, snapshot.gap(with_first_state(x, inside), bound).reshape(places.shape), 0)
    way = np.where(right[0, -1] > left[0, -1], 1.0, -1.0)  # towards the continuation region
    curvatures = np.where(way > 0, right, left) / ABSCISSAE[:, None, None] ** 2
    quadratic = np.isfinite(curvatures).all(axis=0) & (curvatures.min(axis=0) > QUADRATIC * curvatures.max(axis=0))
    h = way * steps[quadratic.argmax(axis=0), np.arange(len(near))]
    if not (usable := quadratic.any(axis=0) & (np.abs(distances[near] / h) < 1)).any():
        return near[usable], np.empty(0)
    near, x, h = near[usable], x[:, usable], h[usable]
    samples = derivative(with_first_state(x, x[0] + np.outer(ABSCISSAE, h)))
    weights = lagrange(np.append(0.0, ABSCISSAE)[:, None], distances[near] / h)[1:]
    return near, (samples.reshape(*samples.shape[:-1], *weights.shape) * weights).sum(axis=-2)
