"""Problems as users write them, without hints, against closed forms."""

import math
import pickle

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import stockloan_fem as sl
from stockloan_fem.planning.breaks import Scan
from stockloan_fem.problem import inspection

R, Q, SIGMA = 0.05, 0.02, 0.25


def call_and_digital(S, K, T, r=R, q=Q, sigma=SIGMA):
    d = (np.log(S / K) + (r - q) * T) / (sigma * math.sqrt(T)) - sigma * math.sqrt(T) / 2
    cash = math.exp(-r * T) * norm.cdf(d)
    return S * math.exp(-q * T) * norm.cdf(d + sigma * math.sqrt(T)) - K * cash, cash


def one_touch(S, H, T, r=R, q=Q):
    mu, spread, side = (r - q) / SIGMA**2 - 0.5, SIGMA * math.sqrt(T), np.sign(S - H)
    root = math.sqrt(mu**2 + 2 * r / SIGMA**2)
    terms = [
        (H / S) ** (mu + s * root) * norm.cdf(side * (math.log(H / S) / spread + s * root * spread)) for s in (1, -1)
    ]
    return sum(terms)


def stock(slope=0.0, **changes):
    given = {
        "states": [sl.State("S", at_upper=sl.Slope(slope))],
        "maturity": 1.0,
        "discount": R,
        "drift": lambda t, S: (R - Q) * S,
        "volatility": lambda t, S: SIGMA * S,
        "payoff": lambda t, S: np.maximum(S - 100, 0),
    }
    return sl.Problem(**given | changes)


def meets(problem, at, right, tolerance, **keys):
    assert sl.price(problem, at=[at], tolerance=tolerance, **keys).values[0] == pytest.approx(right, abs=tolerance)


def test_a_scan_finds_each_jump_and_corner_and_nothing_else():
    def line(x):
        corners = np.interp(x, [0.3, 0.3002, 0.3004], [0, 1, 0])
        return np.array([np.sin(9 * x) + corners + (x >= 0.5) + 1e-4 * (x > 0.7123)])

    found = Scan(line, 0.0, 1.0, 4096).breaks(100)
    order = np.argsort(found.places)
    assert found.places[order] == pytest.approx([0.3, 0.3002, 0.3004, 0.5, 0.7123], abs=1e-9)
    assert (found.discontinuities[order] > 0).tolist() == [False, False, False, True, True]


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_digitals_at_every_degree(degree):
    def pays(t, S):
        return (S > 100) * 1.0

    meets(stock(payoff=pays), 103.0, call_and_digital(103.0, 100.0, 1.0)[1], 1e-5, degree=degree)
    meets(stock(payoff=pays, lower=pays), 95.0, one_touch(95.0, 100.0, 1.0), 1e-4, degree=degree)


def test_a_narrow_butterfly_and_a_narrow_smooth_bump():
    strikes, weights = np.array([109.95, 110.0, 110.05]), np.array([20.0, -40.0, 20.0])
    fly = stock(payoff=lambda t, S: np.maximum(S[:, None] - strikes, 0) @ weights)
    meets(fly, 100.0, call_and_digital(100.0, strikes, 1.0)[0] @ weights, 1e-6)
    bump = stock(payoff=lambda t, S: np.exp(-0.5 * (np.log(S / 117 + 1e-300) / 0.002) ** 2))
    right = 0.002 * math.sqrt(2 * math.pi) * norm.pdf(math.log(1.17), R - Q - SIGMA**2 / 2, math.hypot(SIGMA, 0.002))
    meets(bump, 100.0, math.exp(-R) * right, 1e-6)


def catching(t):
    try:
        return float(np.interp(t, [0.0, 1.0], [0.1, 0.3]))
    except Exception:
        return 0.4


@pytest.mark.parametrize(
    "curve, variance",
    [
        (lambda t: 1.0 if 0.3 <= t < 0.3 + 1 / 365 else 0.2, 0.04 + 0.96 / 365),
        (lambda t: 0.2 if t <= 0.5 else 0.4, 0.1),
        (lambda t: 0.2 + 0.1 * (math.floor(12 * t) % 2), 0.065),
        (lambda t: math.sqrt(0.04 + 0.03 * math.cos(24 * math.pi * t)), 0.04),
        (lambda t: math.sqrt(0.04 + math.exp(-(((t - 0.61) / 0.002) ** 2))), 0.04 + 0.002 * math.sqrt(math.pi)),
        (catching, 0.13 / 3),
    ],
)
def test_volatility_curves(curve, variance):
    right = call_and_digital(100.0, 100.0, 1.0, sigma=math.sqrt(variance))[0]
    meets(stock(1.0, volatility=lambda t, S: curve(t) * S, scale=100.0), 100.0, right, 1e-3)


