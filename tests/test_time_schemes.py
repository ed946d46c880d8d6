"""BDF2, and a time scheme of the user's."""

import math

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.stats import norm

import stockloan_fem as sl
from stockloan_fem.io.cases.case import build_case
from stockloan_fem.io.checkpoints.identity import fingerprint
from tests.launch import results
from tests.test_demos import demo
from tests.test_restart import assert_same, case_file, run  # noqa: F401
from tests.test_wider_problems import RATES, call, meets, merton, stock

MARKET = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
LOAN = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3.0)
GRID = {"at": [(0.7, 0.0)], "cells": [8, 4], "steps": 12}


def test_the_demo_shows_the_orders_of_both_schemes(tmp_path):
    studies = demo("time_schemes").main(tmp_path, quick=True)
    for study in studies["time"].values():
        assert study.fitted_orders["L2"] == pytest.approx(2, abs=0.2)
    for study in studies["space"].values():  # transport through the nodes costs the L2 norm up to one order
        assert 1.8 < study.fitted_orders["H1"] < 2.2 and 2 < study.fitted_orders["L2"] < 3.2
    assert np.ptp(imread(tmp_path / "time_schemes_orders.png")) > 0


def test_bdf2_is_second_order_with_varying_steps_and_across_an_event():
    """The event doubles the value, so a step that drew on the time after it would be far out."""
    problem = sl.Problem(
        states=[sl.State("x", lower=-math.inf, at_lower=sl.Extrapolate(), at_upper=sl.Extrapolate())],
        maturity=1.0,
        payoff=lambda t, x: np.cos(x),
        drift=1.0,
        volatility=1.0,
        events=[sl.Event(0.3, lambda after, t, x: 2 * after(x))],
    )
    keys = {"domain": [(-8, 8)], "cells": [24], "degree": 4, "transport": "characteristics", "time_scheme": "bdf2"}
    study = sl.converge(problem, at=[0.0], steps=67, refine="time", levels=3, **keys)
    errors = np.abs(study.values[:, 0] - 2 * math.exp(-0.5) * math.cos(1))
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(2, abs=0.15)


def test_bdf2_meets_a_tolerance_on_the_loan():
    # From benchmarks/peers/fd_stock_loan.py.
    assert sl.price(LOAN, MARKET, at=[(0.7, 0.0)], tolerance=1e-5, time_scheme="bdf2").values == pytest.approx(
        0.156702, abs=1e-5
    )


def test_bdf2_with_jumps_and_with_regimes():
    jumps = sl.Jumps(0.4, lambda z: norm.pdf(z, -0.5, 0.4))
    meets(stock(jumps=jumps), [90.0], [merton(90.0, 0.4, -0.5, 0.4)], 1e-3, time_scheme="bdf2")
    mixed = call(100.0, sigma=math.sqrt(0.75 * 0.04 + 0.25 * 0.16))
    meets(sl.regimes([stock(0.2), stock(0.4)], 1e6 * RATES), [100.0], [mixed], 1e-3, time_scheme="bdf2")


def test_bdf2_by_name_resumes_after_every_step(tmp_path, run):  # noqa: F811
    numerics = {"cells": [30], "steps": 12}
    by_theta = run(case_file(tmp_path, "dated", numerics=numerics, report={"at": [100.0]}))
    path = case_file(tmp_path, "dated", numerics=numerics | {"time_scheme": "bdf2"}, report={"at": [100.0]})
    while (done := run(path, "--resume", stop=1)).returncode == 75:
        assert done.steps == 1
    assert_same(done, run(path))
    assert not done.steps and results(done)[0]["points"] != results(by_theta)[0]["points"]


def test_the_default_scheme_is_no_part_of_a_case_s_identity():
    def keys(**numerics):
        contract = {"type": "option", "right": "put", "strike": 1.0, "maturity": 1.0, "exercise": "american"}
        market = {"model": "black-scholes", "rate": 0.05, "volatility": 0.4}
        return fingerprint(
            build_case({"contract": contract, "market": market, "numerics": numerics, "report": {"at": [1.0]}})
        )

    assert keys() == keys(time_scheme="theta") and "[numerics] time_scheme" not in keys()
    assert keys(time_scheme="BDF2")["[numerics] time_scheme"] == "bdf2"


class Euler:
    order = 1

    def step(self, equation, step, state):
        equation.solve(equation.advect(equation.value, step.early, step.size), step.size, step.time)


class Idle(Euler):
    def step(self, equation, step, state):
        if step.restarts:
            super().step(equation, step, state)


def test_an_own_scheme_is_used_and_extrapolated_by_its_order():
    own = sl.converge(LOAN, MARKET, levels=2, grading="uniform", time_scheme=Euler(), **GRID)
    ours = sl.converge(LOAN, MARKET, levels=2, grading="uniform", theta="implicit", **GRID)
    assert own.extrapolated[-1] == pytest.approx(ours.extrapolated[-1], abs=1e-13)


@pytest.mark.parametrize("given", ["bdf3", Euler, 2, Idle()])
def test_what_is_no_scheme_is_refused(given):
    with pytest.raises(sl.InputError, match="time_scheme"):
        sl.price(LOAN, MARKET, time_scheme=given, **GRID)


def test_theta_is_refused_beside_another_scheme():
    with pytest.raises(sl.InputError, match="time_scheme"):
        sl.price(LOAN, MARKET, time_scheme="bdf2", theta=1, **GRID)
