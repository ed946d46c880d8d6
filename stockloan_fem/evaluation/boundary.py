"""Locate the free boundary between the exercise and continuation regions, to much less than a cell.

It is found on rows of points along the first state, and interpolated between the rows. Where the value V meets an
obstacle g with smooth pasting, the gap at a distance d is |V − g| ≈ (loss/C) d². Here the loss is the yearly cost of
waiting on the obstacle, and C is the first state's variance rate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.evaluation.snapshot import Snapshot, with_first_state
from stockloan_fem.pde.equation import lattice
from stockloan_fem.planning.breaks import Scan
from stockloan_fem.problem import Array, Bound, events, expressions
from stockloan_fem.runtime.backend import compiled
from stockloan_fem.spaces.element import lagrange

DEFAULT_LEVELS = {1: 41, 2: 11}  # along each of the other states, by the number of those states
FITTED_NODES = 6  # in the continuation region; the nearest is the least accurate, and is left out if possible
LINEAR_GROWTH = 1.25  # the gap counts as linear in d if gap/d grows by at most this factor between two nodes
MOST_KINKS = 64


class RowSamples(NamedTuple):
    """The solution at a row of points `x` along the first state."""

    x: Array
    in_contact: Array
    contact_share: Array
    gaps: Array
    has_loss: Array  # in contact, and waiting there has a cost


class GapFit(NamedTuple):
    """A first `guess` at the boundary, the `gaps` at nodes `x` beside it, and the `limits` for a better estimate."""

    guess: float
    x: Array
    gaps: Array
    limits: tuple[float, float]


def locate(snapshot: Snapshot, across: Any, bound: Bound) -> Array:
    """The boundary's positions for one state. For more, its points (count, states) at the levels `across`."""
    space, others = snapshot.space, snapshot.space.dim - 1
    if not others:
        if across is not None:
            raise InputError("across is for the states after the first: leave it out")
        return on_levels(snapshot, np.empty((0, 1)), bound)[0]
    if across is None:
        y = lattice([space.box[0, :1], *np.linspace(space.box[1:, 0], space.box[1:, 1], DEFAULT_LEVELS[others]).T])
        levels = snapshot.equation.to_states(snapshot.time, y)[1:]
    else:
        entries = np.atleast_1d(np.asarray(across, dtype=object))
        if others > 1 and entries.shape[-1] != others:
            example = f"[[{', '.join(state.name for state in snapshot.problem.states[1:])}], ...]"
            raise InputError(f"across = {checks.show(across)} does not fit the other states: write it as {example}")
        levels = np.array([checks.number("across", entry) for entry in entries.ravel().tolist()]).reshape(-1, others).T
        snapshot.refuse_outside(np.vstack([np.full(levels.shape[1], snapshot.box[0, 0]), levels]))
    found = [(place, *level) for level, places in zip(levels.T, on_levels(snapshot, levels, bound)) for place in places]
    return np.array(found).reshape(-1, space.dim)


def nearest(snapshot: Snapshot, x: Array, bound: Bound) -> Array:
    """For each point, the position of the nearest boundary along the first state, or infinity if there is none."""
    found = np.full(x.shape[1], np.inf)
    levels, which = np.unique(x[1:], axis=1, return_inverse=True) if len(x) > 1 else (x[1:, :1], np.zeros(len(found)))
    for level, places in enumerate(on_levels(snapshot, levels, bound)):
        if places.size:
            found[which == level] = places[np.abs(x[0, which == level, None] - places).argmin(axis=1)]
    return found


def may_be_within(snapshot: Snapshot, x: Array, bound: Bound, reach: Array) -> bool:
    """Whether a boundary may lie within `reach` of any point. For a few points this is quicker than locating it."""
    if x.shape[1] > 20:
        return True
    kinks = snapshot.domain.grading.axes[0].breaks[1:-1, None][:MOST_KINKS]  # exercise may be on a kink only: a cap
    offsets = np.vstack([np.outer(np.linspace(-1, 1, 65), reach), np.clip(kinks - x[0], -reach, reach)])
    return bool(snapshot.contact(with_first_state(x, x[0] + offsets), bound).share.any())


