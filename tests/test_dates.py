"""Calendar dates: in Python, in case files, in books and in what is written."""

import csv
import datetime
import json
from dataclasses import replace
from datetime import date

import numpy as np
import pytest
import QuantLib as ql

import stockloan_fem as sl
from stockloan_fem.calendars import Calendar
from stockloan_fem.io.books.book import Book
from stockloan_fem.io.cases.case import read_case
from stockloan_fem.io.results import plots
from tests.formulas import black_scholes
from tests.launch import EXAMPLES
from tests.releases.record import run

TODAY, END = date(2027, 1, 15), date(2028, 3, 17)
PUT = sl.Option(right="put", strike=100, maturity=END, exercise="european")
MARKET = sl.BlackScholes(rate=0.05, volatility=0.25)
COUNTS = {
    "actual/365": ql.Actual365Fixed(),
    "actual/360": ql.Actual360(),
    "actual/actual": ql.ActualActual(ql.ActualActual.ISDA),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
}


@pytest.mark.parametrize("name", COUNTS)
def test_day_counts_are_quantlibs(name):
    ends = [date(2027, 1, 30), date(2027, 1, 31), date(2028, 2, 29), date(2027, 12, 31), date(2031, 3, 31)]
    days = ends + [TODAY + datetime.timedelta(int(n)) for n in np.random.default_rng(1).integers(0, 4000, 15)]
    for start, end in ((a, b) for a in days for b in days if a <= b):
        calendar, pair = Calendar(start, name), (ql.Date(day.day, day.month, day.year) for day in (start, end))
        assert calendar.years(end) == pytest.approx(COUNTS[name].yearFraction(*pair), abs=1e-13)
        back = calendar.day(calendar.years(end))
        assert back == end or (name == "30/360" and end.day == 31 and calendar.years(back) == calendar.years(end))


def test_dates_price_as_their_years():
    market = replace(MARKET, proportional_dividends=[[date(2026, 12, 1), 0.5], ["2027-06-01", 0.1]])
    exact = black_scholes("put", 90, 100, 427 / 360, 0.05, 0, 0.25)["value"]
    for start in (None, np.datetime64("2026-06-01")):
        put = replace(PUT, start=start, day_count="ACT/360")
        solution = sl.price(put, market, at=100, time=TODAY, tolerance=1e-4)
        assert solution.values[0] == pytest.approx(exact, abs=1e-4)
        assert solution.date == TODAY and solution.as_dict()["date"] == "2027-01-15" and "2027-01-15" in str(solution)
    later = black_scholes("put", 100, 100, 76 / 360, 0.05, 0, 0.25)["value"]
    assert solution.value(100, date(2028, 1, 1))[0] == pytest.approx(later, abs=1e-2)
    assert "date" not in sl.price(replace(PUT, maturity=1), MARKET, at=100).as_dict()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sl.price(PUT, MARKET, at=100), "maturity has the date 2028-03-17, but start is missing"),
        (lambda: sl.price(replace(PUT, start=TODAY), MARKET, at=100, time=date(2027, 1, 1)), "before the contract's"),
        (lambda: sl.price(PUT, MARKET, at=100, time=date(2029, 1, 1)), "maturity.*from the start, 2029-01-01"),
        (lambda: sl.price(PUT, replace(MARKET, rate=[[END, 0.1], [0.5, 0.1]]), at=100, time=TODAY), "rate has 0.5"),
        (lambda: sl.price(replace(PUT, start=TODAY).problem(MARKET), at=100, time=TODAY), "give times in years"),
        (lambda: replace(PUT, maturity="17/03/2028"), "maturity = '17/03/2028' is not a date: write it as"),
        (lambda: replace(PUT, maturity=datetime.datetime(2028, 3, 17, 16)), "has a time of day"),
        (lambda: replace(PUT, start=0), "start = 0 is not a date"),
        (lambda: replace(PUT, day_count="actual/364"), "day_count"),
    ],
)
def test_bad_dates(attempt, message):
    with pytest.raises(sl.InputError, match=message):
        attempt()


