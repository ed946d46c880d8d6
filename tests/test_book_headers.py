"""A book's columns are read as their names plainly say, and any doubt is told in the row."""

from unittest import mock

import pytest
from pytest import approx

import stockloan_fem as sl
from stockloan_fem import checks, kinds
from stockloan_fem.io.books import names as column_names
from stockloan_fem.io.books.keys import all_keys
from stockloan_fem.io.cases.case import CONTRACTS, MARKETS
from tests.sheets import BOND, DATED_LOAN, LOAN, OPTION, Sheets, loan_value, without


@pytest.fixture
def sheets(tmp_path):
    with mock.patch.dict(CONTRACTS), mock.patch.dict(MARKETS):
        yield Sheets(tmp_path)


def test_a_lenders_sheet_prices_a_running_loan(sheets):
    row = {
        "Loan ID": "L-1", "Product": "Stock Loan", "Loan Amount (USD)": "$100.00", "Loan Rate % p.a.": "3",
        "Dividend Treatment": "Lender", "Trade Date": "01/12/2025", "Maturity Date": "17/03/2028",
        "Model": "Black-Scholes", "Risk-Free Rate (bp)": "500", "Vol (%)": "40", "Valuation Date": "46402",
        "Share Price": "100",
    }  # fmt: skip
    (priced,) = sheets.priced(row)
    assert (sheets.status, priced["message"]) == (0, "")
    assert float(priced["value"]) == approx(loan_value(837 / 365, 427 / 365), abs=1e-3)


@pytest.mark.parametrize(
    ("row", "key", "value", "names", "cell"),
    [
        (DATED_LOAN, "start", "2026-01-15", "Start Date|Trade Date|StartDt|Origination Date|Loan Start", "2026-01-15"),
        (DATED_LOAN, "start", "2026-02-01", "Start Date (dd/mm/yyyy)|Trade Date [DD.MM.YY]", "01/02/2026"),
        (DATED_LOAN, "maturity", "2028-03-17", "Maturity Date|Expiry|Exp. Date|Expiration|MAT_DT", "2028-03-17"),
        (DATED_LOAN, "time", "2027-01-15", "Valuation Date|As Of|As-of date|Val Date|Pricing Date", "2027-01-15"),
        (LOAN, "maturity", "1.5", "Maturity (months)|Tenor (months)|Term in months", "18"),
        (LOAN, "maturity", "1.5", "Maturity (yrs)|maturity_years|maturity", "18M"),
        (LOAN, "margin_call", "0.1", "Margin Call %|Margin Call (%)|% Margin Call|MarginCallPct", "10"),
        (LOAN, "margin_call", "0.1", "Margin Call %|Margin Call [pct]|margin call（％）", "10%"),
        (LOAN, "margin_call", "0.1", "Margin Call %|Margin Call (decimal)", "0.1"),
        (LOAN, "liquidation_ratio", "1.25", "Liquidation LTV (%)|Liq. Ratio %", "125"),
        (LOAN, "cap", "140", "Cap (USD)|Cap Price|Cap (€)|Cap (HK$)", "140"),
        (LOAN, "dividend_yield", "0.041", "Div Yield %|Dividend Yield (% p.a.)|DivYld (in %)", "4.1"),
        (LOAN, "hazard_rate", "0.025", "Hazard Rate (bps)|Default Intensity bp", "250"),
        (OPTION, "right", "put", "Call/Put|Put/Call|C/P|Option Type", "P"),
        (OPTION, "exercise", "american", "Style|Exercise Style|Option Type", "American"),
        (OPTION, "strike", "90", "Strike Price|Strike Px|Exercise Price|Strike ($)", "90"),
        (OPTION, "knock_out_below", "80", "Lower KO|Down-and-Out Barrier|KO Below|Knock-Out Below (USD)", "80"),
        (OPTION, "volatility", "0.25", "Vol|Implied Vol|Sigma|IV|Volatility (ann.)", "25%"),
        (OPTION, "S", "95", "Spot Price|Underlying Price|Und Px|Spot (EUR)|Stock Price", "95"),
        (OPTION, "day_count", "30/360", "Day Count Convention|DCC", "30/360"),
        (BOND, "face", "1000", "Face Value|Par|Nominal Amount", "1000"),
        (BOND, "recovery", "0.4", "Recovery Rate (%)|Recovery %", "40"),
    ],
)  # fmt: skip
def test_a_name_with_one_meaning_is_its_key(sheets, row, key, value, names, cell):
    meant = sheets.case(row | {key: value})
    for name in names.split("|"):
        assert sheets.case(without(row, key) | {name: cell}) == meant, name


