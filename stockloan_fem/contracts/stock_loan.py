"""The stock loan, under each of the four rules for its dividends."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from stockloan_fem import checks, kinds
from stockloan_fem.calendars import Time
from stockloan_fem.checks import Kind, key
from stockloan_fem.contracts.contract import Contract
from stockloan_fem.contracts.terms import AFTER, Carried, Rule, Terms, Trigger, assemble
from stockloan_fem.errors import InputError
from stockloan_fem.markets.curves import Curve
from stockloan_fem.markets.formulas import TIME, Formula, Operand, S, Symbol, bind, grown, maximum, minimum
from stockloan_fem.markets.market import StockMarket
from stockloan_fem.problem import Array

I = Symbol("I")
BEFORE_START = math.nextafter(0.0, -1.0)  # so that a dividend at time 0 counts
MAX_LOAN_TO_VALUE = 20.0  # to catch 80 written for 80%


def _check_maturity(name: str, value: Any) -> Any:
    if isinstance(value, str) and value.strip()[:1].isalpha():
        return checks.choice(name, value, ["perpetual"])
    infinite = isinstance(value, float | np.floating) and value == math.inf
    return "perpetual" if infinite else kinds.TIME.check(name, value)


MATURITY = dataclasses.replace(kinds.TIME, name='Time, or `"perpetual"`', check=_check_maturity)
DIVIDENDS = kinds.one_of("accumulated", "lender", "reinvested", "borrower")


@checks.record
class StockLoan(Contract[StockMarket], name="stock-loan"):
    """The borrower may repay the debt D = K e^{γt} at any time up to maturity, and take the collateral C back."""

    title = "a stock loan"
    state_kinds: ClassVar[Mapping[str, Kind]] = {"I": kinds.AMOUNT}
    reports = ("fair_fee",)

    principal: float = key(kinds.PRICE, "The amount K lent against one share")
    loan_rate: float = key(kinds.RATE, "The rate γ at which the debt grows")
    maturity: Time = key(MATURITY, "The maturity T")
    dividends: str = key(DIVIDENDS, "Who gets the dividends", default="accumulated")
    cap: float | None = key(kinds.PRICE, "L: the borrower gets back no more than L e^{γt}", default=None)
    liquidation_ratio: float | None = key(
        kinds.POSITIVE, "ℓ: the loan ends once the debt is ℓ times the shares' price", default=None
    )
    liquidation_penalty: float = key(kinds.NUMBER, "p: the lender then keeps 1 + p times the debt", default=0.0)
    margin_call: float = key(kinds.PART, "Δ: the part of the debt due when the shares first fall to it", default=0.0)

    def check(self) -> None:
        if self.maturity == "perpetual" and self.dividends not in ("lender", "reinvested"):
            raise InputError('maturity = "perpetual" needs dividends = "lender" or "reinvested"')
        if self.cap is not None and self.cap <= self.principal:
            raise InputError(f"cap = {self.cap:g} leaves nothing to redeem for: give more than the principal")
        ratio = self.liquidation_ratio
        if ratio is not None and ratio > MAX_LOAN_TO_VALUE:
            raise InputError(
                f"liquidation_ratio = {ratio:g} is a debt of {ratio:g} times the shares' price, and the limit is "
                f"{MAX_LOAN_TO_VALUE:g}: if you mean {ratio:g}%, write {ratio / 100:g}"
            )
        if self.liquidation_penalty and ratio is None:
            raise InputError("liquidation_ratio is missing: liquidation_penalty needs the ratio at which it is due")
        if self.margin_call == 1:
            raise InputError("margin_call = 1 calls in the whole loan: give less, or liquidation_ratio = 1 instead")
        if self.margin_call and ratio is not None and ratio <= 1:
            raise InputError(
                f"margin_call would never be made, as liquidation_ratio = {ratio:g} ends the loan first: "
                "leave one out, or give a ratio above 1"
            )

    def figures(self, market: StockMarket, t: float, states: Array, values: Array) -> dict[str, Array]:
        equity = self._equity(self._collateral(market))
        return {"fair_fee": values - bind(equity, [TIME.name, S.name, I.name])((t, *states))}

    def terms(self, market: StockMarket) -> Terms:
        self._check_market(market)
        terms = self._without_triggers(market)
        if self.liquidation_ratio:
            terms = self._with_liquidation(terms, market, self.liquidation_ratio)
        if self.margin_call:
            terms = self._with_margin_call(terms, market)
        if terms.below and terms.carried:  # the known value for large I assumes that no trigger can end the loan
            carried = dataclasses.replace(terms.carried, known=None, growth=self.loan_rate)
            terms = dataclasses.replace(terms, carried=carried, growth=self.loan_rate)
        return self._split_at_cap(terms, market)

    def _split_at_cap(self, terms: Terms, market: StockMarket) -> Terms:
        """End the mesh at I = L e^{γT}, so that it can follow the kink at S + I = L e^{γT}. If the formula for large I
        starts higher, a second solve gives the value there. It may be rough, as the loan is redeemed on the way."""
        carried, kink = terms.carried, self._kinks[0]
        if not (self.cap and carried and carried.known and carried.known[0] > kink):
            return terms
        above = market.problem(lambda market: assemble(self._without_triggers(market), market))
        return dataclasses.replace(terms, carried=dataclasses.replace(carried, known=(kink, above)))

    def _with_liquidation(self, terms: Terms, market: StockMarket, ratio: float) -> Terms:
        """Once D ≥ ℓ × the shares' price, the loan ends and the borrower gets (C − (1 + p) D)⁺."""

        def proceeds(collateral: Operand) -> Operand:
            return maximum(self._equity(collateral) - self.liquidation_penalty * self._debt, 0.0)

        trigger = Trigger(self._trigger_level(ratio, market), proceeds(self._collateral(market)))
        return dataclasses.replace(terms, below=trigger, at_zero=proceeds(I) if terms.carried else 0.0)

    def _with_margin_call(self, terms: Terms, market: StockMarket) -> Terms:
        """The borrower pays Δ D and keeps a loan of (1 − Δ) K, or walks away. A jump may cause liquidation instead."""
        rest = dataclasses.replace(self, principal=(1 - self.margin_call) * self.principal, margin_call=0.0)
        due = self.margin_call * self._debt
        value, at_zero = maximum(AFTER - due, 0.0), terms.at_zero
        if sale := terms.below:
            value = Formula(np.where, Formula(np.less_equal, S, sale.level), sale.value, value)
        elif terms.carried and (kept := rest.terms(market).at_zero) is not None:
            at_zero = maximum(kept - due, 0.0)
        trigger = Trigger(self._trigger_level(1.0, market), value, rest.problem(market))
        return dataclasses.replace(terms, below=trigger, at_zero=at_zero)

    def _trigger_level(self, loan_to_value: float, market: StockMarket) -> Operand:
        """Return the price S at which D is `loan_to_value` times the shares' worth. Reinvested shares count."""
        level = self._debt / loan_to_value
        return level / _share_count(market) if self.dividends == "reinvested" else level

    def _without_triggers(self, market: StockMarket) -> Terms:
        T, equity = self._years, self._equity(self._collateral(market))
        # The obstacle has no positive part: walking away is never better than waiting, and with it
        # a rounding error below zero would count as redemption.
        terms = Terms(
            maturity=T,
            payoff=maximum(equity, 0.0),
            lower=equity,
            at_zero=0.0,
            far_slope=0.0 if self.cap else 1.0,
            kinks=self._kinks,
            growth=self.loan_rate,
            scale=self.principal,
            convex=not self.cap and not any(dividend.cash for dividend in market.dividends(T)),
        )
        if self.dividends == "lender":
            slope = Formula(lambda t: max(1.0, market.share_left(t, T)), TIME)
            return terms if self.cap or math.isinf(T) else dataclasses.replace(terms, far_slope=slope)
        assert market.yield_curve is not None
        rule = {"borrower": self._paid_to_borrower, "reinvested": self._reinvested, "accumulated": self._accumulated}
        return rule[self.dividends](terms, market, market.yield_curve)

    def _paid_to_borrower(self, terms: Terms, market: StockMarket, yields: Curve) -> Terms:
        """Add the dividends as a cash flow δ S. Far above a cap, only they make the value grow with S."""
        T = self._years
        return dataclasses.replace(
            terms,
            cash_flow=yields.now * S,
            on_dividend=lambda paid: Rule(AFTER + paid),
            far_slope=Formula(lambda t: max(1 - market.share_left(t, T), 0.0), TIME) if self.cap else 1.0,
            floor=None if min(yields.forwards) < 0 else 0.0,
        )

    def _reinvested(self, terms: Terms, market: StockMarket, yields: Curve) -> Terms:
        """Dividends buy more shares. The payoff counts a dividend at maturity, while the obstacle does not."""
        T = self._years
        last = 1 / market.share_left(BEFORE_START, T) if math.isfinite(T) else 1.0
        mean_yield = yields.integral(0.0, T) / T if yields.dates and T else yields.forwards[0]
        return dataclasses.replace(
            terms,
            payoff=maximum(self._equity(last * S), 0.0) if math.isfinite(T) else terms.payoff,
            far_slope=0.0 if self.cap else _share_count(market),
            kinks=[kink / last for kink in self._kinks],
            growth=self.loan_rate - mean_yield,
        )

    def _accumulated(self, terms: Terms, market: StockMarket, yields: Curve) -> Terms:
        """Add the state I, the dividends so far with their interest: dI = (r I + δ S) dt."""
        growth, known, at_zero = self.loan_rate, None, None
        if rates := market.rate_curve:
            growth, known, at_zero = self._closed_forms(rates)
        drift = market.short_rate * I + yields.now * S
        return dataclasses.replace(
            terms,
            carried=Carried(name="I", drift=drift, far_slope=terms.far_slope, growth=growth, known=known),
            on_dividend=lambda paid: Rule(moves={"I": I + paid}),
            at_zero=at_zero,
            kinks=[lambda I, *others, kink=kink: kink - I for kink in self._kinks],
            growth=growth,
        )

    def _closed_forms(self, rates: Curve) -> tuple[float, tuple[float, Operand], Operand]:
        """For a deterministic rate, return the mesh's growth, a level of I with the value above it, and V at S = 0.

        Discounted, S + I is a martingale and I never falls. So once I alone covers the debt, or reaches the cap,
        only the date is left to choose, and with it the discounted debt.
        """
        T, K, gamma, final = self._years, self.principal, self.loan_rate, self._kinks[0]
        net = rates.mapped(lambda rate: rate - gamma)
        least, most = (self._debt * net.extreme_discount(T, greatest) for greatest in (False, True))
        if self.cap is None:
            # The level may grow as fast as the least mean rate to maturity, and stay above the discounted debt.
            means = [rates.integral(t, T) / (T - t) for t in rates.starts if t < T] if rates.dates else rates.forwards
            return max(gamma, min(means, default=gamma)), (final, S + I - least), maximum(I - least, 0.0)
        # To stay above the cap while γ > r, I must start higher by the factor exp ∫ (γ − r)⁺ dt.
        lead = net.mapped(lambda rate: max(-rate, 0.0)).integral(0.0, T)
        margin, best = self.cap / K - 1, minimum(maximum(I * (K / self.cap), least), most)
        return gamma, (final * math.exp(lead), margin * most), maximum(minimum(I - best, margin * best), 0.0)

    @property
    def _years(self) -> float:
        return math.inf if self.maturity == "perpetual" else float(self.maturity)

    @property
    def _debt(self) -> Operand:
        return grown(self.principal, self.loan_rate)

    @property
    def _kinks(self) -> list[float]:
        """The payoff's kinks in C: L e^{γT} if there is a cap, then K e^{γT}. The mesh follows the first closely."""
        factor = math.exp(self.loan_rate * self._years) if math.isfinite(self._years) else 1.0
        return [amount * factor for amount in (self.cap, self.principal) if amount]

    def _collateral(self, market: StockMarket) -> Operand:
        if self.dividends == "reinvested":
            return _share_count(market) * S
        return S + I if self.dividends == "accumulated" else S

    def _equity(self, collateral: Operand) -> Operand:
        """Return min(C, L e^{γt}) − D, which is what redeeming pays. It may be negative."""
        returned = minimum(collateral, grown(self.cap, self.loan_rate)) if self.cap else collateral
        return returned - self._debt

    def _check_market(self, market: StockMarket) -> None:
        yields, perpetual = market.yield_curve, self.maturity == "perpetual"
        if yields is None:
            if self.dividends != "lender" or perpetual:
                raise InputError(
                    f"the market model {type(market).__name__} does not fit this loan, as it has no dividend yield: "
                    'give dividends = "lender" and a maturity'
                )
        elif min(yields.forwards) < 0 and (self.dividends == "accumulated" or perpetual):
            raise InputError(f"dividend_yield = {min(yields.forwards):g} does not fit this loan: give 0 or more")
        if self.dividends == "reinvested" and any(dividend.cash for dividend in market.dividends(self._years)):
            raise InputError(
                "cash_dividends do not fit a loan that reinvests them, as the number of shares would be uncertain: "
                "use proportional_dividends or dividend_yield"
            )


def _share_count(market: StockMarket) -> Operand:
    """Return the number of shares that one has become by reinvestment, before any dividend at the time t."""
    return Formula(lambda t: 1 / market.share_left(BEFORE_START, math.nextafter(t, -math.inf)), TIME)
