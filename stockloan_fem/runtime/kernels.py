"""Compile hot loops with numba, and keep their machine code in the package's cache.

That takes private parts of numba. Where another version has changed them, a loop is compiled afresh in each run.
"""

import contextlib
import hashlib
import pickle
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba

from stockloan_fem.runtime import caches


class _KernelCache:
    """Stands in for numba's own cache, which numbers a function's versions in an index that it does not lock.

    Two jobs that save different versions at once, as nodes with different processors do, can leave that index
    pointing at the other's machine code.
    """

    def __init__(self, function: Any, options: dict[str, Any], null_cache: Any) -> None:
        """`null_cache` is the cache that numba gives a function by default, which keeps nothing."""
        self._function, self._null_cache = function, null_cache
        # Read now: the file may have been upgraded by the time of the first call.
        source = hashlib.sha256(Path(function.__code__.co_filename).read_bytes()).hexdigest()
        flags = {key: sorted(value) if isinstance(value, set) else value for key, value in options.items()}
        self._identity = (function.__module__, function.__qualname__, source, flags)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._null_cache, name)

    def load_overload(self, *arguments: Any, **_: Any) -> Any:
        with contextlib.suppress(Exception):
            from numba.core.compiler import CompileResult
            from numba.core.runtime import rtsys

            signature, context = arguments
            # Machine code needs only numba's allocator. `context.refresh()` would import its whole compiler, and SciPy.
            rtsys.initialize(context)
            if content := caches.read(self._file_name(signature, context.codegen())):
                return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, *arguments: Any, **_: Any) -> None:
        with contextlib.suppress(Exception):
            from numba.core import serialize

            signature, result = arguments
            if not result.library.has_dynamic_globals:  # addresses mean nothing to another process
                caches.publish(self._file_name(signature, result.codegen), serialize.dumps(result._reduce()))

    def _dependencies(self) -> Iterator[Any]:
        """All that the machine code depends on, including the kernels and constants taken from other files."""
        yield self._identity
        for name in self._function.__code__.co_names:
            used = self._function.__globals__.get(name)
            cache = getattr(used, "_cache", None)
            if isinstance(used, int | float | tuple):
                yield name, used
            elif isinstance(cache, _KernelCache) and cache is not self:
                yield from cache._dependencies()

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = (sys.implementation.cache_tag, numba.__version__, codegen.magic_tuple())
        key = hashlib.sha256(repr((versions, signature, *self._dependencies())).encode()).hexdigest()
        return f"kernels/{self._function.__name__}-{key[:32]}"


def known_options(**options: Any) -> dict[str, Any]:
    """The given options that this version of numba has. Use it only for options that change no result."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def kernel(function: Any, **options: Any) -> Any:
    """`numba.njit`, with the machine code kept between runs."""
    compiled = numba.njit(**options)(function)
    with contextlib.suppress(AttributeError):
        compiled._cache = _KernelCache(function, options, compiled._cache)
    return compiled
