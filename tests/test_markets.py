"""Curves, CEV, local volatility, default and stochastic rates, against closed forms and QuantLib."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad
from scipy.stats import ncx2

import stockloan_fem as sl
from stockloan_fem.contracts import terms
from stockloan_fem.problem.structure import reads_time
from tests import formulas
from tests.formulas import DAYS, TODAY, black_scholes

CALL = sl.Option(right="call", strike=100, maturity=2, exercise="european")
PUT = replace(CALL, right="put")
LOAN = sl.StockLoan(principal=70, loan_rate=0.09, maturity=2)
FLAT = sl.BlackScholes(rate=0.05, dividend_yield=0.01, volatility=0.3)
RATES, YIELDS, VOLATILITIES = [[0.25, 0.02], [1, 0.035], [3, 0.045]], [[1, 0.015], [2, 0.01]], [[0.5, 0.32], [1, 0.27]]
CURVED = sl.BlackScholes(rate=RATES, dividend_yield=YIELDS, volatility=VOLATILITIES)
VASICEK = sl.Vasicek(reversion_speed=0.5, level=0.06, volatility=0.02, correlation=0.3)
HESTON = sl.Heston(
    rate=0.05, dividend_yield=0.01, reversion_speed=2, level=0.09, volatility=0.4, correlation=-0.5
)  # fmt: skip
SPOTS = np.array([90.0, 110.0])


def values(contract, market, at=SPOTS, tolerance=1e-4, **keys):
    return sl.price(contract, market, at=at, tolerance=tolerance, **keys).values


def under_the_curves(shift_of_rates=0.0, shift_of_volatilities=0.0):
    """The means over two years, by hand: the last forward goes on."""
    rate = (0.035 + (3 * 0.045 - 0.035) / 2) / 2 + shift_of_rates
    first, second = 0.5 * (0.32 + shift_of_volatilities) ** 2, (0.27 + shift_of_volatilities) ** 2
    return black_scholes("call", SPOTS, 100, 2, rate, 0.01, math.sqrt((second + 2 * (second - first)) / 2))["value"]


def test_curves_and_their_parallel_shifts():
    points = sl.price(CALL, CURVED, at=SPOTS, greeks=["vega", "rho"], tolerance=1e-4).points
    assert [p.value for p in points] == pytest.approx(under_the_curves(), abs=1e-4)
    rho, vega = ((under_the_curves(*h) - under_the_curves(*-h)) / 2e-5 for h in 1e-5 * np.eye(2))
    assert [p.rho for p in points] == pytest.approx(rho, rel=2e-3)
    assert [p.vega for p in points] == pytest.approx(vega, rel=2e-3)


def test_only_what_depends_on_time_reads_it():
    def timed(market):
        problem = LOAN.problem(market)
        return [reads_time(part) for part in (problem.drift, problem.volatility, problem.discount)]

    flat = sl.BlackScholes(rate=[[0, 0.05], [0.3, 0.05], [1, 0.05]], volatility=[[0.7, 0.3], [3, 0.3]])
    assert timed(FLAT) == timed(flat) == [False] * 3 and not LOAN.problem(flat).events
    assert timed(replace(FLAT, volatility=VOLATILITIES)) == [False, True, False]
    assert [event.time for event in CALL.problem(CURVED).events] == [0.25, 0.5, 1]


@pytest.mark.parametrize("beta", [0.25, 0.5, 0.8])
def test_cev_is_schroders_formula(beta):
    sigma, carry, T, b = 0.5 * 100 ** (1 - beta), 0.04, 2, 1 - beta
    spread = sigma**2 * math.expm1(-2 * carry * b * T) / (-2 * carry * b)
    strike, spot = (100 * math.exp(-carry * T)) ** (2 * b) / (b**2 * spread), SPOTS ** (2 * b) / (b**2 * spread)
    put = 100 * math.exp(-0.1) * ncx2.sf(spot, 1 / b, strike) - SPOTS * math.exp(-0.02) * ncx2.cdf(
        strike, 1 / b + 2, spot
    )
    market = sl.CEV(rate=0.05, dividend_yield=0.01, volatility=sigma, elasticity=beta)
    assert values(PUT, market, tolerance=1e-3) == pytest.approx(put, abs=1e-3)


def test_a_local_volatility_function_gives_benchops_call():
    def smile(t, S):
        return 0.15 + 0.15 * (0.5 + 2 * t) * (S / 100 - 1.2) ** 2 / ((S / 100) ** 2 + 1.44)

    found = values(replace(CALL, maturity=1), sl.LocalVolatility(rate=0.03, volatility=smile), [90, 100, 110])
    assert found == pytest.approx([2.95517, 7.64217, 14.78425], abs=1e-4)


def test_a_table_is_linear_in_time_and_flat_outside():
    market = sl.LocalVolatility(rate=0.05, times=[0.5, 1.5], prices=[80, 120], volatility=[[0.2, 0.2], [0.4, 0.4]])
    variance = 0.5 * 0.2**2 + (0.4**3 - 0.2**3) / 0.6 + 0.5 * 0.4**2
    exact = black_scholes("call", SPOTS, 100, 2, 0.05, 0, math.sqrt(variance / 2))
    points = sl.price(CALL, market, at=SPOTS, tolerance=1e-4, greeks=["vega"]).points
    assert [p.value for p in points] == pytest.approx(exact["value"], abs=1e-4)
    assert [p.vega for p in points] == pytest.approx(exact["vega"] * 0.3 / math.sqrt(variance / 2), rel=2e-3)
    skew = replace(market, volatility=[[0.4, 0.2], [0.3, 0.1]])
    at = np.array([40.0, 90.0, 200.0])
    assert CALL.problem(skew).volatility(0.75, at) / at == pytest.approx([0.375, 0.325, 0.175])


def test_default_to_zero_is_mertons_formula_and_keeps_parity():
    market = replace(FLAT, hazard_rate=[[1, 0.02], [2, 0.04]])
    call = black_scholes("call", SPOTS, 100, 2, 0.09, 0.01, 0.3)["value"]
    assert values(CALL, market) == pytest.approx(call, abs=1e-4)
    assert values(PUT, market) == pytest.approx(call - SPOTS * math.exp(-0.02) + 100 * math.exp(-0.1), abs=1e-4)
    assert values(PUT, replace(market, default_drop=0)) == pytest.approx(values(PUT, FLAT), abs=1e-9)


@pytest.mark.parametrize(
    "market",
    [replace(FLAT, hazard_rate=0.1), replace(FLAT, proportional_dividends=[[0.5, 0.1]])],
    ids=["default", "dividend"],
)
def test_asian_options_keep_parity(market):
    call = sl.AsianOption(right="call", strike=100, maturity=1, exercise="european")
    prices = [values(replace(call, right=right), market, [(100, 100)], 5e-3)[0] for right in ("call", "put")]
    left = 0.9 if market.proportional_dividends else 1.0
    mean = quad(lambda t: 100 * math.exp(0.04 * t) * (left if t > 0.5 else 1), 0, 1, points=[0.5])[0]
    assert prices[0] - prices[1] == pytest.approx(math.exp(-0.05) * (mean - 100), abs=5e-3)


@pytest.mark.parametrize("right", ["call", "put"])
@pytest.mark.parametrize("rate", [-0.01, 0.08])
def test_a_bond_option_under_vasicek(right, rate):
    model, kind = ql.Vasicek(rate, 0.5, 0.06, 0.02), ql.Option.Call if right == "call" else ql.Option.Put
    option = sl.BondOption(right=right, strike=82, maturity=1, exercise="european", face=100, bond_maturity=5)
    assert values(option, VASICEK, [rate])[0] == pytest.approx(
        100 * model.discountBondOption(kind, 0.82, 1, 5), abs=1e-4
    )


@pytest.mark.parametrize("speed", [0.0, 1e-9, 1.9e-3, 2.1e-3, 3.0])
def test_vasiceks_bond_at_any_speed(speed):
    def duration(t):
        return -math.expm1(-speed * t) / speed if speed else t

    exponent = -0.03 * duration(5) - 0.06 * (5 - duration(5)) + 2e-4 * quad(lambda t: duration(t) ** 2, 0, 5)[0]
    assert replace(VASICEK, reversion_speed=speed).bond_price(0.03, 5) == pytest.approx(math.exp(exponent), rel=1e-11)


def test_a_call_under_a_vasicek_rate_is_black_scholes_in_the_forward():
    def variance(t):
        bond = 0.02 * -math.expm1(-0.5 * t) / 0.5
        return 0.3**2 + bond**2 + 2 * 0.3 * 0.3 * bond

    rate = -math.log(ql.Vasicek(0.04, 0.5, 0.06, 0.02).discountBond(0, 2, 0.04)) / 2
    exact = black_scholes("call", 100, 100, 2, rate, 0.01, math.sqrt(quad(variance, 0, 2)[0] / 2))
    (point,) = sl.price(CALL, replace(FLAT, rate=VASICEK), at=[(100, 0.04)], tolerance=2e-3, greeks=["rho"]).points
    assert point.value == pytest.approx(exact["value"], abs=2e-3)
    assert point.rho == pytest.approx(exact["rho"] * -math.expm1(-1), rel=2e-3)


def test_a_cir_rate_discounts_as_its_bond():
    rate = {"model": "cir", "reversion_speed": 0.5, "level": 0.06, "volatility": 0.1, "correlation": -0.4}
    call, put = (values(option, replace(FLAT, rate=rate), [(100, 0.03)], 5e-3)[0] for option in (CALL, PUT))
    bond = ql.CoxIngersollRoss(0.03, 0.06, 0.5, 0.1).discountBond(0, 2, 0.03)
    assert call - put == pytest.approx(100 * (math.exp(-0.02) - bond), abs=5e-3)


def test_heston_with_a_dividend_and_a_curve():
    market = replace(HESTON, rate=[[1, 0.02], [2, 0.05]], proportional_dividends=[[1, 0.05]])
    option = formulas.vanilla("call", 100, 2, "european")
    option.setPricingEngine(ql.AnalyticHestonEngine(formulas.heston_model(HESTON, 95, 0.09)))
    assert values(CALL, market, [(100, 0.09)], 5e-3)[0] == pytest.approx(option.NPV(), abs=5e-3)


def test_an_american_put_under_curves_against_quantlib():
    days = [TODAY + round(360 * t) for t in (0, 0.25, 1, 3)]
    rates = ql.DiscountCurve(days, [1.0] + [math.exp(-t * zero) for t, zero in RATES], DAYS)
    flat = formulas.process(100, 0, 0.01, 0.3)
    process = ql.BlackScholesMertonProcess(
        formulas.quote(100), flat.dividendYield(), ql.YieldTermStructureHandle(rates), flat.blackVolatility()
    )
    option, prices = formulas.vanilla("put", 100, 2, "american"), []
    for steps in (400, 800):  # it is first order in time
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, steps, 1500, 2))
        prices.append(option.NPV())
    found = values(replace(PUT, exercise="american"), replace(FLAT, rate=RATES), [100])
    assert found[0] == pytest.approx(2 * prices[1] - prices[0], abs=1e-3)


def test_three_states_are_assembled_in_order(monkeypatch):
    monkeypatch.setattr(terms, "Problem", dict)
    loan = LOAN.problem(HESTON)
    assert [state.name for state in loan["states"]] == ["S", "I", "v"] and loan["states"][1].known
    assert loan["drift"](0, 10, 2, 0.04) == pytest.approx((0.4, 0.2, 0.1))
    assert loan["covariance"](0, 10, 2, 0.04) == pytest.approx(np.array([[4, 0, -0.08], [0, 0, 0], [-0.08, 0, 0.0064]]))
    call = CALL.problem(replace(HESTON, rate=VASICEK))
    assert [state.name for state in call["states"]] == ["S", "v", "r"] and call["discount"](0, 10, 0.04, 0.03) == 0.03
    expected = np.array([[4, -0.08, 0.012], [-0.08, 0.0064, 0], [0.012, 0, 4e-4]])
    assert call["covariance"](0, 10, 0.04, 0.03) == pytest.approx(expected)
    loan = LOAN.problem(replace(FLAT, rate=VASICEK, cash_dividends=[[1, 3]]))
    assert loan["drift"](0, 10, 2, 0.03) == pytest.approx((0.2, 0.16, 0.015)) and not loan["states"][1].known
    assert loan["events"][0].before(lambda *x: x, 1, 10, 2, 0.03) == pytest.approx((7, 5, 0.03))
    with pytest.raises(sl.InputError, match="S, I, v, r, and the limit is 3"):
        LOAN.problem(replace(HESTON, rate=VASICEK))


ONE_FACTOR = [
    replace(PUT, exercise="american"),
    sl.ConvertibleBond(face=100, conversion_ratio=1, maturity=2, conversion="american", coupons=[[1, 4], [2, 4]]),
    *(replace(LOAN, dividends=rule) for rule in ("lender", "reinvested", "borrower")),
]
CARRIED = [LOAN, sl.AsianOption(right="put", strike=100, maturity=2, exercise="european")]
STILL = {"reversion_speed": 1, "volatility": 0, "correlation": 0}
LIMITS = [
    (sl.CEV(rate=0.05, dividend_yield=0.01, volatility=0.3, elasticity=1), []),
    (sl.LocalVolatility(rate=0.05, dividend_yield=0.01, times=[0], prices=[100], volatility=[[0.3]]), []),
    (replace(HESTON, **STILL), [0.09]),
    (replace(FLAT, rate=sl.Vasicek(level=0.05, **STILL)), [0.05]),
    (replace(FLAT, rate=sl.CIR(level=0.05, **STILL)), [0.05]),
]


@pytest.mark.parametrize(
    ("contract", "limit"), [*itertools.product(ONE_FACTOR, LIMITS), *itertools.product(CARRIED, LIMITS[:2])]
)
def test_every_contract_in_every_market_has_black_scholes_as_a_limit(contract, limit):
    (market, further), point = limit, [80.0, 0.0] if contract in CARRIED else [80.0]
    found = values(contract, market, [point + further], 5e-2)
    assert found == pytest.approx(values(contract, FLAT, [point], 5e-2), abs=5e-2)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: replace(FLAT, rate=[[1, 0.02], [0.5, 0.03]]), "rate has 0.5 after 1"),
        (lambda: replace(FLAT, dividend_yield=[[1, 0.02], [1, 0.03]]), "dividend_yield has 1 after 1"),
        (lambda: replace(FLAT, rate=[]), "rate is a curve from time 0"),
        (lambda: replace(FLAT, rate=[[1, 5]]), "if you mean 5%"),
        (lambda: replace(FLAT, rate=[0.02, 0.03]), r"rate = 0.02 is not a list: write it as \[\[time"),
        (lambda: replace(FLAT, volatility=[[1, 0.4], [2, 0.2]]), "volatility makes the total variance fall"),
        (lambda: replace(FLAT, hazard_rate=[[1, 0.04], [2, 0.01]]), "hazard_rate makes the chance of default fall"),
        (lambda: replace(FLAT, default_drop=1.5), "default_drop = 1.5 is too large"),
        (lambda: replace(FLAT, rate={"model": "heston"}), "rate: model = 'heston' is not known"),
        (lambda: replace(FLAT, rate={"model": "vasicek", "level": 0.1}), "rate: reversion_speed and volatility are"),
        (lambda: replace(HESTON, correlation=-0.99, rate=VASICEK), "correlation = -0.99 and the rate's"),
        (lambda: sl.LocalVolatility(rate=0, volatility=[[0.2]], times=[0]), "prices is missing"),
        (lambda: sl.LocalVolatility(rate=0, volatility=[[0.2]], times=[0], prices=[1, 2]), "give 1 rows of 2"),
        (lambda: sl.LocalVolatility(rate=0, volatility=[[0.2, 0.3]], times=[0], prices=[2, 1]), "prices has 1 after 2"),
        (lambda: ONE_FACTOR[0].problem(replace(FLAT, rate=VASICEK, hazard_rate=0.1)), "hazard_rate does not fit"),
        (
            lambda: replace(ONE_FACTOR[2], maturity="perpetual").problem(replace(FLAT, rate=RATES)),
            "does not fit curves",
        ),
        (lambda: PUT.problem(VASICEK), "Vasicek does not fit an option"),
    ],
)
def test_a_bad_market_is_refused_by_its_key(attempt, message):
    with pytest.raises(sl.InputError, match=message):
        attempt()
