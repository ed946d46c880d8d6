"""Time the installed command from outside, and the peers in this process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tests.launch import as_toml, launcher

ROOT = Path(__file__).parents[1]
REFERENCES = {entry["name"]: entry for entry in json.loads((ROOT / "tests" / "references.json").read_text())}
QUIET = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "UCX_TLS": "self,sm"}


def paper(cells: int, steps: int) -> dict[str, Any]:
    return {"domain": [2.1, 2.1], "cells": [cells, cells], "steps": steps, "degree": 2, "grading": "uniform"}


def run(*arguments: Any, ranks: int = 1) -> tuple[str, float, float]:
    """The command's output, its seconds as a whole process, and its peak memory in bytes (on one rank)."""
    began = time.perf_counter()
    words = [*launcher(ranks), "-m", "stockloan_fem", *map(str, arguments)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=QUIET) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(words)} failed")
    return output, time.perf_counter() - began, usage.ru_maxrss * 1024.0


def price(name: str, settings: list[dict[str, Any]], *options: str, ranks: int = 1) -> tuple[list[Any], str, float]:
    """A reference case under each of the settings, in one process: the results, other output, and peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{i}.toml") for i in range(len(settings))]
        for path, numerics in zip(paths, settings):
            path.write_text(as_toml(REFERENCES[name]["case"] | {"numerics": numerics}))
        output, _, memory = run("price", "--json", *paths, *options, ranks=ranks)
    lines = output.splitlines()
    return [json.loads(line) for line in lines[: len(paths)]], "\n".join(lines[len(paths) :]), memory


def error(name: str, values: Any) -> float:
    return max(abs(ours - theirs) for ours, theirs in zip(values, REFERENCES[name]["expect"]["value"]))


def ours(name: str, numerics: dict[str, Any], repeats: int, ranks: int = 1) -> tuple[float, float]:
    """The true error and the least seconds of a case: meshing, assembly and the estimate, but not start-up."""
    results = price(name, [numerics] * (repeats + 1), ranks=ranks)[0][1:]
    return error(name, [p["value"] for p in results[0]["points"]]), min(r["stats"]["seconds"] for r in results)


def theirs(name: str, solve: Callable[[], Any], repeats: int = 3) -> tuple[float, float]:
    spans = []
    for _ in range(repeats):
        began = time.perf_counter()
        values = solve()
        spans.append(time.perf_counter() - began)
    return error(name, values), min(spans)
