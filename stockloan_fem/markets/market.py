"""The base classes of markets. Contracts use these interfaces and nothing else of a market."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from stockloan_fem import checks, kinds
from stockloan_fem.markets.curves import Curve
from stockloan_fem.markets.formulas import TIME, Formula, Operand, Symbol
from stockloan_fem.markets.records import Record
from stockloan_fem.problem import Problem, State

#: The market classes, by their `model` in a case file.
MARKETS: dict[str, type["Market"]] = {}


@dataclasses.dataclass(frozen=True)
class Dividend:
    """At `time` the price falls from S to `left`. A `cash` dividend D leaves (S − D)⁺, which has a kink at S = D."""

    time: float
    left: Operand
    cash: bool


@dataclasses.dataclass(frozen=True)
class Default:
    """At the rate `hazard` the price falls to (1 − `drop`) S. The market's `dynamics` hold between defaults."""

    hazard: Curve
    drop: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dynamics:
    """dx = `drift` dt + σ dW under the pricing measure, for the market's states x, of which the underlying is first.

    Give the `covariance` σσᵀ, or else the `volatility` σ of the only state. The coefficients are smooth, except on
    the `dates` and at the states' `kinks`, unless `scan` asks the numerics to look for more such places.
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


class Market(Record, ABC):
    """Subclass one of the two kinds below as a `checks.record`. A `name` registers it for case files and books."""

    #: What is traded in the market. A contract fits if it has the same `underlying`.
    underlying: ClassVar[str]
    #: The states that the market may have. Each is a column of a book.
    state_kinds: ClassVar[Mapping[str, checks.Kind]]

    def __init_subclass__(cls, name: str | None = None) -> None:
        checks.register(MARKETS, name, cls)

    @abstractmethod
    def dynamics(self) -> Dynamics: ...

    def problem(self, build: Callable[[Self], Problem]) -> Problem:
        """Return `build(self)`, which joins a contract to the `dynamics`. A subclass adds its jumps or regimes."""
        return build(self)

    @abstractmethod
    def bond(self, maturity: float) -> Operand:
        """Return the price of a riskless zero-coupon bond that pays 1 at `maturity`."""

    def dividends(self, maturity: float) -> Sequence[Dividend]:
        """Return the dividends on dates from 0 to `maturity`. Several on one date are paid in the order given."""
        return ()

    @property
    def default(self) -> Default | None:
        return None

    @property
    def rate_state(self) -> str | None:
        """The name of the state that is the short rate, or None. Rho is then the derivative in that state."""
        return None

    def parameter(self, key: str) -> float | None:
        """Return the value of "volatility" for vega, or of "rate" for rho, or None if the market has no such number."""
        given = any(field.name == key and field.init for field in dataclasses.fields(self))  # type: ignore[arg-type]
        value = getattr(self, key) if given else None
        return float(value) if isinstance(value, int | float | np.floating) else None

    def shifted(self, key: str, change: float) -> Self:
        """Return a copy of the market with `change` added to the parameter `key`."""
        return dataclasses.replace(self, **{key: getattr(self, key) + change})  # type: ignore[type-var]


class StockMarket(Market):
    """A market whose states are the price S, then a variance v and a short rate r if those are stochastic."""

    underlying = "a stock"
    state_kinds: ClassVar[Mapping[str, checks.Kind]] = {"S": kinds.AMOUNT}

    @property
    def short_rate(self) -> Operand:
        """The short rate r: the forward of `rate_curve`, or else the state that `rate_state` names."""
        return self.rate_curve.now if self.rate_curve else Symbol(self.rate_state or "r")

    @property
    @abstractmethod
    def rate_curve(self) -> Curve | None:
        """The curve of the short rate, or None if the rate is stochastic."""

    @property
    @abstractmethod
    def yield_curve(self) -> Curve | None:
        """The dividend yield, or None if the stock with its dividends does not earn the short rate."""

    @abstractmethod
    def share_left(self, t: float, until: float) -> float:
        """Return the limit of P / S for large S, where P is the price at t of a share delivered just after `until`."""


@checks.record
class RateMarket(Market):
    """An affine model of the short rate r, in which a bond costs A e^{−Br}. Its `dynamics` give a `covariance`."""

    underlying = "a short rate"
    state_kinds: ClassVar[Mapping[str, checks.Kind]] = {"r": kinds.RATE}
    rate_state = "r"

    correlation: float = checks.key(kinds.CORRELATION, "With the stock whose `rate` this model is", default=0.0)

    @abstractmethod
    def bond_terms(self, term: float) -> tuple[float, float]:
        """Return ln A and B for a bond that pays 1 in `term` years."""

    def bond_price(self, rate: Any, term: float) -> Any:
        """Return the price of 1 paid in `term` years, when the short rate is `rate`."""
        years = term if isinstance(term, float) else checks.number("term", np.asarray(term)[()])
        log_factor, duration = self.bond_terms(years)
        return np.exp(log_factor - duration * rate)

    def bond(self, maturity: float) -> Operand:
        return Formula(lambda t, r: self.bond_price(r, maturity - t), TIME, Symbol("r"))


def parameter_of(market: Any, key: str) -> float | None:
    """Call `Market.parameter`, even on a plain dataclass that a user's own contract takes as its market."""
    return market.parameter(key) if isinstance(market, Market) else Market.parameter(market, key)


def shifted(market: Any, key: str, change: float) -> Any:
    return market.shifted(key, change) if isinstance(market, Market) else Market.shifted(market, key, change)
