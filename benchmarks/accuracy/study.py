"""Price the seeded cases at several tolerances, and hold the prices and estimates against independent references.

    python -m benchmarks.accuracy.study [--references FILE] [--tolerances 1e-4 1e-5] [--every 10]

Tolerances are parts of each contract's principal, strike or face. The exit status is 1 if a target is missed.
"""

import argparse
import json
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import stockloan_fem as sl
from stockloan_fem.io.case import build_case

REFERENCES = Path(__file__).with_name("references.jsonl")


@dataclass(frozen=True)
class Trial:
    """Errors are what is left beyond the reference's own doubt, and a case counts by its worst point."""

    name: str
    two_factor_loan: bool
    tolerance: float
    given_up: bool
    missed: bool  # silently
    covered: bool  # every point's error is under its estimate
    share: float  # of the tolerance that the error takes
    seconds: float


def read(path: Path = REFERENCES) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_text().splitlines()]


def trial(reference: dict[str, Any], tolerance: float) -> Trial:
    case = build_case(reference["case"])
    allowed = tolerance * case.contract.problem(case.market).scale
    name, loan = reference["name"], reference["case"]["contract"].get("dividends") == "accumulated"
    began = time.perf_counter()
    try:
        points = sl.price(case.contract, case.market, at=case.report.at, tolerance=allowed).points
    except sl.SolveError as error:
        print(f"{name} at {tolerance:g}: {error}", file=sys.stderr)
        return Trial(name, loan, tolerance, True, False, False, np.nan, time.perf_counter() - began)
    errors = np.abs(np.array([point.value for point in points]) - reference["value"]) - reference["doubt"]
    covered = bool((errors <= [point.error_estimate for point in points]).all())
    share = max(float(errors.max()), 0.0) / allowed
    return Trial(name, loan, tolerance, False, share > 1, covered, share, time.perf_counter() - began)


def row(label: str, trials: Sequence[Trial]) -> str:
    priced, seconds = [t for t in trials if not t.given_up], [t.seconds for t in trials]
    cells = [
        label,
        len(trials),
        sum(t.missed for t in trials),
        f"{np.mean([t.covered for t in priced]):.1%}",
        len(trials) - len(priced),
        f"{max(t.share for t in priced):.2f}",
        f"{np.median(seconds):.3f}",
        f"{max(seconds):.1f}",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--references", type=Path, default=REFERENCES)
    parser.add_argument("--tolerances", type=float, nargs="+", default=[1e-3, 1e-4, 1e-5, 1e-6])
    parser.add_argument("--every", type=int, default=1, help="take only every so-manieth case")
    options = parser.parse_args()
    references, trials = read(options.references)[:: options.every], []
    print("| Tolerance | Cases | Silent misses | Error under estimate | Given up | Worst error / tolerance", end="")
    print(" | Median s | Slowest s |\n" + "|---" * 8 + "|")
    for tolerance in options.tolerances:
        trials += [trial(reference, tolerance) for reference in references]
        print(row(f"{tolerance:g}", trials[-len(references) :]), flush=True)
    if loans := [t for t in trials if t.two_factor_loan]:
        print(row("two-factor loans", loans))
    print(row("all", trials))
    for t in trials:
        if t.missed or not (t.covered or t.given_up):
            print(
                f"{t.name} at {t.tolerance:g}: error {t.share:.3f} of the tolerance, over its estimate", file=sys.stderr
            )
    covered, given_up = np.mean([t.covered for t in trials if not t.given_up]), np.mean([t.given_up for t in trials])
    return int(any(t.missed for t in trials) or covered < 0.95 or given_up >= 0.01)


if __name__ == "__main__":
    sys.exit(main())
