"""Contracts in any market for a stock, by simulation and Longstaff and Schwartz's regression.

Markets and contracts are the tables of a case file. Curves' knots and dividends must fall on the ends of steps. Where
finite differences can check it, a value on a stock of 100 is up to 0.08 too low, since the rule for exercise is not
quite the best.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.accuracy.truth_fourier import Array, Keys
from benchmarks.accuracy.truth_jumps import mean_factor

STEPS, PATHS = 100, 100_000


class Moment(NamedTuple):
    """All paths on one date, before its dividends."""

    t: float
    S: Array
    discount: Array
    paid: Array  # the dividends so far, discounted to today
    shares: Array  # that one has become by reinvestment
    area: Array  # the integral of S
    peak: Array  # of the diffusion in the last step
    surprise: Array  # the discounted sum of the unexpected gains, a martingale that serves as a control variate
    factors: list[Array]  # the market's other states


def _mean_over(entry: Any, start: float, end: float, power: int = 1) -> float:
    """The mean of a number's or a curve's power between two times."""
    if not isinstance(entry, list):
        return entry**power
    times, quotes = np.array([[0.0, 0.0], *entry]).T
    return float(np.diff(np.interp([start, end], times, times * quotes**power))[0] / (end - start))


def _by_regime(market: Keys, key: str) -> list[Any]:
    entry, count = market.get(key, 0.0), len(market.get("switching_rates", [0]))
    return entry if count > 1 and isinstance(entry, list) else [entry] * count


def _jump_factors(jumps: Keys, years: float, random: Generator) -> Array:
    """With the mean 1."""
    counts = random.poisson(jumps["intensity"] * years, PATHS)
    if jumps["law"] == "lognormal":
        logs = random.normal(counts * jumps["mean"], np.sqrt(counts) * jumps["deviation"])
    else:
        ups = random.binomial(counts, jumps["up_probability"])
        logs = random.gamma(ups) / jumps["up_decay"] - random.gamma(counts - ups) / jumps["down_decay"]
    return np.exp(logs - jumps["intensity"] * years * (mean_factor(jumps) - 1))


def _reverted(x: Array, model: Keys, years: float, shock: Array) -> Array:
    """Euler's step. A square-root process is truncated at zero."""
    size = x if model["model"] == "vasicek" else np.maximum(x, 0.0)
    noise = model["volatility"] * (1.0 if model["model"] == "vasicek" else np.sqrt(size))
    return x + model["reversion_speed"] * (model["level"] - size) * years + noise * np.sqrt(years) * shock