def on_levels(snapshot: Snapshot, levels: Array, bound: Bound) -> list[Array]:
    """The boundary's positions on each of the `levels`, shaped (other states, count). None lie beyond the mesh."""
    box, cache = snapshot.box, snapshot.boundary_cache
    heights = snapshot.equation.to_mesh(snapshot.time, np.vstack([np.full(levels.shape[1], box[0, 1]), levels]))[1:].T
    inside = (levels <= box[1:, 1:] + 1e-12 * np.abs(box[1:, 1:])).all(axis=0)
    around = [_rows_around(snapshot, height) if within else [] for height, within in zip(heights, inside)]
    rows = {tuple(row) for axes in around if axes for row in lattice(axes).T.tolist()} if len(levels) else {()}
    if new := sorted(row for row in rows if (bound, row) not in cache):
        points = [snapshot.equation.to_states(snapshot.time, snapshot.space.row(np.array(row))) for row in new]
        cache.update(zip(((bound, row) for row in new), _on_rows(snapshot, points, bound)))
    return [
        np.maximum(_between_rows(snapshot, bound, axes, height, ()), box[0, 0]) if within else np.empty(0)
        for axes, height, within in zip(around, heights, inside)
    ]


def _rows_around(snapshot: Snapshot, height: Array) -> list[Array]:
    """The rows' levels near `height`, by state. The row where a known region begins has no length, so is left out."""
    near = [snapshot.space.levels_near(axis, level) for axis, level in enumerate(height.tolist(), 1)]
    return [levels[levels < known] for levels, known in zip(near, snapshot.domain.known[1:])]


def _between_rows(snapshot: Snapshot, bound: Bound, axes: list[Array], height: Array, row: tuple[float, ...]) -> Array:
    """Lagrange interpolation, state by state, among the rows that cross the boundary as often as the nearest row."""
    if len(row) == len(axes):
        return snapshot.boundary_cache[bound, row]
    levels, wanted = axes[len(row)], height[len(row)]
    found = [_between_rows(snapshot, bound, axes, height, (*row, level)) for level in levels.tolist()]
    count = len(found[np.abs(levels - wanted).argmin()])
    alike = [k for k, places in enumerate(found) if len(places) == count]
    return np.asarray(lagrange(levels[alike], wanted) @ np.array([found[k] for k in alike]))


def _on_rows(snapshot: Snapshot, rows: list[Array], bound: Bound) -> list[Array]:
    """The boundary's positions on each row of points. For speed, all rows are evaluated and fitted together."""
    if snapshot.on_event_date:
        return [_on_event_date(snapshot, x, bound) for x in rows]
    x, ends = np.hstack(rows), np.cumsum([row.shape[1] for row in rows])[:-1]
    if bound not in snapshot.problem.obstacles or not (contact := snapshot.contact(x, bound)).enclosed.any():
        return [np.empty(0) for _ in rows]
    has_loss = contact.enclosed.copy()
    has_loss[has_loss] = snapshot.jet_and_loss(x[:, has_loss], bound)[1] > 0
    columns = (np.split(column, ends) for column in (*contact, snapshot.gap(x, bound), has_loss))
    found = [_on_row(snapshot, RowSamples(*row), bound) for row in zip(rows, *columns)]
    fits = [entry for row in found for entry in row if isinstance(entry, GapFit)]
    improved = iter(_fit_with_curvature(snapshot, bound, fits) if fits else ())
    return [np.array([next(improved) if isinstance(entry, GapFit) else entry for entry in row]) for row in found]


