"""Counts of solves, rounds and unknowns, for cases that a poor mesh or iteration would make slow."""

from dataclasses import replace

import numpy as np
import pytest

import stockloan_fem as sl
from benchmarks.accuracy.truth_fourier import european
from stockloan_fem.operators.diffusion import ConvectionDiffusion
from stockloan_fem.operators.jumps import JumpIntegral
from stockloan_fem.pde.equation import Equation
from stockloan_fem.pricing.report import Report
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


def test_contracts_that_differ_outside_their_fields_share_no_solve():
    class Noted(sl.Option):
        pass

    market = sl.RegimeSwitching(rate=0.04, volatility=[0.2, 0.5], switching_rates=[[0, 1], [2, 0]])
    first, same, other = (Noted(right="put", strike=100, maturity=1, exercise="american") for _ in range(3))
    for contract, note in (first, 1), (same, 1), (other, 2):
        object.__setattr__(contract, "note", note)
    sources = [contract.problem(market).switching.source for contract in (first, same, other)]
    assert sources[0] == sources[1] != sources[2]


def test_paths_that_leave_the_domain_take_few_substeps(calls):
    market = replace(MARKET, rate=sl.Vasicek(reversion_speed=0.5, level=0.05, volatility=0.01))
    stepper = sl.start(LOAN, market, at=[(100, 0, 0.04)], cells=[8, 4, 4], steps=4, grading="uniform", damping=0)
    drifts = calls(Equation, "drift")
    stepper.step()
    assert len(drifts) < 60


def test_a_line_without_diffusion_settles_in_a_long_step():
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
    keys = {"at": [(0.3, 0.3)], "cells": [100, 3], "degree": 4, "grading": "uniform", "time_scheme": "adi"}
    long, short = (sl.price(problem, steps=steps, **keys) for steps in (10, 200))
    assert long.values == pytest.approx(short.values, abs=2e-4) and long.stats["obstacle_iterations"] < 1000


def test_an_american_average_takes_few_unknowns(calls):
    """Deep in the money, nearly all the error arises in the first weeks, close to the point."""
    steps, assemblies = calls(sl.Stepper, "step"), calls(ConvectionDiffusion, "entries")
    put = sl.AsianOption(right="put", strike=100, maturity=1, exercise="american")
    market = sl.BlackScholes(rate=0.05, volatility=0.15, cash_dividends=[(0.11, 0.25)])
    first = sl.price(put, market, at=[(93, 93)], tolerance=1e-2)
    assert work(steps) < 8e6
    assert len(assemblies) < len(steps) / 10  # only the average's drift changes, and that is not in the matrix
    # At time 0 the average so far has no weight.
    assert sl.price(put, market, at=[(93, 99)], tolerance=1e-2).values == pytest.approx(first.values, abs=1e-2)


def test_a_steady_rebate_is_integrated_over_the_jumps_once(calls):
    sources, steps = calls(JumpIntegral, "source"), calls(sl.Stepper, "step")
    loan = replace(LOAN, dividends="lender", liquidation_ratio=0.9)
    sl.price(loan, replace(MARKET, jumps=FREQUENT | {"intensity": 1}), at=[100], cells=[20], steps=40)
    assert len(sources) < 5 < len(steps)


@pytest.mark.parametrize(("volatility", "waits"), [(0.35, True), (lambda t, S: 0.35, False)])
def test_greeks_wait_until_they_are_read_unless_they_call_a_users_function(calls, volatility, waits):
    reports = calls(Report, "points")
    market = (sl.LocalVolatility if callable(volatility) else sl.BlackScholes)(**KEYS | {"volatility": volatility})
    solution = sl.price(replace(PUT, exercise="american"), market, at=[20, 100, 130])
    values = solution.values.tolist()
    assert len(reports) == (not waits)
    assert [point.value for point in solution.points] == values and len(reports) == 1


def test_values_beside_the_boundary_are_those_of_the_points():
    put = replace(PUT, exercise="american")
    (boundary,) = sl.price(put, MARKET, at=[60]).exercise_boundary()
    for spot in boundary + np.linspace(-0.3, 0.3, 13):
        solution = sl.price(put, MARKET, at=[spot], tolerance=1e-2)
        assert solution.values.tolist() == [solution.points[0].value]
