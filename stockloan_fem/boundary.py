"""The edge of the exercise region along the first state, located between nodes."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from stockloan_fem import checks, derivatives, events, expressions
from stockloan_fem.discretisation.basis import lagrange
from stockloan_fem.errors import InputError
from stockloan_fem.problem import Array

if TYPE_CHECKING:
    from stockloan_fem.snapshot import Snapshot

LEVELS = 41  # of the second state, if none are given
FIT = slice(1, 5)  # the held nodes, counted from the boundary, that are fitted; the nearest is the least exact


def locate(snapshot: "Snapshot", across: Any, obstacle: str) -> Array:
    """The boundary's places for one state. For two, rows of (first state, second state)."""
    sign = 1.0 if checks.choice("obstacle", obstacle, ("lower", "upper")) == "lower" else -1.0
    space, equation, t = snapshot.space, snapshot.equation, snapshot.time

    def on_row(row: Array) -> Array:
        key = sign, float(row[-1, 0])
        if key not in snapshot.crossings:
            snapshot.crossings[key] = _crossings(snapshot, row, sign)
        return snapshot.crossings[key].copy()

    if space.dim == 1:
        if across is not None:
            raise InputError("across is for the second of two states: leave it out")
        return on_row(space.sections(0.0)[0])
    box = equation.to_states(t, space.box)
    if across is None:
        levels = equation.to_states(t, np.linspace(space.box[:, 0], space.box[:, 1], LEVELS).T)[1]
    else:
        levels = np.array([checks.number("across", v) for v in np.atleast_1d(across).tolist()])
        snapshot.refuse_outside(np.array([np.full_like(levels, box[0, 0]), levels]))
    found = []
    done: dict[float, Array] = {}
    for level in levels[levels <= box[1, 1] * (1 + 1e-12)]:
        height = equation.to_mesh(t, np.array([[box[0, 1]], [level]]))[1, 0]
        # On the edge of a known region the mesh's row has shrunk to nothing, and says nothing.
        rows = {row[1, 0]: row for row in space.sections(height) if row[1, 0] < snapshot.layout.known[1]}
        done |= {y: on_row(row) for y, row in rows.items() if y not in done}
        count = len(done[min(rows, key=lambda y: abs(y - height))])
        alike = np.array([y for y in rows if len(done[y]) == count])
        places = lagrange(alike, height) @ np.array([done[y] for y in alike])
        found += [(max(place, box[0, 0]), level) for place in places]
    return np.array(found).reshape(-1, 2)


def _crossings(snapshot: "Snapshot", row: Array, sign: float) -> Array:
    problem, t = snapshot.problem, snapshot.time
    obstacle = problem.lower if sign > 0 else problem.upper
    x = snapshot.equation.to_states(t, row)
    if snapshot.eventful:
        return _dated_crossings(snapshot, x, sign)
    if obstacle is None:
        return np.empty(0)
    pays = functools.partial(_waiting_loses, snapshot, obstacle, sign)
    touching = snapshot.contact(x, sign)[0]
    if not touching.any():
        return np.empty(0)
    gaps, worth = sign * (snapshot.interpolate(x) - expressions.evaluate(obstacle, t, x)), pays(x)
    stopped = touching & (worth | (sign < 0))
    for i in np.flatnonzero(touching[1:-1] & ~stopped[1:-1]) + 1:  # an obstacle's own corner has no loss to speak of
        stopped[i] = stopped[i - 1] and stopped[i + 1]
    if len(stopped) > 2:
        stopped[-1] = stopped[-2]  # the cut-off has its own rule
    places = []
    sure = np.arange(len(gaps))
    if snapshot.space.dim == 2 and not snapshot.space.line_length:
        # This row runs between the nodes, so in a cell that the boundary cuts, contact flickers and the gap ripples.
        share = snapshot.contact(x, sign)[1]
        sure = np.union1d(sure[(share == 0) | (share == 1)], sure[[0, -1]])
    for i in np.flatnonzero(stopped[sure[1:]] != stopped[sure[:-1]]):
        inner, outer, way = (sure[i], sure[i + 1], 1) if stopped[sure[i]] else (sure[i + 1], sure[i], -1)
        held = np.arange(outer, len(gaps) if way > 0 else -1, way)[:6]
        if touching[held[0]]:
            places.append(_bisect(pays, x[:, inner], x[:, held[0]]))
            continue
        held = held[: np.append(touching[held], True).argmax()]
        behind = x[0, min(max(inner - way, 0), len(gaps) - 1)]
        place = _fit(x[0, held], gaps[held], x[0, inner], behind, bool(worth[inner]))
        if worth[inner] and len(held) == 6 and (snapshot.space.dim == 1 or snapshot.layout.degenerate):
            better = _fit_with_bend(snapshot, obstacle, sign, x[:, held[1:]], gaps[held[1:]], place)
            place = better if min(behind, x[0, held[0]]) < better < max(behind, x[0, held[0]]) else place
        places.append(place)
    return np.array(places)


