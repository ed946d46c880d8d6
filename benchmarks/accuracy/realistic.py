"""Time seeded contracts in two states, with clauses, jumps and regimes, at the default tolerance.

    python -m benchmarks.accuracy.realistic --seed N [--count 200] [--case I ...] [--finer FILE]

No outside value exists for most of them. With `--finer`, each is also solved to a tenth of the tolerance, and held
against that value, which is kept in the file. The exit status is 1 if a price misses silently, or if under 99% of the
contracts reach the tolerance within ten seconds.
"""

import argparse
import json
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

import stockloan_fem as sl
from benchmarks.accuracy.combined import draws
from benchmarks.accuracy.combined.draws import SIZE, Draw, rounded
from benchmarks.accuracy.trials import Trial, complaint, header, judge, row
from benchmarks.accuracy.truth_fourier import Keys
from stockloan_fem.io.cases.case import build_case

TOLERANCE, SECONDS = 1e-5 * SIZE, 10.0
FINER, SECONDS_FOR_FINER = 0.1, 30.0
#: In turn: the contract, and the market's further state.
FAMILIES = (
    *[("accumulated loan", "")] * 4,
    *[(contract, state) for contract in ("loan", "option") for state in ("heston", "heston", "rate")],
    ("convertible", "heston"),
    ("convertible", "rate"),
    ("asian", ""),
)


def draw_market(draw: Draw, state: str, years: float, dividends: str) -> tuple[Keys, list[float]]:
    """The market, and today's level of its further state. `dividends` is the loan's rule for them."""
    market, further = draws.ordinary_market(draw) | {"dividend_yield": draw.uniform(0.005, 0.05)}, []
    if state == "heston":  # Feller's condition is broken in about half
        market |= {"model": "heston", "reversion_speed": draw.uniform(0.5, 4.0), "level": draw.uniform(0.03, 0.16)}
        market |= {"volatility": draw.uniform(0.2, 1.0), "correlation": draw.uniform(-0.9, 0.1)}
        further.append(draw.uniform(0.02, 0.16))
    if state == "rate":
        model, noise = draw.choice(("vasicek", 0.02), ("cir", 0.12))
        rate = {"model": model, "reversion_speed": draw.log_uniform(0.05, 1.0), "level": draw.uniform(0.02, 0.07)}
        market["rate"] = rate | {"volatility": draw.uniform(noise / 4, noise), "correlation": draw.uniform(-0.5, 0.5)}
        further.append(draw.uniform(0.01, 0.07))
    if draw.chance(0.25):
        keys = "reversion_speed", "level", "volatility", "correlation"
        calm, stressed = market["volatility"], rounded(market["volatility"] * draw.uniform(1.3, 2.0))
        if state == "heston":
            calm = {"model": "heston"} | {key: market.pop(key) for key in keys}
            stressed = calm | {"level": rounded(calm["level"] * draw.uniform(1.5, 3.0))}
        switching = [[0.0, draw.log_uniform(0.1, 3.0)], [draw.log_uniform(0.5, 8.0), 0.0]]
        market |= {"model": "regime-switching", "volatility": [calm, stressed], "switching_rates": switching}
    if draw.chance(0.35):
        market["jumps"] = draws.jumps(draw, (0.1, 3.0))
    if dividends != "reinvested" and draw.chance(0.25):
        gap = draw.choice(0.25, 0.5, 1.0)
        times = np.arange(draw.uniform(0.02, gap), years, gap).round(3).tolist()
        market["cash_dividends"] = [[t, rounded(SIZE * gap * market["dividend_yield"])] for t in times]
        market["dividend_yield"] = 0.0
    return market, further


def draw_loan(draw: Draw, dividends: str) -> tuple[Keys, list[float]]:
    """The contract, and its own states at the point."""
    contract = {"type": "stock-loan", "principal": SIZE, "loan_rate": draw.uniform(0.03, 0.12), "dividends": dividends}
    cap, call = {"cap": rounded(SIZE * draw.uniform(1.5, 2.5))}, {"margin_call": draw.uniform(0.1, 0.4)}
    sale = {"liquidation_ratio": draw.uniform(1.02, 1.3), "liquidation_penalty": draw.uniform(0.0, 0.1)}
    contract |= {"maturity": draw.log_uniform(0.5, 5.0)} | draw.choice({}, cap, cap, call, call, sale, call | sale)
    held = [draw.choice(0.0, 0.0, draw.uniform(1.0, 10.0))] if dividends == "accumulated" else []
    return contract, [rounded(SIZE / draw.uniform(0.55, 0.95)), *held]


