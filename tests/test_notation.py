"""Dates, numbers and rows with one meaning are read, in books and in case files alike."""

import json

import pytest
from pytest import approx

import stockloan_fem as sl
from stockloan_fem import cli
from stockloan_fem.io.cases.case import read_case
from tests.launch import as_toml
from tests.sheets import DATED_LOAN, LOAN, OPTION, Sheets, loan_value, without

DATES = [
    "46829", "46829.6875", "2028. 03. 17.", "17. 3. 2028", "2028-03-17 16:00", "3/17/2028 4:30:00 PM", "20280317",
    "2028-03-17T23:30:00.5-05:00", "2028-03-17T00:00:00+0900", "2028-03-16T19:00:00-05:00", "17 Mar 2028 16:00 CET",
]  # fmt: skip
CASE = {
    "contract": {"type": "stock-loan", "principal": 100, "loan_rate": 0.03, "maturity": 3, "dividends": "lender"},
    "market": {"model": "black-scholes", "rate": 0.05, "volatility": 0.4},
    "report": {"at": [100], "time": "2027-01-15"},
}


@pytest.fixture
def sheets(tmp_path):
    return Sheets(tmp_path)


@pytest.fixture
def case_with(tmp_path):
    """CASE with these lines of TOML, by table, in place of its own for the same keys."""

    def read(**lines):
        text = ""
        for table in CASE | lines:
            replaced = [line.partition(" =")[0] for line in lines.get(table, "").splitlines()]
            text += as_toml({table: without(CASE.get(table, {}), *replaced)}) + lines.get(table, "") + "\n"
        (tmp_path / "case.toml").write_text(text, encoding="utf-8")
        return read_case(tmp_path / "case.toml")

    return read


@pytest.mark.parametrize("text", DATES)
def test_a_date(sheets, case_with, text):
    assert sheets.case(DATED_LOAN | {"maturity": text}).contract.maturity == 427 / 365
    assert case_with(contract=f'maturity = "{text}"').contract.maturity == 427 / 365


def test_a_time_of_day_is_told_of(sheets):
    sheets.case(DATED_LOAN | {"maturity": "2028-03-17 16:00"})
    assert "the time of day under 'maturity' is not counted" in sheets.notes


def test_a_serial_number_is_a_date_only_where_a_time_stands(sheets):
    row = DATED_LOAN | {"S": "46475", "cash_dividends": "[46475, 46475]", "rate": "[[46767, 3%], [2, 4%]]"}
    case = sheets.case(row)
    assert case.market.cash_dividends == ((0.2, 46475),) and case.market.rate == ((1, 0.03), (2, 0.04))
    assert case.report.at == [[46475]]
    for cell in ("730", "2030"):  # days, or a year
        with pytest.raises(sl.InputError, match="over 500 years"):
            sheets.case(DATED_LOAN | {"maturity": cell})


def test_other_columns_show_the_order_of_day_and_month(sheets):
    row = DATED_LOAN | {"start": "01/12/2026"}
    assert str(sheets.case(row | {"maturity": "17/03/2028"}).contract.start) == "2026-12-01"
    assert str(sheets.case(row | {"Booked": "1/13/2026"}).contract.start) == "2026-01-12"
    for others in ({"maturity": "17/03/2028", "time": "1/15/2027"}, {"maturity": "17.03.2028"}):
        with pytest.raises(sl.InputError, match="could be 2026-12-01 or 2026-01-12"):
            sheets.case(row | others)


def test_a_thousands_separator_beside_decimal_points_is_read_and_told_of(sheets):
    assert sheets.case(OPTION | {"strike": "1,250"}).contract.strike == 1250
    assert "1,250 under 'strike' is read as 1250" in sheets.notes


def test_rows_of_units_and_totals_are_copied_and_not_priced(sheets):
    loan = {"id": "L-1"} | LOAN | {"rate": "5", "maturity": "36"}
    units = {"principal": "USD", "loan_rate": "-", "maturity": "months", "rate": "% p.a.", "S": "$"}
    totals = {"id": "Grand Total", "principal": "200", "S": "200"}
    rows = sheets.priced(dict.fromkeys(loan, "") | units, loan, list(loan), loan, totals)
    assert sheets.status == 0 and [row["status"] for row in rows] == [None, "ok", None, "ok", None]
    assert float(rows[1]["value"]) == approx(loan_value(3, 3), abs=1e-3) and rows[4]["principal"] == "200"


def test_a_unit_that_is_not_known_is_told_of(sheets):
    sheets.case(dict.fromkeys(LOAN, "-") | {"principal": "USD m"}, LOAN)
    assert "the unit 'USD m' of 'principal' is not known" in sheets.notes


def test_a_contract_is_never_taken_for_totals(sheets):
    with pytest.raises(sl.InputError, match="type is missing"):
        sheets.case({"Borrower": "Total SA"} | LOAN | {"type": "", "model": ""})


def test_a_case_file_is_priced_with_quoted_values(case_with, tmp_path, capsys):
    case_with(
        contract='principal = "$100"\nloan_rate = "3 %"\nstart = "01/12/2025"\nmaturity = "17/03/2028"',
        market='rate = "500bp"\nvolatility = "0,4"',
        numerics='tolerance = "1e-3"',
        report='at = ["100"]\ntime = 2027-01-15T09:30:00',
    )
    assert cli.main(["price", "--json", str(tmp_path / "case.toml")]) == 0
    value = json.loads(capsys.readouterr().out)["points"][0]["value"]
    assert value == approx(loan_value(837 / 365, 427 / 365), abs=1e-3)


@pytest.mark.parametrize(
    ("table", "quoted", "plain"),
    [
        ("market", 'rate = [["15 Jan 2028", "3%"], ["2", "4%"]]', "rate = [[1, 0.03], [2, 0.04]]"),
        ("market", 'cash_dividends = [["29.03.2027", "1,5 €"], [46767, 2]]', "cash_dividends = [[0.2, 1.5], [1, 2]]"),
        ("market", 'cash_dividends = "[0.2, 1.5]"', "cash_dividends = [[0.2, 1.5]]"),
        (
            "market",
            'jumps = {law = "lognormal", intensity = "0.1", mean = "-20%", deviation = "30%"}',
            'jumps = {law = "lognormal", intensity = 0.1, mean = -0.2, deviation = 0.3}',
        ),
        ("contract", 'principal = "1.125"\ndividends = "Lender."', "principal = 1.125"),
        ("numerics", 'cells = ["30"]\nsteps = "10"', "cells = [30]\nsteps = 10"),
    ],
)
def test_quoted_values_within_lists_and_tables(case_with, table, quoted, plain):
    assert case_with(**{table: quoted}) == case_with(**{table: plain})


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('maturity = "02/03/2028"', r"\[contract\] maturity = '02/03/2028' could be 2028-03-02 or 2028-02-03: write"),
        ('principal = "1,250"', "could be 1.25 or 1250: write"),
        ('principal = "70%"', "principal = '70%' is a percentage"),
        ('loan_rate = "3 months"', "loan_rate = '3 months' is not a number"),
        ('loan_rate = "9"', "if you mean 9%, write 0.09"),
    ],
)
def test_a_quoted_value_without_one_meaning_is_refused(case_with, line, message):
    with pytest.raises(sl.InputError, match=message):
        case_with(contract=line)
