"""Python's warnings about a case, as messages of the command."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def told_to(listener: Callable[[str], object]) -> Iterator[None]:
    """Each different `UserWarning` goes to the listener as it arises, even if an earlier case had it too."""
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
