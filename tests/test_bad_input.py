"""Bad input is refused before any solve, with the key and the cure. A file's encoding changes nothing."""

import codecs
import copy
import tomllib

import numpy as np
import pytest

import stockloan_fem as sl
from stockloan_fem.io.cases.case import build_case, read_case
from tests.launch import EXAMPLES

TEXT = (EXAMPLES / "stock-loan.toml").read_text()
LOAN = tomllib.loads(TEXT)
PUT, MARKET = (
    sl.Option(right="put", strike=100, maturity=1, exercise="american"),
    sl.BlackScholes(rate=0, volatility=0.2),
)
GONE = object()


def never(stepper):
    raise AssertionError("a step was taken")


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("market.volatilty", 0.4, r"\[market\] volatilty is not a key.*did you mean volatility"),
        ("market.tolerance", 1e-3, r"put it under \[numerics\]"),
        ("market.model", "blackscholes", "did you mean black-scholes"),
        ("market.volatility", GONE, r"\[market\] volatility is missing"),
        ("market.volatility", "0.4", "volatility = '0.4' is not a number"),
        ("market.volatility", True, "volatility = True is not a number"),
        ("market.volatility", float("nan"), "volatility = nan is not finite"),
        ("market.volatility", -0.4, "volatility = -0.4 is too small"),
        ("market.volatility", 40, "if you mean 40%, write 0.4"),
        ("market.rate", 5, "if you mean 5%, write 0.05"),
        ("market.rate", 1, "if you mean 1%, write 0.01"),
        ("market.dividend_yield", 3.0, "dividend_yield.*write 0.03"),
        ("market.cash_dividends", [[1, -0.1]], "cash_dividends: size = -0.1 is too small"),
        ("contract.type", GONE, "type is missing"),
        ("contract.principal", 0, "principal = 0 is not positive"),
        ("contract.principal", 10**400, "principal.*too large"),
        ("contract.loan_rate", 9, "loan_rate.*write 0.09"),
        ("contract.maturity", -1, "maturity = -1 is too small"),
        ("contract.maturity", 2030, "give times in years"),
        ("contract.maturity", "perpetual", "needs dividends"),
        ("contract.dividends", "acumulated", "did you mean accumulated"),
        ("numerics.tolerance", 0, "tolerance = 0 is not positive"),
        ("numerics.degree", 2.5, "not a whole number"),
        ("numerics.degree", 5, "at most 4"),
        ("numerics.domain", [0.8, 2], "at: S = 1 is outside the domain"),
        ("numerics.domain", [2, 2, 2], "one for each state"),
        ("report.at", GONE, "at is missing"),
        ("report.at", [], "at = .* does not fit"),
        ("report.at", [0.7, 0.0], r"write it as \[\[S, I\], ...\]"),
        ("report.at", [[0.7, float("inf")]], "not finite"),
        ("report.at", [[0.7, -0.1]], "I = -0.1 is outside the state space"),
        ("report.time", 3.5, "time = 3.5 is past maturity"),
        ("report.greeks", ["vegga"], "did you mean vega"),
        ("repotr.time", 0, "did you mean report"),
    ],
)
def test_a_bad_key_is_named_with_its_cure(key, value, message):
    tables, (table, name) = copy.deepcopy(LOAN), key.split(".")
    tables.setdefault(table, {})[name] = value
    if value is GONE:
        del tables[table][name]
    with pytest.raises(sl.InputError, match=message):
        case = build_case(tables)
        sl.price(
            case.contract, case.market, at=case.report.at, greeks=case.report.greeks, callback=never, **case.numerics
        )


