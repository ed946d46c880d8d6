"""Dated events: Bermudan exercise, and cash and proportional dividends."""

from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad
from scipy.stats import norm

import stockloan_fem as sl
from tests import formulas

CALL = sl.Option(right="call", strike=100, maturity=1, exercise="european")
MARKET = sl.BlackScholes(rate=0.05, volatility=0.3)


def price(option, at, time=0.0, **dividends):
    return sl.price(option, replace(MARKET, **dividends), at=at, time=time, tolerance=1e-5).values


def formula(right, S, K=100, T=1.0):
    return formulas.black_scholes(right, np.maximum(S, 1e-300), K, T, 0.05, 0, 0.3)["value"]


def expected(function, S, years, corner):
    """The discounted mean of a function of the price so many years on, which has a corner at one price."""
    spread, centre = 0.3 * np.sqrt(years), np.log(S) + (0.05 - 0.045) * years
    cut = [np.clip((np.log(corner) - centre) / spread, -8, 8)]
    mean = quad(
        lambda z: function(np.exp(centre + spread * z)) * norm.pdf(z), -9, 9, points=cut, epsabs=1e-10, limit=200
    )
    return np.exp(-0.05 * years) * mean[0]


def test_a_cash_dividend_cannot_take_the_stock_below_zero():
    exact = expected(lambda S: formula("put", S - 40, T=0.5), 40, 0.5, 40)
    put = replace(CALL, right="put")
    assert price(put, [40, 0], cash_dividends=[(0.5, 40)]) == pytest.approx([exact, 100 * np.exp(-0.05)], abs=1e-5)


def test_a_dividend_today_is_still_to_be_paid_and_an_earlier_one_is_gone():
    assert price(CALL, [100], cash_dividends=[(0, 7)]) == pytest.approx(formula("call", 93), abs=1e-5)
    assert price(CALL, [100], 0.5, cash_dividends=[(0.25, 7), (0.5, 3)]) == pytest.approx(
        formula("call", 97, T=0.5), abs=1e-5
    )
    american = replace(CALL, exercise="american")
    assert price(american, [200, 100], cash_dividends=[(0, 30)]) == pytest.approx([100, formula("call", 70)], abs=1e-5)


def test_a_dividend_at_maturity_comes_before_the_payoff_and_after_exercise():
    assert price(CALL, [100], cash_dividends=[(1, 7)]) == pytest.approx(formula("call", 100, 107), abs=1e-5)
    for option in (replace(CALL, exercise="american"), replace(CALL, exercise="bermudan", exercise_dates=[0.5])):
        assert price(option, [100], cash_dividends=[(1, 7)]) == pytest.approx(formula("call", 100), abs=1e-5)


def test_on_one_date_the_proportional_dividend_comes_first():
    both = price(CALL, [100], cash_dividends=[(0.3, 2), (0.1 + 0.2, 3)], proportional_dividends=[(0.3, 0.1)])
    assert both == pytest.approx(expected(lambda S: formula("call", 0.9 * S - 5, T=0.7), 100, 0.3, 100), abs=1e-5)


def test_exercise_today_and_on_a_dividends_date():
    put = replace(CALL, right="put", exercise="bermudan", exercise_dates=[0])
    points = sl.price(put, MARKET, at=[50, 100], tolerance=1e-5).points
    assert [(p.value, p.exercise) for p in points] == [
        (50, True),
        (pytest.approx(formula("put", 100), abs=1e-5), False),
    ]
    call = replace(CALL, exercise="bermudan", exercise_dates=[0.5])
    solution = sl.price(call, replace(MARKET, cash_dividends=[(0.5, 10), (0.8, 0)]), at=[100], tolerance=1e-5)
    ((date, boundary),) = solution.exercise_history()
    assert date == 0.5 and formula("call", boundary - 10, T=0.5) == pytest.approx(boundary - 100, abs=1e-3)
    exact = expected(lambda S: max(S - 100, formula("call", S - 10, T=0.5)), 100, 0.5, boundary)
    assert solution.values[0] == pytest.approx(exact, abs=1e-5)


def test_an_american_put_with_cash_dividends():
    option = formulas.vanilla("put", 100, 1, "american")
    schedule = ql.DividendVector([formulas.TODAY + 90, formulas.TODAY + 270], [3.0, 3.0])
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(formulas.process(100, 0.05, 0, 0.3), schedule, 8000, 800))
    put = replace(CALL, right="put", exercise="american")
    assert price(put, [100], cash_dividends=[(0.25, 3), (0.75, 3)]) == pytest.approx(option.NPV(), abs=5e-4)


def test_a_loan_whose_lender_keeps_dated_dividends():
    """In money that grows at the loan rate, it is an American call."""
    loan = sl.StockLoan(principal=100, loan_rate=0.09, maturity=1, dividends="lender")
    ours = price(loan, [100], cash_dividends=[(0.5, 4)], proportional_dividends=[(0.8, 0.02)])
    call = price(
        replace(CALL, exercise="american"), [100], rate=-0.04,
        cash_dividends=[(0.5, 4 * np.exp(-0.045))], proportional_dividends=[(0.8, 0.02)],
    )  # fmt: skip
    assert ours == pytest.approx(call, abs=2e-5)


def test_a_users_own_event():
    coupon = sl.Event(0.5, lambda after, t, S: after(S) + 2 * (S > 90))
    problem = replace(CALL.problem(MARKET), events=[coupon])
    exact = formula("call", 100) + expected(lambda S: 2 * (S > 90), 100, 0.5, 90)
    assert sl.price(problem, at=100, tolerance=1e-3).values[0] == pytest.approx(exact, abs=1e-3)
