"""Calls and puts on a zero-coupon bond."""

import math

from stockloan_fem import checks, kinds
from stockloan_fem.calendars import Time
from stockloan_fem.checks import key
from stockloan_fem.contracts.contract import Contract
from stockloan_fem.contracts.option import CallOrPut
from stockloan_fem.contracts.terms import Terms
from stockloan_fem.errors import InputError
from stockloan_fem.markets.formulas import maximum
from stockloan_fem.markets.market import RateMarket


@checks.record
class BondOption(CallOrPut, Contract[RateMarket], name="bond-option"):
    """A call pays (E P − K)⁺ and a put (K − E P)⁺, where P(t, r) is the price on exercise of 1 at `bond_maturity`."""

    title = "a bond option"
    underlying = RateMarket.underlying

    face: float = key(kinds.PRICE, "The amount E that the bond pays")
    bond_maturity: Time = key(kinds.TIME, "When the bond pays it")

    def check(self) -> None:
        if self.bond_maturity < self.maturity:
            raise InputError(
                f"bond_maturity = {self.bond_maturity} is before the option's maturity: give at least {self.maturity:g}"
            )

    def terms(self, market: RateMarket) -> Terms:
        intrinsic = self.intrinsic(self.face * market.bond(self.bond_maturity))
        log_factor, duration = market.bond_terms(self.bond_maturity - self.maturity)
        return Terms(
            maturity=self.maturity,
            payoff=maximum(intrinsic, 0.0),
            lower=intrinsic if self.exercise == "american" else None,
            far_slope=0.0,
            kinks=[(log_factor + math.log(self.face / self.strike)) / duration] if duration else [],
            scale=self.strike,
        )
