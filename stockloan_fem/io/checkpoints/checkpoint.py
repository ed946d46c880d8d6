"""Save the solves of one case as they run, and replay them after an interruption.

A checkpoint holds the state of each solve so far, with a description of it. A resumed run restores each of its
steppers from the solve that fits it, so it does not matter if a later release asks for others, or in another order.
"""

import itertools
import math
import secrets
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stockloan_fem import __version__
from stockloan_fem.errors import InputError
from stockloan_fem.io.cases.case import Case
from stockloan_fem.io.checkpoints import first_format, identity
from stockloan_fem.io.checkpoints.kept_level import kept_level
from stockloan_fem.io.checkpoints.store import Store
from stockloan_fem.problem import Array, Problem
from stockloan_fem.problem.numerics import Numerics
from stockloan_fem.runtime import files
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.runtime.signals import Signals, Stopped
from stockloan_fem.stepping.marching import Observer, Recorder, Solved, march
from stockloan_fem.stepping.stepper import Stepper

GO_ON, WRITE, STOP = range(3)


class Checkpoints:
    """Every method is collective. `tell` gets the messages for the user."""

    def __init__(
        self,
        folder: Path,
        case: Case,
        every: float | None,
        signals: Signals,
        comm: MPI.Intracomm,
        tell: Callable[[str], None],
    ) -> None:
        self.store, self._signals, self._comm, self._tell = Store(folder, comm), signals, comm, tell
        self._every = every or math.inf
        self._due, self._wish = time.monotonic() + self._every, np.zeros(1, np.intc)
        self._fixed = Numerics(**case.numerics).fixed
        self._problem: Problem | None = None  # the case's own, which is the first to be solved
        self._case = files.on_first_rank(comm, lambda: identity.fingerprint(case))
        #: Stays the same over restarts, so that a run can tell its own results from earlier ones.
        self.run_id: str = files.on_first_rank(comm, lambda: secrets.token_hex(8))
        self._saved: dict[str, Any] = {}  # the manifest's content, as it is on disk
        self._solves: dict[str, identity.Solve] = {}
        self._unused: list[str] = []  # the saved solves that no stepper has gone on from
        self._used, self._strayed = 0, False
        self._unsaved: dict[str, tuple[Array, Array]] = {}  # this rank's cells of the solves that are not on disk

    def open(self, resume: bool, overwrite: bool) -> None:
        found, folder = self.store.open(self._tell), self.store.folder
        if found and resume:
            self._saved = self.store.read()
            self._refuse_another(self._saved)
            self._solves = first_format.upgraded(self._saved.get("solves", {}))
            self._unused = list(self._solves)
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

    def march(self, stepper: Stepper, observers: Sequence[Observer]) -> Solved:
        """As `marching.march`, from where the checkpoint left this stepper."""
        if not stepper.steps:
            return march(stepper, observers)
        problem = stepper.level.plan.request.problem
        if self._problem is None and self._fixed:
            stepper = self._as_saved(stepper)
            # Half a record is of no use. Without the boundary's history, saving the results solves for it.
            noted = {name for solve in self._solves.values() for name in solve["records"]}
            observers = [o for o in observers if not (self._unused and isinstance(o, Recorder) and o.name not in noted)]
        self._problem = self._problem or problem
        recorders = {observer.name: observer for observer in observers if isinstance(observer, Recorder)}
        level = identity.describe(stepper, own=problem is self._problem)
        place = self._place(level, set(recorders))
        if place in self._solves:
            self._restore(self._solves[place], stepper, recorders)

        def watch(_: Stepper) -> None:
            wish = self._agree()
            if wish or stepper.finished:
                self._note(place, level, stepper, recorders)
            if wish == STOP:
                self._stop(f"at t = {stepper.time:g}, after step {stepper.index} of {stepper.steps}")
            if wish == WRITE:
                self.write()

        return march(stepper, [*observers, watch])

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
        if self._unused:
            self._tell(
                f"used {self._used} of the checkpoint's {self._used + len(self._unused)} solves. The work of these "
                "was repeated, with the meshes, steps or parameters that this run needs: "
                + "; ".join(_size(self._solves[place]["level"]) for place in self._unused)
            )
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

    def _as_saved(self, stepper: Stepper) -> Stepper:
        """A fixed discretisation stays the one that was begun, even if this release would grade it otherwise."""
        ours = identity.describe(stepper, own=True)
        for solve in self._solves.values():
            if identity.same_solve(solve, ours):
                break
            level = identity.same_equation(solve["level"], ours) and kept_level(stepper.level, solve, ours["runs"])
            if level and identity.same_solve(solve, identity.describe(kept := Stepper(level), own=True)):
                self._tell("going on with the checkpoint's mesh and steps, which this release would grade otherwise")
                return kept
        return stepper

    def _place(self, level: dict[str, Any], records: set[str]) -> str:
        """Of the saved solve that fits, or else a new one."""
        for place in self._unused:
            solve = self._solves[place]
            if identity.same_solve(solve, level) and records <= set(solve["records"]):
                self._unused.remove(place)
                self._used += 1
                return place
        if self._unused and not self._strayed:
            self._strayed = True
            self._tell(f"the run leaves the checkpoint's path after {self._used} solves: solving {_size(level)} afresh")
        return next(place for place in map(str, itertools.count()) if place not in self._solves)

    def _note(self, place: str, level: dict[str, Any], stepper: Stepper, recorders: dict[str, Recorder]) -> None:
        space, cells, (numbers, fields) = stepper.space, stepper.space.cells, stepper.save()
        records = {name: recorder.save() for name, recorder in recorders.items()}
        self._solves[place] = identity.plain(
            {"level": level, "numbers": numbers, "fields": list(fields), "records": records}
        )
        by_cell = [space.gather(field, cells.numbering)[cells.connectivity] for field in fields.values()]
        self._unsaved[place] = space.cell_ids, np.stack(by_cell, axis=1)

    def _restore(self, solve: identity.Solve, stepper: Stepper, recorders: dict[str, Recorder]) -> None:
        space, fields, fits = stepper.space, {}, True
        nodes = space.cells.numbering[space.cells.connectivity].ravel()
        for name, by_cell in zip(solve["fields"], self.store.get(solve["parts"], space.cell_ids).transpose(1, 0, 2)):
            fields[name] = space.scatter(nodes, by_cell.ravel(), add=False)
            # Cells that share a node must agree on it, which they would not if the numbering had changed.
            fits &= np.array_equal(space.gather(fields[name], nodes), by_cell.ravel())
        if not self._comm.allreduce(fits, MPI.LAND):
            raise self.store.refusal("does not fit the mesh's cells")
        stepper.restore(solve["numbers"], fields)
        for name, recorder in recorders.items():
            recorder.restore(solve["records"][name])

    def _refuse_another(self, content: dict[str, Any]) -> None:
        theirs, ours = identity.with_defaults(content["case"]), self._case
        for key in {**theirs, **ours}:
            if theirs.get(key) != ours.get(key):
                raise self.store.refusal(f"is from another case, which differs in {key}")


def _size(level: dict[str, Any]) -> str:
    return f"{' x '.join(map(str, level['cells']))} cells in {sum(level['steps'])} steps"
