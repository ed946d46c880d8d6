"""Atomic writes, and file operations that fail on every rank together."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stockloan_fem.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI


def write(path: Path, *chunks: Any) -> None:
    """Write bytes through to the disk, so that a full disk is noticed now and not after a rename."""
    with path.open("wb") as file:
        for chunk in chunks:
            file.write(chunk)
        file.flush()
        os.fsync(file.fileno())


def replace(path: Path, content: bytes) -> None:
    """Replace a file atomically, even if the writer is killed. There must be only one writer at a time."""
    draft = draft_of(path)
    try:
        write(draft, content)
        sync_folder(path.parent)  # any files that the new content refers to must reach the disk first
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def draft_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.draft")


def sync_folder(folder: Path) -> None:
    """Make a folder's entries outlast a power cut, where its file system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def checksum(path: str | Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def refuse_unwritable(folder: Path, cure: str) -> None:
    """Test a folder without creating it, so that a run that fails leaves nothing behind."""
    try:
        nearest = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({error.strerror}): {cure}") from error


def on_every_rank[T](comm: "MPI.Intracomm", task: Callable[[], T]) -> list[T]:
    """Each rank's result. If the task meets an OSError or an InputError on any rank, all raise it."""
    try:
        result: Any = task()
    except (OSError, InputError) as error:
        result = error
    results = comm.allgather(result) if comm.size > 1 else [result]
    for entry in results:
        if isinstance(entry, OSError | InputError):
            raise entry
    return results


def on_first_rank[T](comm: "MPI.Intracomm", task: Callable[[], T]) -> T:
    """As `on_every_rank`, for work that is done once."""
    result: Any = on_every_rank(comm, task if comm.rank == 0 else lambda: None)[0]
    return result  # type: ignore[no-any-return]


def reason(error: OSError) -> str:
    return error.strerror or str(error)
