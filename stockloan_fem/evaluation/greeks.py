"""Value, Greeks and the exercise decision at points, from one snapshot."""

from dataclasses import dataclass, replace

import numpy as np

from stockloan_fem.evaluation import edges, ripples
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.problem import Array, Bound, derivatives, events, expressions
from stockloan_fem.problem.derivatives import Jet


@dataclass
class Reading:
    jet: Jet
    held: Jet  # the same, but that of holding where exercised: it means something there only if `bridged`
    exercise: Array
    bridged: Array
    #: How far the value may be off because an exercise boundary lies between nodes close to the point.
    hidden_error: Array


@dataclass
class Obstacle:
    """One of them at the points, which is the same on every level."""

    bound: Bound
    jet: Jet
    loss: Array


def obstacles(snapshot: Snapshot, x: Array) -> list[Obstacle]:
    jets = {bound: snapshot.jet_of(formula, x) for bound, formula in snapshot.problem.obstacles.items()}
    return [Obstacle(bound, jet, snapshot.loss(bound, x, jet)) for bound, jet in jets.items()]


def read(snapshot: Snapshot, x: Array, at_hand: list[Obstacle] | None = None, greeks: bool = True) -> Reading:
    """`at_hand` are the `obstacles`. Without `greeks`, the derivatives are left rough."""
    snapshot.refuse_outside(x)
    jet, settled = _own_jet(snapshot, x, greeks), np.full(x.shape[1], snapshot.eventful)
    for where, known in [] if snapshot.eventful else snapshot.known(x):
        jet.replace(where, snapshot.jet_of(known, x))
        settled |= where
    exercise, bridged = np.zeros((2, x.shape[1]), bool)
    reading = Reading(replace(jet), jet, exercise, bridged, np.zeros(x.shape[1]))
    if snapshot.eventful:
        reading.exercise |= _exercised_by_event(snapshot, x, jet.value)
    for obstacle in obstacles(snapshot, x) if at_hand is None else at_hand:
        _meet(snapshot, x, obstacle, settled, reading, greeks)
    for where, formula in events.ended(snapshot.problem, events.reported_at(snapshot.problem, snapshot.time), x):
        reading.jet.replace(where, snapshot.jet_of(formula, x))
        reading.exercise &= ~where
        reading.held.replace(where, reading.jet)
    return reading


def hidden_error(snapshot: Snapshot, x: Array) -> Array:
    return read(snapshot, x, greeks=False).hidden_error if snapshot.problem.obstacles else np.zeros(x.shape[1])


def _own_jet(snapshot: Snapshot, x: Array, greeks: bool) -> Jet:
    jet = snapshot.jet(x)
    if snapshot.eventful or snapshot.space.degree == 1:  # straight pieces have no curvature of their own
        steps = derivatives.steps_at(x, snapshot.domain.sizes) if snapshot.eventful else snapshot.widths(x)
        steps = np.minimum(steps, np.ptp(snapshot.box, axis=1)[:, None] / 2)
        theta, jet = jet.theta, derivatives.differences(snapshot.surface, x, steps, snapshot.box)
        jet.theta = -snapshot.residual(x, jet) if snapshot.eventful else theta
    elif greeks and len(x) == 1 and not snapshot.method.numerics.fixed:
        ripples.smooth(snapshot, x, jet)
    return jet


def _exercised_by_event(snapshot: Snapshot, x: Array, value: Array) -> Array:
    """At maturity the holder takes the payoff if it is worth having. Before, an event may offer a choice."""
    problem = snapshot.problem
    if not snapshot.at_maturity:
        return np.asarray(snapshot.exercised_by_event(x, Bound.LOWER) | snapshot.exercised_by_event(x, Bound.UPPER))
    if problem.floor is None or problem.lower is not None:
        return np.zeros(len(value), bool)
    payoff = expressions.evaluate(problem.payoff, snapshot.time, x)
    return np.asarray((value == payoff) & (payoff > problem.floor))


