"""What theory and the finite-difference peer say of the stock loan."""

from dataclasses import replace

import numpy as np
import pytest

import stockloan_fem as sl
from benchmarks.peers.fd_stock_loan import solve as finite_differences

LOAN = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3.0)
MARKET = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
PAPER = {"domain": [2.1, 2.1], "cells": [64, 64], "steps": 300, "grading": "uniform"}
SPOTS = [0.4, 0.7, 1.2]


def value(dividends, market):
    at = [(S, 0) for S in SPOTS] if dividends == "accumulated" else SPOTS
    return sl.price(replace(LOAN, dividends=dividends), market, at=at, tolerance=1e-6).values


def test_the_dividend_rules_are_ordered():
    lender, accumulated, borrower = (value(rule, MARKET) for rule in ("lender", "accumulated", "borrower"))
    assert (lender < accumulated).all() and (accumulated < borrower).all()


@pytest.mark.parametrize("rule", ["lender", "reinvested", "borrower"])
def test_without_dividends_the_rules_agree(rule):
    market = replace(MARKET, dividend_yield=0)
    assert value(rule, market) == pytest.approx(value("accumulated", market), abs=2e-6)


@pytest.mark.parametrize("settings", [{}, PAPER], ids=["automatic", "paper"])
@pytest.mark.parametrize("rate", [0.09, 0.13])
def test_no_early_redemption_unless_the_rate_is_below_the_loan_rate(rate, settings):
    solution = sl.price(LOAN, replace(MARKET, rate=rate), at=[(0.7, 0), (2, 0.5), (0.5, 1.5)], **settings)
    assert not any(point.exercise for point in solution.points)
    assert not len(solution.exercise_boundary())


def test_the_active_set_does_not_flicker_where_holding_and_redeeming_tie():
    stepper = sl.start(LOAN, replace(MARKET, rate=0.09), at=[(0.7, 0)], **PAPER | {"cells": [24, 24]})
    tied = (stepper.space.nodes[1] > 1.2) & (stepper.space.nodes[0] < 1.5)
    states = np.array([stepper.equation.system.active[tied].copy() for _ in stepper])
    assert np.count_nonzero(np.diff(states, axis=0), axis=0).max() <= 2


@pytest.mark.parametrize(("rate", "redeemed"), [(0.05, True), (0.13, False)])
def test_once_the_dividends_cover_the_debt_the_value_is_known(rate, redeemed):
    (point,) = sl.price(LOAN, replace(MARKET, rate=rate), at=[(0.3, 0.9)], time=1.0).points
    assert point.value == pytest.approx(1.2 - 0.7 * np.exp(0.09 - 2 * max(rate - 0.09, 0)), abs=1e-12)
    assert (point.delta, point.delta2, point.exercise) == (pytest.approx(1), pytest.approx(1), redeemed)


def test_the_boundary_table():
    levels = [0, 0.2, 0.4, 0.6]
    solution = sl.price(LOAN, MARKET, at=[(1.7, 0), (1.1, 0.2), (0.55, 0.4), (0.13, 0.6)], tolerance=3e-6)
    for time, table in ((0, [1.8087, 1.1531, 0.5823, 0.1391]), (2, [1.6088, 1.1614, 0.7398, 0.3556])):
        found = solution.exercise_boundary(time, across=levels)
        assert found == pytest.approx(np.column_stack([table, levels]), abs=3e-4)


def test_the_boundary_falls_in_the_dividends_and_ends_on_the_debt():
    solution = sl.price(LOAN, MARKET, at=[(0.7, 0)])
    assert (np.diff(solution.exercise_boundary(across=np.linspace(0, 0.68, 35))[:, 0]) < 0).all()
    debt = 0.7 * np.exp(0.27)
    for time, within in ((3.0, 1e-8), (2.9999, 0.015)):
        assert solution.exercise_boundary(time, [0.1, 0.5]).sum(axis=1) == pytest.approx([debt] * 2, abs=within)


@pytest.mark.parametrize(("quadrature", "cells"), [("lobatto", 64), ("gauss", 40)])
def test_the_papers_discretisation(quadrature, cells):
    settings = PAPER | {"quadrature": quadrature, "cells": [cells] * 2}
    solution = sl.price(LOAN, MARKET, at=[(0.7, 0), (0.35, 0.35)], **settings)
    assert solution.values == pytest.approx([0.156702034, 0.068947295], abs=5e-5)
    assert solution.points[0].error_estimate is None
    assert (solution.stats["steps"], solution.stats["transport"]) == (300, "characteristics")


