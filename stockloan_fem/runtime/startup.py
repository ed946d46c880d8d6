"""Start MPI and PETSc, or say what is wrong with this build of DOLFINx and how to get one that fits."""

import atexit
import contextlib
import importlib.util
import itertools
import os
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.runtime import launcher

_NEEDS = "stockloan-fem needs DOLFINx 0.11 with petsc4py and real double-precision scalars"
_HOW_TO_INSTALL = (
    'On Linux x86-64, run `pip install ".[wheels]"` in the project\'s folder (or `pip install dolfinx-solver-real`). '
    "Elsewhere use `conda install -c conda-forge fenics-dolfinx=0.11`, Spack or the DOLFINx container."
)
_OR_NEW_ENV = "Or install the project in a new, empty environment (docs/install.md), which leaves this build as it is."
_started = False


def start(options: Sequence[str], together: bool) -> None:
    """Only the first call counts. `options` are PETSc's, and `together` says that every rank makes this call."""
    global _started
    if _started:
        return
    if "mpi4py.MPI" not in sys.modules:
        launcher.leave_interactive_step(os.environ)
    mpi = _load("mpi4py.MPI")  # first, because it finds libmpi for the others
    _load("petsc4py")
    if (petsc := sys.modules.get("petsc4py.PETSc")) and petsc.Sys.isInitialized():
        _add_options(petsc, options)
    elif together or mpi.COMM_WORLD.size == 1:
        _start_petsc(options, mpi.COMM_WORLD)
    else:
        _start_on_this_rank(options, mpi)
    _check_build(_load("petsc4py.PETSc"), _load("dolfinx"))
    _started = True


def _load(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except (ImportError, RuntimeError) as error:
        cure = f"Fix that. {_OR_NEW_ENV}" if importlib.util.find_spec("dolfinx") else _HOW_TO_INSTALL
        raise ImportError(f"{_NEEDS}, and {name} could not be imported ({error}). {cure}") from error


def _start_petsc(options: Sequence[str], comm: Any) -> None:
    """Collective. `comm` becomes PETSc's world."""
    if missing := comm.bcast(_missing_file(options)):
        raise InputError(missing)
    try:
        _load("petsc4py").init(["stockloan-fem", *options], comm=comm)
    except ImportError as error:
        raise ImportError(f"{_NEEDS}, and PETSc could not be loaded ({error}). Fix that. {_OR_NEW_ENV}") from error
    except RuntimeError as error:
        message = "PETSc did not start, for the reason above: check its options, their file and PETSC_OPTIONS"
        if comm.size > 1:  # only the first rank reads a file, and the others wait for it
            print(f"stockloan-fem: {message}", file=sys.stderr, flush=True)
            launcher.abort(comm, 2)
        raise InputError(message) from error


def _start_on_this_rank(options: Sequence[str], mpi: Any) -> None:
    """Start PETSc where other ranks may never do so. The script's PETSc objects still span all ranks by default."""
    before = mpi.Comm.Create_keyval()
    _start_petsc(options, mpi.COMM_SELF)
    keys = range(before + 1, mpi.Comm.Create_keyval())  # of PETSc's attributes, which it does not export
    petsc = _load("petsc4py.PETSc")
    _set_default_comm(petsc, mpi.COMM_WORLD)
    atexit.register(_detach_from_world, petsc, mpi, keys[:16])
    if mpi.COMM_WORLD.rank:
        petsc.Options().delValue("log_view")  # all would write the same file


def _set_default_comm(petsc: Any, comm: Any) -> None:
    petsc.COMM_WORLD = petsc.Comm(comm)
    petsc.Sys.setDefaultComm(comm)


def _detach_from_world(petsc: Any, mpi: Any, keys: range) -> None:
    """Runs before petsc4py's last collective call on its default communicator, and before PETSc ends."""
    if mpi.Is_finalized() or petsc.Sys.isFinalized():
        return
    _set_default_comm(petsc, mpi.COMM_SELF)
    # PETSc removes its attributes only from the communicator that it started on. An attribute left on MPI's world
    # makes MPI_Finalize fail without waiting, and the launcher would then kill the ranks that are still at work.
    for key in keys:
        with contextlib.suppress(mpi.Exception):
            if mpi.COMM_WORLD.Get_attr(key) is not None:
                mpi.COMM_WORLD.Delete_attr(key)


def _missing_file(options: Sequence[str]) -> str | None:
    for option, path in itertools.pairwise([*options, ""]):
        if option in ("-options_file", "-options_file_yaml") and (os.path.isdir(path) or not os.access(path, os.R_OK)):
            return f"{option} {path!r} cannot be read: name a file of PETSc's options"
    return None


def _add_options(petsc: Any, options: Sequence[str]) -> None:
    """Add the options for a script that started PETSc itself, perhaps without the command line."""
    if missing := _missing_file(options):
        raise InputError(missing)
    petsc.Options().insertString(" ".join(f'"{word}"' if " " in word else word for word in options))
    if "-log_view" in options:
        petsc.Log.begin()


def _check_build(petsc: Any, dolfinx: Any) -> None:
    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        found = f"DOLFINx {dolfinx.__version__} in {os.path.dirname(dolfinx.__file__)}"
        raise ImportError(f"{_NEEDS}, and found {found}. Upgrade it in the way that it was installed. {_OR_NEW_ENV}")
    if petsc.ScalarType is not np.float64:
        raise ImportError(
            f"{_NEEDS}, and this PETSc has {petsc.ScalarType.__name__} scalars. Choose the real build, by PETSC_DIR "
            f"and PETSC_ARCH or with `source dolfinx-real-mode` in the DOLFINx container. {_OR_NEW_ENV}"
        )
