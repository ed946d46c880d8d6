"""Barriers, Robin sides, jumps, regimes, three states and one problem's value as another's data."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm, poisson

import stockloan_fem as sl
from tests import problems

R, SIGMA = 0.05, 0.25


def call(S, K=100.0, T=1.0, r=R, q=0.0, sigma=SIGMA):
    d = (np.log(S / K) + (r - q) * T) / (sigma * math.sqrt(T)) + sigma * math.sqrt(T) / 2
    return S * math.exp(-q * T) * norm.cdf(d) - K * math.exp(-r * T) * norm.cdf(d - sigma * math.sqrt(T))


def stock(sigma=SIGMA, at_lower=None, at_upper=None, **changes):
    states = [sl.State("S", at_lower=at_lower, at_upper=at_upper or sl.Slope(1.0), kinks=[100.0])]
    market = {"discount": R, "drift": lambda t, S: R * S, "volatility": lambda t, S: sigma * S}
    return problems.stock(**{"states": states} | market | changes)


def meets(problem, at, right, tolerance=1e-4, **keys):
    solution = sl.price(problem, at=at, tolerance=tolerance, **keys)
    assert solution.values == pytest.approx(right, abs=tolerance)
    return solution


def down_and_out(S, H, growth=0.0):
    """By reflection. In units of a barrier that grows, the stock has that much more yield."""
    power, K = 2 * (R - growth) / SIGMA**2 - 1, 100 * math.exp(-growth)
    return math.exp(growth) * (call(S, K, q=growth) - (H / S) ** power * call(H**2 / S, K, q=growth))


@pytest.mark.parametrize("growth", [0.0, 0.1])
def test_a_barrier_that_stands_or_grows(growth):
    problem = stock(at_lower=sl.Barrier(lambda t: 80 * math.exp(growth * t)))
    solution = meets(problem, [70.0, 80.0, 85.0, 110.0], [0, 0, *down_and_out(np.array([85.0, 110.0]), 80, growth)])
    assert (solution.points[0].delta, solution.points[0].exercise) == (0, False)
    assert solution.value([80 * math.exp(growth / 2) - 0.1], time=0.5) == 0


def test_a_barrier_that_moves_in_a_straight_line():
    """Brownian motion stays above a + b t with a known chance."""
    state = sl.State("x", lower=-math.inf, at_lower=sl.Barrier(lambda t: -1 + 0.6 * t), at_upper=sl.Slope(0.0))
    right = norm.cdf(0.4) - math.exp(1.2) * norm.cdf(-1.6)
    meets(sl.Problem(states=[state], maturity=1.0, volatility=1.0, payoff=1.0), [0.0], [right], 1e-6)


def test_two_barriers_that_move_apart_keep_a_martingale():
    def level(t):
        return 130 + 20 * math.sin(3 * t)

    barriers = {
        "at_lower": sl.Barrier(lambda t: 80 - 10 * t, lambda t, S: S),
        "at_upper": sl.Barrier(level, lambda t, S: S),
    }
    meets(stock(payoff=lambda t, S: S, **barriers), [100.0], [100.0], 1e-4)


def test_a_barrier_that_steps():
    """Far away at first, so that the later half's closed form need only be averaged."""
    z = np.linspace((math.log(0.85) - (R - SIGMA**2 / 2) / 2) / (SIGMA * 0.5**0.5), 9, 4001)
    S = 100 * np.exp((R - SIGMA**2 / 2) / 2 + SIGMA * 0.5**0.5 * z)
    later = call(S, T=0.5) - (85 / S) ** (2 * R / SIGMA**2 - 1) * call(85**2 / S, T=0.5)
    right = math.exp(-R / 2) * np.trapezoid(later * norm.pdf(z), z)
    meets(stock(at_lower=sl.Barrier(lambda t: 20.0 if t <= 0.5 else 85.0)), [100.0], [right], 1e-3)


def test_the_holder_may_exercise_on_a_barrier_but_not_beyond():
    american = stock(at_upper=sl.Barrier(120.0), lower=lambda t, S: S - 100)
    on, beyond, before = sl.price(american, at=[120.0, 120.01, 119.99]).values
    assert (on, beyond) == (20, 0) and 19.99 <= before < 20


def test_the_russian_option():
    """Shepp and Shiryaev (1993), in x = S / max S, where the value does not change with the maximum at x = 1."""
    fading, roots = 0.1, np.sort(np.roots([SIGMA**2 / 2, R - SIGMA**2 / 2, -R - 0.1]))
    low, high = roots
    edge = ((1 - 1 / high) / (1 - 1 / low)) ** (1 / (high - low))
    x = np.array([0.9, 1.0])
    right = (high * (x / edge) ** low - low * (x / edge) ** high) / (high - low)
    state = sl.State("x", upper=1.0, at_upper=sl.Robin(1.0))
    meets(
        stock(states=[state], maturity=math.inf, discount=R + fading, payoff=1.0, lower=1.0, scale=1.0), x, right, 1e-6
    )


