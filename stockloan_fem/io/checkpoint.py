"""Save the solves of one case as they run, and replay them after an interruption.

A case hands its steppers to `march` in the same order in every run. So a checkpoint holds the state of each by its
place in that order, and a resumed run restores them one by one until it reaches the one that was interrupted.
"""

import itertools
import json
import math
import secrets
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stockloan_fem import __version__, solution
from stockloan_fem.errors import InputError
from stockloan_fem.io import files
from stockloan_fem.io.case import Case, as_tables
from stockloan_fem.io.history import History
from stockloan_fem.io.signals import Signals, Stopped
from stockloan_fem.io.store import Store
from stockloan_fem.numerics import Numerics
from stockloan_fem.problem import Array
from stockloan_fem.runtime import MPI
from stockloan_fem.stepper import Stepper

GO_ON, WRITE, STOP = range(3)
SAME_VERTEX = 1e-9  # of the cell beside it, or of its own size


class Checkpoints:
    """Every method is collective. `tell` gets the messages for the user."""

    def __init__(
        self, folder: Path, case: Case, every: float | None, signals: Signals, comm: Any, tell: Callable[[str], None]
    ) -> None:
        self.store, self._signals, self._comm, self._tell = Store(folder, comm), signals, comm, tell
        self._every = every or math.inf
        self._due, self._wish = time.monotonic() + self._every, np.zeros(1, np.intc)
        self._fixed, self._places = Numerics(**case.numerics).fixed, itertools.count()
        self._case = files.on_first_rank(comm, lambda: _fingerprint(case))
        #: Stays the same over restarts, so that a run can tell its own results from earlier ones.
        self.run_id: str = files.on_first_rank(comm, lambda: secrets.token_hex(8))
        self._saved: dict[str, Any] = {}  # the manifest's content, as it is on disk
        self._solves: dict[str, dict[str, Any]] = {}
        self._unsaved: dict[str, tuple[Array, Array]] = {}  # this rank's cells of the solves that are not on disk

    def open(self, resume: bool, overwrite: bool) -> None:
        found, folder = self.store.open(), self.store.folder
        if found and resume:
            self._saved = self.store.read()
            self._refuse_another(self._saved)
            self._solves = dict(self._saved.get("solves", {}))
            self.run_id = self._saved["run"]
            self._tell(f"resuming from the checkpoint {folder}")
        elif found and overwrite:
            self.store.remove()
            self._tell(f"discarded the checkpoint {folder}")
        elif found:
            raise InputError(
                f"{folder} holds a checkpoint: add --resume to go on from it, or --overwrite to discard it"
            )
        elif resume:
            self._tell(f"no checkpoint in {folder}: starting afresh")
        self.store.sweep(self._saved)

    @property
    def result(self) -> dict[str, Any] | None:
        """What `finish` was given, if the case was finished before the interruption."""
        return self._saved.get("result")

    def march(self, stepper: Stepper, watchers: Sequence[Callable[[Stepper], Any]] = ()) -> solution.Solved:
        """As `solution.march`, from where the checkpoint left this stepper."""
        place = str(next(self._places))
        history = next((watcher for watcher in watchers if isinstance(watcher, History)), History())
        if place in self._solves:
            self._restore(place, stepper, history)

        def watch(_: Stepper) -> None:
            wish = self._agree()
            if wish or stepper.finished:
                self._note(place, stepper, history)
            if wish == STOP:
                self._stop(f"at t = {stepper.time:g}, after step {stepper.index} of {stepper.steps}")
            if wish == WRITE:
                self.write()

        return solution.march(stepper, [*watchers, watch])

    def write(self) -> bool:
        """Save all that has been noted. A failure costs only this checkpoint, so the solve goes on."""
        try:
            solves = dict(self._solves)
            for place, cells in self._unsaved.items():
                solves[place] = solves[place] | {"parts": self.store.put(*cells)}
            self._commit(solves=solves)
        except OSError as error:
            self._failed(error)
            return False
        finally:
            self._due = time.monotonic() + self._every
        self._solves, self._unsaved = dict(solves), {}
        return True

    def finish(self, result: dict[str, Any]) -> None:
        """Keep only the result, for a command that is interrupted in a later case."""
        self._solves, self._unsaved = {}, {}
        try:
            self._commit(result=result)
        except OSError as error:
            self._failed(error)

    def stop_if_asked(self, where: str) -> None:
        """For long work between two solves."""
        if self._agree() == STOP:
            self._stop(where)

    def _agree(self) -> int:
        """One integer a step: less than the obstacle solver sends in each of its iterations."""
        wish = STOP if self._signals.caught else WRITE if time.monotonic() >= self._due else GO_ON
        if self._comm.size == 1:
            return wish
        self._wish[0] = wish
        self._comm.Allreduce(MPI.IN_PLACE, self._wish, MPI.MAX)
        return int(self._wish[0])

    def _stop(self, where: str) -> None:
        if not self.write():
            raise Stopped(f"stopped by a signal {where}, without a new checkpoint", saved=False)
        raise Stopped(f"stopped by a signal {where}: --resume goes on from the checkpoint {self.store.folder}")

    def _commit(self, **content: Any) -> None:
        content = {"program": __version__, "run": self.run_id, "case": self._case, **content}
        self.store.commit(content)
        self._saved = content

    def _failed(self, error: OSError) -> None:
        self.store.sweep(self._saved)
        kept = "the last one is kept" if self._saved else "there is none yet"
        self._tell(f"a checkpoint could not be written to {self.store.folder} ({files.reason(error)}): {kept}")

    def _note(self, place: str, stepper: Stepper, history: History) -> None:
        space, (numbers, fields) = stepper._space, stepper._state()
        numbers["_total_iterations"] = self._comm.allreduce(numbers["_total_iterations"], MPI.MAX)
        self._solves[place] = _plain({"level": _describe(stepper), "numbers": numbers, "history": history.rows})
        by_cell = np.stack([space.to_local(field)[space.cells] for field in fields], axis=1)
        self._unsaved[place] = space.cell_ids, by_cell

    def _restore(self, place: str, stepper: Stepper, history: History) -> None:
        solve, space = self._solves[place], stepper._space
        if not _same_level(solve["level"], _plain(_describe(stepper))):
            if self._fixed or place == "0":
                raise self.store.refusal("was written for another mesh or time grid")
            # Limits on time and memory may end the refinement at another level than they did before.
            self._solves = {key: kept for key, kept in self._solves.items() if int(key) < int(place)}
            self._tell(f"the refinement leaves the checkpoint's path after {place} solves: solving on from there")
            return
        fields, fits = [], True
        for by_cell in self.store.get(solve["parts"], space.cell_ids).transpose(1, 0, 2):
            local = np.zeros(len(space.numbering))
            local[space.cells] = by_cell
            fields.append(space.from_local(local))
            # Cells that share a node must agree on it, which they would not if the numbering had changed.
            fits &= np.array_equal(space.to_local(fields[-1])[space.cells], by_cell)
        if not self._comm.allreduce(fits, MPI.LAND):
            raise self.store.refusal("does not fit the mesh's cells")
        stepper._restore(solve["numbers"], np.array(fields))
        history.rows = {side: list(rows) for side, rows in solve["history"].items()}

    def _refuse_another(self, content: dict[str, Any]) -> None:
        if content["program"] != __version__:
            raise self.store.refusal(f"was written by stockloan-fem {content['program']}, and this is {__version__}")
        theirs, ours = content["case"], self._case
        for key in {**theirs, **ours}:
            if theirs.get(key) != ours.get(key):
                raise self.store.refusal(f"is from another case, which differs in {key}")


