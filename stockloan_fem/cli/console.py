"""Rank 0 speaks for all: results on standard output, progress and messages on standard error."""

import sys
from collections.abc import Callable
from typing import Any

from stockloan_fem.runtime import files
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.stepping.stepper import Stepper

WORLD = MPI.COMM_WORLD
FAILED, BAD_INPUT = 1, 2
STOPPED = 75  # EX_TEMPFAIL: stopped by a signal, so run it again


def say(text: str) -> None:
    if WORLD.rank == 0:
        print(text, flush=True)


def complain(message: str) -> None:
    if WORLD.rank == 0:
        print(f"stockloan-fem: {message}", file=sys.stderr, flush=True)


def on_first_rank[T](task: Callable[[], T]) -> T:
    """Do something once, such as reading a file, and give every rank its result or its refusal."""
    return files.on_first_rank(WORLD, task)


class Progress:
    """A bar for each solve that lasts, if standard error is a terminal. Call it after each step."""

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
