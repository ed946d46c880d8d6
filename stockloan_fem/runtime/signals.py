"""Catch the signals that a scheduler sends before it kills a job, so that the run can stop after the current step."""

import signal
from typing import Any, Self

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)


class Stopped(Exception):
    """Raised on all ranks together after a signal. It is not a SolveError, which refinement may catch and ignore."""

    def __init__(self, message: str, saved: bool = True) -> None:
        super().__init__(message)
        self.saved = saved


class Signals:
    """A context in which a signal only sets `caught`. Enter it after MPI and PETSc have installed their handlers."""

    caught = False

    def __enter__(self) -> Self:
        self._earlier = [signal.signal(number, self._catch) for number in STOP_SIGNALS]
        for number in STOP_SIGNALS:
            signal.siginterrupt(number, False)  # C libraries do not all expect an interrupted system call
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        # Launchers and schedulers both pass a signal on. The second copy must not change the exit status.
        ending = self.caught or kind is Stopped
        for number, earlier in zip(STOP_SIGNALS, self._earlier):
            signal.signal(number, signal.SIG_IGN if ending else earlier or signal.SIG_DFL)

    def _catch(self, *_: Any) -> None:
        self.caught = True
