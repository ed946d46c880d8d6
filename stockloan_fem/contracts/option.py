"""Calls and puts on a stock."""

import bisect
import itertools
import math
from collections.abc import Sequence

from stockloan_fem import checks, kinds
from stockloan_fem.calendars import Time
from stockloan_fem.checks import key
from stockloan_fem.contracts.contract import Contract
from stockloan_fem.contracts.rights import STYLES, Right
from stockloan_fem.contracts.terms import AFTER, Rule, Terms, Trigger
from stockloan_fem.errors import InputError
from stockloan_fem.markets.formulas import TIME, Formula, Operand, S, maximum
from stockloan_fem.markets.market import StockMarket


@checks.record
class Option(Right, Contract[StockMarket], name="option"):
    """A call or a put on the stock. Its barriers are watched continuously."""

    title = "an option"

    exercise: str = key(kinds.one_of(*STYLES, "bermudan"), "At maturity, at any time, or on dates and at maturity")
    exercise_dates: Sequence[Time] = key(kinds.TIMES, "Those of a Bermudan option", default=())
    knock_out_below: float | None = key(kinds.PRICE, "It ends as soon as the stock is at or below this", default=None)
    knock_out_above: float | None = key(kinds.PRICE, "It ends as soon as the stock is at or above this", default=None)
    rebate: float = key(kinds.AMOUNT, "Paid at that moment", default=0.0)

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
            held = market.share_left(t, T)
            following = bisect.bisect_right(dates, t)
            soonest = t if american else dates[following] if following < len(dates) else None
            # On a dividend's date the holder decides before the stock drops.
            return held if soonest is None else max(held, market.share_left(t, math.nextafter(soonest, t)))

        worthless = 0.0 if call else self._worthless_put(market, dates or [T])
        return Terms(
            maturity=T,
            payoff=maximum(intrinsic, 0.0),
            lower=intrinsic if american else None,
            dates=[(date, Rule(maximum(AFTER, intrinsic))) for date in dates],
            below=Trigger(self.knock_out_below, self.rebate) if self.knock_out_below else None,
            above=Trigger(self.knock_out_above, self.rebate) if self.knock_out_above else None,
            at_zero=self.rebate if self.knock_out_below else worthless,
            far_slope=Formula(call_slope, TIME) if call else 0.0,
            kinks=[self.strike],
            scale=self.strike,
            floor=0.0,
            convex=call or not any(dividend.cash for dividend in market.dividends(T)),
        )

    def _worthless_put(self, market: StockMarket, dates: Sequence[float]) -> Operand | None:
        """The strike, on the best of the dates. With an uncertain rate that choice is a problem of its own."""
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