def test_less_and_less_or_equal_give_one_price():
    curves = (lambda t, S: (0.2 if t < 0.5 else 0.4) * S), (lambda t, S: (0.2 if t <= 0.5 else 0.4) * S)
    for damping in (0, 1):
        keys = {"at": [100.0], "cells": [30], "steps": 20, "damping": damping}
        first, second = (sl.price(stock(1.0, volatility=c, events=[sl.Event(0.5)]), **keys).values for c in curves)
        assert first == pytest.approx(second, abs=1e-12)


@pytest.mark.parametrize("accrued", [lambda t: t - math.floor(12 * t) / 12, lambda t: t % (1 / 12)])
def test_accrued_interest_never_makes_a_call_worth_it(accrued):
    dates = [k / 12 for k in range(1, 13)]
    coupons = [sl.Event(date, lambda after, t, S: after(S) + 0.5) for date in dates]
    bond = stock(discount=0.061, payoff=100.0, upper=lambda t, S: 100 + 6 * accrued(t), events=coupons, scale=100.0)
    meets(bond, 1.0, 100 * math.exp(-0.061) + sum(0.5 * math.exp(-0.061 * date) for date in dates), 1e-3)


def test_a_cash_flow_in_a_corridor_for_one_day():
    accrual = stock(payoff=0.0, cash_flow=lambda t, S: 365.0 * (0.6 < t < 0.6 + 1 / 365) * (S > 130) * (S < 130.3))
    right = quad(
        lambda t: 365 * (call_and_digital(100, 130, t)[1] - call_and_digital(100, 130.3, t)[1]), 0.6, 0.6 + 1 / 365
    )
    meets(accrual, 100.0, right[0], 1e-5)


def test_a_volatility_that_jumps_in_the_state():
    """Brownian motion with volatility a below zero and b above is there with probability a/(a + b)."""
    state = sl.State("x", lower=-math.inf, at_lower=sl.Slope(0.0), at_upper=sl.Slope(0.0))
    problem = sl.Problem(
        states=[state],
        maturity=1.0,
        volatility=lambda t, x: np.where(x < 0, 1.0, 3.0),
        payoff=lambda t, x: 1.0 * (x > 0),
    )
    meets(problem, 0.0, 0.25, 1e-5)


def test_a_jump_that_moves_is_met_or_given_up():
    def pays(t, S):
        return 1.0 * (S >= 100 * math.exp(0.1 * t))

    right = one_touch(90.0, 100.0, 1.0, q=Q + 0.1)
    for tolerance in (3e-2, 1e-3):
        try:
            meets(stock(payoff=pays, lower=pays), 90.0, right, tolerance, time_limit=1)
        except sl.ToleranceError as error:
            assert error.solution.points[0].error_estimate > abs(error.solution.values[0] - right)


