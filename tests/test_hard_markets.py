"""Inputs on which pricers tend to fail, kind by kind, and the properties that every price has."""

from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st

import stockloan_fem as sl
from tests import formulas

PUT = sl.Option(right="put", strike=100, maturity=1, exercise="american")
SPOTS = np.array([0, 1e-6, 50, 99, 100, 101, 200, 1e6])


def best_date(gain, maturity):
    return np.maximum(gain(np.linspace(0, maturity, 200_001)[:, None]).max(axis=0), 0)


@pytest.mark.parametrize("volatility", [0, 1e-9])
@pytest.mark.parametrize("right", ["call", "put"])
@pytest.mark.parametrize(
    ("r", "q"), [(0, 0), (0.05, 0), (0.05, 0.05), (0.02, 0.1), (0.1, 0.06), (-0.03, 0), (-0.01, -0.05)]
)
def test_without_volatility_the_best_date_is_known(r, q, right, volatility):
    sign, market = (1 if right == "call" else -1), sl.BlackScholes(rate=r, dividend_yield=q, volatility=volatility)
    solution = sl.price(replace(PUT, right=right, maturity=10), market, at=SPOTS[:-1])
    exact = best_date(lambda t: sign * (SPOTS[:-1] * np.exp(-q * t) - 100 * np.exp(-r * t)), 10)
    assert solution.values == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(("r", "delta"), [(0.05, 0.03), (0.09, 0.03), (0.15, 0.1), (0, 0)])
def test_the_loan_without_volatility(r, delta):
    at = np.array([(0, 0), (0, 0.9), (0.5, 0.2), (0.9, 0), (1, 0), (0.6, 0.45), (3, 0.5)])
    loan = sl.StockLoan(principal=1, loan_rate=0.09, maturity=3)
    solution = sl.price(loan, sl.BlackScholes(rate=r, dividend_yield=delta, volatility=0), at=at)
    assert solution.values == pytest.approx(best_date(lambda t: at.sum(axis=1) - np.exp((0.09 - r) * t), 3), abs=1e-5)


@pytest.mark.parametrize("maturity", [1e-9, 1 / 8760, 1 / 365, 100])
@pytest.mark.parametrize(
    ("r", "q", "volatility"), [(0, 0, 0.2), (0.05, 0.05, 1e-3), (-0.02, 0.01, 1.5), (0.1, 0, 1e-5)]
)
@pytest.mark.parametrize("right", ["call", "put"])
def test_europeans_from_an_instant_to_a_century(right, r, q, volatility, maturity):
    option = replace(PUT, right=right, maturity=maturity, exercise="european")
    solution = sl.price(option, sl.BlackScholes(rate=r, dividend_yield=q, volatility=volatility), at=SPOTS)
    exact = formulas.black_scholes(right, np.maximum(SPOTS, 1e-300), 100, maturity, r, q, volatility)["value"]
    assert solution.values == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("volatility", [1e-4, 1e-3, 1e-2])
def test_the_thin_layer_at_the_strike_of_a_put_with_little_volatility(volatility):
    power = 2 * 0.1 / volatility**2  # by maturity it is the perpetual put
    exact = 100 / (1 + power) * (power / (1 + power)) ** power
    (point,) = sl.price(
        replace(PUT, maturity=5), sl.BlackScholes(rate=0.1, volatility=volatility), at=100, tolerance=1e-5
    ).points
    assert point.value == pytest.approx(exact, abs=1e-5)


def test_two_exercise_boundaries():
    market = sl.BlackScholes(rate=-0.005, dividend_yield=-0.05, volatility=0.2)
    solution = sl.price(replace(PUT, maturity=5), market, at=[10, 50, 80])
    low, high = solution.exercise_boundary()
    assert 10 < low < 50 < high < 80 and [point.exercise for point in solution.points] == [False, True, False]
    mirror = sl.price(
        replace(PUT, right="call", maturity=5), replace(market, rate=-0.05, dividend_yield=-0.005), at=[125, 1000]
    )
    assert mirror.exercise_boundary() == pytest.approx([1e4 / high, 1e4 / low], rel=3e-3)


def test_the_boundary_of_the_option_papers_call():
    market = sl.BlackScholes(rate=0.25, dividend_yield=0.2, volatility=0.6)
    solution = sl.price(replace(PUT, right="call", strike=80), market, at=[170], tolerance=1e-5)
    assert solution.exercise_boundary() == pytest.approx([178.82], abs=0.02)


