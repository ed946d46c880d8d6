"""Contracts: short files of finance that build a Problem. No numerics, no PETSc and no MPI."""

from typing import Any

from stockloan_fem import checks
from stockloan_fem.errors import InputError

SIGNS = {"call": 1.0, "put": -1.0}


def option_terms(option: Any, *further_styles: str) -> dict[str, Any]:
    """The terms that every kind of option has, checked."""
    return {
        "right": checks.choice("right", option.right, SIGNS),
        "strike": checks.positive("strike", option.strike),
        "maturity": checks.years("maturity", option.maturity),
        "exercise": checks.choice("exercise", option.exercise, ("european", "american", *further_styles)),
    }


def require_market(contract: str, market: Any, *kinds: type) -> None:
    if not isinstance(market, kinds):
        fitting = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"the market model {type(market).__name__} does not fit {contract}: use {fitting}")