def test_synonyms_name_only_released_keys():
    keys = {key for names in column_names._SYNONYMS.values() for key in names.split()}
    assert keys <= set(all_keys().kinds) - all_keys().needing_table


def test_a_column_that_an_earlier_release_left_unread_is_told_of(sheets):
    running, new = sheets.priced(DATED_LOAN | {"Start Date": "2026-01-15"}, DATED_LOAN)
    assert float(running["value"]) == approx(loan_value(792 / 365, 427 / 365), abs=1e-3)
    assert running["status"] == "ok" and running["message"].startswith("row 2: column 'Start Date' is read as")
    assert float(new["value"]) == approx(loan_value(427 / 365, 427 / 365), abs=1e-3) and not new["message"]


def test_the_better_of_two_columns_prevails_and_a_difference_is_told(sheets):
    case = sheets.case(DATED_LOAN | {"Trade Date": "2026-01-12", "Start Date": "2026-01-15"})
    assert str(case.contract.start) == "2026-01-15" and "'Trade Date' is not a key in this row" in sheets.notes
    assert sheets.case(OPTION | {"Vol": "40%"}).market.volatility == 0.4 and not sheets.notes


@pytest.mark.parametrize(
    ("row", "name", "cell"),
    [
        (LOAN, "Margin Call Level", "95"), (LOAN, "Margin Call ($)", "5000"), (LOAN, "Cap %", "140"),
        (LOAN, "Max LTV", "90%"), (LOAN, "Maintenance Margin", "25%"), (LOAN, "margin_cal", "0.1"),
        (LOAN, "No. of Shares", "5000"),
        (LOAN, "Borrow Cost", "1%"), (OPTION, "Barrier", "80"), (OPTION, "KO Level", "80"), (OPTION, "Knock-In", "80"),
        (OPTION, "Ex-Div Date", "2027-06-01"), (BOND, "Credit Spread (bp)", "250"), (BOND, "Soft Call Trigger", "130%"),
        (BOND, "Put Date", "2029-04-01"), (BOND, "Coupon Frequency", "2"), (DATED_LOAN, "Value Date", "2026-01-15"),
        (DATED_LOAN, "Startdatum", "15.01.2026"), (LOAN | {"start": "2026-01-15"}, "Stichtag", "15.01.2027"),
    ],
)  # fmt: skip
def test_any_other_doubt_is_in_the_row(sheets, row, name, cell):
    plain = sheets.case(row)
    assert sheets.case(row | {name: cell}) == plain and f"'{name}' is not a key" in sheets.notes
    assert sheets.case(row | {name: ""}) == plain and name not in sheets.notes
    assert sheets.case(row | {name: cell}, keep=[name]) == plain and name not in sheets.notes


@pytest.mark.parametrize("name", ["Borrower", "Desk", "Trade ID", "Quantity", "Rate Type", "Coupon Rate"])
def test_a_column_that_cannot_bear_on_the_row_raises_no_doubt(sheets, name):
    assert sheets.case(OPTION | {name: "5"}) == sheets.case(OPTION)
    sheets.case(OPTION | {name: "5"})
    assert not sheets.notes


@pytest.mark.parametrize(
    ("row", "name"),
    [(BOND, "coupon_rate"), (BOND, "Coupon (%)"), (OPTION, "q"), (OPTION, "Yield"), (OPTION, "Dividend")],
)
def test_a_row_is_not_priced_without_a_term_that_it_states(sheets, row, name):
    with pytest.raises(sl.InputError, match="would be priced without it: pass --column"):
        sheets.case(row | {name: "5"})


