"""A formula takes the operators and NumPy's functions that an array does."""

import math

import numpy as np
import pytest
from scipy import special

import stockloan_fem as sl
from stockloan_fem import checks
from stockloan_fem.contracts.contract import Contract
from stockloan_fem.contracts.terms import Terms
from stockloan_fem.markets.formula_structure import expression
from stockloan_fem.markets.formulas import TIME, S
from tests.formulas import black_scholes

WRITTEN = [
    lambda t, S: -S + abs(2 - S) * +t,
    lambda t, S: 2**S + S**t + S // 2 + 7 // S + S % 2 + 7 % S,
    lambda t, S: np.exp(-t) * np.maximum(np.log(S), 0.5) + special.ndtr(S),
    lambda t, S: np.float64(2) * S - np.float64(1) / S + (np.float64(2) < S),
    lambda t, S: np.where((S > 1) & ~(S >= 3) | (t < 0), S, -1.0) + np.where(S <= 2, 1, 0),
    lambda t, S: np.clip(S, t, 2.5) + np.clip(S, a_min=None, a_max=4 * t) + np.round(S / 3, 1),
    lambda t, S: np.interp(S, [1, 3], [t, 2]) + np.polyval([t, 2, 1], S),
    lambda t, S: np.select([S < 1, S < 3], [S, 2 * S], default=-t),
    lambda t, S: math.floor(12 * t) * S + math.ceil(t) + round(t + 1.2) + sum([S, t]),
]


@pytest.mark.parametrize("written", WRITTEN)
def test_it_has_the_values_of_the_same_code_on_an_array(written):
    prices = np.array([0.5, 1.0, 2.0, 2.5, 3.0, 4.5])
    assert expression(written(TIME, S), ["S"])(0.4, prices) == pytest.approx(written(0.4, prices))


def test_comparisons_count_as_numbers_and_arrays_hold_formulas():
    assert list(expression(-(S > 1) - (S > 2), ["S"])(0.0, np.array([0.5, 1.5, 2.5]))) == [0, -1, -2]
    assert expression(np.sum(np.array([2.0, 3.0]) * S), ["S"])(0.0, 10.0) == 50


@pytest.mark.parametrize(
    "written", [lambda: max(S - 1, 0), lambda: 1 < S < 2, lambda: math.exp(TIME), lambda: np.max(S, 0)]
)
def test_what_cannot_work_entry_by_entry_names_the_cure(written):
    with pytest.raises(sl.InputError, match=r"use np\."):
        written()


def test_a_straddle_written_with_abs():
    @checks.record
    class Straddle(Contract):
        def terms(self, market):
            slope = np.exp(0.02 * (TIME - 1))
            return Terms(maturity=1, payoff=abs(-S + 100), far_slope=slope, kinks=[100], scale=100)

    market = sl.BlackScholes(rate=0.05, dividend_yield=0.02, volatility=0.2)
    exact = sum(black_scholes(right, 100, 100, 1, 0.05, 0.02, 0.2)["value"] for right in ("call", "put"))
    assert sl.price(Straddle(), market, at=100).values[0] == pytest.approx(exact, abs=1e-3)
