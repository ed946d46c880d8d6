"""Price seeded problems written as researchers write them, and hold the prices against their exact values.

    python -m benchmarks.accuracy.own_models [--seed 2] [--count 600] [--only KIND|NAME ...] [--time-limit 120]

The library was developed on seeds 1 and 2, so report another. The exit status is 1 if a target is missed.
"""

import argparse
import sys
from collections import defaultdict
from functools import partial

import stockloan_fem as sl
from benchmarks.accuracy.own_cases import KINDS, Case, cases
from benchmarks.accuracy.trials import Trial, complaint, header, judge, on_target, row

DEFAULT_SEED, COUNT, TIME_LIMIT = 2, 600, 120.0
DOUBT = 1e-10  # of the scale: rounding in the formulas, and quadrature over time


def trial(case: Case, time_limit: float = TIME_LIMIT) -> Trial:
    model = case.model
    allowed = case.tolerance * model.problem.scale
    price = partial(sl.price, model.problem, at=model.at, tolerance=allowed, time_limit=time_limit)
    right = [model.exact(point) for point in model.at]
    return judge(f"{case.name} at {case.tolerance:g}", price, allowed, right, DOUBT * model.problem.scale)


def describe(case: Case) -> str:
    problem = case.model.problem
    return f"    {case.model.story}; T = {problem.maturity:g}; scale {problem.scale:g}; at {case.model.at}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=DEFAULT_SEED)
    parser.add_argument("--count", type=int, default=COUNT)
    parser.add_argument("--only", nargs="+", help=f"names or numbers of cases, or kinds: {', '.join(KINDS)}")
    parser.add_argument("--time-limit", type=float, default=TIME_LIMIT, help="seconds for each case")
    options = parser.parse_args()
    chosen = cases(options.seed, options.count)
    if options.only:
        chosen = [case for case in chosen if {case.kind, case.name, case.name.split("-")[0]} & set(options.only)]
    if not chosen:
        parser.error(f"no case is chosen: give a name such as 001-payoff, or one of {', '.join(KINDS)}")
    by_kind: dict[str, list[Trial]] = defaultdict(list)
    for case in chosen:
        by_kind[case.kind].append(trial(case, options.time_limit))
        if line := complaint(by_kind[case.kind][-1]):
            print(line, describe(case), sep="\n", file=sys.stderr, flush=True)
    trials = [t for group in by_kind.values() for t in group]
    print(header("Kind"), *(row(kind, by_kind[kind]) for kind in KINDS if kind in by_kind), sep="\n")
    print(row("all", trials))
    return int(not on_target(trials))


if __name__ == "__main__":
    sys.exit(main())
