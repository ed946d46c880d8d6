"""Knock-out options, loans with liquidation or a margin call, and exercise on an obstacle's corner."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import stockloan_fem as sl
from tests.formulas import black_scholes

MARKET = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
CALL = sl.Option(right="call", strike=100, maturity=1, exercise="european")
LOAN = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3, dividends="lender")
JUMPS = {"law": "lognormal", "intensity": 0.3, "mean": -0.3, "deviation": 0.2}


def values(contract, market, at, tolerance=1e-4):
    return sl.price(contract, market, at=at, tolerance=tolerance).values


def call(S, rate=0.05, dividend_yield=0.03):
    return black_scholes("call", S, 100, 1, rate, dividend_yield, 0.4)["value"]


def powers(rate, dividend_yield):
    """Of S, that solve the steady equation. The negative one is first."""
    return np.sort(np.roots([0.08, rate - dividend_yield - 0.08, -rate]))


def test_a_down_and_out_call_is_a_call_less_its_image():
    right = [call(S) - (85 / S) ** (0.02 / 0.08 - 1) * call(85**2 / S) for S in (90, 110)]
    assert values(replace(CALL, knock_out_below=85), MARKET, [80, 90, 110]) == approx([0, *right], abs=1e-4)


def test_a_barrier_that_starts_to_move_on_a_date_costs_no_order():
    """In units of the barrier, its growth is a further dividend yield."""

    def knocked_out(level, drift, payoff):
        state = sl.State("S", at_lower=sl.Barrier(level), at_upper=sl.Extrapolate())
        keys = {"volatility": lambda t, S: 0.3 * S, "discount": 0.05, "events": [sl.Event(0.5)], "scale": 100}
        problem = sl.Problem(states=[state], maturity=1, drift=drift, payoff=payoff, **keys)
        return sl.price(problem, at=[100], cells=[30], degree=4, steps=80).values

    moving = knocked_out(lambda t: 80 * math.exp(0.3 * max(t - 0.5, 0)), lambda t, S: 0.05 * S, lambda t, S: S)
    still = knocked_out(80, lambda t, S: (0.05 - 0.3 * (t > 0.5)) * S, lambda t, S: math.exp(0.15) * S)
    assert moving == approx(still, abs=2e-3)


def test_the_rebate_is_paid_at_the_hit():
    """So long a life that a barrier is surely hit, and a strike that is never reached."""
    option = replace(CALL, strike=130, maturity=10, knock_out_below=80, knock_out_above=120, rebate=3)
    roots = powers(0.05, 0.03)
    weights = np.linalg.solve(np.array([[0.8], [1.2]]) ** roots, [3, 3])
    assert values(option, MARKET, [70, 100, 125]) == approx([3, weights.sum(), 3], abs=1e-4)


def test_default_knocks_an_option_out():
    option, market = replace(CALL, knock_out_below=1e-3, rebate=2), replace(MARKET, hazard_rate=0.1)
    assert values(option, market, [100], 1e-3) == approx(call(100, 0.15) + 2 * -math.expm1(-0.15) / 1.5, abs=1e-3)


def test_a_partial_default_is_a_jump():
    market, chance = replace(MARKET, hazard_rate=0.2, default_drop=0.4), math.exp(-0.2)
    right = sum(chance * 0.2**n / math.factorial(n) * call(100 * 0.6**n * math.exp(0.08)) for n in range(8))
    assert values(CALL, market, [100], 1e-3) == approx(right, abs=1e-3)


def test_a_loan_that_is_liquidated_in_time_is_riskless_unless_the_stock_jumps():
    loan = replace(LOAN, liquidation_ratio=0.9)
    assert values(loan, MARKET, [0.6, 0.75, 0.8, 1.0]) == approx([0, 0.05, 0.1, 0.3], abs=1e-6)
    assert values(loan, sl.BlackScholes(rate=0.08, volatility=0.1, jumps=JUMPS), [0.8]) > 0.11
    assert values(replace(loan, liquidation_penalty=0.05), MARKET, [0.75, 0.7 / 0.9]) == approx([0.015, 0.7 / 9])


def test_a_perpetual_loan_with_a_margin_call():
    """Ekström and Wanntorp (2008): two powers of S, between the smaller loan's value and smooth redemption."""
    roots = powers(-0.04, 0.03)
    edge = 0.49 * roots[1] / (roots[1] - 1)
    called = (edge - 0.49) * (0.7 / edge) ** roots[1] - 0.21
    edges = np.linspace(0.81, 3, 4000)
    weights = [np.linalg.solve(np.array([[0.7], [b]]) ** roots, [called, b - 0.7]) for b in edges]
    right = [(edge - 0.49) * (0.68 / edge) ** roots[1] - 0.21, (weights @ 0.8**roots).max()]
    assert values(replace(LOAN, maturity="perpetual", margin_call=0.3), MARKET, [0.68, 0.8]) == approx(right, abs=1e-4)