def problem(**keys):
    state = sl.State("x", at_upper=sl.Slope(0))
    return sl.Problem(**{"states": [state], "maturity": 1, "volatility": lambda t, x: x, "payoff": 1} | keys)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sl.BlackScholes(rate=0.05, vol=0.2), "did you mean volatility"),
        (lambda: sl.BlackScholes(0.05, 0.2), "by name"),
        (lambda: sl.Option(right="put", strike=100), "maturity and exercise are missing"),
        (
            lambda: sl.Option(right="put", strike=1, maturity=1, exercise="bermudan", exercise_dates=[2]),
            "past maturity",
        ),
        (
            lambda: sl.price(PUT, sl.CIR(reversion_speed=1, level=0.1, volatility=0.1), at=1),
            "CIR does not fit an option",
        ),
        (lambda: sl.price(PUT, at=100), "market is missing"),
        (lambda: sl.price(PUT, MARKET), "at is missing"),
        (lambda: sl.price(PUT, MARKET, at=100, tolerence=1), "did you mean tolerance"),
        (lambda: sl.price(PUT, MARKET, at=np.array([np.nan])), "at = nan is not finite"),
        (lambda: sl.price(PUT, MARKET, at=100).value(1e9), "outside the domain"),
        (lambda: sl.price(PUT, MARKET, at=100, time=0.5).value(100, time=0.2), "before the valuation date"),
        (lambda: sl.price(problem(payoff=lambda x: x), at=1), r"payoff takes.*\(t, x\)"),
        (lambda: sl.price(problem(payoff=lambda t, x: max(x, 1)), at=1), "payoff cannot be evaluated.*NumPy"),
        (lambda: sl.price(problem(discount=lambda t, x: np.log(x - 5)), at=1), "discount is not finite"),
        (lambda: sl.price(problem(volatility=None, covariance=-1), at=1), "positive semi-definite"),
        (lambda: sl.price(problem(lower=2, upper=1), at=1), "must not cross"),
        (lambda: sl.price(problem(maturity=np.inf, discount=1, cash_flow=lambda t, x: t), at=1), "change with time"),
    ],
)
def test_bad_input_from_python(attempt, message):
    with pytest.raises(sl.InputError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cells": [10**5, 10**5], "steps": 10}, "unknowns, and the limit"),
        ({"cells": [20_000, 20_000], "steps": 10}, "GB of memory"),
        ({"cells": [10, 10], "steps": 10**9}, "steps.*too large"),
        ({"cells": [10, 10], "steps": 10, "domain": [0.8, 0.8]}, "domain ends at S = 0.8.*extend it"),
    ],
)
def test_limits(settings, message):
    case = build_case(copy.deepcopy(LOAN))
    with pytest.raises(sl.InputError, match=message):
        sl.price(case.contract, case.market, at=[(0.5, 0)], **settings)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("volatility = 0.4", "volatility = 40%", "line 14 .*write 40% as 0.40"),
        ("volatility = 0.4", "volatility = 0,4", "line 14 .*decimal point"),
        ('"black-scholes"', "“black-scholes”", "line 11 .*straight quotes"),
        ('"black-scholes"', "black-scholes", "line 11 .*in quotes"),
        ("rate = 0.05", "rate = 0.05\nRate = 0.06", "rate twice"),
        ("[market]", "[market]\n" + "#" * 5_000_000, "over the limit"),
        ("[market]", "\0\1\2", "not a text file"),
    ],
    ids=range(7),
)
def test_a_broken_file(tmp_path, old, new, message):
    (tmp_path / "case.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(sl.InputError, match=message):
        read_case(tmp_path / "case.toml")


COMMENTED = "# Prêt sur titres, 5 €\n" + TEXT


@pytest.mark.parametrize(
    "data",
    [
        COMMENTED.encode("utf-8-sig"),
        COMMENTED.encode("utf-16"),
        codecs.BOM_UTF16_BE + COMMENTED.encode("utf-16-be"),
        COMMENTED.encode("utf-16-le"),
        COMMENTED.encode("cp1252"),
        ("# Заём\n" + TEXT).encode("cp1251"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("3.0", "3").replace("0.0]", "0]").encode(),
        TEXT.upper().encode(),
    ],
    ids=range(10),
)
def test_however_it_was_saved_it_is_the_same_case(tmp_path, data):
    (tmp_path / "case.toml").write_bytes(data)
    assert read_case(tmp_path / "case.toml") == read_case(EXAMPLES / "stock-loan.toml")
