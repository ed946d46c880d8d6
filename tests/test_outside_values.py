"""Early exercise together with jumps, regimes, further states and clauses, against values found without the library."""

from dataclasses import replace

import pytest

import stockloan_fem as sl
from benchmarks.accuracy import truth_contracts
from tests.launch import ROOT, python, results

PUT = sl.Option(right="put", strike=100, maturity=0.25, exercise="american")
LOAN = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3)
CARRY = {"rate": 0.05, "dividend_yield": 0.03}
MERTON = {"law": "lognormal", "intensity": 0.1, "mean": -0.9, "deviation": 0.45}
KOU = {
    "law": "double-exponential",
    "intensity": 0.1,
    "up_probability": 0.3445,
    "up_decay": 3.0465,
    "down_decay": 3.0775,
}
CRASHES = {"law": "double-exponential", "intensity": 0.5, "up_probability": 0.09, "up_decay": 2.3, "down_decay": 1.8}
BATES = sl.Heston(
    rate=0.03,
    reversion_speed=2,
    level=0.04,
    volatility=0.25,
    correlation=-0.5,
    jumps={"law": "lognormal", "intensity": 0.2, "mean": -0.5, "deviation": 0.4},
)
#: Contract, market, tolerance, and values by point. These are extrapolated finite differences, from a program that
#: shares nothing with the library or its benchmarks. Each is good to a tenth of its tolerance.
EARLY_EXERCISE = {
    "put under Merton's jumps": (
        PUT,
        sl.BlackScholes(rate=0.05, volatility=0.15, jumps=MERTON),
        5e-4,
        {90: 10.003823, 100: 3.241254, 110: 1.419805},
    ),
    "put under Kou's jumps": (
        PUT,
        sl.BlackScholes(rate=0.05, volatility=0.15, jumps=KOU),
        1e-4,
        {90: 10.005068, 100: 2.807879, 110: 0.561877},
    ),
    "put under regimes": (
        replace(PUT, strike=9, maturity=1),
        sl.RegimeSwitching(rate=[0.1, 0.05], volatility=[0.8, 0.3], switching_rates=[[0, 6], [9, 0]]),
        2e-5,
        {6: 3.4142824, 9: 1.9719965, 12: 1.1803330},
    ),
    "put under Bates's model": (replace(PUT, maturity=0.5), BATES, 5e-3, {(90, 0.04): 11.61998, (110, 0.04): 4.26163}),
    "loan under jumps": (
        LOAN,
        sl.BlackScholes(volatility=0.25, jumps=CRASHES, **CARRY),
        5e-5,
        {(0.7, 0.0): 0.1735216, (0.5, 0.2): 0.1162904},
    ),
    "loan under regimes": (
        LOAN,
        sl.RegimeSwitching(volatility=[0.2, 0.5], switching_rates=[[0, 0.5], [1.5, 0]], **CARRY),
        5e-5,
        {(0.7, 0.0): 0.1012533, (0.5, 0.2): 0.0666089},
    ),
    "loan in three states": (
        LOAN,
        sl.Heston(reversion_speed=2, level=0.16, volatility=0.5, correlation=-0.6, **CARRY),
        3e-4,
        {(0.7, 0.0, 0.16): 0.145136, (0.5, 0.2, 0.25): 0.103773},
    ),
}


@pytest.mark.parametrize("name", EARLY_EXERCISE)
def test_early_exercise(name):
    contract, market, tolerance, right = EARLY_EXERCISE[name]
    found = sl.price(contract, market, at=list(right), tolerance=tolerance).values
    assert found == pytest.approx(list(right.values()), abs=tolerance)


@pytest.mark.parametrize("clause", [{"cap": 140}, {"liquidation_ratio": 1.2}, {"margin_call": 0.3}], ids=str)
def test_an_accumulated_loan_with_a_yield_and_a_clause(clause):
    terms = {"principal": 100, "loan_rate": 0.08, "maturity": 2, "dividends": "accumulated"} | clause
    market, at = CARRY | {"volatility": 0.35}, [(105, 4), (120, 4)]
    (right,), doubts = truth_contracts.loan(terms, market, at, aim=2e-3)
    assert doubts.max() < 2e-3
    found = sl.price(sl.StockLoan(**terms), sl.BlackScholes(**market), at=at, tolerance=1e-2).values
    assert found == pytest.approx(right, abs=1e-2)


def test_the_two_factor_loan_s_greeks():
    """The figures are central differences of `truth_contracts.loan`, in each state, the date and the parameters."""
    right = {
        "delta": [0.62139, 0.56266],
        "gamma": [0.8919, 1.3076],
        "delta2": [0.36664, 0.31198],
        "theta": [-0.043581, -0.034269],
        "vega": [0.43164, 0.31926],
        "rho": [0.59581, 0.50251],
    }
    at, market = [(0.7, 0.05), (0.5, 0.2)], sl.BlackScholes(volatility=0.4, **CARRY)
    points = sl.price(LOAN, market, at=at, greeks=["vega", "rho"]).points
    for name, figures in right.items():
        assert [getattr(point, name) for point in points] == pytest.approx(figures, rel=2e-3), name


def test_an_american_asian_put():
    """The figure is from the finite differences of benchmarks/accuracy/truth_asian.py, with these parameters."""
    put = sl.AsianOption(right="put", strike=100, maturity=0.25, exercise="american")
    found = sl.price(put, sl.BlackScholes(rate=0.05, volatility=0.1886), at=[(100, 100)], tolerance=3e-3).values
    assert found == pytest.approx([2.1861], abs=3e-3)


def test_value_of_on_two_ranks_as_on_one():
    one, two = (results(python("-m", "tests.ranks_value_of", ranks=ranks, cwd=ROOT))[0] for ranks in (1, 2))
    assert one.pop("largest share") == 1 and two.pop("largest share") < 0.8
    for name, (values, right) in one.items():
        assert two[name][0] == pytest.approx(values, abs=1e-8), name
        assert two[name][0] == pytest.approx(right, abs=2e-2), name
