"""Seeded contracts with dates, curves, CEV, barriers, loan clauses and convertible terms, against independent values.

    python -m benchmarks.accuracy.terms [--seed 7] [--each 6] [--tolerances 1e-4 1e-5]

The references are closed forms, QuantLib and trees. Tolerances are parts of the principal, strike or face.
The exit status is 1 if a target is missed.
"""

import argparse
import datetime
import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql
from numpy.random import Generator
from scipy.stats import ncx2, norm

import stockloan_fem as sl
from benchmarks.accuracy.trials import complaint, header, judge, on_target, row
from benchmarks.accuracy.truth_one_factor import Vanilla
from benchmarks.accuracy.truth_quantlib import american
from benchmarks.accuracy.truth_trees import Array, Tree

SPOTS = [0.85, 1.0, 1.15]
DAY_COUNTS = {
    "actual/365": ql.Actual365Fixed(),
    "actual/360": ql.Actual360(),
    "actual/actual": ql.ActualActual(ql.ActualActual.ISDA),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
}


class Case(NamedTuple):
    """Every strike, principal and face is 1."""

    contract: Any
    market: Any
    at: Any
    right: Any
    doubt: Any = 1e-10


def _usual(random: Generator) -> tuple[float, float, float, float]:
    """A maturity, a rate, a yield and a volatility."""
    years, rate, paid, volatility = random.uniform([0.25, 0.0, 0.0, 0.12], [4.0, 0.09, 0.05, 0.55]).tolist()
    return years, rate, paid, volatility


def _side(random: Generator) -> tuple[str, int]:
    return ("call", 1) if random.random() < 0.5 else ("put", -1)


def _american(sign: int, T: float, r: float, q: float, sigma: float) -> Array:
    return np.transpose([american(Vanilla(sign=sign, T=T, r=r, q=q, sigma=sigma), S) for S in SPOTS])


def dates(random: Generator) -> Case:
    (years, r, q, sigma), (right, sign) = _usual(random), _side(random)
    start = datetime.date(2026, 1, 1) + datetime.timedelta(int(random.integers(1500)))
    end, count = start + datetime.timedelta(int(365 * years)), str(random.choice(list(DAY_COUNTS)))
    T = DAY_COUNTS[count].yearFraction(ql.Date.from_date(start), ql.Date.from_date(end))
    option = sl.Option(right=right, strike=1, start=start, maturity=end, day_count=count, exercise="american")
    return Case(
        option, sl.BlackScholes(rate=r, dividend_yield=q, volatility=sigma), SPOTS, *_american(sign, T, r, q, sigma)
    )


def curves(random: Generator) -> Case:
    """Where the rate, the yield and the variance all keep step with one clock, only its reading at maturity counts."""
    (T, r, q, sigma), (right, sign) = _usual(random), _side(random)
    times = T * np.append(np.sort(random.uniform(0.05, 0.95, 3)), 1.0)
    pace = np.cumsum(random.uniform(0.3, 2.0, 4) * np.diff(times, prepend=0.0)) / times
    rate, paid, volatility = (
        np.column_stack([times, mean]).tolist() for mean in (r * pace, q * pace, sigma * pace**0.5)
    )
    market = sl.BlackScholes(rate=rate, dividend_yield=paid, volatility=volatility)
    option = sl.Option(right=right, strike=1, maturity=T, exercise="american")
    return Case(option, market, SPOTS, *_american(sign, T * pace[-1], r, q, sigma))


def cev(random: Generator) -> Case:
    """Schroder (1989)."""
    (T, r, q, sigma), power = _usual(random), random.uniform(0.15, 0.9)
    growth, S = 2 * (r - q) * power * T, np.array(SPOTS)
    variance = sigma**2 * T * -math.expm1(-growth) / growth * power**2
    strike, spot = math.exp(-growth) / variance, S ** (2 * power) / variance
    right = S * math.exp(-q * T) * ncx2.sf(strike, 1 / power + 2, spot) - math.exp(-r * T) * ncx2.cdf(
        spot, 1 / power, strike
    )
    market = sl.CEV(rate=r, dividend_yield=q, volatility=sigma, elasticity=1 - power)
    return Case(sl.Option(right="call", strike=1, maturity=T, exercise="european"), market, SPOTS, right)


