"""Convertibles as they are written, and loans with a cap, curves, dated dividends and default."""

import math
from dataclasses import replace

import numpy as np
import pytest

import stockloan_fem as sl
from tests.formulas import black_scholes

MARKET = sl.BlackScholes(rate=0.05, volatility=0.2)
COUPONS = [[n / 2, 4.0] for n in range(1, 11)]
PLAIN = sl.ConvertibleBond(face=100, conversion_ratio=1, maturity=5, conversion="american", coupons=COUPONS)
BOND = replace(PLAIN, call_price=110, call_from=2, puts=[[3, 105]])
LOAN = sl.StockLoan(principal=70, loan_rate=0.06, maturity=2)


def value(contract, market, at, tolerance=1e-3, **keys):
    return sl.price(contract, market, at=[at], tolerance=tolerance, **keys).values[0]


@pytest.mark.parametrize(("hazard", "drop", "published"), [(0, 1, 125.9529), (0.02, 0, 124.9178), (0.02, 1, 122.7316)])
def test_the_convertible_of_ayache_forsyth_and_vetzal(hazard, drop, published):
    market = replace(MARKET, hazard_rate=hazard, default_drop=drop)
    assert value(BOND, market, 100, 2e-3) == pytest.approx(published, abs=2e-3)


def test_the_mesh_follows_the_call_price_with_its_accrued_interest():
    """Within a cell, the kink would leave an error of first order, and take several times the cells."""
    solution = sl.price(BOND, MARKET, at=[100], tolerance=1e-4)
    assert solution.values[0] == pytest.approx(125.9529, abs=2e-4) and solution.stats["cells"][0] < 150
    equation, (vertices,) = solution.level.plan.domain.equation, solution.level.axes
    for time, kink in (2.125, 111), (4.375, 113):
        assert np.abs(equation.to_states(time, vertices[None]) - kink).min() < 1e-8


def test_a_convertible_is_a_risky_bond_and_a_call():
    market = replace(MARKET, hazard_rate=0.03, proportional_dividends=[[1.25, 0.1]])
    bond = sum(amount * math.exp(-0.08 * time) for time, amount in [*COUPONS, [5, 100]])
    recovered = 40 * 0.03 * -math.expm1(-0.4) / 0.08
    call = black_scholes("call", 90, 104, 5, 0.08, 0, 0.2)["value"]
    found = value(replace(PLAIN, conversion="european", recovery=0.4), market, 100)
    assert found == pytest.approx(bond + recovered + call, abs=1e-3)


def test_calls_and_puts_add_accrued_interest():
    assert value(replace(PLAIN, call_price=90), MARKET, 1, time=0.125) <= 91
    assert replace(PLAIN, call_price=90).problem(MARKET).upper(0.625, np.ones(1)) == pytest.approx(91)
    put = replace(PLAIN, puts=[[0.625, 150]])
    assert value(put, MARKET, 1) == pytest.approx(4 * math.exp(-0.025) + 151 * math.exp(-0.05 * 0.625), abs=1e-3)
    for time in (0.5, 5):  # on its own date the coupon is paid once
        paid = sum(amount * math.exp(-0.05 * date) for date, amount in COUPONS if date <= time)
        found = value(replace(PLAIN, puts=[[time, 150]]), MARKET, 1)
        assert found == pytest.approx(paid + 150 * math.exp(-0.05 * time), abs=1e-3)


@pytest.mark.parametrize(("time", "expected"), [(2, 116), (3, 114), (3.000001, 112)])
def test_only_a_call_that_was_live_before_a_coupon_can_take_it_away(time, expected):
    assert value(BOND, MARKET, 112, 2e-3, time=time) == pytest.approx(expected, abs=2e-3)


def test_a_convertible_has_both_boundaries():
    solution = sl.price(BOND, replace(MARKET, dividend_yield=0.08), at=100, time=0.25, tolerance=1e-2)
    assert 100 < solution.exercise_boundary()[0] < 250
    called = solution.exercise_boundary(2.25, obstacle="upper")[0]
    below, above = solution.value([called - 3, called + 1], 2.25)
    assert below < 111.99 and above == pytest.approx(112)


