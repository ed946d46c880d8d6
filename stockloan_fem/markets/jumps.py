"""Merton's and Kou's jumps: at the rate λ, a stock's price is multiplied by a random factor J."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from stockloan_fem import checks, kinds
from stockloan_fem.checks import Kind, key
from stockloan_fem.errors import prefixed
from stockloan_fem.markets.records import Table, split_table
from stockloan_fem.problem import Jumps

NARROW = 0.01  # a normal law with a deviation below this part of its mean is replaced by Gauss–Hermite points
LEAST_DECAY = 0.2  # the tails of the density of ln J, times max(J, 1), must decay this fast to fit in double precision
INTENSITY = kinds.between(0.0, 1000.0)


@checks.record
class Lognormal:
    """Merton's jumps, in which ln J is normal."""

    intensity: float = key(INTENSITY, "The mean number λ of jumps a year")
    mean: float = key(kinds.between(-10.0, 3.0), "The mean of ln J")
    deviation: float = key(kinds.between(0.0, 3.0), "The standard deviation of ln J")

    def distribution(self) -> Any:
        """Return the density of ln J, or pairs of a value and its probability."""
        mean, deviation = self.mean, self.deviation
        if deviation <= max(NARROW * abs(mean), 1e-5):
            nodes, weights = np.polynomial.hermite_e.hermegauss(15 if deviation else 1)
            return list(zip(mean + deviation * nodes, weights / weights.sum()))
        return lambda z: np.exp(-(((z - mean) / deviation) ** 2) / 2) / (deviation * math.sqrt(2 * math.pi))


@checks.record
class DoubleExponential:
    """Kou's jumps, in which z = ln J has the density p η₊ e^{−η₊z} for z > 0, and (1 − p) η₋ e^{η₋z} for z < 0."""

    intensity: float = key(INTENSITY, "The mean number λ of jumps a year")
    up_probability: float = key(kinds.PART, "The probability p that a jump is upwards")
    up_decay: float = key(kinds.between(1 + LEAST_DECAY, 1e5), "η₊, one over the mean of ln J in an upward jump")
    down_decay: float = key(kinds.between(LEAST_DECAY, 1e5), "η₋, one over the mean of −ln J in a downward jump")

    def distribution(self) -> Any:
        chance, up, down = self.up_probability, self.up_decay, self.down_decay
        return lambda z: np.where(z > 0, chance * up, (1 - chance) * down) * np.exp(-np.where(z > 0, up, -down) * z)


LAWS: dict[str, type[Lognormal | DoubleExponential]] = {"lognormal": Lognormal, "double-exponential": DoubleExponential}


def _check_jumps(name: str, value: Any) -> Table:
    with prefixed(f"{name}:"):
        law, keys = split_table("law", value, LAWS)
        return Table(law=law, **dataclasses.asdict(LAWS[law](**keys)))


JUMPS = Kind("Table with a `law`", _check_jumps, shape="any")


@functools.lru_cache(maxsize=64)
def jumps_of(table: Table | None) -> Jumps | None:
    if table is None or not table["intensity"]:
        return None
    law, keys = split_table("law", table, LAWS)
    return Jumps(table["intensity"], LAWS[law](**keys).distribution())
