"""Lists of dates in contracts and markets: where curves count from, a call on one date, and long lists."""

import datetime
import itertools
import json
import math
from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm

import stockloan_fem as sl
from stockloan_fem.io.cases.case import as_tables, build_case
from stockloan_fem.markets.curves import Curve
from stockloan_fem.markets.formula_structure import expression
from stockloan_fem.problem.numerics import Numerics
from tests import launch
from tests.formulas import black_scholes
from tests.releases.record import run

ISSUED, TODAY, SOON, END = date(2020, 3, 2), date(2025, 3, 2), date(2026, 3, 2), date(2027, 3, 2)
PUT = sl.Option(right="put", strike=100, maturity=END, exercise="european", start=ISSUED)
MARKET = sl.BlackScholes(rate=0.05, volatility=0.2)
TWO_YEARS = black_scholes("put", 100, 100, 2, 0.04, 0.02, 0.2)


def curves(soon=SOON, end=END):
    """Counted from the start, the total variance would fall."""
    quotes = {"rate": (0.05, 0.04), "dividend_yield": (0.01, 0.02), "volatility": (0.27, 0.2)}
    return {key: [(soon, near), (end, far)] for key, (near, far) in quotes.items()}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("origin", ["valuation", TODAY, 1826 / 365])
@pytest.mark.parametrize("times", [(SOON, END), (1, 2), (SOON, 2)])
def test_curves_may_count_from_the_valuation_date(origin, times):
    market = sl.BlackScholes(curves_from=origin, **curves(*times))
    point = sl.price(PUT, market, at=100, time=TODAY, greeks=["vega", "rho"]).points[0]
    assert point.value == approx(TWO_YEARS["value"], abs=1e-3)
    assert (point.vega, point.rho) == approx((TWO_YEARS["vega"], TWO_YEARS["rho"]), rel=2e-3)


def test_so_may_those_of_regimes_and_of_default():
    keys = curves() | {"curves_from": "valuation"}
    keys["rate"] = [keys["rate"], 0.3]
    market = sl.RegimeSwitching(switching_rates=[[0, 0], [1, 0]], **keys)
    assert sl.price(PUT, market, at=100, time=TODAY).values[0] == approx(TWO_YEARS["value"], abs=1e-3)
    bond = sl.ConvertibleBond(face=100, conversion_ratio=1e-6, maturity=END, conversion="european", start=ISSUED)
    risky = replace(MARKET, hazard_rate=[(SOON, 0.01), (END, 0.03)], curves_from="valuation")
    assert sl.price(bond, risky, at=100, time=TODAY).values[0] == approx(100 * math.exp(-0.16), abs=1e-3)


def test_curves_may_be_older_than_the_start():
    market = replace(MARKET, rate=[(1, 0.1), (2, 0.06), (4, 0.05)], curves_from=-2)
    exact = black_scholes("put", 100, 100, 2, 0.04, 0, 0.2)["value"]
    assert sl.price(replace(PUT, start=TODAY), market, at=100).values[0] == approx(exact, abs=1e-3)


def test_quotes_that_are_all_after_the_valuation_date_give_a_warning(recwarn):
    market = replace(MARKET, rate=curves()["rate"])
    with pytest.warns(UserWarning, match='every quote of rate is after.*curves_from = "valuation"'):
        doubted = sl.price(PUT, market, at=100, time=TODAY).values
    assert sl.price(PUT, replace(market, curves_from="start"), at=100, time=TODAY).values == doubted
    sl.price(replace(PUT, start=None), market, at=100, time=TODAY)
    sl.price(PUT, replace(MARKET, rate=[(TODAY, 0.01), (END, 0.02)]), at=100, time=TODAY)
    assert not recwarn
    with pytest.raises(sl.InputError, match="needs a valuation date"):
        PUT.problem(replace(market, curves_from="valuation"))


def test_the_command_warns_for_each_case_and_a_resolved_case_is_the_same(tmp_path, capsys):
    tables = {
        "contract": {"type": "option", "right": "put", "strike": 100, "exercise": "european"},
        "market": {"model": "black-scholes", "volatility": 0.2, "rate": [[str(SOON), 0.05], [str(END), 0.04]]},
        "report": {"at": [100], "time": str(TODAY)},
    }
    tables["contract"] |= {"start": str(ISSUED), "maturity": str(END)}
    paths = [tmp_path / "a.toml", tmp_path / "b.toml"]
    for path in paths:
        path.write_text(launch.as_toml(tables))
    assert run("price", *map(str, paths))[0] == run("converge", str(paths[0]), "--levels", "2")[0] == 0
    said = capsys.readouterr().err
    assert [said.count(f"{path}: every quote of rate") for path in paths] == [2, 1]
    tables["market"]["curves_from"] = "Valuation"
    case = build_case(tables)
    again = build_case(json.loads(json.dumps(as_tables(case.contract, case.market, Numerics(), case.report))))
    exact = black_scholes("put", 100, 100, 2, 0.04, 0, 0.2)["value"]
    assert sl.price(again.contract, again.market, at=100, time=again.report.time).values[0] == approx(exact, abs=1e-3)


