"""Jumps and regimes, with barriers, with early exercise and without a maturity."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

import stockloan_fem as sl
from benchmarks.accuracy import truth_contracts
from benchmarks.accuracy.combined import draws
from benchmarks.accuracy.combined.draws import SIZE, Case, Draw, from_problem, from_tables, rounded, stock
from benchmarks.accuracy.truth_fourier import Array, Keys, european
from benchmarks.accuracy.truth_passage import Insurer

type Market = Callable[[Draw], Keys]


def jumping(draw: Draw) -> Keys:
    """A fifth have little volatility between their jumps."""
    quiet = {"volatility": draw.uniform(0.02, 0.08)} if draw.chance(0.2) else {}
    return draws.ordinary_market(draw) | quiet | {"jumps": draws.jumps(draw)}


def jumping_often(draw: Draw) -> Keys:
    return draws.ordinary_market(draw) | {"volatility": draw.uniform(0.05, 0.25), "jumps": draws.jumps(draw, (10, 80))}


def switching_and_jumping(draw: Draw) -> Keys:
    return draws.switching_market(draw) | {"jumps": draws.jumps(draw)}


def option(market_of: Market, exercises: tuple[str, ...], barrier_chance: float, draw: Draw) -> Case:
    market = market_of(draw)
    longest = 1.5 if market.get("jumps", {}).get("intensity", 0) > 10 else 3.0
    contract = draws.option(draw, draw.choice(*exercises), (0.05, longest))
    T, width = contract["maturity"], draws.spread(market, contract["maturity"])
    if draw.chance(barrier_chance):
        at = draws.spots(draw, width / 2)
        return from_tables(contract | draws.barriers(draw, at, (0.05 * width, 2 * width)), market, at)
    at = draws.spots(draw, width)
    if contract["exercise"] != "european":
        return from_tables(contract, market | (draws.dividends(draw, T, (0.01, 0.08)) if draw.chance(0.25) else {}), at)

    def values(panels: int) -> list[float]:
        regimes = [market | today for today in draws.todays(market)]
        return [european(contract["right"], SIZE, T, today, S, panels) for today in regimes for S in at]

    return from_tables(contract, market, at, draws.two_resolutions(values, 100, 160))


def perpetual(markets: tuple[Market, ...], draw: Draw) -> Case:
    """A lender's loan, or an American put as a user's problem."""
    market, at = draw.choice(*markets)(draw), draws.spots(draw, 0.4, 1.15 * SIZE)
    if draw.chance(0.5):
        market["dividend_yield"] = np.round(np.add(market["dividend_yield"], 0.015), 6).tolist()
        contract = {"type": "stock-loan", "principal": SIZE, "loan_rate": draw.uniform(0.03, 0.13)}
        contract |= {"maturity": "perpetual", "dividends": "lender"}
        return from_tables(contract, market, [[S] for S in at])

    def gain(t: float, S: Array) -> Array:
        return np.maximum(SIZE - S, 0.0)

    def put(regime: int) -> tuple[sl.Problem]:
        terms = {"maturity": math.inf, "payoff": gain, "lower": gain}
        if "switching_rates" not in market:
            return (stock(market, **terms),)
        keys = ("rate", "dividend_yield", "volatility")
        each = [stock(market | dict(zip(keys, own)), **terms) for own in zip(*(market[key] for key in keys))]
        return (sl.regimes(each, market["switching_rates"], regime + 1),)

    contract = {"right": "put", "strike": SIZE, "maturity": math.inf, "exercise": "american"}
    subjects = [partial(put, regime) for regime in range(len(draws.todays(market)))]
    return Case(
        {"contract": contract, "market": market}, subjects, at, partial(truth_contracts.option, contract, market, at)
    )


def ruin(draw: Draw) -> Case:
    """The chance that an insurer's surplus falls below zero, with a value at that end or with a barrier there."""
    intensity, claim, loading = draw.log_uniform(0.5, 10.0), draw.log_uniform(0.3, 5.0), draw.uniform(0.1, 0.6)
    noise = draw.choice(0.0, rounded(claim * math.sqrt(intensity) * draw.uniform(0.2, 1.2)))
    insurer = Insurer(rounded((1 + loading) * intensity * claim), intensity, claim, noise)
    T, side = (
        draw.choice(math.inf, *(rounded(draw.log_uniform(2, 40) / intensity) for _ in range(2))),
        draw.choice("value", "barrier"),
    )
    at = sorted(rounded(claim * draw.log_uniform(0.2, 8.0)) for _ in range(draw.choice(1, 2)))

    def problem() -> sl.Problem:
        low = {"at_lower": sl.Value(1.0)} if side == "value" else {"lower": -math.inf, "at_lower": sl.Barrier(0.0, 1.0)}
        claims = sl.Jumps(intensity, lambda z: (z < 0) * np.exp(-np.abs(z) / claim) / claim, False, False)
        surplus = sl.State("u", at_upper=sl.Value(0.0), **low)
        return sl.Problem(
            states=[surplus], maturity=T, drift=insurer.premium, volatility=noise, payoff=0.0, jumps=claims
        )

    terms = vars(insurer) | {"T": T, "side": side}
    return from_problem(terms, problem, at, lambda aim: insurer.ruin(np.array(at), T), scale=1.0)
