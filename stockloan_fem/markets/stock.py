"""A traded stock: its rate, its dividends, its jumps and its default. A subclass adds the model of its volatility."""

import bisect
import dataclasses
import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

from stockloan_fem import checks, kinds
from stockloan_fem.checks import key
from stockloan_fem.errors import prefixed
from stockloan_fem.markets import curves
from stockloan_fem.markets.curves import Curve, Quotes
from stockloan_fem.markets.formulas import TIME, Formula, Operand, S, maximum, vector
from stockloan_fem.markets.jumps import JUMPS, jumps_of
from stockloan_fem.markets.market import MARKETS, Default, Dividend, Dynamics, RateMarket, StockMarket
from stockloan_fem.markets.origins import ORIGIN
from stockloan_fem.markets.records import split_table
from stockloan_fem.problem import Problem, State


@dataclasses.dataclass(frozen=True)
class Factor:
    """A further state x, with dx = `drift` dt + √`variance` dZ and dx dS = `covariance` dt."""

    state: State
    drift: Operand
    variance: Operand
    covariance: Operand


@dataclasses.dataclass(frozen=True)
class Diffusion:
    """The random part of dS, `volatility` dW, which is smooth in S but for its `kinks`. See also `Dynamics`."""

    volatility: Operand
    factors: Sequence[Factor] = ()
    kinks: Sequence[float] = ()
    dates: Sequence[float] = ()
    proportional: bool = False
    scan: bool = False


def _check_rate(name: str, value: Any) -> Quotes | RateMarket:
    if not isinstance(value, Mapping):
        return value if isinstance(value, RateMarket) else curves.RATES.check(name, value)
    models = {model: kind for model, kind in MARKETS.items() if issubclass(kind, RateMarket)}
    with prefixed(f"{name}:"):
        model, keys = split_table("model", value, models)
        return models[model](**keys)


RATE = dataclasses.replace(curves.RATES, name="Rate, curve or model", check=_check_rate)