def test_a_bad_row_points_to_the_column_that_may_mend_it(sheets):
    (row,) = sheets.priced(without(OPTION, "maturity") | {"Days to Expiry": "90"})
    assert "maturity is missing" in row["message"] and "--column 'Days to Expiry=KEY'" in row["message"]
    case = sheets.case(without(OPTION, "maturity") | {"DTE": "73"}, assigned={"DTE": "maturity (days)"})
    assert case.contract.maturity == 0.2


def test_an_interest_rate_beside_a_risk_free_one_is_the_loans(sheets):
    row = without(LOAN, "loan_rate", "rate")
    assert sheets.case(row | {"Interest Rate": "3%", "Risk Free": "5%"}) == sheets.case(LOAN)
    assert sheets.case(row | {"Interest Rate": "5%", "Loan Rate": "3%"}) == sheets.case(LOAN)


def test_a_negative_theta_is_the_users_own_greek(sheets):
    assert sheets.case(OPTION | {"Delta": "-0.4", "Theta": "-5.1"}) == sheets.case(OPTION)


def test_a_valuation_date_in_the_title_is_told_of(sheets):
    sheets.case(LOAN | {"start": "2026-01-15"}, title="Loans as of 15 Jan 2027")
    assert "the title 'Loans as of 15 Jan 2027' is not read" in sheets.notes


def test_small_numbers_under_a_per_cent_sign(sheets):
    row = without(OPTION, "rate") | {"Rate (%)": "0.5"}
    with pytest.raises(sl.InputError, match=r"could be 0.5% or 50%: pass --column 'Rate \(%\)=rate \(%\)'"):
        sheets.case(row)
    assert sheets.case(row, row | {"Rate (%)": "4"}).market.rate == 0.005
    assert sheets.case(without(row, "volatility") | {"Vol %": "40"}).market.rate == 0.005
    assert sheets.case(row, assigned={"Rate (%)": "rate (%)"}).market.rate == 0.005
    assert sheets.case(row, assigned={"Rate (%)": "rate (decimal)"}).market.rate == 0.5
    assert sheets.case(without(OPTION, "volatility") | {"Vol %": "0.4"}).market.volatility == 0.4
    assert "0.4 under 'Vol %' is read as 40%" in sheets.notes


def test_the_column_option_gives_any_column_any_key(sheets):
    row = without(LOAN, "loan_rate", "rate") | {"Rate": "0.03", "Zins (%)": "5", "Beginn": "2026-01-15"}
    options = ["--column", "Rate=loan_rate", "--column", "zins (%)=market.rate", "--column", "Beginn=start"]
    (priced,) = sheets.priced(row | {"time": "2027-01-15"}, options=options)
    assert float(priced["value"]) == approx(loan_value(3, 2), abs=1e-3) and not priced["message"]
    for assigned, cause in (
        ({"Begin": "start"}, "names no column: did you mean Beginn"),
        ({"Beginn": "strat"}, "does not give a key: did you mean start"),
        ({"Zins (%)": "rate"}, "two columns give rate"),
    ):
        with pytest.raises(sl.InputError, match=cause):
            sheets.case(row, assigned=assigned)


@pytest.mark.parametrize(("name", "key", "cell"), [("cap", "cap", 130), ("Margin call", "margin_call", 0.1)])
def test_an_old_books_column_is_read_as_the_later_key_and_the_row_says_so(sheets, name, key, cell):
    assert getattr(sheets.case(LOAN | {name: cell}).contract, key) == cell
    assert f"'{name}' is read as contract.{key} = {cell}" in sheets.notes and f"--keep '{name}'" in sheets.notes
    for row in (LOAN | {f"contract.{key}": cell}, DATED_LOAN | {name: cell}):  # which no old book has
        assert getattr(sheets.case(row).contract, key) == cell and not sheets.notes


