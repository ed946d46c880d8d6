"""An estimate is believed only once the levels converge, and the value keeps the bounds that its data imply."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import stockloan_fem as sl
from stockloan_fem.adaptivity import estimate
from tests.formulas import black_scholes
from tests.problems import R, line, meets, stock


@pytest.mark.parametrize("fall", [0.5, 0.8, 0.97])
def test_slow_convergence_is_allowed_for_in_full(fall):
    errors = fall ** np.arange(5.0)
    found = estimate.from_changes(-np.diff(errors)[:, None], np.array([fall]), np.zeros(1), 16)[0]
    assert errors[-1] <= found <= 2 * errors[-1]


def test_changes_that_grow_say_little():
    assert estimate.from_changes(np.array([[1e-6], [2e-6]]), np.ones(1), np.zeros(1), 16)[0] > 100 * 2e-6


def test_a_scheme_that_overstates_its_order_still_meets_the_tolerance():
    class Euler:
        order = 2

        def step(self, equation, step, state):
            equation.solve(equation.advect(equation.value.copy(), step.early, step.size), step.size, step.time)

    loan, market = (
        sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3),
        sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4),
    )
    for tolerance in (2e-3, 1e-3, 5e-4):
        meets(loan.problem(market), (0.7, 0.0), 0.156702, tolerance, time_scheme=Euler())


def escape(noise):
    """From one well of U = (x² − 1)²/4 to the other: the problem, and the mean time by Kramers's double integral."""

    def potential(x):
        return (x * x - 1) ** 2 / (4 * noise)

    def below(y):
        return quad(lambda z: math.exp(potential(y) - potential(z)), -2, y, points=[-1])[0]

    years = quad(below, -1, 1, points=[0])[0] / noise
    dynamics = {"drift": lambda t, x: x - x**3, "volatility": math.sqrt(2 * noise)}
    states = [line(at_upper=sl.Barrier(1.0))]
    return sl.Problem(states=states, maturity=math.inf, payoff=0.0, cash_flow=1.0, scale=years, **dynamics), years


@pytest.mark.parametrize("noise", [0.02, 0.015])
def test_levels_that_are_all_far_too_small_are_not_believed(noise):
    problem, years = escape(noise)
    meets(problem, -1.0, years, 1e-3 * years)


def test_a_steady_state_that_is_not_reached_is_given_up():
    problem, years = escape(0.009)
    with pytest.raises(sl.ToleranceError, match="still grows"):
        sl.price(problem, at=-1.0, tolerance=1e-2 * years, time_limit=10)


def test_an_infinite_value_is_not_reported_as_a_negative_one():
    with pytest.raises(sl.ToleranceError, match="outside the range that the payoff and the other data allow"):
        sl.price(stock(maturity=math.inf, payoff=0.0, cash_flow=1.0, discount=-0.01), at=100)


def test_three_diffusing_states_at_a_loose_tolerance():
    rate = sl.Vasicek(reversion_speed=0.01, level=0.03, volatility=0.01)
    market = sl.Heston(
        rate=rate, dividend_yield=0.02, reversion_speed=1.5, level=0.0625, volatility=0.5, correlation=-0.8
    )
    put = sl.Option(right="put", strike=80, maturity=5, exercise="european")
    point = sl.price(put, market, at=[(100, 0.08, 0.03)], tolerance=0.1).points[0]
    assert abs(point.value - 8.98747077) < min(point.error_estimate, 0.01)  # by a Fourier integral


def test_an_oblique_kink_in_an_obstacle():
    """The right to exchange two stocks without dividends is never used early, so Margrabe's formula holds."""

    def gain(t, S, A):
        return np.maximum(S - A, 0)

    states = [sl.State("S", at_upper=sl.Slope(1.0)), sl.State("A", at_upper=sl.Slope(0.0))]
    dynamics = {"drift": lambda t, S, A: (R * S, R * A), "volatility": lambda t, S, A: (0.3 * S, 0.25 * A)}
    problem = stock(states=states, maturity=0.3, payoff=gain, lower=gain, **dynamics)
    right = black_scholes("call", 96, 100, 0.3, 0, 0, math.hypot(0.3, 0.25))["value"]
    point = sl.price(problem, at=[(96, 100)], tolerance=0.03).points[0]
    assert abs(point.value - right) <= point.error_estimate


def test_two_extrapolated_answers_may_agree_by_luck():
    jumps = {
        "law": "double-exponential",
        "intensity": 1.367,
        "up_probability": 0.4009,
        "up_decay": 9.495,
        "down_decay": 11.51,
    }
    market = sl.BlackScholes(rate=0.07287, dividend_yield=0.0511, volatility=0.3111, jumps=jumps)
    loan = sl.StockLoan(principal=100, loan_rate=0.08045, maturity=2.027, dividends="reinvested", cap=216.1)
    # By extrapolated finite differences, good to 1e-6.
    assert sl.price(loan, market, at=[81.621, 114.06]).values == pytest.approx([9.6468606, 27.73927], abs=1e-3)


def test_a_frozen_state_is_measured_again_at_the_shortest_steps():
    """Exercise before the dividend leaves a kink inside a cell. The values are from independent finite differences."""
    call = sl.Option(right="call", strike=100, maturity=1.098, exercise="american")
    jumps = {"law": "double-exponential", "intensity": 12.86, "up_probability": 0.1665}
    jumps |= {"up_decay": 53.47, "down_decay": 21.18}
    keys = {"rate": 0.03113, "dividend_yield": 0.02127, "volatility": 0.1523, "cash_dividends": [(0.8854, 5.365)]}
    solution = sl.price(call, sl.BlackScholes(**keys, jumps=jumps), at=[91.5276, 95.9829, 113.951], tolerance=1e-3)
    assert solution.values == pytest.approx([5.9747456, 8.0772949, 19.586374], abs=1e-3)


def test_a_barrier_under_heston_with_feller_s_condition_broken():
    """The few cells along the variance converge unevenly. The value is that of the θ-scheme on a far finer mesh."""
    put = sl.Option(right="put", strike=100, maturity=2.985, exercise="european", knock_out_above=149.3758)
    keys = {"rate": 0.04652, "dividend_yield": 0.03733, "reversion_speed": 1.218, "level": 0.09674}
    solution = sl.price(put, sl.Heston(**keys, volatility=0.835, correlation=-0.4956), at=[(106.3, 0.06074)])
    assert solution.values[0] == pytest.approx(11.39046, abs=solution.points[0].error_estimate)