@checks.record
class Stock(StockMarket):
    """dS = (r − δ + p η) S dt + `diffusion`, between jumps, dividends and defaults."""

    state_kinds: ClassVar[Mapping[str, checks.Kind]] = {**StockMarket.state_kinds, **RateMarket.state_kinds}

    rate: Any = key(RATE, "The interest rate r")
    dividend_yield: Quotes = key(curves.RATES, "The dividend yield δ", default=0.0)
    cash_dividends: Sequence[Sequence[Any]] = key(kinds.PAYMENTS, "Dividends in cash", default=())
    proportional_dividends: Sequence[Sequence[Any]] = key(kinds.FRACTIONS, "Dividends as a part of S", default=())
    hazard_rate: Quotes = key(curves.HAZARDS, "The rate p of default", default=0.0)
    default_drop: float = key(kinds.PART, "The part η of the price that is lost at default", default=1.0)
    jumps: Any = key(JUMPS, "Jumps in the price: see [Markets](markets.md#jumps)", default=None)
    curves_from: Any = key(ORIGIN, "When the curves were quoted, by default the contract's `start`", default=None)

    @abstractmethod
    def diffusion(self) -> Diffusion: ...

    def problem(self, build: Callable[[Self], Problem]) -> Problem:
        problem, jumps = build(self), jumps_of(self.jumps)
        return problem.restated(jumps=jumps) if jumps else problem

    def curve_through(self, quotes: Quotes, power: int = 1) -> Curve:
        """Return `Curve.through` the quotes, whose times count from this market's `curves_from`."""
        return Curve.through(quotes, power, self.curves_from if isinstance(self.curves_from, float) else 0.0)

    @property
    def dates(self) -> list[float]:
        """The times at which the short rate or the dividend yield is discontinuous."""
        rates = self.rate_curve.now if self.rate_curve else self.short_rate  # a subclass's may hide the curve
        return sorted(vector([rates, self.yield_curve.now]).dates)

    @property
    def rate_state(self) -> str | None:
        return self.rate.rate_state if isinstance(self.rate, RateMarket) else None

    @functools.cached_property
    def rate_curve(self) -> Curve | None:
        return None if self.rate_state else self.curve_through(self.rate)

    @functools.cached_property
    def yield_curve(self) -> Curve:
        return self.curve_through(self.dividend_yield)

    @property
    def default(self) -> Default | None:
        hazard = self.curve_through(self.hazard_rate)
        return Default(hazard, self.default_drop) if any(hazard.forwards) else None

    def bond(self, maturity: float) -> Operand:
        if rates := self.rate_curve:
            return Formula(lambda t: math.exp(-rates.integral(t, maturity)), TIME)
        model: RateMarket = self.rate
        return model.bond(maturity)

    def share_left(self, t: float, until: float) -> float:
        return self.kept(t, until) * math.exp(-self.yield_curve.integral(t, until))

    def kept(self, t: float, until: float) -> float:
        """Return ∏ (1 − dᵢ) over the proportional dividends dᵢ with t < tᵢ ≤ `until`."""
        times, logs = self._cumulative_dividends
        first, last = bisect.bisect_right(times, t), bisect.bisect_right(times, until)
        return math.exp(logs[last] - logs[first]) if last > first else 1.0

    @functools.cached_property
    def _cumulative_dividends(self) -> tuple[list[float], list[float]]:
        """The times of the proportional dividends dᵢ in order, and Σ ln(1 − dᵢ) over the first k, from k = 0."""
        paid = sorted((time, math.log1p(-fraction)) for time, fraction in self.proportional_dividends)
        return [time for time, _ in paid], list(itertools.accumulate((log for _, log in paid), initial=0.0))

    def dividends(self, maturity: float) -> list[Dividend]:
        """Proportional dividends precede cash on the same date. Any outside the contract's life are ignored."""
        return [
            *(Dividend(t, (1 - part) * S, cash=False) for t, part in self.proportional_dividends if 0 <= t <= maturity),
            *(Dividend(t, maximum(S - cash, 0.0), cash=True) for t, cash in self.cash_dividends if 0 <= t <= maturity),
        ]

    def dynamics(self) -> Dynamics:
        diffusion = self.diffusion()
        factors = [*diffusion.factors, *([_rate_factor(self.rate, diffusion.volatility)] if self.rate_state else [])]
        carry = self.short_rate - self.yield_curve.now
        if (default := self.default) and default.drop:
            carry = carry + default.hazard.now * default.drop
        return Dynamics(
            states=[State("S", kinks=diffusion.kinks), *(factor.state for factor in factors)],
            drift=[carry * S, *(factor.drift for factor in factors)],
            discount=self.short_rate,
            volatility=None if factors else diffusion.volatility,
            covariance=_covariance(diffusion.volatility, factors) if factors else None,
            dates=[*diffusion.dates, *self.dates],
            proportional=diffusion.proportional,
            scan=diffusion.scan,
        )

    def parameter(self, key: str) -> float | None:
        """For a curve, return its least quote."""
        quotes = getattr(self, key, None)
        return min(mean for _, mean in quotes) if isinstance(quotes, tuple) else super().parameter(key)

    def shifted(self, key: str, change: float) -> Self:
        """For a curve, add `change` to every quote."""
        quotes = getattr(self, key)
        moved: Any = [(t, mean + change) for t, mean in quotes] if isinstance(quotes, Sequence) else quotes + change
        return dataclasses.replace(self, **{key: moved})


def _rate_factor(model: RateMarket, volatility: Operand) -> Factor:
    rate = model.dynamics()
    assert rate.covariance is not None
    variance = rate.covariance[0][0]
    covariance = model.correlation * maximum(variance, 0.0) ** 0.5 * volatility if model.correlation else 0.0
    return Factor(rate.states[0], rate.drift[0], variance, covariance)


def _covariance(volatility: Operand, factors: Sequence[Factor]) -> list[list[Operand]]:
    """Return the covariance matrix of S and the factors, which are independent of each other."""
    rows = [[volatility**2, *(factor.covariance for factor in factors)]]
    for factor in factors:
        rows.append([factor.covariance, *(factor.variance if other is factor else 0.0 for other in factors)])
    return rows
