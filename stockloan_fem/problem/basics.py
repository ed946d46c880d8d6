"""The types and small array functions that every part of the package uses."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stockloan_fem import checks

type Array = NDArray[Any]
type Expression = float | Callable[..., Any]
#: Takes a time and points shaped (states, count), and returns values whose last axis runs over the points.
type Sampler = Callable[[float, Array], Array]


class Bound(enum.Enum):
    """Which of the two obstacles: the holder's or the issuer's."""

    LOWER, UPPER = 1.0, -1.0

    def __init__(self, sign: float) -> None:
        self.sign, self.key = sign, "lower" if sign > 0 else "upper"

    @classmethod
    def named(cls, key: str) -> "Bound":
        return cls[checks.choice("obstacle", key, ("lower", "upper")).upper()]

    def touched(self, values: Array, obstacle: Array, scale: float) -> Array:
        """Where the values are on the obstacle, to within rounding, or past it. All tests of contact use this."""
        return np.asarray(self.sign * (values - obstacle) <= 1e-12 * (scale + np.abs(values)))


def stacked(states: Sequence[Any]) -> Array:
    """A number or an array for each state, as one array shaped (states, points)."""
    return np.array(np.broadcast_arrays(*map(np.atleast_1d, states)), dtype=float)


def matrix_exponential(matrix: Array) -> Array:
    """e^A, by scaling and squaring. Squaring e^A − I keeps large entries from rounding small ones' effect away.

    SciPy's would take longer to import than a solve takes.
    """
    halvings = max(int(np.frexp(np.abs(matrix).sum(axis=1).max())[1]) + 6, 0)
    small, excess = matrix / 2.0**halvings, np.zeros_like(matrix)
    for order in range(7, 0, -1):
        excess = (small + small @ excess) / order
    for _ in range(halvings):
        excess = 2 * excess + excess @ excess
    return np.asarray(np.eye(len(matrix)) + excess)
