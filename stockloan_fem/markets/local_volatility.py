"""A volatility that depends on the time and the price."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from stockloan_fem import checks, kinds
from stockloan_fem.checks import Kind, key
from stockloan_fem.errors import InputError
from stockloan_fem.markets.formulas import TIME, Formula, S
from stockloan_fem.markets.stock import Diffusion, Stock

EXAMPLE = "[[0.3, 0.2], [0.28, 0.22]], with a row for each time"


def _check_table(name: str, value: Any) -> Any:
    if callable(value):
        return value
    rows = [checks.sequence(name, row, EXAMPLE) for row in checks.sequence(name, value, EXAMPLE)]
    return tuple(tuple(checks.volatility(name, entry) for entry in row) for row in rows)


def _check_prices(name: str, value: Any) -> tuple[float, ...]:
    return tuple(checks.number(name, price, 0.0) for price in checks.sequence(name, value, "[80.0, 120.0]"))


TABLE = Kind("Table of volatilities", _check_table, shape="any")
PRICES = Kind("List of amounts", _check_prices, shape="list", percent=False)


@checks.record
class LocalVolatility(Stock, name="local-volatility"):
    """dS = (r − δ) S dt + σ(t, S) S dW. A table is bilinear, and flat outside. From Python σ may be a function."""

    volatility: Any = key(TABLE, "σ, with a row for each time and a column for each price")
    times: Sequence[Any] = key(kinds.TIMES, "The time of each row", default=())
    prices: Sequence[float] = key(PRICES, "The stock price of each column", default=())

    def check(self) -> None:
        for name in ("times", "prices"):
            if callable(self.volatility) and getattr(self, name):
                raise InputError(f"{name} goes with a table, and volatility is a function: leave it out")
            if not (callable(self.volatility) or kinds.rising(name, getattr(self, name))):
                raise InputError(f"{name} is missing: a table of volatilities needs its times and prices")
        if self.times and [len(row) for row in self.volatility] != [len(self.prices)] * len(self.times):
            raise InputError(
                f"volatility does not fit its times and prices: give {len(self.times)} rows of {len(self.prices)}"
            )

    def diffusion(self) -> Diffusion:
        if callable(self.volatility):
            return Diffusion(Formula(self.volatility, TIME, S) * S, scan=True)
        table, prices, times = np.array(self.volatility), np.array(self.prices), np.array(self.times)
        kinks = self.prices if np.ptp(table, axis=1).any() else ()
        if not np.ptp(table, axis=0).any():
            return Diffusion(Formula(lambda S: np.interp(S, prices, table[0]), S) * S, kinks=kinks)
        row_numbers = np.arange(len(times))

        def volatility(t: float, S: Any) -> Any:
            place = np.interp(t, times, row_numbers)
            row = min(int(place), len(times) - 2)
            return np.interp(S, prices, table[row] + (place - row) * (table[row + 1] - table[row]))

        return Diffusion(Formula(volatility, TIME, S) * S, kinks=kinks, dates=self.times)

    def parameter(self, key: str) -> float | None:
        if key == "volatility" and not callable(self.volatility):
            return float(np.min(self.volatility))
        return super().parameter(key)

    def shifted(self, key: str, change: float) -> Self:
        """For vega, add `change` to every entry of the table."""
        if key == "volatility":
            return dataclasses.replace(self, volatility=np.add(self.volatility, change))
        return super().shifted(key, change)
