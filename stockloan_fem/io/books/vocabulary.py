"""The names that a book's columns may have, and how each is read. It all follows from the keys' own metadata."""

import dataclasses
import functools
from typing import Any

from stockloan_fem import checks, kinds
from stockloan_fem.checks import Kind, normal_key
from stockloan_fem.io.books.numerals import tidy
from stockloan_fem.io.cases.case import CONTRACTS, MARKETS, Report, table_keys

LIST = Kind("List", shape="list")
NUMERICS = {"cells": LIST, "domain": LIST, "tolerance": kinds.PRICE}


class Vocabulary:
    """`homes` has each key's table, and `defaulted` the keys whose absence changes a price and raises no error."""

    def __init__(self, *registered: Any) -> None:
        states = {name: kind for owner in registered for name, kind in owner.state_kinds.items()}
        fields = [field for owner in registered for field in dataclasses.fields(owner)]
        self.states = set(states)
        # A book writes no ParaView files, so `dates` is free for the user.
        self.homes = {key: table for table, keys in table_keys().items() for key in keys if key != "dates"}
        self.defaulted = {"tolerance", *(field.name for field in fields if field.default is not dataclasses.MISSING)}
        self.spellings = {
            **{squashed(name): key for key, table in self.homes.items() for name in (key, f"{table}.{key}")},
            **{squashed(state): state for state in states},
            "spot": "S",
        }
        named = [(field.name, checks.kind_of(field)) for field in (*fields, *dataclasses.fields(Report))]
        named += [*NUMERICS.items(), *states.items()]
        self.lists = {key for key, kind in named if kind.shape in ("list", "pairs")}
        self.nested = {key for key, kind in named if kind.shape == "any"}
        self.timed = {key for key, kind in named if kind.times}
        self.pairs = {key for key, kind in named if kind.shape == "pairs"}
        self.no_percent = {key for key, _ in named} - {key for key, kind in named if kind.percent}


_vocabulary = functools.cache(Vocabulary)


def vocabulary() -> Vocabulary:
    """Of the contracts and markets that are registered now."""
    return _vocabulary(*CONTRACTS.values(), *MARKETS.values())


def squashed(name: str) -> str:
    return normal_key(tidy(name)).replace("_", "")


def key_of(name: str) -> str | None:
    return vocabulary().spellings.get(squashed(name))
