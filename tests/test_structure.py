"""What formulas and events tell the numerics is true, is dropped with them, and spares the sampling."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

import stockloan_fem as sl
from stockloan_fem.extend import AFTER, TIME, Contract, Formula, Rule, S, Symbol, Terms, grown, maximum, minimum, record
from stockloan_fem.markets.curves import Curve
from stockloan_fem.markets.formula_structure import expression
from stockloan_fem.planning import steadiness
from stockloan_fem.planning.plan import make_plan
from stockloan_fem.planning.request import Request
from stockloan_fem.problem import Bound
from stockloan_fem.problem.numerics import Numerics
from stockloan_fem.runtime.backend import MPI

STEPS = Curve([0.0, 2.0], [0.3, 0.7]).now
LEAVES = st.sampled_from([S, Symbol("I"), TIME, STEPS, grown(2.0, 0.1), grown(0.5, 0.2), 0.0, 1.5])
OPERATIONS = [np.add, np.multiply, maximum, lambda a, b: a - b, lambda a, b: a / (1 + b**2), lambda a, b: np.sin(a) * b]
FORMULAS = st.recursive(
    LEAVES, lambda inner: st.builds(lambda f, a, b: f(a, b), st.sampled_from(OPERATIONS), inner, inner), max_leaves=5
).filter(lambda found: isinstance(found, Formula))
X = np.array([[0.3, 1.1, 2.7], [0.9, 0.2, 1.6]])


@given(FORMULAS, st.sampled_from([(0.0, 0.0), (0.1, 0.1), (0.1, 0.2), (0.2, 0.0)]))
def test_what_a_formula_says_of_itself_is_true(formula, growth):
    f = expression(formula, ["S", "I"])
    if not np.isnan(rate := f.growth_rate(growth)):
        for t in (1.3, *([] if f.dates else [3.0])):
            later = f(t, *(X * np.exp(np.array(growth)[:, None] * t)))
            assert later == approx(f(0.0, *X) * (np.exp(rate * t) if np.isfinite(rate) else 0.0), abs=1e-12)
    if not f.reads_time:
        assert np.array_equal(f(0.0, *X), f(5.0, *X))
    if np.isfinite(f.degree):
        along = [f(0.4, *(X + k * X[::-1])) + 0 * X[0] for k in range(f.degree + 2)]
        assert np.diff(along, f.degree + 1, axis=0) == approx(0, abs=1e-9 * (1 + np.abs(along).max()))


def planned(problem, at):
    return make_plan(Request(problem, np.array(at, float)[:, None], 0.0, Numerics(), MPI.COMM_SELF))


LOAN = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3)
PUT = sl.Option(right="put", strike=1, maturity=3, exercise="american")
FLAT = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
CURVED = replace(FLAT, rate=[(1, 0.03), (2, 0.04), (3, 0.06)], cash_dividends=[(0.5, 0.01)])
HESTON = sl.Heston(rate=0.05, dividend_yield=0.03, reversion_speed=2, level=0.04, volatility=0.3, correlation=-0.5)
JUMPS = {"law": "lognormal", "intensity": 0.7, "mean": -0.1, "deviation": 0.1}


@pytest.mark.parametrize(
    ("contract", "market", "at", "dates"),
    [
        (LOAN, FLAT, (0.7, 0), []),
        (LOAN, replace(FLAT, jumps=JUMPS), (0.7, 0), []),
        (LOAN, CURVED, (0.7, 0), [1, 2]),
        (LOAN, HESTON, (0.7, 0, 0.04), []),
        (PUT, CURVED, (1,), [1, 2]),
    ],
)
def test_built_in_coefficients_are_never_sampled_for_their_structure(contract, market, at, dates, monkeypatch):
    for name in ("_changing_drifts", "_is_polynomial"):
        monkeypatch.delattr(steadiness, name)
    pde = planned(contract.problem(market), at).today
    assert not pde.timing.continuous and list(pde.timing.dates) == dates
    assert pde.steady_obstacles and all(pde.affine_drift)


def test_replacing_an_expression_drops_its_facts():
    problem = LOAN.problem(FLAT)
    bent = planned(replace(problem, drift=lambda t, S, I: (0.02 * S, 0.03 * S / (1 + S))), (0.7, 0)).today
    assert list(bent.affine_drift) == [True, False] and bent.timing.continuous
    plain = planned(replace(problem, drift=lambda t, S, I: (0.02 * S, 0.05 * I + 0.03 * S)), (0.7, 0)).today
    assert all(plain.affine_drift) and plain.timing.constant


def test_a_curve_keeps_its_dates_when_the_events_are_replaced():
    problem = replace(PUT, exercise="european").problem(replace(CURVED, cash_dividends=()))
    right = sl.price(problem, at=1, cells=[60], steps=600, grading="uniform", domain=[8]).values
    bare = sl.price(replace(problem, events=()), at=1, cells=[60], steps=600, grading="uniform", domain=[8]).values
    assert bare == approx(right, abs=1e-4)


@record
class Dated(Contract):
    rules: tuple

    def terms(self, market):
        dates = [(0.0, Rule(rule)) for rule in self.rules]
        return Terms(maturity=1, payoff=maximum(100 - S, 0), far_slope=0.0, scale=100, kinks=[100], dates=dates)


@pytest.mark.parametrize(
    ("rules", "stated", "exercised"),
    [
        ([AFTER + 3], set(), [False, False]),
        ([maximum(AFTER, 100 - S)], {Bound.LOWER}, [True, False]),
        ([minimum(20, AFTER + 1)], {Bound.UPPER}, [True, False]),
        ([maximum(minimum(AFTER, 30), 12)], None, [True, True]),
        ([np.where(S < 70, 50, AFTER)], None, [False, False]),
        ([np.where(S < 70, 40, AFTER), maximum(AFTER, 100 - S)], None, [False, False]),
    ],
    ids=["coupon", "holder", "issuer", "both", "automatic", "automatic before a right"],
)
def test_a_right_to_stop_is_told_or_found_and_an_automatic_end_is_none(rules, stated, exercised):
    problem = Dated(rules=tuple(rules)).problem(sl.BlackScholes(rate=0.08, volatility=0.2))
    told = getattr(problem.events[0].before, "exercise_values", None)
    assert (None if told is None else set(told)) == stated
    plain = [sl.Event(e.time, lambda after, t, S, rule=e.before: rule(after, t, S)) for e in problem.events]
    for version in (problem, replace(problem, events=plain)):
        points = sl.price(version, at=[60, 110], cells=[40], steps=20).points
        assert [point.exercise for point in points] == exercised


@pytest.mark.parametrize(
    "rule",
    [
        lambda after, t, S: after(S) + np.maximum(100 - S - after(S), 0),
        lambda after, t, S: 100 - S + np.maximum(after(S) - (100 - S), 0),
    ],
)
def test_a_right_is_found_however_its_maximum_is_written(rule):
    plain = Dated(rules=(maximum(AFTER, 100 - S),)).problem(sl.BlackScholes(rate=0.08, volatility=0.2))
    at, keys = [60.1, 75.3, 110], {"cells": [40], "steps": 20}
    told, found = (sl.price(p, at=at, **keys) for p in (plain, replace(plain, events=[sl.Event(0.0, rule)])))
    assert [point.exercise for point in found.points] == [True, True, False]
    assert found.exercise_boundary() == approx(told.exercise_boundary(), rel=1e-8)


def test_a_narrow_bump_in_a_drift_is_not_taken_for_affine():
    def tent(S):
        return np.maximum(1 - abs(S - 103) / 4, 0)

    problem = sl.Problem(
        states=[sl.State("S", at_upper=sl.Slope(0.0)), sl.State("A", at_upper=sl.Extrapolate())],
        maturity=1.0,
        drift=lambda t, S, A: (0.05 * S, 1 + 5 * tent(S)),
        volatility=lambda t, S, A: (0.2 * S, 0.0),
        payoff=lambda t, S, A: A,
    )
    times, z = np.meshgrid(np.linspace(0, 1, 801)[1::2], stats.norm.ppf(np.linspace(0, 1, 8001)[1::2]))
    right = 1 + 5 * tent(100 * np.exp(0.03 * times + 0.2 * np.sqrt(times) * z)).mean()
    assert sl.price(problem, at=[(100, 0)], tolerance=2e-3).values == approx(right, abs=2e-3)


def test_a_step_in_the_volatility_is_seen_to_cross_a_moving_mesh():
    put = replace(PUT, strike=100, maturity=1, exercise="european").problem(FLAT)
    still = replace(put, volatility=lambda t, S: np.where(S < 90, 0.325, 0.25) * S)
    moving = replace(still, states=[replace(put.states[0], growth=0.1)])
    right = sl.price(still, at=80, tolerance=1e-3).values
    assert sl.price(moving, at=80, tolerance=3e-2).values == approx(right, abs=3e-2)


def test_a_longer_maturity_gains_the_later_dates_of_a_curve():
    problem = replace(replace(PUT, maturity=1).problem(replace(CURVED, cash_dividends=())), maturity=3)
    assert sorted(event.time for event in planned(problem, (1,)).today.equation.problem.events) == [1, 2]
