"""time_scheme = "adi": its orders, its stability, and its prices against outside values and the unsplit scheme."""

import math
from dataclasses import replace

import numpy as np
import pytest

import stockloan_fem as sl
from benchmarks.accuracy.truth_fourier import european
from stockloan_fem.planning import method
from stockloan_fem.stepping.marching import march
from tests.launch import ROOT, python, results
from tests.test_restart import assert_same, case_file, run  # noqa: F401

KEYS = {"rate": 0.05, "dividend_yield": 0.01, "reversion_speed": 2.0, "level": 0.06, "volatility": 0.5}
KEYS["correlation"] = -0.7
HESTON = sl.Heston(**KEYS)
PUT = sl.Option(right="put", strike=100, maturity=1, exercise="american")
LOAN = sl.StockLoan(principal=70, loan_rate=0.09, maturity=2)
JUMPS = {"law": "lognormal", "intensity": 0.8, "mean": -0.15, "deviation": 0.2}
VASICEK = {"model": "vasicek", "reversion_speed": 0.5, "level": 0.05, "volatility": 0.02}
WAVE = np.array([2.0, -1.5, 1.0])


def manufactured(dim, side, correlation):
    """V = cos(k·x + t) on the unit box, with coefficients that depend on every state and on the time."""
    k, correlations = WAVE[:dim], correlation + (1 - correlation) * np.eye(dim)

    def phase(t, x):
        return t + sum(a * b for a, b in zip(k, x))

    def exact(t, *x):
        return np.cos(phase(t, x))

    def drift(t, *x):
        return tuple(0.3 - 0.4 * x[i] + 0.2 * x[i - 1] for i in range(dim))

    def volatility(t, *x):
        return tuple(0.4 + 0.1 * t + 0.1 * x[i] + 0.2 * x[i - 1] for i in range(dim))

    def source(t, *x):
        sigma = volatility(t, *x)
        variance = sum(correlations[i, j] * sigma[i] * sigma[j] * k[i] * k[j] for i, j in np.ndindex(dim, dim))
        return (phase(1.0, drift(t, *x))) * np.sin(phase(t, x)) + (variance / 2 + 0.1) * exact(t, *x)

    def condition(axis):
        def slope(t, *x):
            return -k[axis] * np.sin(phase(t, x))

        robin = sl.Robin(0.5, lambda t, *x: slope(t, *x) - 0.5 * exact(t, *x))
        return {"value": sl.Value(exact), "slope": sl.Slope(slope), "robin": robin}[side]

    states = [sl.State("xyz"[i], upper=1, at_lower=condition(i), at_upper=condition(i)) for i in range(dim)]
    keys = {"drift": drift, "volatility": volatility, "correlation": correlations, "cash_flow": source}
    return exact, sl.Problem(states=states, maturity=1.0, discount=0.1, payoff=exact, scan=False, **keys)


@pytest.mark.parametrize(
    ("dim", "side", "correlation"),
    [(2, "value", 0.5), (2, "slope", -0.6), (2, "robin", 0.3), (2, "value", -0.95), (3, "value", 0.4), (3, "slope", 0)],
)
def test_the_order_in_time_is_two(dim, side, correlation):
    exact, problem = manufactured(dim, side, correlation)
    at = np.random.default_rng(0).uniform(0.15, 0.85, (20, dim))
    keys = {"at": at, "cells": [6 - dim] * dim, "degree": 4, "grading": "uniform", "time_scheme": "adi"}
    errors = [np.abs(sl.price(problem, steps=n, **keys).values - exact(0, *at.T)).max() for n in (16, 32, 64)]
    assert -np.polyfit(np.log([16, 32, 64]), np.log(errors), 1)[0] == pytest.approx(2, abs=0.3)


def test_with_one_diffusing_state_the_obstacle_costs_no_order():
    market = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
    keys = {"at": [(70, 0)], "cells": [24, 4], "degree": 4}
    limit = sl.price(LOAN, market, steps=1024, **keys).values[0]
    errors = [abs(sl.price(LOAN, market, steps=n, time_scheme="adi", **keys).values[0] - limit) for n in (32, 128)]
    assert errors[1] < errors[0] / 10 and errors[1] < 1e-4


