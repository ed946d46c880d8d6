"""A stock whose rate, yield and volatility switch between regimes, as a Markov chain."""

import bisect
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from stockloan_fem import calendars, checks, kinds
from stockloan_fem.checks import Kind, key
from stockloan_fem.errors import InputError
from stockloan_fem.markets import curves
from stockloan_fem.markets.black_scholes import BlackScholes
from stockloan_fem.markets.curves import Curve
from stockloan_fem.markets.formulas import TIME, Formula, Operand
from stockloan_fem.markets.market import MARKETS, RateMarket
from stockloan_fem.markets.stock import RATE, Diffusion, Stock
from stockloan_fem.markets.tables import Table, chosen
from stockloan_fem.problem import Array, Problem, coupling
from stockloan_fem.problem.basics import matrix_exponential

MAX_REGIMES = 20
STOCK_KEYS = [field.name for field in dataclasses.fields(Stock)]


def _one_for_each(value: Any) -> bool:
    """Whether it is a list, and not the list of pairs that makes one curve."""
    if not isinstance(value, tuple):
        return False
    return not all(isinstance(entry, tuple) and entry and not isinstance(entry[0], tuple) for entry in value)


def _nested(key: str, value: Any) -> Any:
    return tuple(_nested(key, entry) for entry in kinds.schedule(key, value, "")) if kinds.is_list(value) else value


def _each(name: str, single: Callable[[str, Any], Any]) -> Kind:
    def check(key: str, value: Any) -> Any:
        value = _nested(key, value)
        return tuple(single(key, entry) for entry in value) if _one_for_each(value) else single(key, value)

    return Kind(f"{name}, or one for each regime", check, shape="any", times=True, curve=True)


def _volatility(name: str, value: Any) -> Any:
    """A table has the keys that its model adds to those of every stock."""
    if not isinstance(value, Mapping):
        return curves.VOLATILITIES.check(name, value)
    models = [model for model, kind in MARKETS.items() if issubclass(kind, Stock) and kind is not RegimeSwitching]
    try:
        model, keys = chosen("model", value, models)
        if strays := [given for given in keys if given in STOCK_KEYS]:
            raise InputError(f"{strays[0]} belongs to the market itself: put it outside this table")
        market = MARKETS[model](**keys, **{"rate": 0.0})
        if dated := calendars.dated_keys(market):
            raise InputError(f"{dated[0]} has dates, which this table cannot hold: give times in years")
        if any(map(callable, keys.values())):
            raise InputError("this table cannot hold a function: give a table of volatilities")
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    return Table(model=model, **{given: getattr(market, given) for given in keys})


