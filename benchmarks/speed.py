"""The time to a given true error, beside the peers, as ratios within one run.

python -m benchmarks.speed [PLOT.png]
"""

import itertools
import subprocess
import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql
from matplotlib.figure import Figure

import stockloan_fem as sl
from benchmarks import timing
from benchmarks.peers import adi_heston
from benchmarks.peers.fd_stock_loan import solve
from tests import formulas

LOAN, PUT, SURFACE, HESTON = "loan-rate-below", "put-short", "loan-surface", "heston-american"
type Curve = list[tuple[float, float]]  # true error and seconds


def finite_differences(level: float, extrapolated: bool = False, name: str = LOAN) -> Any:
    S, I = np.array(timing.REFERENCES[name]["case"]["report"]["at"]).T
    fine = solve(0.4, 0.05, 0.03, 0.09, 0.7, 3.0, level)[0].ev(S, I)
    return (4 * fine - finite_differences(level - 1, name=name)) / 3 if extrapolated else fine


def quantlib(engine: Any, *settings: Any) -> list[float]:
    option = formulas.vanilla("put", 100.0, 0.25, "american")
    option.setPricingEngine(engine(formulas.process(100.0, 0.1, 0.0, 0.2), *settings))
    return [option.NPV()]


def splitting(level: float, steps: int) -> Any:
    S, v = np.array(timing.REFERENCES[HESTON]["case"]["report"]["at"]).T
    return adi_heston.solve(10.0, 0.25, 0.1, 0.0, 5.0, 0.16, 0.9, 0.1, level, steps).ev(S, v)


def quantlib_heston(*grid: int) -> Any:
    """For one of the ten points only. The references stand in for the others."""
    market = sl.Heston(rate=0.1, reversion_speed=5, level=0.16, volatility=0.9, correlation=0.1)
    option, values = formulas.vanilla("put", 10.0, 0.25, "american"), [*timing.REFERENCES[HESTON]["expect"]["value"]]
    option.setPricingEngine(ql.FdHestonVanillaEngine(formulas.heston_model(market, 10.0, 0.0625), *grid))
    values[2] = option.NPV()
    return values


def cheapest(name: str, within: float, solves: Iterable[Callable[[], Any]]) -> float:
    """The seconds of the first of these that is accurate enough."""
    return timing.theirs(name, next(solve for solve in solves if timing.error(name, solve()) <= within))[1]


def surface_and_heston() -> None:
    task, seconds = "The loan at 280 points to 7e-6", timing.ours(SURFACE, {"tolerance": 7e-6}, 3)[1]
    for peer, extrapolated in (("finite differences", False), ("finite differences with Richardson", True)):
        solves = (partial(finite_differences, level, extrapolated, SURFACE) for level in np.arange(3, 7, 0.25))
        row(task, seconds, peer, cheapest(SURFACE, 7e-6, solves))
    task, seconds = "The Heston put to 1e-4", timing.ours(HESTON, {"tolerance": 1e-4}, 3)[1]
    grids = (400, 400, 25), (600, 400, 25), (600, 400, 40), (800, 400, 50), (800, 400, 100)
    row(task, seconds, "QuantLib", cheapest(HESTON, 1e-4, (partial(quantlib_heston, *grid) for grid in grids)))
    sizes = sorted(
        itertools.product(np.arange(2, 4.6, 0.25), (128, 160, 200, 256, 400)), key=lambda s: 4 ** s[0] * s[1]
    )
    row(task, seconds, "compiled splitting", cheapest(HESTON, 1e-4, (partial(splitting, *size) for size in sizes)))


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
    surface_and_heston()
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
