"""Finite elements on FEniCSx for stock loans and other contracts with early exercise.

Names load on first use, so that importing the package starts neither MPI nor PETSc.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

if TYPE_CHECKING:
    from stockloan_fem.contracts.asian_option import AsianOption
    from stockloan_fem.contracts.bond_option import BondOption
    from stockloan_fem.contracts.convertible_bond import ConvertibleBond
    from stockloan_fem.contracts.option import Option
    from stockloan_fem.contracts.stock_loan import StockLoan
    from stockloan_fem.convergence import converge
    from stockloan_fem.errors import InputError, SolveError, ToleranceError
    from stockloan_fem.io.results.result import Result, load
    from stockloan_fem.lending import fair_loan_rate
    from stockloan_fem.markets.black_scholes import BlackScholes
    from stockloan_fem.markets.cev import MeanRevertingCEV
    from stockloan_fem.markets.cir import CIR
    from stockloan_fem.markets.heston import Heston
    from stockloan_fem.obstacle.system import ObstacleSystem
    from stockloan_fem.points import Point
    from stockloan_fem.problem import Event, Extrapolate, Known, Problem, Slope, State, Value
    from stockloan_fem.solution import Solution
    from stockloan_fem.solve import price, start
    from stockloan_fem.stepper import Stepper

_HOMES = {
    "contracts.asian_option": ["AsianOption"],
    "contracts.bond_option": ["BondOption"],
    "contracts.convertible_bond": ["ConvertibleBond"],
    "contracts.option": ["Option"],
    "contracts.stock_loan": ["StockLoan"],
    "convergence": ["converge"],
    "errors": ["InputError", "SolveError", "ToleranceError"],
    "io.results.result": ["Result", "load"],
    "lending": ["fair_loan_rate"],
    "markets.black_scholes": ["BlackScholes"],
    "markets.cev": ["MeanRevertingCEV"],
    "markets.cir": ["CIR"],
    "markets.heston": ["Heston"],
    "obstacle.system": ["ObstacleSystem"],
    "points": ["Point"],
    "problem": ["Event", "Extrapolate", "Known", "Problem", "Slope", "State", "Value"],
    "solution": ["Solution"],
    "solve": ["price", "start"],
    "stepper": ["Stepper"],
}
__all__ = [
    "CIR", "AsianOption", "BlackScholes", "BondOption", "ConvertibleBond", "Event", "Extrapolate", "Heston",
    "InputError", "Known", "MeanRevertingCEV", "ObstacleSystem", "Option", "Point", "Problem", "Slope",
    "Solution", "SolveError", "State", "Stepper", "StockLoan", "ToleranceError", "Value", "converge",
    "fair_loan_rate", "load", "price", "start", "Result",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


class _MPIFirst:
    """The DOLFINx wheel finds libmpi only after mpi4py has loaded it. This sees to that, at the last moment."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> None:
        # Not the packages themselves, which a script may only be looking for.
        if name in ("dolfinx.cpp", "petsc4py.lib") and "mpi4py.MPI" not in sys.modules:
            importlib.import_module("mpi4py.MPI")


sys.meta_path.insert(0, _MPIFirst)
