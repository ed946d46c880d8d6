"""The convertible bond, with coupons, an issuer's call, the holder's puts and default."""

import bisect
import math
from collections.abc import Sequence

from stockloan_fem import checks, kinds
from stockloan_fem.calendars import Time
from stockloan_fem.checks import key
from stockloan_fem.contracts.contract import Contract
from stockloan_fem.contracts.option import STYLES
from stockloan_fem.contracts.terms import AFTER, Rule, Terms
from stockloan_fem.errors import InputError
from stockloan_fem.markets.formulas import TIME, Formula, S, grown, maximum, minimum
from stockloan_fem.markets.market import StockMarket
from stockloan_fem.problem.events import SAME_DATE


@checks.record
class ConvertibleBond(Contract[StockMarket], name="convertible-bond"):
    """Pays max(R S, F + the last coupon) at maturity. If the issuer calls it, the holder may convert instead.

    The prices of calls and puts are clean: accrued interest is added. On a date the coupon is paid first.
    """

    title = "a convertible bond"

    face: float = key(kinds.PRICE, "The face value F")
    conversion_ratio: float = key(kinds.POSITIVE, "The number R of shares for one bond")
    maturity: Time = key(kinds.TIME, "The maturity T")
    conversion: str = key(kinds.one_of(*STYLES), "At maturity only, or at any time")
    coupon: float = key(kinds.AMOUNT, "C: the bond pays C e^{−αt} a year, continuously", default=0.0)
    coupon_decay: float = key(kinds.RATE, "The rate α at which that coupon falls", default=0.0)
    coupons: Sequence[Sequence[Time]] = key(kinds.PAYMENTS, "Coupons on dates", default=())
    call_price: float | None = key(kinds.PRICE, "For which the issuer may buy the bond back", default=None)
    call_from: Time | None = key(kinds.TIME, "When the call period starts, by default time 0", default=None)
    call_until: Time | None = key(kinds.TIME, "When the call period ends, by default maturity", default=None)
    puts: Sequence[Sequence[Time]] = key(kinds.PAYMENTS, "When and for what the holder may sell it back", default=())
    recovery: float = key(kinds.PART, "The part of F that is paid at default", default=0.0)

    def check(self) -> None:
        for name in ("call_from", "call_until"):
            if getattr(self, name) is not None:
                checks.date(name, getattr(self, name), self.maturity)
                if self.call_price is None:
                    raise InputError(f"call_price is missing: {name} needs the price at which the issuer calls")
        opens, closes = self._call_period
        if opens > closes:
            raise InputError(f"call_from = {opens:g} leaves no time to call: give a time up to {closes:g}")
        for name in ("coupons", "puts"):
            for time in kinds.rising(name, [time for time, _ in getattr(self, name)]):
                if time > self.maturity + SAME_DATE:
                    raise InputError(f"{name} has the time {time:g}, past maturity: end it by {self.maturity:g}")
        for time, price in self.puts:
            if (opens <= time < closes or time == self._call_date) and price > self.call_price:
                raise InputError(
                    f"puts has the price {price:g} at the time {time:g}, when the issuer may call for less: "
                    f"give at most call_price = {self.call_price:g}"
                )

    def terms(self, market: StockMarket) -> Terms:
        ratio, T, american = self.conversion_ratio, self.maturity, self.conversion == "american"
        shares, redemption = ratio * S, self.face + self._coupon_on(T)
        opens, closes = self._call_period
        call_price, has_call = self.call_price or 0.0, bool(closes) or self._call_date is not None
        if self._coupon_on(opens):  # the call cannot come before that coupon
            opens += SAME_DATE

        def paid_if_called(t: float) -> float:
            return call_price + self._accrued_interest(t) if opens <= t < closes else math.inf

        def far_slope(t: float) -> float:
            held = max(market.share_left(t, T), 1.0 if american else 0.0)
            return ratio * (min(held, 1.0) if opens <= t < closes else held)

        kinks = [redemption / ratio] + ([call_price / ratio] if has_call else [])
        left, recovered = 1 - market.default.drop if market.default else 0.0, self.recovery * self.face
        return Terms(
            maturity=T,
            payoff=maximum(redemption, shares),
            cash_flow=grown(self.coupon, -self.coupon_decay),
            lower=shares if american else None,
            upper=maximum(Formula(paid_if_called, TIME), shares) if closes and self._call_date is None else None,
            dates=self._dates(),
            at_default=maximum(left * shares, recovered) if left else recovered,
            far_slope=Formula(far_slope, TIME),
            kinks=kinks + ([recovered / (left * ratio)] if left and recovered else []),
            scale=self.face,
            convex=not has_call,
        )

    @property
    def _call_period(self) -> tuple[float, float]:
        """The start and the end of the period in which the issuer may call."""
        if self.call_price is None:
            return 0.0, 0.0
        return self.call_from or 0.0, self.maturity if self.call_until is None else self.call_until

    @property
    def _call_date(self) -> float | None:
        """The date of the call, if the call period is that single date."""
        opens, closes = self._call_period
        return opens if self.call_from is not None and opens == closes else None

    def _dates(self) -> list[tuple[float, Rule | None]]:
        """Return the dated rules. The last coupon is left to the payoff, since conversion forfeits it."""
        T = self.maturity
        dates: list[tuple[float, Rule | None]] = [(time, None) for time in self._call_period if time]
        dates += [(time, Rule(AFTER + amount)) for time, amount in self.coupons if 0 <= time < T - SAME_DATE]
        dates += [(min(t, T), Rule(maximum(AFTER, self._dirty_price(put, t)))) for t, put in self.puts if t >= 0]
        if (time := self._call_date) is not None:
            called = maximum(self._dirty_price(self.call_price or 0.0, time), self.conversion_ratio * S)
            dates.append((time, Rule(minimum(AFTER, called))))
        return dates

    def _dirty_price(self, price: float, time: float) -> float:
        """Add accrued interest to a clean price. None has accrued just after a coupon, which is paid first."""
        paid = self._coupon_on(time) and time < self.maturity - SAME_DATE
        return price if paid else price + self._accrued_interest(time)

    def _coupon_on(self, time: float) -> float:
        first = bisect.bisect_left(self.coupons, time - SAME_DATE, key=lambda coupon: coupon[0])
        last = bisect.bisect_right(self.coupons, time + SAME_DATE, key=lambda coupon: coupon[0])
        return float(sum(amount for _, amount in self.coupons[first:last]))

    def _accrued_interest(self, t: float) -> float:
        """Return the interest accrued linearly since the last coupon. On a coupon's date this is the whole coupon."""
        following = bisect.bisect_left(self.coupons, t - SAME_DATE, key=lambda coupon: coupon[0])
        if following == len(self.coupons):
            return 0.0
        due, amount = self.coupons[following]
        since = self.coupons[following - 1][0] if following else 0.0
        return float(amount * (t - since) / (due - since) if due > since else amount)
