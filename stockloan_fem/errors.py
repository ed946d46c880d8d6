"""The failures that users are meant to catch. Under MPI every rank raises them together."""

import contextlib
from collections.abc import Iterator
from typing import Any


class InputError(ValueError):
    """Bad input, refused before any solve. The message names the key and the cure."""


class SolveError(RuntimeError):
    """A solve failed, so there is no number to report."""


class ToleranceError(SolveError):
    """The tolerance was out of reach. `solution` holds the best value and its estimate."""

    def __init__(self, message: str, solution: Any) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the message: a solution holds meshes and a communicator, which cannot leave the process."""
        return type(self), (str(self), None)


@contextlib.contextmanager
def prefixed(prefix: str) -> Iterator[None]:
    """Put `prefix`, such as the name of a file or a table, before the message of an input or solve error."""
    try:
        yield
    except (InputError, SolveError) as error:
        raise (InputError if isinstance(error, InputError) else SolveError)(f"{prefix} {error}") from error