def merton(S, intensity, mean, deviation):
    factor, counts = math.exp(mean + deviation**2 / 2), range(80)
    terms = [
        call(S * factor**n * math.exp(-intensity * (factor - 1)), sigma=math.hypot(SIGMA, n**0.5 * deviation))
        for n in counts
    ]
    return poisson.pmf(counts, intensity) @ terms


@pytest.mark.parametrize("intensity, mean, deviation", [(0.4, -0.5, 0.4), (20.0, 0.01, 0.03), (1.0, -0.2, 0.0)])
@pytest.mark.parametrize("coordinate", ["linear", "log"])
def test_jumps_against_merton_s_series(intensity, mean, deviation, coordinate):
    law = (lambda z: norm.pdf(z, mean, deviation)) if deviation else [(mean, 1.0)]
    S = np.array([90.0, 110.0])
    meets(stock(jumps=sl.Jumps(intensity, law)), S, merton(S, intensity, mean, deviation), 1e-3, coordinate=coordinate)


def test_jumps_that_are_added():
    state = sl.State("x", lower=-math.inf, at_lower=sl.Slope(0.0), at_upper=sl.Slope(0.0))
    jumps = sl.Jumps(2.0, lambda z: np.where(np.abs(z - 0.3) < 0.5, 1.0, 0.0), relative=False, compensated=False)
    problem = sl.Problem(states=[state], maturity=1.0, volatility=0.5, payoff=lambda t, x: np.cos(x), jumps=jumps)
    meets(problem, [0.0], [np.exp(-0.125 + 2 * (np.exp(0.3j) * math.sin(0.5) / 0.5 - 1)).real], 1e-5)


def test_a_jump_past_a_barrier_gets_the_value_there():
    """The stock is paid where it lands, so the contract is worth the stock."""
    jumps = sl.Jumps(1.0, lambda z: norm.pdf(z, -0.2, 0.3))
    meets(stock(at_lower=sl.Barrier(90.0, lambda t, S: S), payoff=lambda t, S: S, jumps=jumps), [100.0], [100.0])


def test_exercise_is_decided_by_the_whole_equation():
    """Without the jumps' integral, waiting would seem to lose on the whole of a call's obstacle."""
    jumps = sl.Jumps(1.0, lambda z: norm.pdf(z, 0.2, 0.1))
    solution = sl.price(stock(lower=lambda t, S: S - 100, jumps=jumps), at=[100.0, 400.0])
    assert not any(point.exercise for point in solution.points) and not solution.exercise_boundary().size


@pytest.mark.parametrize("law", [lambda z: 2 * norm.pdf(z), lambda z: 0.5 * np.exp(-np.abs(z)), [(0.1, 0.5)], 3.0])
def test_a_law_that_is_none_is_refused(law):
    with pytest.raises(sl.InputError, match="jumps"):
        sl.Jumps(1.0, law)


RATES = np.array([[-1.0, 1.0], [3.0, -3.0]])


def test_one_solve_gives_every_regime():
    """S² has a closed form in each: its rate of growth is all that switches."""
    sigmas = np.array([0.2, 0.4])
    problems = [stock(s, at_upper=sl.Extrapolate(), payoff=lambda t, S: S**2 / 100) for s in sigmas]
    right = 100 * expm(RATES + np.diag(R + sigmas**2)).sum(axis=1)
    solution = meets(sl.regimes(problems, RATES, regime=2), [100.0], right[1:], 1e-3)
    assert solution.in_regime(1).values == pytest.approx(right[:1], abs=2e-3)


def test_fast_switching_gives_the_mean_variance():
    problem = sl.regimes([stock(0.2), stock(0.4)], 1e6 * RATES)
    meets(problem, [100.0], [call(100.0, sigma=math.sqrt(0.75 * 0.04 + 0.25 * 0.16))], 1e-3)


def test_each_regime_has_its_own_obstacle():
    put = {"payoff": lambda t, S: np.maximum(100 - S, 0), "at_upper": sl.Slope(0.0)}
    american, european = stock(lower=lambda t, S: 100 - S, **put), stock(**put)
    apart = sl.price(sl.regimes([american, european], np.zeros((2, 2))), at=[90.0])
    for regime, problem in enumerate((american, european), 1):
        assert apart.in_regime(regime).values == pytest.approx(sl.price(problem, at=[90.0]).values, abs=2e-3)


def test_a_value_as_a_rebate_makes_a_knock_in_option():
    knock_in = stock(at_lower=sl.Barrier(85.0, sl.ValueOf(stock())), at_upper=sl.Slope(0.0), payoff=0.0)
    meets(knock_in, [80.0, 100.0], [call(80.0), call(100.0) - down_and_out(100.0, 85)])


