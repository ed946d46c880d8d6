"""Step one level to its end."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from stockloan_fem import caches
from stockloan_fem.discretisation.level import Level
from stockloan_fem.runtime import MPI, stage
from stockloan_fem.snapshot import Snapshot
from stockloan_fem.stepper import Stepper

GRACE = 1.0  # seconds in which no solve is broken off: starting up may take that long


@dataclass(frozen=True, eq=False)
class Solved:
    """A level stepped to its end."""

    level: Level
    snapshot: Snapshot
    steps: int
    iterations: int
    residual: float  # the largest complementarity residual of any step
    approximate: bool  # whether the obstacle solver leaves such a residual on purpose


type Part = tuple[float, Solved]  # with its weight in the extrapolation
type Runner = Callable[[Stepper], Solved]


class OutOfTime(Exception):
    """A solve was broken off, on every rank after the same step."""


class Budget:
    """The seconds that all the solves of one price share. Collective."""

    def __init__(self, limit: float, comm: Any) -> None:
        self.limit, self._comm, self._began = limit, comm, caches.clock()

    def spent(self) -> float:
        seconds = caches.clock() - self._began
        return float(self._comm.allreduce(seconds, MPI.MAX)) if self._comm.size > 1 else seconds

    def enforce(self) -> None:
        if self.limit < math.inf and self.spent() > max(self.limit, GRACE):
            raise OutOfTime


class TimedStepper(Stepper):
    """One that is neither built nor stepped once its budget is spent."""

    def __init__(self, level: Level, budget: Budget, track: bool = False) -> None:
        budget.enforce()
        super().__init__(level, track=track)
        self._budget = budget

    def step(self) -> None:
        self._budget.enforce()
        super().step()


def march(stepper: Stepper, watchers: Sequence[Callable[[Stepper], Any]] = ()) -> Solved:
    """Step to the end, with each watcher called after each step."""
    with stage("Time steps"):
        while not stepper.finished:
            stepper.step()
            for watcher in watchers:
                watcher(stepper)
    totals = stepper._total_iterations, stepper._worst_residual, stepper._approximate
    iterations = stepper._space.comm.allreduce(totals[0], MPI.MAX)
    return Solved(stepper._level, stepper._snapshot(), stepper.steps, iterations, *totals[1:])