CLAUSES = {
    "american": (PUT, HESTON, (100, 0.06)),
    "jumps": (PUT, replace(HESTON, jumps=JUMPS), (100, 0.06)),
    "dividend": (PUT, replace(HESTON, cash_dividends=[(0.4, 3.0)]), (100, 0.06)),
    "bermudan": (replace(PUT, exercise="bermudan", exercise_dates=[0.3, 0.6]), HESTON, (100, 0.06)),
    "barriers": (replace(PUT, knock_out_above=125, rebate=2.0), HESTON, (100, 0.06)),
    "regimes": (
        PUT,
        sl.RegimeSwitching(rate=VASICEK, volatility=[0.2, 0.4], switching_rates=[[0, 1], [3, 0]]),
        (100, 0.04),
    ),
    "two obstacles": (replace(LOAN, dividends="lender", cap=140), HESTON, (90, 0.06)),
    "characteristics": (LOAN, HESTON, (90, 2, 0.06)),
}


@pytest.mark.parametrize("name", CLAUSES)
def test_both_schemes_have_the_same_limit(name):
    contract, market, point = CLAUSES[name]
    keys = {"at": [point], "tolerance": 0.005 if len(point) == 3 else 0.002}
    split, unsplit = (sl.price(contract, market, time_scheme=scheme, **keys) for scheme in ("adi", "theta"))
    assert (split.stats["time_scheme"], unsplit.stats["time_scheme"]) == ("adi", "theta")
    assert split.values == pytest.approx(unsplit.values, abs=keys["tolerance"])
    for greek in "delta", "gamma", "theta":
        first, second = split.points[0], unsplit.points[0]
        allowed = first.greek_errors[greek] + second.greek_errors[greek]
        assert getattr(first, greek) == pytest.approx(getattr(second, greek), abs=allowed)


def test_three_diffusing_states_meet_the_default_tolerance():
    market = KEYS | {"model": "heston", "rate": VASICEK, "jumps": JUMPS}
    contract, point = replace(PUT, exercise="european"), (100, 0.06, 0.04)
    solution = sl.price(contract, replace(HESTON, rate=VASICEK, jumps=JUMPS), at=[point])
    assert solution.stats["time_scheme"] == "adi"
    assert solution.values[0] == pytest.approx(european("put", 100, 1, market, point), abs=1e-3)


def heston(order):
    """An American put over ten years, with its states in this order."""

    def arranged(function):
        return lambda t, *x: function(*x[::order])

    def gain(S, v):
        return np.maximum(100 - S, 0)

    return sl.Problem(
        states=[sl.State("S", at_upper=sl.Slope(0.0), kinks=[100.0]), sl.State("v", at_upper=sl.Slope(0.0))][::order],
        maturity=10.0,
        drift=arranged(lambda S, v: (0.05 * S, 2 * (0.09 - v))[::order]),
        volatility=arranged(lambda S, v: (np.sqrt(v) * S, 0.9 * np.sqrt(v))[::order]),
        correlation=-0.7,
        discount=0.05,
        payoff=arranged(gain),
        lower=arranged(gain),
        scale=100.0,
    )


@pytest.mark.parametrize("order", [1, -1])
def test_long_steps_are_stable_with_the_states_in_either_order(order):
    """A sweep along the variance first would amplify short waves."""
    keys = {"at": [(100, 0.09)[::order]], "cells": [40, 10][::order], "degree": 4, "steps": 32}
    split, unsplit = (sl.price(heston(order), time_scheme=scheme, **keys) for scheme in ("adi", "theta"))
    assert split.values == pytest.approx(unsplit.values, abs=0.05)
    assert split.snapshot.fields.value.max() < 101


