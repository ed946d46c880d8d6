"""Where the exercise boundary crosses rows of points along the first state, located between the nodes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.planning.breaks import Scan
from stockloan_fem.problem import Array, Bound, Expression, events, expressions
from stockloan_fem.runtime.backend import compiled

HELD = 6  # nodes beside the boundary that are fitted; the nearest is the least exact, and is left out if it can be
STRAIGHT = 1.25  # the most that the gap's mean slope grows from the first held node to the second, beside a kink


class Row(NamedTuple):
    x: Array
    touching: Array
    share: Array  # of the nodes of each point's cell that touch
    gaps: Array
    worth: Array  # where stopping could be better than waiting


class Series(NamedTuple):
    """The held nodes beside a first `guess`, and the `limits` within which a better one is believed."""

    guess: float
    x: Array
    gaps: Array
    limits: tuple[float, float]


def crossings(snapshot: Snapshot, rows: list[Array], bound: Bound) -> list[Array]:
    """`rows` are in mesh coordinates, and the places that are returned for each are in the first state."""
    rows = [snapshot.equation.to_states(snapshot.time, row) for row in rows]
    if snapshot.eventful:
        return [_on_a_date(snapshot, x, bound) for x in rows]
    x, ends = np.hstack(rows), np.cumsum([row.shape[1] for row in rows])[:-1]
    if bound not in snapshot.problem.obstacles or not (contact := snapshot.contact(x, bound)).enclosed.any():
        return [np.empty(0) for _ in rows]
    worth = contact.enclosed.copy()
    worth[worth] = _waiting_loses(snapshot, snapshot.problem.obstacles[bound], bound, x[:, worth])
    columns = (np.split(column, ends) for column in (*contact, snapshot.gap(x, bound), worth))
    found = [_along(snapshot, Row(*row), bound) for row in zip(rows, *columns)]
    better = iter(
        _with_curvature(snapshot, bound, [entry for row in found for entry in row if isinstance(entry, Series)])
    )
    return [np.array([next(better) if isinstance(entry, Series) else entry for entry in row]) for row in found]


def _along(snapshot: Snapshot, row: Row, bound: Bound) -> list[float | Series]:
    stopped = row.touching.copy() if bound is Bound.UPPER else row.worth.copy()
    stopped[1:-1] |= row.touching[1:-1] & stopped[:-2] & stopped[2:]  # an obstacle's own corner has no loss
    if len(stopped) > 2:
        stopped[-1] = stopped[-2]  # the cut-off has its own rule
        stopped[0] = stopped[1 if 0 in snapshot.problem.barriers else 0]
    sure = np.arange(len(stopped))
    if not snapshot.space.rows_follow_nodes:
        # This row runs between the nodes, so in a cell that the boundary cuts, contact flickers and the gap ripples.
        sure = np.union1d(sure[(row.share == 0) | (row.share == 1)], sure[[0, -1]])
    pairs = [(sure[i], sure[i + 1]) for i in np.flatnonzero(stopped[sure[1:]] != stopped[sure[:-1]])]
    return [_between(snapshot, row, bound, *(pair if stopped[pair[0]] else pair[::-1])) for pair in pairs]


def _between(snapshot: Snapshot, row: Row, bound: Bound, inner: int, outer: int) -> float | Series:
    """Between a point at which the contract is stopped and one at which it is held."""
    x, way, last = row.x, 1 if outer > inner else -1, len(row.gaps) - 1
    if row.touching[outer]:
        pays = functools.partial(_waiting_loses, snapshot, snapshot.problem.obstacles[bound], bound)
        return _bisect(pays, x[:, inner], x[:, outer])
    if not row.worth[inner]:  # the value meets the obstacle at a corner
        return float(x[0, inner])
    held = np.arange(outer, last + 1 if way > 0 else -1, way)[:HELD]
    held = held[: np.append(row.touching[held], True).argmax()]
    if (corner := _corner(snapshot, row, bound, inner, held)) is not None:
        return corner
    behind = x[0, min(max(inner - way, 0), last)]
    limits = min(behind, x[0, outer]), max(behind, x[0, outer])
    guess = min(max(_by_the_root(x[0, held], row.gaps[held], x[0, inner]), limits[0]), limits[1])
    only_first_diffuses = len(snapshot.method.degenerate) == snapshot.space.dim - 1
    return (
        Series(guess, x[:, held[1:]], row.gaps[held[1:]], limits)
        if len(held) == HELD and only_first_diffuses
        else guess
    )


def _corner(snapshot: Snapshot, row: Row, bound: Bound, inner: int, held: Array) -> float | None:
    """The obstacle's own kink, as at a cap, if the value leaves the obstacle there. The gap then opens in proportion
    to the distance, and not to its square."""
    distances = np.abs(row.x[0, held[:2]] - row.x[0, inner])
    if len(held) < 2 or row.gaps[held[1]] / distances[1] > STRAIGHT * row.gaps[held[0]] / distances[0]:
        return None

    def obstacle(places: Array) -> Array:
        x = np.vstack([places, np.repeat(row.x[1:, [inner]], len(places), axis=1)])
        return expressions.evaluate(snapshot.problem.obstacles[bound], snapshot.time, x)[None]

    middle, span = row.x[0, inner], 1.3 * distances[0]
    low, high = np.clip([middle - span, middle + span], *snapshot.box[0])
    places = Scan(obstacle, low, high, 64, snapshot.problem.scale).breaks(8).places
    return float(places[np.abs(places - middle).argmin()]) if len(places) else None


@compiled
def _by_the_root(places: Array, gaps: Array, last: float) -> float:
    """The gap opens as the square of the distance, so its root is nearly straight and can be followed to zero."""
    first = int(len(places) > 3)
    roots, rest = np.sqrt(np.maximum(gaps[first:5], 0.0)), places[first:5] - last
    if len(roots) < 2 or not (roots[1:] > roots[:-1]).all():
        return (last + places[0]) / 2
    # Least squares, by the polynomials that are orthogonal on these roots. Each array ends with the value at zero.
    z = np.append(roots, 0.0) / roots[-1]
    linear = z - z[:-1].mean()
    found = last + rest.mean() + linear[-1] * (rest * linear[:-1]).sum() / (linear[:-1] ** 2).sum()
    if len(roots) > 2:
        square = linear**2 - (linear[:-1] ** 2).mean() - linear * (linear[:-1] ** 3).sum() / (linear[:-1] ** 2).sum()
        found += square[-1] * (rest * square[:-1]).sum() / (square[:-1] ** 2).sum()
    return found


def _with_curvature(snapshot: Snapshot, bound: Bound, series: list[Series]) -> list[float]:
    """Where only the first state diffuses, the equation gives the gap's curvature at the boundary. That frees
    a term for the gap's own small error, to which its root is sensitive."""
    if not series:
        return []
    problem, t = snapshot.problem, snapshot.time
    guesses, x, gaps, limits = (np.array(column) for column in zip(*series))
    points = np.vstack([guesses, x[:, 1:, 0].T])
    jet = snapshot.jet_of(problem.obstacles[bound], points)
    distances = x[:, 0] - guesses[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        half = snapshot.loss(bound, points, jet) / expressions.covariance(problem, t, points)[0, 0]
        close = np.abs(gaps[:, -1] / (half * distances[:, -1] ** 2) - 1) <= 0.3  # else a short series will not do
        rest = np.where(close[:, None], gaps - half[:, None] * distances**2, 0.0)
        powers = (distances / distances[:, -1:])[:, :, None] ** np.array([0, 1, 3])
        across = powers.transpose(0, 2, 1)
        slopes = np.linalg.solve(across @ powers, across @ rest[:, :, None])[:, 1, 0] / distances[:, -1]
        better = guesses - slopes / (2 * half)
    return list(np.where(close & (limits[:, 0] < better) & (better < limits[:, 1]), better, guesses))


def _waiting_loses(snapshot: Snapshot, formula: Expression, bound: Bound, x: Array) -> Array:
    """Whether stopping could be better than waiting, whatever the value there is."""
    return snapshot.loss(bound, x, snapshot.jet_of(formula, x)) > 0


def _on_a_date(snapshot: Snapshot, x: Array, bound: Bound) -> Array:
    """At maturity or on the date of an event, where the value has a corner on the boundary."""
    problem, t = snapshot.problem, snapshot.time
    formula = problem.obstacles.get(bound, problem.payoff if snapshot.at_maturity and bound is Bound.LOWER else None)

    def touches(z: Array) -> Array:
        if formula is None:
            return np.zeros(z.shape[1], bool)
        value, obstacle = snapshot.surface(z), expressions.evaluate(formula, t, z)
        return Bound.LOWER.touched(value, obstacle, problem.scale) & Bound.UPPER.touched(value, obstacle, problem.scale)

    def stops(z: Array) -> Array:
        chosen = np.zeros(z.shape[1], bool) if snapshot.at_maturity else snapshot.exercised_by_event(z, bound)
        if formula is None:
            return chosen
        if problem.lower is None or not snapshot.at_maturity or events.on_date(problem, t):
            worth = expressions.evaluate(formula, t, z) > (-np.inf if problem.floor is None else problem.floor)
        else:
            worth = _waiting_loses(snapshot, formula, bound, z)
        return np.asarray(chosen | (touches(z) & worth))

    stopped, touching = stops(x), touches(x)
    if bound is Bound.UPPER:
        stopped |= touching
    stopped[1:-1] |= touching[1:-1] & stopped[:-2] & stopped[2:]  # an obstacle's own corner has no loss
    ends = [(i, i + 1) if stopped[i] else (i + 1, i) for i in np.flatnonzero(stopped[1:] != stopped[:-1])]
    return np.array([_bisect(stops, x[:, inner], x[:, outer]) for inner, outer in ends])


def _bisect(stopped: Callable[[Array], Array], inside: Array, outside: Array) -> float:
    for _ in range(8):
        points = np.linspace(inside, outside, 17).T
        first = max(int(np.append(stopped(points)[:-1], False).argmin()), 1)
        inside, outside = points[:, first - 1], points[:, first]
    return float(inside[0])
