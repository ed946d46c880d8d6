"""The keys that a book's columns may name. Here a key has its table, as in `market.rate`, and a state is `point.S`.

Users have columns of their own, so a new key must not take over such a column's name. The built-in keys that may be
written without their table are therefore listed here, and the lists never grow. Any other built-in key needs its table.
"""

import dataclasses
import functools
from typing import Any

from stockloan_fem.checks import Kind, normal_key
from stockloan_fem.io.cases.case import CONTRACTS, MARKETS, Numerics, ReportTable, kinds_of, selector_kind
from stockloan_fem.io.cases.numerals import tidy
from stockloan_fem.markets.records import FIRST_OPTIONAL_KEYS, is_built_in

#: The keys of release 1.0.0 that have a default, so that missing one changes a price and raises no error.
DEFAULTED_1_0 = (*sorted(FIRST_OPTIONAL_KEYS), "tolerance")
KEYS_1_0 = (
    *DEFAULTED_1_0,
    *("at", "bond_maturity", "cells", "conversion", "conversion_ratio", "coordinate", "correlation", "damping"),
    *("degree", "domain", "elasticity", "exercise", "face", "fee", "grading", "greeks", "level", "loan_rate"),
    *("maturity", "mesh", "model", "obstacle_solver", "omega", "penalty", "principal", "quadrature", "rate"),
    *("reversion_speed", "right", "scheme", "steps", "strike", "theta", "time", "time_limit", "transport", "type"),
    *("volatility", "S", "I", "A", "v", "r"),
)
CLASSES_1_0 = (
    *("stock-loan", "option", "convertible-bond", "bond-option", "asian-option"),
    *("black-scholes", "heston", "mean-reverting-cev", "cir"),
)
#: The keys that release 1.1.0 added.
KEYS_1_1 = (
    *("call_from", "cap", "coupons", "day_count", "default_drop", "hazard_rate", "jumps", "knock_out_above"),
    *("knock_out_below", "liquidation_penalty", "liquidation_ratio", "margin_call", "price", "prices", "puts"),
    *("rebate", "recovery", "regime", "start", "switching_rates", "time_scheme", "times"),
)
TYPE, MODEL, START, TIME, PRICE = "contract.type", "market.model", "contract.start", "report.time", "report.price"


def bare(key: str) -> str:
    """`rate` for `market.rate`."""
    return key.partition(".")[2]


def normal_name(name: str) -> str:
    """The form in which names are compared: lower case, without spaces, hyphens or underscores."""
    return normal_key(tidy(name)).replace("_", "")


class KeySet:
    """The keys of some contracts and markets, with their states, the numerics and the report."""

    def __init__(self, contracts: tuple[Any, ...], markets: tuple[Any, ...]) -> None:
        # Each key with its kind, and the class that declares it.
        found: list[Any] = [(TYPE, selector_kind("contract"), None), (MODEL, selector_kind("market"), None)]
        tables = {"contract": contracts, "market": markets, "numerics": (Numerics,), "report": (ReportTable,)}
        for table, owners in tables.items():
            for owner in owners:
                kinds = kinds_of(owner)
                kinds.pop("dates", None)  # a book writes no ParaView files, so this name is free for the user
                found += [(f"{table}.{name}", kind, _declaring_class(owner, name)) for name, kind in kinds.items()]
        for owner in (*contracts, *markets):
            found += [(f"point.{name}", kind, owner) for name, kind in owner.state_kinds.items()]
        self.kinds: dict[str, Kind] = {}
        for key, kind, _ in found:
            self.kinds.setdefault(key, kind)
        self.dated = {key for key, kind, _ in found if kind.times}
        self.lists = {key for key, kind, _ in found if kind.shape in ("list", "pairs")}
        free = [key for key, _, owner in found if bare(key) in (*KEYS_1_0, *KEYS_1_1) or not is_built_in(owner)]
        self.needing_table = set(self.kinds) - set(free)
        self._by_name = {
            **{normal_name(bare(key)): key for key in dict.fromkeys(free)},
            **{normal_name(key): key for key in self.kinds},
            "spot": "point.S",
        }
        self._by_bare_name = {normal_name(bare(key)): key for key in self.kinds if key in self.needing_table}

    def named(self, name: str) -> str | None:
        """The key that a column of this name gives."""
        return self._by_name.get(normal_name(name))

    def named_without_table(self, name: str) -> str | None:
        """The key that the column would give if its name included the table."""
        return self._by_bare_name.get(normal_name(name))


def _declaring_class(owner: Any, name: str) -> Any:
    field = owner.__dataclass_fields__[name]
    bases = filter(dataclasses.is_dataclass, reversed(owner.__mro__))
    return next(base for base in bases if field in dataclasses.fields(base))


keys_for = functools.cache(KeySet)


def all_keys() -> KeySet:
    """The keys of all the contracts and markets that are registered now."""
    return keys_for(tuple(CONTRACTS.values()), tuple(MARKETS.values()))
