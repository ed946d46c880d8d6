"""Price seeded cases that combine events, barriers, carry, jumps, regimes, exercise and clauses, against outside truth.

    python -m benchmarks.accuracy.combined --seed N [--kind K ...] [--case I ...] [--truths FILE] [--time-limit 30]

A case depends on its seed, kind and number alone, and `--case` prints its terms and values. Under regimes it is
priced from each of them. Errors are what is left beyond the truth's own doubt.
The exit status is 1 if a target is missed.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy.combined.study import KINDS, Entry, Truths
from benchmarks.accuracy.trials import Trial, complaint, header, on_target, row
from benchmarks.accuracy.truth_fourier import Array


def details(entry: Entry, points: list[Any], right: Array, doubt: Array) -> str:
    found = ", ".join(f"{point.value:.8g} ± {point.error_estimate or 0:.1e}" for point in points)
    truth = ", ".join(f"{value:.8g} ± {within:.0e}" for value, within in zip(right, doubt))
    return f"    {entry.story}\n    found {found or 'nothing'}\n    truth {truth}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("--kind", nargs="+", choices=KINDS, default=list(KINDS), metavar="K", help=", ".join(KINDS))
    parser.add_argument("--case", type=int, nargs="+", metavar="I", help="numbers within each kind, from 0")
    parser.add_argument("--truths", type=Path, metavar="FILE", help="keep the truths here, for later runs")
    parser.add_argument("--time-limit", type=float, default=30.0, help="seconds for each price")
    options = parser.parse_args()
    truths, doubts, trials = Truths(options.truths), [], list[Trial]()
    print(header("Kind", refusals_apart=True))
    for kind in options.kind:
        numbers = options.case or range(KINDS[kind][1])
        for number in numbers:
            entry = Entry.drawn(options.seed, kind, number)
            right, doubt = truths.of(entry)
            trial, points = entry.trial(right, doubt, options.time_limit)
            trials.append(trial)
            doubts.append(doubt.max() / entry.allowed)
            if options.case or trial.missed or trial.given_up:
                print(complaint(trial) or entry.name, details(entry, points, right, doubt), sep="\n", file=sys.stderr)
            elif not trial.covered:
                print(complaint(trial), file=sys.stderr)
        print(row(kind, trials[-len(numbers) :], refusals_apart=True), flush=True)
    print(row("all", trials, refusals_apart=True))
    print(f"\nThe truths' doubt over the tolerance: median {np.median(doubts):.0e}, largest {max(doubts):.2g}")
    return int(not on_target(trials))


if __name__ == "__main__":
    sys.exit(main())
