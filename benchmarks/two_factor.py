"""Contracts with two states, at the default tolerance, against outside values.

python -m benchmarks.two_factor
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import QuantLib as ql

import stockloan_fem as sl
from demos import two_stocks
from tests import formulas

REFERENCES = Path(formulas.__file__).with_name("references.json")


def row(name: str, solution: sl.Solution, other: float, source: str) -> None:
    point, seconds = solution.points[0], solution.stats["seconds"]
    figures = f"{point.value:.5f} | {point.error_estimate:.1e} | {other:.5f} | {abs(point.value - other) / 100:.1e}"
    print(f"| {name} | {figures} | {source} | {seconds:.1f} |", flush=True)


def main() -> None:
    print("| Contract, with S = K = 100 | Value | Estimate | Other | Gap / 100 | Other's source | Seconds |")
    print("|---" * 7 + "|")
    put = sl.Option(right="put", strike=100, maturity=1, exercise="european")
    feller = sl.Heston(rate=0.05, reversion_speed=2, level=0.04, volatility=0.3, correlation=-0.7)
    for name, market in (("met", feller), ("broken", replace(feller, reversion_speed=1, volatility=0.8))):
        option = formulas.vanilla("put", 100, 1, "european")
        option.setPricingEngine(ql.AnalyticHestonEngine(formulas.heston_model(market, 100, 0.04), 1e-12, 100000))
        solution = sl.price(put, market, at=[(100, 0.04)])
        row(f"European Heston put, Feller's condition {name}", solution, option.NPV(), "QuantLib, analytic")
    # QuantLib's own grid is no reference here: 1000 steps on 400 × 100 cells are still 1.4e-3 short of their limit.
    (stored,) = (case for case in json.loads(REFERENCES.read_text()) if case["name"] == "heston-american-one-year")
    solution = sl.price(replace(put, exercise="american"), feller, at=[(100, 0.04)])
    row("American Heston put", solution, stored["expect"]["value"][0], "ADI finite differences, extrapolated")
    (a, b), (first, second) = two_stocks.VOLATILITIES, two_stocks.YIELDS
    ratio = np.sqrt(a**2 + b**2 - 2 * two_stocks.CORRELATION * a * b)
    reduced = formulas.american("call", 100, 100, 1, second, first, ratio)
    row("American exchange option", sl.price(two_stocks.exchange(), at=[(100, 100)]), reduced, "One-factor reduction")


if __name__ == "__main__":
    main()