def _on_row(snapshot: Snapshot, row: RowSamples, bound: Bound) -> list[float | GapFit]:
    exercised = _exercise_region(row.has_loss, row.in_contact, bound)
    if len(exercised) > 2:
        exercised[-1] = exercised[-2]  # the value at the cut-off comes from a boundary condition
        exercised[0] = exercised[1 if 0 in snapshot.problem.barriers else 0]
    reliable = np.arange(len(exercised))
    if not snapshot.space.rows_follow_nodes:
        # The row runs between the nodes, so in a cell that the boundary cuts, the contact and the gap oscillate.
        reliable = np.union1d(reliable[(row.contact_share == 0) | (row.contact_share == 1)], reliable[[0, -1]])
    return [_in_bracket(snapshot, row, bound, *reliable[pair]) for pair in _brackets(exercised[reliable])]


def _exercise_region(optimal: Array, in_contact: Array, bound: Bound) -> Array:
    """Where stopping is strictly `optimal`, and at contact with the upper obstacle or between two exercised points."""
    exercised = optimal | (in_contact & (bound is Bound.UPPER))
    exercised[1:-1] |= in_contact[1:-1] & exercised[:-2] & exercised[2:]  # a kink of the obstacle shows no loss
    return np.asarray(exercised)


def _brackets(exercised: Array) -> list[list[np.intp]]:
    """The pairs of neighbours on either side of the boundary, the exercised point first."""
    return [[i, i + 1] if exercised[i] else [i + 1, i] for i in np.flatnonzero(exercised[1:] != exercised[:-1])]


def _in_bracket(snapshot: Snapshot, row: RowSamples, bound: Bound, inner: int, outer: int) -> float | GapFit:
    """The boundary between the point `inner` of the exercise region and `outer` of the continuation region."""
    x, way, last = row.x, 1 if outer > inner else -1, len(row.gaps) - 1
    if row.in_contact[outer]:  # the contact goes on, so the region ends where the loss vanishes
        return _bisect(lambda z: snapshot.jet_and_loss(z, bound)[1] > 0, x[:, inner], x[:, outer])
    if not row.has_loss[inner]:  # the value meets the obstacle at a kink
        return float(x[0, inner])
    free = np.arange(outer, last + 1 if way > 0 else -1, way)[:FITTED_NODES]
    free = free[: np.append(row.in_contact[free], True).argmax()]
    if (kink := _obstacle_kink(snapshot, row, bound, inner, free)) is not None:
        return kink
    behind = x[0, min(max(inner - way, 0), last)]
    limits = min(behind, x[0, outer]), max(behind, x[0, outer])
    guess = min(max(_extrapolate_root(x[0, free], row.gaps[free], x[0, inner]), limits[0]), limits[1])
    only_first_diffuses = len(snapshot.method.degenerate) == snapshot.space.dim - 1
    if len(free) == FITTED_NODES and only_first_diffuses:
        return GapFit(guess, x[:, free[1:]], row.gaps[free[1:]], limits)
    return guess


def _obstacle_kink(snapshot: Snapshot, row: RowSamples, bound: Bound, inner: int, free: Array) -> float | None:
    """The kink of the obstacle, such as a cap, at which the value leaves it, if the gap grows as d and not as d²."""
    start, x = row.x[0, inner], row.x[:, [inner]]
    distances = np.abs(row.x[0, free[:2]] - start)
    if len(free) < 2 or row.gaps[free[1]] / distances[1] > LINEAR_GROWTH * row.gaps[free[0]] / distances[0]:
        return None

    def obstacle(places: Array) -> Array:
        return snapshot.obstacle(with_first_state(x, places[:, None]), bound)[None]

    low, high = np.clip([start - 1.3 * distances[0], start + 1.3 * distances[0]], *snapshot.box[0])
    kinks = Scan(obstacle, low, high, 64, snapshot.problem.scale).breaks(8).places
    return float(kinks[np.abs(kinks - start).argmin()]) if len(kinks) else None


