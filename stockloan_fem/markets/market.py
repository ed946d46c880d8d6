"""What a market says about itself. Contracts use these interfaces and nothing else of a market."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from stockloan_fem import checks, kinds
from stockloan_fem.markets.curves import Curve
from stockloan_fem.markets.formulas import TIME, Formula, Operand, Symbol
from stockloan_fem.markets.records import Dated
from stockloan_fem.problem import Problem, State

#: By the `model` of a case file.
MARKETS: dict[str, type["Market"]] = {}


@dataclasses.dataclass(frozen=True)
class Dividend:
    """`left` is the share's price after it. A `cash` one is capped at the price, which puts a corner into the value."""

    time: float
    left: Operand
    cash: bool


@dataclasses.dataclass(frozen=True)
class Default:
    """At the rate `hazard` the stock loses the part `drop` of its price. The dynamics are those until then."""

    hazard: Curve
    drop: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dynamics:
    """The market's own states, the underlying first, and how they move under the pricing measure.

    Give `covariance`, or else the `volatility` of the only state. The coefficients jump only on the `dates`,
    and have corners only at the states' `kinks`, unless `scan` asks the numerics to look for more.
    `proportional` says that the underlying's returns do not depend on its level.
    """

    states: Sequence[State]
    drift: Sequence[Operand]
    discount: Operand
    volatility: Operand | None = None
    covariance: Sequence[Sequence[Operand]] | None = None
    dates: Sequence[float] = ()
    proportional: bool = False
    scan: bool = False


class Market(Dated, ABC):
    """Subclass one of the two kinds below as a `checks.record`. A `name` registers it for case files and books."""

    #: What it is a market for. A contract names the same.
    underlying: ClassVar[str]
    #: The states that it may have, which are the columns of a book.
    state_kinds: ClassVar[Mapping[str, checks.Kind]]

    def __init_subclass__(cls, name: str | None = None) -> None:
        checks.register(MARKETS, name, cls)

    @abstractmethod
    def dynamics(self) -> Dynamics: ...

    def problem(self, build: Callable[[Self], Problem]) -> Problem:
        """The whole problem. `build` joins a contract to a market's `dynamics`, and this adds jumps and regimes."""
        return build(self)

    @abstractmethod
    def bond(self, maturity: float) -> Operand:
        """The price of 1 that is sure to be paid at `maturity`."""

    def dividends(self, maturity: float) -> Sequence[Dividend]:
        """Those on dates from 0 to `maturity`. Several on one date are paid in this order."""
        return ()

    @property
    def default(self) -> Default | None:
        return None

    @property
    def rate_state(self) -> str | None:
        """The state that is the short rate, if one is. Rho is then the slope in it."""
        return None

    def parameter(self, key: str) -> float | None:
        """The size of "volatility" for vega, or of "rate" for rho, if the market has such a parameter."""
        return _number_field(self, key)

    def shifted(self, key: str, change: float) -> Self:
        """With that parameter moved."""
        return _moved_field(self, key, change)


class StockMarket(Market):
    """Its states are the price S, then a variance v and a short rate r if it has them."""

    underlying = "a stock"
    state_kinds: ClassVar[Mapping[str, checks.Kind]] = {"S": kinds.AMOUNT}

    @property
    @abstractmethod
    def short_rate(self) -> Operand:
        """A number, a function of time, or a state."""

    @property
    @abstractmethod
    def rate_curve(self) -> Curve | None:
        """The short rate, if it is certain."""

    @property
    @abstractmethod
    def yield_curve(self) -> Curve | None:
        """The dividend yield, or None if the stock with its dividends does not earn the short rate."""

    @abstractmethod
    def share_left(self, t: float, until: float) -> float:
        """The price at t of one share delivered after the dividends of `until`, as a part of a very large S."""


@checks.record
class RateMarket(Market):
    """Its one state is the short rate r, whose dynamics give a `covariance`, and its bond costs A e^{−Br}."""

    underlying = "a short rate"
    state_kinds: ClassVar[Mapping[str, checks.Kind]] = {"r": kinds.RATE}
    rate_state = "r"

    correlation: float = checks.key(kinds.CORRELATION, "With the stock, as the `rate` of one", default=0.0)

    @abstractmethod
    def bond_terms(self, term: float) -> tuple[float, float]:
        """log A and B, for 1 paid in `term` years."""

    def bond_price(self, rate: Any, term: float) -> Any:
        """The price of 1 paid in `term` years, when the short rate is `rate`."""
        years = term if isinstance(term, float) else checks.number("term", np.asarray(term)[()])
        log_factor, duration = self.bond_terms(years)
        return np.exp(log_factor - duration * rate)

    def bond(self, maturity: float) -> Operand:
        return Formula(lambda t, r: self.bond_price(r, maturity - t), TIME, Symbol("r"))


def parameter_of(market: Any, key: str) -> float | None:
    """As `Market.parameter`, but also for any dataclass that a user's own contract takes as its market."""
    return market.parameter(key) if isinstance(market, Market) else _number_field(market, key)


def shifted(market: Any, key: str, change: float) -> Any:
    return market.shifted(key, change) if isinstance(market, Market) else _moved_field(market, key, change)


def _number_field(market: Any, key: str) -> float | None:
    given = any(field.name == key and field.init for field in dataclasses.fields(market))
    value = getattr(market, key) if given else None
    return float(value) if isinstance(value, int | float | np.floating) else None


def _moved_field[T](market: T, key: str, change: float) -> T:
    return dataclasses.replace(market, **{key: getattr(market, key) + change})  # type: ignore[type-var]
