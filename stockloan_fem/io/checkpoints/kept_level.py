"""A fixed discretisation as its checkpoint holds it, for a release that would grade the mesh or the steps otherwise."""

import copy
import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from stockloan_fem.discretisation import timegrid
from stockloan_fem.discretisation.axis import apportion
from stockloan_fem.discretisation.layout import Layout
from stockloan_fem.discretisation.level import Level
from stockloan_fem.io.checkpoints import identity
from stockloan_fem.problem import Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class KeptLevel(Level):
    stretches: list[list[timegrid.Run]]

    def times(self, stop: float) -> list[list[timegrid.Run]]:
        return self.stretches if stop == self.stretches[-1][-1].early else super().times(stop)


def kept_level(level: Level, solve: identity.Solve, our_runs: list[dict[str, Any]]) -> Level | None:
    """`level` with the solve's vertices and steps. None if the checkpoint does not tell its steps."""
    saved = solve["level"]
    runs = our_runs if identity.same_steps(solve, our_runs) else saved.get("runs") or _first_runs(level.layout, saved)
    if not identity.same_steps(solve, runs):
        return None
    stretches: list[list[timegrid.Run]] = []
    for run in runs:
        if run["restarts"]:
            stretches.append([])
        stretches[-1].append(timegrid.Run(**{key: value for key, value in run.items() if key != "restarts"}))
    axes = [np.array(vertices) for vertices in saved["vertices"]]
    keys = {field.name: getattr(level, field.name) for field in dataclasses.fields(Level) if field.init}
    keys.update(axes=axes, layout=_on_domain(level, axes))
    return KeptLevel(**keys, stretches=stretches)


def _on_domain(level: Level, axes: list[Array]) -> Layout:
    """The level's layout, with the ends that these vertices have."""
    box = np.array([axis[[0, -1]] for axis in axes])
    if np.allclose(box, [axis[[0, -1]] for axis in level.axes], rtol=identity.SAME_VERTEX, atol=0):
        return level.layout
    layout = copy.copy(level.layout)
    layout.ends = layout.equation.to_states(layout.equation.start, box)
    layout.samples = [np.unique(np.clip([*row, *ends], *ends)) for row, ends in zip(layout.samples, box)]
    layout.grading = copy.copy(layout.grading)
    layout.grading.axes = [copy.copy(axis) for axis in layout.grading.axes]
    for axis, (low, high) in zip(layout.grading.axes, layout.ends):
        axis.ends = low, high
    return layout


def _first_runs(layout: Layout, saved: dict[str, Any]) -> list[dict[str, Any]]:
    """Release 1.0.0 kept only each run's count, so its rule for the time grid stays here, whatever `timegrid` does."""
    ends, counts = timegrid.dates(layout.problem, saved["until"]), saved["steps"]
    if ends[0] == math.inf:
        sizes = math.pi * np.geomspace(1e12, 1, len(counts))[::-1]
        still = {"late": ends[1], "early": ends[1], "count": 1, "theta": 1.0}
        return [still | {"size": size, "restarts": not i} for i, size in enumerate(sizes.tolist())]
    times, thetas = _first_steps(layout, ends, sum(counts))
    runs = []
    for first, last in itertools.pairwise(np.cumsum([0, *counts]).tolist()):
        late, early, count = times[first], times[last], last - first
        run = {"late": late, "early": early, "count": count, "size": (late - early) / count}
        runs.append(run | {"theta": thetas[first], "restarts": late in ends})
    return runs


def _first_steps(layout: Layout, ends: list[float], steps: int) -> tuple[list[float], list[float]]:
    """Every date of that grid, and every step's θ."""
    numerics, theta, lengths = layout.numerics, layout.numerics.theta, -np.diff(ends)
    uniform = numerics.grading == "uniform"
    graded = not uniform and theta >= 0.5
    damped = 0 if theta < 0.5 else 1 + uniform if numerics.damping is None else numerics.damping
    finish = graded and damped > 0 and theta < 1 and steps >= 4 * len(lengths) + 4
    counts = apportion(steps - 3 * finish, lengths if uniform else np.sqrt(lengths)).tolist()

    def shares(count: int) -> Array:
        knots = np.unique([0, *(count >> k for k in range(count.bit_length()))])
        return np.asarray(np.interp(np.arange(count + 1), knots, (knots / count) ** (1 + graded)))

    times, thetas = ends[:1], []
    for (late, early), count in zip(itertools.pairwise(ends), counts):
        passed, implicit = shares(count), min(damped, count)
        if early == ends[-1] and layout.singular_start and graded and count > 3:
            passed = np.append(shares(count // 2), 2 - shares(count - count // 2)[-2::-1]) / 2
            implicit = min(damped, count // 2)
        times += [*(late - (late - early) * passed[1:-1]).tolist(), early]
        thetas += [1.0] * implicit + [theta] * (count - implicit)
    if finish:
        times[-1:-1] = [times[-1] + (times[-2] - times[-1]) / parts for parts in (2, 4, 8)]
        thetas += [thetas[-1], 1.0, 1.0]
    return times, thetas
