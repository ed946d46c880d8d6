"""Counts of solves, rounds and unknowns, for cases that a poor mesh or iteration would make slow."""

from dataclasses import replace

import numpy as np
import pytest

import stockloan_fem as sl
from benchmarks.accuracy.truth_fourier import european
from stockloan_fem.obstacle import interior_point
from stockloan_fem.pde.equation import Equation
from stockloan_fem.stepping import inner_values
from stockloan_fem.stepping.semidiscrete import SemiDiscrete
from tests.terms import transposition_errors

KEYS = {"rate": 0.04, "dividend_yield": 0.025, "volatility": 0.35}
MARKET = sl.BlackScholes(**KEYS)
LOAN = sl.StockLoan(principal=70, loan_rate=0.07, maturity=2)
PUT = sl.Option(right="put", strike=100, maturity=1, exercise="european")
FREQUENT = {"law": "lognormal", "intensity": 200, "mean": -0.007, "deviation": 0.014}


@pytest.fixture
def calls(monkeypatch):
    """Record the arguments of each call of a function."""

    def record(owner, name):
        seen, plain = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: seen.append(given) or plain(*given))
        return seen

    return record


def work(steps):
    return sum(stepper.level.unknowns for (stepper,) in steps)


def test_frequent_jumps_take_few_rounds_a_step(calls):
    rounds, steps = calls(SemiDiscrete, "solve_system"), calls(sl.Stepper, "step")
    solution = sl.price(PUT, replace(MARKET, jumps=FREQUENT), at=[100])
    right = european("put", 100, 1, KEYS | {"model": "black-scholes", "jumps": FREQUENT}, 100)
    assert solution.values[0] == pytest.approx(right, abs=1e-3)
    assert len(rounds) < 12 * len(steps)


def test_frequent_jumps_on_a_sheared_mesh_keep_their_transpose():
    stepper = sl.start(LOAN, replace(MARKET, jumps=FREQUENT), at=[(100, 0)], cells=[8, 4], steps=2)
    assert stepper.level.plan.domain.grading.shear
    assert transposition_errors(stepper)["JumpIntegral"] < 1e-10


def test_a_margin_call_takes_few_unknowns(calls):
    steps = calls(sl.Stepper, "step")
    sl.price(replace(LOAN, margin_call=0.25), MARKET, at=[(100, 0)])
    assert work(steps) < 4e6


def test_a_cap_solves_once_for_the_value_out_of_reach(calls):
    solves = calls(inner_values, "InnerSolve")
    market = sl.BlackScholes(rate=0.04, volatility=0.35, cash_dividends=[(k / 2 + 0.25, 1.25) for k in range(4)])
    assert sl.price(replace(LOAN, cap=130), market, at=[(100, 0)]).stats["levels"] > 2
    assert len(solves) == 1


def test_regimes_share_the_solve_of_an_inner_problem(calls, monkeypatch):
    solves = calls(inner_values, "InnerSolve")
    market = sl.RegimeSwitching(**KEYS | {"volatility": [0.2, 0.5]}, switching_rates=[[0, 1], [2, 0]])
    loan, keys = replace(LOAN, dividends="lender", margin_call=0.25), {"at": [80], "cells": [30], "steps": 20}
    shared = sl.price(loan, market, **keys)
    assert len(solves) == 1
    monkeypatch.setattr("stockloan_fem.planning.plan._same_regimes", lambda first, second: False)
    apart = sl.price(loan, market, **keys)
    assert len(solves) == 3
    for regime in 1, 2:
        assert shared.in_regime(regime).values == pytest.approx(apart.in_regime(regime).values, abs=1e-5)


def test_edited_regimes_share_no_solve():
    regimes = PUT.problem(sl.RegimeSwitching(rate=0.04, volatility=[0.2, 0.5], switching_rates=[[0, 1], [2, 0]]))
    assert regimes.switching.source is not None
    assert replace(regimes, discount=0.1).switching.source is None
    assert replace(regimes.switching, rates=((0, 5), (5, 0))).source is None


def test_paths_that_leave_the_domain_take_few_substeps(calls):
    market = replace(MARKET, rate=sl.Vasicek(reversion_speed=0.5, level=0.05, volatility=0.01))
    stepper = sl.start(LOAN, market, at=[(100, 0, 0.04)], cells=[8, 4, 4], steps=4, grading="uniform", damping=0)
    drifts = calls(Equation, "drift")
    stepper.step()
    assert len(drifts) < 60


def test_the_interior_point_method_finds_the_active_set_that_pivoting_finds():
    market = sl.Heston(rate=0.1, reversion_speed=2, level=0.06, volatility=0.7, correlation=-0.3)
    loan = replace(LOAN, dividends="lender", cap=140)
    stepper = sl.start(loan, market, at=[(90, 0.06)], cells=[20, 3], steps=6, degree=4, time_scheme="adi")
    for _ in stepper:
        system = stepper.equation.system
        _, rhs, lower, upper, _, residual = system.arrays
        clear = (np.abs(residual) > 1e-9 * system.arrays.diagonal) | (system.arrays.solution > lower + 1e-6)
        found = interior_point.active_set(system.rows, rhs, lower, upper, system.scale)
        assert np.array_equal(found[clear], system.active[clear]) and found.any()


def test_a_line_without_diffusion_settles_in_a_long_step(calls):
    """At v = 0 the matrix is nearly skew, and a step carries the value across ten cells."""

    def gain(t, x, v):
        return 0.1 * np.abs(x - 0.5)

    x = sl.State("x", upper=1, at_lower=sl.Value(gain), at_upper=sl.Value(gain))
    problem = sl.Problem(
        states=[x, sl.State("v", upper=1, at_upper=sl.Slope(0.0))],
        maturity=1.0,
        drift=lambda t, x, v: (1.0, 1 - 2 * v),
        volatility=lambda t, x, v: (0.3 * np.sqrt(v), np.sqrt(v)),
        discount=0.1,
        payoff=gain,
        lower=gain,
    )
    guesses = calls(interior_point, "active_set")
    keys = {"at": [(0.3, 0.3)], "cells": [100, 3], "degree": 4, "grading": "uniform", "time_scheme": "adi"}
    long, short = (sl.price(problem, steps=steps, **keys).values for steps in (10, 200))
    assert guesses and long == pytest.approx(short, abs=2e-4)
