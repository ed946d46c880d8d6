"""Crank–Nicolson leaves a narrow ripple at a kink of the data. It is small in the value, but not in gamma and theta."""

import numpy as np

from stockloan_fem.evaluation import boundary
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.problem import Array, expressions
from stockloan_fem.problem.derivatives import Jet

OFFSETS = np.arange(-3.0, 4.0)
SIXTH_ORDER = np.array([2, -27, 270, -490, 270, -27, 2]) / 180
FOURTH_ORDER = np.array([0, -1, 16, -30, 16, -1, 0]) / 12
NEGLIGIBLE = 1e-4  # relative to gamma
SIGNIFICANT = 5.0  # the element's gamma must differ from the finite difference by this multiple of the latter's error


def remove(snapshot: Snapshot, x: Array, jet: Jet) -> None:
    """For one state, take gamma from a finite difference that is wider than the ripple, and theta from the equation."""
    step = snapshot.ripple_width(x)
    gamma, rippled, trusted = _wide_gamma(snapshot, x, step, jet.hessian[0, 0])
    if (retry := np.flatnonzero(rippled & ~trusted)).size:
        found = _wide_gamma(snapshot, x[:, retry], step[retry] / 2, jet.hessian[0, 0, retry])
        gamma[retry], rippled[retry], trusted[retry] = found
    if not trusted.any():
        return
    ripple = np.abs(gamma - jet.hessian[0, 0])
    jet.hessian = np.where(trusted, gamma, jet.hessian)
    residual = snapshot.residual(x, jet)
    # A residual larger than the ripple explains comes from delta's error, or from a coefficient's change on this date.
    explained = np.abs(residual) < 2 * expressions.covariance(snapshot.problem, snapshot.time, x)[0, 0] * ripple
    jet.theta = np.where(trusted & explained, jet.theta - residual, jet.theta)


def _wide_gamma(snapshot: Snapshot, x: Array, step: Array, element_gamma: Array) -> tuple[Array, Array, Array]:
    """Gamma by a sixth-order difference, with masks of where it differs from the element's and is also trusted."""
    places = x + np.outer(OFFSETS, step)
    values = snapshot.interpolate(places.reshape(1, -1)).reshape(places.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        gamma, rougher = SIXTH_ORDER @ values / step**2, FOURTH_ORDER @ values / step**2
        differs = (np.abs(gamma - element_gamma) > NEGLIGIBLE * np.abs(gamma)) & (step > 0)
        trusted = differs & (np.abs(gamma - element_gamma) > SIGNIFICANT * np.abs(gamma - rougher))
    trusted &= (places[0] > snapshot.box[0, 0]) & (places[-1] < snapshot.box[0, 1])
    for bound in snapshot.problem.obstacles:
        if trusted.any():  # gamma is discontinuous at the free boundary
            share = snapshot.contact(places[:, trusted].reshape(1, -1), bound).share.reshape(len(OFFSETS), -1)
            # The value may touch the obstacle only at a kink, which lies between the stencil's points.
            distance = np.abs(boundary.nearest(snapshot, x[:, trusted], bound) - x[0, trusted])
            trusted[trusted] = (distance > OFFSETS[-1] * step[trusted]) & ~share.any(axis=0)
    return np.where(differs, gamma, element_gamma), differs, trusted
