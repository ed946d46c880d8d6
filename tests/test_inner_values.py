"""`ValueOf` gives the inner problem's value wherever it is read, and its solves keep to the limits."""

import math
import signal

import numpy as np
import pytest

import stockloan_fem as sl
from stockloan_fem import cli
from stockloan_fem.planning import memory
from stockloan_fem.runtime import caches
from stockloan_fem.stepping.stepper import Stepper
from tests.launch import as_toml
from tests.problems import R, call, digital, meets, stock

INNER = sl.ValueOf(stock(1.0))
LOAN = {"principal": 70.0, "loan_rate": 0.05, "maturity": 1.0, "margin_call": 0.25, "dividends": "lender"}
MARKET = {"rate": 0.04, "volatility": 0.35}


@pytest.mark.parametrize(
    ("changes", "at", "right"),
    [
        ({"maturity": 0.5, "payoff": lambda t, S: 2 * INNER(t, S)}, 100.0, 2 * call()),
        ({"maturity": 0.5, "payoff": lambda t, S: INNER(t, 20 * S)}, 5.0, call()),
        ({"payoff": 0.0, "events": [sl.Event(0.4, lambda after, t, S: after(S) + INNER(t, S))]}, 100.0, call()),
        ({"payoff": 0.0, "cash_flow": lambda t, S: INNER(t, S) if t > 0.75 else 0 * S}, 100.0, call() / 4),
        (
            {"maturity": 0.5, "payoff": lambda t, S: 10.0 * (INNER(t, S) > call(110, T=0.5))},
            100.0,
            10 * digital(100, 110, 0.5),
        ),
    ],
)
def test_a_function_or_an_event_may_call_it(changes, at, right):
    meets(stock(1.0, **changes), at, right, 5e-3)


def test_a_coefficient_may_call_it():
    bond = sl.ValueOf(stock(payoff=1.0))
    meets(stock(payoff=100.0, discount=bond), 100.0, 100 * math.exp(math.expm1(-R) / R), 1e-3)


def test_no_stand_in_is_ever_returned():
    with pytest.raises(sl.InputError, match="only within the solve"):
        INNER(0.0, np.array([100.0]))
    with pytest.raises(sl.InputError, match="ValueOf"):
        sl.price(stock(cash_flow=lambda t, S: INNER(t, S) if 0.3 < t < 0.301 else 0 * S), at=100)
    with pytest.raises(sl.InputError, match="ValueOf is read at t = 1.5"):
        sl.price(stock(payoff=lambda t, S: INNER(t + 0.5, S)), at=100)


def test_an_explicit_scheme_takes_a_margin_call():
    loan, market = sl.StockLoan(**LOAN), sl.BlackScholes(**MARKET)
    grid = {"cells": [60], "steps": 800, "degree": 1, "grading": "uniform", "domain": [310.0]}
    explicit = sl.price(loan, market, at=90, theta=0, **grid)
    assert explicit.values == pytest.approx(sl.price(loan, market, at=90).values, abs=0.02)


def inner_steps(monkeypatch, on_step):
    """Calls `on_step` with the count of the steps so far of problems without barriers."""
    plain, count = Stepper.step, [0]

    def step(stepper):
        if not stepper.level.plan.request.problem.barriers:
            count[0] += 1
            on_step(count[0])
        plain(stepper)

    monkeypatch.setattr(Stepper, "step", step)
    return count


@pytest.mark.parametrize(("limit", "error"), [(5, sl.SolveError), (200, sl.ToleranceError)])
def test_the_time_limit_ends_an_inner_solve(monkeypatch, limit, error):
    count = inner_steps(monkeypatch, lambda _: None)
    monkeypatch.setattr(caches, "clock", lambda: float(count[0]))  # each inner step takes a second
    with pytest.raises(error, match="time_limit"):
        sl.price(sl.StockLoan(**LOAN), sl.BlackScholes(**MARKET), at=90, tolerance=1e-7, time_limit=limit)
    assert count[0] <= limit + 1


def test_a_signal_ends_an_inner_solve(monkeypatch, tmp_path):
    tables = {"contract": {"type": "stock-loan", **LOAN}, "market": {"model": "black-scholes", **MARKET}}
    (path := tmp_path / "loan.toml").write_text(
        as_toml(tables | {"numerics": {"cells": [20], "steps": 50}, "report": {"at": [90]}})
    )
    count = inner_steps(monkeypatch, lambda n: n == 3 and signal.raise_signal(signal.SIGUSR1))
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR1)}
    try:
        assert cli.main(["price", str(path), "--resume"]) == 75 and count[0] == 3
        assert cli.main(["price", str(path), "--resume"]) == 0
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)


def test_the_memory_check_counts_the_steps_that_an_inner_solve_keeps(monkeypatch):
    monkeypatch.setattr(memory, "memory", lambda plan: 1e8)
    with pytest.raises(sl.InputError, match="ValueOf keep all their steps"):
        sl.price(sl.StockLoan(**LOAN), sl.BlackScholes(**MARKET), at=90, cells=[2000], steps=2000)
