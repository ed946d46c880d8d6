"""Share a book's rows: in fixed parts among the tasks of a Slurm array, and on demand among one task's ranks."""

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

#: `work(job, poll)` returns the job's result. It calls `poll` often, which raises `Cancelled` when the run is to stop.
type JobRunner = Callable[[Any, Callable[..., None]], Any]

POLL_SECONDS = 5e-4  # a blocking MPI call would spin on a core that another rank may need


class Cancelled(BaseException):
    """The run is stopping. This is not an `Exception`, so that no handler takes it for an error in the row."""


@dataclass(frozen=True)
class BookPart:
    """Part `index` of `count`, counted from 0."""

    index: int = 0
    count: int = 1

    @classmethod
    def from_option(cls, option: str | None) -> "BookPart":
        """The part that --part K/N names, or else this Slurm array task's, or else the whole book."""
        if option is not None:
            found = re.fullmatch(r"(\d{1,9})/(\d{1,9})", option)
            if not found or not 1 <= int(found[1]) <= int(found[2]):
                raise InputError(f"--part {option} is not a part: give K/N with K from 1 to N, such as 2/8")
            return cls(int(found[1]) - 1, int(found[2]))
        if "SLURM_ARRAY_TASK_ID" not in os.environ:
            return cls()
        try:
            task, count = (int(os.environ[f"SLURM_ARRAY_TASK_{name}"]) for name in ("ID", "COUNT"))
            first = int(os.environ.get("SLURM_ARRAY_TASK_MIN", 0))
            step = int(os.environ.get("SLURM_ARRAY_TASK_STEP", 1))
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
        """A part takes one of every `count` rows, at a varying offset, since the costs in a sweep are periodic."""
        block, place = divmod(row, self.count)
        return (place + zlib.crc32(str(block * block).encode())) % self.count == self.index


class Scheduler:
    """Runs on rank 0, and hands out jobs between the time steps of its own job. The other ranks call `serve`."""

    def __init__(self, jobs: Iterator[Any], record: Callable[[Any, Any], None], stopping: Callable[[], bool]) -> None:
        self._jobs, self._record, self._stopping = jobs, record, stopping
        self._running: dict[int, Any] = {}  # each busy rank's job
        self._stopped = False
        self._failure: SolveError | None = None

    def run(self, work: JobRunner) -> None:
        for rank in range(1, WORLD.size):
            self._send_next_job(rank)
        try:
            while (job := next(self._jobs, None)) is not None:
                self._poll()
                self._save(job, work(job, self._poll))
        except Cancelled:
            pass
        while self._running:
            time.sleep(POLL_SECONDS)
            self._collect_results()
        if self._failure:
            raise self._failure

    def _poll(self, *_: Any) -> None:
        self._collect_results()
        if self._stopped:
            raise Cancelled

    def _collect_results(self) -> None:
        if self._stopping():
            self._stop()
        for _ in range(len(self._running)):  # bounded, so that fast ranks cannot keep rank 0 from its own job
            if not WORLD.iprobe(MPI.ANY_SOURCE):
                break
            rank, result = WORLD.recv(source=MPI.ANY_SOURCE)
            job, told_to_stop = self._running.pop(rank), self._stopped
            if result is None:  # a signal has reached that rank
                self._stop()
            else:
                self._save(job, result)
            if not told_to_stop:
                self._send_next_job(rank)

    def _send_next_job(self, rank: int) -> None:
        """Send the rank a job, or None to stop it. Each rank gets None exactly once, as its last message."""
        job = None if self._stopped else next(self._jobs, None)
        WORLD.send(job, rank)
        if job is not None:
            self._running[rank] = job

    def _save(self, job: Any, result: Any) -> None:
        try:
            if not self._failure:
                self._record(job, result)
        except SolveError as error:  # a full disk: there is no use in going on
            self._failure = error
            self._stop()

    def _stop(self) -> None:
        for rank in () if self._stopped else self._running:
            WORLD.send(None, rank)
        self._stopped = True


def serve(work: JobRunner, stopping: Callable[[], bool]) -> None:
    """Do the jobs that rank 0 sends."""

    def poll(*_: Any) -> None:
        if stopping() or WORLD.iprobe(0):  # the only message that a busy rank can get is the None that stops it
            raise Cancelled

    while True:
        while not WORLD.iprobe(0):
            time.sleep(POLL_SECONDS)
        if (job := WORLD.recv(source=0)) is None:
            return
        try:
            poll()
            result = work(job, poll)
        except Cancelled:
            result = None
        WORLD.send((WORLD.rank, result), 0)
