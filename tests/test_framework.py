"""A user's own problem: sides, characteristics, stepping by hand, and the contracts built that way."""

from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import solve_ivp

import stockloan_fem as sl
from demos import two_stocks
from tests import formulas

PUT = sl.Option(right="put", strike=100, maturity=1, exercise="american")
MARKET = sl.BlackScholes(rate=0.05, volatility=0.3)


def one_state(state, **keys):
    equation = {"drift": lambda t, x: 0.05 * x, "volatility": lambda t, x: 0.3 * x, "payoff": lambda t, x: x}
    return sl.Problem(states=[state], maturity=1, **equation | keys)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (one_state(sl.State("x")), r"side x = \S+ \(a cut-off\) needs a condition, because x diffuses.*at_upper"),
        (one_state(sl.State("x", lower=0.5, at_upper=sl.Slope(1))), "side x = 0.5 needs a condition.*at_lower"),
        (one_state(sl.State("x", at_lower=sl.Value(0), at_upper=sl.Slope(1))), "x = 0 needs no condition.*at_lower"),
        (one_state(sl.State("x", upper=2), volatility=0), "x = 2 needs a condition, because x drifts out"),
        (
            one_state(sl.State("x", upper=2, at_upper=sl.Slope(1)), volatility=0, drift=lambda t, x: -x),
            "x = 2 needs no condition",
        ),
    ],
)
def test_ficheras_rule_reports_the_side(problem, message):
    with pytest.raises(sl.InputError, match=message):
        sl.price(problem, at=1)


def test_a_side_that_can_be_touched_may_take_a_condition():
    """Without drift, a square-root process is absorbed at zero by time 1 with probability e^(−2x/σ²)."""
    state = sl.State("x", at_lower=sl.Value(1), at_upper=sl.Slope(0))
    problem = one_state(state, drift=0, volatility=lambda t, x: np.sqrt(x), payoff=0)
    assert sl.price(problem, at=0.5, tolerance=1e-4).values[0] == pytest.approx(np.exp(-1), abs=1e-4)


def test_a_barrier():
    """The down-and-out call, by reflection."""
    state = sl.State("S", lower=90, at_lower=sl.Value(0), at_upper=sl.Slope(1), kinks=[80])
    problem = one_state(state, discount=0.05, payoff=lambda t, S: S - 80, scale=100)

    def above(S):
        call, bumped = (formulas.black_scholes("call", S, K, 1, 0.05, 0, 0.3)["value"] for K in (90 - 1e-4, 90 + 1e-4))
        return (call + bumped) / 2 + 10 * (call - bumped) / 2e-4

    S = np.array([91.0, 100.0])
    exact = above(S) - (90 / S) ** (2 * 0.05 / 0.09 - 1) * above(90**2 / S)
    assert sl.price(problem, at=S, tolerance=1e-4).values == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_extrapolation_is_exact_for_a_quadratic(degree):
    state = sl.State("x", lower=-1, upper=2, at_lower=sl.Extrapolate(), at_upper=sl.Extrapolate())
    problem = one_state(state, drift=0, volatility=0.5, payoff=lambda t, x: x**2)
    values = sl.price(problem, at=[-1, 0.5, 2], cells=6, steps=10, degree=degree, grading="uniform").values
    assert values == pytest.approx([1.25, 0.5, 4.25], abs=1e-10)


def test_the_market_price_of_risk_and_an_unbounded_state():
    """Vasicek's bond."""
    speed, level, sigma, risk = 0.5, 0.04, 0.02, -0.3
    problem = sl.Problem(
        states=[sl.State("r", lower=-np.inf, at_lower=sl.Extrapolate(), at_upper=sl.Extrapolate())],
        maturity=5, drift=lambda t, r: speed * (level - r), volatility=sigma, risk_price=risk,
        discount=lambda t, r: r, payoff=1,
    )  # fmt: skip
    r, B = np.array([-0.01, 0.0, 0.06]), -np.expm1(-5 * speed) / speed
    exact = np.exp(
        (level - risk * sigma / speed - sigma**2 / (2 * speed**2)) * (B - 5) - (sigma * B) ** 2 / (4 * speed) - B * r
    )
    assert sl.price(problem, at=r, tolerance=1e-7).values == pytest.approx(exact, abs=1e-7)