@pytest.mark.parametrize(("day", "paid"), [(0.0, 90), (0.5, 95), (1.0, 100), (1.5, 95), (2.0, 100)])
def test_a_call_on_one_date_pays_its_price_with_interest_or_the_shares(day, paid):
    """The bond is worth over 100 at all times, so it is sure to be called."""
    keys = {"face": 120, "conversion_ratio": 1, "maturity": 2, "conversion": "european", "call_price": 90}
    bond = sl.ConvertibleBond(coupons=[(1, 10), (2, 10)], call_from=day, call_until=day, **keys)
    coupon = 10 * math.exp(-0.05) * (day >= 1)
    strike = paid - 10 * (day == 1)
    option = black_scholes("call", 100, strike, day, 0.05, 0, 0.2)["value"] if day else 10
    exact = coupon + strike * math.exp(-0.05 * day) + option
    assert sl.price(bond, MARKET, at=100).values[0] == approx(exact, abs=1.2e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda entries: replace(PUT, exercise="bermudan", exercise_dates=entries),
        lambda entries: replace(MARKET, cash_dividends=entries),
        lambda entries: replace(MARKET, volatility=entries),
        lambda entries: sl.RegimeSwitching(rate=entries, volatility=0.2, switching_rates=[[0]]),
    ],
)
def test_a_list_that_is_too_long_is_refused_before_its_entries_are_read(make):
    for entries in ([None] * 100_000, itertools.repeat(None)):
        with pytest.raises(sl.InputError, match="too many dates: the limit is 50000"):
            make(entries)


def test_running_totals_agree_with_sums_over_every_date():
    rng = np.random.default_rng(3)
    starts, forwards = np.arange(12) / 4, rng.uniform(-0.1, 0.1, (2, 12))
    first, second = (Curve(starts, row) for row in forwards)
    quotes = [[(t, curve.integral(0, t) / t) for t in starts + 0.25] for curve in (first, second)]
    paid = list(zip(rng.permutation(starts), rng.uniform(0, 0.1, 12)))
    generator = np.array([[-0.5, 0.5], [2.0, -2.0]])
    market = sl.RegimeSwitching(rate=quotes, volatility=0.2, switching_rates=generator, proportional_dividends=paid)
    for early, late in itertools.combinations_with_replacement([0.0, 0.1, 0.25, 1.0, 1.3, 2.75, 2.9], 2):
        times = [early, *starts[(starts > early) & (starts < late)], late]
        discounts = [math.exp(-first.integral(early, t)) for t in times]
        assert first.discounts(early, late) == approx((min(discounts), max(discounts)))
        assert market.share_left(early, late) == approx(math.prod(1 - part for t, part in paid if early < t <= late))
        weights = np.array([1.0, 0.0])
        for a, b in itertools.pairwise(times):
            weights = weights @ expm((b - a) * (generator - np.diag(forwards[:, int(4 * a)])))
        assert expression(market.bond(late), [])(early) == approx(weights.sum())


@pytest.mark.parametrize("duration", [np.timedelta64(90, "D"), np.timedelta64(1, "ns"), datetime.timedelta(90)])
@pytest.mark.parametrize(
    "attempt",
    [
        lambda span: replace(PUT, maturity=span),
        lambda span: replace(PUT, strike=span),
        lambda span: sl.StockLoan(principal=1, loan_rate=0.1, maturity=span),
        lambda span: replace(PUT, exercise="bermudan", exercise_dates=np.array([span])),
        lambda span: replace(MARKET, rate=[(span, 0.05)]),
        lambda span: replace(PUT.problem(MARKET), maturity=span),
        lambda span: sl.price(PUT, MARKET, at=100, time=span),
        lambda span: sl.price(PUT, MARKET, at=np.array([span])),
        lambda span: sl.price(PUT, MARKET, at=100, time_limit=span),
    ],
)
def test_a_duration_is_refused_with_the_cure(attempt, duration):
    with pytest.raises(sl.InputError, match="is a duration: give a plain number, and a time in years"):
        attempt(duration)
