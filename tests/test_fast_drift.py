"""Where drift outruns diffusion, and beside barriers and caps."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import stockloan_fem as sl
from tests.formulas import black_scholes, knock_out
from tests.problems import line, meets


def priced(right, S, K, barrier, rebate, T, r, q, sigma):
    side = {"knock_out_below" if barrier < S else "knock_out_above": barrier}
    option = sl.Option(right=right, strike=K, maturity=T, exercise="european", rebate=rebate, **side)
    return sl.price(option, sl.BlackScholes(rate=r, dividend_yield=q, volatility=sigma), at=S).points[0]


@pytest.mark.parametrize(
    "terms",
    [
        ("put", 100, 209.59, 209.59, 1, 2, 0.4, 0.03, 0.01),  # the barrier is at the forward
        ("put", 100, 134.99, 147.7, 4, 2, 0.15, 0, 0.005),  # the strike is
        ("call", 100, 101, 99, 4, 1, 0.01, 0.03, 1e-7),  # the hit is certain
        ("call", 100, 128, 130, 4, 2, 0.13, 0, 0.002),  # by characteristics
        ("call", 100, 111, 99.9, 4, 0.4, 0.3, 0, 0.012),  # within the layer at a barrier that the drift leaves
        ("call", 100, 95, 100.4, 2, 4 / 365, 0.03, 0, 0.45),  # days to run
    ],
)
def test_a_knock_out_meets_its_tolerance(terms):
    assert priced(*terms).value == pytest.approx(knock_out(*terms), abs=1e-5 * terms[2])


def test_a_barrier_that_nothing_carries_the_stock_to():
    assert priced("put", 100, 110, 90, 5, 1, 0.05, 0, 0.0).value == pytest.approx(110 * math.exp(-0.05) - 100, abs=1e-3)


def test_a_front_on_a_mesh_that_cannot_move():
    problem = sl.Problem(states=[line()], maturity=1, drift=2.0, volatility=0.1, payoff=lambda t, x: 1.0 * (x > 2.05))
    meets(problem, 0.0, norm.cdf(-0.5), 1e-4)


def test_a_point_that_the_drift_leaves_at_once():
    mean, spread = 3 * -math.expm1(-2), 0.2 * math.sqrt(-math.expm1(-4) / 4)
    problem = sl.Problem(
        states=[line()], maturity=1, drift=lambda t, x: 2 * (3 - x), volatility=0.2, payoff=lambda t, x: 1.0 * (x > 2.6)
    )
    meets(problem, 0.0, norm.cdf((mean - 2.6) / spread), 1e-4)


@pytest.mark.parametrize(
    "terms", [("call", 119.8, 100, 120, 0, 0.5, 0.05, 0, 0.25), ("put", 80.05, 100, 80, 3, 2, 0.02, 0.03, 0.4)]
)
def test_greeks_beside_a_barrier_at_which_the_payoff_jumps(terms):
    right, S, K, barrier, rebate, T, r, q, sigma = terms

    def value(S=S, T=T):
        return knock_out(right, S, K, barrier, rebate, T, r, q, sigma)

    exact = {
        "delta": (value(S + 0.02) - value(S - 0.02)) / 0.04,
        "gamma": (value(S + 0.02) - 2 * value() + value(S - 0.02)) / 0.02**2,
        "theta": (value(T=T - 1e-5) - value(T=T + 1e-5)) / 2e-5,
    }
    point = priced(*terms)
    for name, figure in exact.items():
        assert abs(getattr(point, name) - figure) <= min(point.greek_errors[name], 0.005 * abs(figure) + 1e-3), name


@pytest.mark.parametrize("dividends", ["borrower", "lender", "accumulated"])
@pytest.mark.parametrize("S", [135.0, 145.0])
def test_redemption_at_a_cap_has_its_boundary_on_the_cap(dividends, S):
    loan = sl.StockLoan(principal=100, loan_rate=0.06, maturity=2, dividends=dividends, cap=140)
    at = [(S, 0.0)] if dividends == "accumulated" else S
    point = sl.price(
        loan, sl.BlackScholes(rate=0.04, dividend_yield=0.01, volatility=0.4), at=at, tolerance=1e-2
    ).points[0]
    assert point.boundary == pytest.approx(140, abs=1e-4)


@pytest.mark.parametrize("right", ["call", "put"])
def test_rho_where_early_exercise_is_a_tie(right):
    option, S = sl.Option(right=right, strike=100, maturity=1, exercise="american"), np.array([90.0, 120.0])
    points = sl.price(option, sl.BlackScholes(rate=0.0, volatility=0.25), at=S, greeks=["rho"]).points
    for point, exact in zip(points, black_scholes(right, S, 100, 1, 0, 0, 0.25)["rho"]):
        assert abs(point.rho - exact) <= point.greek_errors["rho"] < 1e-3 * abs(exact)
