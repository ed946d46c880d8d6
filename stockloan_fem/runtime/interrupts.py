"""Let time limits and signals interrupt long work that has no observer, such as the inner solves of `ValueOf`."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_CHECKS: ContextVar[tuple[Callable[[], object], ...]] = ContextVar("interrupts", default=())


@contextlib.contextmanager
def checked_by(check: Callable[[], object]) -> Iterator[None]:
    """Within the block `poll` calls `check`, which raises to stop the work."""
    token = _CHECKS.set((*_CHECKS.get(), check))
    try:
        yield
    finally:
        _CHECKS.reset(token)


def poll() -> None:
    """Run the checks of all enclosing `checked_by` blocks. Every rank of the solve must call it equally often."""
    for check in _CHECKS.get():
        check()
