import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest

import stockloan_fem as sl
from benchmarks.accuracy import greeks as study
from stockloan_fem.io.cases.case import read_case
from stockloan_fem.pricing import table
from stockloan_fem.runtime import caches
from tests import formulas
from tests.launch import EXAMPLES

MARKET = sl.BlackScholes(rate=0.08, dividend_yield=0.02, volatility=0.3)
PUT = sl.Option(right="put", strike=100, maturity=1, exercise="american")


@pytest.mark.parametrize("volatility", [0.3, 0.02])
@pytest.mark.parametrize("right", ["call", "put"])
def test_european_greeks(right, volatility):
    option, S = replace(PUT, right=right, exercise="european"), 94 * np.exp(volatility * np.array([-1, 0.2, 1]))
    market = replace(MARKET, volatility=volatility)
    points = sl.price(option, market, at=S, greeks=["vega", "rho"], tolerance=1e-5).points
    for name, exact in formulas.black_scholes(right, S, 100, 1, 0.08, 0.02, volatility).items():
        assert [getattr(point, name) for point in points] == pytest.approx(exact, rel=1e-3), name


def test_american_vega_and_rho():
    (point,) = sl.price(PUT, MARKET, at=90, greeks=["vega", "rho"], tolerance=1e-4).points

    def moved(r=0.0, sigma=0.0):
        return formulas.american("put", 90, 100, 1, 0.08 + r, 0.02, 0.3 + sigma)

    assert point.vega == pytest.approx((moved(sigma=1e-3) - moved(sigma=-1e-3)) / 2e-3, rel=1e-3)
    assert point.rho == pytest.approx((moved(r=1e-3) - moved(r=-1e-3)) / 2e-3, rel=1e-3)


def test_gamma_is_smooth_up_to_the_boundary_where_it_jumps_to_zero():
    solution = sl.price(PUT, MARKET, at=[75, 100], tolerance=1e-4)
    (boundary,) = solution.exercise_boundary()
    S = boundary * (1 + np.geomspace(3e-4, 0.2, 60))
    held = solution.evaluate(S)
    assert not any(point.exercise for point in held)
    assert held[0].gamma == pytest.approx(2 * (0.08 * 100 - 0.02 * boundary) / (0.3 * boundary) ** 2, rel=5e-3)
    gamma = np.array([point.gamma for point in held])
    assert gamma == pytest.approx(np.polyval(np.polyfit(S, gamma, 4), S), rel=5e-3)
    for point in solution.evaluate(boundary * np.array([0.5, 0.99, 0.9997])):
        assert (point.exercise, point.delta, point.gamma, point.theta) == (True, pytest.approx(-1), 0, 0)


@pytest.mark.parametrize(
    "name", ["stock-loan", "convertible-bond", "bond-option", "heston", "bermudan-call", "asian-option"]
)
def test_greeks_are_the_slopes_of_prices(name):
    case = read_case(EXAMPLES / f"{name}.toml")
    at = np.atleast_1d(case.report.at[0])
    step = 0.01 * at[0] * np.eye(len(at))[0]
    solution = sl.price(case.contract, case.market, at=[at - step, at, at + step], time=0.1)
    (down, middle, up), point = solution.values, solution.points[1]
    assert point.delta == pytest.approx((up - down) / (2 * step[0]), rel=3e-3)
    assert point.gamma == pytest.approx((up - 2 * middle + down) / step[0] ** 2, rel=1e-2)
    near, far = (solution.value([at], time)[0] for time in (0.11, 0.12))
    assert point.theta == pytest.approx((4 * near - far - 3 * middle) / 0.02, rel=2e-2)


def test_the_loans_rho_and_vega():
    loan = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3)
    for rate in (0.05, 0.13):
        market = replace(MARKET, rate=rate)
        (point,) = sl.price(loan, market, at=[(0.7, 0.1)], greeks=["vega", "rho"]).points
        for name, key in (("rho", "rate"), ("vega", "volatility")):
            down, up = (
                sl.price(
                    loan, replace(market, **{key: getattr(market, key) + h}), at=[(0.7, 0.1)], tolerance=1e-6
                ).values[0]
                for h in (-2e-3, 2e-3)
            )
            assert getattr(point, name) == pytest.approx((up - down) / 4e-3, rel=2e-3)


def test_a_random_sample_is_accurate_and_honestly_estimated():
    for index, (case, truth) in enumerate(study.sample(seed=5, count=9)):
        point = case.point(("vega", "rho") * (index % 2 == 0))
        assert ("rho" in point.greek_errors) == (index % 2 == 0)
        assert point.boundary is not None or index % 3
        for name, (of_allowed, of_estimate) in study.ratios(point, truth).items():
            assert of_allowed < 1 and of_estimate < 3, (name, case)


def test_gamma_and_theta_on_the_strike_show_no_ripple():
    market = sl.BlackScholes(rate=0.0, volatility=0.3)
    (point,) = sl.price(replace(PUT, maturity=2, exercise="european"), market, at=100).points
    exact = formulas.black_scholes("put", 100, 100, 2, 0.0, 0.0, 0.3)
    assert (point.gamma, point.theta) == pytest.approx((exact["gamma"], exact["theta"]), rel=5e-4)


