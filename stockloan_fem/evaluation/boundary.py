"""The edge of the exercise region along the first state, at any levels of the other states."""

from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.evaluation.crossings import crossings
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.pde.equation import lattice
from stockloan_fem.problem import Array, Bound
from stockloan_fem.spaces.element import lagrange

LEVELS = {1: 41, 2: 11}  # along each of the other states, by their number, if none are given


def locate(snapshot: Snapshot, across: Any, bound: Bound) -> Array:
    """The boundary's places for one state. For more, a row of all the states for each point of it."""
    if snapshot.space.dim == 1:
        if across is not None:
            raise InputError("across is for the states after the first: leave it out")
        return on_levels(snapshot, np.empty((0, 1)), bound)[0]
    levels = _levels(snapshot, across)
    found = [(place, *level) for level, places in zip(levels.T, on_levels(snapshot, levels, bound)) for place in places]
    return np.array(found).reshape(-1, snapshot.space.dim)


def _levels(snapshot: Snapshot, across: Any) -> Array:
    space, others = snapshot.space, snapshot.space.dim - 1
    if across is None:
        y = lattice([space.box[0, :1], *np.linspace(space.box[1:, 0], space.box[1:, 1], LEVELS[others]).T])
        return np.asarray(snapshot.equation.to_states(snapshot.time, y)[1:])
    entries = np.atleast_1d(np.asarray(across, dtype=object))
    if others > 1 and entries.shape[-1] != others:
        names = ", ".join(state.name for state in snapshot.problem.states[1:])
        raise InputError(f"across = {checks.show(across)} does not fit the other states: write it as [[{names}], ...]")
    levels = np.array([checks.number("across", entry) for entry in entries.ravel().tolist()]).reshape(-1, others).T
    snapshot.refuse_outside(np.vstack([np.full(levels.shape[1], snapshot.box[0, 0]), levels]))
    return levels


def on_levels(snapshot: Snapshot, levels: Array, bound: Bound) -> list[Array]:
    """The places on each of the `levels`, shaped (other states, count). There are none beyond the mesh."""
    box = snapshot.box
    heights = snapshot.equation.to_mesh(snapshot.time, np.vstack([np.full(levels.shape[1], box[0, 1]), levels]))[1:].T
    inside = (levels <= box[1:, 1:] + 1e-12 * np.abs(box[1:, 1:])).all(axis=0)
    around = [_rows_around(snapshot, height) if within else [] for height, within in zip(heights, inside)]
    rows = {tuple(row) for axes in around if axes for row in lattice(axes).T.tolist()} if len(levels) else {()}
    if new := sorted(row for row in rows if (bound, row) not in snapshot.crossings):
        found = crossings(snapshot, [snapshot.space.row(np.array(row)) for row in new], bound)
        snapshot.crossings.update(zip(((bound, row) for row in new), found))
    return [
        np.maximum(_between_rows(snapshot, bound, axes, height, ()), box[0, 0]) if within else np.empty(0)
        for axes, height, within in zip(around, heights, inside)
    ]


def _rows_around(snapshot: Snapshot, height: Array) -> list[Array]:
    """On the edge of a known region the mesh's row has shrunk to nothing, and says nothing."""
    near = [snapshot.space.levels_near(axis, level) for axis, level in enumerate(height.tolist(), 1)]
    return [levels[levels < known] for levels, known in zip(near, snapshot.domain.known[1:])]


def _between_rows(snapshot: Snapshot, bound: Bound, axes: list[Array], height: Array, row: tuple[float, ...]) -> Array:
    """Interpolated along one state after the other, among the rows that have as many places as the nearest."""
    if len(row) == len(axes):
        return snapshot.crossings[bound, row]
    levels, wanted = axes[len(row)], height[len(row)]
    found = [_between_rows(snapshot, bound, axes, height, (*row, level)) for level in levels.tolist()]
    count = len(found[np.abs(levels - wanted).argmin()])
    alike = [k for k, places in enumerate(found) if len(places) == count]
    return np.asarray(lagrange(levels[alike], wanted) @ np.array([found[k] for k in alike]))
