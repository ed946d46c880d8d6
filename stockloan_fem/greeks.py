"""Value, Greeks and the exercise decision at points, from one snapshot."""

from dataclasses import dataclass, replace

import numpy as np

from stockloan_fem import derivatives, edges, expressions, ripples
from stockloan_fem.derivatives import Jet
from stockloan_fem.problem import Array, Expression
from stockloan_fem.snapshot import Snapshot


@dataclass
class Reading:
    jet: Jet
    held: Jet  # the same, but that of holding where exercised: it means something there only if `bridged`
    exercise: Array
    bridged: Array
    #: How far the value may be off because an exercise boundary lies between nodes close to the point.
    doubt: Array


@dataclass
class Obstacle:
    """One of them at the points, which is the same on every level."""

    sign: float  # +1 for the lower
    formula: Expression
    jet: Jet
    loss: Array


def obstacles(snapshot: Snapshot, x: Array) -> list[Obstacle]:
    problem, t, found = snapshot.problem, snapshot.time, []
    for sign, formula in ((1.0, problem.lower), (-1.0, problem.upper)):
        if formula is not None:
            jet = derivatives.obstacle_jet(problem, formula, t, x, snapshot.layout.sizes)
            found.append(Obstacle(sign, formula, jet, derivatives.loss(problem, sign, t, x, jet)))
    return found


def read(snapshot: Snapshot, x: Array, bounds: list[Obstacle] | None = None, greeks: bool = True) -> Reading:
    """`bounds` are the `obstacles`, if they are at hand. Without `greeks`, the derivatives are left rough."""
    snapshot.refuse_outside(x)
    problem, t, sizes = snapshot.problem, snapshot.time, snapshot.layout.sizes
    jet, widths = snapshot.jet(x)
    if snapshot.eventful or snapshot.space.degree == 1:  # straight pieces have no curvature of their own
        steps = derivatives.steps_at(x, sizes) if snapshot.eventful else widths
        ends = snapshot.equation.to_states(t, snapshot.space.box)
        theta = jet.theta
        jet = derivatives.differences(snapshot.surface, x, np.minimum(steps, np.ptp(ends, axis=1)[:, None] / 2), ends)
        jet.theta = -derivatives.gain(problem, t, x, jet) if snapshot.eventful else theta
    elif greeks and len(x) == 1 and not snapshot.layout.numerics.fixed:
        ripples.smooth(snapshot, x, jet)
    settled = np.full(x.shape[1], snapshot.eventful)
    if not snapshot.eventful:
        for where, known in snapshot.known(x):
            jet.replace(where, derivatives.obstacle_jet(problem, known, t, x, sizes))
            settled |= where
    nowhere = np.zeros(x.shape[1], bool)
    reading = Reading(replace(jet), jet, nowhere.copy(), nowhere.copy(), np.zeros(x.shape[1]))
    if snapshot.eventful:
        reading.exercise |= _exercised_by_event(snapshot, x, jet.value)
    for bound in obstacles(snapshot, x) if bounds is None else bounds:
        _meet_obstacle(snapshot, x, widths[0] / snapshot.space.degree, bound, settled, reading, greeks)
    return reading


def boundary_doubt(snapshot: Snapshot, x: Array) -> Array:
    if snapshot.problem.lower is None and snapshot.problem.upper is None:
        return np.zeros(x.shape[1])
    return read(snapshot, x, greeks=False).doubt


def _exercised_by_event(snapshot: Snapshot, x: Array, value: Array) -> Array:
    """At maturity the holder takes the payoff if it is worth having. Before, an event may offer a choice."""
    problem = snapshot.problem
    if not snapshot.exact:
        return np.asarray(snapshot.chosen(x, 1.0) | snapshot.chosen(x, -1.0))
    if problem.floor is None or problem.lower is not None:
        return np.zeros(len(value), bool)
    payoff = expressions.evaluate(problem.payoff, snapshot.time, x)
    return np.asarray((value == payoff) & (payoff > problem.floor))


