"""Keep compiled code between runs, in a place that any number of jobs can share.

There are no locks, which a killed or suspended job would hold and which many cluster file systems keep
to one node. A job compiles in a private folder, then publishes each result atomically, under a name that hashes
its inputs. A file that is missing, damaged or cannot be written costs only a compilation. A file that another
user could have written is ignored, since it would be executed.
"""

import atexit
import contextlib
import functools
import glob
import hashlib
import os
import shutil
import tempfile
import time
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path

from numba.core import event

from stockloan_fem.runtime import trust

_DIGEST = hashlib.sha256().digest_size
_NO_COMPILER = (
    "the weak forms could not be compiled. That needs a C compiler and Python's headers: run `apt-get install gcc "
    "python3-dev`, name a compiler in CC, or run the case once on a machine that has them and shares this cache"
)

_build_folders: dict[Path, Path] = {}  # the latest in each parent folder

_COMPILING = event.TimingListener()
event.register("numba:compiler_lock", _COMPILING)
event.register("stockloan-fem:forms", _COMPILING)


def clock() -> float:
    """Seconds on a clock that stands still during compilation, which says nothing of what the next solve will cost."""
    return time.perf_counter() - (float(_COMPILING.duration) if _COMPILING.done else 0.0)


def _make_folder(folder: Path, mode: int = 0o755) -> None:
    """As `mkdir -p`, but no umask opens the new folders to others."""
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(mode, exist_ok=True)


def writable(folder: Path) -> bool:
    try:
        _make_folder(folder, 0o700)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _is_safe(place: Path) -> bool:
    return all(trust.is_safe(place, subfolder) for subfolder in ("forms", "kernels"))


def _temporary_folders() -> Iterator[Path]:
    names = ["/tmp", "/var/tmp"]
    with contextlib.suppress(FileNotFoundError):  # Python has found none that can be written
        names.insert(0, tempfile.gettempdir())
    return (Path(name).absolute() for name in names if os.access(name, os.W_OK))


def _safe_temporary_folders() -> Iterator[Path]:
    """The temporary folders in which nobody else can replace a folder of ours."""
    return (path for path in _temporary_folders() if trust.is_safe(path / uuid.uuid4().hex))


def _allows_libraries(path: Path) -> bool:
    """Whether shared libraries can be loaded from a folder. Hardened systems forbid it in /tmp."""
    return not os.statvfs(path).f_flag & getattr(os, "ST_NOEXEC", 0)


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("STOCKLOAN_FEM_CACHE"):
        place = Path(os.path.expanduser(chosen)).absolute()
        if not _is_safe(place):
            warnings.warn(f"STOCKLOAN_FEM_CACHE is not used: {place} is not safe from other users", stacklevel=1)
        yield place
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(home):  # it is not, for a user with no home
        yield Path(home, "stockloan-fem")
    if scratch := next(_safe_temporary_folders(), None):
        yield scratch / f"stockloan-fem-{os.getuid()}"


@functools.cache
def _places() -> list[Path]:
    """Where to look: the user's choice, their cache folder and a temporary one, up to the first that can be written."""
    places, candidates = [], list(_candidates())
    for place in filter(_is_safe, candidates):
        places.append(place)
        if writable(place) and _is_safe(place):  # another user may just have made it
            return places
    return [*places, _private_folder(candidates)]


def _private_folder(named: list[Path]) -> Path:
    """A new folder that is closed to other users and removed at exit.

    In a container every writable folder may be open to all. No code is kept there from an earlier run, but this
    process still needs a place to compile in.
    """
    parents = [*_safe_temporary_folders(), *_temporary_folders()]
    parents += [
        path for place in named for path in (place, *place.parents) if os.path.isdir(path) and os.access(path, os.W_OK)
    ]
    if not parents:
        raise RuntimeError("no folder can be written, and compiling needs one: name one in TMPDIR")
    private = tempfile.mkdtemp(prefix="stockloan-fem-", dir=next(filter(_allows_libraries, parents), parents[0]))
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    return Path(private)


def folder() -> Path:
    """Where compiled code is written."""
    return _places()[-1]


def read(name: str) -> bytes | None:
    for place in _places():
        with contextlib.suppress(OSError):
            # In this order, because a missing file counts as safe and another user might create it in between.
            if (place / name).is_file() and trust.is_safe(place, name):
                stored = (place / name).read_bytes()
                if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
                    return stored[_DIGEST:]
    return None


def publish(name: str, content: bytes) -> None:
    target = folder() / name
    draft = target.with_name(f"{uuid.uuid4().hex}.draft")
    try:
        _make_folder(target.parent)
        draft.touch(0o644, exist_ok=False)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(target)
    except OSError:  # such as a full quota
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def _build_folder() -> Iterator[Path]:
    """A new private folder from which a library can be loaded.

    It has the same name each time if that is free, since a library under another path would be loaded once more.
    """
    parent = next(filter(_allows_libraries, _safe_temporary_folders()), None) or folder()
    try:
        private = _build_folders[parent]
        private.mkdir(0o700)
    except (KeyError, FileExistsError):
        private = _build_folders[parent] = Path(tempfile.mkdtemp(prefix="stockloan-fem-", dir=parent))
    try:
        yield private
    finally:
        shutil.rmtree(private, ignore_errors=True)


@contextlib.contextmanager
def forms_folder(name: str) -> Iterator[Path]:
    """A private cache folder for FFCx, filled with what earlier jobs have compiled for this set of forms."""
    import cffi  # it comes with DOLFINx, whose absence is reported elsewhere

    subfolder = f"forms/{name}"
    with event.trigger_event("stockloan-fem:forms"), _build_folder() as private:
        for library in {path for place in _places() for path in glob.glob("*.so", root_dir=place / subfolder)}:
            if content := read(f"{subfolder}/{library}"):
                (private / library).write_bytes(content)
                for suffix in ("c", "c.cached"):  # FFCx takes these files to mean a finished module
                    (private / f"{library.partition('.')[0]}.{suffix}").touch()
        reused = set(private.glob("*.so"))
        try:
            yield private
        except cffi.VerificationError as error:  # perhaps on this rank's node alone, so not a SolveError
            raise RuntimeError(f"{_NO_COMPILER} ({error})") from error
        for path in set(private.glob("*.so")) - reused:
            publish(f"{subfolder}/{path.name}", path.read_bytes())