def _fingerprint(case: Case) -> dict[str, Any]:
    """Every key that the figures depend on. A mesh counts by its content, wherever the file now is."""
    tables = as_tables(case.contract, case.market, Numerics(**case.numerics), case.report)
    numerics = tables["numerics"]
    del numerics["time_limit"]
    if "mesh" in numerics:
        try:
            numerics["mesh"] = files.checksum(numerics["mesh"])
        except OSError as error:
            raise InputError(
                f"mesh = {numerics['mesh']!r} cannot be read ({error.strerror}): check the path"
            ) from error
    return dict(_plain({f"[{name}] {key}": value for name, keys in tables.items() for key, value in keys.items()}))


def _describe(stepper: Stepper) -> dict[str, Any]:
    level = stepper._level
    return {
        "cells": level.cells,
        "degree": level.layout.degree,
        "steps": [run.count for run, _ in stepper._runs],
        "until": stepper._runs[-1][0].early,
        "tracked": stepper._tracker is not None,
        "vertices": level.axes,
    }


def _same_level(saved: dict[str, Any], ours: dict[str, Any]) -> bool:
    if saved | {"vertices": None} != ours | {"vertices": None}:
        return False
    return all(
        (np.abs(np.subtract(old, new)) <= SAME_VERTEX * (np.abs(new) + np.gradient(new))).all()
        for old, new in zip(saved["vertices"], ours["vertices"])
    )


def _plain(value: Any) -> Any:
    """A copy as JSON gives it back, which keeps every bit of a float."""
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))