def test_the_one_variable_reduction():
    r, delta, T = 0.13, 0.03, 3.0
    reduced = sl.Problem(
        states=[sl.State("z", lower=-np.inf, upper=2, at_lower=sl.Value(0), at_upper=sl.Slope(1), kinks=[0])],
        maturity=T,
        volatility=lambda t, z: 0.4 * (np.exp(-delta * t) - z),
        payoff=lambda t, z: np.maximum(z, 0),
    )
    S, I = np.array([(0.5, 0.0), (0.7, 0.1), (0.3, 0.5)]).T
    z = (S + I - 0.7 * np.exp((0.09 - r) * T)) / S
    two_factor = sl.price(LOAN, replace(MARKET, rate=r), at=np.column_stack([S, I]), tolerance=1e-6)
    assert two_factor.values == pytest.approx(S * sl.price(reduced, at=z, tolerance=1e-7).values, abs=1e-6)


def test_values_and_slopes_over_the_domain_and_on_later_dates():
    at = np.random.default_rng(1).uniform((0.2, 0), (1.5, 0.5), (30, 2))
    solution = sl.price(LOAN, MARKET, at=at[:10], tolerance=1e-6)
    for time in (0.0, 1.3):
        debt = 0.7 * np.exp(0.09 * time)
        coarse, fine = (finite_differences(0.4, 0.05, 0.03, 0.09, debt, 3 - time, level)[0] for level in (4, 5))
        points = solution.evaluate(at, time)
        assert [p.value for p in points] == pytest.approx((4 * fine.ev(*at.T) - coarse.ev(*at.T)) / 3, abs=5e-6)
        assert [p.delta for p in points] == pytest.approx(fine.ev(*at.T, dx=1), abs=1e-3)
        assert [p.delta2 for p in points] == pytest.approx(fine.ev(*at.T, dy=1), abs=3e-3)


def test_the_function_is_a_plain_dolfinx_function_of_the_states():
    solution = sl.price(LOAN, MARKET, at=[(0.7, 0)], cells=[24, 8], steps=20)
    for dated in (solution, solution.at_time(2.0)):
        nodes = dated.function.function_space.tabulate_dof_coordinates()[:, :2]
        held = (nodes[:, 0] > 0.3) & (nodes.sum(axis=1) < 0.9) & (nodes[:, 1] < 0.4)
        assert dated.function.x.array[held] == pytest.approx(dated.value(np.abs(nodes[held])), abs=1e-10)


def perpetual(S, rate, delta, sigma):
    if sigma == 0:
        return np.maximum(S - 1, 0)
    beta = max(np.roots([sigma**2 / 2, rate - delta - sigma**2 / 2, -rate]).real)
    if beta < 1 + 1e-9:
        return S
    boundary = beta / (beta - 1)
    return np.where(S < boundary, (boundary - 1) * np.minimum(S / boundary, 1) ** beta, S - 1)


@pytest.mark.parametrize("dividends", ["lender", "reinvested"])
@pytest.mark.parametrize(
    ("rate", "sigma"), [(-0.04, 0.4), (-0.08, 0.385), (0.0, 0.8), (0.1, 0.03), (-0.25, 0.02), (-0.1, 0), (-0.05, 1.3)]
)
def test_the_perpetual_loan(dividends, rate, sigma):
    loan = sl.StockLoan(principal=1, loan_rate=0.1 - rate, maturity="perpetual", dividends=dividends)
    S = np.array([0.0, 0.4, 1.0, 2.5])
    solution = sl.price(loan, sl.BlackScholes(rate=0.1, dividend_yield=0.03, volatility=sigma), at=S, tolerance=1e-6)
    assert solution.values == pytest.approx(perpetual(S, rate, 0.03 * (dividends == "lender"), sigma), abs=1e-6)


def test_the_fair_fee_and_the_rate_that_makes_a_fee_fair():
    assert sl.price(LOAN, MARKET, at=[(1.0, 0)]).points[0].fair_fee == pytest.approx(0.3642677 - 0.3, abs=7e-6)
    guess = replace(LOAN, loan_rate=0.2)
    assert sl.fair_loan_rate(guess, MARKET, spot=1.0, fee=0.0642677) == pytest.approx(0.09, abs=2e-5)
    lender = replace(LOAN, dividends="lender")
    free = replace(lender, loan_rate=sl.fair_loan_rate(lender, MARKET, spot=1.0, fee=0))
    assert 0 < sl.price(free, MARKET, at=[1.0], tolerance=1e-7).points[0].fair_fee < 7e-6
    with pytest.raises(sl.InputError, match="lower fee"):
        sl.fair_loan_rate(lender, MARKET, spot=1.0, fee=0.9)
