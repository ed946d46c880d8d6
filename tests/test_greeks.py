from dataclasses import replace

import numpy as np
import pytest

import stockloan_fem as sl
from stockloan_fem.io.cases.case import read_case
from tests import formulas
from tests.launch import EXAMPLES

MARKET = sl.BlackScholes(rate=0.08, dividend_yield=0.02, volatility=0.3)
PUT = sl.Option(right="put", strike=100, maturity=1, exercise="american")


@pytest.mark.parametrize("volatility", [0.3, 0.02])
@pytest.mark.parametrize("right", ["call", "put"])
def test_european_greeks(right, volatility):
    option, S = replace(PUT, right=right, exercise="european"), 94 * np.exp(volatility * np.array([-1, 0.2, 1]))
    market = replace(MARKET, volatility=volatility)
    points = sl.price(option, market, at=S, greeks=["vega", "rho"], tolerance=1e-5).points
    for name, exact in formulas.black_scholes(right, S, 100, 1, 0.08, 0.02, volatility).items():
        assert [getattr(point, name) for point in points] == pytest.approx(exact, rel=1e-3), name


def test_american_vega_and_rho():
    (point,) = sl.price(PUT, MARKET, at=90, greeks=["vega", "rho"], tolerance=1e-4).points

    def moved(r=0.0, sigma=0.0):
        return formulas.american("put", 90, 100, 1, 0.08 + r, 0.02, 0.3 + sigma)

    assert point.vega == pytest.approx((moved(sigma=1e-3) - moved(sigma=-1e-3)) / 2e-3, rel=1e-3)
    assert point.rho == pytest.approx((moved(r=1e-3) - moved(r=-1e-3)) / 2e-3, rel=1e-3)


def test_gamma_is_smooth_up_to_the_boundary_where_it_jumps_to_zero():
    solution = sl.price(PUT, MARKET, at=[75, 100], tolerance=1e-4)
    (boundary,) = solution.exercise_boundary()
    S = boundary * (1 + np.geomspace(3e-4, 0.2, 60))
    held = solution.evaluate(S)
    assert not any(point.exercise for point in held)
    assert held[0].gamma == pytest.approx(2 * (0.08 * 100 - 0.02 * boundary) / (0.3 * boundary) ** 2, rel=5e-3)
    gamma = np.array([point.gamma for point in held])
    assert gamma == pytest.approx(np.polyval(np.polyfit(S, gamma, 4), S), rel=5e-3)
    for point in solution.evaluate(boundary * np.array([0.5, 0.99, 0.9997])):
        assert (point.exercise, point.delta, point.gamma, point.theta) == (True, pytest.approx(-1), 0, 0)


@pytest.mark.parametrize(
    "name", ["stock-loan", "convertible-bond", "bond-option", "heston", "bermudan-call", "asian-option"]
)
def test_greeks_are_the_slopes_of_prices(name):
    case = read_case(EXAMPLES / f"{name}.toml")
    at = np.atleast_1d(case.report.at[0])
    step = 0.01 * at[0] * np.eye(len(at))[0]
    solution = sl.price(case.contract, case.market, at=[at - step, at, at + step], time=0.1)
    (down, middle, up), point = solution.values, solution.points[1]
    assert point.delta == pytest.approx((up - down) / (2 * step[0]), rel=3e-3)
    assert point.gamma == pytest.approx((up - 2 * middle + down) / step[0] ** 2, rel=1e-2)
    near, far = (solution.value([at], time)[0] for time in (0.11, 0.12))
    assert point.theta == pytest.approx((4 * near - far - 3 * middle) / 0.02, rel=2e-2)


def test_the_loans_rho_and_vega():
    loan = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3)
    for rate in (0.05, 0.13):
        market = replace(MARKET, rate=rate)
        (point,) = sl.price(loan, market, at=[(0.7, 0.1)], greeks=["vega", "rho"]).points
        for name, key in (("rho", "rate"), ("vega", "volatility")):
            down, up = (
                sl.price(
                    loan, replace(market, **{key: getattr(market, key) + h}), at=[(0.7, 0.1)], tolerance=1e-6
                ).values[0]
                for h in (-2e-3, 2e-3)
            )
            assert getattr(point, name) == pytest.approx((up - down) / 4e-3, rel=2e-3)