def test_the_default_splits_only_where_that_wins(monkeypatch):
    def scheme(contract=PUT, market=HESTON, at=(100, 0.06), **keys):
        return sl.price(contract, market, at=[at], **keys or {"tolerance": 0.1}).stats["time_scheme"]

    small = {"cells": [8, 3], "steps": 4}
    assert scheme() == "adi"
    assert scheme(LOAN, sl.BlackScholes(rate=0.05, volatility=0.3), (90, 0)) == "theta"
    assert scheme(tolerance=0.1, quadrature="gauss") == scheme(tolerance=0.1, theta=0.6) == scheme(**small) == "theta"
    monkeypatch.setitem(method.LARGEST_UNSPLIT, 2, 100)
    assert scheme(**small) == "adi"


@pytest.mark.parametrize(
    ("market", "keys", "words"),
    [
        (HESTON, {"quadrature": "gauss"}, "lobatto"),
        (HESTON, {"theta": 1}, "time_scheme"),
        (replace(HESTON, jumps=JUMPS | {"intensity": 40}), {"cells": [8, 3], "steps": 10}, "60 steps or more"),
    ],
)
def test_what_cannot_be_split_is_refused(market, keys, words):
    with pytest.raises(sl.InputError, match=words):
        sl.price(PUT, market, at=[(100, 0.06)], time_scheme="adi", **keys)


def test_a_value_that_is_not_finite_is_refused_without_an_obstacle_too():
    _, problem = manufactured(2, "slope", 0.0)
    problem = replace(problem, cash_flow=lambda t, x, y: math.nan * x if 0.3 < t < 0.45 else 0 * x)
    with pytest.raises((sl.SolveError, sl.InputError), match="cash_flow"):
        sl.price(problem, at=[(0.5, 0.5)], cells=[3, 3], steps=20, time_scheme="adi")


def test_a_run_resumes_after_every_step(tmp_path, run):  # noqa: F811
    market = KEYS | {"model": "heston", "cash_dividends": [[0.4, 2.0]]}
    numerics = {"cells": [8, 3], "steps": 10, "time_scheme": "adi"}
    path = case_file(tmp_path, "dated", market=market, numerics=numerics, report={"at": [[100.0, 0.06]]})
    while (done := run(path, "--resume", stop=1)).returncode == 75:
        assert done.steps == 1
    assert_same(done, run(path))


def test_three_ranks_agree_with_one_and_share_the_field():
    one, three = (results(python("-m", "tests.ranks_split", ranks=ranks, cwd=ROOT))[0] for ranks in (1, 3))
    assert one.pop("largest share") == 1 and three.pop("largest share") < 1.4 / 3
    for name, figures in one.items():
        assert np.array(three[name]) == pytest.approx(np.array(figures), abs=1e-8), name


LOW_FELLER = {"reversion_speed": 1.374, "level": 0.086, "volatility": 0.92, "correlation": -0.37}


def test_a_drift_along_the_variance_leaves_the_multiplier_steady():
    """Oscillations of λ near zero variance would lift the value off the obstacle, by as much with twice the steps."""
    loan = sl.StockLoan(principal=100, loan_rate=0.092, maturity=3.5, dividends="reinvested", liquidation_ratio=1.135)
    market = sl.Heston(rate=0.071, dividend_yield=0.017, **LOW_FELLER)
    keys = {"at": [(150.7, 0.024)], "cells": [30, 10], "degree": 4}
    right = sl.price(loan, market, steps=80, time_scheme="theta", **keys).values
    assert sl.price(loan, market, steps=160, time_scheme="adi", **keys).values == pytest.approx(right, abs=5e-4)


def test_long_steps_are_stable_beside_a_call_at_zero_variance():
    coupons = [(year, 2.75) for year in (1, 2, 3, 4)]
    terms = {"face": 100, "conversion_ratio": 1, "maturity": 4, "conversion": "american", "coupons": coupons}
    bond = sl.ConvertibleBond(**terms, call_price=108, call_from=2)
    market = sl.Heston(rate=0.01, dividend_yield=0.015, **LOW_FELLER | {"volatility": 0.73, "correlation": -0.7})
    fine = sl.price(bond, market, at=[(86, 0.04)])
    level = replace(fine.level, counts=np.full(4, 8))
    assert march(sl.Stepper(level)).snapshot.values(level.plan.request.points) == pytest.approx(fine.values, abs=5e-3)
