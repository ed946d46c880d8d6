"""Exit statuses, and printing from rank 0: results to standard output, progress and messages to standard error."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from stockloan_fem.errors import InputError
from stockloan_fem.runtime import files
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.stepping.stepper import Stepper

WORLD = MPI.COMM_WORLD
FAILED, BAD_INPUT = 1, 2
STOPPED = 75  # EX_TEMPFAIL: stopped by a signal, so run it again


def exit_status(error: Exception) -> int:
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def say(text: str) -> None:
    if WORLD.rank == 0:
        print(text, flush=True)


def complain(message: str, about: Path | None = None) -> None:
    if WORLD.rank == 0:
        print(f"stockloan-fem: {f'{about}: ' if about else ''}{message}", file=sys.stderr, flush=True)


def on_first_rank[T](task: Callable[[], T]) -> T:
    """Run a task, such as reading a file, on rank 0, and give every rank its result or its error."""
    return files.on_first_rank(WORLD, task)


@contextlib.contextmanager
def warnings_to(listener: Callable[[str], object]) -> Iterator[None]:
    """Pass each distinct `UserWarning` in the block to the listener at once, even if an earlier case raised it too."""
    seen, usual = set[str](), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **others: Any) -> None:
        if category is not UserWarning:
            usual(message, category, *place, **others)
        elif str(message) not in seen:
            seen.add(str(message))
            listener(str(message))

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


class Progress:
    """A progress bar for each solve, if standard error is a terminal. Call it after each step."""

    def __init__(self, name: str) -> None:
        self._name, self._shown = name, WORLD.rank == 0 and sys.stderr.isatty()
        self._bar: Any = None

    def __call__(self, stepper: Stepper) -> None:
        if not self._shown:
            return
        if self._bar is None:
            from tqdm import tqdm

            title = f"{self._name}, {stepper.level.unknowns:,} unknowns"
            self._bar = tqdm(total=stepper.steps, initial=stepper.index - 1, desc=title, unit="step", leave=False)
        self._bar.update()
        if stepper.finished:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
