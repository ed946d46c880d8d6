"""Contracts: short files of finance that build a Problem. No numerics, no PETSc and no MPI."""

from typing import Any

from stockloan_fem.errors import InputError

SIGNS = {"call": 1.0, "put": -1.0}


def require_market(contract: str, market: Any, *kinds: type) -> None:
    if not isinstance(market, kinds):
        fitting = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"the market model {type(market).__name__} does not fit {contract}: use {fitting}")
