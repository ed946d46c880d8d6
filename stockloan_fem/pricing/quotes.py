"""Market prices from which volatilities are implied. Checking them starts neither MPI nor PETSc."""

from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.markets.market import Market
from stockloan_fem.markets.records import built_in


def market_prices(given: Any, count: int, market: Any) -> list[float]:
    """One for each of so many points, in a market with one volatility to imply."""
    prices = [given] if np.isscalar(given) else checks.sequence("price", given, "[6.1]")
    if len(prices) != count:
        raise InputError(f"price has {len(prices)} entries, and at has {count}: give one price for each point")
    market = built_in(market)
    single = isinstance(market, Market) and isinstance(getattr(market, "volatility", None), float)
    if not single or any(state.name != market.rate_state for state in market.dynamics().states[1:]):
        raise InputError(
            "price needs a market with one constant volatility to imply, not a curve, a table, a function, "
            "a stochastic one or one for each regime: give such a market, or leave it out"
        )
    return [checks.number("price", price, 0.0) for price in prices]
