"""Stop long work at a time limit, or on the signal that a scheduler sends before it kills a job."""

import contextlib
import signal
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Self

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
_CHECKS: ContextVar[tuple[Callable[[], object], ...]] = ContextVar("interrupts", default=())


@contextlib.contextmanager
def checked_by(check: Callable[[], object]) -> Iterator[None]:
    """Within the block `poll` calls `check`, which raises to stop work that has no observer, as in `ValueOf`."""
    token = _CHECKS.set((*_CHECKS.get(), check))
    try:
        yield
    finally:
        _CHECKS.reset(token)


def poll() -> None:
    """Run the checks of all enclosing `checked_by` blocks. Every rank of the solve must call it equally often."""
    for check in _CHECKS.get():
        check()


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
