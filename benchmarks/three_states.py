"""Time and memory of the paper's loan under Heston, in (S, I, v), at one size and at ten times it.

python -m benchmarks.three_states [--cells 24 8 4] [--steps 40] [--ranks 1]
"""

import argparse
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks import timing
from tests.launch import as_toml

CASE = {
    "contract": {"type": "stock-loan", "principal": 0.7, "loan_rate": 0.09, "maturity": 3.0},
    "market": {"model": "heston", "rate": 0.05, "dividend_yield": 0.03}
    | {"reversion_speed": 2.0, "level": 0.16, "volatility": 0.5, "correlation": -0.6},
    "report": {"at": [[0.7, 0.0, 0.16]]},
}
DEGREE = 4
TEN_TIMES = (2.5, 2.25, 2.0)  # as many cells along each state. Their product is above 10, since end nodes do not grow


def measure(cells: Sequence[int], steps: int, ranks: int) -> tuple[dict[str, Any], float]:
    """The result, and the peak bytes of the largest process. A tiny case goes first, to load the compiled code."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("tiny.toml", "case.toml")]
        for path, (counts, times) in zip(paths, [([4, 2, 2], 2), (list(cells), steps)]):
            path.write_text(as_toml(CASE | {"numerics": {"cells": counts, "steps": times, "degree": DEGREE}}))
        output, _, peak = timing.run("price", "--json", *paths, ranks=ranks)
    return json.loads(output.splitlines()[-1]), peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, nargs=3, default=[24, 8, 4], help="along S, I and v, at the smaller size")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--ranks", type=int, default=1)
    options = parser.parse_args()
    base = min(measure([4, 2, 2], 2, options.ranks)[1] for _ in range(2))  # the first run may compile
    print(f"An empty process takes {base / 1e6:.0f} MB. Memory is that of the largest rank.\n")
    print("| Cells | Unknowns | Value | Seconds | µs a step and unknown | Peak MB | Bytes an unknown |")
    print("|---" * 7 + "|")
    for cells in (options.cells, [round(count * factor) for count, factor in zip(options.cells, TEN_TIMES)]):
        result, peak = measure(cells, options.steps, options.ranks)
        unknowns, steps, seconds = (result["stats"][key] for key in ("unknowns", "steps", "seconds"))
        size = f"{' × '.join(map(str, cells))} | {unknowns:,} | {result['points'][0]['value']:.7f}"
        time = f"{seconds:.2f} | {1e6 * seconds / (steps * unknowns):.2f}"
        print(f"| {size} | {time} | {peak / 1e6:.0f} | {options.ranks * (peak - base) / unknowns:.0f} |", flush=True)


if __name__ == "__main__":
    main()
