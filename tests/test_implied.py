"""Implied volatility, from Python, a case file and a book."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import stockloan_fem as sl
from stockloan_fem import cli
from stockloan_fem.pricing import implied
from stockloan_fem.stepping.marching import march
from tests.formulas import black_scholes
from tests.launch import EXAMPLES

MARKET = sl.BlackScholes(rate=0.05, volatility=0.2)
PUT = sl.Option(right="put", strike=100, maturity=1, exercise="european")


def put(S, volatility):
    return float(black_scholes("put", S, 100, 1, 0.05, 0, volatility)["value"])


def test_it_inverts_the_formula():
    solution = sl.price(PUT, MARKET, at=[90, 100, 120])
    found = solution.implied_volatility([put(90, 0.37), put(100, 0.02), put(120, 1.5)])
    assert found == approx([0.37, 0.02, 1.5], abs=1e-4)


@pytest.mark.parametrize(("right", "strike", "tick"), [("call", 6000, 0.05), ("put", 3000, 0.01), ("put", 6000, 0.05)])
def test_a_price_of_one_tick_above_the_least_is_within_its_estimate(right, strike, tick):
    price = tick + max((strike * np.exp(-0.05) - 5000) * (1 if right == "put" else -1), 0)
    exact = brentq(lambda sigma: black_scholes(right, 5000, strike, 1, 0.05, 0, sigma)["value"] - price, 0.001, 3)
    solution = sl.price(replace(PUT, right=right, strike=strike), MARKET, at=5000)
    (found,), errors = implied.volatilities(solution.task, solution.points, price, march)
    assert not errors and abs(found.implied_volatility - exact) <= found.implied_volatility_error < 0.03 * exact


@pytest.fixture
def slow_solves(monkeypatch):
    """A clock on which each solve takes a second, and the list of those solves."""
    solves, plain = [], sl.Stepper.__init__
    monkeypatch.setattr(sl.Stepper, "__init__", lambda *given, **keys: solves.append(1) or plain(*given, **keys))
    monkeypatch.setattr("stockloan_fem.runtime.caches.clock", lambda: float(len(solves)))
    return solves


def test_a_time_limit_covers_the_whole_search_for_volatilities(slow_solves):
    solution = sl.price(PUT, MARKET, at=[100] * 6, time_limit=40)
    slow_solves.clear()
    with pytest.warns(RuntimeWarning, match="time_limit = 40 s has ended the search"):
        found = solution.implied_volatility([put(100, 0.1 * k) for k in range(1, 7)])
    assert found[0] == approx(0.1, abs=1e-4) and np.isnan(found[-1]) and len(slow_solves) == 41


def test_a_time_limit_covers_the_whole_search_for_a_loan_rate(slow_solves):
    loan = sl.StockLoan(principal=0.7, loan_rate=0.3, maturity=3, dividends="lender")
    with pytest.raises(sl.SolveError, match="time_limit = 25 s has ended the search"):
        sl.fair_loan_rate(loan, MARKET, spot=1.0, fee=0.05, time_limit=25)
    assert len(slow_solves) == 26


def test_a_loan_rate_under_heston_asks_for_the_whole_spot():
    market = sl.Heston(rate=0.05, reversion_speed=2, level=0.04, volatility=0.3, correlation=0)
    loan = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3)
    for spot, message in ((1.0, r"give spot = \[S, 0, v\]"), (np.array([1, 0, -1]), "spot: v = -1")):
        with pytest.raises(sl.InputError, match=message):
            sl.fair_loan_rate(loan, market, spot=spot, fee=0.05)


def test_a_volatility_in_units_of_the_price():
    market = sl.CEV(rate=0.05, volatility=30.0, elasticity=0.1)
    price = sl.price(PUT, market, at=[100]).values
    assert sl.price(PUT, replace(market, volatility=0.2), at=[100]).implied_volatility(price) == approx(30, rel=1e-4)


@pytest.mark.parametrize(
    ("contract", "price", "cause"),
    [
        (PUT, 10, "too low"),
        (PUT, 99, "too high"),
        (replace(PUT, exercise="american"), 20, "many volatilities"),
        (replace(PUT, right="call", knock_out_above=125), 0.6, "rises and falls"),
    ],
)
def test_no_volatility_and_many_are_explained(contract, price, cause):
    with pytest.warns(RuntimeWarning, match=cause):
        assert np.isnan(sl.price(contract, MARKET, at=[80]).implied_volatility(price)).all()


def test_it_needs_one_volatility_and_one_price_a_point():
    with pytest.raises(sl.InputError, match="one constant volatility"):
        sl.price(PUT, replace(MARKET, volatility=[[0.5, 0.2], [1, 0.3]]), at=[100]).implied_volatility(5)
    with pytest.raises(sl.InputError, match="one price for each point"):
        sl.price(PUT, MARKET, at=[100]).implied_volatility([5, 6])


def test_a_case_keeps_its_other_results(tmp_path, capsys):
    case = tmp_path / "case.toml"
    case.write_text((EXAMPLES / "implied-volatility.toml").read_text().replace("13.64, 7.5", "13.63579214, 200"))
    assert cli.main(["price", str(case), "--json", "--checkpoint-every", "100"]) == 2
    said = capsys.readouterr()
    good, bad = json.loads(said.out)["points"]
    assert good["implied_volatility"] == approx(0.37, abs=good["implied_volatility_error"])
    assert bad["implied_volatility"] is None and bad["value"] > 0 and "price = 200 at 105" in said.err


def book(folder, column, cells, *options):
    lines = [f"type,right,strike,maturity,exercise,model,rate,volatility,S,{column}"]
    lines += [f"option,put,100,1,european,black-scholes,0.05,0.2,100,{cell}" for cell in cells]
    (folder / "book.csv").write_text("\n".join(lines))
    status = cli.main(["book", str(folder / "book.csv"), "--out", str(folder / "out.csv"), "--overwrite", *options])
    with (folder / "out.csv").open() as file:
        return status, list(csv.DictReader(file))


@pytest.mark.parametrize(("column", "status", "word"), [("Price", 0, "ok"), ("report.price", 2, "bad input")])
def test_only_a_price_column_named_with_its_table_can_make_a_row_bad(tmp_path, column, status, word):
    found, (good, high, text, empty) = book(tmp_path, column, [put(100, 0.3), 100, "on request", ""])
    assert found == status and [row["status"] for row in (good, high, text, empty)] == ["ok", word, word, "ok"]
    assert float(good["implied_volatility"]) == approx(0.3, abs=1e-4) and not empty["implied_volatility"]
    assert high["value"] == good["value"] and "too high" in high["message"]


def test_a_kept_price_column_is_not_read(tmp_path):
    status, (row,) = book(tmp_path, "price", [put(100, 0.3)], "--keep", "price")
    assert status == 0 and not row["implied_volatility"]


@pytest.mark.parametrize("column", ["start date", "market cap", "rebates", "price (USD)"])
def test_a_column_near_a_key_that_the_first_release_lacked_only_warns(tmp_path, capsys, column):
    status, (row,) = book(tmp_path, column, [5])
    assert status == 0 and float(row["value"]) == approx(put(100, 0.2), abs=1e-3)
    assert f"column '{column}' is not a key" in capsys.readouterr().err
