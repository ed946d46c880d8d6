"""The terms that every kind of option has."""

from stockloan_fem import checks, kinds
from stockloan_fem.calendars import Time
from stockloan_fem.checks import key
from stockloan_fem.markets.formulas import Operand

STYLES = ("european", "american")


@checks.record
class Right:
    right: str = key(kinds.one_of("call", "put"), "To buy, or to sell")
    strike: float = key(kinds.PRICE, "K")
    maturity: Time = key(kinds.TIME, "T")
    exercise: str = key(kinds.one_of(*STYLES), "At maturity, or at any time")

    def intrinsic(self, price: Operand) -> Operand:
        return price - self.strike if self.right == "call" else self.strike - price
