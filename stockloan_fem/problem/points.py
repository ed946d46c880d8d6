"""Points as users give them, one state a row, and what is reported at each."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.problem.basics import Array
from stockloan_fem.problem.description import Problem


@dataclass(frozen=True)
class Point:
    """`delta` and `gamma` are in the first state, and `delta2` and `delta3` in the others. `theta` is ∂V/∂t a year.

    `error_estimate` is None for a fixed discretisation. `vega` and `rho` are there on request, and
    `fair_fee` for a stock loan. `greek_errors` has an estimate for each Greek reported, and is None where
    `error_estimate` is. `boundary` is the nearest edge of an exercise region along the first state, if one is
    within reach, and `boundary_error` its estimate. `implied_volatility` answers a case file's `price`.
    `figures` holds those of a user's own contract, which are attributes too.
    """

    at: float | tuple[float, ...]
    value: float
    error_estimate: float | None
    delta: float
    gamma: float
    theta: float
    exercise: bool
    delta2: float | None = None
    vega: float | None = None
    rho: float | None = None
    fair_fee: float | None = None
    greek_errors: dict[str, float] | None = field(default=None, hash=False)
    boundary: float | None = None
    boundary_error: float | None = None
    delta3: float | None = None
    implied_volatility: float | None = None
    implied_volatility_error: float | None = None
    figures: dict[str, float | None] = field(default_factory=dict, hash=False)

    if not TYPE_CHECKING:  # so that a misspelt attribute is still found

        def __getattr__(self, name: str) -> float | None:
            if name in vars(self).get("figures", ()):
                return self.figures[name]
            raise AttributeError(f"'Point' object has no attribute {name!r}", name=name, obj=self)


def as_points(problem: Problem, at: Any, key: str = "at") -> Array:
    """Shaped (states, count), and within the state space."""
    names = [state.name for state in problem.states]
    example = "[90.0, 100.0]" if len(names) == 1 else f"[[{', '.join(names)}], ...]"
    if isinstance(at, np.ndarray) and at.dtype.kind in "fiu" and at.size and np.isfinite(at).all():
        rows: Any = at.reshape(-1, 1) if at.ndim < 2 and len(names) == 1 else np.atleast_2d(at)
    else:
        rows = [at] if np.isscalar(at) and len(names) == 1 else checks.sequence(key, at, example)
        if len(names) > 1 and isinstance(at, tuple) and all(map(np.isscalar, at)):
            rows = [rows]
        rows = [
            [checks.number(key, v) for v in (row if np.iterable(row) and not isinstance(row, str) else [row])]
            for row in rows
        ]
    if not len(rows) or any(
        np.shape(row) != (len(names),) for row in (rows[:1] if isinstance(rows, np.ndarray) else rows)
    ):
        raise InputError(
            f"{key} = {checks.show(at)} does not fit the states ({', '.join(names)}): write it as {example}"
        )
    points = np.array(rows, dtype=float).T.copy()
    for state, row in zip(problem.states, points):
        if (outside := row[(row < state.lower) | (row > state.upper)]).size:
            raise InputError(
                f"{key}: {state.name} = {outside[0]:g} is outside the state space: "
                f"give {state.name} from {state.lower:g} to {state.upper:g}"
            )
    return points
