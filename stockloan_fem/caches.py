"""Where compiled code is kept, and a guard so that many jobs can share that place."""

import contextlib
import fcntl
import functools
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache
def folder() -> Path:
    """The first place that can be written: the user's choice, their cache folder, or a temporary one."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for choice in (os.environ.get("STOCKLOAN_FEM_CACHE"), Path(home, "stockloan-fem")):
        if choice and _writable(Path(choice)):
            return Path(choice)
    # Code is loaded from here, so in a shared place it must be ours alone.
    spare = Path(tempfile.gettempdir(), f"stockloan-fem-{os.getuid()}")
    if _writable(spare) and spare.lstat().st_uid == os.getuid() and not spare.lstat().st_mode & 0o022:
        return spare
    return Path(tempfile.mkdtemp(prefix="stockloan-fem-"))


@contextlib.contextmanager
def forms_folder(name: str) -> Iterator[Path]:
    """Hold the folder of one set of forms while they are compiled or loaded.

    FFCx takes an unfinished C file for another job's lock and waits for it, for ever if that job was
    killed. The system's lock ends with its process, so whoever holds it knows such a file to be stale.
    """
    with contextlib.ExitStack() as stack:
        place = folder() / "forms" / name
        try:
            place.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context(open(place / "lock", "a")), fcntl.LOCK_EX)
            for source in place.glob("*.c"):
                if not source.with_suffix(".c.cached").exists():
                    source.unlink()
            for marker in place.glob("*.c.cached"):
                module = marker.name.removesuffix(".c.cached")
                if not (place / f"{module}.c").exists() or not any(place.glob(f"{module}.*so")):
                    for part in place.glob(f"{module}.*"):  # a scratch disk's purge took some of it
                        part.unlink()
        except OSError:  # a file system without locks: compile in private
            place = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="stockloan-fem-")))
        yield place
