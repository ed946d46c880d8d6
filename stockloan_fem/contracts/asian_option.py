"""Fixed-strike options on the continuous arithmetic average of a stock."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from stockloan_fem import checks, kinds
from stockloan_fem.contracts.contract import Contract
from stockloan_fem.contracts.option import CallOrPut
from stockloan_fem.contracts.terms import Carried, Terms
from stockloan_fem.markets.formulas import TIME, Formula, S, Symbol, maximum
from stockloan_fem.markets.market import StockMarket

# The average starts this many years before t = 0, so that its drift (S − A)/t is finite there.
HEAD_START = 1e-13
FIRST_INSTANT = 1e-10  # in years; until then the average is the price itself


@checks.record
class AsianOption(CallOrPut, Contract[StockMarket], name="asian-option"):
    """A call pays (A − K)⁺ and a put (K − A)⁺, where A = (1/t) ∫₀ᵗ S. At time 0, A has no effect on the value."""

    title = "an Asian option"
    state_kinds: ClassVar[Mapping[str, checks.Kind]] = {"A": kinds.AMOUNT}

    def terms(self, market: StockMarket) -> Terms:
        T, call, A = self.maturity, self.right == "call", Symbol("A")
        intrinsic = self.intrinsic(Formula(lambda t, S, A: A if t > FIRST_INSTANT else S, TIME, S, A))

        def call_slope(t: float, bond: Any) -> Any:
            """Return ∂V/∂S for large S: (bond / T) ∫ₜᵀ e^{g (s − t)} ds, with g the mean growth rate of S."""
            carry = np.log(market.share_left(t, T) / bond)
            mean = np.divide(np.expm1(carry), carry, out=np.ones_like(carry), where=carry != 0)
            return bond * mean * (T - t) / T if T else 1.0

        # Once S = 0, the average at maturity is known to be A t / T.
        settled = maximum(self.intrinsic(A * TIME / T), 0.0) * market.bond(T) if T else 0.0
        return Terms(
            maturity=T,
            payoff=maximum(intrinsic, 0.0),
            lower=intrinsic if self.exercise == "american" else None,
            carried=Carried(name="A", drift=(S - A) / (TIME + HEAD_START), far_slope=float(call), kinks=[self.strike]),
            at_zero=settled if self.exercise == "european" else None,
            far_slope=Formula(call_slope, TIME, market.bond(T)) if call else 0.0,
            kinks=[self.strike],
            scale=self.strike,
            convex=call or not any(dividend.cash for dividend in market.dividends(T)),
        )
