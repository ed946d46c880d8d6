"""Vega and rho, by solving again on the same meshes so that the discretisation's error cancels."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.problem import Array, Problem
from stockloan_fem.solution import Solution, Solved
from stockloan_fem.stepper import Stepper

PARAMETERS = {"vega": "volatility", "rho": "rate"}
type Bump = tuple[Problem, Problem, float] | None  # below, above and the distance; None if it is a state


def bumps(contract: Any, market: Any, names: Sequence[str]) -> dict[str, Bump]:
    names = [names] if isinstance(names, str) else checks.sequence("greeks", names, '["vega", "rho"]')
    found: dict[str, Bump] = {}
    for name in (checks.choice("greeks", name, (*PARAMETERS, "delta", "gamma", "theta")) for name in names):
        if name not in PARAMETERS:
            continue  # always reported
        if not dataclasses.is_dataclass(market) or isinstance(market, type):
            raise InputError(f"greeks: {name} needs a contract and a market, as a Problem has no parameters")
        key = PARAMETERS[name]
        if not hasattr(market, key):
            found[name] = None
            continue
        value = getattr(market, key)
        step = max(5e-3 * value, 1e-4) if name == "vega" else 2e-4
        markets = [_moved(market, key, value + change) for change in (-step, step)]
        distance = getattr(markets[1], key) - getattr(markets[0], key)
        found[name] = contract.problem(markets[0]), contract.problem(markets[1]), distance
    return found


def _moved(market: Any, key: str, value: float) -> Any:
    try:
        return dataclasses.replace(market, **{key: value})
    except InputError:  # at the edge of its range the difference is one-sided
        return market


def slope(parts: list[tuple[float, Solved]], x: Array, bump: Bump, run: Callable[[Stepper], Solved]) -> Array:
    if bump is None:  # the short rate is the first state
        return np.array([point.delta for point in Solution(parts, x, None, {}).points])
    values = []
    for problem in bump[:2]:
        levels = [dataclasses.replace(part.level, layout=part.level.layout.with_problem(problem)) for _, part in parts]
        values.append(Solution([(w, run(Stepper(new))) for (w, _), new in zip(parts, levels)], x, None, {}).values)
    return np.asarray((values[1] - values[0]) / bump[2])
