"""Step one level to its end, while observers watch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from stockloan_fem.errors import InputError
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.planning.level import Level
from stockloan_fem.runtime import caches
from stockloan_fem.runtime.backend import MPI, stage
from stockloan_fem.stepping.stepper import Stepper

GRACE = 1.0  # seconds in which no solve is broken off: starting up may take that long
GRACE_FOR_FIRST_ANSWER = 4.0  # and those in which the coarsest level is not, since a rough answer is better than none

#: Is called after each step, on every rank.
type Observer = Callable[[Stepper], object]


@runtime_checkable
class Recorder(Protocol):
    """An observer whose notes a checkpoint must keep, under its `name`."""

    name: str

    def __call__(self, stepper: Stepper) -> None: ...

    def save(self) -> Any:
        """Anything that JSON can hold. Collective."""

    def restore(self, notes: Any) -> None: ...


@dataclass(frozen=True, eq=False)
class Solved:
    """A level stepped to its end."""

    level: Level
    snapshot: Snapshot
    steps: int
    iterations: int
    residual: float  # the largest complementarity residual of any step
    approximate: bool  # whether the obstacle solver leaves such a residual on purpose
    regimes: tuple[Snapshot, ...] = ()  # of every one, if there are several


type Part = tuple[float, Solved]  # with its weight in the extrapolation
#: As `march`. It may add observers of its own, or go on from a checkpoint.
type Runner = Callable[[Stepper, Sequence[Observer]], Solved]


def march(stepper: Stepper, observers: Sequence[Observer] = ()) -> Solved:
    with stage("Time steps"):
        while not stepper.finished:
            stepper.step()
            for observer in observers:
                observer(stepper)
    totals = stepper.totals
    iterations = stepper.space.comm.allreduce(totals.iterations, MPI.MAX)
    count = len(stepper.equation.pdes)
    regimes = tuple(map(stepper.snapshot, range(count))) if count > 1 else ()
    approximate = stepper.equation.approximate
    return Solved(stepper.level, stepper.snapshot(), stepper.steps, iterations, totals.residual, approximate, regimes)


def watched_by(observer: Observer | None) -> Runner:
    if observer is not None and not callable(observer):
        raise InputError("callback is not a function: give one that takes the Stepper")
    return march if observer is None else lambda stepper, observers: march(stepper, [*observers, observer])


class OutOfTime(Exception):
    """A solve was broken off, on every rank after the same step."""


class Budget:
    """The seconds that all the solves of one price share. As an observer, it ends a solve that overruns them."""

    def __init__(self, limit: float, comm: MPI.Intracomm) -> None:
        self.limit, self._comm, self._began = limit, comm, caches.clock()

    def spent(self) -> float:
        """Collective."""
        seconds = caches.clock() - self._began
        return float(self._comm.allreduce(seconds, MPI.MAX)) if self._comm.size > 1 else seconds

    def __call__(self, stepper: Stepper | None = None) -> None:
        self._check(stepper, GRACE)

    def before_any_answer(self, stepper: Stepper | None = None) -> None:
        self._check(stepper, GRACE_FOR_FIRST_ANSWER)

    def _check(self, stepper: Stepper | None, grace: float) -> None:
        if not (stepper and stepper.finished) and self.spent() > max(self.limit, grace):
            raise OutOfTime