@pytest.mark.parametrize("name", ["loan", "asian", "convertible", "bond", "heston"])
def test_expiry_now_is_the_payoff(name):
    market = sl.BlackScholes(rate=0.05, volatility=0.3)
    contract, market, at, value = {
        "loan": (sl.StockLoan(principal=1, loan_rate=0.1, maturity=0), market, (1, 0.25), 0.25),
        "asian": (sl.AsianOption(right="put", strike=2, maturity=0, exercise="american"), market, (1, 5), 1),
        "convertible": (
            sl.ConvertibleBond(face=9, conversion_ratio=2, maturity=0, conversion="american"),
            market,
            3,
            9,
        ),
        "bond": (
            sl.BondOption(right="call", strike=60, maturity=0, exercise="american", face=100, bond_maturity=0),
            sl.CIR(reversion_speed=0.1, level=0.05, volatility=0.1),
            0.03,
            40,
        ),
        "heston": (
            replace(PUT, maturity=0),
            sl.Heston(rate=0, reversion_speed=1, level=0.04, volatility=1, correlation=0),
            (90, 0),
            10,
        ),
    }[name]
    (point,) = sl.price(contract, market, at=[at]).points
    assert (point.value, point.error_estimate) == (value, 0)
    assert np.isfinite([point.delta, point.gamma, point.theta]).all()


@pytest.mark.parametrize("volatility", [0, 1e-200, 1e-12, 1e-8, 1e-7])
def test_the_cir_bond_as_volatility_vanishes(volatility):
    market = sl.CIR(reversion_speed=0.1, level=0.05, volatility=volatility)
    assert market.bond_price(0.03, 10) == pytest.approx(0.688268752814, abs=1e-12)


@pytest.mark.parametrize(
    ("speed", "premium", "sigma"), [(0.1, 0, 0.8), (0.1, -0.1, 0.01), (0.1, -0.3, 0.1), (0, 0, 0), (5, 0.2, 0.3)]
)
def test_the_cir_bond_solves_its_equation(speed, premium, sigma):
    market = sl.CIR(reversion_speed=speed, level=0.05, volatility=sigma, risk_premium=premium)
    option = sl.BondOption(right="call", strike=1e-3, maturity=2, exercise="european", face=1, bond_maturity=5)
    r = np.array([0, 0.04])
    forward = market.bond_price(r, 5) - 1e-3 * market.bond_price(r, 2)
    put = sl.price(replace(option, right="put"), market, at=r, tolerance=1e-7).values
    assert sl.price(option, market, at=r, tolerance=1e-7).values - put == pytest.approx(forward, abs=2e-7)


@pytest.mark.parametrize("volatility", [0, 1e-6])
@pytest.mark.parametrize("right", ["call", "put"])
@pytest.mark.parametrize("exercise", ["european", "american"])
def test_a_bond_option_without_volatility(exercise, right, volatility):
    market, r = sl.CIR(reversion_speed=0.3, level=0.05, volatility=volatility), np.array([0.0, 0.03, 0.06, 0.15])
    option = sl.BondOption(right=right, strike=80, maturity=1, exercise=exercise, face=100, bond_maturity=5)
    gains = [
        100 * market.bond_price(r, 5) - 80 * market.bond_price(r, t)
        for t in ([1] if exercise == "european" else [0, 1])
    ]
    exact = np.maximum(np.max(np.array(gains) * (1 if right == "call" else -1), axis=0), 0)
    assert sl.price(option, market, at=r).values == pytest.approx(exact, abs=8e-4)


@pytest.mark.parametrize("volatility", [0, 1e-6])
def test_other_contracts_without_volatility(volatility):
    S = np.array([0, 60, 90, 140.0])
    bond = sl.ConvertibleBond(face=190, conversion_ratio=2, maturity=3, conversion="european")
    market = sl.MeanRevertingCEV(rate=0.02, reversion_speed=0.2, level=120, volatility=volatility, elasticity=0.5)
    exact = np.exp(-0.06) * np.maximum(190, 2 * (120 + (S - 120) * np.exp(-0.6)))
    assert sl.price(bond, market, at=S).values == pytest.approx(exact, abs=2e-3)
    asian = sl.AsianOption(right="call", strike=100, maturity=1, exercise="european")
    values = sl.price(asian, sl.BlackScholes(rate=0.05, volatility=volatility), at=np.column_stack([S, S])).values
    assert values == pytest.approx(np.exp(-0.05) * np.maximum(S * np.expm1(0.05) / 0.05 - 100, 0), abs=1e-3)


