"""Share a book's rows: in fixed parts between an array's tasks, and on demand between one task's ranks."""

import os
import re
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from stockloan_fem.cli.console import WORLD
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.runtime.backend import MPI

#: Does a job, and often calls its second argument, which raises `Dropped` when the run is to stop.
type Work = Callable[[Any, Callable[..., None]], Any]

NAP = 5e-4  # seconds; MPI's own waiting would spin on a core that another rank may need


class Dropped(BaseException):
    """Not an `Exception`, so that nothing takes it for a fault of the row."""


@dataclass(frozen=True)
class Part:
    index: int = 0
    count: int = 1

    @classmethod
    def chosen(cls, option: str | None) -> "Part":
        if option is not None:
            found = re.fullmatch(r"(\d{1,9})/(\d{1,9})", option)
            if not found or not 1 <= int(found[1]) <= int(found[2]):
                raise InputError(f"--part {option} is not a part: give K/N with K from 1 to N, such as 2/8")
            return cls(int(found[1]) - 1, int(found[2]))
        if "SLURM_ARRAY_TASK_ID" not in os.environ:
            return cls()
        try:
            task, count = (int(os.environ[f"SLURM_ARRAY_TASK_{name}"]) for name in ("ID", "COUNT"))
            first, step = (
                int(os.environ.get(f"SLURM_ARRAY_TASK_{n}", usual)) for n, usual in (("MIN", 0), ("STEP", 1))
            )
            tasks = range(first, first + count * step, step)
            # The last task may fall short of the range's end, as with 0-9:4.
            if not 0 <= int(os.environ.get("SLURM_ARRAY_TASK_MAX", tasks[-1])) - tasks[-1] < step:
                raise ValueError
            return cls(tasks.index(task), count)
        except (KeyError, IndexError, ValueError) as error:
            raise InputError(
                "the SLURM_ARRAY_TASK variables do not describe an evenly spaced range: "
                "submit one such as --array=0-15, or pass --part K/N"
            ) from error

    def __contains__(self, row: int) -> bool:
        """One row of every `count`, but not always the same one, since a sweep's costs come in cycles."""
        block, place = divmod(row, self.count)
        return (place + zlib.crc32(str(block * block).encode())) % self.count == self.index


class Dealer:
    """Rank 0, which answers the other ranks between the time steps of its own job. They call `serve`."""

    def __init__(self, jobs: Iterator[Any], record: Callable[[Any, Any], None], stopping: Callable[[], bool]) -> None:
        self._jobs, self._record, self._stopping = jobs, record, stopping
        self._held: dict[int, Any] = {}  # each busy rank's job
        self._stopped = False
        self._failure: SolveError | None = None

    def run(self, work: Work) -> None:
        for rank in range(1, WORLD.size):
            self._deal(rank)
        try:
            while (job := next(self._jobs, None)) is not None:
                self._attend()
                self._keep(job, work(job, self._attend))
        except Dropped:
            pass
        while self._held:
            time.sleep(NAP)
            self._listen()
        if self._failure:
            raise self._failure

    def _attend(self, *_: Any) -> None:
        self._listen()
        if self._stopped:
            raise Dropped

    def _listen(self) -> None:
        if self._stopping():
            self._stop()
        for _ in range(len(self._held)):  # no more, or many quick ranks would keep this one from its own job
            if not WORLD.iprobe(MPI.ANY_SOURCE):
                break
            rank, result = WORLD.recv(source=MPI.ANY_SOURCE)
            job, dismissed = self._held.pop(rank), self._stopped
            if result is None:  # a signal has reached that rank
                self._stop()
            else:
                self._keep(job, result)
            if not dismissed:
                self._deal(rank)

    def _deal(self, rank: int) -> None:
        """Each rank gets None exactly once, as its last message."""
        job = None if self._stopped else next(self._jobs, None)
        WORLD.send(job, rank)
        if job is not None:
            self._held[rank] = job

    def _keep(self, job: Any, result: Any) -> None:
        try:
            if not self._failure:
                self._record(job, result)
        except SolveError as error:  # a full disk: there is no use in going on
            self._failure = error
            self._stop()

    def _stop(self) -> None:
        for rank in () if self._stopped else self._held:
            WORLD.send(None, rank)
        self._stopped = True


def serve(work: Work, stopping: Callable[[], bool]) -> None:
    """Do the jobs that rank 0 sends."""

    def attend(*_: Any) -> None:
        if stopping() or WORLD.iprobe(0):  # the only message for a busy rank is the last one
            raise Dropped

    while True:
        while not WORLD.iprobe(0):
            time.sleep(NAP)
        if (job := WORLD.recv(source=0)) is None:
            return
        try:
            attend()
            result = work(job, attend)
        except Dropped:
            result = None
        WORLD.send((WORLD.rank, result), 0)
