"""The convertible bond, with an issuer's call."""

import math
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.contracts import require_market
from stockloan_fem.errors import InputError
from stockloan_fem.markets.black_scholes import BlackScholes
from stockloan_fem.markets.cev import MeanRevertingCEV
from stockloan_fem.problem import Event, Problem, Slope, State


@checks.record
class ConvertibleBond:
    """Pays max(face, conversion_ratio · S) at maturity, and coupon · e^{−coupon_decay · t} a year until then.

    With a `call_price` the issuer may buy it back before `call_until` (by default, before maturity),
    and the holder may then convert instead.
    """

    face: float
    conversion_ratio: float
    maturity: float
    conversion: str
    coupon: float = 0.0
    coupon_decay: float = 0.0
    call_price: float | None = None
    call_until: float | None = None

    def __post_init__(self) -> None:
        checks.store(
            self,
            face=checks.positive("face", self.face),
            conversion_ratio=checks.positive("conversion_ratio", self.conversion_ratio),
            maturity=checks.years("maturity", self.maturity),
            conversion=checks.choice("conversion", self.conversion, ("european", "american")),
            coupon=checks.number("coupon", self.coupon, 0.0),
            coupon_decay=checks.rate("coupon_decay", self.coupon_decay),
        )
        if self.call_price is not None:
            checks.store(self, call_price=checks.positive("call_price", self.call_price))
        if self.call_until is not None:
            checks.store(self, call_until=checks.date("call_until", self.call_until, self.maturity))
            if self.call_price is None:
                raise InputError("call_price is missing: call_until needs the price at which the issuer calls")

    def problem(self, market: MeanRevertingCEV | BlackScholes) -> Problem:
        require_market("a convertible bond", market, MeanRevertingCEV, BlackScholes)
        if isinstance(market, BlackScholes):
            market._refuse_dated_dividends("a convertible bond", self.maturity)
            leak = market.dividend_yield
        else:
            leak = market.reversion_speed + market.rate
        ratio, T, american = self.conversion_ratio, self.maturity, self.conversion == "american"
        call_price = self.call_price or 0.0
        call_until = 0.0 if not call_price else T if self.call_until is None else self.call_until

        def cap(t: float, S: Any) -> Any:
            return np.maximum(call_price, ratio * S) if t < call_until else math.inf

        def far_slope(t: float, S: Any) -> float:
            held = max(math.exp(-leak * (T - t)), 1.0 if american else 0.0)
            return ratio * (min(held, 1.0) if t < call_until else held)

        kinks = [self.face / ratio] + ([call_price / ratio] if call_until else [])
        return Problem(
            states=[State("S", at_upper=Slope(far_slope), kinks=kinks)],
            maturity=T,
            payoff=lambda t, S: np.maximum(self.face, ratio * S),
            cash_flow=(lambda t, S: self.coupon * math.exp(-self.coupon_decay * t)) if self.coupon else 0.0,
            lower=(lambda t, S: ratio * S) if american else None,
            upper=cap if call_until else None,
            events=[Event(call_until)] if call_until else [],
            scale=self.face,
            floor=0.0,
            scan=False,
            convex=not call_until,
            **market._equation(),
        )
