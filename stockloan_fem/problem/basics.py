"""The types that every part of the package speaks in."""

import enum
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stockloan_fem import checks

type Array = NDArray[Any]
type Expression = float | Callable[..., Any]


class Bound(enum.Enum):
    """Which of the two obstacles: the holder's or the issuer's."""

    LOWER, UPPER = 1.0, -1.0

    def __init__(self, sign: float) -> None:
        self.sign, self.key = sign, "lower" if sign > 0 else "upper"

    @classmethod
    def named(cls, key: str) -> "Bound":
        return cls[checks.choice("obstacle", key, ("lower", "upper")).upper()]

    def touched(self, values: Array, obstacle: Array, scale: float) -> Array:
        """The one test of contact: where the values are on the obstacle but for rounding, or past it."""
        return np.asarray(self.sign * (values - obstacle) <= 1e-12 * (scale + np.abs(values)))