@pytest.mark.parametrize("clause", [{"margin_call": 0.3}, {"liquidation_ratio": 1.5, "liquidation_penalty": 0.1}])
def test_clauses_agree_between_rules_and_markets(clause):
    loan, plain = replace(LOAN, **clause), replace(MARKET, dividend_yield=0)
    right = approx(values(loan, plain, [0.8]), abs=2e-4)
    assert values(replace(loan, dividends="accumulated"), plain, [(0.8, 0)]) == right
    paying = replace(MARKET, proportional_dividends=[[1, 0.05]])
    assert values(replace(loan, dividends="reinvested"), paying, [0.8]) == right
    alike = sl.RegimeSwitching(rate=0.05, volatility=[0.4, 0.4], switching_rates=[[0, 1], [2, 0]])
    assert values(loan, alike, [0.8]) == right


def test_the_fair_rate_of_a_loan_with_a_margin_call():
    loan = replace(LOAN, margin_call=0.3)
    rate = sl.fair_loan_rate(loan, MARKET, spot=0.8, fee=0.02, tolerance=4e-4)
    assert values(replace(loan, loan_rate=rate), MARKET, [0.8]) == approx(0.12, abs=5e-4) and rate < 0.09


def test_greeks_beside_exercise_on_a_corner():
    """The loan is redeemed on its cap at the latest, so below it, it is a call that is knocked out there."""
    found = sl.price(replace(LOAN, cap=1.2), MARKET, at=[1.17], greeks=["vega"]).points[0]
    option = replace(CALL, strike=0.7, maturity=3, exercise="american", knock_out_above=1.2, rebate=0.5)
    right = sl.price(option, replace(MARKET, rate=-0.04), at=[1.17], greeks=["vega"]).points[0]
    theta = right.theta + 0.09 * (right.value - 1.17 * right.delta)
    assert (found.gamma, found.theta, found.vega) == approx((right.gamma, theta, right.vega), rel=5e-3)


@pytest.mark.parametrize(
    ("contract", "keys", "name"),
    [
        (CALL, {"knock_out_below": 120, "knock_out_above": 80}, "knock_out_below"),
        (CALL, {"rebate": 1}, "rebate"),
        (LOAN, {"liquidation_ratio": 90}, "liquidation_ratio"),
        (LOAN, {"liquidation_penalty": 0.1}, "liquidation_penalty"),
        (LOAN, {"margin_call": 1}, "margin_call"),
        (LOAN, {"margin_call": 0.3, "liquidation_ratio": 0.9}, "margin_call"),
    ],
)
def test_bad_terms_are_named(contract, keys, name):
    with pytest.raises(sl.InputError, match=name):
        replace(contract, **keys)


def test_a_coarse_mesh_does_not_take_exercise_on_a_corner_for_smooth():
    loan, keys = replace(LOAN, cap=1.2), {"at": [1.19], "greeks": ["vega"]}
    (coarse,), (fine,) = (sl.price(loan, MARKET, **keys, **own).points for own in ({"cells": 30, "steps": 20}, {}))
    assert (coarse.theta, coarse.vega) == approx((fine.theta, fine.vega), rel=0.02)