def draw_option(draw: Draw) -> tuple[Keys, list[float]]:
    contract = draws.option(draw, draw.choice("american", "american", "bermudan", "european"))
    spot = rounded(SIZE * draw.uniform(0.85, 1.15))
    if contract["exercise"] == "european" or draw.chance(0.25):
        contract |= draws.barriers(draw, [spot], (0.1, 0.4))
    return contract, [spot]


def draw_convertible(draw: Draw) -> tuple[Keys, list[float]]:
    years, coupon = draw.choice(3, 4, 5), draw.uniform(0.5, 4.0)
    contract = {"type": "convertible-bond", "face": SIZE, "conversion_ratio": 1.0, "maturity": float(years)}
    contract |= {"conversion": "american", "coupons": [[float(year + 1), coupon] for year in range(years)]}
    if draw.chance(0.6):
        contract |= {"call_price": rounded(SIZE * draw.uniform(1.05, 1.4)), "call_from": draw.choice(1.0, 2.0)}
    if draw.chance(0.4):
        contract["puts"] = [[years - 1.0, SIZE]]
    return contract, [rounded(SIZE * draw.uniform(0.6, 1.1))]


def draw_case(seed: int, number: int) -> tuple[str, Keys]:
    """The family's name, and the tables of a case file."""
    draw, (kind, state) = Draw([seed, number]), FAMILIES[number % len(FAMILIES)]
    if "loan" in kind:
        contract, point = draw_loan(draw, draw.choice("lender", "borrower", "reinvested") if state else "accumulated")
    elif kind == "asian":
        contract = draws.option(draw, draw.choice("european", "european", "american"), (0.25, 2.0))
        contract, point = contract | {"type": "asian-option"}, [rounded(SIZE * draw.uniform(0.9, 1.1))] * 2
    else:
        contract, point = {"option": draw_option, "convertible": draw_convertible}[kind](draw)
    market, further = draw_market(draw, state, contract["maturity"], contract.get("dividends", ""))
    return f"{kind} {state}".strip(), {"contract": contract, "market": market, "report": {"at": [point + further]}}


def price(tables: Keys, **settings: float) -> sl.Solution:
    case = build_case(tables)
    return sl.price(case.contract, case.market, at=case.report.at, **settings)


def finer_value(tables: Keys, path: Path) -> tuple[float, float]:
    """A value and its error estimate. If time runs out, they are those of the best level."""
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    for known, value, estimate in map(json.loads, lines):
        if known == tables:
            return value, estimate
    try:
        solution = price(tables, tolerance=FINER * TOLERANCE, time_limit=SECONDS_FOR_FINER)
    except sl.ToleranceError as error:
        solution = error.solution
    value, estimate = solution.points[0].value, solution.points[0].error_estimate
    with path.open("a", encoding="utf-8") as file:
        print(json.dumps([tables, value, estimate]), file=file)
    return value, estimate


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--case", type=int, nargs="+", metavar="I")
    parser.add_argument("--finer", type=Path, metavar="FILE")
    options, trials = parser.parse_args(), defaultdict(list[Trial])
    for number in options.case or range(options.count):
        family, tables = draw_case(options.seed, number)
        right, doubt = finer_value(tables, options.finer) if options.finer else (0.0, np.inf)
        trial = judge(f"case {number}", partial(price, tables, time_limit=3 * SECONDS), TOLERANCE, right, doubt)
        trials[family].append(trial)
        if options.case or complaint(trial) or trial.seconds > SECONDS:
            print(complaint(trial) or trial.name, f"({trial.seconds:.1f} s)", json.dumps(tables), file=sys.stderr)
    everything = [trial for family in trials.values() for trial in family]
    print(header("Family"), *(row(*family) for family in trials.items()), row("all", everything), sep="\n")
    in_time = np.mean([trial.seconds <= SECONDS and not trial.given_up for trial in everything])
    print(f"\n{in_time:.1%} reached the tolerance within {SECONDS:g} s")
    return int(in_time < 0.99 or any(trial.missed for trial in everything))


if __name__ == "__main__":
    sys.exit(main())
