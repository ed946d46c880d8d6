"""Barriers under Black–Scholes, and markets whose carry outruns their volatility."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

import stockloan_fem as sl
from benchmarks.accuracy.combined import draws
from benchmarks.accuracy.combined.draws import SIZE, Case, Draw, exact, from_problem, from_tables, rounded, stock
from benchmarks.accuracy.truth_fd import Equation, Estimate, grid, march, refine, sample
from benchmarks.accuracy.truth_fourier import Array, Keys
from benchmarks.accuracy.truth_passage import knock_out


def _by_images(contract: Keys, market: Keys, at: list[float]) -> Case:
    return from_tables(contract, market, at, exact(partial(knock_out, contract, market), at))


def _with_barriers(draw: Draw, contract: Keys, market: Keys) -> tuple[Keys, Keys, list[float]]:
    width = draws.spread(market, contract["maturity"])
    at = draws.spots(draw, width / 2)
    return contract | draws.barriers(draw, at, (0.1 * width, 2 * width)), market, at


def _payoff(contract: Keys) -> Callable[[float, Array], Array]:
    sign = 1 if contract["right"] == "call" else -1
    return lambda t, S: np.maximum(sign * (S - SIZE), 0.0)


def european(draw: Draw) -> Case:
    return _by_images(*_with_barriers(draw, draws.option(draw, years=(0.1, 8.0)), draws.ordinary_market(draw)))


def near(draw: Draw) -> Case:
    """Within 0.02% to 1.5% of the spot, and mostly with days to run."""
    years = draw.choice((1 / 365, 10 / 365), (1 / 365, 10 / 365), (0.03, 1.0))
    contract, market = (
        draws.option(draw, draw.choice("european", "european", "american"), years),
        draws.ordinary_market(draw),
    )
    at = draws.spots(draw, 0.002, SIZE * math.exp(draw.uniform(-0.1, 0.1)))
    contract |= draws.barriers(draw, at, (2e-4, 0.015))
    return (_by_images if contract["exercise"] == "european" else from_tables)(contract, market, at)


def with_exercise(draw: Draw) -> Case:
    """American or Bermudan, and half with dated dividends, which can take the price across a barrier."""
    contract, market = draws.option(draw, draw.choice("american", "american", "bermudan")), draws.ordinary_market(draw)
    market |= draws.dividends(draw, contract["maturity"], (0.01, 0.08)) if draw.chance(0.5) else {}
    return from_tables(*_with_barriers(draw, contract, market))


def moving(draw: Draw) -> Case:
    """One barrier that moves exponentially, along a line or with the seasons, in a user's problem."""
    market, contract = draws.ordinary_market(draw), draws.option(draw, draw.choice("european", "european", "american"))
    T, side, shape = contract["maturity"], draw.choice(1, -1), draw.choice("exponential", "linear", "seasonal")
    width = draws.spread(market, T)
    at = draws.spots(draw, width / 2)
    first = rounded((at[-1] if side > 0 else at[0]) * math.exp(side * width * draw.uniform(0.2, 1.5)))
    pace, rebate = rounded(min(width, 0.6) * draw.uniform(-1, 1) / T), draw.choice(0.0, draw.uniform(0.5, 8.0))
    level = {
        "exponential": lambda t: first * np.exp(pace * t),
        "linear": lambda t: first * (1 + pace * t),
        "seasonal": lambda t: first * (1 + pace * T / 3 * np.sin(2 * np.pi * t)),
    }[shape]

    def problem() -> sl.Problem:
        ends = {"at_upper": sl.Slope(0.0)} | {"at_upper" if side > 0 else "at_lower": sl.Barrier(level, rebate)}
        lower = _payoff(contract) if contract["exercise"] == "american" else None
        return stock(market, states=[sl.State("S", **ends)], maturity=T, payoff=_payoff(contract), lower=lower)

    contract |= {"knock_out_above" if side > 0 else "knock_out_below": first, "rebate": rebate}
    truth: draws.Truth = partial(beside_a_moving_barrier, contract, market, level, at)
    if shape == "exponential" and contract["exercise"] == "european":
        truth = exact(partial(knock_out, contract, market, growth=pace), at)
    return from_problem({"contract": contract, "market": market, "shape": shape, "pace": pace}, problem, at, truth)


