"""Markets with jumps, regimes and three states, against Fourier and series values and their limits."""

import csv
import math
from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from scipy.linalg import expm
from scipy.optimize import brentq

import stockloan_fem as sl
from benchmarks.accuracy import markets as study
from benchmarks.accuracy.truth_fourier import european, merton_call
from benchmarks.accuracy.truth_two_factor import redeemable_loan
from stockloan_fem import cli
from stockloan_fem.markets.market import MARKETS
from tests import formulas
from tests.launch import ROOT, python, results
from tests.test_docs import BLOCKS

FLAT = {"model": "black-scholes", "rate": 0.05, "dividend_yield": 0.02, "volatility": 0.25}
MERTON = {"law": "lognormal", "intensity": 0.4, "mean": -0.5, "deviation": 0.4}
KOU = {"law": "double-exponential", "intensity": 0.5, "up_probability": 0.2, "up_decay": 2.3, "down_decay": 1.8}
VARIANCE = {"model": "heston", "reversion_speed": 2.0, "level": 0.09, "volatility": 0.4, "correlation": -0.5}
HESTON = FLAT | VARIANCE
VASICEK = {"model": "vasicek", "reversion_speed": 0.5, "level": 0.06, "volatility": 0.02}
SWITCHING = {"model": "regime-switching", "switching_rates": [[0, 1], [3, 0]]}
REGIMES = SWITCHING | {"rate": [0.03, 0.08], "dividend_yield": [0.04, 0.0], "volatility": [0.15, 0.5], "regime": 2}
CALL = sl.Option(right="call", strike=100, maturity=1, exercise="european")
PUT = replace(CALL, right="put", exercise="american")
LOAN = sl.StockLoan(principal=70, loan_rate=0.09, maturity=2)


def market(keys, **changes):
    keys = keys | changes
    return MARKETS[keys.pop("model")](**keys)


def test_the_fourier_formula_agrees_with_the_series_and_quantlib():
    jumping = FLAT | {"jumps": MERTON}
    assert european("call", 100, 1, jumping, 90) == pytest.approx(merton_call(100, 1, jumping, 90), abs=1e-9)
    heston = formulas.curve(0.05), formulas.curve(0.02), formulas.quote(90), 0.04, 2.0, 0.09, 0.4, -0.5
    option = formulas.vanilla("put", 100, 1, "european")
    option.setPricingEngine(ql.BatesEngine(ql.BatesModel(ql.BatesProcess(*heston, 0.4, -0.5, 0.4))))
    assert european("put", 100, 1, HESTON | {"jumps": MERTON}, (90, 0.04)) == pytest.approx(option.NPV(), abs=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        FLAT | {"jumps": MERTON},
        FLAT | {"jumps": MERTON | {"deviation": 1e-3}},
        FLAT | {"jumps": KOU, "proportional_dividends": [[0.4, 0.05]]},
        REGIMES,
        REGIMES | {"jumps": KOU | {"up_decay": 6.0}, "switching_rates": [[-300, 300], [100, -100]]},
    ],
)
def test_calls_with_vega_and_rho(keys):
    def right(key="rate", change=0.0):
        return np.array([european("call", 100, 1, keys | {key: np.add(keys[key], change)}, S) for S in (80, 115)])

    points = sl.price(CALL, market(keys), at=[80, 115], tolerance=1e-3, greeks=["vega", "rho"]).points
    assert [p.value for p in points] == pytest.approx(right(), abs=1e-3)
    for greek, key in (("vega", "volatility"), ("rho", "rate")):
        slope = (right(key, 1e-4) - right(key, -1e-4)) / 2e-4
        assert [getattr(p, greek) for p in points] == pytest.approx(slope, rel=5e-3)


@pytest.mark.parametrize(
    ("keys", "further", "cells"),
    [
        (HESTON | {"jumps": MERTON}, [0.04], [6]),
        (REGIMES | {"rate": VASICEK, "jumps": KOU}, [0.03], [4]),
    ],
)
def test_puts_in_two_states(keys, further, cells):
    put, point = replace(CALL, right="put"), [95, *further]
    found = sl.price(put, market(keys), at=[point], cells=[14, *cells], steps=24, degree=4).values
    assert found == pytest.approx([european("put", 100, 1, keys, point)], abs=5e-3)


def test_a_put_in_three_states():
    keys, point = HESTON | {"rate": VASICEK, "volatility": 0.2}, (95, 0.09, 0.03)
    found = sl.price(replace(CALL, right="put"), market(keys), at=[point], cells=[9, 4, 3], steps=10, degree=3).values
    assert found == pytest.approx([european("put", 100, 1, keys, point)], abs=2e-2)