def test_a_value_as_a_payoff_makes_a_compound_option():
    z = np.linspace(-8, 8, 40001)
    later = call(100 * np.exp((R - SIGMA**2 / 2) * 0.4 + SIGMA * 0.4**0.5 * z), T=0.6)
    right = math.exp(-0.4 * R) * np.trapezoid(np.maximum(later - 8, 0) * norm.pdf(z), z)
    payoff = sl.ValueOf(stock(), lambda value, t, S: np.maximum(value(S) - 8, 0))
    meets(dataclasses.replace(stock(), maturity=0.4, payoff=payoff), [100.0], [right], 1e-3)


def test_three_stocks():
    """The product of three lognormal stocks is one."""
    sigmas, correlation = np.array([0.2, 0.3, 0.15]), np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
    problem = sl.Problem(
        states=[sl.State(name, at_upper=sl.Extrapolate()) for name in "ABC"],
        maturity=1.0,
        volatility=lambda t, *x: [sigma * S for sigma, S in zip(sigmas, x)],
        correlation=correlation,
        payoff=lambda t, A, B, C: A * B * C,
    )
    point = sl.price(problem, at=[(1.0, 1.0, 2.0)], cells=[4, 4, 4], steps=20).points[0]
    growth = math.exp((sigmas @ correlation @ sigmas - sigmas @ sigmas) / 2)
    assert (point.value, point.delta, point.delta3) == pytest.approx((2 * growth, 2 * growth, growth), rel=1e-4)


def manufactured(terms):
    """A problem whose value is e^{t/2} cos(k·x + phase), with its points and the values there.

    The cash flow is whatever the equation then leaves. The jumps are normal, and the regimes differ in their phase.
    """
    dim = 3 if "states" in terms else 1
    k, drift = np.array([2.0, 1.5, -1.0])[:dim], np.array([0.1, -0.2, 0.15])[:dim]
    covariance = np.array([[0.3, 0.1, -0.05], [0.1, 0.2, 0.04], [-0.05, 0.04, 0.25]])[:dim, :dim]
    jumps = sl.Jumps(1.5, lambda z: norm.pdf(z, 0.1, 0.2), relative=False, compensated=False)
    symbol = 0.5 - R + 1j * k @ drift - k @ covariance @ k / 2
    symbol += 1.5 * (np.exp(0.1j * k[0] - (0.2 * k[0]) ** 2 / 2) - 1) if "jumps" in terms else 0
    phases = np.exp([0.3j, 1.1j])

    def wave(amplitude):
        return lambda t, *x: (amplitude * np.exp(t / 2 + 1j * sum(a * b for a, b in zip(k, x)))).real

    def regime(phase, inflow):
        side = sl.Value(wave(phase))
        return sl.Problem(
            states=[sl.State(name, upper=1.0, at_lower=side, at_upper=side) for name in "xyz"[:dim]],
            maturity=0.5,
            drift=drift.tolist() if dim > 1 else drift[0],
            covariance=covariance.tolist() if dim > 1 else covariance[0, 0],
            discount=R,
            cash_flow=wave(-symbol * phase - inflow),
            payoff=wave(phase),
            jumps=jumps if "jumps" in terms else None,
            scan=False,
        )

    switching = "regimes" in terms
    problem = sl.regimes(list(map(regime, phases, RATES @ phases)), RATES) if switching else regime(phases[0], 0)
    points = np.random.default_rng(1).uniform(0.05, 0.95, (200, dim))
    return problem, points, wave(phases[0])(0.0, *points.T)


def fitted_order(terms, levels):
    problem, points, right = manufactured(terms)
    errors = []
    for cells, steps, degree in levels:
        keys = {"cells": [cells] * points.shape[1], "steps": steps, "degree": degree, "grading": "uniform"}
        errors.append(np.linalg.norm(sl.price(problem, at=points, **keys).values - right))
    return -np.polyfit(np.log(2) * np.arange(len(levels)), np.log(errors), 1)[0]


@pytest.mark.parametrize("terms", ["jumps", "regimes"])
def test_orders_of_a_manufactured_solution(terms):
    assert fitted_order(terms, [(cells, 60, 2) for cells in (3, 6, 12)]) == pytest.approx(3, abs=0.3)
    assert fitted_order(terms, [(10, steps, 4) for steps in (16, 32, 64)]) == pytest.approx(2, abs=0.25)


def test_orders_of_a_manufactured_solution_in_three_states():
    """A mesh that would show the steps' error is dear, so their order comes from the changes."""
    terms = "states, jumps and regimes"
    assert fitted_order(terms, [(cells, 24, 2) for cells in (1, 2, 4)]) == pytest.approx(3, abs=0.3)
    problem, points, _ = manufactured(terms)
    values = [sl.price(problem, at=points, cells=[2] * 3, steps=n, grading="uniform").values for n in (16, 32, 64)]
    first, second = np.linalg.norm(np.diff(values, axis=0), axis=1)
    assert np.log2(first / second) == pytest.approx(2, abs=0.3)
