"""The L², H¹ and maximum norms of a solution's difference from a formula, or from a finer solution. Collective."""

import math
from collections.abc import Callable

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.problem import Array, Expression, derivatives
from stockloan_fem.runtime.backend import MPI

NAMES = "L2", "H1", "max"
BATCH = 1_000_000  # pairs of a point and a node of its cell, to bound the memory
STEP = 2e-3  # as a fraction of a cell's width, so that a formula's finite differences stay within the cell


def from_formula(snapshot: Snapshot, exact: Expression) -> dict[str, float]:
    def with_gradient(points: Array, widths: Array) -> Array:
        def slope(way: Array) -> Array:
            return derivatives.sixth_order_differences(lambda k: _exact(snapshot, exact, points + k * way))[0]

        steps = STEP * widths
        gradient = [slope(unit[:, None] * steps) / step for unit, step in zip(np.eye(len(points)), steps)]
        return np.array([_exact(snapshot, exact, points), *gradient])

    return _norms(snapshot, with_gradient, _exact(snapshot, exact, snapshot.space.nodes))


def from_finer(snapshot: Snapshot, finer: Snapshot) -> dict[str, float]:
    """Integrate on the finer mesh, in whose cells both solutions are smooth."""
    at_nodes = snapshot.space.sample(snapshot.fields.value, finer.space.nodes)
    return _norms(finer, lambda points, _: _with_gradient(snapshot, points), at_nodes)


def _norms(snapshot: Snapshot, other: Callable[[Array, Array], Array], other_at_nodes: Array) -> dict[str, float]:
    """`other` takes points and their cells' widths, and returns rows of a value and its gradient on the mesh."""
    space, cells = snapshot.space, snapshot.space.cells
    # The error is superconvergent at the element's usual Gauss points, so this rule has more. It peaks at the points
    # of a lower rule, which are added with zero weights for the maximum norm.
    (reference, weights), (peaks, _) = space.element.rule(space.degree + 2), space.element.rule(space.degree)
    reference, weights = np.hstack([reference, peaks]), np.append(weights, np.zeros(peaks.shape[1]))
    squares, largest = np.zeros(space.dim + 1), np.abs(snapshot.fields.value - other_at_nodes).max(initial=0.0)
    batches = space.comm.allreduce(cells.connectivity.size * len(weights) // BATCH + 1, MPI.MAX)
    for chosen in np.array_split(np.arange(len(cells.connectivity)), batches):
        points, scaled = cells.quadrature(reference, weights, chosen)
        widths = np.ptp(cells.corners(chosen), axis=2).repeat(len(weights), axis=1)
        difference = _with_gradient(snapshot, points) - other(points, widths)
        squares += difference**2 @ scaled.ravel()
        largest = max(largest, np.abs(difference[0]).max(initial=0.0))
    squares, largest = space.comm.allreduce(squares), space.comm.allreduce(float(largest), MPI.MAX)
    return dict(zip(NAMES, (math.sqrt(squares[0]), math.sqrt(squares.sum()), largest)))


def _with_gradient(snapshot: Snapshot, points: Array) -> Array:
    return np.vstack(snapshot.space.derivatives([snapshot.fields.value], points, snapshot.space.gather, 1))


def _exact(snapshot: Snapshot, exact: Expression, points: Array) -> Array:
    """The formula's values in units of U. Each rank has its own points, so a failure on one is raised on all."""
    values, fault = np.zeros(0), None
    try:
        if points.size:
            values = snapshot.equation.data(exact, snapshot.time, points)
    except Exception as error:
        fault = f"cannot be evaluated ({error}): give a function of the time and of arrays of the states"
    if not np.isfinite(values).all():
        fault = "is not finite on the whole domain: mend it, or give a smaller domain"
    if fault := next(filter(None, snapshot.space.comm.allgather(fault)), None):
        raise InputError(f"exact {fault}")
    return values
