"""Finite elements on FEniCSx for stock loans and other contracts with early exercise.

Names load on first use, so that importing the package starts neither MPI nor PETSc.
"""

# ruff: noqa: F401
import functools
import importlib
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "1.1.0"

if TYPE_CHECKING:
    from stockloan_fem.api.functions import converge, price, start
    from stockloan_fem.api.lending import fair_loan_rate
    from stockloan_fem.api.solution import Solution
    from stockloan_fem.contracts import *  # noqa: F403
    from stockloan_fem.errors import InputError, SolveError, ToleranceError
    from stockloan_fem.io.results.result import Result, load
    from stockloan_fem.markets import *  # noqa: F403
    from stockloan_fem.obstacle.system import ObstacleSystem
    from stockloan_fem.pricing.points import Point
    from stockloan_fem.problem import Barrier, Event, Extrapolate, Jumps, Known, Problem, Robin, Slope, State, Value
    from stockloan_fem.problem.coupling import regimes
    from stockloan_fem.problem.manufacture import manufactured
    from stockloan_fem.problem.value_of import ValueOf
    from stockloan_fem.stepping.stepper import Stepper


@functools.cache
def _homes() -> dict[str, str]:
    """The module of each public name, read from the imports above so that the names are listed only once."""
    imports = re.findall(r"^    from (\S+) import ([\w, ]+)$", Path(__file__).read_text(encoding="utf-8"), re.MULTILINE)
    return {name: module for module, names in imports for name in names.split(", ")}


def _finance() -> dict[str, type]:
    """The built-in contracts and markets."""
    folders = [importlib.import_module(f"{__name__}.{folder}") for folder in ("contracts", "markets")]
    return {name: kind for folder in folders for name, kind in vars(folder).items() if isinstance(kind, type)}


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return __dir__()
    if name in _homes():
        globals()[name] = getattr(importlib.import_module(_homes()[name]), name)
        return globals()[name]
    # Submodules are looked for here too, and the command limits the threads before NumPy loads.
    if name[:1].isupper() and name in _finance():
        return _finance()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_finance(), *_homes()])


class _MPIFirst:
    """The DOLFINx wheel finds libmpi only after mpi4py has loaded it. This import hook loads mpi4py just before."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> None:
        # Not the packages themselves, which a script may only be looking for.
        if name in ("dolfinx.cpp", "petsc4py.lib") and "mpi4py.MPI" not in sys.modules:
            importlib.import_module("mpi4py.MPI")


sys.meta_path.insert(0, _MPIFirst)
