"""Options and loans under regimes, jumps and dividends by finite differences, from the tables of a case file.

Values and their doubts are arrays [regime, point]. Levels are added until the doubt is under `aim`, or costs too much.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.accuracy.truth_fd import Estimate, exercised, grid, refine, sample
from benchmarks.accuracy.truth_fourier import Array, Keys
from benchmarks.accuracy.truth_jumps import mean_factor
from benchmarks.accuracy.truth_switching import GAP, Claim, Dynamics, march, steady

LOG_RARE = 20.0  # the domain is left with a chance of exp(−LOG_RARE)
MOST_WORK = 6e7  # nodes times steps, on one level


def dynamics_of(market: Keys) -> Dynamics:
    switching = np.array(market.get("switching_rates", [[0.0]]), float)
    rate, paid, volatility = (
        market.get(key, 0.0) + np.zeros(len(switching)) for key in ("rate", "dividend_yield", "volatility")
    )
    return Dynamics(rate, paid, volatility, switching - np.diag(switching.sum(axis=1)), market.get("jumps"))


def reach(dynamics: Dynamics, years: float, side: int) -> float:
    """How far the log of the price gets upwards (1) or downwards (−1), by Chernoff's bound in the worst regime.

    Upwards each path counts by its price, as it does for a call.
    """
    jumps, powers = dynamics.jumps, np.geomspace(0.1, 1e5, 300)
    if jumps and jumps["law"] == "lognormal":
        powers = powers[powers < 5 / math.hypot(jumps["mean"], jumps["deviation"])]
    elif jumps:
        powers = powers[powers < (jumps["up_decay"] - 1 if side > 0 else jumps["down_decay"])]
    s = side * powers + (side > 0)
    exponent = (np.outer(s, dynamics.growth) + np.outer(s * (s - 1) / 2, dynamics.volatility**2)).max(axis=1)
    if jumps:
        exponent += dynamics.intensity * np.array([mean_factor(jumps, power) - 1 for power in s])
    return float(np.min((LOG_RARE + years * np.maximum(exponent, 0.0)) / powers))


def _nodes(claim: Claim, knots: Sequence[float], centres: list[tuple[float, float]], cells: int, level: int) -> Array:
    """From knots and centres in the log of the price."""
    x = np.exp(grid(knots, centres, cells, level))
    beyond = [claim.below * (1 - GAP), claim.above * (1 + GAP)]
    return np.sort(np.append(x, [node for node in beyond if x[0] < node < x[-1]]))


def value(
    dynamics: Dynamics, claim: Claim, spots: Array, corners: Sequence[float], aim: float, held: float | None = None
) -> Estimate:
    """In each regime and at each spot. `corners` are where the value may be rough, and `held` is today's y, if any.

    If the claim has dates, `corners` must also say where these send the spots.
    """
    if math.isinf(claim.maturity):
        return _perpetual(dynamics, claim, spots, corners, aim)
    T, z, quiet = claim.maturity, np.log(spots), dynamics.volatility.min()
    deviation, drift = quiet * math.sqrt(T), np.abs(dynamics.growth).max()
    layer = min(deviation, quiet**2 / max(drift, 1e-9))  # the width of a boundary layer
    barriers = [math.log(level) for level in (claim.below, claim.above) if 0 < level < math.inf]
    rough = np.log([corner for corner in corners if corner > 0])
    visited = np.append(z, rough if claim.dates else [])
    low, high = visited.min() - reach(dynamics, T, -1), visited.max() + reach(dynamics, T, 1)
    if claim.dates:
        low = min(low, -16.0)  # a payment in cash can take the price all the way to zero
    elif not (dynamics.jumps or claim.successor):
        low, high = max(low, math.log(max(claim.below, 1e-300))), min(high, math.log(claim.above))
    marks = sorted({round(mark, 14) for mark in (*barriers, *rough) if low + 1e-6 < mark < high - 1e-6})
    centres = [(z.mean(), deviation + drift * T + np.ptp(z))] * 2
    centres += [(barrier, layer / 2) for barrier in barriers] + [(corner, layer) for corner in rough]
    # Where drift outruns diffusion, a front crosses the domain, and needs cells and steps all along its way.
    crossings = drift * T / deviation
    cells = round(40 + 10 * len(centres) + 12 * crossings)
    steps = round(12 + 4 * crossings + 3 * T * (dynamics.intensity - dynamics.switching.diagonal().min()))
    lines = 1
    if held is not None:
        cells, steps, lines = cells // 2, max(steps - 5, 7), 5
        gathered = max(dynamics.paid.max() * T * spots.max(), 1e-3)
        top = (held + gathered * math.exp(0.6 * (high - z.max()))) * math.exp(max(dynamics.rate.max(), 0.0) * T)
        # On a barrier under the debt, the payment has a corner where x + y reaches the debt.
        covered = [1 - claim.below] if claim.below and 0 < 1 - claim.below < top else []
        y_centres = [(held, 2 * gathered), *((corner, min(gathered, corner) / 4) for corner in covered)]
        lines += 4 * len(covered)

    def solve(level: int) -> Array:
        x = _nodes(claim, [low, *marks, high], centres, cells, level)
        y = np.zeros(1) if held is None else grid([0.0, *covered, top], y_centres, lines, level)
        (u,) = deque(march(dynamics, claim, x, y, steps, level), maxlen=1)
        today = u[:, 0] if held is None else CubicSpline(y, u, axis=1)(held)
        return np.array([sample(x[claim.alive(x)], values[claim.alive(x)], spots) for values in today])

    work = cells * lines * (steps + 6 * len(claim.dates)) * dynamics.rate.size * (1 + bool(dynamics.jumps))
    return refine(solve, int(math.log(MOST_WORK / work, 4 if held is None else 8)), aim)


def _perpetual(dynamics: Dynamics, claim: Claim, spots: Array, corners: Sequence[float], aim: float) -> Estimate:
    marks = np.log([level for level in (*corners, claim.below, claim.above) if 0 < level < math.inf])
    width = min(dynamics.volatility.min() ** 2 / np.abs(dynamics.growth).max(), 0.5)
    centres = [(0.0, 0.5), *((mark, width) for mark in marks)]
    last = [np.array([1.0]), np.ones((dynamics.rate.size, 1))]

    def solve(level: int) -> Array:
        # A few more cells on each level keep the free boundary from sticking to one node.
        x = _nodes(claim, [-32.0, *marks, 24.0], centres, (150 + level) * 2**level, 0)
        u = steady(dynamics, claim, x, np.array([np.interp(x, last[0], held) > 0.5 for held in last[1]]))
        last[:] = x, u > claim.payoff(x, np.zeros(1)) + 1e-13 * np.abs(u)
        return np.array([sample(x[claim.alive(x)], values[claim.alive(x)], spots) for values in u])

    return refine(solve, 7, aim)


def moved(claim: Claim, x: Array, values: Array, landing: Array) -> Array:
    """The values where a date sends each node. A node that lands on a barrier gets the mean of both sides."""
    alive = claim.alive(x)
    within = CubicSpline(x[alive], values[..., alive], axis=-1)(np.clip(landing, x[alive][0], x[alive][-1]))
    landing = np.maximum(landing, 1e-300)
    share = np.mean([claim.alive(landing * (1 + side * 10 * GAP)) for side in (-1, 1)], axis=0)
    return share * within + (1 - share) * claim.beyond(landing, np.zeros(1), None)


def larger(x: Array, values: Array, gain: Array) -> Array:
    """Exercise on one date, in every regime."""
    return np.array([[exercised(x, lines[0], gain)] for lines in values])


def option(contract: Keys, market: Keys, spots: Sequence[float], aim: float) -> Estimate:
    """A maturity may be infinite. No two dividends or exercise dates fall on one day."""
    K, sign = contract["strike"], 1 if contract["right"] == "call" else -1
    american, points = contract["exercise"] == "american", np.divide(spots, K)
    claim = Claim(
        contract["maturity"],
        payoff=lambda x, y: np.maximum(sign * (x - 1), 0.0),
        exercise=(lambda x, y: sign * (x - 1)) if american else None,
        below=contract.get("knock_out_below", 0.0) / K,
        above=contract.get("knock_out_above", math.inf) / K,
        beyond=lambda x, y, successor: contract.get("rebate", 0.0) / K,
    )

    def ex_dividend(kept: float, cash: float, x: Array, values: Array) -> Array:
        values = moved(claim, x, values, kept * x - cash)
        return larger(x, values, sign * (x - 1)) if american else values

    dates = {t: lambda x, values: larger(x, values, sign * (x - 1)) for t in contract.get("exercise_dates", ())}
    drops = [(t, 1.0, cash / K) for t, cash in market.get("cash_dividends", ())]
    drops += [(t, 1 - part, 0.0) for t, part in market.get("proportional_dividends", ())]
    corners, lowest = [1.0], points.min()
    for t, kept, cash in sorted(drops):
        dates[t], lowest = partial(ex_dividend, kept, cash), max(kept * lowest - cash, 1e-3)
        corners += [(level + cash) / kept for level in (claim.below, claim.above) if 0 < level < math.inf]
        corners += [cash] if cash > 0.1 else []
    corners += [lowest] if drops else []
    values, doubts = value(dynamics_of(market), replace(claim, dates=dates), points, corners, aim / K)
    return K * values, K * doubts


def loan(contract: Keys, market: Keys, points: Sequence[Sequence[float]], aim: float) -> Estimate:
    """At inception. The states and the value are in units of the debt, so that the rate is r − γ.

    All points have the same I. Accumulated dividends with a cap go with no other clause, and with no jumps.
    """
    K, rule, dynamics = contract["principal"], contract["dividends"], dynamics_of(market)
    cap, due = contract.get("cap", math.inf) / K, contract.get("margin_call", 0.0)
    ratio, penalty = contract.get("liquidation_ratio", math.inf), contract.get("liquidation_penalty", 0.0)
    T = math.inf if contract["maturity"] == "perpetual" else contract["maturity"]
    spots, held = np.array(points)[:, 0] / K, points[0][1] / K if rule == "accumulated" else None
    summed = held is not None and "cap" in contract
    paid = dynamics.paid * (rule != "reinvested")
    dynamics = replace(dynamics, rate=dynamics.rate - contract["loan_rate"], paid=paid, summed=summed)

    def owing(debt: float) -> Claim:
        def equity(x: Array, y: Array) -> Array:
            return np.minimum(x + (not summed) * y, cap) - debt

        return Claim(
            T,
            payoff=lambda x, y: np.maximum(equity(x, y), 0.0),
            exercise=equity,
            below=debt / ratio,
            beyond=lambda x, y, successor: np.maximum(equity(x, y) - penalty * debt, 0.0),
            earns_dividends=rule == "borrower",
        )

    def called(x: Array, y: Array, successor: Array) -> Array:
        return np.where(x <= sold.below, sold.beyond(x, y, None), np.maximum(successor - due, 0.0))

    claim = sold = owing(1.0)
    corners = [1.0, *([cap] if cap < math.inf else [])]
    if due:
        claim = replace(claim, below=1.0, beyond=called, successor=owing(1 - due))
        corners += [1 - due, (1 - due) / ratio]
    values, doubts = value(dynamics, claim, spots + summed * (held or 0.0), corners, aim / K, held)
    return K * values, K * doubts
