"""An edit of a `Problem` takes effect, or is refused."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

import stockloan_fem as sl
from stockloan_fem import checks
from stockloan_fem.contracts.contract import Contract
from stockloan_fem.contracts.terms import AFTER, Rule, Terms
from stockloan_fem.markets.formulas import S
from tests.formulas import american, cash_or_nothing
from tests.problems import FLAT, SIGMA, R, call, digital, meets, stock

MARKET = sl.BlackScholes(rate=R, volatility=SIGMA)
REGIMES = sl.RegimeSwitching(rate=0.08, volatility=[0.2, 0.4], switching_rates=[[0, 1], [2, 0]], regime=2)
PUT = sl.Option(right="put", strike=100, maturity=1, exercise="american")


def test_a_change_of_terms_reaches_every_regime():
    european = sl.price(replace(PUT, exercise="european"), REGIMES, at=90, tolerance=1e-4)
    edited = meets(replace(PUT.problem(REGIMES), lower=None), 90.0, european.values[0], 1e-3)
    assert edited.in_regime(1).values[0] == pytest.approx(european.in_regime(1).values[0], abs=2e-3)
    forward = replace(
        PUT.problem(REGIMES), lower=None, payoff=lambda t, S: S - 100, states=[sl.State("S", at_upper=sl.Slope(1.0))]
    )
    meets(forward, 90.0, 90 - 100 * math.exp(-0.08), 1e-3)


def test_a_coefficient_is_replaced_only_where_the_regimes_share_it():
    problem = replace(PUT, exercise="european").problem(REGIMES)
    meets(
        replace(problem, discount=0.0), 90.0, math.exp(0.08) * sl.price(problem, at=90, tolerance=1e-4).values[0], 1e-3
    )
    with pytest.raises(sl.InputError, match="volatility cannot be replaced.*regimes"):
        replace(problem, volatility=lambda t, S: 0.3 * S)


def test_a_new_payoff_inherits_no_promise():
    built = replace(PUT, exercise="european").problem(MARKET)
    problem = replace(built, payoff=lambda t, S: 100.0 * ((S > 96) & (S < 96.4)) - 1)
    assert (problem.scan, problem.convex, problem.floor) == (True, False, None)
    right = 100 * (digital(100.0, 96.0) - digital(100.0, 96.4)) - math.exp(-R)
    assert meets(problem, 100.0, right, 1e-3).points[0].gamma < 0


def test_what_an_edit_leaves_true_is_kept():
    built = PUT.problem(MARKET)
    assert replace(built, scale=50.0).convex
    edited = replace(built, discount=0.01)
    assert (edited.scan, edited.floor) == (False, 0.0)
    assert replace(built, payoff=1.0, floor=0.0).floor == 0.0
    plain = sl.Problem(states=[sl.State("x", at_upper=FLAT)], maturity=1, payoff=1.0, volatility=0.0, floor=0.0)
    assert pickle.loads(pickle.dumps(plain)) == plain


def test_a_loan_without_redemption_loses_the_region_that_rested_on_it():
    built = sl.StockLoan(principal=70, loan_rate=0.2, maturity=1).problem(replace(MARKET, dividend_yield=0.02))
    meets(replace(built, lower=None), (100.0, 90.0), 190 - 70 * math.exp(0.2 - R), 1e-2)


@pytest.mark.parametrize("numerics", [{}, {"cells": [40], "steps": 40}])
def test_a_floor_hides_no_value(numerics):
    @checks.record
    class Forward(Contract):
        def terms(self, market):
            return Terms(maturity=1.0, payoff=S - 100, far_slope=1.0, scale=100.0)

    solution = sl.price(Forward(), MARKET, at=[70, 96], **numerics)
    assert solution.values == pytest.approx(np.array([70, 96]) - 100 * math.exp(-R), abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_short_position_has_a_negative_upper_obstacle():
    short = stock(payoff=0.0, upper=lambda t, S: np.minimum(S - 100, 0))
    meets(short, 100.0, -american("put", 100.0, 100.0, 1.0, R, 0.0, SIGMA), 1e-3)


def test_the_holders_right_given_as_upper_draws_a_warning():
    with pytest.warns(UserWarning, match="write lower="):
        sl.price(stock(payoff=lambda t, S: np.maximum(100 - S, 0), upper=lambda t, S: 100 - S), at=100, tolerance=1)


@pytest.mark.parametrize("rate", [lambda t, S: (180 - S) / 50, lambda t, S: np.where(0.6 < t < 0.7, -1.0, 1 + 0 * S)])
def test_an_intensity_is_refused_wherever_it_is_negative(rate):
    with pytest.raises(sl.InputError, match="intensity is negative at t = "):
        sl.price(stock(1.0, jumps=sl.Jumps(rate, [(-0.2, 1.0)])), at=100)


def test_a_variance_is_refused_wherever_it_is_negative():
    with pytest.raises(sl.InputError, match="not symmetric and positive semi-definite at t = "):
        sl.price(stock(1.0, volatility=None, covariance=lambda t, S: (0.2 - S / 1000) * S**2), at=100)


def test_a_built_problem_keeps_its_value_under_an_edit_that_changes_nothing():
    meets(replace(replace(PUT, right="call").problem(MARKET), cash_flow=lambda t, S: 0 * S), 100.0, call(), 1e-3)


def test_a_contract_may_name_a_discontinuity_as_a_kink():
    @checks.record
    class Digitals(Contract):
        def terms(self, market):
            pays = 100.0 * (S > 104)
            dates = [(0.5, Rule(AFTER + pays)), (0.75, Rule(AFTER + pays))]
            return Terms(maturity=1.0, payoff=pays, dates=dates, far_slope=0.0, kinks=[104.0], scale=100.0)

    right = sum(100 * cash_or_nothing(100.0, 104, T, 0.06, 0, 0.02) for T in (0.5, 0.75, 1.0))
    meets(Digitals().problem(sl.BlackScholes(rate=0.06, volatility=0.02)), 100.0, right, 1e-5, time_limit=10)


def test_joined_regimes_lose_the_region_that_each_knew_alone():
    loan, rates, switching = sl.StockLoan(principal=70, loan_rate=0.05, maturity=2), (0.3, 0.1), [[0, 1], [1, 0]]
    shared, at = {"volatility": 0.3, "dividend_yield": 0.05}, [(40, 40), (40, 80)]
    right = sl.price(loan, sl.RegimeSwitching(rate=rates, switching_rates=switching, **shared), at=at, tolerance=1e-2)
    joined = sl.regimes([loan.problem(sl.BlackScholes(rate=rate, **shared)) for rate in rates], switching)
    assert sl.price(joined, at=at, tolerance=1e-2).values == pytest.approx(right.values, abs=2e-2)


def test_a_regime_is_convex_and_has_a_floor_only_if_all_do():
    put = replace(PUT, exercise="european").problem(MARKET)
    joined = sl.regimes([put, replace(put, payoff=lambda t, S: 50 * np.exp(-((S - 100) ** 2) / 200))], [[0, 5], [1, 0]])
    assert sl.price(joined, at=100, tolerance=1e-3).points[0].gamma < -0.01
    assert joined.floor is None and sl.regimes([put, put], [[0, 5], [1, 0]]).convex
