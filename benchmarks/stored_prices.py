"""Show that a change to the package changes no figure: store them before it, and compare after it.

    python -m benchmarks.stored_prices store FILE
    python -m benchmarks.stored_prices compare FILE [--only WORD]

Use one rank, and the same machine and libraries both times. The exit status is 1 if anything differs beyond rounding.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import stockloan_fem as sl
from benchmarks.stored_cases import Case, cases

RECIPE = Path(__file__).parents[1] / "meshes" / "unstructured.py"
# Parts of a figure's size. Derivatives, and ratios of small differences, magnify rounding.
ROUNDING = 1e-10
MAGNIFIED = {"delta": 1e-8, "delta2": 1e-8, "boundary": 1e-7, "history": 1e-7, "multiplier": 1e-7, "orders": 1e-5}
MAGNIFIED |= dict.fromkeys(["gamma", "theta", "vega", "rho"], 1e-6) | {"boundary_error": 1e-5, "greek_errors": 1e-5}
# These are amounts of money, however small, so their rounding is that of the contract's scale.
MONEY = {"value", "values", "error_estimate", "fair_fee", "differences", "extrapolated", "errors"}
SHOWN = 6  # differences for each case


def _boundaries(solution: sl.Solution, read: Callable[..., Any]) -> dict[str, Any]:
    problem = solution.problem
    across = sorted({point.at[1] for point in solution.points}) if len(problem.states) == 2 else None
    obstacles = ["lower"] + ["upper"] * (problem.upper is not None)
    return {obstacle: read(across=across, obstacle=obstacle).tolist() for obstacle in obstacles}


def _price(case: Case) -> dict[str, Any]:
    try:
        solution = sl.price(*case.terms, **case.keys)
    except sl.ToleranceError as error:
        solution = error.solution
    return _figures(solution)


def _figures(solution: sl.Solution) -> dict[str, Any]:
    return {
        **solution.as_dict(),
        "scale": solution.problem.scale,
        "boundary": _boundaries(solution, solution.exercise_boundary),
        "function": float(np.linalg.norm(solution.function.x.array)),
        "multiplier": float(np.linalg.norm(solution.multiplier.x.array)),
    }


def _later(case: Case) -> dict[str, Any]:
    solution = sl.price(*case.terms, **case.keys)
    dates = [share * solution.problem.maturity for share in (0.3, 0.9)]
    return {
        **_figures(solution),
        "later": [_figures(solution.at_time(date)) for date in dates],
        "values": [solution.value(0.97 * np.array(case.keys["at"]), date).tolist() for date in dates],
        "history": _boundaries(solution, lambda **keys: solution.exercise_history(10, **keys)),
    }


def _start(case: Case) -> dict[str, Any]:
    stepper = sl.start(*case.terms, **case.keys)
    steps = [
        {"time": stepper.time, "values": stepper.value(case.keys["at"]).tolist(), "iterations": stepper.iterations}
        for _ in stepper
    ]
    return {"steps": steps, "boundary": stepper.exercise_boundary().tolist()}


def _mesh(case: Case) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        mesh = Path(folder, "loan.msh")
        subprocess.run([sys.executable, RECIPE, "--size", "0.08", "--out", mesh], check=True, stdout=subprocess.DEVNULL)
        return _price(case.but(mesh=mesh))


CALLS: dict[str, Callable[[Case], dict[str, Any]]] = {
    "price": _price,
    "later": _later,
    "start": _start,
    "mesh": _mesh,
    "converge": lambda case: sl.converge(*case.terms, **case.keys).as_dict(),
    "fair_loan_rate": lambda case: {"rate": sl.fair_loan_rate(*case.terms, **case.keys)},
}


def _leaves(tree: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if not tree or not isinstance(tree, dict | list | tuple):
        yield path, tree
        return
    for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
        if key != "seconds":
            yield from _leaves(branch, f"{path}/{key}".lstrip("/"))


def figures(case: Case) -> dict[str, Any]:
    """Every figure by its path, as JSON would give it back."""
    return dict(json.loads(json.dumps(dict(_leaves(CALLS[case.call](case))))))


def _same(path: str, old: Any, new: Any, scale: float) -> bool:
    if not (isinstance(old, float) and isinstance(new, float)):
        return bool(old == new)
    words = set(path.split("/"))
    share = max((MAGNIFIED[word] for word in words & set(MAGNIFIED)), default=ROUNDING)
    least = ROUNDING * scale if words & MONEY else share / 100
    return math.isclose(old, new, rel_tol=share, abs_tol=least) or (math.isnan(old) and math.isnan(new))


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    return [
        f"{path}: {old.get(path, 'absent')} is now {new.get(path, 'absent')}"
        for path in old | new
        if not _same(path, old.get(path, "absent"), new.get(path, "absent"), old.get("scale", 1.0))
    ]


def compare(stored: dict[str, Any], chosen: dict[str, Case]) -> int:
    """Print what differs, and count the cases."""
    names, changed = list(stored | chosen), 0
    for name in names:
        if name not in stored or name not in chosen:
            lines = ["the case is new" if name in chosen else "the case is gone"]
        else:
            try:
                lines = differences(stored[name], figures(chosen[name]))
            except (sl.InputError, sl.SolveError) as error:
                lines = [f"{type(error).__name__}: {error}"]
        if lines:
            changed += 1
            more = [f"and {len(lines) - SHOWN} more"] * (len(lines) > SHOWN)
            print(name, *lines[:SHOWN], *more, sep="\n    ", flush=True)
    print(f"{changed} of {len(names)} cases differ")
    return changed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["store", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", default="", help="take only the cases with this in their names")
    options = parser.parse_args()
    chosen = {name: case for name, case in cases().items() if options.only in name}
    if not chosen:
        parser.error(f"no case has {options.only!r} in its name")
    if options.action == "store":
        stored = {name: figures(case) for name, case in chosen.items()}
        options.file.write_text(json.dumps(stored, indent=1) + "\n")
        print(f"{options.file}: {sum(map(len, stored.values()))} figures of {len(stored)} cases")
        return 0
    stored = json.loads(options.file.read_text())
    return int(compare({name: old for name, old in stored.items() if options.only in name}, chosen) > 0)


if __name__ == "__main__":
    sys.exit(main())