def _meet(snapshot: Snapshot, x: Array, obstacle: Obstacle, settled: Array, reading: Reading, greeks: bool) -> None:
    """Decide where the contract stops on an obstacle, and mend the derivatives beside there."""
    jet, bound, loses, spacing = reading.held, obstacle.bound, obstacle.loss > 0, snapshot.spacing(x)
    gap = bound.sign * (jet.value - obstacle.jet.value)
    # Contact at each point, at one and two nodes to either side, and as far off as the boundary is felt.
    reach, along = np.maximum(edges.layer(snapshot, x), edges.NODES * spacing), np.tile(x, 7)
    along[0] += np.vstack([np.outer([0, -1, 1, -2, 2], spacing), -reach, reach]).ravel()
    enclosed, share = (found.reshape(7, -1) for found in snapshot.contact(along, bound))
    touches = bound.touched(jet.value, obstacle.jet.value, snapshot.problem.scale)
    exercised = (touches | (enclosed[0] & ~settled)) & (loses | snapshot.eventful)
    near = (share[:3].max(axis=0) > 0) & (share[:3].min(axis=0) < 1) & loses & ~settled
    around = near | (enclosed[5:].any(axis=0) & ~enclosed[0] & np.isfinite(gap) & ~settled)
    if around.any():
        covariance = expressions.covariance(snapshot.problem, snapshot.time, x)
        crossed = near & enclosed[:5].any(axis=0) & ~enclosed[:3].all(axis=0)
        reading.hidden_error += np.where(crossed, _between_nodes(gap, obstacle, covariance, spacing), 0.0)
    if around.any() and greeks:
        edge = np.full(x.shape[1], np.inf)
        edge[around] = edges.nearest(snapshot, x[:, around], bound)
        exercised |= near & (share[0] > 0) & _past_boundary(snapshot, x, edge, spacing, bound)
        smooth = ~edges.at_a_corner(snapshot, x, bound, edge)
        bridged = _bridge(snapshot, x, np.where(smooth, edge, np.inf), obstacle, jet)
        reading.bridged |= bridged
        _sharpen_gamma(snapshot, x, jet, obstacle.jet, covariance, bridged | (near & smooth & ~exercised))
        reading.jet.replace(around & ~reading.exercise, jet)
    if exercised.any():
        reading.jet.replace(exercised, obstacle.jet)
        reading.exercise |= exercised


def _between_nodes(gap: Array, obstacle: Obstacle, covariance: Array, spacing: Array) -> Array:
    """Within a node's spacing h of the boundary, the gap ½ (2 loss/C) d² may be missed for d up to about h/3.
    Where diffusion is weak, the whole layer in which the gap opens is thinner than that."""
    curvature, slope = 2 * obstacle.loss / np.maximum(covariance[0, 0], 1e-100), np.abs(obstacle.jet.gradient[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        missed = np.minimum(curvature * spacing**2 / 18, np.where(slope > 0, slope**2 / curvature, np.inf))
        return np.where(gap < 2 * curvature * spacing**2, missed, 0.0)


def _past_boundary(snapshot: Snapshot, x: Array, edge: Array, spacing: Array, bound: Bound) -> Array:
    """Between a node that touches and one that does not, the located boundary decides."""
    further = x.copy()
    further[0] += np.sign(x[0] - edge) * 2 * spacing
    return np.asarray((np.abs(x[0] - edge) <= 2 * spacing) & snapshot.contact(further, bound).enclosed)


def _bridge(snapshot: Snapshot, x: Array, edge: Array, obstacle: Obstacle, jet: Jet) -> Array:
    """Mend the gradient and theta beside the boundary, and say where."""
    bridged, found = np.zeros(x.shape[1], bool), np.flatnonzero(np.isfinite(edge))
    if not found.size:
        return bridged
    problem, on_edge = snapshot.problem, np.vstack([edge, *x[1:]])[:, found]
    least, formula = edges.NODES * snapshot.spacing(on_edge), problem.obstacles[obstacle.bound]
    for name, wanted in (("gradient", 0.0), ("theta", edges.layer(snapshot, on_edge))):
        bridge = edges.bridge(snapshot, x[:, found], obstacle.bound, edge[found], least, wanted)
        if bridge.chosen.size:
            chosen = found[bridge.chosen]
            at_piers = snapshot.jet_of(formula, bridge.piers)
            gap = bridge.across(getattr(snapshot.jet(bridge.piers), name) - getattr(at_piers, name))
            getattr(jet, name)[..., chosen] = getattr(obstacle.jet, name)[..., chosen] + gap
            bridged[chosen] = True
    return bridged


def _sharpen_gamma(snapshot: Snapshot, x: Array, jet: Jet, obstacle: Jet, covariance: Array, where: Array) -> None:
    """Gamma jumps at the boundary, which a cell's polynomial cannot show. Theta and delta do not jump,
    so the equation gives it: the gap to the obstacle curves only along its own gradient."""
    normal = jet.gradient - obstacle.gradient
    normal[0, ~normal.any(axis=0)] = 1.0
    diffusion = 0.5 * np.einsum("in,ijn,jn->n", normal, covariance, normal)
    missing = -snapshot.residual(x, replace(jet, hessian=obstacle.hessian))
    with np.errstate(divide="ignore", invalid="ignore"):
        gamma = obstacle.hessian[0, 0] + missing * normal[0] ** 2 / diffusion
    jet.hessian[0, 0] = np.where(where & np.isfinite(gamma), gamma, jet.hessian[0, 0])
