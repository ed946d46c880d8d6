"""Write a reference value and its doubt for every point of the seeded cases.

    python -m benchmarks.accuracy.truth
    python -m benchmarks.accuracy.truth --seed 2026 --out benchmarks/accuracy/references-tuning.jsonl

The doubt is absolute, in the contract's currency. It is an estimate from convergence and from
cross-checks, not a bound. Nothing here shares code or method with the finite-element pricer.
"""

import argparse
import json
import math
import sys
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy.special import exprel

from benchmarks.accuracy import truth_formulas as formulas
from benchmarks.accuracy import truth_one_factor as one_factor
from benchmarks.accuracy import truth_quantlib
from benchmarks.accuracy.cases import cases
from benchmarks.accuracy.truth_fd import Array
from benchmarks.accuracy.truth_one_factor import Vanilla
from benchmarks.accuracy.truth_two_factor import redeemable_loan

Truth = tuple[Array, Array, str]  # values and doubts per unit of size, and their source
DIFFERENCES = "finite differences, extrapolated"
UNSEEN = 3e-10  # rounding and cut-off ends, which a comparison of levels does not show


def size(contract: dict) -> float:
    """The principal, strike or face."""
    return next(contract[key] for key in ("principal", "strike", "face") if key in contract)


def _exact(values: Iterable[float]) -> Truth:
    value = np.array(list(values))
    return value, 1e-12 * np.maximum(np.abs(value), 1.0), "closed form"


def _differences(value: Array, doubt: Array, source: str = DIFFERENCES) -> Truth:
    return value, doubt + UNSEEN * np.maximum(np.abs(value), 1.0), source


def _vanilla(o: Vanilla, spots: Array) -> Truth:
    plain = not (o.income or o.cash or o.proportional)
    gained, lost = (o.q, o.r) if o.sign > 0 else (o.r, o.q)
    early = (o.american or o.dates) and (gained > 0 or lost < gained)
    if plain and not early:
        return _exact(formulas.black_scholes(o.sign, S, 1.0, o.T, o.r, o.q, o.sigma) for S in spots)
    value, doubt = np.hstack([one_factor.vanilla(o, S) for S in spots])
    if not (plain and o.american):
        return _differences(value, doubt)
    agreed = 0
    for k, S in enumerate(spots):
        other, spread = truth_quantlib.american(o, S)
        spread *= 5  # the engine can be off by several times the change between its resolutions
        gap = abs(other - value[k])
        if gap <= doubt[k] + UNSEEN:
            agreed += 1
            if spread < doubt[k]:
                value[k], doubt[k] = other, max(gap, spread)
        elif spread < gap:  # both look converged, yet they differ
            doubt[k] = gap
    return _differences(value, doubt, f"{DIFFERENCES}; QuantLib's QdFp engine agrees at {agreed} of {len(spots)}")


def _option(contract: dict, market: dict, at: Array) -> Truth:
    K, T, sign = contract["strike"], contract["maturity"], 1 if contract["right"] == "call" else -1
    if market["model"] == "heston":
        value, doubt = np.array([formulas.heston(sign, S / K, v, T, market) for S, v in at]).T
        return value, doubt + 1e-11, "Fourier integral"
    option = Vanilla(
        sign,
        T,
        market["rate"],
        market["dividend_yield"],
        market["volatility"],
        american=contract["exercise"] == "american",
        dates=contract.get("exercise_dates", ()),
        cash=[(t, D / K) for t, D in market.get("cash_dividends", ())],
        proportional=market.get("proportional_dividends", ()),
    )
    return _vanilla(option, at / K)


def _loan(contract: dict, market: dict, at: Array) -> Truth:
    T, dividends, points = contract["maturity"], contract["dividends"], at / contract["principal"]
    rho, sigma = market["rate"] - contract["loan_rate"], market["volatility"]
    delta = 0.0 if dividends == "reinvested" else market["dividend_yield"]
    if T == "perpetual":
        return _exact(formulas.perpetual_call(x, rho, delta, sigma) for x in points)
    if dividends != "accumulated":
        return _vanilla(Vanilla(1, T, rho, delta, sigma, income=delta * (dividends == "borrower")), points)
    if rho < 0:
        return _differences(*redeemable_loan(sigma, rho, delta, T, points), f"two-factor {DIFFERENCES}")
    x, y = points.T
    z = (x + y - math.exp(-rho * T)) / x
    u, doubt = one_factor.traded_account(lambda t: math.exp(-delta * t), sigma, T, z)
    return _differences(x * u, x * doubt, f"one-variable reduction, {DIFFERENCES}")


def _asian(contract: dict, market: dict, at: Array) -> Truth:
    T, r, q, x = contract["maturity"], market["rate"], market["dividend_yield"], at[:, 0] / contract["strike"]

    def shares(t: float) -> float:
        return math.exp(-q * T) * (1 - t / T) * exprel((q - r) * (T - t))

    z = shares(0.0) - math.exp(-r * T) / x
    u, doubt = one_factor.traded_account(shares, market["volatility"], T, z)
    value = x * (u if contract["right"] == "call" else u - z)
    return _differences(value, x * doubt, f"one-variable reduction, {DIFFERENCES}")


def _bond_option(contract: dict, market: dict, at: Array) -> Truth:
    # Rates stay positive and the bond pays nothing, so a call is never exercised early.
    if contract["exercise"] == "european" or contract["right"] == "call":
        return _exact(formulas.cir_option(contract, market, r) / contract["strike"] for r in at)
    return _differences(*one_factor.american_bond_put(contract, market, at))


def _convertible(contract: dict, market: dict, at: Array) -> Truth:
    lognormal = market["reversion_speed"] == 0 and market["elasticity"] == 1
    if lognormal and contract["conversion"] == "european" and "call_price" not in contract:
        return _exact(formulas.lognormal_convertible(contract, market, S) / contract["face"] for S in at)
    return _differences(*one_factor.convertible(contract, market, at))


_SOLVERS = {
    "option": _option,
    "stock-loan": _loan,
    "asian-option": _asian,
    "bond-option": _bond_option,
    "convertible-bond": _convertible,
}


def truth(case: dict) -> dict:
    """The value and doubt at each point of one of the seeded cases, and their source."""
    contract = case["contract"]
    value, doubt, source = _SOLVERS[contract["type"]](contract, case["market"], np.array(case["report"]["at"]))
    return {
        "value": [float(f"{max(v, 0.0) * size(contract):.14g}") for v in value],
        "doubt": [float(f"{d * size(contract):.2g}") for d in doubt],
        "source": source,
    }


def _name(index: int, case: dict) -> str:
    terms = {**case["contract"], "model": "heston" if case["market"]["model"] == "heston" else None}
    keys = ("type", "model", "dividends", "conversion", "exercise", "right")
    return "-".join([f"{index:03d}", *(terms[key] for key in keys if terms.get(key))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--count", type=int, default=320)
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("references.jsonl"))
    arguments = parser.parse_args()
    with arguments.out.open("w", buffering=1) as out:
        for index, case in enumerate(cases(arguments.seed, arguments.count)):
            start = time.perf_counter()
            line = {"name": _name(index, case), "case": case, **truth(case)}
            print(json.dumps(line, allow_nan=False), file=out)
            doubt = max(line["doubt"]) / size(case["contract"])
            print(
                f"{line['name']:40} doubt/size {doubt:.0e} {time.perf_counter() - start:5.1f} s",
                file=sys.stderr,
            )


if __name__ == "__main__":
    main()
