"""The time to a given true error, beside the peers, as ratios within one run.

python -m benchmarks.speed [PLOT.png]
"""

import subprocess
import sys
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql
from matplotlib.figure import Figure

from benchmarks import timing
from benchmarks.peers.fd_stock_loan import solve
from tests import formulas

LOAN, PUT = "loan-rate-below", "put-short"
type Curve = list[tuple[float, float]]  # true error and seconds


def finite_differences(level: float, extrapolated: bool = False) -> Any:
    S, I = np.array(timing.REFERENCES[LOAN]["case"]["report"]["at"]).T
    fine = solve(0.4, 0.05, 0.03, 0.09, 0.7, 3.0, level)[0].ev(S, I)
    return (4 * fine - finite_differences(level - 1)) / 3 if extrapolated else fine


def quantlib(engine: Any, *settings: Any) -> list[float]:
    option = formulas.vanilla("put", 100.0, 0.25, "american")
    option.setPricingEngine(engine(formulas.process(100.0, 0.1, 0.0, 0.2), *settings))
    return [option.NPV()]


def curves() -> dict[str, dict[str, Curve]]:
    grids = [(100, 100), (500, 200), (2000, 400), (8000, 800), (32000, 1600), (40000, 2400), (64000, 3200)]
    fixed_point = ql.QdFpAmericanEngine
    schemes = fixed_point.fastScheme(), fixed_point.accurateScheme()
    levels = [1, 2, 3, 3.5, 4, 4.25, 4.5, 5]
    return {
        LOAN: {
            "stockloan-fem": [timing.ours(LOAN, {"tolerance": 10.0**-k}, 6) for k in (3, 4, 5, 6, 7)],
            "finite differences": [timing.theirs(LOAN, partial(finite_differences, level)) for level in levels],
            "finite differences with Richardson": [
                timing.theirs(LOAN, partial(finite_differences, level, True)) for level in (1, 2, 3, 4, 5)
            ],
        },
        PUT: {
            "stockloan-fem": [timing.ours(PUT, {"tolerance": 10.0**-k}, 20) for k in (2, 3, 4, 5, 6)],
            "QuantLib's finite differences": [
                timing.theirs(PUT, partial(quantlib, ql.FdBlackScholesVanillaEngine, *grid), 2) for grid in grids
            ],
            "QuantLib's integral equation": [
                timing.theirs(PUT, partial(quantlib, fixed_point, scheme), 20) for scheme in schemes
            ],
        },
    }


def draw(found: dict[str, dict[str, Curve]], path: str) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    titles = "Stock loan, K = 0.7: worst of six points", "American put, K = 100"
    for axes, title, methods in zip(figure.subplots(1, 2), titles, found.values()):
        for label, curve in methods.items():
            axes.loglog(*np.array(curve).T[::-1], "o-", label=label)
        axes.set(title=title, xlabel="seconds", ylabel="true error")
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=110)


def row(task: str, ours: float, peer: str, theirs: float) -> None:
    print(f"| {task} | {ours:.3g} | {peer} | {theirs:.3g} | {theirs / ours:.3g} |", flush=True)


def main() -> None:
    print("| Task | Our seconds | Peer | Its seconds | Ratio |\n" + "|---" * 5 + "|")
    script = [sys.executable, timing.ROOT / "benchmarks" / "peers" / "plain_dolfinx.py", "100"]
    step = float(subprocess.run(script, capture_output=True, text=True, env=timing.QUIET).stdout.split()[-1])
    row("The paper's loan", timing.ours(LOAN, timing.paper(64, 3000), 3)[1], "plain DOLFINx", 3000 * step)
    one, two = (timing.ours(LOAN, timing.paper(256, 300), 3, ranks)[1] for ranks in (1, 2))
    row("263,169 unknowns on two ranks", two, "one rank", one)
    found = curves()
    for name, task, within in ((LOAN, "The loan to 1e-6", 1e-6), (PUT, "The put to 1e-5", 1e-5)):
        (_, own), *peers = found[name].items()
        for peer, curve in peers:  # we are asked for the tolerance; a peer is given its cheapest good enough grid
            row(task, own[3][1], peer, min(seconds for error, seconds in curve if error <= within))
        print(f"(our true errors {[f'{e:.1e}' for e, _ in own]} in {[round(s, 3) for _, s in own]} s)", file=sys.stderr)
    if sys.argv[1:]:
        draw(found, sys.argv[1])


if __name__ == "__main__":
    main()