@pytest.mark.parametrize("name", ["dates-and-curves", "stochastic-rate"])
def test_a_result_is_saved_and_read_as_the_same_case(name, tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "_draws", lambda solution: False)
    monkeypatch.setattr(plots, "as_png", lambda figure: b"")
    path, out = EXAMPLES / f"{name}.toml", tmp_path / "out"
    status, printed, _ = run("price", str(path), "--json", "--out", str(out), "--checkpoint-every", "100")
    given, saved = read_case(path), read_case(out / "case.toml")
    assert status == 0 and (saved.contract, saved.market) == (given.contract, given.market)
    assert saved.report.time == given.report.time and len(sl.load(out).exercise_history())
    if given.contract.start:
        prices, boundary = (
            list(csv.DictReader((out / f).read_text().splitlines())) for f in ("prices.csv", "boundary.csv")
        )
        assert json.loads(printed)["date"] == prices[0]["date"] == boundary[0]["date"] == "2027-01-15"
        assert json.loads((out / "result.json").read_text())["calendar_dates"] == ["2027-01-15", "2027-09-01"]


def book_of(tmp_path, *rows, **options):
    """Each row has a maturity and, if wanted, a rate and cash dividends."""
    with (tmp_path / "book.csv").open("w", newline="", encoding="utf-8") as file:
        header = [
            "type",
            "right",
            "strike",
            "exercise",
            "model",
            "volatility",
            "S",
            "time",
            "price",
            "maturity",
            "rate",
            "cash_dividends",
        ]
        common = ["option", "put", 100, "european", "black-scholes", 0.25, 100, "2027-01-15", 7.5]
        csv.writer(file).writerows([header, *([*common, *row, *["5%", ""][len(row) - 1 :]] for row in rows)])
    book = Book(tmp_path / "book.csv", **options)
    return book.row_format.case(next(book.rows())[1])


@pytest.mark.parametrize(
    "cell",
    [
        "2028-03-17", "2028/3/17", "17/03/2028", "3/17/2028", "17.03.2028", "17.03.28", "3/17/28", "17-Mar-28",
        "17 March 2028", "Mar 17, 2028", "Friday, March 17th, 2028", "17MAR2028", "20280317", "2028年3月17日",
        "2028-03-17 00:00:00", "2028-03-17T00:00:00Z", "3/17/2028 0:00", "3/17/2028 12:00:00 AM",
    ],
)  # fmt: skip
def test_a_book_reads_a_date_as_spreadsheets_write_it(cell, tmp_path):
    assert book_of(tmp_path, [cell]).contract.maturity == 427 / 365


def test_day_or_month_first_is_settled_by_the_column_or_the_option(tmp_path):
    february, march = 384 / 365, 412 / 365
    assert book_of(tmp_path, ["02/03/2028"], ["13/03/2028"]).contract.maturity == march
    assert book_of(tmp_path, ["02/03/2028"], ["03/13/2028"]).contract.maturity == february
    assert book_of(tmp_path, ["02/03/2028"], dates="day-first").contract.maturity == march
    assert book_of(tmp_path, ["03/03/2028"]).contract.maturity == 413 / 365
    for others in ([], [["13/03/2028"], ["03/13/2028"]]):
        with pytest.raises(sl.InputError, match="could be 2028-03-02 or 2028-02-03: pass --dates day-first"):
            book_of(tmp_path, ["02/03/2028"], *others)
    with pytest.raises(sl.InputError, match="is not month-first"):
        book_of(tmp_path, ["13/03/2028"], dates="month-first")
    for cell, message in (
        ("30/02/2028", "does not exist"),
        ("730", "over 500 years"),
    ):
        with pytest.raises(sl.InputError, match=f"maturity.*{message}"):
            book_of(tmp_path, [cell])


def test_a_book_holds_curves_schedules_and_a_model_of_the_rate(tmp_path):
    market = book_of(tmp_path, ["2", "[[15/01/2028, 3%], [2, 4%]]", "[Mar 29, 2027; 1.5]; [15 Jan 2028; 2]"]).market
    assert market.rate == ((1, 0.03), (2, 0.04)) and market.cash_dividends == ((0.2, 1.5), (1, 2))
    with pytest.raises(sl.InputError, match="r is missing"):
        book_of(tmp_path, ["2", '{model = "vasicek", reversion_speed = 1, level = 0.05, volatility = 0.01}'])
