"""Calls and puts on a stock, and the keys that they share with other options."""

import bisect
import itertools
import math
from collections.abc import Sequence

from stockloan_fem import checks, kinds
from stockloan_fem.calendars import Time
from stockloan_fem.checks import key
from stockloan_fem.contracts.contract import Contract
from stockloan_fem.contracts.terms import AFTER, Rule, Terms, Trigger
from stockloan_fem.errors import InputError
from stockloan_fem.markets.formulas import TIME, Formula, Operand, S, maximum
from stockloan_fem.markets.market import StockMarket

STYLES = ("european", "american")


@checks.record
class CallOrPut:
    right: str = key(kinds.one_of("call", "put"), "The right to buy, or to sell")
    strike: float = key(kinds.PRICE, "The strike K")
    maturity: Time = key(kinds.TIME, "The expiry T")
    exercise: str = key(kinds.one_of(*STYLES), "At maturity only, or at any time")

    def intrinsic(self, price: Operand) -> Operand:
        return price - self.strike if self.right == "call" else self.strike - price


@checks.record
class Option(CallOrPut, Contract[StockMarket], name="option"):
    """A call pays (S − K)⁺ on exercise, and a put (K − S)⁺. Barriers are watched continuously."""

    title = "an option"

    exercise: str = key(kinds.one_of(*STYLES, "bermudan"), "At maturity, at any time, or on dates and at maturity")
    exercise_dates: Sequence[Time] = key(kinds.TIMES, "When a Bermudan option may be exercised", default=())
    knock_out_below: float | None = key(kinds.PRICE, "The option ends once S is at or below this", default=None)
    knock_out_above: float | None = key(kinds.PRICE, "The option ends once S is at or above this", default=None)
    rebate: float = key(kinds.AMOUNT, "Paid at the moment of a knock-out", default=0.0)

    def check(self) -> None:
        below, above = self.knock_out_below, self.knock_out_above
        if below and above and below >= above:
            raise InputError(f"knock_out_below = {below:g} is not below knock_out_above = {above:g}: swap them")
        if self.rebate and not (below or above):
            raise InputError("rebate is paid at a barrier: give knock_out_below or knock_out_above, or leave it out")
        for date in self.exercise_dates:
            checks.date("exercise_dates", date, self.maturity)
        if self.exercise == "bermudan" and not self.exercise_dates:
            raise InputError("exercise_dates is missing: a Bermudan option needs a list of times")
        if self.exercise != "bermudan" and self.exercise_dates:
            raise InputError('exercise_dates needs exercise = "bermudan"')

    def terms(self, market: StockMarket) -> Terms:
        T, call, american = self.maturity, self.right == "call", self.exercise == "american"
        dates = sorted({*self.exercise_dates, T}) if self.exercise == "bermudan" else []
        intrinsic = self.intrinsic(S)

        def call_slope(t: float) -> float:
            """Return ∂V/∂S for large S, where the call is exercised at maturity or at the first chance."""
            held = market.share_left(t, T)
            following = bisect.bisect_right(dates, t)
            soonest = t if american else dates[following] if following < len(dates) else None
            # On a dividend's date the holder decides before the stock drops.
            return held if soonest is None else max(held, market.share_left(t, math.nextafter(soonest, t)))

        at_zero = 0.0 if call else self._put_at_zero(market, dates or [T])
        return Terms(
            maturity=T,
            payoff=maximum(intrinsic, 0.0),
            lower=intrinsic if american else None,
            dates=[(date, Rule(maximum(AFTER, intrinsic))) for date in dates],
            below=Trigger(self.knock_out_below, self.rebate) if self.knock_out_below else None,
            above=Trigger(self.knock_out_above, self.rebate) if self.knock_out_above else None,
            at_zero=self.rebate if self.knock_out_below else at_zero,
            far_slope=Formula(call_slope, TIME) if call else 0.0,
            kinks=[self.strike],
            scale=self.strike,
            convex=call or not any(dividend.cash for dividend in market.dividends(T)),
        )

    def _put_at_zero(self, market: StockMarket, dates: Sequence[float]) -> Operand | None:
        """Return K discounted from the best time to exercise, or None if a stochastic rate makes that time random."""
        K, T, rates = self.strike, self.maturity, market.rate_curve
        if self.exercise == "european":
            return K * market.bond(T)
        if rates is None:
            return None
        if self.exercise == "american":
            return K * rates.extreme_discount(T, greatest=True)
        # For each date, the least integral of the rate from time 0 to it or to a later one.
        least = list(itertools.accumulate((rates.integral(0.0, date) for date in reversed(dates)), min))[::-1]
        return Formula(
            lambda t: K * math.exp(rates.integral(0.0, t) - least[bisect.bisect_left(dates, min(t, T))]), TIME
        )
