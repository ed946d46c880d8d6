"""A scheduler's warning, taken as a wish to stop at the end of the current step."""

import signal
from typing import Any, Self

WARNINGS = (signal.SIGTERM, signal.SIGUSR1)


class Stopped(Exception):
    """Raised on every rank together. It is no SolveError, which a refinement may pass over."""

    def __init__(self, message: str, saved: bool = True) -> None:
        super().__init__(message)
        self.saved = saved


class Signals:
    """Enter it after MPI and PETSc have started, so that it replaces any handlers of theirs."""

    caught = False

    def __enter__(self) -> Self:
        self._earlier = [signal.signal(number, self._catch) for number in WARNINGS]
        for number in WARNINGS:
            signal.siginterrupt(number, False)  # C libraries do not all expect an interrupted system call
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        # Launchers and schedulers both pass a signal on. Its echo must not change the status of a run that is ending.
        ending = self.caught or kind is Stopped
        for number, earlier in zip(WARNINGS, self._earlier):
            signal.signal(number, signal.SIG_IGN if ending else earlier or signal.SIG_DFL)

    def _catch(self, *_: Any) -> None:
        self.caught = True
