"""30/360 gives a 31st the same years as the day before or after it. Dates are still compared as dates."""

import json
import math
import pickle
from dataclasses import replace
from datetime import date

import pytest

import stockloan_fem as sl
from stockloan_fem.io.cases.case import read_case
from stockloan_fem.io.results import plots
from tests.formulas import black_scholes
from tests.releases.record import run

MARKET = sl.BlackScholes(rate=0.05, volatility=0.2)
#: A start, two days that it counts as one, and two such days half a year later.
PAIRS = [
    (date(2027, 1, 1), date(2027, 1, 31), date(2027, 2, 1), date(2027, 7, 31), date(2027, 8, 1)),
    (date(2026, 11, 30), date(2027, 1, 30), date(2027, 1, 31), date(2027, 7, 30), date(2027, 7, 31)),
]
both_pairs = pytest.mark.parametrize(("start", "first", "second", "eve", "end"), PAIRS)


def option(right, maturity, start, **keys):
    keys = {"exercise": "european", "day_count": "30/360"} | keys
    return sl.Option(right=right, strike=100, maturity=maturity, start=start, **keys)


def black(right, spot, rate=0.05):
    return pytest.approx(black_scholes(right, spot, 100, 0.5, rate, 0, 0.2)["value"], abs=1e-3)


def halved_on(day):
    return replace(MARKET, proportional_dividends=[(day, 0.5)])


def value(contract, market, time, at=100):
    return sl.price(contract, market, at=at, time=time).values[0]


@both_pairs
def test_yesterdays_dividend_is_past_and_todays_and_tomorrows_are_not(start, first, second, eve, end):
    put = option("put", end, start)
    for given in (put, replace(put, start=None)):
        assert value(given, halved_on(first), second) == black("put", 100)
    assert value(put, halved_on(second), second) == black("put", 50)
    assert value(put, halved_on(second), first) == black("put", 50)


@both_pairs
def test_yesterdays_exercise_coupon_and_put_are_past(start, first, second, eve, end):
    put = option("put", end, start, exercise="bermudan", exercise_dates=[first])
    assert value(put, MARKET, second, at=70) == black("put", 70)
    assert value(put, MARKET, first, at=70) == pytest.approx(30)
    keys = {"face": 100, "conversion_ratio": 1, "conversion": "european", "start": start, "day_count": "30/360"}
    bond = sl.ConvertibleBond(maturity=end, coupons=[(first, 4)], puts=[(first, 150)], **keys)
    assert value(bond, MARKET, second) - 100 * math.exp(-0.025) == black("call", 100)
    assert value(bond, MARKET, first) == pytest.approx(154)
    with pytest.raises(sl.InputError, match=f"coupons has the time .*{end}.*past maturity"):
        value(replace(bond, maturity=eve, coupons=[(end, 4)]), MARKET, second)


@both_pairs
def test_the_order_of_the_days_holds_at_maturity(start, first, second, eve, end):
    assert value(option("put", eve, start), halved_on(end), second) == black("put", 100)
    call = option("call", end, start, exercise="bermudan", exercise_dates=[end])
    assert value(call, halved_on(eve), second, at=200) == black("call", 100)
    with pytest.raises(sl.InputError, match=f"time = .*{end}.* is past maturity"):
        value(option("put", eve, start), MARKET, end)


@both_pairs
def test_a_solution_and_its_later_dates_know_their_day(start, first, second, eve, end):
    put = option("put", end, start)
    early = sl.price(put, halved_on(first), at=100, time=start, tolerance=1e-4)
    for day, spot in ((first, 50), (second, 100)):
        assert sl.price(put, MARKET, at=100, time=day).date == early.at_time(day).date == day
        assert early.value(100, day)[0] == black("put", spot)
    assert sl.price(put, MARKET, at=100, time=first).at_time(second).date == second
    with pytest.raises(sl.InputError, match="before the valuation date"):
        sl.price(put, MARKET, at=100, time=second).at_time(first)


@both_pairs
def test_of_quotes_on_both_days_that_of_the_maturity_is_used(start, first, second, eve, end):
    market = replace(MARKET, rate=[(first, 0.03), (second, 0.03), (eve, 0.04), (end, 0.06)])
    for maturity, rate in ((eve, 0.04), (end, 0.06)):
        put = option("put", maturity, start)
        before = put.calendar.years(second)
        assert value(put, market, second) == black("put", 100, (rate * (before + 0.5) - 0.03 * before) / 0.5)


@both_pairs
def test_a_reinvested_loan_has_bought_shares_with_yesterdays_dividend(start, first, second, eve, end):
    loan = sl.StockLoan(principal=10, loan_rate=0.5, maturity=end, dividends="reinvested", day_count="30/360")
    running = replace(loan, start=start)
    debt = 10 * math.exp(0.5 * running.calendar.years(second))
    assert value(running, halved_on(first), second) == pytest.approx(200 - debt)
    assert value(running, halved_on(second), second) == pytest.approx(100 - debt)
    assert value(loan, halved_on(first), second) == pytest.approx(90)


@pytest.mark.parametrize(("day", "spot"), [("2027-01-31", 50), ("2027-02-01", 100)])
def test_the_command_and_the_case_that_it_saves_keep_the_day(day, spot, tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "_draws", lambda solution: False)
    monkeypatch.setattr(plots, "as_png", lambda figure: b"")
    (tmp_path / "case.toml").write_text(f"""
        [contract]
        type = "option"
        right = "put"
        strike = 100
        exercise = "european"
        start = 2027-01-01
        maturity = 2027-08-01
        day_count = "30/360"
        [market]
        model = "black-scholes"
        rate = 0.05
        volatility = 0.2
        proportional_dividends = [[2027-01-31, 0.5]]
        [report]
        at = [100]
        time = {day}
        dates = [2027-03-31]
    """)
    assert str(pickle.loads(pickle.dumps(read_case(tmp_path / "case.toml"))).report.time.day) == day
    for folder in (tmp_path, tmp_path / "out"):
        printed = json.loads(run("price", str(folder / "case.toml"), "--json", "--out", str(folder / "out"))[1])
        assert printed["date"] == day and printed["points"][0]["value"] == black("put", spot)
        assert json.loads((folder / "out/result.json").read_text())["calendar_dates"] == [day, "2027-03-31"]
