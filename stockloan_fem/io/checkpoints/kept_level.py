"""A fixed discretisation as its checkpoint holds it, for a release that would grade the mesh or the steps otherwise."""

import dataclasses
from typing import Any

import numpy as np

from stockloan_fem.io.checkpoints import first_format, identity
from stockloan_fem.planning.level import Level
from stockloan_fem.planning.timegrid import Run


@dataclasses.dataclass(frozen=True)
class KeptLevel(Level):
    kept: list[Run]

    def runs(self, stop: float) -> list[Run]:
        return self.kept if stop == self.kept[-1].early else super().runs(stop)


def kept_level(level: Level, solve: identity.Solve, our_runs: list[dict[str, Any]]) -> Level | None:
    """`level` with the solve's vertices and steps. None if the checkpoint does not tell its steps."""
    saved = solve["level"]
    runs = (
        our_runs if identity.same_steps(solve, our_runs) else saved.get("runs") or first_format.runs(level.plan, saved)
    )
    if not identity.same_steps(solve, runs):
        return None
    axes = [np.array(vertices) for vertices in saved["vertices"]]
    plan, box = level.plan, np.array([axis[[0, -1]] for axis in axes])
    if not np.allclose(box, [axis[[0, -1]] for axis in level.axes], rtol=identity.SAME_VERTEX, atol=0):
        plan = dataclasses.replace(plan, domain=plan.domain.ending_at(box))
    return KeptLevel(plan, axes, level.counts, [Run(**run) for run in runs])
