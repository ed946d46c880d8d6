"""The domain and the mesh follow wherever the states can go, and wherever the data matter."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import stockloan_fem as sl
from stockloan_fem.planning import tables
from stockloan_fem.planning.plan import make_plan
from stockloan_fem.pricing.solve import make_task
from tests.formulas import black_scholes
from tests.problems import FLAT, SIGMA, R, call, digital, line, meets, stock


def with_a_record(**changes):
    """A second state that only events move."""
    states = [sl.State("S", at_upper=FLAT), sl.State("A", at_upper=FLAT)]
    dynamics = {"drift": lambda t, S, A: (R * S, 0.0), "volatility": lambda t, S, A: (SIGMA * S, 0.0)}
    return stock(states=states, **dynamics, **changes)


def test_a_sum_of_fixings():
    times = np.array([0.25, 0.5, 0.75, 1.0])
    fixings = [sl.Event(t, lambda after, t, S, A: after(S, A + np.log(np.maximum(S, 1)))) for t in times]
    problem = with_a_record(events=fixings, payoff=lambda t, S, A: np.maximum(np.exp(np.minimum(A / 4, 8)) - 100, 0))
    deviation = SIGMA * math.sqrt(np.minimum.outer(times, times).mean())
    forward = 100 * math.exp((R - SIGMA**2 / 2) * times.mean() + deviation**2 / 2)
    meets(problem, (100.0, 0.0), black_scholes("call", forward, 100, 1, R, R, deviation)["value"], 2e-2)


def test_a_strike_that_is_set_later():
    setting = sl.Event(0.4, lambda after, t, S, A: after(S, S))
    meets(with_a_record(events=[setting], payoff=lambda t, S, A: np.maximum(S - A, 0)), (100.0, 0.0), call(T=0.6), 2e-2)


@pytest.mark.parametrize(
    ("before", "payoff", "right"),
    [
        (lambda after, t, S: after(50 * S), lambda t, S: 100.0 * (S > 5000), 100 * digital(100, 100)),
        (lambda after, t, S: after(S / 100), lambda t, S: 100.0 * (S > 1.1), 100 * digital(100, 110)),
        (
            lambda after, t, S: 0.9 * after(S) + 0.1 * after(90 * S),
            lambda t, S: 100.0 * (S > 9e3),
            10 * digital(100, 100),
        ),
        (
            lambda after, t, S: after(np.where(S > 220, 1e3 * S, S)),
            lambda t, S: 100.0 * (S > 2e4),
            100 * math.exp(-R / 2) * digital(100, 220, 0.5),
        ),
    ],
    ids=["far up", "far down", "by chance", "on rare paths"],
)
def test_an_event_that_moves_the_only_state(before, payoff, right):
    meets(stock(events=[sl.Event(0.5, before)], payoff=payoff), 100.0, right, 1e-3)


def test_an_event_that_reads_the_value_on_a_kink():
    """A cliquet in the return since the last fixing, which starts again at 100."""
    fixings = [sl.Event(k / 4, lambda after, t, S: after(100 + 0 * S) + np.maximum(S - 100, 0)) for k in range(1, 5)]
    right = call(T=0.25) * sum(math.exp(-R * k / 4) for k in range(4))
    meets(stock(1.0, events=fixings, payoff=0.0), 100.0, right, 1e-3)


def motions(count, **changes):
    """Independent Brownian motions."""
    states = [line(name) for name in "xyz"[:count]]
    return sl.Problem(**{"states": states, "maturity": 1.0, "volatility": [1.0] * count, "payoff": 0.0} | changes)


def within(x, low, high):
    return (low < x) & (x < high)


def test_a_digital_on_a_small_box():
    problem = motions(2, payoff=lambda t, x, y: 100.0 * within(x, 0.5, 0.6) * within(y, -0.8, -0.72))
    meets(problem, (0.0, 0.0), 100 * np.ptp(norm.cdf([0.5, 0.6])) * np.ptp(norm.cdf([-0.8, -0.72])), 1e-3)


def test_a_small_smooth_bump():
    problem = motions(2, payoff=lambda t, x, y: 100 * np.exp(-((x - 0.6) ** 2 + (y - 0.9) ** 2) / (2 * 0.03**2)))
    meets(
        problem, (0.0, 0.0), 100 * 2 * math.pi * 0.03**2 * norm.pdf([0.6, 0.9], scale=math.hypot(1, 0.03)).prod(), 1e-3
    )


def test_a_cash_flow_on_a_small_box():
    problem = motions(2, cash_flow=lambda t, x, y: 100.0 * within(x, 0.4, 0.6) * within(y, 0.5, 0.7))
    right = quad(lambda t: 100 * np.ptp(norm.cdf([[0.4, 0.6], [0.5, 0.7]], scale=math.sqrt(t)), axis=1).prod(), 0, 1)[0]
    meets(problem, (0.0, 0.0), right, 2e-3)


def test_a_small_box_in_three_states_gets_its_vertices():
    problem = motions(
        3, payoff=lambda t, x, y, z: 1.0 * within(x, 0.5, 0.7) * within(y, 0.6, 0.8) * within(z, -0.9, -0.7)
    )
    jumps = make_plan(make_task(problem, None, [(0, 0, 0)], 0.0, None, {}).request).domain.findings.discontinuities
    assert np.sort([jumps[axis] for axis in range(3)]) == pytest.approx(
        np.array([[0.5, 0.7], [0.6, 0.8], [-0.9, -0.7]])
    )


@pytest.mark.parametrize("order", [1, -1])
def test_a_perpetual_loan_is_priced_whichever_regime_is_todays(order):
    rates, switching = [0.1, 0.02][::order], np.array([[0, 2], [1, 0]])[::order, ::order]
    market = sl.RegimeSwitching(rate=rates, volatility=0.2, switching_rates=switching, regime=rates.index(0.1) + 1)
    loan = sl.StockLoan(principal=70, loan_rate=0.09, maturity="perpetual", dividends="lender")
    # By finite differences on the two coupled equations, good to 1e-3.
    assert sl.price(loan, market, at=70, tolerance=1e-3).values[0] == pytest.approx(16.3516, abs=2e-3)


def test_a_state_may_diffuse_in_another_regime_only():
    calm = motions(2, volatility=[1.0, 0.0], payoff=lambda t, x, y: y**2)
    problem = sl.regimes([calm, replace(calm, volatility=[1.0, 1.0])], [[0, 1], [0, 0]])
    meets(problem, (0.0, 0.0), math.exp(-1), 1e-3)  # the mean time spent in the second regime


def smile(columns, noise=0.0):
    prices = np.linspace(1, 600, columns)
    row = 0.3 * (prices / 100) ** -0.25 + noise * np.random.default_rng(0).standard_normal(columns)
    return sl.LocalVolatility(rate=R, times=[0.0], prices=prices, volatility=[row])


def test_a_large_smooth_table_needs_few_vertices():
    put = sl.Option(right="put", strike=100, maturity=1, exercise="european")
    right = sl.price(put, sl.CEV(rate=R, volatility=0.3 * 100**0.25, elasticity=0.75), at=100, tolerance=1e-5).values
    solution = sl.price(put, smile(6000), at=100)
    assert solution.values == pytest.approx(right, abs=1e-3) and solution.stats["cells"][0] < 1000
    with pytest.raises(sl.InputError, match=f"the limit is {tables.MOST_KINKS:,}"):
        sl.price(put, smile(6000, noise=0.01), at=100)


def test_the_events_on_a_date_keep_their_order():
    rules = [lambda after, t, S: after(S) + 1, lambda after, t, S: 3 * after(S), lambda after, t, S: after(S) + 5]
    dated = [sl.Event(0.7, rules[2]), sl.Event(0.5 + 1e-13, rules[0]), sl.Event(0.2), sl.Event(0.5, rules[1])]
    meets(stock(payoff=0.0, discount=0.0, events=dated), 100.0, 16.0, 1e-6)