def trinomial(reward, S, rate=lambda t: 0.05, hazard=0.0, sigma=0.3, T=2.0, steps=4000):
    """The right to take reward(t, S) at any time, where default takes S to zero."""
    dt = T / steps
    dx = sigma * math.sqrt(1.5 * dt)
    prices = S * np.exp(dx * np.arange(-steps, steps + 1))
    held, wiped = np.maximum(reward(T, prices), 0), max(reward(T, 0.0), 0)
    for t in dt * np.arange(steps)[::-1]:
        r, alive, prices = rate(t + dt / 2), math.exp(-hazard * dt), prices[1:-1]
        tilt = (r + hazard - sigma**2 / 2) * dt / (2 * dx)
        mean = (1 / 3 - tilt) * held[:-2] + held[1:-1] / 3 + (1 / 3 + tilt) * held[2:]
        held = np.maximum(math.exp(-r * dt) * (alive * mean + (1 - alive) * wiped), reward(t, prices))
        wiped = max(math.exp(-r * dt) * wiped, reward(t, 0.0))
    return held[0]


@pytest.mark.parametrize("hazard", [0.0, 0.1])
@pytest.mark.parametrize("I", [20.0, 68.0, 75.0])
def test_a_loan_under_a_rate_that_crosses_its_own(I, hazard):
    """Without a yield, I only earns interest. It is best to redeem after a year, once that is sure."""
    market = sl.BlackScholes(rate=[[1, 0.1], [2, 0.06]], volatility=0.3, hazard_rate=hazard)

    def reward(t, S):
        return S + I * math.exp(0.1 * min(t, 1) + 0.02 * max(t - 1, 0)) - 70 * math.exp(0.06 * t)

    truth = trinomial(reward, 50, lambda t: 0.1 if t < 1 else 0.02, hazard)
    assert value(LOAN, market, (50, I), 5e-3) == pytest.approx(truth, abs=5e-3)


@pytest.mark.parametrize("exercise", ["american", "bermudan"])
def test_a_put_that_may_be_exercised_after_a_default(exercise):
    put = sl.Option(
        right="put", strike=100, maturity=2, exercise=exercise, exercise_dates=[1] * (exercise == "bermudan")
    )

    def reward(t, S):
        return 100 - S if exercise == "american" or min(abs(t - 1), abs(t - 2)) < 1e-9 else 0 * S

    market = replace(MARKET, volatility=0.3, hazard_rate=0.1)
    assert value(put, market, 100) == pytest.approx(trinomial(reward, 100, hazard=0.1), abs=3e-3)


def test_dated_dividends_go_where_the_loan_says():
    market, loan = replace(MARKET, volatility=0.3), replace(LOAN, loan_rate=0.03)  # so never redeemed early
    debt, cash = 70 * math.exp(0.06), replace(market, cash_dividends=[[0, 5]])
    shares = replace(market, proportional_dividends=[[0, 0.02], [1, 0.1], [2, 0.03]])

    def call(S, K):
        return black_scholes("call", S, K, 2, 0.05, 0, 0.3)["value"]

    assert value(loan, cash, (80, 0)) == pytest.approx(call(75, debt - 5 * math.exp(0.1)), abs=1e-3)
    assert value(replace(loan, dividends="borrower"), cash, 80) == pytest.approx(5 + call(75, debt), abs=1e-3)
    assert value(replace(loan, dividends="reinvested"), shares, 80) == pytest.approx(call(80, debt), abs=1e-3)
    curve = replace(market, dividend_yield=[[1, 0.08], [2, 0.05]])
    assert value(replace(loan, dividends="reinvested"), curve, 80) == pytest.approx(call(80, debt), abs=1e-3)