def european_barrier(random: Generator) -> Case:
    """Reiner and Rubinstein (1991), as QuantLib has it."""
    (years, r, q, sigma), (right, sign), below = _usual(random), _side(random), random.random() < 0.5
    level, rebate = random.uniform(0.6, 0.84) if below else random.uniform(1.16, 1.6), random.choice([0.0, 0.05])
    today, days, count = ql.Date(1, 1, 2025), int(365 * years), DAY_COUNTS["actual/365"]
    ql.Settings.instance().evaluationDate = today
    paid, rate = (ql.YieldTermStructureHandle(ql.FlatForward(today, x, count)) for x in (q, r))
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), sigma, count))
    kind, payoff = ql.Barrier.DownOut if below else ql.Barrier.UpOut, ql.PlainVanillaPayoff(sign, 1.0)
    theirs, values = ql.BarrierOption(kind, level, rebate, payoff, ql.EuropeanExercise(today + days)), []
    for S in SPOTS:
        process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(S)), paid, rate, volatility)
        theirs.setPricingEngine(ql.AnalyticBarrierEngine(process))
        values.append(theirs.NPV())
    keys: dict[str, Any] = {"knock_out_below" if below else "knock_out_above": level, "rebate": rebate}
    option = sl.Option(right=right, strike=1, maturity=days / 365, exercise="european", **keys)
    return Case(option, sl.BlackScholes(rate=r, dividend_yield=q, volatility=sigma), SPOTS, values)


def american_barriers(random: Generator) -> Case:
    (T, r, q, sigma), (right, sign), rebate = _usual(random), _side(random), random.uniform(0, 0.05)
    tree, at = Tree(T, sigma, r - q, r), [-2, 0, 2]
    below, above = tree.level(-int(random.integers(3, 14))), tree.level(int(random.integers(3, 14)))

    def terms(t: float, x: Array, value: Array) -> Array:
        return np.maximum(np.where(_reached(x, below) | _reached(above, x), rebate, value), sign * (x - 1))

    keys: dict[str, Any] = {"knock_out_below": below, "knock_out_above": above, "rebate": rebate}
    option = sl.Option(right=right, strike=1, maturity=T, exercise="american", **keys)
    market = sl.BlackScholes(rate=r, dividend_yield=q, volatility=sigma)
    return Case(option, market, list(map(tree.level, at)), *tree.values(np.zeros_like, terms, at, np.zeros_like))


def _reached(low: Any, high: Any) -> Any:
    return low <= high * (1 + 1e-9)


def loan(clause: str, random: Generator) -> Case:
    """In units of the debt. Accumulated dividends have no yield here, so that I is certain and one state will do."""
    (T, r, q, sigma), gamma = _usual(random), random.uniform(0.02, 0.14)
    rule = str(random.choice(["lender", "reinvested", "borrower", "accumulated"]))
    q, held = (0.0, 0.0 if clause == "cap" else 0.1) if rule == "accumulated" else (q, 0.0)
    tree = Tree(T, sigma, r - gamma - (0.0 if rule == "reinvested" else q), r - gamma)
    at, level = [1, 3, 5], tree.level(-int(random.integers(1, 9)))
    cap, penalty = tree.level(2) / level if clause == "cap" else math.inf, random.uniform(0, 0.2)
    debts = np.array([[1.0], [level]] if clause == "margin_call" else [[1.0]])

    def terms(t: float, x: Array, value: Array) -> Array:
        equity = np.minimum(x + held * math.exp((r - gamma) * t), cap) - debts
        if clause == "liquidation":
            value = np.where(_reached(x, level), np.maximum(equity - penalty, 0.0), value)
        if clause == "margin_call":
            value[0] = np.where(_reached(x, 1.0), np.maximum(np.maximum(value, equity)[1] - (1 - level), 0.0), value[0])
        return np.asarray(np.maximum(value, equity))

    keys: dict[str, Any] = {
        "cap": {"cap": cap},
        "liquidation": {"liquidation_ratio": 1 / level, "liquidation_penalty": penalty},
        "margin_call": {"margin_call": 1 - level},
    }
    contract = sl.StockLoan(principal=1, loan_rate=gamma, maturity=T, dividends=rule, **keys[clause])
    points = [(tree.level(units), held) if rule == "accumulated" else tree.level(units) for units in at]
    values = tree.values(lambda x: 0 * debts * x, terms, at, lambda x: q * x * (rule == "borrower"))
    return Case(contract, sl.BlackScholes(rate=r, dividend_yield=q, volatility=sigma), points, *values)


