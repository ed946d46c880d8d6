"""What is reported at a point, and the market price that may be given there. Importing it does not start MPI."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.markets.market import Market
from stockloan_fem.markets.records import as_built_in

GREEKS = "delta", "gamma", "theta", "delta2", "delta3", "vega", "rho"


@dataclass(frozen=True)
class Point:
    """The value V and its Greeks at one point (x, y, z) of the states.

    `delta` = ∂V/∂x, `gamma` = ∂²V/∂x², `delta2` = ∂V/∂y, `delta3` = ∂V/∂z, and `theta` = ∂V/∂t with t in years.
    `error_estimate` is None for a fixed discretisation. `vega` and `rho` are there on request, and
    `fair_fee` for a stock loan. `greek_errors` has an estimate for each Greek reported, and is None where
    `error_estimate` is. `boundary` is the nearest edge of an exercise region along the first state, if one is
    within reach, and `boundary_error` its estimate. `implied_volatility` is for a case file's `price`.
    `figures` holds the further quantities that a user's own contract reports, which are attributes too.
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

    if not TYPE_CHECKING:  # so that a type checker still reports a misspelt attribute

        def __getattr__(self, name: str) -> float | None:
            if name in vars(self).get("figures", ()):
                return self.figures[name]
            raise AttributeError(f"'Point' object has no attribute {name!r}", name=name, obj=self)


def market_prices(given: Any, count: int, market: Any) -> list[float]:
    """Check that there is a price for each of `count` points, and that the market has one volatility to imply."""
    prices = [given] if np.isscalar(given) else checks.sequence("price", given, "[6.1]")
    if len(prices) != count:
        raise InputError(f"price has {len(prices)} entries, and at has {count}: give one price for each point")
    market = as_built_in(market)
    single = isinstance(market, Market) and isinstance(getattr(market, "volatility", None), float)
    if not single or any(state.name != market.rate_state for state in market.dynamics().states[1:]):
        raise InputError(
            "price needs a market with one constant volatility to imply, not a curve, a table, a function, "
            "a stochastic one or one for each regime: give such a market, or leave it out"
        )
    return [checks.number("price", price, 0.0) for price in prices]
