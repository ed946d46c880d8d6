"""The convertible bond, with an issuer's call."""

import math
from typing import Any

import numpy as np

from stockloan_fem import checks, kinds
from stockloan_fem.checks import key
from stockloan_fem.contracts.contract import Contract
from stockloan_fem.contracts.rights import STYLES
from stockloan_fem.contracts.terms import Terms
from stockloan_fem.errors import InputError
from stockloan_fem.markets.formulas import TIME, Formula, S, grown, maximum
from stockloan_fem.markets.market import StockMarket


@checks.record
class ConvertibleBond(Contract[StockMarket], name="convertible-bond"):
    """Pays max(F, R S) at maturity. If the issuer calls it, the holder may convert instead."""

    title = "a convertible bond"

    face: float = key(kinds.PRICE, "F")
    conversion_ratio: float = key(kinds.POSITIVE, "R, the shares for one bond")
    maturity: float = key(kinds.TIME, "T")
    conversion: str = key(kinds.one_of(*STYLES), "At maturity, or at any time")
    coupon: float = key(kinds.AMOUNT, "C: the bond pays C e^{−αt} a year, continuously", default=0.0)
    coupon_decay: float = key(kinds.RATE, "α", default=0.0)
    call_price: float | None = key(kinds.PRICE, "At which the issuer may buy it back", default=None)
    call_until: float | None = key(kinds.TIME, "The end of the issuer's call, or else maturity", default=None)

    def __post_init__(self) -> None:
        if self.call_until is not None:
            checks.date("call_until", self.call_until, self.maturity)
            if self.call_price is None:
                raise InputError("call_price is missing: call_until needs the price at which the issuer calls")

    def terms(self, market: StockMarket) -> Terms:
        ratio, T, american = self.conversion_ratio, self.maturity, self.conversion == "american"
        call_price = self.call_price or 0.0
        call_until = 0.0 if not call_price else T if self.call_until is None else self.call_until

        def called(t: float, shares: Any) -> Any:
            return np.maximum(call_price, shares) if t < call_until else math.inf

        def far_slope(t: float) -> float:
            held = max(market.share_left(t, T), 1.0 if american else 0.0)
            return ratio * (min(held, 1.0) if t < call_until else held)

        return Terms(
            maturity=T,
            payoff=maximum(self.face, ratio * S),
            cash_flow=grown(self.coupon, -self.coupon_decay),
            lower=ratio * S if american else None,
            upper=Formula(called, TIME, ratio * S) if call_until else None,
            dates=[(call_until, None)] if call_until else [],
            far_slope=Formula(far_slope, TIME),
            kinks=[self.face / ratio] + ([call_price / ratio] if call_until else []),
            scale=self.face,
            convex=not call_until,
        )
