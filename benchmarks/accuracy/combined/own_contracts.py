"""Contracts written as docs/extending.md shows, in markets with carry, jumps or regimes."""

import math
from functools import partial
from typing import Any

import numpy as np

from benchmarks.accuracy.combined import draws, jumps
from benchmarks.accuracy.combined.draws import SIZE, Case, Draw, rounded
from benchmarks.accuracy.truth_fixings import Return, staying_below
from benchmarks.accuracy.truth_fourier import Array, Keys
from benchmarks.accuracy.truth_switching import Claim
from stockloan_fem import checks, kinds
from stockloan_fem.contracts.contract import Contract
from stockloan_fem.contracts.terms import AFTER, Rule, Terms, Trigger
from stockloan_fem.markets.formulas import Formula, S, grown, maximum, minimum
from stockloan_fem.markets.market import MARKETS, StockMarket


@checks.record
class FlooredShare(Contract):
    """The larger of the share and a growing floor, at any time. It is called once the share is far above the floor."""

    maturity: float = checks.key(kinds.TIME, "T")
    floor_growth: float = checks.key(kinds.RATE, "How fast the floor grows")
    call_ratio: float = checks.key(kinds.POSITIVE, "The share over the floor at which it is called")

    def terms(self, market: StockMarket) -> Terms:
        payment = maximum(S, grown(SIZE, self.floor_growth))
        return Terms(
            maturity=self.maturity,
            payoff=payment,
            lower=payment,
            above=Trigger(grown(SIZE * self.call_ratio, self.floor_growth), S),
            far_slope=1.0,
            kinks=[SIZE * math.exp(self.floor_growth * self.maturity)],
            growth=self.floor_growth,
            scale=SIZE,
        )


@checks.record
class Autocallable(Contract):
    """On each date it is repaid with its coupons if the share is above `call_level`. At maturity the holder bears
    the share's whole fall if it is below `protection`."""

    maturity: float = checks.key(kinds.TIME, "T")
    observations: float = checks.key(kinds.POSITIVE, "How many dates, with the maturity")
    call_level: float = checks.key(kinds.PRICE, "At which it is repaid")
    protection: float = checks.key(kinds.PRICE, "Below which the capital is at risk")
    coupon: float = checks.key(kinds.AMOUNT, "A year")

    def terms(self, market: StockMarket) -> Terms:
        def called(t: float, otherwise: Any) -> Formula:
            return Formula(np.where, Formula(np.greater, S, self.call_level), SIZE + self.coupon * t, otherwise)

        times = [self.maturity * k / self.observations for k in range(1, int(self.observations))]
        capital = Formula(np.where, Formula(np.greater, S, self.protection), SIZE, minimum(S, SIZE))
        return Terms(
            maturity=self.maturity,
            payoff=called(self.maturity, capital),
            dates=[(t, Rule(called(t, AFTER))) for t in times],
            far_slope=0.0,
            kinks=[self.protection, self.call_level],
            scale=SIZE,
        )


def _market(draw: Draw) -> Keys:
    return draw.choice(draws.ordinary_market, draws.quiet_market, jumps.jumping, draws.switching_market)(draw)


def _case(contract: partial[Contract], market: Keys, at: list[float], truth: draws.Truth) -> Case:
    def subject(today: Keys) -> tuple:
        return contract(), MARKETS[market["model"]](**{k: v for k, v in (market | today).items() if k != "model"})

    terms = {"contract": contract.keywords, "market": market}
    return Case(terms, [partial(subject, today) for today in draws.todays(market)], at, truth)


def floored_share(draw: Draw) -> Case:
    market, T, growth = _market(draw), draw.log_uniform(0.3, 3.0), draw.uniform(0.0, 0.08)
    width = draws.spread(market, T)
    at = draws.spots(draw, width / 2)
    ratio = rounded(max(at[-1] / SIZE, 1.0) * math.exp(width * draw.uniform(0.2, 1.5)), 6)

    def payment(x: Array, y: Array) -> Array:
        return np.maximum(x, 1.0)

    claim = Claim(T, payment, payment, above=ratio, beyond=lambda x, y, successor: x)
    contract = partial(FlooredShare, maturity=T, floor_growth=growth, call_ratio=ratio)
    deflated = market | {"rate": np.subtract(market["rate"], growth)}
    return _case(contract, market, at, draws.by_differences(deflated, claim, at, [1.0]))


def _part_above(x: Array, level: float) -> Array:
    """The part of the two cells beside each node that lies above a level, which is itself a node."""
    left, right = np.append(x[0], x[:-1]), np.append(x[1:], x[-1])
    return np.clip((right - level) / (right - left), 0.0, 1.0)


def autocallable(draw: Draw) -> Case:
    market, T, count = _market(draw), draw.choice(1.0, 2.0, 3.0), draw.choice(2, 4, 6, 12)
    level, protection, coupon = draw.uniform(0.95, 1.1), draw.uniform(0.55, 0.85), draw.uniform(0.04, 0.12)
    keys = {"call_level": rounded(SIZE * level), "protection": rounded(SIZE * protection), "coupon": SIZE * coupon}

    def called(t: float, x: Array, otherwise: Array) -> Array:
        return otherwise + _part_above(x, level) * (1 + coupon * t - otherwise)

    def by_quadrature(spot: float, order: int) -> float:
        x, value, alive = spot / SIZE, 0.0, 1.0
        laws = staying_below(Return.over(T / count, market), count, level / x, protection / x, order)
        for t, law in zip(T * np.arange(1, count + 1) / count, laws):
            growth, chances = law
            value += math.exp(-market["rate"] * t) * (1 + coupon * t) * (alive - chances.sum())
            alive = chances.sum()
        capital = np.where(x * growth > protection, 1.0, x * growth)
        return SIZE * (value + math.exp(-market["rate"] * T) * chances @ capital)

    dates = {T * k / count: partial(called, T * k / count) for k in range(1, count)}
    claim = Claim(T, lambda x, y: called(T, x, x + _part_above(x, protection) * (1 - x)), dates=dates)
    contract = partial(Autocallable, maturity=T, observations=count, **keys)
    at = draws.spots(draw, 0.12, 0.95 * SIZE)
    if {"jumps", "switching_rates"} & set(market):
        return _case(contract, market, at, draws.by_differences(market, claim, at, [protection, level]))
    return _case(contract, market, at, draws.two_resolutions(lambda n: [by_quadrature(S, n) for S in at], 4, 6))