def _waiting_loses(snapshot: "Snapshot", obstacle: Any, sign: float, x: Array) -> Array:
    """Whether stopping could be better than waiting, by the problem's formulas alone."""
    jet = derivatives.obstacle_jet(snapshot.problem, obstacle, snapshot.time, x, snapshot.layout.sizes)
    return derivatives.loss(snapshot.problem, sign, snapshot.time, x, jet) > 0


def _dated_crossings(snapshot: "Snapshot", x: Array, sign: float) -> Array:
    """At maturity or on the date of an event, where the value has a corner on the boundary."""
    problem, t = snapshot.problem, snapshot.time
    obstacle = problem.lower if sign > 0 else problem.upper
    if obstacle is None and snapshot.exact and sign > 0:
        obstacle = problem.payoff

    def meets(z: Array) -> tuple[Array, Array]:
        """Where the value is the obstacle, and where that is worth having."""
        bound = expressions.evaluate(obstacle, t, z)
        touches = np.isfinite(bound) & (np.abs(snapshot.surface(z) - bound) <= 1e-11 * (problem.scale + np.abs(bound)))
        if problem.lower is None or not snapshot.exact or events.on_date(problem, t):
            return touches, bound > (-np.inf if problem.floor is None else problem.floor)
        return touches, _waiting_loses(snapshot, obstacle, sign, z)

    def stops(z: Array) -> Array:
        chosen = np.zeros(z.shape[1], bool) if snapshot.exact else snapshot.chosen(z, sign)
        return chosen if obstacle is None else np.asarray(chosen | np.logical_and(*meets(z)))

    stopped = stops(x)
    if obstacle is not None:
        touching = meets(x)[0]
        stopped |= touching & (sign < 0)
        stopped[1:-1] |= touching[1:-1] & stopped[:-2] & stopped[2:]  # an obstacle's own corner has no loss
    ends = [(i, i + 1) if stopped[i] else (i + 1, i) for i in np.flatnonzero(stopped[1:] != stopped[:-1])]
    return np.array([_bisect(stops, x[:, inner], x[:, outer]) for inner, outer in ends])


def _bisect(stopped: Any, inside: Array, outside: Array) -> float:
    for _ in range(8):
        points = np.linspace(inside, outside, 17).T
        first = max(int(np.append(stopped(points)[:-1], False).argmin()), 1)
        inside, outside = points[:, first - 1], points[:, first]
    return float(inside[0])


def _fit(places: Array, gaps: Array, last: float, behind: float, smooth: bool) -> float:
    """The gap opens as the square of the distance, so its root is nearly straight and can be followed to zero."""
    if not smooth:
        return last
    if len(places) > FIT.start + 2:
        places, gaps, first = places[FIT], gaps[FIT], places[0]
    else:
        first = places[0]
    roots = np.sqrt(np.maximum(gaps, 0.0))
    if len(places) < 2 or not (np.diff(roots) > 0).all():
        return (last + first) / 2
    place = last + np.polyfit(roots / roots[-1], places - last, min(2, len(places) - 1))[-1]
    return float(np.clip(place, min(behind, first), max(behind, first)))


def _fit_with_bend(snapshot: "Snapshot", obstacle: Any, sign: float, x: Array, gaps: Array, guess: float) -> float:
    """Where only the first state diffuses, the equation gives the gap's curvature at the boundary. That frees
    a term for the gap's own small error, to which its root is sensitive."""
    problem, t, point = snapshot.problem, snapshot.time, np.array([guess, *x[1:, 0]])[:, None]
    jet = derivatives.obstacle_jet(problem, obstacle, t, point, snapshot.layout.sizes)
    loss, variance = (
        derivatives.loss(problem, sign, t, point, jet)[0],
        expressions.covariance(problem, t, point)[0, 0, 0],
    )
    distance = x[0] - guess
    if not (loss and variance) or abs(gaps[-1] * variance / (loss * distance[-1] ** 2) - 1) > 0.3:
        return guess  # the nodes are too far apart for a short series
    series = np.column_stack([(distance / distance[-1]) ** power for power in (0, 1, 3)])
    slope = np.linalg.lstsq(series, gaps - loss / variance * distance**2)[0][1] / distance[-1]
    return float(guess - slope * variance / (2 * loss))
