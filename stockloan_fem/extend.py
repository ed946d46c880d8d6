"""All that a new contract, market or term of the equation is written with. docs/extending.md works through each."""

import importlib
from typing import TYPE_CHECKING, Any

from stockloan_fem import kinds
from stockloan_fem.checks import key, record
from stockloan_fem.cli import main
from stockloan_fem.contracts.contract import Contract
from stockloan_fem.contracts.terms import AFTER, Carried, Rule, Terms, Trigger
from stockloan_fem.markets.formulas import TIME, Formula, S, Symbol, grown, maximum, minimum
from stockloan_fem.markets.market import Dynamics, RateMarket, StockMarket
from stockloan_fem.markets.stock import Diffusion, Factor, Stock
from stockloan_fem.problem.terms import EquationTerm

if TYPE_CHECKING:
    from stockloan_fem.operators.term import DiscreteTerm, Discretisation, FormTerm

__all__ = [
    "key", "kinds", "main", "record", "AFTER", "TIME", "Formula", "S", "Symbol", "grown", "maximum", "minimum",
    "Carried", "Contract", "Rule", "Terms", "Trigger", "Diffusion", "Dynamics", "Factor", "RateMarket", "Stock",
    "StockMarket", "DiscreteTerm", "Discretisation", "EquationTerm", "FormTerm",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """The discrete classes load on first use, since they start MPI and PETSc."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("stockloan_fem.operators.term"), name)
