"""Read the solves of a checkpoint in format 1, which release 1.0.0 wrote."""

import itertools
import math
from typing import Any, cast

import numpy as np

from stockloan_fem.io.checkpoints.identity import SavedSolve
from stockloan_fem.planning.axis import apportion
from stockloan_fem.planning.plan import Plan
from stockloan_fem.planning.timegrid import DatedGrid
from stockloan_fem.problem import Array, events

FIELDS = ["value", "previous", "scheme.known", "scheme.rate", "active", "reaction"]
NUMBERS = {"total_iterations": "_total_iterations", "worst_residual": "_worst_residual", "multiplier_years": "step"}


def upgraded(solves: dict[str, SavedSolve]) -> dict[str, SavedSolve]:
    """The solves in today's format. Format 1 did not mark perturbed problems, but only they repeat a level."""
    found, seen = dict(solves), []
    for key, solve in solves.items():
        if "fields" in solve:
            continue
        level, old = {name: v for name, v in solve["level"].items() if name != "tracked"}, solve["numbers"]
        numbers = {name: old[name] for name in ("index", "time", "iterations", "residual")}
        numbers |= {name: old[was] for name, was in NUMBERS.items()} | {
            "scheme": dict(zip(("theta", "size"), old["last"]))
        }
        records = {name: notes for name, notes in (("history", solve["history"]), ("visits", old["visits"])) if notes}
        varied: list[float] | None = [] if level in seen and not solve["history"] else None
        found[key] = {"level": level | {"varied": varied}, "numbers": numbers, "fields": FIELDS, "records": records}
        found[key]["parts"] = solve["parts"]
        seen.append(level)
    return found


def runs(plan: Plan, saved: dict[str, Any]) -> list[dict[str, Any]]:
    """The runs of equal time steps. Format 1 kept only their counts, so they are rebuilt by the rule of 1.0.0."""
    ends, counts = events.dates(plan.domain.equation.problem, saved["until"]), saved["steps"]
    if plan.domain.equation.problem.perpetual:
        sizes = math.pi * np.geomspace(1e12, 1, len(counts))[::-1]
        still = {"late": ends[1], "early": ends[1], "count": 1, "theta": 1.0}
        return [still | {"size": size, "restarts": not i} for i, size in enumerate(sizes.tolist())]
    times, thetas = _time_grid(plan, ends, sum(counts))
    runs = []
    for first, last in itertools.pairwise(np.cumsum([0, *counts]).tolist()):
        late, early, count = times[first], times[last], last - first
        run = {"late": late, "early": early, "count": count, "size": (late - early) / count}
        runs.append(run | {"theta": thetas[first], "restarts": late in ends})
    return runs


def _time_grid(plan: Plan, ends: list[float], steps: int) -> tuple[list[float], list[float]]:
    """Every time of release 1.0.0's grid, and every step's θ."""
    numerics, theta, lengths = plan.method.numerics, plan.method.numerics.theta, -np.diff(ends)
    uniform = numerics.grading == "uniform"
    graded = not uniform and theta >= 0.5
    damped = 0 if theta < 0.5 else 1 + uniform if numerics.damping is None else numerics.damping
    finish = graded and damped > 0 and theta < 1 and steps >= 4 * len(lengths) + 4
    counts = apportion(steps - 3 * finish, lengths if uniform else np.sqrt(lengths)).tolist()

    def elapsed_fractions(count: int) -> Array:
        knots = np.unique([0, *(count >> k for k in range(count.bit_length()))])
        return np.asarray(np.interp(np.arange(count + 1), knots, (knots / count) ** (1 + graded)))

    times, thetas = ends[:1], []
    for (late, early), count in zip(itertools.pairwise(ends), counts):
        passed, implicit = elapsed_fractions(count), min(damped, count)
        if early == ends[-1] and cast(DatedGrid, plan.time_grid).singular and graded and count > 3:
            passed = np.append(elapsed_fractions(count // 2), 2 - elapsed_fractions(count - count // 2)[-2::-1]) / 2
            implicit = min(damped, count // 2)
        times += [*(late - (late - early) * passed[1:-1]).tolist(), early]
        thetas += [1.0] * implicit + [theta] * (count - implicit)
    if finish:
        times[-1:-1] = [times[-1] + (times[-2] - times[-1]) / parts for parts in (2, 4, 8)]
        thetas += [thetas[-1], 1.0, 1.0]
    return times, thetas
