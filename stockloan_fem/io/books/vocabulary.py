"""The keys that a book's columns may name. Here a key has its table, as in `market.rate`, and a state is `point.S`.

Users have columns of their own, so a new key must not capture a name. The built-in keys that may be written without
their table are therefore listed here, and the lists are closed. Any other built-in key needs its table.
"""

import dataclasses
import functools
from typing import Any

from stockloan_fem.checks import Kind, normal_key
from stockloan_fem.io.cases.case import CONTRACTS, MARKETS, SELECTORS, Numerics, Report, kinds_of, selector_kind
from stockloan_fem.io.cases.numerals import tidy
from stockloan_fem.markets.records import FIRST_OPTIONAL_KEYS, is_built_in

#: Those of release 1.0.0 whose absence changes a price and raises no error.
FIRST_DEFAULTED = (*sorted(FIRST_OPTIONAL_KEYS), "tolerance")
FIRST_KEYS = (
    *FIRST_DEFAULTED,
    *("at", "bond_maturity", "cells", "conversion", "conversion_ratio", "coordinate", "correlation", "damping"),
    *("degree", "domain", "elasticity", "exercise", "face", "fee", "grading", "greeks", "level", "loan_rate"),
    *("maturity", "mesh", "model", "obstacle_solver", "omega", "penalty", "principal", "quadrature", "rate"),
    *("reversion_speed", "right", "scheme", "steps", "strike", "theta", "time", "time_limit", "transport", "type"),
    *("volatility", "S", "I", "A", "v", "r"),
)
FIRST_CHOICES = (
    *("stock-loan", "option", "convertible-bond", "bond-option", "asian-option"),
    *("black-scholes", "heston", "mean-reverting-cev", "cir"),
)
#: Those that release 1.1.0 added.
SECOND_KEYS = (
    *("call_from", "cap", "coupons", "day_count", "default_drop", "hazard_rate", "jumps", "knock_out_above"),
    *("knock_out_below", "liquidation_penalty", "liquidation_ratio", "margin_call", "price", "prices", "puts"),
    *("rebate", "recovery", "regime", "start", "switching_rates", "time_scheme", "times"),
)
TYPE, MODEL, START, TIME, PRICE = "contract.type", "market.model", "contract.start", "report.time", "report.price"


def bare(key: str) -> str:
    return key.partition(".")[2]


def squashed(name: str) -> str:
    return normal_key(tidy(name)).replace("_", "")


class Keys:
    """Those of some contracts and markets, with the numerics and the report.

    `kinds` has them all. `needing_table` has those that a column's bare name does not give.
    """

    def __init__(self, contracts: tuple[Any, ...], markets: tuple[Any, ...]) -> None:
        self.kinds: dict[str, Kind] = {}
        self.dated: set[str] = set()  # for some class or other
        self.lists: set[str] = set()  # likewise
        self._free: dict[str, None] = {}  # the keys that need no table, in order
        for table, (selector, _) in SELECTORS.items():
            self._add(f"{table}.{selector}", selector_kind(table), built_in=True)
        owners = {"contract": contracts, "market": markets, "numerics": (Numerics,), "report": (Report,)}
        for table, classes in owners.items():
            for owner in classes:
                for name, kind in kinds_of(owner).items():
                    # A book writes no ParaView files, so `dates` is free for the user.
                    if name != "dates":
                        self._add(f"{table}.{name}", kind, is_built_in(_source_of(owner, name)))
        for owner in (*contracts, *markets):
            for name, kind in owner.state_kinds.items():
                self._add(f"point.{name}", kind, is_built_in(owner))
        self.needing_table = set(self.kinds) - set(self._free)
        self._spellings = {
            **{squashed(bare(key)): key for key in self._free},
            **{squashed(key): key for key in self.kinds},
            "spot": "point.S",
        }
        self._withheld = {squashed(bare(key)): key for key in self.kinds if key in self.needing_table}

    def _add(self, key: str, kind: Kind, built_in: bool) -> None:
        self.kinds.setdefault(key, kind)
        self.dated.update([key] if kind.times else [])
        self.lists.update([key] if kind.shape in ("list", "pairs") else [])
        if not built_in or bare(key) in (*FIRST_KEYS, *SECOND_KEYS):
            self._free[key] = None

    def named(self, name: str) -> str | None:
        """The key that a column of this name gives."""
        return self._spellings.get(squashed(name))

    def withheld(self, name: str) -> str | None:
        """The key that the column would give if its name had the table."""
        return self._withheld.get(squashed(name))


def _source_of(owner: Any, name: str) -> type:
    """The class that declares a field, which its subclasses share."""
    field = next(field for field in dataclasses.fields(owner) if field.name == name)
    bases = filter(dataclasses.is_dataclass, reversed(owner.__mro__))
    return next(base for base in bases if field in dataclasses.fields(base))  # type: ignore[return-value]


keys_for = functools.cache(Keys)


def vocabulary() -> Keys:
    """Of the contracts and markets that are registered now."""
    return keys_for(tuple(CONTRACTS.values()), tuple(MARKETS.values()))