@pytest.mark.parametrize("number", [0, 11, 22, 32])
def test_a_sample_of_the_study(number):
    assert study.trial(number, seed=7, tolerance=1e-5).share <= 1


@pytest.mark.parametrize(("contract", "point"), [(PUT, [90.0]), (LOAN, [80.0, 5.0])])
def test_limits_give_black_scholes(contract, point):
    """Each of these markets has the variance 0.25², but only thanks to its jumps, its switches or its second state."""

    def value(keys, further=(), **changes):
        cells = [30, 6][: len(point)] + [4] * len(further)
        return sl.price(contract, market(keys, **changes), at=[[*point, *further]], cells=cells, steps=30, degree=4)

    if contract is PUT:
        outside = formulas.american("put", 90, 100, 1, 0.05, 0.02, 0.25)
    else:
        outside = 70 * redeemable_loan(0.25, -0.04, 0.02, 2.0, np.array([point]) / 70)[0][0]
    right = pytest.approx([outside], abs=5e-3)
    many_small = MERTON | {"intensity": 100, "mean": 0, "deviation": 0.007}
    assert value(FLAT, volatility=0.24, jumps=many_small).values == right
    left_at_once = {"switching_rates": [[0, 1e6], [0, 0]], "volatility": [0.5, 0.25]}
    assert value(FLAT | SWITCHING | left_at_once).values == right
    assert value(HESTON, [0.0625], level=0.0625, volatility=0).values == right
    fast = {"switching_rates": [[0, 1e8], [3e8, 0]], "volatility": [0.2, 0.13**0.5], "rate": [0.04, 0.08]}
    assert value(FLAT | SWITCHING | fast).values == right


def test_regimes_of_heston_switch_its_level():
    levels = [VARIANCE | {"level": level} for level in (0.04, 0.24)]
    fast = market(FLAT | SWITCHING, volatility=levels, switching_rates=[[0, 1e6], [3e6, 0]])
    point = sl.price(CALL, fast, at=[(95, 0.04)], cells=[14, 4], steps=24, degree=4, greeks=["vega"]).points[0]
    low, high = (european("call", 100, 1, HESTON | {"volatility": xi}, (95, 0.04)) for xi in (0.399, 0.401))
    assert point.value == pytest.approx((low + high) / 2, abs=5e-3)
    assert point.vega == pytest.approx((high - low) / 0.002, rel=2e-2)


def test_a_bond_and_a_share_discount_along_the_chain():
    chain, switching = np.array([[-1, 1], [3, -3]]), market(REGIMES, rate=[[[1, 0.02], [2, 0.03]], 0.08])
    right = expm(0.5 * (chain - np.diag([0.02, 0.08]))) @ expm(chain - np.diag([0.04, 0.08]))
    assert switching.bond(2).bind(["t"])((0.5,)) == pytest.approx(right[1].sum(), rel=1e-12)
    assert switching.share_left(0, 2) == pytest.approx(expm(2 * (chain - np.diag([0.04, 0])))[1].sum(), rel=1e-12)
    fast = market(REGIMES, switching_rates=[[0, 1e8], [3e8, 0]])
    assert fast.share_left(0, 2) == pytest.approx(math.exp(-0.06), rel=1e-7)


def test_a_perpetual_loan_under_downward_jumps():
    """The price cannot jump over the boundary, so the value is a power of it, as without jumps."""

    def exponent(beta):
        jumps = 0.5 * (1.8 / (1.8 + beta) - 1 - beta * (1.8 / 2.8 - 1))
        return 0.25**2 / 2 * beta * (beta - 1) - 0.06 * beta + 0.04 + jumps

    beta = brentq(exponent, 1.0, 20.0)
    edge = 70 * beta / (beta - 1)
    loan = replace(LOAN, maturity="perpetual", dividends="lender")
    solution = sl.price(loan, market(FLAT, jumps=KOU | {"up_probability": 0}), at=[80.0], tolerance=1e-3)
    assert solution.values == pytest.approx([(edge - 70) * (80 / edge) ** beta], abs=1e-3)
    assert solution.exercise_boundary() == pytest.approx([edge], rel=2e-3)
    below, above = solution.evaluate([0.98 * edge, 1.02 * edge])
    assert (below.exercise, above.exercise, above.gamma) == (False, True, pytest.approx(0, abs=1e-9))
    assert below.gamma == pytest.approx((edge - 70) * beta * (beta - 1) * 0.98 ** (beta - 2) / edge**2, rel=2e-2)