@pytest.mark.parametrize(("S", "delta"), [(80.0, 0.0), (80.0, 0.03), (150.0, 0.03)])
def test_a_perpetual_loan_with_a_cap(S, delta):
    """It is redeemed at the cap, from above as well as from below."""
    loan = replace(LOAN, loan_rate=0.09, maturity="perpetual", dividends="lender", cap=120)
    small, large = sorted(np.roots([0.045, -0.045 - 0.04 - delta, 0.04]))
    exact = 50 * (S / 120) ** (large if S < 120 else small)
    assert value(loan, replace(MARKET, volatility=0.3, dividend_yield=delta), S) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("hazard", [0.0, 0.1])
def test_a_cap_counts_the_accumulated_dividends(hazard):
    """At the loan's own rate I stays a fixed part of the debt, as if it had been repaid."""
    market, loan = replace(MARKET, volatility=0.3, hazard_rate=hazard), replace(LOAN, loan_rate=0.05, cap=120)
    smaller = replace(loan, principal=50, cap=100, dividends="lender")
    assert value(loan, market, (70, 20)) == pytest.approx(value(smaller, market, 70), abs=1e-3)
    assert value(loan, market, (70, 130), 5e-3) == pytest.approx(50)


def test_the_fair_loan_rate_takes_the_markets_own_states():
    loan, still = replace(LOAN, dividends="lender", cap=150), sl.Vasicek(reversion_speed=1, level=0.05, volatility=0)
    rate = sl.fair_loan_rate(loan, replace(MARKET, rate=still), spot=(70, 0.05), fee=6, tolerance=0.05)
    assert value(replace(loan, loan_rate=rate), MARKET, 70) == pytest.approx(6, abs=0.05)


def test_far_above_a_cap_that_outgrows_money_the_loan_is_held():
    loan = replace(LOAN, loan_rate=0.09, cap=120)
    assert value(loan, MARKET, (1, 200), 5e-3) == pytest.approx(50 * math.exp(0.04 * 2), abs=5e-3)


@pytest.mark.parametrize(("S", "side"), [(90, "at_upper"), (105, "at_lower")])
def test_a_cap_that_outgrows_money_is_followed_by_the_mesh(S, side):
    """The loan is redeemed on its cap. With no yield I is certain, so that is a moving barrier for S alone."""

    def equity(t, S):
        return np.minimum(S + 20 * math.exp(0.05 * t), 120 * math.exp(0.09 * t)) - 70 * math.exp(0.09 * t)

    cap = sl.Barrier(lambda t: 120 * math.exp(0.09 * t) - 20 * math.exp(0.05 * t), equity)
    loan = replace(LOAN, loan_rate=0.09, cap=120)
    alone = replace(
        replace(loan, dividends="lender").problem(MARKET),
        states=[sl.State("S", **{"at_upper": sl.Slope(0.0), side: cap})],
        payoff=lambda t, S: np.maximum(equity(t, S), 0),
        lower=equity,
        scan=True,
    )
    solution = sl.price(loan, MARKET, at=[(S, 20)], tolerance=5e-3)
    assert solution.level.plan.domain.grading.shear is not None
    assert solution.values == pytest.approx(value(alone, None, S, 5e-4), abs=5e-3)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: replace(BOND, puts=[[3, 111]]), "puts has the price 111 at the time 3"),
        (lambda: replace(BOND, puts=[[6, 100]]), "puts has the time 6, past maturity"),
        (lambda: replace(BOND, coupons=[[1, 4], [1, 4]]), "coupons has 1 after 1"),
        (lambda: replace(BOND, call_until=1), "call_from = 2 leaves no time"),
        (lambda: replace(PLAIN, call_from=1), "call_price is missing: call_from"),
        (lambda: replace(PLAIN, recovery=40), "recovery = 40 is too large"),
        (lambda: replace(LOAN, cap=70), "cap = 70 leaves nothing"),
        (
            lambda: replace(LOAN, dividends="reinvested").problem(replace(MARKET, cash_dividends=[[1, 2]])),
            "cash_dividends do not fit",
        ),
    ],
)
def test_bad_terms_are_refused_by_their_key(attempt, message):
    with pytest.raises(sl.InputError, match=message):
        attempt()
