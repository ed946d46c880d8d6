"""Start MPI, PETSc and the compiler of hot loops. Every numerical module imports them from here."""

import functools
import sys
from typing import Any

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.problem import Array
from stockloan_fem.runtime import kernels, launcher, startup
from stockloan_fem.runtime.options import split_petsc_options

startup.start(split_petsc_options(sys.argv[1:])[1], together=False)

from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402

__all__ = ["MPI", "PETSc", "Vector", "compiled", "inlined", "shared_comm", "stage", "user_chose_solver", "vectorised"]

_duplicates: list[MPI.Intracomm] = []


def shared_comm(comm: MPI.Intracomm | None) -> MPI.Intracomm:
    """The package's permanent duplicate of `comm`, by default of the world. Collective.

    PETSc frees a discarded parallel object only when `garbage_cleanup` is called on the object's communicator.
    So all solves on the same ranks share one duplicate, which also outlives the caller's communicator.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError("comm is not a communicator that holds this rank: give one of mpi4py's, such as MPI.COMM_SELF")
    for duplicate in _duplicates:
        if comm.Compare(duplicate) in (MPI.IDENT, MPI.CONGRUENT):
            return duplicate
    _duplicates.append(comm.Dup())
    return _duplicates[-1]


def user_chose_solver() -> bool:
    """Whether PETSc's options name a linear solver, which then replaces ours."""
    options = PETSc.Options()
    return any(options.hasName(name) for name in ("ksp_type", "pc_type", "pc_factor_mat_solver_type"))


#: Compiles a hot loop. It keeps IEEE's NaN and infinity, on which the checks and the open bounds rely.
compiled = functools.partial(kernels.kernel, error_model="numpy", fastmath={"contract"})
#: As `compiled`, for a part of a hot loop that allocates nothing. Counting references would cost more than its work.
inlined = functools.partial(compiled, **kernels.known_options(forceinline=True, _nrt=False))
#: As `inlined`, but put into its caller before it is compiled, so that loop counts which the caller fixes are unrolled.
substituted = functools.partial(inlined, inline="always")
#: As `inlined`, where sums may also be taken in any order, and so several terms at a time.
vectorised = functools.partial(inlined, fastmath={"contract", "reassoc"})
#: `with stage(name)` marks a stage in PETSc's `-log_view`.
stage = PETSc.Log.Stage


class Vector:
    """A PETSc vector and the NumPy array that holds its part on this rank."""

    def __init__(self, comm: MPI.Intracomm, size: int, total: int | None = None, fill: float = 0.0) -> None:
        self.array: Array = np.full(size, fill)
        self.vec = PETSc.Vec().createWithArray(self.array, size=(size, total), comm=comm)


def _end_all_ranks(kind: type[BaseException], error: BaseException, trace: Any) -> None:
    """An exception on one rank would leave the others waiting in their next collective call."""
    _earlier_hook(kind, error, trace)
    launcher.abort(MPI.COMM_WORLD, 1)


if MPI.COMM_WORLD.size > 1:
    _earlier_hook, sys.excepthook = sys.excepthook, _end_all_ranks