def risky_convertible(random: Generator) -> Case:
    """Converted only at maturity, it is a risky bond and a call."""
    (T, r, q, sigma), (hazard, recovery, coupon) = _usual(random), random.uniform(0, [0.08, 0.6, 0.04])
    times, S, risky, spread = T * np.arange(1, 5) / 4, np.array(SPOTS), r + hazard, sigma * math.sqrt(T)
    d = (np.log(S / (1 + coupon)) + (risky - q) * T) / spread + spread / 2
    call = S * math.exp(-q * T) * norm.cdf(d) - (1 + coupon) * math.exp(-risky * T) * norm.cdf(d - spread)
    bond = (
        coupon * np.exp(-risky * times).sum()
        + math.exp(-risky * T)
        - recovery * hazard * math.expm1(-risky * T) / risky
    )
    keys: dict[str, Any] = {"coupons": [[t, coupon] for t in times], "recovery": recovery}
    contract = sl.ConvertibleBond(face=1, conversion_ratio=1, maturity=T, conversion="european", **keys)
    market = sl.BlackScholes(rate=r, dividend_yield=q, volatility=sigma, hazard_rate=hazard)
    return Case(contract, market, SPOTS, bond + call)


def callable_convertible(random: Generator) -> Case:
    """Its dated coupon and its put come before the call's window, so that the call's corner stays on a node."""
    (T, r, q, sigma), (hazard, coupon, put) = _usual(random), random.uniform([0, 0, 0.9], [0.05, 0.05, 1.05])
    tree, at = Tree(T, sigma, r - q + hazard, r + hazard), [-3, 0, 3]
    call = tree.level(int(random.integers(2, 8)))

    def terms(t: float, x: Array, value: Array) -> Array:
        value = np.minimum(value, call) if T / 2 - 1e-9 < t < T else value
        if abs(t - T / 4) < 1e-9:
            value = np.maximum(np.maximum(value, x), put) + coupon
        return np.asarray(np.maximum(value, x))

    keys: dict[str, Any] = {
        "coupons": [[T / 4, coupon]],
        "puts": [[T / 4, put]],
        "call_price": call,
        "call_from": T / 2,
    }
    contract = sl.ConvertibleBond(face=1, conversion_ratio=1, maturity=T, conversion="american", recovery=0.4, **keys)
    market = sl.BlackScholes(rate=r, dividend_yield=q, volatility=sigma, hazard_rate=hazard)
    return Case(
        contract, market, list(map(tree.level, at)), *tree.values(np.ones_like, terms, at, lambda x: 0.4 * hazard)
    )


FAMILIES: dict[str, Callable[[Generator], Case]] = {
    "dates": dates,
    "curves": curves,
    "CEV": cev,
    "European barrier": european_barrier,
    "American barriers": american_barriers,
    **{f"loan with {clause}": partial(loan, clause) for clause in ("cap", "liquidation", "margin_call")},
    "risky convertible": risky_convertible,
    "callable convertible": callable_convertible,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--each", type=int, default=6, help="cases of each family")
    parser.add_argument("--tolerances", type=float, nargs="+", default=[1e-4, 1e-5])
    options, trials, doubts = parser.parse_args(), [], []
    print(header("Family"))
    for place, (name, draw) in enumerate(FAMILIES.items()):
        for number in range(options.each):
            contract, market, at, right, doubt = draw(np.random.default_rng([options.seed, place, number]))
            doubts.append(np.max(doubt))
            for tolerance in options.tolerances:
                price = partial(sl.price, contract, market, at=at, tolerance=tolerance, time_limit=30)
                trials.append(judge(f"{name} {number} at {tolerance:g}", price, tolerance, right, doubt))
        print(row(name, trials[-options.each * len(options.tolerances) :]), flush=True)
    print(row("all", trials))
    print(f"\nThe references' own doubt: median {np.median(doubts):.0e}, largest {max(doubts):.0e}")
    for line in filter(None, map(complaint, trials)):
        print(line, file=sys.stderr)
    return int(not on_target(trials))


if __name__ == "__main__":
    sys.exit(main())