def test_vega_and_rho_are_the_obstacles_where_exercised():
    market = sl.BlackScholes(rate=0.0005, volatility=0.2)
    (point,) = sl.price(PUT, market, at=55, greeks=["vega", "rho"]).points
    assert (point.exercise, point.vega, point.rho) == (True, 0, 0)

    option = sl.BondOption(right="put", strike=60, maturity=1, exercise="american", face=100, bond_maturity=5)
    cir = sl.CIR(reversion_speed=0.1, level=0.08, volatility=0.1)
    (point,) = sl.price(option, cir, at=0.2, greeks=["vega", "rho"]).points
    down, up = (100 * replace(cir, volatility=0.1 + h).bond_price(0.2, 5) for h in (-1e-5, 1e-5))
    assert point.exercise and point.vega == pytest.approx((down - up) / 2e-5, rel=1e-4)
    assert (point.rho, point.greek_errors["rho"]) == (point.delta, point.greek_errors["delta"])


def test_a_market_without_the_parameter_is_refused():
    @dataclass(frozen=True)
    class Market:
        sigma: float

    class Put:
        def problem(self, market):
            return PUT.problem(replace(MARKET, volatility=market.sigma))

    for name in ("vega", "rho"):
        with pytest.raises(sl.InputError, match=name):
            sl.price(Put(), Market(0.3), at=100, greeks=[name])


def test_a_point_carries_its_estimates():
    loan = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=1)
    solution = sl.price(loan, MARKET, at=[(0.7, 0.1)], tolerance=1e-4)
    (point,) = solution.points
    assert set(solution.as_dict()["points"][0]["greek_errors"]) == {"delta", "gamma", "theta", "delta2"}
    assert {pickle.loads(pickle.dumps(point))} == {point}
    assert sl.price(PUT, MARKET, at=100, cells=[20], steps=8).as_dict()["points"][0]["greek_errors"] is None


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [(-3.95285, 0.02, "-4.0"), (-3.95285, 2e-4, "-3.953"), (0.4, 1e-9, "0.40000"), (1e-4, 1e-3, "0"), (5, 9, "?")],
)
def test_the_table_shows_the_digits_that_an_estimate_supports(value, error, shown):
    point = sl.Point(1.0, 1.0, 1e-4, 0.0, 0.0, value, False, greek_errors={"theta": error})
    assert table.greek(point, "theta") == shown


def test_an_own_event_that_offers_a_choice_is_exercise():
    problem = replace(PUT, exercise="european").problem(MARKET)
    event = sl.Event(0.5, lambda after, t, S: np.maximum(after(S), 100 - S))
    solution = sl.price(replace(problem, floor=None, events=[event]), at=[50, 95], time=0.5)
    assert [point.exercise for point in solution.points] == [True, False]
    (boundary,) = solution.exercise_boundary()
    assert formulas.black_scholes("put", boundary, 100, 0.5, 0.08, 0.02, 0.3)["value"] == pytest.approx(
        100 - boundary, abs=1e-3
    )


def test_a_dividend_today_is_no_exercise():
    market = sl.BlackScholes(rate=0.0, volatility=0.3, cash_dividends=[(0.0, 2.0)])
    solution = sl.price(replace(PUT, exercise="european"), market, at=[0, 100])
    assert not solution.exercise_boundary().size and not any(point.exercise for point in solution.points)


@pytest.mark.parametrize("coordinate", ["log", "bounded"])
def test_a_later_date_has_its_own_points_and_coordinates(coordinate):
    loan = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3, dividends="lender")
    later = sl.price(loan, MARKET, at=[0.7], coordinate=coordinate, tolerance=1e-4).at_time(2.0)
    debt = 0.7 * np.exp(0.18)
    assert later.values == pytest.approx([formulas.american("call", 0.7, debt, 1, -0.01, 0.02, 0.3)], abs=2e-4)
    y = later.function.function_space.tabulate_dof_coordinates()[:, 0]
    S = np.exp(y) if coordinate == "log" else y / (1 - y)
    node = np.abs(S - 0.9).argmin()
    exact = formulas.american("call", S[node], debt, 1, -0.01, 0.02, 0.3)
    assert later.function.x.array[node] == pytest.approx(exact, abs=2e-4)


class Clock:
    """Each step takes a second, and from some step on far longer than the levels so far let one expect."""

    def __init__(self, monkeypatch, slow_from=np.inf):
        self.now, self._slow_from = 0.0, slow_from
        monkeypatch.setattr(caches, "clock", lambda: self.now)

    def __call__(self, stepper):
        self.now += 100 if self.now >= self._slow_from else 1


def test_the_time_limit_holds_within_a_solve(monkeypatch):
    clock = Clock(monkeypatch, slow_from=600)
    with pytest.raises(sl.ToleranceError, match="within a solve") as caught:
        sl.price(PUT, MARKET, at=100, tolerance=1e-8, time_limit=2000, callback=clock)
    (point,) = caught.value.solution.points
    assert clock.now <= 2100
    assert abs(point.value - formulas.american("put", 100, 100, 1, 0.08, 0.02, 0.3)) < point.error_estimate < 1e-2


def test_a_stop_before_the_time_limit_says_why(monkeypatch):
    with pytest.raises(sl.ToleranceError, match="next level would not have fitted"):
        sl.price(PUT, MARKET, at=100, tolerance=1e-8, time_limit=600, callback=Clock(monkeypatch))


def test_vega_falls_back_on_coarser_levels_when_time_runs_out(monkeypatch):
    plain = Clock(monkeypatch)
    sl.price(PUT, MARKET, at=100, time_limit=1e4, callback=plain)
    clock, limit = Clock(monkeypatch), plain.now + 120
    (point,) = sl.price(PUT, MARKET, at=100, greeks=["vega"], time_limit=limit, callback=clock).points
    down, up = (formulas.american("put", 100, 100, 1, 0.08, 0.02, 0.3 + h) for h in (-1e-3, 1e-3))
    assert clock.now <= limit + 1
    assert abs(point.vega - (up - down) / 2e-3) < point.greek_errors["vega"] < 0.1 * point.vega
