"""Price seeded cases under jumps, regimes and stochastic rates, and hold them against Fourier and series values.

    python -m benchmarks.accuracy.markets [--seed 7] [--count 40] [--tolerances 1e-5]

The contracts are those with such a value: European options, and American calls and loans that never end early.
Tolerances are parts of the strike. With two states they are ten times wider, and with three a hundred times.
The exit status is 1 if a price misses its tolerance without saying so.
"""

import argparse
import math
import sys
from functools import partial
from typing import Any

import numpy as np

import stockloan_fem as sl
from benchmarks.accuracy.trials import Trial, complaint, header, judge, row
from benchmarks.accuracy.truth_fourier import Keys, european, merton_call
from stockloan_fem.io.cases.case import build_case

STRIKE = 100.0
FAMILIES = (
    *("merton", "kou", "regimes", "regimes merton", "regimes kou"),
    *("heston merton", "vasicek", "cir kou", "regimes vasicek", "heston vasicek"),
)


def draw_market(family: str, random: np.random.Generator) -> tuple[Keys, list[float]]:
    """The market, and today's level of its further states."""

    def draw(low: float, high: float, count: Any = None) -> Any:
        return np.round(random.uniform(low, high, count), 4).tolist()

    market = {"model": "black-scholes", "rate": draw(0, 0.08), "dividend_yield": draw(0, 0.04)}
    market, further = market | {"volatility": draw(0.1, 0.5)}, []
    if "regimes" in family:
        count = int(random.integers(2, 4))
        rates = np.round(10 ** random.uniform(-1, 2.5) * random.uniform(0.2, 1, (count, count)), 3)
        market |= {"model": "regime-switching", "rate": draw(0, 0.1, count), "volatility": draw(0.1, 0.7, count)}
        market |= {"switching_rates": (rates * (1 - np.eye(count))).tolist(), "regime": int(random.integers(count)) + 1}
        market |= {"dividend_yield": draw(0, 0.04, count)}
    if "heston" in family:
        market |= {"model": "heston", "reversion_speed": draw(0.5, 4), "level": draw(0.03, 0.16)}
        market |= {"volatility": draw(0.1, 0.6), "correlation": draw(-0.8, 0.2)}
        further.append(draw(0.03, 0.16))
    for model, noise in (("vasicek", 0.03), ("cir", 0.15)):
        if model in family:
            market["rate"] = {"model": model, "reversion_speed": draw(0.1, 1.5), "level": draw(0.02, 0.07)}
            market["rate"] |= {"volatility": draw(noise / 4, noise)}
            market["rate"] |= {"correlation": draw(-0.6, 0.6)} if family == "vasicek" else {}
            further.append(draw(0.01, 0.08))
    intensity = round(10 ** random.uniform(-1, 0.8), 3)
    size = 0.5 / max(intensity, 1.0) ** 0.5
    if "merton" in family:
        market["jumps"] = {"law": "lognormal", "mean": draw(-1.5 * size, size / 2), "deviation": draw(0.02, size)}
    if "kou" in family:
        market["jumps"] = {"law": "double-exponential", "up_probability": draw(0.05, 0.6)}
        market["jumps"] |= {"up_decay": draw(1.2 / size, 6 / size), "down_decay": draw(0.8 / size, 5 / size)}
    if "jumps" in market:
        market["jumps"]["intensity"] = intensity
    return market, further


def draw_case(number: int, seed: int) -> tuple[str, Keys, list[float], list[float]]:
    """Its name, its tables, the right values and their doubt."""
    random, family = np.random.default_rng([seed, number]), FAMILIES[number % len(FAMILIES)]
    market, further = draw_market(family, random)
    kind = ("put", "call", "loan", "american")[number // len(FAMILIES) % 4]
    if kind in ("loan", "american") and "vasicek" in family:  # a rate that may be negative makes early exercise pay
        kind = "put" if kind == "loan" else "call"
    years, strike = round(10 ** random.uniform(-0.8, 0.6), 3), STRIKE
    contract = {"type": "option", "right": kind, "strike": strike, "maturity": years, "exercise": "european"}
    if kind in ("put", "call"):
        market["proportional_dividends"] = [[round(years / 3, 3), 0.04]] if random.random() < 0.3 else []
    else:
        market["dividend_yield"] = 0.0
        contract |= {"right": "call", "exercise": "american"}
    if kind == "loan":  # with no dividends, and a debt that grows more slowly than money, it is a European call
        rate = -0.01 if further else float(np.min(market["rate"])) / 2
        contract = {"type": "stock-loan", "principal": strike, "loan_rate": rate, "maturity": years}
        contract["dividends"], strike = "lender" if further else "accumulated", strike * math.exp(rate * years)
    points = [[spot, *further] for spot in np.round(STRIKE * random.uniform(0.7, 1.4, 3), 2).tolist()]
    price = partial(european, "put" if kind == "put" else "call", strike, years, market)
    values = [price(point) for point in points]
    others = [price(point, panels=240) for point in points]
    if family == "merton" and kind != "put" and not market.get("proportional_dividends"):
        others = [merton_call(strike, years, market, spot) for (spot,) in points]
    at = [[spot, 0.0] for (spot,) in points] if contract.get("dividends") == "accumulated" else points
    tables = {"contract": contract, "market": market, "report": {"at": at}}
    return f"{number}: {kind} under {family}", tables, values, np.abs(np.subtract(values, others)).tolist()


def trial(number: int, seed: int, tolerance: float, **settings: Any) -> Trial:
    name, tables, values, doubts = draw_case(number, seed)
    case = build_case(tables)
    allowed = STRIKE * tolerance * 10 ** (len(tables["report"]["at"][0]) - 1)
    price = partial(sl.price, case.contract, case.market, at=case.report.at, tolerance=allowed, **settings)
    return judge(f"{name} at {tolerance:g}", price, allowed, values, doubts)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--tolerances", type=float, nargs="+", default=[1e-5])
    parser.add_argument("--time-limit", type=float, default=30.0, help="seconds for each case")
    options, missed = parser.parse_args(), False
    print(header("Tolerance"))
    for tolerance in options.tolerances:
        trials = [trial(k, options.seed, tolerance, time_limit=options.time_limit) for k in range(options.count)]
        print(row(f"{tolerance:g}", trials), flush=True)
        for line in filter(None, map(complaint, trials)):
            print(line, file=sys.stderr)
        missed |= any(t.missed for t in trials)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