def test_data_that_cannot_be_resolved_claim_no_tolerance():
    with pytest.raises(sl.ToleranceError, match="payoff, which has too many discontinuities"):
        sl.price(stock(payoff=lambda t, S: np.floor(1e4 * S) % 2), at=[100.0], tolerance=1e-3)


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_correlated_sabr(degree):
    """BENCHOP-SLV (von Sydow et al. 2019), second set."""
    sabr = sl.Problem(
        states=[sl.State("F", at_upper=sl.Slope(1.0)), sl.State("a", at_upper=sl.Slope(0.0))],
        maturity=10.0,
        volatility=lambda t, F, a: (a * np.sqrt(F), 0.8 * a),
        correlation=-0.6,
        payoff=lambda t, F, a: np.maximum(F - 0.07, 0),
    )
    solution = sl.price(sabr, at=[(0.07, 0.4)], cells=[80 // degree] * 2, steps=30, degree=degree)
    assert solution.values[0] == pytest.approx(0.046585753, abs=5e-4)
    on_side = solution.function.function_space.tabulate_dof_coordinates()[:, 0] < 1e-14
    assert np.abs(solution.function.x.array[on_side]).max() < 1e-9


def test_a_function_may_write_into_its_arguments():
    put = stock(payoff=lambda t, S: np.maximum(np.subtract(100, S, out=S), 0), scale=100.0)
    meets(put, 100.0, call_and_digital(100.0, 100.0, 1.0)[0] - 100 * math.exp(-Q) + 100 * math.exp(-R), 1e-3)


def test_obstacles_hold_between_two_events_of_one_date():
    """The second event would take the value below the obstacle, before the first adds to it."""
    dated = [sl.Event(0.5, lambda after, t, S: after(S) + 3), sl.Event(0.5, lambda after, t, S: after(S) - 3)]
    meets(stock(payoff=1.0, lower=0.0, discount=0.0, events=dated), 100.0, 3.0, 1e-6)


def test_dependence_on_time_is_read_from_the_code():
    def reads_time(function):
        problem = sl.Problem(states=[sl.State("S")], maturity=1, volatility=1, payoff=function)
        return inspection.inspected(problem, 0.0, np.ones((1, 1)))[0].payoff.reads_time

    assert not reads_time(lambda t, S: 0.2 * S)
    tricks = [
        lambda t, S: isinstance(t, float),
        lambda *x: x[1],
        lambda t, S: locals()["t"],
        lambda t, S: lambda: t,
        max,
    ]
    assert all(reads_time(trick) for trick in tricks)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"payoff": lambda t, S: np.max(100 - S, 0)}, "payoff is not elementwise.*np.maximum"),
        ({"volatility": lambda t, S: 0.2 * S.mean()}, "volatility is not elementwise"),
        ({"payoff": lambda S, t: np.maximum(100 - S, 0)}, r"payoff takes \(S, t\): write its arguments as \(t, S\)"),
        ({"payoff": lambda t, S: max(100 - S, 0)}, "np.maximum, np.minimum and np.where"),
        ({"discount": lambda t, S: math.exp(-S)}, "np.exp"),
        ({"drift": object()}, "drift cannot be evaluated"),
        ({"volatility": 0.2}, "lacks the factor S"),
        ({"floor": "0"}, "floor = '0' is not a number"),
        ({"events": [sl.Event(0.5, lambda t, S: S)]}, r"\(after, t, S\)"),
    ],
)
def test_slips_are_refused_with_the_cure(changes, words):
    with pytest.raises(sl.InputError, match=words):
        sl.price(stock(**changes), at=[100.0])


def test_a_failed_step_names_the_function():
    with pytest.raises(sl.SolveError, match="lower is above upper"):
        sl.price(stock(lower=lambda t, S: S - 100, upper=60.0), at=[100.0])
    with pytest.raises(sl.SolveError, match="drift is not finite at t = .*S = "), np.errstate(invalid="ignore"):
        sl.price(stock(drift=lambda t, S: 0 * np.sqrt(S - 20)), at=[100.0], cells=[20], steps=5, domain=[300.0])


def test_none_stands_for_no_hints_and_other_things_do_not():
    assert stock(events=None, states=[sl.State("S", kinks=None)]).events == ()
    for make in (lambda: sl.State("S", known=200), lambda: sl.Event(0.5, 2.0)):
        with pytest.raises(sl.InputError):
            make()


def test_dividends_outside_the_life_are_ignored():
    put = sl.Option(right="call", strike=100.0, maturity=1.0, exercise="european")
    outside = {"cash_dividends": [[-0.2, 1.0], [1.5, 1.0]], "proportional_dividends": [[2.0, 0.5]]}
    market = sl.BlackScholes(rate=R, dividend_yield=Q, volatility=SIGMA, **outside)
    assert sl.price(put, market, at=[100.0]).values[0] == pytest.approx(call_and_digital(100, 100, 1)[0], abs=1e-3)
    assert not sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=1.0).problem(market).events


def test_a_missed_tolerance_can_be_pickled():
    assert str(pickle.loads(pickle.dumps(sl.ToleranceError("missed", object())))) == "missed"


def test_an_asian_option_without_volatility():
    call = sl.AsianOption(right="call", strike=100.0, maturity=0.5, exercise="european")
    right = math.exp(-R / 2) * (100 * math.expm1(R / 2) / (R / 2) - 100)
    solution = sl.price(call, sl.BlackScholes(rate=R, volatility=0.0), at=[(100.0, 100.0)])
    assert solution.values[0] == pytest.approx(right, abs=1e-3)


def test_a_brief_and_narrow_cash_flow_is_found_in_the_second_regime_too():
    def flow(t, S):
        return 1e4 * ((t > 0.5) & (t < 0.504) & (S > 131) & (S < 131.5))

    quiet = stock(payoff=0.0, cash_flow=lambda t, S: 0 * t * S)
    problem = sl.regimes([quiet, stock(payoff=0.0, cash_flow=flow)], [[0, 0], [0, 0]], regime=2)
    right = 1e4 * quad(lambda t: np.subtract(*call_and_digital(100.0, np.array([131, 131.5]), t)[1]), 0.5, 0.504)[0]
    assert sl.price(problem, at=100, tolerance=1e-3).values == pytest.approx(right, abs=1e-3)
