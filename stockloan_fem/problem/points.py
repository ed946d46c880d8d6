"""Check the points that a user gives, and turn them into an array with one row for each state."""

from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.problem.basics import Array
from stockloan_fem.problem.description import Problem


def as_points(problem: Problem, at: Any, key: str = "at") -> Array:
    """The points `at`, shaped (states, count). Refuses a point outside the state space."""
    names = [state.name for state in problem.states]
    example = "[90.0, 100.0]" if len(names) == 1 else f"[[{', '.join(names)}], ...]"
    if isinstance(at, np.ndarray) and at.dtype.kind in "fiu" and at.size and np.isfinite(at).all():
        rows: Any = at.reshape(-1, 1) if at.ndim < 2 and len(names) == 1 else np.atleast_2d(at)
    else:
        rows = [at] if np.isscalar(at) and len(names) == 1 else checks.sequence(key, at, example)
        if len(names) > 1 and isinstance(at, tuple) and all(map(np.isscalar, at)):
            rows = [rows]
        rows = [row if np.iterable(row) and not isinstance(row, str) else [row] for row in rows]
        rows = [[checks.number(key, coordinate) for coordinate in row] for row in rows]
    shapes = {rows.shape[1:]} if isinstance(rows, np.ndarray) else set(map(np.shape, rows))
    if shapes != {(len(names),)}:
        states = ", ".join(names)
        raise InputError(f"{key} = {checks.show(at)} does not fit the states ({states}): write it as {example}")
    points = np.array(rows, dtype=float).T.copy()
    for state, row in zip(problem.states, points):
        if (outside := row[(row < state.lower) | (row > state.upper)]).size:
            raise InputError(
                f"{key}: {state.name} = {outside[0]:g} is outside the state space: "
                f"give {state.name} from {state.lower:g} to {state.upper:g}"
            )
    return points