def beside_a_moving_barrier(contract: Keys, market: Keys, level: Callable, at: list[float], aim: float) -> Estimate:
    """Finite differences in the price over the barrier."""
    T, sigma, carry = contract["maturity"], market["volatility"], market["rate"] - market["dividend_yield"]
    side, payoff, width = -1 if "knock_out_above" in contract else 1, _payoff(contract), sigma * math.sqrt(T)
    points, strike, end = np.divide(at, level(0.0)), math.log(SIZE / level(T)), 0 if side > 0 else -1
    knots = [0.0, side * (np.abs(np.log(points)).max() + 9 * width + abs(carry) * T)]
    knots += [strike] if 0 < strike / knots[1] < 1 else []

    def solve(refinement: int) -> Array:
        x = np.exp(grid(knots, [(0.0, width / 4), (strike, width)], 60, refinement))
        inside = np.arange(x.size) != end % x.size

        def drift(t: float) -> Array:
            return inside * x * (carry - math.log(level(t + 1e-5) / level(t - 1e-5)) / 2e-5)

        def gain(t: float) -> Array:
            return np.where(inside, payoff(t, x * level(t)), max(contract["rebate"], american * payoff(t, level(t))))

        # The barrier's row is discounted so heavily that its value is the flow's, whatever it was a step ago.
        discount = np.where(inside, market["rate"], 1e16)
        equation = Equation(T, gain(T), lambda t: (sigma * x) ** 2, drift, discount, lambda t: 1e16 * ~inside * gain(t))
        equation.lower = gain if american else None
        return sample(x, march(x, equation, 24, refinement), points)

    american = contract["exercise"] == "american"
    return refine(solve, 6, aim)


def knock_in(draw: Draw) -> Case:
    """By `ValueOf` on the barrier. With the knock-out it makes up the plain option."""
    market, plain = draws.quiet_market(draw) if draw.chance(0.25) else draws.ordinary_market(draw), draws.option(draw)
    contract, _, at = _with_barriers(draw, plain, market)
    contract["rebate"] = 0.0

    def problem() -> sl.Problem:
        inner = stock(market, maturity=plain["maturity"], payoff=_payoff(plain))
        sides = (("at_lower", "knock_out_below"), ("at_upper", "knock_out_above"))
        ends = {end: sl.Barrier(contract[key], sl.ValueOf(inner)) for end, key in sides if key in contract}
        return replace(inner, states=[sl.State("S", **{"at_upper": sl.Slope(0.0)} | ends)], payoff=0.0)

    truth = exact(lambda S: knock_out(plain, market, S) - knock_out(contract, market, S), at)
    return from_problem({"knocked in at": contract, "market": market}, problem, at, truth)


def _under_carry(draw: Draw, exercise: str, barrier: bool, paid: bool = False) -> tuple[Keys, Keys, list[float]]:
    """The strike and the barrier lie along the forward's path, often within a few deviations of its end."""
    market, contract = draws.quiet_market(draw), draws.option(draw, exercise, (0.2, 3.0))
    T = contract["maturity"]
    travel, width = (market["rate"] - market["dividend_yield"]) * T, draws.spread(market, T)

    def along() -> float:
        return travel * draw.choice(1.0, draw.uniform(0.0, 1.4)) + width * draw.uniform(-2, 2)

    at = draws.spots(draw, width, SIZE * math.exp(-along()))
    market |= draws.dividends(draw, T, (0.01, 0.1)) if paid else {}
    if barrier:
        ahead = max(along() * np.sign(travel), width / 4)
        behind = draw.log_uniform(width / 20, 2 * width)
        below, above = (behind, ahead) if travel > 0 else (ahead, behind)
        low = {"knock_out_below": rounded(at[0] * math.exp(-below), 6)}
        high = {"knock_out_above": rounded(at[-1] * math.exp(above), 6)}
        front, back = (high, low) if travel > 0 else (low, high)
        contract |= draw.choice(front, front, front, back, low | high) | {
            "rebate": draw.choice(0.0, draw.uniform(0.5, 8))
        }
    return contract, market, at


def quiet_barrier(draw: Draw) -> Case:
    return _by_images(*_under_carry(draw, "european", barrier=True))


def quiet_exercise(draw: Draw) -> Case:
    return from_tables(*_under_carry(draw, draw.choice("american", "american", "bermudan"), barrier=draw.chance(0.4)))


def quiet_dividends(draw: Draw) -> Case:
    return from_tables(*_under_carry(draw, draw.choice("european", "american"), barrier=draw.chance(0.3), paid=True))