def _switching_rates(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
    if len(rates := coupling.checked_rates(name, value)) > MAX_REGIMES:
        raise InputError(f"{name} has {len(rates)} rows: give up to {MAX_REGIMES} regimes")
    return rates


@checks.record
class RegimeSwitching(Stock, name="regime-switching"):
    """Each regime is a stock's market of its own. What this one tells a contract holds in today's regime."""

    rate: Any = key(_each(RATE.name, RATE.check), "The interest rate r")
    dividend_yield: Any = key(_each(curves.RATES.name, curves.RATES.check), "The dividend yield δ", default=0.0)
    volatility: Any = key(_each("Volatility, curve or model", _volatility), "σ")
    switching_rates: Sequence[Sequence[float]] = key(
        Kind("Square table", _switching_rates, shape="any"), "From the row's regime to the column's, a year"
    )
    regime: int = key(
        Kind("Whole number", functools.partial(checks.whole, least=1, most=MAX_REGIMES), percent=False),
        "Today's, counted from 1",
        default=1,
    )

    def check(self) -> None:
        checks.whole("regime", self.regime, 1, len(self.switching_rates))
        if _one_for_each(self.rate) and any(isinstance(rate, RateMarket) for rate in self.rate):
            raise InputError("rate has a model in its list, but a stochastic rate serves all regimes: give it once")
        if len({tuple(state.name for state in market.dynamics().states) for market in self._markets}) > 1:
            raise InputError("volatility is stochastic in some regimes only: give such a model in all, or in none")

    def problem(self, build: Callable[[Self], Problem]) -> Problem:
        count = len(self.switching_rates)
        problems = [Stock.problem(dataclasses.replace(self, regime=k + 1), build) for k in range(count)]
        if any(problem.floor is None for problem in problems):  # a loss in one regime reaches them all
            problems = [dataclasses.replace(problem, floor=None) for problem in problems]
        return coupling.regimes(problems, self.switching_rates, self.regime)

    def diffusion(self) -> Diffusion:
        return self._today.diffusion()

    @property
    def short_rate(self) -> Operand:
        return self._today.short_rate

    @functools.cached_property
    def rate_curve(self) -> Curve | None:
        return None if self._switches("rate") else self._today.rate_curve

    @functools.cached_property
    def yield_curve(self) -> Curve:
        return self._today.yield_curve

    @property
    def dates(self) -> list[float]:
        return self._today.dates

    def bond(self, maturity: float) -> Operand:
        if not self._switches("rate"):
            return self._today.bond(maturity)
        discount = self._discounting("rate")
        return Formula(lambda t: discount(t, maturity), TIME)

    def share_left(self, t: float, until: float) -> float:
        if not self._switches("dividend_yield"):
            return self._today.share_left(t, until)
        if t < 0:  # asked in order to know what one share has become since the start
            raise InputError(
                "dividend_yield differs between the regimes, so the number of shares that reinvestment makes would "
                "be uncertain: give one yield"
            )
        return self.kept(t, until) * self._left_by_yields(t, until)

    def parameter(self, key: str) -> float | None:
        sizes = [market.parameter(key) for market in self._markets]
        return None if None in sizes else min(size for size in sizes if size is not None)

    def shifted(self, key: str, change: float) -> Self:
        """Every regime moves alike."""
        moved = [getattr(market.shifted(key, change), key) for market in self._markets]
        entries = [{**old, key: new} if isinstance(old, Table) else new for old, new in zip(self._values(key), moved)]
        keys: dict[str, Any] = {key: entries}
        return dataclasses.replace(self, **keys)

    @property
    def _today(self) -> Stock:
        return self._markets[self.regime - 1]

    @functools.cached_property
    def _markets(self) -> list[Stock]:
        markets = []
        for rate, dividend_yield, volatility in zip(*map(self._values, ("rate", "dividend_yield", "volatility"))):
            keys = {name: getattr(self, name) for name in STOCK_KEYS} | {"rate": rate, "dividend_yield": dividend_yield}
            own = dict(volatility) if isinstance(volatility, Table) else {"volatility": volatility}
            kind: Any = MARKETS[own.pop("model")] if "model" in own else BlackScholes
            markets.append(kind(**keys, **own))
        return markets

    def _values(self, key: str) -> Sequence[Any]:
        value, count = getattr(self, key), len(self.switching_rates)
        if _one_for_each(value) and len(value) != count:
            raise InputError(f"{key} has {len(value)} entries, and switching_rates {count} regimes: give one for each")
        return value if _one_for_each(value) else [value] * count

    def _switches(self, key: str) -> bool:
        return key in self._switching_keys

    @functools.cached_property
    def _switching_keys(self) -> set[str]:
        return {key for key in ("rate", "dividend_yield") if len(set(self._values(key))) > 1}

    @functools.cached_property
    def _left_by_yields(self) -> Callable[[float, float], float]:
        return self._discounting("dividend_yield")

    def _discounting(self, key: str) -> Callable[[float, float], float]:
        """It remembers a few answers, since a time step asks again and again."""
        rates = [self.curve_through(quotes) for quotes in self._values(key)]
        discounts = MeanDiscounts(rates, self.switching_rates)
        return functools.lru_cache(maxsize=8)(lambda start, end: float(discounts(start, end)[self.regime - 1]))


class MeanDiscounts:
    """E[exp(−∫ rate dt)] from each regime, where each has its own curve.

    Between two dates it is multiplied by exp(Δt (Q − diag(rate))). Its values on the dates before an end are kept.
    """

    def __init__(self, rates: Sequence[Curve], switching_rates: Sequence[Sequence[float]]) -> None:
        self._rates, self._generator = rates, coupling.generator(switching_rates)
        self._dates = sorted({date for curve in rates for date in curve.dates})
        self._back_from = functools.lru_cache(maxsize=8)(lambda end: [(end, np.ones(len(rates)))])

    def __call__(self, start: float, end: float) -> Array:
        known, last = self._back_from(end), bisect.bisect_left(self._dates, end)
        between = max(last - bisect.bisect_right(self._dates, start), 0)
        while len(known) <= between:
            date = self._dates[last - len(known)]
            known.append((date, self._stepped_back(date, *known[-1])))
        return self._stepped_back(min(start, end), *known[between])

    def _stepped_back(self, early: float, late: float, values: Array) -> Array:
        areas = [curve.integral(early, late) for curve in self._rates]
        return np.asarray(matrix_exponential((late - early) * self._generator - np.diag(areas)) @ values)