def test_data_that_change_only_within_a_short_window_are_seen():
    def volatility(t, S):
        return (0.9 if 0.6 <= t < 0.61 else 0.3) * S

    problem = replace(
        replace(PUT, exercise="european").problem(MARKET), volatility=volatility, events=[sl.Event(0.6), sl.Event(0.61)]
    )
    exact = formulas.black_scholes("put", 100, 100, 1, 0.05, 0, np.sqrt(0.99 * 0.09 + 0.01 * 0.81))["value"]
    assert sl.price(problem, at=100, tolerance=1e-4).values[0] == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, y: (y - 0.3 * x, 0.2 - x),
        lambda t, x, y: (np.cos(3 * t) * y, t * x - 0.1),
        lambda t, x, y: (np.sin(y + t), 0.3 * x * y),
    ],
    ids=["affine", "affine in time", "curved"],
)
def test_one_step_of_pure_transport_follows_the_path(drift):
    sides = {"at_lower": sl.Extrapolate(), "at_upper": sl.Extrapolate()}
    states = [sl.State(name, lower=-np.inf, **sides) for name in "xy"]
    problem = sl.Problem(states=states, maturity=1, drift=drift, volatility=(0, 0), payoff=lambda t, x, y: x + x * y)
    settings = {"domain": [(-4, 4)] * 2, "cells": [8, 8], "steps": 1, "grading": "uniform"}
    x, y = solve_ivp(lambda t, z: drift(t, *z), (0, 1), [0.5, -1], rtol=1e-12, atol=1e-13).y[:, -1]
    assert sl.price(problem, at=[(0.5, -1)], **settings).values[0] == pytest.approx(x + x * y, abs=1e-8)


def test_stepping_by_hand_and_watching_each_step():
    settings, seen = {"at": [100], "cells": 40, "steps": 30}, []
    solution = sl.price(PUT, MARKET, callback=lambda stepper: seen.append(stepper.value(100)[0]), **settings)
    stepper = sl.start(PUT, MARKET, **settings)
    assert (stepper.time, stepper.value(90)[0]) == (1, 10)
    values = [(stepper.step(), stepper.value(100)[0])[1] for _ in range(30)]
    assert values == seen and values[-1] == pytest.approx(solution.values[0]) and stepper.finished
    assert stepper.exercise_boundary() == pytest.approx(solution.exercise_boundary())


@pytest.mark.parametrize(
    ("speed", "level", "xi", "rho"), [(2, 0.04, 0.3, -0.7), (1, 0.04, 0.8, -0.6)], ids=["Feller", "not Feller"]
)
@pytest.mark.parametrize("right", ["call", "put"])
def test_european_heston(right, speed, level, xi, rho):
    market = sl.Heston(
        rate=0.03, dividend_yield=0.01, reversion_speed=speed, level=level, volatility=xi, correlation=rho
    )
    at, option = [(90, 0.04), (100, 0.02), (115, 0.09)], formulas.vanilla(right, 100, 1, "european")
    for point in sl.price(replace(PUT, right=right, exercise="european"), market, at=at).points:
        option.setPricingEngine(ql.AnalyticHestonEngine(formulas.heston_model(market, *point.at), 1e-12, 100000))
        assert point.value == pytest.approx(option.NPV(), abs=1e-5 * 100)


def test_the_exchange_option_is_a_call_on_the_ratio():
    (a, b), rho = two_stocks.VOLATILITIES, two_stocks.CORRELATION
    exact = formulas.american("call", 100, 100, 1, *two_stocks.YIELDS[::-1], np.sqrt(a**2 + b**2 - 2 * rho * a * b))
    assert sl.price(two_stocks.exchange(), at=[(100, 100)], tolerance=1e-3).values[0] == pytest.approx(
        exact, abs=1e-5 * 100
    )


@pytest.mark.parametrize("right", ["call", "put"])
def test_the_american_asian_is_above_the_european_and_its_payoff(right):
    option = sl.AsianOption(right=right, strike=100, maturity=1, exercise="american")
    at = np.array([(S, A) for S in (70, 100, 130) for A in (80, 100, 125)])
    american, european = (
        sl.price(replace(option, exercise=exercise), MARKET, at=at, time=0.4, tolerance=1e-2)
        for exercise in ("american", "european")
    )
    doubt = [a.error_estimate + e.error_estimate for a, e in zip(american.points, european.points)]
    assert (american.values >= european.values - doubt).all() and american.values[4] > european.values[4] + 0.1
    # Reported values are held to the obstacle, so only the nodes can show that it was imposed.
    A = american.function.function_space.tabulate_dof_coordinates()[:, 1]
    assert (american.function.x.array >= (A - 100) * (1 if right == "call" else -1) - 1e-8).all()


def test_the_american_asian_converges_at_its_documented_order():
    option = sl.AsianOption(right="call", strike=100, maturity=1, exercise="american")
    study = sl.converge(option, MARKET, at=[(100, 100)], cells=[8, 8], steps=40, degree=4, levels=4)
    print(study)
    assert study.orders[-1, 0] > 1.5


def test_asian_parity_and_the_average_before_it_starts():
    call = sl.AsianOption(right="call", strike=100, maturity=1, exercise="european")
    calls, puts = (
        sl.price(replace(call, right=right), MARKET, at=[(100, 100), (100, 60)]).values for right in ("call", "put")
    )
    assert calls - puts == pytest.approx([np.exp(-0.05) * 100 * (np.expm1(0.05) / 0.05 - 1)] * 2, abs=1e-3)
    assert calls[0] == pytest.approx(calls[1], abs=1e-8)