def test_heston_with_constant_variance():
    market = sl.Heston(rate=0.05, reversion_speed=1, level=0.09, volatility=0, correlation=0)
    exact = formulas.american("put", 100, 100, 1, 0.05, 0, 0.3)
    assert sl.price(PUT, market, at=[(100, 0.09)]).values[0] == pytest.approx(exact, abs=1e-3)


markets = st.builds(
    sl.BlackScholes, rate=st.floats(-0.05, 0.3), dividend_yield=st.floats(0, 0.15), volatility=st.floats(0.02, 1.5)
)
maturities = st.floats(1 / 365, 30)


def nodes(solution):
    """The states and the values as solved. Reported values are held to the obstacle and to zero, and these are not."""
    return solution.function.function_space.tabulate_dof_coordinates().T, solution.function.x.array


@given(markets, maturities, st.sampled_from(["call", "put"]))
def test_options_are_bounded_monotone_and_convex(market, maturity, right):
    option, S, sign = (
        replace(PUT, right=right, maturity=maturity),
        np.linspace(40, 220, 19),
        1 if right == "call" else -1,
    )
    solution = sl.price(replace(option.problem(market), floor=None, convex=False), at=S)
    (x, _, _), raw = nodes(solution)
    european = formulas.black_scholes(right, S, 100, maturity, market.rate, market.dividend_yield, market.volatility)
    assert (raw >= sign * (x - 100) - 1e-10 * (100 + x)).all()
    assert (raw[(x >= S[0]) & (x <= S[-1])] >= -1e-3).all()
    assert (solution.values >= european["value"] - 1e-3).all()
    assert (sign * np.diff(solution.values) >= -2e-3).all() and (np.diff(solution.values, 2) >= -4e-3).all()
    # Over the 10 between two points, this much concavity would be worth the tolerance.
    assert min(point.gamma for point in solution.points) >= -8 * 1e-3 / 10**2


@given(markets, st.floats(0.05, 10), st.floats(-0.05, 0.3), st.floats(-2, 9))
def test_loans_are_monotone_and_free_of_the_currency(market, maturity, loan_rate, digits):
    at, unit = np.array([(0.8, 0), (1, 0), (1.2, 0), (1, 0.2)]), 10**digits
    solution, other = (
        sl.price(
            sl.StockLoan(principal=K, loan_rate=loan_rate, maturity=maturity), market, at=K * at, tolerance=1e-4 * K
        )
        for K in (1, unit)
    )
    plain, scaled, ((S, I, _), raw) = solution.values, other.values / unit, nodes(solution)
    assert scaled == pytest.approx(plain, abs=2e-5)
    assert (raw >= S + I - 1 - 1e-10 * (1 + S + I)).all() and (raw[(S >= 0.8) & (I <= 0.2)] >= -1e-4).all()
    assert (plain <= at.sum(axis=1) + 1e-4).all()
    assert plain[0] - 2e-4 <= plain[1] <= min(plain[2], plain[3], (plain[0] + plain[2]) / 2) + 2e-4


def test_a_tolerance_out_of_reach_gives_the_best_value_and_says_so():
    with pytest.raises(sl.ToleranceError, match="not shown to be met") as miss:
        sl.price(PUT, sl.BlackScholes(rate=0.05, volatility=0.3), at=100, tolerance=1e-14, time_limit=1)
    (point,) = miss.value.solution.points
    assert abs(point.value - formulas.american("put", 100, 100, 1, 0.05, 0, 0.3)) < point.error_estimate + 1e-6


def test_the_estimate_covers_a_domain_that_is_too_small():
    market = sl.BlackScholes(rate=0.05, volatility=0.3)
    with pytest.raises(sl.ToleranceError, match="cut-off") as miss:
        sl.price(replace(PUT, exercise="european"), market, at=100, domain=140)
    (point,) = miss.value.solution.points
    assert (
        1e-3
        < abs(point.value - formulas.black_scholes("put", 100, 100, 1, 0.05, 0, 0.3)["value"])
        < point.error_estimate
    )


def test_heston_stays_stable_where_the_variance_is_zero():
    market = sl.Heston(rate=0.03, reversion_speed=0.6, level=0.0144, volatility=0.6, correlation=-0.9)
    option = formulas.vanilla("call", 100, 2.5, "european")
    option.setPricingEngine(ql.AnalyticHestonEngine(formulas.heston_model(market, 100, 1e-12), 1e-12, 100000))
    call = replace(PUT, right="call", maturity=2.5, exercise="european")
    solution = sl.price(call, market, at=[(100, 0)], cells=[100, 12], steps=30, degree=4)
    assert solution.values[0] == pytest.approx(option.NPV(), abs=1e-3)