def _meet_obstacle(
    snapshot: Snapshot, x: Array, spacing: Array, bound: Obstacle, settled: Array, reading: Reading, greeks: bool
) -> None:
    problem, t, jet = snapshot.problem, snapshot.time, reading.held
    sign, obstacle, loss = bound.sign, bound.jet, bound.loss
    gap = sign * (jet.value - obstacle.value)
    touches = np.isfinite(gap) & (gap <= 1e-12 * (problem.scale + np.abs(jet.value)))
    reach = np.maximum(edges.layer(snapshot, x), edges.NODES * spacing)
    along = np.tile(x, 7)
    along[0] += np.vstack([np.outer([0, -1, 1, -2, 2], spacing), -reach, reach]).ravel()
    beside, share = (found.reshape(7, -1) for found in snapshot.contact(along, sign))
    crossed = beside[:5].any(axis=0) & ~beside[:3].all(axis=0)
    exercised = (touches | (beside[0] & ~settled)) & ((loss > 0) | snapshot.eventful)
    near = (share[:3].max(axis=0) > 0) & (share[:3].min(axis=0) < 1) & (loss > 0) & ~settled
    around = near | (beside[5:].any(axis=0) & ~beside[0] & np.isfinite(gap) & ~settled)
    if around.any():
        covariance = expressions.covariance(problem, t, x)
        if greeks:
            edge = np.full(x.shape[1], np.inf)
            edge[around] = edges.nearest(snapshot, x[:, around], sign)
            exercised |= near & (share[0] > 0) & _past_boundary(snapshot, x, edge, spacing, sign)
            bridged = _bridge(snapshot, x, edge, bound, jet)
            reading.bridged |= bridged
            _sharpen_gamma(snapshot, x, jet, obstacle, covariance, bridged | (near & ~exercised))
            reading.jet.replace(around & ~reading.exercise, jet)
        reading.doubt += np.where(near & crossed, _doubt(gap, loss, obstacle, covariance, spacing), 0.0)
    if exercised.any():
        reading.jet.replace(exercised, obstacle)
        reading.exercise |= exercised


def _doubt(gap: Array, loss: Array, obstacle: Jet, covariance: Array, spacing: Array) -> Array:
    """Within a node's spacing h of the boundary, the gap ½ (2 loss/C) d² may be missed for d up to about h/3.
    Where diffusion is weak, the whole layer in which the gap opens is thinner than that."""
    bend, slope = 2 * loss / np.maximum(covariance[0, 0], 1e-100), np.abs(obstacle.gradient[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        doubt = np.minimum(bend * spacing**2 / 18, np.where(slope > 0, slope**2 / bend, np.inf))
        return np.where(gap < 2 * bend * spacing**2, doubt, 0.0)


def _past_boundary(snapshot: Snapshot, x: Array, edge: Array, spacing: Array, sign: float) -> Array:
    """Between a node that touches and one that does not, the located boundary decides."""
    further = x.copy()
    further[0] += np.sign(x[0] - edge) * 2 * spacing
    return np.asarray((np.abs(x[0] - edge) <= 2 * spacing) & snapshot.contact(further, sign)[0])


def _bridge(snapshot: Snapshot, x: Array, edge: Array, bound: Obstacle, jet: Jet) -> Array:
    """Mend the gradient and theta beside the boundary, and say where."""
    bridged, found = np.zeros(x.shape[1], bool), np.flatnonzero(np.isfinite(edge))
    if not found.size:
        return bridged
    on_edge = np.vstack([edge, *x[1:]])[:, found]
    least = edges.NODES * edges.spacing(snapshot, on_edge)
    for name, wanted in (("gradient", 0.0), ("theta", edges.layer(snapshot, on_edge))):
        bridge = edges.bridge(snapshot, x[:, found], bound.sign, edge[found], least, wanted)
        if bridge.chosen.size:
            chosen, piers, sizes = found[bridge.chosen], bridge.piers, snapshot.layout.sizes
            at_piers = derivatives.obstacle_jet(snapshot.problem, bound.formula, snapshot.time, piers, sizes)
            gap = bridge.across(getattr(snapshot.jet(piers)[0], name) - getattr(at_piers, name))
            getattr(jet, name)[..., chosen] = getattr(bound.jet, name)[..., chosen] + gap
            bridged[chosen] = True
    return bridged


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
