"""A user's subclass of a contract or a market: its own fields, and its own figures."""

import dataclasses
import datetime
import json
import math
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest

import stockloan_fem as sl
from stockloan_fem import checks
from stockloan_fem.contracts.contract import CONTRACTS
from stockloan_fem.io.results import plots
from stockloan_fem.io.results.result import as_columns
from tests.formulas import black_scholes
from tests.sheets import OPTION, Sheets

PUT = {"right": "put", "strike": 100, "maturity": 1, "exercise": "european"}
STOCK = {"rate": 0.05, "volatility": 0.2}
MARKET = sl.BlackScholes(**STOCK)
EXACT = black_scholes("put", 100, 100, 1, 0.05, 0, 0.2)


def with_field(base, name, value):
    return dataclasses.make_dataclass("Own", [(name, object, value)], bases=(base,), frozen=True, kw_only=True)


def assert_plain(contract, market):
    solution = sl.price(contract, market, at=100, greeks=["vega"])
    assert solution.values[0] == pytest.approx(EXACT["value"], abs=1e-3)
    assert solution.points[0].vega == pytest.approx(EXACT["vega"], rel=1e-2)
    assert solution.implied_volatility(EXACT["value"])[0] == pytest.approx(0.2, abs=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("start", 0.25), ("start", "Q1"), ("start", datetime.datetime(2027, 1, 4, 9)), ("day_count", 252),
        ("underlying", "ACME"), ("calendar", "NYSE"), ("terms", "net 30"), ("figures", 2), ("rebate", 0),
    ],
)  # fmt: skip
def test_a_contracts_own_field_may_have_a_name_that_the_library_uses(name, value):
    own = with_field(sl.Option, name, value)(**PUT)
    assert getattr(own, name) == value
    assert_plain(own, MARKET)


def test_an_own_start_serves_the_subclasss_problem_and_counts_no_dates():
    @dataclass(frozen=True, kw_only=True)
    class Delayed(sl.Option):
        start: float

        def problem(self, market):
            plain = super().problem(market)
            return replace(plain, events=[sl.Event(self.start, lambda after, t, S: after(S) + 1)])

    own = Delayed(start=0.5, **PUT)
    assert sl.price(own, MARKET, at=100).values[0] == pytest.approx(EXACT["value"] + math.exp(-0.025), abs=1e-3)
    with pytest.raises(sl.InputError, match="Delayed has a start or a day_count of its own"):
        sl.price(own, MARKET, at=100, time=datetime.date(2027, 1, 1))


@pytest.mark.parametrize(("name", "value"), [("jumps", 3), ("hazard_rate", "BBB"), ("rebate", 2.0)])
def test_a_field_that_cannot_be_the_key_of_its_name_is_left_alone(name, value):
    contract, market = (with_field(base, name, value) for base in (sl.Option, sl.BlackScholes))
    with pytest.warns(UserWarning, match=f"field {name} of Own .* cannot be that key"):
        assert_plain(contract(**PUT), market(**STOCK))


def test_a_markets_own_field_may_hide_a_method():
    assert_plain(sl.Option(**PUT), with_field(sl.BlackScholes, "dividends", "quarterly")(**STOCK))


def test_a_field_that_can_be_the_key_is_read_as_it_with_a_warning():
    with pytest.warns(UserWarning, match="field knock_out_below of Own .* is read as that key"):
        assert sl.price(with_field(sl.Option, "knock_out_below", 90)(**PUT), MARKET, at=85).values[0] == 0


def test_a_plain_dataclass_has_its_inherited_keys_checked():
    own = with_field(sl.Option, "desk", "London")
    assert own(**PUT | {"right": "Call"}).right == "call"
    with pytest.raises(sl.InputError, match="strike = -1 is not positive"):
        own(**PUT | {"strike": -1})


def reporting(figures):
    class Reporting(sl.Option):
        def figures(self, market, t, states, values):
            return figures(states[0], values)

    return Reporting(**PUT)


def test_own_figures_reach_the_points_the_table_the_json_and_the_files(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "_draws", lambda solution: False)
    monkeypatch.setattr(plots, "as_png", lambda figure: b"")
    contract = reporting(lambda S, V: {"break_even": 100 - V, "gearing": np.where(S > 95, S / V, np.nan), "lots": 2})
    solution = sl.price(contract, MARKET, at=[90, 100])
    point = solution.points[1]
    assert point.break_even == point.figures["break_even"] == pytest.approx(100 - EXACT["value"], abs=1e-3)
    assert pickle.loads(pickle.dumps(point)) == point and not hasattr(point, "absent")
    assert "break even" in str(solution) and "94.42" in str(solution)
    points = json.loads(json.dumps(solution.as_dict(), allow_nan=False))["points"]
    assert [(p["gearing"], p["lots"]) for p in points] == [(None, 2), (100 / point.value, 2)]
    assert as_columns(dataclasses.asdict(point))["break_even"] == point.break_even
    solution.save(tmp_path)
    assert sl.load(tmp_path).points == solution.points
    assert "break_even" in (tmp_path / "prices.csv").read_text()


@pytest.mark.parametrize(
    ("figures", "message"), [({"status": 1.0}, "name 'status'"), ({"x": [1, 2, 3]}, "a number for each point")]
)
def test_bad_figures(figures, message):
    with pytest.raises(sl.InputError, match=message):
        sl.price(reporting(lambda S, V: figures), MARKET, at=[90, 100])


def test_own_figures_get_columns_in_a_book(tmp_path):
    @checks.record
    class Geared(sl.Option, name="geared-option"):
        reports = ("gearing",)

        def figures(self, market, t, states, values):
            return {"gearing": states[0] / values}

    try:
        own, plain = Sheets(tmp_path).priced(OPTION | {"type": "geared-option"}, OPTION)
        assert float(own["gearing"]) == pytest.approx(100 / float(own["value"])) and plain["gearing"] == ""
        assert "gearing" not in Sheets(tmp_path).priced(OPTION)[0]
    finally:
        del CONTRACTS["geared-option"]
