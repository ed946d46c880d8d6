"""Value, Greeks and the exercise decision at points, from one snapshot."""

from dataclasses import dataclass

import numpy as np

from stockloan_fem import derivatives, expressions
from stockloan_fem.derivatives import Jet
from stockloan_fem.problem import Array
from stockloan_fem.snapshot import Snapshot


@dataclass
class Reading:
    jet: Jet
    exercise: Array
    #: How far the value may be off because an exercise boundary lies between nodes close to the point.
    doubt: Array


def read(snapshot: Snapshot, x: Array) -> Reading:
    snapshot.refuse_outside(x)
    problem, t, sizes = snapshot.problem, snapshot.time, snapshot.layout.sizes
    jet, widths = snapshot.jet(x)
    if snapshot.eventful or snapshot.space.degree == 1:  # straight pieces have no curvature of their own
        steps = derivatives.steps_at(x, sizes) if snapshot.eventful else widths
        ends = snapshot.equation.to_states(t, snapshot.space.box)
        theta = jet.theta
        jet = derivatives.differences(snapshot.surface, x, np.minimum(steps, np.ptp(ends, axis=1)[:, None] / 2), ends)
        jet.theta = -derivatives.gain(problem, t, x, jet) if snapshot.eventful else theta
    settled = np.full(x.shape[1], snapshot.eventful)
    if not snapshot.eventful:
        for where, known in snapshot.known(x):
            jet.replace(where, derivatives.obstacle_jet(problem, known, t, x, sizes))
            settled |= where
    reading = Reading(jet, np.zeros(x.shape[1], bool), np.zeros(x.shape[1]))
    if snapshot.eventful:
        reading.exercise |= _exercised_by_event(snapshot, x, jet.value)
    for sign, obstacle in ((1.0, problem.lower), (-1.0, problem.upper)):
        if obstacle is not None:
            _meet_obstacle(
                snapshot,
                x,
                widths,
                sign,
                derivatives.obstacle_jet(problem, obstacle, t, x, sizes),
                settled,
                reading,
            )
    return reading


def boundary_doubt(snapshot: Snapshot, x: Array) -> Array:
    problem = snapshot.problem
    return np.zeros(x.shape[1]) if problem.lower is None and problem.upper is None else read(snapshot, x).doubt


def _exercised_by_event(snapshot: Snapshot, x: Array, value: Array) -> Array:
    """At maturity, or on a date of exercise, the holder takes the payoff if it is worth having."""
    payoff, floor = expressions.evaluate(snapshot.problem.payoff, snapshot.time, x), snapshot.problem.floor
    return np.asarray(
        (value == payoff) & (payoff > floor) & (snapshot.problem.lower is None or not snapshot.exact)
        if floor is not None
        else False
    )


def _meet_obstacle(
    snapshot: Snapshot, x: Array, widths: Array, sign: float, obstacle: Jet, settled: Array, reading: Reading
) -> None:
    problem, t, jet = snapshot.problem, snapshot.time, reading.jet
    loss = derivatives.loss(problem, sign, t, x, obstacle)
    gap = sign * (jet.value - obstacle.value)
    touches = np.isfinite(gap) & (gap <= 1e-12 * (problem.scale + np.abs(jet.value)))
    spacing = widths[0] / snapshot.space.degree
    aside = np.eye(len(x))[:, :1] * spacing
    along = np.hstack([x + count * aside for count in (0, -1, 1, -2, 2)])
    beside, share = (found.reshape(5, -1) for found in snapshot.contact(along, sign))
    crossed, share = beside.any(axis=0) & ~beside[:3].all(axis=0), share[:3]
    exercised = (touches | (beside[0] & ~settled)) & ((loss > 0) | snapshot.eventful)
    near = (share.max(axis=0) > 0) & (share.min(axis=0) < 1) & (loss > 0) & ~settled
    if near.any():
        covariance = expressions.covariance(problem, t, x)
        for i in np.flatnonzero(near & ~exercised & (share[0] > 0)):
            exercised[i] = _past_boundary(snapshot, x[:, i], spacing[i], sign)
        _sharpen_gamma(snapshot, x, jet, obstacle, covariance, near & ~exercised)
        # Within a node's spacing h of the boundary, the gap ½ (2 loss/C) d² may be missed for d up to about h/3.
        # Where diffusion is weak, the whole layer in which the gap opens is thinner than that.
        bend, slope = 2 * loss / np.maximum(covariance[0, 0], 1e-100), np.abs(obstacle.gradient[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            doubt = np.minimum(bend * spacing**2 / 18, np.where(slope > 0, slope**2 / bend, np.inf))
            close = gap < 2 * bend * spacing**2
        reading.doubt += np.where(near & close & crossed, doubt, 0.0)
    jet.replace(exercised, obstacle)
    reading.exercise |= exercised


def _past_boundary(snapshot: Snapshot, point: Array, spacing: float, sign: float) -> bool:
    """Between a node that touches and one that does not, the located boundary decides."""
    found = snapshot.boundary(point[1:] if len(point) == 2 else None, "lower" if sign > 0 else "upper")
    offsets = point[0] - (found[:, 0] if len(point) == 2 else found)
    if not len(offsets) or np.abs(offsets).min() > 2 * spacing:
        return False
    further = point.copy()
    further[0] += np.sign(offsets[np.abs(offsets).argmin()]) * 2 * spacing
    return bool(snapshot.contact(further[:, None], sign)[0][0])


def _sharpen_gamma(snapshot: Snapshot, x: Array, jet: Jet, obstacle: Jet, covariance: Array, where: Array) -> None:
    """Gamma jumps at the boundary, which a cell's polynomial cannot show. Theta and delta do not jump,
    so the equation gives it: the gap to the obstacle bends only along its own gradient."""
    normal = jet.gradient - obstacle.gradient
    normal[0] += ~normal.any(axis=0)
    spread = 0.5 * np.einsum("in,ijn,jn->n", normal, covariance, normal)
    missing = -derivatives.gain(
        snapshot.problem, snapshot.time, x, Jet(jet.value, jet.gradient, obstacle.hessian, jet.theta)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        gamma = obstacle.hessian[0, 0] + missing * normal[0] ** 2 / spread
    jet.hessian[0, 0] = np.where(where & np.isfinite(gamma), gamma, jet.hessian[0, 0])
