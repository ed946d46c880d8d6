"""A stock whose rate, yield and volatility switch between regimes, as a Markov chain."""

import bisect
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from stockloan_fem import calendars, checks, kinds
from stockloan_fem.checks import Kind, key
from stockloan_fem.errors import InputError, prefixed
from stockloan_fem.markets import curves
from stockloan_fem.markets.curves import Curve
from stockloan_fem.markets.formulas import TIME, Formula, Operand
from stockloan_fem.markets.market import MARKETS, RateMarket
from stockloan_fem.markets.records import Table, split_table
from stockloan_fem.markets.stock import RATE, Diffusion, Stock
from stockloan_fem.problem import Array, Problem, coupling
from stockloan_fem.problem.basics import matrix_exponential

MAX_REGIMES = 20
STOCK_KEYS = [field.name for field in dataclasses.fields(Stock)]


def _is_per_regime(value: Any) -> bool:
    """Whether the value lists an entry for each regime. A list of [time, quote] is one curve for all regimes."""
    if not isinstance(value, tuple):
        return False
    return not all(isinstance(entry, tuple) and entry and not isinstance(entry[0], tuple) for entry in value)


def _as_tuples(key: str, value: Any) -> Any:
    return tuple(_as_tuples(key, part) for part in kinds.schedule(key, value, "")) if kinds.is_list(value) else value


def _per_regime(name: str, single: Callable[[str, Any], Any]) -> Kind:
    def check(key: str, value: Any) -> Any:
        value = _as_tuples(key, value)
        return tuple(single(key, entry) for entry in value) if _is_per_regime(value) else single(key, value)

    return Kind(f"{name}, or one for each regime", check, shape="any", times=True, curve=True)


def _check_volatility(name: str, value: Any) -> Any:
    """Check a number, a curve, or a table with a `model` and the keys which that model adds to `Stock`."""
    if not isinstance(value, Mapping):
        return curves.VOLATILITIES.check(name, value)
    models = [model for model, kind in MARKETS.items() if issubclass(kind, Stock) and kind is not RegimeSwitching]
    with prefixed(f"{name}:"):
        model, keys = split_table("model", value, models)
        if misplaced := [given for given in keys if given in STOCK_KEYS]:
            raise InputError(f"{misplaced[0]} belongs to the market itself: put it outside this table")
        market = MARKETS[model](**keys, **{"rate": 0.0})
        if dated := calendars.dated_keys(market):
            raise InputError(f"{dated[0]} has dates, which this table cannot hold: give times in years")
        if any(map(callable, keys.values())):
            raise InputError("this table cannot hold a function: give a table of volatilities")
    return Table(model=model, **{given: getattr(market, given) for given in keys})


