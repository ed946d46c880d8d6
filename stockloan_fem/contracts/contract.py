"""What a contract says about itself."""

import dataclasses
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from stockloan_fem import calendars, checks, kinds
from stockloan_fem.calendars import Calendar, Time
from stockloan_fem.contracts.terms import Terms, assemble
from stockloan_fem.errors import InputError
from stockloan_fem.markets.market import MARKETS, Market, StockMarket
from stockloan_fem.problem import Array, Problem

#: By the `type` of a case file.
CONTRACTS: dict[str, type["Contract[Any]"]] = {}


def _day_count(name: str, value: Any) -> str:
    """Also as term sheets write it: ACT/360, Act/365F."""
    if isinstance(value, str):
        value = re.sub(r"365 ?(f|fixed)$", "365", re.sub(r"\bact\b", "actual", value.strip().lower()))
    return checks.choice(name, value, calendars.DAY_COUNTS)


DAY_COUNT = dataclasses.replace(kinds.one_of(*calendars.DAY_COUNTS), check=_day_count)


@checks.record
class Contract[M: Market](calendars.Dated, ABC):
    """Subclass it as a `checks.record`. A `name` registers it for case files and books."""

    #: For messages.
    title: ClassVar[str] = "this contract"
    #: It fits the markets that name the same.
    underlying: ClassVar[str] = StockMarket.underlying
    #: The state that it may add, which is a column of a book.
    state_kinds: ClassVar[Mapping[str, checks.Kind]] = {}
    #: The names of its `figures`.
    reports: ClassVar[tuple[str, ...]] = ()

    start: Time | None = checks.key(kinds.DATE, "Time 0, or else the valuation date", default=None)
    day_count: str = checks.key(DAY_COUNT, "How dates become years", default="actual/365")

    def __init_subclass__(cls, name: str | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        checks.register(CONTRACTS, name, cls)

    @property
    def calendar(self) -> Calendar | None:
        return Calendar(self.start, self.day_count) if self.start else None

    @abstractmethod
    def terms(self, market: M) -> Terms:
        """Raise `InputError` with the reason if they make no sense in this market."""

    def problem(self, market: M) -> Problem:
        if getattr(market, "underlying", None) != self.underlying:
            fitting = " or ".join(kind.__name__ for kind in MARKETS.values() if kind.underlying == self.underlying)
            raise InputError(
                f"the market model {type(market).__name__} does not fit {self.title}, "
                f"which needs a market for {self.underlying}: use {fitting}"
            )
        contract, market, _ = resolve(self, market, 0.0)
        return market.problem(lambda market: assemble(contract.terms(market), market))

    def figures(self, market: M, t: float, states: Array, values: Array) -> dict[str, Array]:
        """What it reports beside the `values` at the points `states`, which are shaped (states, points)."""
        return {}


def calendar_of(contract: Any) -> Calendar | None:
    return contract.calendar if isinstance(contract, Contract) else None


def resolve[C, M](contract: C, market: M, time: Time) -> tuple[C, M, Any]:
    """With every date in years. Where dates came in, the contract that comes out has its `start`."""
    day = calendars.as_date("time", time)
    if isinstance(contract, Contract):
        if day and contract.start is None:
            contract = dataclasses.replace(contract, start=day)
        elif day and contract.start and day < contract.start:
            raise InputError(f"time = {day} is before the contract's start: give a date from {contract.start}")
    elif day or calendars.dated_keys(market):
        raise InputError(f"{type(contract).__name__} has no start from which to count dates: give times in years")
    calendar = calendar_of(contract)
    years = calendars.in_years("time", time, calendar)
    return calendars.resolved(contract, calendar), calendars.resolved(market, calendar), years
