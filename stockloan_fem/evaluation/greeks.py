"""Value, Greeks and the exercise decision at points, from one snapshot."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from stockloan_fem.evaluation import boundary, ripples, smooth_pasting
from stockloan_fem.evaluation.snapshot import Snapshot, with_first_state
from stockloan_fem.problem import Array, Bound, derivatives, events, expressions
from stockloan_fem.problem.derivatives import Jet


@dataclass
class PointValues:
    jet: Jet  # the obstacle's, where exercised
    continuation: Jet  # that of waiting. At an exercised point it is meaningful only if `interpolated`
    exercise: Array
    interpolated: Array  # whether the derivatives come from `smooth_pasting`
    hidden_error: Array  # how far the value may be off because the free boundary lies between nodes near the point
    undecided: Array  # whether the exercise decision needs the boundary's position, which only `greeks` looks for


def evaluate(
    snapshot: Snapshot, x: Array, obstacles: dict[Bound, tuple[Jet, Array]] | None = None, greeks: bool = True
) -> PointValues:
    """`obstacles` may pass in each `Snapshot.jet_and_loss`. Without `greeks`, the derivatives are not corrected."""
    snapshot.refuse_outside(x)
    jet, explicit = _solution_jet(snapshot, x, greeks), np.full(x.shape[1], snapshot.on_event_date)
    for where, known in [] if snapshot.on_event_date else snapshot.known(x):
        jet.replace(where, snapshot.jet_of(known, x))
        explicit |= where
    exercise, interpolated, undecided = np.zeros((3, x.shape[1]), bool)
    found = PointValues(replace(jet), jet, exercise, interpolated, np.zeros(x.shape[1]), undecided)
    if snapshot.on_event_date:
        found.exercise |= _exercised_by_event(snapshot, x, jet.value)
    for bound in snapshot.problem.obstacles:
        obstacle, loss = obstacles[bound] if obstacles else snapshot.jet_and_loss(x, bound)
        _apply_obstacle(snapshot, x, bound, obstacle, loss, explicit, found, greeks)
    for where, formula in events.knocked_out(snapshot.problem, events.reported_at(snapshot.problem, snapshot.time), x):
        found.jet.replace(where, snapshot.jet_of(formula, x))
        found.exercise &= ~where
        found.continuation.replace(where, found.jet)
    return found


def hidden_error(snapshot: Snapshot, x: Array) -> Array:
    return evaluate(snapshot, x, greeks=False).hidden_error if snapshot.problem.obstacles else np.zeros(x.shape[1])


def _solution_jet(snapshot: Snapshot, x: Array, greeks: bool) -> Jet:
    jet = snapshot.jet(x)
    if snapshot.on_event_date or snapshot.space.degree == 1:  # linear elements have no second derivative
        steps = derivatives.steps_at(x, snapshot.domain.sizes) if snapshot.on_event_date else snapshot.widths(x)
        steps = np.minimum(steps, np.ptp(snapshot.box, axis=1)[:, None] / 2)
        theta, jet = jet.theta, derivatives.differences(snapshot.value_before_events, x, steps, snapshot.box)
        jet.theta = -snapshot.residual(x, jet) if snapshot.on_event_date else theta
    elif greeks and len(x) == 1 and not snapshot.method.numerics.fixed:
        ripples.remove(snapshot, x, jet)
    return jet


def _exercised_by_event(snapshot: Snapshot, x: Array, value: Array) -> Array:
    """At maturity the holder takes a payoff that is above the floor. Before, an event may give a right to stop."""
    problem = snapshot.problem
    if not snapshot.at_maturity:
        return np.asarray(snapshot.exercised_by_event(x, Bound.LOWER) | snapshot.exercised_by_event(x, Bound.UPPER))
    if problem.floor is None or problem.lower is not None:
        return np.zeros(len(value), bool)
    payoff = expressions.evaluate(problem.payoff, snapshot.time, x)
    return np.asarray((value == payoff) & (payoff > problem.floor))


def _apply_obstacle(
    snapshot: Snapshot, x: Array, bound: Bound, g: Jet, loss: Array, explicit: Array, found: PointValues, greeks: bool
) -> None:
    """Decide where the contract is exercised on the obstacle g, and correct the derivatives beside the boundary.

    At the `explicit` points the value comes from a formula or an event, so the nodes' contact does not count.
    """
    jet, spacing = found.continuation, snapshot.spacing(x)
    gap = bound.sign * (jet.value - g.value)
    # Contact at each point, at one and two nodes to either side, and as far off as the boundary disturbs the Greeks.
    reach = np.maximum(snapshot.ripple_width(x), smooth_pasting.LEAST_STEP * spacing)
    stencil = with_first_state(x, x[0] + np.vstack([np.outer([0, -1, 1, -2, 2], spacing), -reach, reach]))
    enclosed, share = (row.reshape(7, -1) for row in snapshot.contact(stencil, bound))
    touches = bound.touched(jet.value, g.value, snapshot.problem.scale)
    exercised = (touches | (enclosed[0] & ~explicit)) & ((loss > 0) | snapshot.on_event_date)
    near = (share[:3].max(axis=0) > 0) & (share[:3].min(axis=0) < 1) & (loss > 0) & ~explicit
    disturbed = near | (enclosed[5:].any(axis=0) & ~enclosed[0] & np.isfinite(gap) & ~explicit)
    if disturbed.any():
        covariance = expressions.covariance(snapshot.problem, snapshot.time, x)
        crossed = near & enclosed[:5].any(axis=0) & ~enclosed[:3].all(axis=0)
        found.hidden_error += np.where(crossed, _unresolved_gap(gap, g, loss, covariance, spacing), 0.0)
    if disturbed.any() and greeks:
        nearest = np.full(x.shape[1], np.inf)
        nearest[disturbed] = boundary.nearest(snapshot, x[:, disturbed], bound)
        # Between a node in contact and a free one, the side of the located boundary decides.
        distance = x[0] - nearest
        further = snapshot.contact(with_first_state(x, x[0] + np.sign(distance) * 2 * spacing), bound)
        exercised |= near & (share[0] > 0) & (np.abs(distance) <= 2 * spacing) & further.enclosed
        smooth, on_boundary = smooth_pasting.select(snapshot, x, bound, nearest)
        off_kink, interpolated = np.isinf(nearest), np.zeros(x.shape[1], bool)
        if smooth.size:
            off_kink[smooth] = True
            interpolated[_interpolate_derivatives(snapshot, bound, g, jet, smooth, on_boundary, distance)] = True
        found.interpolated |= interpolated
        _gamma_from_equation(snapshot, x, jet, g, covariance, interpolated | (near & off_kink & ~exercised))
        found.jet.replace(disturbed & ~found.exercise, jet)
    elif not greeks:
        found.undecided |= near & (share[0] > 0) & ~exercised
    if exercised.any():
        found.jet.replace(exercised, g)
        found.exercise |= exercised


def _unresolved_gap(gap: Array, obstacle: Jet, loss: Array, covariance: Array, spacing: Array) -> Array:
    """With the node spacing h, the gap (loss/C) d² at a distance d from the boundary may be missed for d up to h/3.
    Under weak diffusion its boundary layer is thinner still, and the gap there is at most g′² C/(2 loss)."""
    curvature, slope = 2 * loss / np.maximum(covariance[0, 0], 1e-100), np.abs(obstacle.gradient[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        missed = np.minimum(curvature * spacing**2 / 18, np.where(slope > 0, slope**2 / curvature, np.inf))
        return np.where(gap < 2 * curvature * spacing**2, missed, 0.0)


def _interpolate_derivatives(
    snapshot: Snapshot, bound: Bound, g: Jet, jet: Jet, smooth: Array, on_boundary: Array, distance: Array
) -> Array:
    """Replace the gradient and theta in `jet` by smooth pasting, and return the indices of the points changed."""

    def of_gap(name: str, x: Array) -> Array:
        return getattr(snapshot.jet(x), name) - getattr(snapshot.jet_of(snapshot.problem.obstacles[bound], x), name)

    least, changed = smooth_pasting.LEAST_STEP * snapshot.spacing(on_boundary), []
    for name, step in (("gradient", 0.0), ("theta", snapshot.ripple_width(on_boundary))):
        derivative = functools.partial(of_gap, name)
        k, slope = smooth_pasting.interpolate(snapshot, bound, derivative, on_boundary, distance[smooth], least, step)
        getattr(jet, name)[..., smooth[k]] = getattr(g, name)[..., smooth[k]] + slope
        changed.append(smooth[k])
    return np.concatenate(changed)


def _gamma_from_equation(snapshot: Snapshot, x: Array, jet: Jet, g: Jet, covariance: Array, where: Array) -> None:
    """Gamma is discontinuous at the boundary, which a cell's polynomial cannot show, but theta and delta are not.
    The gap curves only along n = ∇(V − g), so ∇²V = ∇²g + κ n nᵀ, and the equation gives κ."""
    normal = jet.gradient - g.gradient
    normal[0, ~normal.any(axis=0)] = 1.0
    diffusion = 0.5 * np.einsum("in,ijn,jn->n", normal, covariance, normal)
    missing = -snapshot.residual(x, replace(jet, hessian=g.hessian))
    with np.errstate(divide="ignore", invalid="ignore"):
        gamma = g.hessian[0, 0] + missing * normal[0] ** 2 / diffusion
    jet.hessian[0, 0] = np.where(where & np.isfinite(gamma), gamma, jet.hessian[0, 0])
