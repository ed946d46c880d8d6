"""Calls and puts on a zero-coupon bond."""

import math
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.contracts import SIGNS, option_terms, require_market
from stockloan_fem.errors import InputError
from stockloan_fem.markets.cir import CIR
from stockloan_fem.problem import Problem, Slope, State


@checks.record
class BondOption:
    """An option on the bond that pays `face` at `bond_maturity`. Points are short rates.

    Exercise is against the bond's price on the day of exercise.
    """

    right: str
    strike: float
    maturity: float
    exercise: str
    face: float
    bond_maturity: float

    def __post_init__(self) -> None:
        checks.store(
            self,
            **option_terms(self),
            face=checks.positive("face", self.face),
            bond_maturity=checks.years("bond_maturity", self.bond_maturity),
        )
        if self.bond_maturity < self.maturity:
            raise InputError(
                f"bond_maturity = {self.bond_maturity} is before the option's maturity: give at least {self.maturity:g}"
            )

    def problem(self, market: CIR) -> Problem:
        require_market("a bond option", market, CIR)

        def intrinsic(t: float, r: Any) -> Any:
            return SIGNS[self.right] * (self.face * market.bond_price(r, self.bond_maturity - t) - self.strike)

        log_factor, duration = market._bond_terms(self.bond_maturity - self.maturity)
        kinks = [(log_factor + math.log(self.face / self.strike)) / duration] if duration else []
        return Problem(
            states=[State("r", at_upper=Slope(0.0), kinks=kinks)],
            maturity=self.maturity,
            payoff=lambda t, r: np.maximum(intrinsic(t, r), 0.0),
            lower=intrinsic if self.exercise == "american" else None,
            scale=self.strike,
            floor=0.0,
            scan=False,
            **market._equation(),
        )
