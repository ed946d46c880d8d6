"""Keep compiled code between runs, in a place that any number of jobs can share.

There are no locks, which a killed or suspended job would hold and which many cluster file systems keep
to one node. A job compiles in private, then publishes each result as one file, by renaming, under a name
that says all that went into it. A file that is missing, damaged or cannot be written costs only a compilation.
"""

import atexit
import contextlib
import functools
import hashlib
import os
import pickle
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, event, serialize
from numba.core.runtime import rtsys

_DIGEST = hashlib.sha256().digest_size
_NO_COMPILER = (
    "the weak forms could not be compiled. That needs a C compiler and Python's headers: run `apt-get install gcc "
    "python3-dev`, name a compiler in CC, or run the case once on a machine that has them and shares this cache"
)

_COMPILING = event.TimingListener()
event.register("numba:compiler_lock", _COMPILING)
event.register("stockloan-fem:forms", _COMPILING)


def clock() -> float:
    """Seconds on a clock that stands still during compilation, which says nothing of what the next solve will cost."""
    return time.perf_counter() - (float(_COMPILING.duration) if _COMPILING.done else 0.0)


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache
def _places() -> list[Path]:
    """Where to look: the user's choice, their cache folder and a temporary one, up to the first that can be written."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("STOCKLOAN_FEM_CACHE")
    places = [Path(os.path.expanduser(chosen)).absolute()] if chosen else []
    if os.path.isabs(home):  # it is not, for a user with no home
        places.append(Path(home, "stockloan-fem"))
    for count, place in enumerate(places, 1):
        if _writable(place):
            return places[:count]
    # Code is loaded from here, so in a shared place it must be ours alone.
    spare = Path(tempfile.gettempdir(), f"stockloan-fem-{os.getuid()}")
    if _writable(spare) and spare.lstat().st_uid == os.getuid() and not spare.lstat().st_mode & 0o022:
        return [*places, spare]
    private = tempfile.mkdtemp(prefix="stockloan-fem-")
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    return [*places, Path(private)]


def folder() -> Path:
    """Where compiled code is written."""
    return _places()[-1]


def _read(name: str) -> bytes | None:
    for place in _places():
        with contextlib.suppress(OSError):
            stored = (place / name).read_bytes()
            if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
                return stored[_DIGEST:]
    return None


def _publish(name: str, content: bytes) -> None:
    target = folder() / name
    draft = target.with_name(f"{uuid.uuid4().hex}.draft")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(target)
    except OSError:  # such as a full quota
        with contextlib.suppress(OSError):
            draft.unlink()


def _workshop() -> tempfile.TemporaryDirectory[str]:
    """A private folder from which a library can be loaded. Hardened systems forbid that in /tmp."""
    forbidden = os.statvfs(tempfile.gettempdir()).f_flag & getattr(os, "ST_NOEXEC", 0)
    parent = folder() if forbidden else None
    return tempfile.TemporaryDirectory(prefix="stockloan-fem-", dir=parent, ignore_cleanup_errors=True)


@contextlib.contextmanager
def forms_folder(name: str) -> Iterator[Path]:
    """A private cache folder for FFCx, filled with what earlier jobs have compiled for this set of forms."""
    import cffi  # it comes with DOLFINx, whose absence is reported elsewhere

    shelf = f"forms/{name}"
    published, found = set[str](), set[str]()
    for place in _places():
        with contextlib.suppress(OSError):
            published.update(path.name for path in (place / shelf).glob("*.so"))
    with event.trigger_event("stockloan-fem:forms"), _workshop() as private:
        for library in published:
            if content := _read(f"{shelf}/{library}"):
                Path(private, library).write_bytes(content)
                for mark in ("c", "c.cached"):  # by these FFCx knows a finished module
                    Path(private, f"{library.partition('.')[0]}.{mark}").touch()
                found.add(library)
        try:
            yield Path(private)
        except cffi.VerificationError as error:  # perhaps on this rank's node alone, so not a SolveError
            raise RuntimeError(f"{_NO_COMPILER} ({error})") from error
        for path in Path(private).glob("*.so"):
            if path.name not in found:
                _publish(f"{shelf}/{path.name}", path.read_bytes())


class _KernelCache(caching.NullCache):
    """Stands in for numba's own cache, which numbers a function's versions in an index that it does not lock.

    Two jobs that save different versions at once, as nodes with different processors do, can leave that index
    pointing at the other's machine code.
    """

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self._function = function
        # Read now: the file may have been upgraded by the time of the first call.
        source = hashlib.sha256(Path(function.__code__.co_filename).read_bytes()).hexdigest()
        flags = {key: sorted(value) if isinstance(value, set) else value for key, value in options.items()}
        self._own = (function.__module__, function.__qualname__, source, flags)

    def _recipe(self) -> Iterator[Any]:
        """The machine code also holds the kernels and constants that the function takes from other files."""
        yield self._own
        for name in self._function.__code__.co_names:
            used = self._function.__globals__.get(name)
            cache = getattr(used, "_cache", None)
            if isinstance(used, int | float | tuple):
                yield name, used
            elif isinstance(cache, _KernelCache) and cache is not self:
                yield from cache._recipe()

    def _name(self, signature: Any, codegen: Any) -> str:
        versions = (sys.implementation.cache_tag, numba.__version__, codegen.magic_tuple())
        key = hashlib.sha256(repr((versions, signature, *self._recipe())).encode()).hexdigest()
        return f"kernels/{self._function.__name__}-{key[:32]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Machine code needs only numba's allocator. `context.refresh()` would import its whole compiler, and SciPy.
        rtsys.initialize(context)
        content = _read(self._name(signature, context.codegen()))
        return None if content is None else compiler.CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # addresses mean nothing to another process
            _publish(self._name(signature, result.codegen), serialize.dumps(result._reduce()))


def kernel(function: Any, **options: Any) -> Any:
    """`numba.njit`, with the machine code kept here."""
    compiled = numba.njit(**options)(function)
    compiled._cache = _KernelCache(function, options)
    return compiled
