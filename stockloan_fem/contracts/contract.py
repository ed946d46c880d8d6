"""What a contract says about itself."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from stockloan_fem import checks
from stockloan_fem.contracts.terms import Terms, assemble
from stockloan_fem.errors import InputError
from stockloan_fem.markets.market import MARKETS, Market, StockMarket
from stockloan_fem.problem import Array, Problem

#: By the `type` of a case file.
CONTRACTS: dict[str, type["Contract[Any]"]] = {}


class Contract[M: Market](ABC):
    """Subclass it as a `checks.record`. A `name` registers it for case files and books."""

    #: For messages.
    title: ClassVar[str] = "this contract"
    #: It fits the markets that name the same.
    underlying: ClassVar[str] = StockMarket.underlying
    #: The state that it may add, which is a column of a book.
    state_kinds: ClassVar[Mapping[str, checks.Kind]] = {}
    #: The names of its `figures`.
    reports: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, name: str | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        checks.register(CONTRACTS, name, cls)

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
        return assemble(self.terms(market), market)

    def figures(self, market: M, t: float, states: Array, values: Array) -> dict[str, Array]:
        """What it reports beside the `values` at the points `states`, which are shaped (states, points)."""
        return {}