@compiled
def _extrapolate_root(places: Array, gaps: Array, last_contact: float) -> float:
    """√gap is nearly linear in d. So fit the position by a quadratic in √gap, and return its value at √gap = 0."""
    first = int(len(places) > 3)
    roots, offsets = np.sqrt(np.maximum(gaps[first:5], 0.0)), places[first:5] - last_contact
    if len(roots) < 2 or not (roots[1:] > roots[:-1]).all():
        return (last_contact + places[0]) / 2
    # Least squares by Forsythe's recurrence for orthogonal polynomials p. Each array ends with the value at zero.
    z, found = np.append(roots, 0.0) / roots[-1], last_contact
    p, previous = np.ones_like(z), np.zeros_like(z)
    for _ in range(min(len(roots), 3)):
        norm = (p[:-1] ** 2).sum()
        found += p[-1] * (offsets * p[:-1]).sum() / norm
        p, previous = (z - (z * p**2).sum() / norm) * p - norm * previous, p / norm
    return found


def _fit_with_curvature(snapshot: Snapshot, bound: Bound, fits: list[GapFit]) -> Array:
    """Fit gap = (loss/C) d² + a₀ + a₁ d + a₃ d³, with d measured from the guess, and return where its slope is zero.

    This holds if only the first state diffuses. a₀ absorbs the value's error, to which √gap is sensitive.
    """
    guesses, x, gaps, limits = (np.array(column) for column in zip(*fits))
    points, d = with_first_state(x[:, :, 0].T, guesses), x[:, 0] - guesses[:, None]
    loss = snapshot.jet_and_loss(points, bound)[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        a2 = loss / expressions.covariance(snapshot.problem, snapshot.time, points)[0, 0]
        quadratic = np.abs(gaps[:, -1] / (a2 * d[:, -1] ** 2) - 1) <= 0.3  # else the series is too short
        remainder = np.where(quadratic[:, None], gaps - a2[:, None] * d**2, 0.0)
        powers = (d / d[:, -1:])[:, :, None] ** np.array([0, 1, 3])
        transposed = powers.transpose(0, 2, 1)
        a1 = np.linalg.solve(transposed @ powers, transposed @ remainder[:, :, None])[:, 1, 0] / d[:, -1]
        improved = guesses - a1 / (2 * a2)
    return np.where(quadratic & (limits[:, 0] < improved) & (improved < limits[:, 1]), improved, guesses)


def _on_event_date(snapshot: Snapshot, x: Array, bound: Bound) -> Array:
    """At maturity or on an event's date the value has a kink on the boundary, so the decision itself is bisected."""
    problem, t = snapshot.problem, snapshot.time
    formula = problem.obstacles.get(bound, problem.payoff if snapshot.at_maturity and bound is Bound.LOWER else None)

    def in_contact(z: Array) -> Array:
        if formula is None:
            return np.zeros(z.shape[1], bool)
        value, obstacle = snapshot.value_before_events(z), expressions.evaluate(formula, t, z)
        return Bound.LOWER.touched(value, obstacle, problem.scale) & Bound.UPPER.touched(value, obstacle, problem.scale)

    def stops(z: Array) -> Array:
        by_event = np.zeros(z.shape[1], bool) if snapshot.at_maturity else snapshot.exercised_by_event(z, bound)
        if formula is None:
            return by_event
        if problem.lower is None or not snapshot.at_maturity or events.on_date(problem, t):
            gains = expressions.evaluate(formula, t, z) > (-np.inf if problem.floor is None else problem.floor)
        else:
            gains = snapshot.jet_and_loss(z, bound)[1] > 0
        return np.asarray(by_event | (in_contact(z) & gains))

    exercised = _exercise_region(stops(x), in_contact(x), bound)
    return np.array([_bisect(stops, x[:, inner], x[:, outer]) for inner, outer in _brackets(exercised)])


def _bisect(stops: Callable[[Array], Array], inside: Array, outside: Array) -> float:
    """The last position from `inside` towards `outside` at which `stops` is true, to 16⁻⁸ of their distance."""
    for _ in range(8):
        points = np.linspace(inside, outside, 17).T
        first = max(int(np.append(stops(points)[:-1], False).argmin()), 1)
        inside, outside = points[:, first - 1], points[:, first]
    return float(inside[0])
