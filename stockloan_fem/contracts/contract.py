"""What a contract says about itself."""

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
from stockloan_fem.markets.records import Dated, built_in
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
class Contract[M: Market](Dated, ABC):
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
        return calendar_of(self)

    @abstractmethod
    def terms(self, market: M) -> Terms:
        """Raise `InputError` with the reason if they make no sense in this market."""

    def problem(self, market: M) -> Problem:
        contract, market = built_in(self, warn=True), built_in(market, warn=True)
        if getattr(market, "underlying", None) != contract.underlying:
            fitting = " or ".join(kind.__name__ for kind in MARKETS.values() if kind.underlying == contract.underlying)
            raise InputError(
                f"the market model {type(market).__name__} does not fit {contract.title}, "
                f"which needs a market for {contract.underlying}: use {fitting}"
            )
        contract, market, _ = resolve(contract, market, None)
        return market.problem(lambda market: assemble(contract.terms(market), market))

    def figures(self, market: M, t: float, states: Array, values: Array) -> dict[str, Array]:
        """What it reports beside the `values` at the points `states`, which are shaped (states, points).

        Each figure has a number for each point, and any name that is not taken by a column of the results.
        """
        return {}


def calendar_of(contract: Any, market: Any = None, time: Time = 0.0) -> Calendar | None:
    """None without a start. A subclass may use the names `start` and `day_count` for something else."""
    if isinstance(contract, Contract) and type(contract.start) is datetime.date:
        valuation, dates = calendars.day_of("time", time), (*calendars.dates_in(contract), *calendars.dates_in(market))
        with contextlib.suppress(InputError):
            return Calendar(contract.start, _day_count("day_count", contract.day_count), valuation, dates)
    return None


def resolve[C, M](contract: C, market: M, time: Time | None) -> tuple[C, M, Any]:
    """With every date in years. Where dates came in, the contract that comes out has its `start`."""
    day = calendars.as_date("time", time)
    if day and isinstance(contract, Contract) and contract.start is None:
        contract = dataclasses.replace(contract, start=day)
    calendar = calendar_of(contract, market, time)
    if calendar and day and day < calendar.start:
        raise InputError(f"time = {day} is before the contract's start: give a date from {calendar.start}")
    if not calendar and (day or calendars.dated_keys(market) or calendars.dated_keys(contract)):
        _refuse_dates(contract)
    years = calendars.in_years("time", time, calendar)
    return calendars.with_years(contract, calendar), origins.resolved(market, calendar, years), years


def _refuse_dates(contract: Any) -> None:
    """Unless only the start is missing, which is said for the key that needs it."""
    name = type(contract).__name__
    if not isinstance(contract, Contract):
        raise InputError(f"{name} has no start from which to count dates: give times in years")
    if contract.start is not None:
        raise InputError(f"{name} has a start or a day_count of its own, which cannot count dates: give times in years")
