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

    def __init__(self, function: Any, options: dict[str, Any], idle: Any) -> None:
        """`idle` is the cache that numba gives a function by default, which keeps nothing."""
        self._function, self._idle = function, idle
        # Read now: the file may have been upgraded by the time of the first call.
        source = hashlib.sha256(Path(function.__code__.co_filename).read_bytes()).hexdigest()
        flags = {key: sorted(value) if isinstance(value, set) else value for key, value in options.items()}
        self._own = (function.__module__, function.__qualname__, source, flags)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._idle, name)

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        with contextlib.suppress(Exception):
            return self._load(*arguments, **keywords)
        return None

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        with contextlib.suppress(Exception):
            self._save(*arguments, **keywords)

    def _load(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        # Machine code needs only numba's allocator. `context.refresh()` would import its whole compiler, and SciPy.
        rtsys.initialize(context)
        content = caches.read(self._name(signature, context.codegen()))
        return None if content is None else CompileResult._rebuild(context, *pickle.loads(content))

    def _save(self, signature: Any, result: Any) -> None:
        from numba.core import serialize

        if not result.library.has_dynamic_globals:  # addresses mean nothing to another process
            caches.publish(self._name(signature, result.codegen), serialize.dumps(result._reduce()))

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


def known_options(**options: Any) -> dict[str, Any]:
    """Those of some options, none of which changes a result, that this version of numba has."""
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