def simulate(market: Keys, start: Keys, years: float, random: Generator) -> Iterator[Moment]:
    """`start` has today's S, v and r."""
    S, v, r = (np.full(PATHS, start[name]) for name in "Svr")
    discount, shares, (paid, area, surprise) = np.ones(PATHS), np.ones(PATHS), np.zeros((3, PATHS))
    switching, dt = np.array(market.get("switching_rates", [[0.0]])), years / STEPS
    regime, hazard = np.zeros(PATHS, int), market.get("hazard_rate", 0.0)
    variances = [market] if market["model"] == "heston" else _by_regime(market, "volatility")

    def now(key: str, power: int = 1) -> Array:
        return np.array([_mean_over(entry, t, end, power) for entry in _by_regime(market, key)])[regime]

    def partner(model: Keys) -> Array:
        rho = model.get("correlation", 0.0)
        return rho * shock + np.sqrt(1 - rho**2) * random.standard_normal(PATHS)

    for t, end in pairwise(np.linspace(0.0, years, STEPS + 1).round(12)):
        part, cash = (dict(market.get(key, ())).get(t, 0.0) for key in ("proportional_dividends", "cash_dividends"))
        dividend, shock = np.minimum(part * S + cash, S), random.standard_normal(PATHS)
        S, paid, shares = S - dividend, paid + discount * dividend, shares / (1 - part)
        if isinstance(variances[0], dict):
            variance = np.maximum(v, 0.0)
            v = np.choose(regime, [_reverted(v, model, dt, partner(model)) for model in variances])
        elif market["model"] == "local-volatility":
            variance = np.interp(S, market["prices"], market["volatility"][0]) ** 2
        else:
            variance = now("volatility", 2) * np.maximum(S, 1e-9) ** (2 * market.get("elasticity", 1) - 2)
        if isinstance(market["rate"], dict):
            before, r = r, _reverted(r, market["rate"], dt, partner(market["rate"]))
            rate = (before + r) / 2
        else:
            rate = now("rate")
        yields = now("dividend_yield")
        expected = S * np.exp((rate - yields) * dt)
        if market["model"] == "mean-reverting-cev":
            expected = S + (market["level"] - S) * -np.expm1(-market["reversion_speed"] * dt)
        move = np.sqrt(variance * dt) * shock - variance * dt / 2
        # The highest point of a Brownian bridge.
        peak = expected * np.exp((move + np.sqrt(move**2 + 2 * variance * dt * random.exponential(size=PATHS))) / 2)
        later = expected * np.exp(move + hazard * dt) * (random.exponential(size=PATHS) > hazard * dt)
        later *= _jump_factors(market["jumps"], dt, random) if "jumps" in market else 1.0
        paid, shares = paid - discount * S * np.expm1(-yields * dt), shares * np.exp(yields * dt)
        discount, area = discount * np.exp(-rate * dt), area + (S + later) / 2 * dt
        S, surprise = later, surprise + discount * (later - expected)
        moves = (random.random(PATHS)[:, None] > dt * switching.cumsum(axis=1)[regime]).sum(axis=1)
        regime = np.where(moves < len(switching), moves, regime)
        yield Moment(end, S, discount, paid, shares, area, peak, surprise, [v, r, regime])


def _payments(contract: Keys, moment: Moment) -> tuple[Array, Array, Array]:
    """What ending now pays, the least that maturity pays, and what has been paid already, all discounted."""
    nothing = np.zeros(PATHS)
    if contract["type"] == "convertible-bond":
        return moment.discount * moment.S, moment.discount * contract["face"] * (moment.S > 0), nothing
    if contract["type"] != "stock-loan":
        underlying = moment.area / moment.t if contract["type"] == "asian-option" else moment.S
        return moment.discount * (contract["strike"] - underlying), nothing, nothing
    rule, debt = contract["dividends"], contract["principal"] * np.exp(contract["loan_rate"] * moment.t)
    equity = moment.discount * (moment.S * (moment.shares if rule == "reinvested" else 1.0) - debt)
    return equity + moment.paid * (rule == "accumulated"), nothing, moment.paid * (rule == "borrower")


def by_simulation(contract: Keys, paths: list[Moment]) -> float:
    """Options are puts. A convertible has no coupons, and is called once its one share is worth the call price."""
    gain, least, received = _payments(contract, paths[-1])
    value, surprise = np.maximum(gain, least) + received, paths[-1].surprise
    for moment in reversed(paths) if contract.get("exercise") != "european" else ():
        gain, least, received = _payments(contract, moment)
        stop = np.zeros(PATHS, bool)
        tempted = np.flatnonzero((gain > least) & (moment.S < contract.get("call_price", np.inf)))
        if moment is not paths[-1] and tempted.size > 100:
            x = 1 / (1 + moment.S[tempted] / 100)
            others = [factor[tempted] for factor in (*moment.factors, moment.paid) if np.ptp(factor)]
            basis = [x**k for k in range(7)] + [other * x**k for other in others for k in range(3)]
            columns = np.column_stack([*basis, (surprise - moment.surprise)[tempted]])
            fitted = np.linalg.lstsq(columns.T @ columns, columns.T @ (value - received - gain)[tempted], 1e-15)[0]
            stop[tempted] = columns[:, :-1] @ fitted[:-1] < 0
        value = np.where(stop, gain + received, value)
        if call := contract.get("call_price"):
            called = np.maximum(moment.peak, moment.S) >= call
            value, stop = (
                np.where(called, np.where(moment.peak >= call, moment.discount * call, gain), value),
                stop | called,
            )
        surprise = np.where(stop, moment.surprise, surprise)
    return float(np.polyfit(surprise, value, 1)[1])