def _check_switching_rates(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
    if len(rates := coupling.checked_rates(name, value)) > MAX_REGIMES:
        raise InputError(f"{name} has {len(rates)} rows: give up to {MAX_REGIMES} regimes")
    return rates


@checks.record
class RegimeSwitching(Stock, name="regime-switching"):
    """Regime i is a `Stock` market whose equation gains Σⱼ qᵢⱼ (Vⱼ − Vᵢ). Properties describe today's regime."""

    rate: Any = key(_per_regime(RATE.name, RATE.check), "The interest rate r")
    dividend_yield: Any = key(_per_regime("Rate or curve", curves.RATES.check), "The dividend yield δ", default=0.0)
    volatility: Any = key(_per_regime("Volatility, curve or model", _check_volatility), "The volatility σ")
    switching_rates: Sequence[Sequence[float]] = key(
        Kind("Square table", _check_switching_rates, shape="any"), "Row i, column j: the yearly rate from regime i to j"
    )
    regime: int = key(
        Kind("Whole number", functools.partial(checks.whole, least=1, most=MAX_REGIMES), percent=False),
        "Today's regime, counted from 1",
        default=1,
    )

    def check(self) -> None:
        checks.whole("regime", self.regime, 1, len(self.switching_rates))
        if _is_per_regime(self.rate) and any(isinstance(rate, RateMarket) for rate in self.rate):
            raise InputError("rate has a model in its list, but a stochastic rate serves all regimes: give it once")
        if len({tuple(state.name for state in market.dynamics().states) for market in self._markets}) > 1:
            raise InputError("volatility is stochastic in some regimes only: give such a model in all, or in none")

    def problem(self, build: Callable[[Self], Problem]) -> Problem:
        count = len(self.switching_rates)
        problems = [Stock.problem(dataclasses.replace(self, regime=k + 1), build) for k in range(count)]
        return coupling.coupled(
            problems, self.switching_rates, self.regime, (build, dataclasses.replace(self, regime=1))
        )

    def diffusion(self) -> Diffusion:
        return self._today.diffusion()

    @property
    def short_rate(self) -> Operand:
        return self._today.short_rate

    @functools.cached_property
    def rate_curve(self) -> Curve | None:
        return None if "rate" in self._switching_keys else self._today.rate_curve

    @functools.cached_property
    def yield_curve(self) -> Curve:
        return self._today.yield_curve

    def bond(self, maturity: float) -> Operand:
        if "rate" not in self._switching_keys:
            return self._today.bond(maturity)
        discount = self._expected_discount("rate")
        return Formula(lambda t: discount(t, maturity), TIME)

    def share_left(self, t: float, until: float) -> float:
        if "dividend_yield" not in self._switching_keys:
            return self._today.share_left(t, until)
        if t < 0:  # only a loan that reinvests its dividends asks this, to count its shares
            raise InputError(
                "dividend_yield differs between the regimes, so the number of shares that reinvestment makes would "
                "be uncertain: give one yield"
            )
        return self.kept(t, until) * self._yield_discount(t, until)

    def parameter(self, key: str) -> float | None:
        sizes = [market.parameter(key) for market in self._markets]
        return None if None in sizes else min(size for size in sizes if size is not None)

    def shifted(self, key: str, change: float) -> Self:
        """Add `change` to the parameter in every regime."""
        moved = [getattr(market.shifted(key, change), key) for market in self._markets]
        given = self._values(key)
        entries: Any = [{**old, key: new} if isinstance(old, Table) else new for old, new in zip(given, moved)]
        return dataclasses.replace(self, **{key: entries})

    @property
    def _today(self) -> Stock:
        return self._markets[self.regime - 1]

    @functools.cached_property
    def _markets(self) -> list[Stock]:
        markets: list[Any] = []
        for rate, dividend_yield, volatility in zip(*map(self._values, ("rate", "dividend_yield", "volatility"))):
            keys = {name: getattr(self, name) for name in STOCK_KEYS} | {"rate": rate, "dividend_yield": dividend_yield}
            keys |= volatility if isinstance(volatility, Table) else {"volatility": volatility}
            markets.append(MARKETS[keys.pop("model", "black-scholes")](**keys))
        return markets

    def _values(self, key: str) -> Sequence[Any]:
        value, count = getattr(self, key), len(self.switching_rates)
        if _is_per_regime(value) and len(value) != count:
            raise InputError(f"{key} has {len(value)} entries, and switching_rates {count} regimes: give one for each")
        return value if _is_per_regime(value) else [value] * count

    @functools.cached_property
    def _switching_keys(self) -> set[str]:
        return {key for key in ("rate", "dividend_yield") if len(set(self._values(key))) > 1}

    @functools.cached_property
    def _yield_discount(self) -> Callable[[float, float], float]:
        return self._expected_discount("dividend_yield")

    def _expected_discount(self, key: str) -> Callable[[float, float], float]:
        """Return (start, end) ↦ E[exp(−∫ c dt)] from today's regime, where c is the rate or the yield named by `key`.

        Going back by Δt between two dates multiplies the vector of all regimes' values by exp(Δt (Q − diag c)).
        """
        rates = [self.curve_through(quotes) for quotes in self._values(key)]
        generator = coupling.generator(self.switching_rates)
        dates = sorted({date for curve in rates for date in curve.dates})
        # For each end: pairs of a date and the vector there, going backwards as far as has been needed.
        known_before = functools.lru_cache(maxsize=8)(lambda end: [(end, np.ones(len(rates)))])

        def step_back(early: float, late: float, values: Array) -> Array:
            integrals = [curve.integral(early, late) for curve in rates]
            return np.asarray(matrix_exponential((late - early) * generator - np.diag(integrals)) @ values)

        @functools.lru_cache(maxsize=8)  # a time step asks for the same times repeatedly
        def discount(start: float, end: float) -> float:
            known, last = known_before(end), bisect.bisect_left(dates, end)
            between = max(last - bisect.bisect_right(dates, start), 0)
            while len(known) <= between:
                date = dates[last - len(known)]
                known.append((date, step_back(date, *known[-1])))
            return float(step_back(min(start, end), *known[between])[self.regime - 1])

        return discount
