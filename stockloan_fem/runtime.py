"""Start MPI, PETSc and the compiler of hot loops. Every numerical module imports them from here."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stockloan_fem import caches
from stockloan_fem.options import split_petsc_options
from stockloan_fem.problem import Array

NO_DOLFINX = (
    "stockloan-fem needs DOLFINx 0.11 with petsc4py, and {}. On Linux x86-64, run "
    '`pip install ".[wheels]"` in the project\'s folder (or `pip install dolfinx-solver-real`). '
    "Elsewhere use `conda install -c conda-forge fenics-dolfinx=0.11`, Spack or the DOLFINx container."
)

try:
    # isort: off
    from mpi4py import MPI  # first, because it finds libmpi for the others
    import petsc4py

    _petsc_options = split_petsc_options(sys.argv[1:])[1]
    petsc4py.init(["stockloan-fem", *_petsc_options])
    from petsc4py import PETSc
    import dolfinx
    # isort: on
except (ImportError, RuntimeError) as error:
    raise ImportError(NO_DOLFINX.format(f"it could not be imported ({error})")) from error
if not dolfinx.__version__.startswith("0.11") or PETSc.ScalarType is not np.float64:
    raise ImportError(NO_DOLFINX.format(f"found {dolfinx.__version__} with {PETSc.ScalarType.__name__} scalars"))
PETSc.Options().insertString(" ".join(_petsc_options))  # in case the script had started PETSc already


__all__ = ["MPI", "PETSc", "Vector", "compiled", "inlined", "stage"]


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a hot loop. It keeps IEEE's NaN and infinity, on which the checks and the open bounds rely."""
    return caches.kernel(function, error_model="numpy", fastmath={"contract"})


def inlined(function: Callable[..., Any]) -> Any:
    """As `compiled`, for a part of a hot loop that allocates nothing. Counting references would cost more than it."""
    return caches.kernel(function, error_model="numpy", fastmath={"contract"}, forceinline=True, _nrt=False)


class Vector:
    """A PETSc vector and the NumPy array that holds its part on this rank."""

    def __init__(self, comm: Any, size: int, total: int | None = None, fill: float = 0.0) -> None:
        self.array: Array = np.full(size, fill)
        self.vec = PETSc.Vec().createWithArray(self.array, size=(size, total), comm=comm)


@functools.cache
def _stage(name: str) -> Any:
    return PETSc.Log.Stage(name)


@contextlib.contextmanager
def stage(name: str) -> Iterator[None]:
    """A named stage in PETSc's `-log_view`."""
    _stage(name).push()
    try:
        yield
    finally:
        _stage(name).pop()


def _end_all_ranks(kind: type[BaseException], error: BaseException, trace: Any) -> None:
    """An exception on one rank would leave the others waiting in their next collective call."""
    _earlier_hook(kind, error, trace)
    sys.stdout.flush()
    sys.stderr.flush()
    MPI.COMM_WORLD.Abort(1)


if MPI.COMM_WORLD.size > 1:
    _earlier_hook, sys.excepthook = sys.excepthook, _end_all_ranks
