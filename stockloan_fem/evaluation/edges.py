"""The exercise boundary as seen from points, and the bridge from it to where the solution is smooth."""

from dataclasses import dataclass

import numpy as np

from stockloan_fem.evaluation import boundary
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.problem import Array, Bound, expressions
from stockloan_fem.spaces.element import lagrange

PIERS = np.arange(1.0, 4.0)  # their distances from the boundary, in spans
BRIDGE_ERROR = 1e-3  # of a bridged slope: the cubic's own error, which two levels may share
MOST_KINKS = 64
EVENNESS = 0.7  # the least ratio between the gap's curvatures as the piers see it
NODES, LAYERS = 3.0, 2.5  # a span is at least so many distances between nodes, and widths of the last step's layer


def nearest(snapshot: Snapshot, x: Array, bound: Bound) -> Array:
    """The nearest edge of an obstacle's region along the first state, or infinity."""
    found = np.full(x.shape[1], np.inf)
    levels, which = np.unique(x[1:], axis=1, return_inverse=True) if len(x) > 1 else (x[1:, :1], np.zeros(len(found)))
    for level, places in enumerate(boundary.on_levels(snapshot, levels, bound)):
        if places.size:
            found[which == level] = places[np.abs(x[0, which == level, None] - places).argmin(axis=1)]
    return found


def may_be_within(snapshot: Snapshot, x: Array, bound: Bound, reach: Array) -> bool:
    """Whether a boundary may lie that close to any point. For a few points this is quicker than to locate it."""
    if x.shape[1] > 20:
        return True
    kinks = snapshot.domain.grading.axes[0].breaks[1:-1, None][:MOST_KINKS]  # exercise may be on one alone, as at a cap
    offsets = np.vstack([np.outer(np.linspace(-1, 1, 65), reach), np.clip(kinks - x[0], -reach, reach)])
    along = np.tile(x, len(offsets))
    along[0] += offsets.ravel()
    return bool(snapshot.contact(along, bound).share.any())


def layer(snapshot: Snapshot, x: Array) -> Array:
    """How far it is felt that the last step's difference is theta half a step later, with the boundary elsewhere."""
    variance = expressions.covariance(snapshot.problem, snapshot.time, x)[0, 0]
    return np.asarray(LAYERS * np.sqrt(np.maximum(variance, 0.0) * snapshot.last_step / 2))


def at_a_corner(snapshot: Snapshot, x: Array, bound: Bound, edge: Array) -> Array:
    """Whether each point's `edge` lies on a corner of the obstacle, which the value then meets at an angle.

    Across a corner the slope changes by as much over a short distance as over a longer one.
    """
    cornered, found = np.zeros(len(edge), bool), np.isfinite(edge)
    if found.any():
        on_edge = np.vstack([edge, *x[1:]])[:, found]
        places = on_edge[0] + np.outer(np.arange(-3, 4), snapshot.spacing(on_edge))
        z = np.tile(on_edge, len(places))
        z[0] = np.maximum(places.ravel(), snapshot.problem.states[0].lower)
        heights = expressions.evaluate(snapshot.problem.obstacles[bound], snapshot.time, z).reshape(places.shape)
        with np.errstate(invalid="ignore"):  # an obstacle is infinite where it does not apply
            rises = bound.sign * np.diff(heights, axis=0)
            close, wide = rises[1] - rises[-2], rises[0] - rises[-1]
            cornered[found] = (close > 0.8 * np.abs(wide)) & (close > 1e-6 * np.abs(rises).max(axis=0))
    return cornered


@dataclass
class Bridge:
    """Where the value meets an obstacle smoothly, every first derivative of the gap is zero. The discrete ones
    are zero at the last node in contact instead, and ripple beside it. So they are interpolated there, by a cubic
    between zero at the located boundary and three piers further out. It carries on a little past the boundary.
    """

    chosen: Array  # the indices of the points that it serves
    piers: Array  # shaped (states, piers × chosen)
    weights: Array

    def across(self, at_piers: Array) -> Array:
        return np.asarray((at_piers.reshape(*at_piers.shape[:-1], *self.weights.shape) * self.weights).sum(axis=-2))


def bridge(
    snapshot: Snapshot, x: Array, bound: Bound, edge: Array, least: Array, wanted: Array | float = 0.0
) -> Bridge:
    """For the points within a span of their `edge`. The span is the widest, from what is `wanted` down to the
    `least`, over which the gap still opens about as the square of the distance."""
    spans = np.maximum(np.outer([1.0, 0.5, 0.25, 0.0], wanted), least)
    chosen = np.flatnonzero(np.abs(x[0] - edge) < spans[0])
    x, edge, spans = x[:, chosen], edge[chosen], spans[:, chosen]
    if not chosen.size:
        return Bridge(chosen, x, np.empty((len(PIERS), 0)))
    left, right = _gaps(snapshot, x, bound, edge + np.multiply.outer(np.outer([-1, 1], PIERS), spans))
    way = np.where(right[0, -1] > left[0, -1], 1.0, -1.0)
    curvatures = np.where(way > 0, right, left) / PIERS[:, None, None] ** 2
    smooth = np.isfinite(curvatures).all(axis=0) & (curvatures.min(axis=0) > EVENNESS * curvatures.max(axis=0))
    stride = way * spans[smooth.argmax(axis=0), np.arange(len(chosen))]
    served = smooth.any(axis=0) & (np.abs((x[0] - edge) / stride) < 1)
    x, edge, stride = x[:, served], edge[served], stride[served]
    piers = np.tile(x, len(PIERS))
    piers[0] = (edge + np.outer(PIERS, stride)).ravel()
    return Bridge(chosen[served], piers, lagrange(np.append(0.0, PIERS)[:, None], (x[0] - edge) / stride)[1:])


def _gaps(snapshot: Snapshot, x: Array, bound: Bound, places: Array) -> Array:
    """To the obstacle, at places along the first state whose last axis runs over the points. Zero off the mesh."""
    z = np.tile(x, places.size // x.shape[1])
    z[0] = np.clip(places.ravel(), *snapshot.box[0])
    return np.where(z[0] == places.ravel(), snapshot.gap(z, bound), 0.0).reshape(places.shape)
