"""A stock with constant volatility, and dividends as a yield or on dates."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.problem import Event


@checks.record
class BlackScholes:
    """dS = (rate − dividend_yield) S dt + volatility S dW.

    Dated dividends are pairs (time, amount) and (time, fraction of the price). Those outside a contract's life
    are ignored, so that one market serves every maturity.
    """

    rate: float
    volatility: float
    dividend_yield: float = 0.0
    cash_dividends: Sequence[Sequence[float]] = ()
    proportional_dividends: Sequence[Sequence[float]] = ()

    def __post_init__(self) -> None:
        checks.store(
            self,
            rate=checks.rate("rate", self.rate),
            volatility=checks.volatility("volatility", self.volatility),
            dividend_yield=checks.rate("dividend_yield", self.dividend_yield),
            cash_dividends=_schedule("cash_dividends", self.cash_dividends),
            proportional_dividends=_schedule("proportional_dividends", self.proportional_dividends),
        )
        for _, fraction in self.proportional_dividends:
            if fraction >= 1:
                raise InputError(
                    f"proportional_dividends has {fraction:g}, the whole share or more: "
                    f"if you mean {fraction:g}%, write {fraction / 100:g}"
                )

    def _equation(self) -> dict[str, Any]:
        return {
            "drift": lambda t, S: (self.rate - self.dividend_yield) * S,
            "volatility": lambda t, S: self.volatility * S,
            "discount": self.rate,
        }

    def _dividend_events(self, maturity: float) -> list[Event]:
        """On one date the proportional dividends come first."""
        return [
            Event(time, partial(drop, size))
            for key, drop in (("proportional_dividends", _shrink), ("cash_dividends", _pay))
            for time, size in getattr(self, key)
            if 0 <= time <= maturity
        ]

    def _share_left(self, t: float, maturity: float) -> float:
        """Today's price of one share delivered at maturity, as a part of a very large S."""
        kept = math.prod(1 - fraction for time, fraction in self.proportional_dividends if t < time <= maturity)
        return kept * math.exp(-self.dividend_yield * (maturity - t))

    def _refuse_dated_dividends(self, contract: str, maturity: float) -> None:
        for key in ("cash_dividends", "proportional_dividends"):
            if any(0 <= time <= maturity for time, _ in getattr(self, key)):
                raise InputError(f"{key} do not fit {contract}: use dividend_yield instead")


def _schedule(key: str, entries: Any) -> tuple[tuple[float, float], ...]:
    example = "[[time, size], [time, size]]"
    pairs = [checks.sequence(key, entry, example) for entry in checks.sequence(key, entries, example)]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"{key} has an entry that is not a pair: write it as {example}")
    limits = -checks.MAX_YEARS, checks.MAX_YEARS
    return tuple((checks.number(f"{key}: time", t, *limits), checks.number(f"{key}: size", x, 0.0)) for t, x in pairs)


def _shrink(fraction: float, after: Any, t: float, S: Any) -> Any:
    return after((1 - fraction) * S)


def _pay(amount: float, after: Any, t: float, S: Any) -> Any:
    return after(np.maximum(S - amount, 0.0))  # a firm pays no more than it is worth
