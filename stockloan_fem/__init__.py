"""Finite elements on FEniCSx for stock loans and other contracts with early exercise.

Names load on first use, so that importing the package starts neither MPI nor PETSc.
"""

# ruff: noqa: F401
import importlib
import sys
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

if TYPE_CHECKING:
    from stockloan_fem.contracts import *  # noqa: F403
    from stockloan_fem.convergence import converge
    from stockloan_fem.errors import InputError, SolveError, ToleranceError
    from stockloan_fem.io.results.result import Result, load
    from stockloan_fem.lending import fair_loan_rate
    from stockloan_fem.markets import *  # noqa: F403
    from stockloan_fem.obstacle.system import ObstacleSystem
    from stockloan_fem.points import Point
    from stockloan_fem.problem import Event, Extrapolate, Known, Problem, Slope, State, Value
    from stockloan_fem.solution import Solution
    from stockloan_fem.solve import price, start
    from stockloan_fem.stepper import Stepper

_HOMES = {
    "convergence": ["converge"],
    "errors": ["InputError", "SolveError", "ToleranceError"],
    "io.results.result": ["Result", "load"],
    "lending": ["fair_loan_rate"],
    "obstacle.system": ["ObstacleSystem"],
    "points": ["Point"],
    "problem": ["Event", "Extrapolate", "Known", "Problem", "Slope", "State", "Value"],
    "solution": ["Solution"],
    "solve": ["price", "start"],
    "stepper": ["Stepper"],
}


def _finance() -> dict[str, type]:
    """The built-in contracts and markets."""
    folders = [importlib.import_module(f"{__name__}.{folder}") for folder in ("contracts", "markets")]
    return {name: kind for folder in folders for name, kind in vars(folder).items() if isinstance(kind, type)}


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return __dir__()
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    # Submodules are looked for here too, and the command limits the threads before NumPy loads.
    if name[:1].isupper() and name in _finance():
        return _finance()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_finance(), *(name for names in _HOMES.values() for name in names)])


class _MPIFirst:
    """The DOLFINx wheel finds libmpi only after mpi4py has loaded it. This sees to that, at the last moment."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> None:
        # Not the packages themselves, which a script may only be looking for.
        if name in ("dolfinx.cpp", "petsc4py.lib") and "mpi4py.MPI" not in sys.modules:
            importlib.import_module("mpi4py.MPI")


sys.meta_path.insert(0, _MPIFirst)
