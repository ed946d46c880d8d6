"""The base class of contracts, and the conversion of their dates to years."""

import contextlib
import dataclasses
import datetime
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from stockloan_fem import calendars, checks, kinds
from stockloan_fem.calendars import Calendar, Time
from stockloan_fem.contracts.terms import Terms, assemble
from stockloan_fem.errors import InputError
from stockloan_fem.markets import origins
from stockloan_fem.markets.market import MARKETS, Market, StockMarket
from stockloan_fem.markets.records import Record, as_built_in
from stockloan_fem.problem import Array, Problem

#: The contract classes, by their `type` in a case file.
CONTRACTS: dict[str, type["Contract[Any]"]] = {}


def _check_day_count(name: str, value: Any) -> str:
    """Check the name of a day count, which may also be spelt as on a term sheet: ACT/360, Act/365F."""
    if isinstance(value, str):
        value = re.sub(r"365 ?(f|fixed)$", "365", re.sub(r"\bact\b", "actual", value.strip().lower()))
    return checks.choice(name, value, calendars.DAY_COUNTS)


DAY_COUNT = dataclasses.replace(kinds.one_of(*calendars.DAY_COUNTS), check=_check_day_count)


@checks.record
class Contract[M: Market](Record, ABC):
    """Subclass it as a `checks.record`. A `name` registers it for case files and books."""

    #: What error messages call the contract.
    title: ClassVar[str] = "this contract"
    #: The contract fits the markets that have the same `underlying`.
    underlying: ClassVar[str] = StockMarket.underlying
    #: The state that the contract may add to the market's. It is a column of a book.
    state_kinds: ClassVar[Mapping[str, checks.Kind]] = {}
    #: The names of its `figures`.
    reports: ClassVar[tuple[str, ...]] = ()

    start: Time | None = checks.key(kinds.DATE, "The date of time 0, by default the valuation date", default=None)
    day_count: str = checks.key(DAY_COUNT, "How dates become years", default="actual/365")

    def __init_subclass__(cls, name: str | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        checks.register(CONTRACTS, name, cls)

    @property
    def calendar(self) -> Calendar | None:
        return calendar_of(self)

    @abstractmethod
    def terms(self, market: M) -> Terms:
        """Return the terms in this market, or raise `InputError` with the reason if the two do not fit."""

    def problem(self, market: M) -> Problem:
        contract, market = as_built_in(self, warn=True), as_built_in(market, warn=True)
        if getattr(market, "underlying", None) != contract.underlying:
            fitting = " or ".join(kind.__name__ for kind in MARKETS.values() if kind.underlying == contract.underlying)
            raise InputError(
                f"the market model {type(market).__name__} does not fit {contract.title}, "
                f"which needs a market for {contract.underlying}: use {fitting}"
            )
        contract, market, _ = dates_to_years(contract, market, None)
        return market.problem(_Builder(contract))

    def figures(self, market: M, t: float, states: Array, values: Array) -> dict[str, Array]:
        """Return further figures to report beside the `values` at `states`, which has the shape (states, points).

        Each figure has a number for each point, and any name that is not taken by a column of the results.
        """
        return {}


@dataclasses.dataclass(frozen=True, eq=False)
class _Builder:
    """Joins a contract to a market. Unlike a function, it equals another for an equal contract."""

    contract: Contract[Any]

    def __eq__(self, other: object) -> bool:
        """A subclass may hold more than its fields, which are all that its own `==` compares."""
        mine = self.contract
        return isinstance(other, _Builder) and type(other.contract) is type(mine) and vars(other.contract) == vars(mine)

    def __call__(self, market: Any) -> Problem:
        return assemble(self.contract.terms(market), market)


def calendar_of(contract: Any, market: Any = None, time: Time = 0.0) -> Calendar | None:
    """Return the contract's calendar: None without a start, or if a subclass uses `start` or `day_count` otherwise."""
    if isinstance(contract, Contract) and type(contract.start) is datetime.date:
        valuation, dates = calendars.day_of("time", time), (*calendars.dates_in(contract), *calendars.dates_in(market))
        with contextlib.suppress(InputError):
            return Calendar(contract.start, _check_day_count("day_count", contract.day_count), valuation, dates)
    return None


def dates_to_years[C, M](contract: C, market: M, time: Time | None) -> tuple[C, M, Any]:
    """Convert the dates of the contract, the market and `time` to years. A dated `time` fills in a missing `start`."""
    day = calendars.as_date("time", time)
    if day and isinstance(contract, Contract) and contract.start is None:
        contract = dataclasses.replace(contract, start=day)
    calendar = calendar_of(contract, market, time)
    if calendar and day and day < calendar.start:
        raise InputError(f"time = {day} is before the contract's start: give a date from {calendar.start}")
    if not calendar and (day or calendars.dated_keys(market) or calendars.dated_keys(contract)):
        name = type(contract).__name__
        if not isinstance(contract, Contract):
            raise InputError(f"{name} has no start from which to count dates: give times in years")
        if contract.start is not None:  # a missing start is reported below, with the key that needs it
            raise InputError(
                f"{name} has a start or a day_count of its own, which cannot count dates: give times in years"
            )
    years = calendars.in_years("time", time, calendar)
    return calendars.with_years(contract, calendar), origins.market_in_years(market, calendar, years), years
