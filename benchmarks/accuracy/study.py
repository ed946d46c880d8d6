"""Price the seeded cases at several tolerances, and hold the prices and estimates against independent references.

    python -m benchmarks.accuracy.study [--references FILE] [--tolerances 1e-4 1e-5] [--every 10]

Tolerances are parts of each contract's principal, strike or face. The exit status is 1 if a target is missed.
The default references (seed 7) are for reporting and tests. Tune constants on references-tuning.jsonl (seed 2026) only.
"""

import argparse
import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

import stockloan_fem as sl
from benchmarks.accuracy.trials import Trial, complaint, header, judge, on_target, row
from stockloan_fem.io.cases.case import build_case

REFERENCES = Path(__file__).with_name("references.jsonl")


def read(path: Path = REFERENCES) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_text().splitlines()]


def trial(reference: dict[str, Any], tolerance: float) -> Trial:
    case = build_case(reference["case"])
    allowed = tolerance * case.contract.problem(case.market).scale
    price = partial(sl.price, case.contract, case.market, at=case.report.at, tolerance=allowed)
    return judge(f"{reference['name']} at {tolerance:g}", price, allowed, reference["value"], reference["doubt"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--references", type=Path, default=REFERENCES)
    parser.add_argument("--tolerances", type=float, nargs="+", default=[1e-3, 1e-4, 1e-5, 1e-6])
    parser.add_argument("--every", type=int, default=1, help="take only every so-manieth case")
    options = parser.parse_args()
    references, trials = read(options.references)[:: options.every], []
    print(header("Tolerance"))
    for tolerance in options.tolerances:
        trials += [trial(reference, tolerance) for reference in references]
        print(row(f"{tolerance:g}", trials[-len(references) :]), flush=True)
    if loans := [t for t in trials if "accumulated" in t.name]:
        print(row("two-factor loans", loans))
    print(row("all", trials))
    for line in filter(None, map(complaint, trials)):
        print(line, file=sys.stderr)
    return int(not on_target(trials))


if __name__ == "__main__":
    sys.exit(main())
