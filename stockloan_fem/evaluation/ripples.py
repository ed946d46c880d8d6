"""Crank–Nicolson leaves a narrow ripple where the data had a corner. The value hides it, but gamma and theta do not."""

import numpy as np

from stockloan_fem.evaluation import edges
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.problem import Array, expressions
from stockloan_fem.problem.derivatives import Jet

OFFSETS = np.arange(-3.0, 4.0)
SIXTH_ORDER = np.array([2, -27, 270, -490, 270, -27, 2]) / 180
FOURTH_ORDER = np.array([0, -1, 16, -30, 16, -1, 0]) / 12
NEGLIGIBLE = 1e-4  # of gamma
CLEAR = 5.0  # the element's gamma must differ from the wide one by so many times that one's own error


def smooth(snapshot: Snapshot, x: Array, jet: Jet) -> None:
    """For one state, take gamma from values further apart than the ripple is wide, and theta from the equation.

    That is done only where two such differences agree with each other, and not with the element.
    """
    problem, t, stride = snapshot.problem, snapshot.time, edges.layer(snapshot, x)
    gamma, rippled, clear = _wide_gamma(snapshot, x, stride, jet.hessian[0, 0])
    if (blocked := np.flatnonzero(rippled & ~clear)).size:
        found = _wide_gamma(snapshot, x[:, blocked], stride[blocked] / 2, jet.hessian[0, 0, blocked])
        gamma[blocked], rippled[blocked], clear[blocked] = found
    if not (rippled := rippled & clear).any():
        return
    ripple = np.abs(gamma - jet.hessian[0, 0])
    jet.hessian = np.where(rippled, gamma, jet.hessian)
    excess = snapshot.residual(x, jet)
    # More than the ripple explains would be the error of delta, or a coefficient that jumps on this very date.
    explained = np.abs(excess) < 2 * expressions.covariance(problem, t, x)[0, 0] * ripple
    jet.theta = np.where(rippled & explained, jet.theta - excess, jet.theta)


def _wide_gamma(snapshot: Snapshot, x: Array, stride: Array, own: Array) -> tuple[Array, Array, Array]:
    """With where the element's `own` differs from it, and where the value is smooth enough for it to be trusted."""
    places = x + np.outer(OFFSETS, stride)
    low, high = snapshot.box[0]
    values = snapshot.interpolate(places.reshape(1, -1)).reshape(places.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        gamma, rougher = SIXTH_ORDER @ values / stride**2, FOURTH_ORDER @ values / stride**2
        differs = (np.abs(gamma - own) > NEGLIGIBLE * np.abs(gamma)) & (stride > 0)
        clear = differs & (np.abs(gamma - own) > CLEAR * np.abs(gamma - rougher))
    clear &= (places[0] > low) & (places[-1] < high)
    for bound in snapshot.problem.obstacles:
        if clear.any():  # gamma jumps at the boundary
            share = snapshot.contact(places[:, clear].reshape(1, -1), bound).share
            # Where the value touches only an obstacle's corner, that may lie between the places.
            beyond = np.abs(edges.nearest(snapshot, x[:, clear], bound) - x[0, clear]) > OFFSETS[-1] * stride[clear]
            clear[clear] = beyond & ~share.reshape(len(OFFSETS), -1).any(axis=0)
    return np.where(differs, gamma, own), differs, clear
