"""Merton's and Kou's jumps of a stock's price."""

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stockloan_fem import checks, kinds
from stockloan_fem.checks import Kind, key
from stockloan_fem.errors import InputError
from stockloan_fem.markets.tables import Table, chosen
from stockloan_fem.problem import Array, Jumps

type Distribution = Callable[[Array], Array] | Sequence[Sequence[float]]

NARROW = 0.01  # a deviation below this part of the mean is a spike, which a few sizes describe better
LEAST_DECAY = 0.2  # of a tail, weighted by what the jump reaches; a heavier one does not end within double precision


@checks.record
class Law(ABC):
    """At the rate `intensity` the price is multiplied by J."""

    intensity: float = key(kinds.between(0.0, 1000.0), "λ, the mean number of jumps a year")

    @abstractmethod
    def distribution(self) -> Distribution:
        """Of ln J, as `Jumps` takes it."""


@checks.record
class Lognormal(Law):
    """Merton's: ln J is normal."""

    mean: float = key(kinds.between(-10.0, 3.0), "Of ln J")
    deviation: float = key(kinds.between(0.0, 3.0), "Of ln J")

    def distribution(self) -> Distribution:
        mean, deviation = self.mean, self.deviation
        if deviation <= max(NARROW * abs(mean), 1e-5):
            nodes, weights = np.polynomial.hermite_e.hermegauss(15 if deviation else 1)
            return list(zip(mean + deviation * nodes, weights / weights.sum()))
        return lambda z: np.exp(-(((z - mean) / deviation) ** 2) / 2) / (deviation * math.sqrt(2 * math.pi))


@checks.record
class DoubleExponential(Law):
    """Kou's: ln J is exponential, upwards or downwards."""

    up_probability: float = key(kinds.PART, "That a jump is upwards")
    up_decay: float = key(kinds.between(1 + LEAST_DECAY, 1e5), "One over the mean of ln J, upwards")
    down_decay: float = key(kinds.between(LEAST_DECAY, 1e5), "One over the mean of −ln J, downwards")

    def distribution(self) -> Distribution:
        chance, up, down = self.up_probability, self.up_decay, self.down_decay
        return lambda z: np.where(z > 0, chance * up, (1 - chance) * down) * np.exp(-np.where(z > 0, up, -down) * z)


LAWS: dict[str, type[Law]] = {"lognormal": Lognormal, "double-exponential": DoubleExponential}


def _table(name: str, value: Any) -> Table:
    try:
        law, keys = chosen("law", value, LAWS)
        return Table(law=law, **dataclasses.asdict(LAWS[law](**keys)))
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


JUMPS = Kind("Table with a `law`", _table, shape="any")


@functools.lru_cache(maxsize=64)
def jumps_of(table: Table | None) -> Jumps | None:
    if table is None or not table["intensity"]:
        return None
    law, keys = chosen("law", table, LAWS)
    return Jumps(table["intensity"], LAWS[law](**keys).distribution())