def test_a_perpetual_loan_s_variance_stays_in_its_own_range():
    loan, heston = (
        replace(LOAN, maturity="perpetual", dividends="lender"),
        market(HESTON, volatility=0.01, correlation=0),
    )
    solution = sl.price(loan, heston, at=[(80, 0.09)], cells=[60, 2], steps=1, degree=4)
    assert solution.stats["domain"][1][1] < 1
    assert solution.values == pytest.approx(sl.price(loan, market(FLAT, volatility=0.3), at=80).values, rel=2e-3)


def test_a_book_takes_jumps_and_regimes(tmp_path):
    jumps = '{law = ""lognormal"", intensity = 0.4, mean = -0.5, deviation = 0.4}'
    (tmp_path / "book.csv").write_text(
        "type,right,strike,maturity,exercise,model,rate,dividend_yield,volatility,jumps,switching_rates,regime,S\n"
        f'option,call,100,1,european,black-scholes,5%,2%,25%,"{jumps}",,,90\n'
        'option,call,100,1,european,regime-switching,3%;8%,"[0.04, 0]",15%;50%,,"[[0, 1], [3, 0]]",2,90\n'
    )
    assert cli.main(["book", str(tmp_path / "book.csv"), "--out", str(tmp_path / "prices.csv")]) == 0
    with (tmp_path / "prices.csv").open() as file:
        found = [float(row["value"]) for row in csv.DictReader(file)]
    assert found == pytest.approx(
        [european("call", 100, 1, m, 90) for m in (FLAT | {"jumps": MERTON}, REGIMES)], abs=1e-3
    )


def test_one_two_and_three_ranks_agree_and_share_the_field():
    one, *others = (results(python(ROOT / "tests" / "ranks_wider.py", ranks=ranks))[0] for ranks in (1, 2, 3))
    assert one.pop("largest share") == 1
    for ranks, other in enumerate(others, 2):
        assert other.pop("largest share") < 1.3 / ranks
        for name, figures in one.items():
            assert np.array(other[name]) == pytest.approx(np.array(figures), abs=1e-8), name


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (FLAT | {"jumps": 0.1}, "jumps: 0.1 is not a table"),
        (FLAT | {"jumps": {"intensity": 1}}, "jumps: law is missing"),
        (FLAT | {"jumps": MERTON | {"law": "lognormel"}}, "did you mean lognormal"),
        (FLAT | {"jumps": MERTON | {"up_decay": 3}}, "jumps: up_decay is not a key"),
        (FLAT | {"jumps": KOU | {"up_decay": 1}}, "jumps: up_decay = 1 is too small"),
        (REGIMES | {"rate": [0.1, 0.2, 0.3]}, "rate has 3 entries, and switching_rates 2"),
        (REGIMES | {"regime": 3}, "regime = 3 is too large"),
        (REGIMES | {"volatility": [0.2, 30]}, "if you mean 30%"),
        (REGIMES | {"switching_rates": [[0, 1]]}, "not a square table"),
        (REGIMES | {"switching_rates": [[0, -1], [1, 0]]}, "negative rate"),
        (REGIMES | {"switching_rates": [[0.9, 0.1], [0.2, 0.8]]}, "diagonal"),
        (REGIMES | {"rate": [VASICEK, 0.05]}, "serves all regimes"),
        (REGIMES | {"volatility": [VARIANCE, 0.2]}, "in some regimes only"),
        (REGIMES | {"volatility": HESTON}, "rate belongs to the market itself"),
    ],
)
def test_a_bad_market_is_refused_by_its_key(keys, message):
    with pytest.raises(sl.InputError, match=message):
        CALL.problem(market(keys))


def test_the_manual_s_code_prints_what_it_shows(capsys):
    names = {}
    for code, output in BLOCKS.findall((ROOT / "docs" / "markets.md").read_text()):
        exec(code, names)
        assert capsys.readouterr().out == output != ""


def test_many_jumps_leave_no_error_that_the_estimate_misses():
    """The corrections of the jumps' integral once stopped at an error that hardly fell as the steps shrank."""
    keys = FLAT | {"jumps": KOU | {"intensity": 6.0, "up_decay": 25.0, "down_decay": 17.0}}
    right = european("call", 100, 2, keys, 110)
    found = [
        sl.price(replace(CALL, maturity=2), market(keys), at=[110], cells=[30], steps=n, degree=4) for n in (40, 80)
    ]
    assert [solution.values[0] for solution in found] == pytest.approx([right, right], abs=2e-3)
