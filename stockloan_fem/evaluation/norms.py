"""The distance from a finite-element solution to a formula, or to a finer solution, over the whole mesh."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.problem import Array, Expression, derivatives
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.spaces.space import Space

NAMES = "L2", "H1", "max"
BATCH = 1_000_000  # pairs of a point and a node of its cell, to bound the memory
STEP = 2e-3  # of a cell's width: the differences of a formula stay within the cell

#: Takes points and their cells' widths, and gives rows of the value and its gradient in the mesh's coordinates.
type Field = Callable[[Array, Array], Array]


def from_formula(snapshot: Snapshot, exact: Expression) -> dict[str, float]:
    """Collective."""
    space = snapshot.space
    at_nodes = np.abs(snapshot.fields.value - _exact(snapshot, exact, space.nodes))
    return _norms(space, _solution(snapshot), functools.partial(_formula, snapshot, exact), at_nodes)


def from_finer(snapshot: Snapshot, finer: Snapshot) -> dict[str, float]:
    """Integrated on the finer mesh, in whose cells both are smooth. Collective."""
    at_nodes = np.abs(snapshot.space.sample(snapshot.fields.value, finer.space.nodes) - finer.fields.value)
    return _norms(finer.space, _solution(snapshot), _solution(finer), at_nodes)


def _norms(space: Space, first: Field, second: Field, at_nodes: Array) -> dict[str, float]:
    squares, largest = np.zeros(space.dim + 1), at_nodes.max(initial=0.0)
    for points, weights, widths in _rule(space):
        gap = first(points, widths) - second(points, widths)
        squares += gap**2 @ weights
        largest = max(largest, np.abs(gap[0]).max(initial=0.0))
    squares, largest = space.comm.allreduce(squares), space.comm.allreduce(float(largest), MPI.MAX)
    return dict(zip(NAMES, (math.sqrt(squares[0]), math.sqrt(squares.sum()), largest)))


def _rule(space: Space) -> Iterator[tuple[Array, Array, Array]]:
    """Gauss points, weights and cells' widths, in as many batches on every rank.

    It has more points than the element needs, as the error is unusually small at those. Those of a lower rule, where
    the error peaks, come along without weight for the maximum's sake.
    """
    cells, (reference, weights) = space.cells, space.element.rule(space.degree + 2)
    peaks, unused = space.element.rule(space.degree)
    reference, weights = np.hstack([reference, peaks]), np.append(weights, 0 * unused)
    count = space.comm.allreduce(cells.connectivity.size * len(weights) // BATCH + 1, MPI.MAX)
    for chosen in np.array_split(np.arange(len(cells.connectivity)), count):
        points, scaled = cells.quadrature(reference, weights, chosen)
        yield points, scaled.ravel(), np.ptp(cells.corners(chosen), axis=2).repeat(len(weights), axis=1)


def _solution(snapshot: Snapshot) -> Field:
    space = snapshot.space

    def field(points: Array, _: Array) -> Array:
        nodes, reference = space.locate(points)
        needed, places = np.unique(nodes, return_inverse=True)
        rows = np.array([space.gather(row, needed) for row in (snapshot.fields.value, *space.nodes)])
        around = rows[:, places.reshape(nodes.shape)]
        value = (around[0] * space.element.tabulate(reference)).sum(axis=1)
        around -= around[:, :, :1].copy()  # differences keep rounding out of a small cell
        slopes = np.array([(around * space.element.tabulate(reference, [k])).sum(axis=2) for k in range(space.dim)])
        gradient = np.linalg.solve(slopes[:, 1:].transpose(2, 0, 1), slopes[:, :1].transpose(2, 0, 1))
        return np.vstack([value, gradient[:, :, 0].T])

    return field


def _formula(snapshot: Snapshot, exact: Expression, points: Array, widths: Array) -> Array:
    def slope(way: Array) -> Array:
        return derivatives.of_sixth_order(lambda k: _exact(snapshot, exact, points + k * way))[0]

    steps = STEP * widths
    gradient = [slope(unit[:, None] * steps) / step for unit, step in zip(np.eye(len(points)), steps)]
    return np.array([_exact(snapshot, exact, points), *gradient])


def _exact(snapshot: Snapshot, exact: Expression, points: Array) -> Array:
    """Each rank has its own points, so they must agree on whether it has failed."""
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
