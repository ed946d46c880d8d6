"""Save the solves of one case as they run, and replay them after an interruption.

A checkpoint holds the state of each solve so far, with a description of it. A resumed run restores each stepper
from the saved solve that matches it, so a later release may ask for other solves, or for the same in another order.
"""

import dataclasses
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
from stockloan_fem.io.checkpoints.store import Store
from stockloan_fem.planning.level import Level
from stockloan_fem.planning.plan import make_plan
from stockloan_fem.planning.timegrid import Run
from stockloan_fem.problem import Array, Problem
from stockloan_fem.problem.numerics import Numerics
from stockloan_fem.runtime import files
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.runtime.interrupts import Signals, Stopped
from stockloan_fem.stepping.marching import Observer, Recorder, Solved, march
from stockloan_fem.stepping.stepper import Stepper

GO_ON, WRITE, STOP = range(3)  # what to do after a step; the ranks agree on the largest


@dataclasses.dataclass(frozen=True)
class _LevelWithSavedSteps(Level):
    saved_runs: list[Run]

    def runs(self, stop: float) -> list[Run]:
        return self.saved_runs if stop == self.saved_runs[-1].early else super().runs(stop)


class Checkpoints:
    """The checkpoints of one case. Every method is collective. `tell` gets the messages for the user."""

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
        self._due, self._action = time.monotonic() + self._every, np.zeros(1, np.intc)
        self._fixed = Numerics(**case.numerics).fixed
        self._problem: Problem | None = None  # the case's own, which is the first to be solved
        self._case = files.on_first_rank(comm, lambda: identity.fingerprint(case))
        #: Stays the same over restarts, so that a run can tell its own results from earlier ones.
        self.run_id: str = files.on_first_rank(comm, lambda: secrets.token_hex(8))
        self._saved: dict[str, Any] = {}  # the manifest's content, as it is on disk
        self._solves: dict[str, identity.SavedSolve] = {}
        self._unused: list[str] = []  # the saved solves from which no stepper has resumed
        self._used, self._diverged = 0, False
        self._unsaved: dict[str, tuple[Array, Array]] = {}  # this rank's cells of the solves that are not on disk

    def open(self, resume: bool, overwrite: bool) -> None:
        found, folder = self.store.open(self._tell), self.store.folder
        if found and resume:
            self._saved = self.store.read()
            theirs = identity.with_defaults(self._saved["case"])
            for key in theirs | self._case:
                if theirs.get(key) != self._case.get(key):
                    raise self.store.refusal(f"is from another case, which differs in {key}")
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
            stepper = self._on_saved_level(self._with_saved_scheme(stepper))
            # Drop a recorder that missed the steps before the interruption. Saving the results then solves again.
            saved = {name for solve in self._solves.values() for name in solve["records"]}
            observers = [o for o in observers if not (self._unused and isinstance(o, Recorder) and o.name not in saved)]
        self._problem = self._problem or problem
        recorders = {observer.name: observer for observer in observers if isinstance(observer, Recorder)}
        level = identity.describe(stepper, own=problem is self._problem)
        key = self._key_for(level, set(recorders))
        if key in self._solves:
            self._restore(self._solves[key], stepper, recorders)

        def watch(_: Stepper) -> None:
            action = self._agree_on_action()
            if action or stepper.finished:
                self._record(key, level, stepper, recorders)
            if action == STOP:
                self._stop(f"at t = {stepper.time:g}, after step {stepper.index} of {stepper.steps}")
            if action == WRITE:
                self.write()

        return march(stepper, [*observers, watch])

    def write(self) -> bool:
        """Write the recorded states to disk, and return whether that succeeded. After a failure the solve goes on."""

        def with_data(key: str) -> identity.SavedSolve:
            return self._solves[key] | {"parts": self.store.put(*self._unsaved[key])}

        written = self._commit(lambda: {"solves": self._solves | {key: with_data(key) for key in self._unsaved}})
        self._due = time.monotonic() + self._every
        if written:
            self._solves, self._unsaved = dict(self._saved["solves"]), {}
        return written

    def finish(self, result: dict[str, Any]) -> None:
        """Keep only the result, for a command that is interrupted in a later case."""
        if self._unused:
            self._tell(
                f"used {self._used} of the checkpoint's {self._used + len(self._unused)} solves. The work of these "
                "was repeated, with the meshes, steps or parameters that this run needs: "
                + "; ".join(_size_of(self._solves[key]["level"]) for key in self._unused)
            )
        self._solves, self._unsaved = {}, {}
        self._commit(lambda: {"result": result})

    def stop_if_asked(self, where: str) -> None:
        """Write a checkpoint and stop if a signal has come. Long work outside `march` calls this."""
        if self._agree_on_action() == STOP:
            self._stop(where)

    def _agree_on_action(self) -> int:
        """What all ranks do next. It reduces one integer, less than the obstacle solver does in each iteration."""
        action = STOP if self._signals.caught else WRITE if time.monotonic() >= self._due else GO_ON
        if self._comm.size == 1:
            return action
        self._action[0] = action
        self._comm.Allreduce(MPI.IN_PLACE, self._action, MPI.MAX)
        return int(self._action[0])

    def _stop(self, where: str) -> None:
        if not self.write():
            raise Stopped(f"stopped by a signal {where}, without a new checkpoint", saved=False)
        raise Stopped(f"stopped by a signal {where}: --resume goes on from the checkpoint {self.store.folder}")

    def _commit(self, prepare: Callable[[], dict[str, Any]]) -> bool:
        """Make what `prepare` returns the checkpoint. If either fails, tell the user and return False."""
        try:
            content = {"program": __version__, "run": self.run_id, "case": self._case, **prepare()}
            self.store.commit(content)
        except OSError as error:
            self.store.sweep(self._saved)
            kept = "the last one is kept" if self._saved else "there is none yet"
            self._tell(f"a checkpoint could not be written to {self.store.folder} ({files.reason(error)}): {kept}")
            return False
        self._saved = content
        return True

    def _with_saved_scheme(self, stepper: Stepper) -> Stepper:
        """An unsplit stepper, if the checkpoint is from a run that did not alternate directions as this one would."""
        level, saved = stepper.level, [solve["level"].get("sweep_order") for solve in self._solves.values()]
        if not (level.plan.method.sweep_order and saved) or any(saved):
            return stepper
        self._tell('going on with the checkpoint\'s time_scheme = "theta"')
        request = level.plan.request
        numerics = dataclasses.replace(request.numerics, time_scheme="theta")
        return Stepper(dataclasses.replace(level, plan=make_plan(dataclasses.replace(request, numerics=numerics))))

    def _on_saved_level(self, stepper: Stepper) -> Stepper:
        """A stepper on the saved mesh and steps of a fixed discretisation, if this release grades them otherwise."""
        ours = identity.describe(stepper, own=True)
        for solve in self._solves.values():
            if identity.same_solve(solve, ours):
                break
            level = identity.same_equation(solve["level"], ours) and _saved_level(stepper.level, solve, ours["runs"])
            if level and identity.same_solve(solve, identity.describe(resumed := Stepper(level), own=True)):
                self._tell("going on with the checkpoint's mesh and steps, which this release would grade otherwise")
                return resumed
        return stepper

    def _key_for(self, level: dict[str, Any], records: set[str]) -> str:
        """The key of the unused saved solve that matches, or else a new key."""
        for key in self._unused:
            solve = self._solves[key]
            if identity.same_solve(solve, level) and records <= set(solve["records"]):
                self._unused.remove(key)
                self._used += 1
                return key
        if self._unused and not self._diverged:
            self._diverged = True
            self._tell(
                f"the run leaves the checkpoint's path after {self._used} solves: solving {_size_of(level)} afresh"
            )
        return next(key for key in map(str, itertools.count()) if key not in self._solves)

    def _record(self, key: str, level: dict[str, Any], stepper: Stepper, recorders: dict[str, Recorder]) -> None:
        space, cells, (numbers, fields) = stepper.space, stepper.space.cells, stepper.save()
        records = {name: recorder.save() for name, recorder in recorders.items()}
        self._solves[key] = identity.json_copy(
            {"level": level, "numbers": numbers, "fields": list(fields), "records": records}
        )
        by_cell = [space.gather(field, cells.numbering)[cells.connectivity] for field in fields.values()]
        self._unsaved[key] = space.cell_ids, np.stack(by_cell, axis=1)

    def _restore(self, solve: identity.SavedSolve, stepper: Stepper, recorders: dict[str, Recorder]) -> None:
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


def _saved_level(level: Level, solve: identity.SavedSolve, our_runs: list[dict[str, Any]]) -> Level | None:
    """`level` with the saved vertices and time steps, or None if the checkpoint does not determine the steps."""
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
    return _LevelWithSavedSteps(plan, axes, level.counts, [Run(**run) for run in runs])


def _size_of(level: dict[str, Any]) -> str:
    return f"{' x '.join(map(str, level['cells']))} cells in {sum(level['steps'])} steps"
