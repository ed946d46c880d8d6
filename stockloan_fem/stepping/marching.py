"""The time loop over one level, its observers, and the limit on its running time."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self, runtime_checkable

from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.planning.level import Level
from stockloan_fem.problem.numerics import Numerics
from stockloan_fem.runtime import caches, interrupts
from stockloan_fem.runtime.backend import MPI, stage
from stockloan_fem.stepping.stepper import Stepper

GRACE = 1.0  # seconds in which no solve is broken off: starting up may take that long
GRACE_FOR_FIRST_ANSWER = 4.0  # the same for the coarsest level, since a coarse answer is better than none

#: Is called after each step, on every rank.
type Observer = Callable[[Stepper], object]


@runtime_checkable
class Recorder(Protocol):
    """An observer with a state, which a checkpoint keeps under the observer's `name`."""

    name: str

    def __call__(self, stepper: Stepper) -> None: ...

    def save(self) -> Any:
        """The state, as anything that JSON can hold. Collective."""

    def restore(self, state: Any) -> None: ...


@dataclass(frozen=True, eq=False)
class Solved:
    """The solution on one level after the last time step, and what it cost."""

    level: Level
    snapshot: Snapshot
    steps: int
    iterations: int
    residual: float  # the largest complementarity residual of any step
    approximate: bool  # whether the obstacle solver leaves such a residual on purpose
    regimes: tuple[Snapshot, ...] = ()  # the solution in every regime, if there are several


type WeightedLevel = tuple[float, Solved]  # (wᵢ, Vᵢ) in the Richardson extrapolation V = Σ wᵢ Vᵢ, the finest level last
#: A function like `march`, which may add observers or resume from a checkpoint.
type Runner = Callable[[Stepper, Sequence[Observer]], Solved]


def march(stepper: Stepper, observers: Sequence[Observer] = ()) -> Solved:
    """Take all the remaining time steps, and call the observers after each."""
    with stage("Time steps"):
        while not stepper.finished:
            stepper.step()
            for observer in observers:
                observer(stepper)
    iterations, residual = stepper.space.comm.allreduce(stepper.total_iterations, MPI.MAX), stepper.worst_residual
    count, approximate = len(stepper.equation.pdes), stepper.equation.approximate
    regimes = tuple(map(stepper.snapshot, range(count))) if count > 1 else ()
    return Solved(stepper.level, stepper.snapshot(), stepper.steps, iterations, residual, approximate, regimes)


def watched_by(observer: Observer | None) -> Runner:
    """`march`, with the user's callback as a further observer."""
    if observer is not None and not callable(observer):
        raise InputError("callback is not a function: give one that takes the Stepper")
    return march if observer is None else lambda stepper, observers: march(stepper, [*observers, observer])


class OutOfTime(Exception):
    """A solve was broken off, on every rank after the same step."""


class _SearchOutOfTime(Exception):
    """Neither an `OutOfTime` nor a `SolveError`, from which the refinement within a search would try to recover."""


class Budget:
    """The seconds that all the solves of one price, or of one root search, share. Its methods are collective."""

    def __init__(self, limit: float, comm: MPI.Intracomm) -> None:
        self.limit, self._comm, self._began = limit, comm, caches.clock()

    @classmethod
    def for_search(cls, numerics: Numerics, comm: MPI.Intracomm) -> Self:
        """The default `time_limit` is for each price, so only a limit that the user gave holds for a whole search."""
        limited = not numerics.fixed and numerics.time_limit != Numerics.time_limit
        return cls(numerics.time_limit if limited else math.inf, comm)

    def spent(self) -> float:
        seconds = caches.clock() - self._began
        return float(self._comm.allreduce(seconds, MPI.MAX)) if self._comm.size > 1 else seconds

    def __call__(self, stepper: Stepper | None = None, grace: float = GRACE) -> None:
        """An observer that breaks off an unfinished solve once the time is used up."""
        if not (stepper and stepper.finished) and self.spent() > max(self.limit, grace):
            raise OutOfTime

    def before_any_answer(self, stepper: Stepper | None = None) -> None:
        self(stepper, GRACE_FOR_FIRST_ANSWER)

    def check_search(self, stepper: Stepper | None = None) -> None:
        """The observer for the solves within `searching`."""
        if self.limit < math.inf and self.spent() > max(self.limit, GRACE):
            raise _SearchOutOfTime

    @contextlib.contextmanager
    def searching(self) -> Iterator[None]:
        """End the block with a `SolveError` once the time is used up."""
        try:
            self.check_search()
            with interrupts.checked_by(self.check_search):
                yield
        except _SearchOutOfTime:
            raise SolveError(
                f"time_limit = {self.limit:g} s has ended the search: raise it, or the tolerance"
            ) from None