@pytest.mark.parametrize(
    ("row", "own"),
    [
        (LOAN, {"start": "Q1"}), (LOAN, {"start": "01/02/2026"}), (LOAN, {"cap": "large"}), (LOAN, {"cap": "50"}),
        (LOAN, {"Margin call": "5000"}), (LOAN, {"cap": "Large", "Cap": "Mid"}), (LOAN, {"Trade Date": "tbc"}),
        (OPTION, {"recovery": "0.4"}), (OPTION, {"regime": "bull", "prices": "mid", "day count": "30E/360"}),
        (OPTION | {"strike": "100.125"}, {"hazard rate": "1,5"}), (OPTION | {"time": "2027-01-15"}, {"recovery": "1"}),
        (OPTION | {"time": "0.5"}, {"valuation date": "2027-01-15"}),
    ],
)  # fmt: skip
def test_own_cells_that_cannot_be_the_key_leave_the_row_as_it_was(sheets, row, own):
    plain = sheets.case(row)
    assert sheets.case(row | own) == plain
    assert all(f"'{name}' is not a key in this row" in sheets.notes for name in own)


@pytest.mark.parametrize("row", [LOAN | {"contract.cap": "50"}, DATED_LOAN | {"cap": "50"}])
def test_a_bad_cell_under_a_sure_key_makes_the_row_bad(sheets, row):
    with pytest.raises(sl.InputError, match="cap = 50 leaves nothing"):
        sheets.case(row)


def test_a_start_that_only_lacks_its_order_is_not_left_out(sheets):
    with pytest.raises(sl.InputError, match="pass --dates"):
        sheets.case(DATED_LOAN | {"Start Date": "01/02/2026"})


def test_own_start_and_valuation_date_together(sheets):
    starts = "Q1", "2026-01-15", "2020-01-15"  # by the last, the loan would have ended
    rows = sheets.priced(*(LOAN | {"start": start, "valuation date": "2027-01-15"} for start in starts))
    assert [float(row["value"]) for row in rows] == approx([loan_value(3, left) for left in (3, 2, 3)], abs=1e-3)
    assert sheets.status == 0 and all("'start'" in row["message"] for row in rows)


def test_a_row_is_told_how_its_curve_counts_and_how_to_change_that(sheets):
    row = DATED_LOAN | {"start": "2026-01-15", "rate": "[[2028-03-17, 5%], [2030-01-15, 8%]]"}
    bare, with_table = sheets.priced(row | {"curves_from": "valuation"}, row | {"market.curves_from": "valuation"})
    assert "name it market.curves_from" in bare["message"] and "read as a mean from the start" in bare["message"]
    assert float(with_table["value"]) == approx(loan_value(792 / 365, 427 / 365), abs=1e-3)
    assert not with_table["message"]


def later_market():
    """As a later release might have it, with the key `calls`, which is a slip away from `cells`."""

    @checks.record
    class Later(sl.BlackScholes):
        __module__ = sl.BlackScholes.__module__
        calls: float = checks.key(kinds.RATE, "", default=0.0)

    MARKETS["black-scholes"] = Later
    return Later


def test_a_later_built_in_key_needs_its_table(sheets):
    later_market()
    for name in ("calls", "Calls (%)"):
        assert sheets.case(OPTION | {name: "2%"}).market.calls == 0 and "name it market.calls" in sheets.notes
    assert sheets.case(OPTION | {"market.calls": "2%"}).market.calls == 0.02 and not sheets.notes
    assert sheets.case(OPTION | {"market.calls (%)": "2"}).market.calls == 0.02
    assert sheets.case(OPTION | {"calls": "2%"}, assigned={"calls": "calls"}).market.calls == 0.02


def test_the_keys_of_a_users_own_class_need_no_table(sheets):
    @checks.record
    class Heir(later_market(), name="heir"):
        vol: float = checks.key(kinds.NUMBER, "", default=0.0)

    @checks.record
    class Namesake(sl.BlackScholes, name="namesake"):
        calls: float = checks.key(kinds.NUMBER, "", default=0.0)

    market = sheets.case(OPTION | {"model": "heir", "vol": "7", "calls": "2%"}).market
    assert (market.vol, market.calls) == (7, 0) and "name it market.calls" in sheets.notes
    assert sheets.case(OPTION | {"model": "namesake", "calls": "7"}).market.calls == 7 and not sheets.notes
    assert sheets.case(OPTION | {"calls": "2%"}).market.calls == 0 and "name it market.calls" in sheets.notes
