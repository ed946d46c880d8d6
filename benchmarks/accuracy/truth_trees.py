"""Trinomial trees in the log of the price, with every barrier, corner and point on a row of nodes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
#: Takes the time, the nodes and the values of going on, with a row for each contract, and applies the terms.
type Terms = Callable[[float, Array, Array], Array]

UNITS = 8  # in a standard deviation at maturity
REACH = 8  # standard deviations to either side


@dataclass(frozen=True)
class Tree:
    """Its steps hit every sixteenth of the maturity."""

    maturity: float
    volatility: float
    drift: float
    discount: float

    def level(self, units: int) -> float:
        """A price that lies on the nodes."""
        return math.exp(units * self.volatility * math.sqrt(self.maturity) / UNITS)

    def values(
        self, payoff: Callable[[Array], Array], terms: Terms, at: Sequence[int], flow: Callable[[Array], Any]
    ) -> tuple[Array, Array]:
        """The first contract's at those levels, extrapolated from three trees, and the doubt in them."""
        coarse, middle, fine = (
            self._solve(payoff, terms, flow, split)[np.add(at, UNITS * REACH)] for split in (2, 4, 8)
        )
        best, second = (4 * fine - middle) / 3, (4 * middle - coarse) / 3
        return best, np.abs(best - second) + np.abs(fine - middle) / 10

    def _solve(self, payoff: Callable[[Array], Array], terms: Terms, flow: Callable[[Array], Any], split: int) -> Array:
        count, steps = UNITS * REACH * split, 3 * (UNITS * split) ** 2
        ratio, size = self.level(1) ** (1 / split), self.maturity / steps
        x, moves = ratio ** np.arange(-count, count + 1), ratio ** np.array([-1.0, 0.0, 1.0])
        moments = np.exp(size * np.array([0.0, self.drift, 2 * self.drift + self.volatility**2]))
        down, stay, up = np.linalg.solve(moves ** np.arange(3)[:, None], moments) * math.exp(-self.discount * size)
        value, paid = terms(self.maturity, x, np.atleast_2d(payoff(x))), size * flow(x[1:-1])
        for step in reversed(range(steps)):
            value[:, 1:-1] = down * value[:, :-2] + stay * value[:, 1:-1] + up * value[:, 2:] + paid
            value = terms(step * size, x, value)
        return np.asarray(value[0, ::split])
