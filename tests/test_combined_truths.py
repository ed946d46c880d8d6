"""The truths of the combined study against each other, wherever two methods overlap. The library takes no part."""

import math
from functools import partial

import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad
from scipy.stats import norm

from benchmarks.accuracy import terms, truth_contracts
from benchmarks.accuracy.combined.barriers import beside_a_moving_barrier
from benchmarks.accuracy.truth_fixings import Return, floored_sum, mean_extreme, option_on_sum
from benchmarks.accuracy.truth_formulas import black_scholes, perpetual_call
from benchmarks.accuracy.truth_fourier import european
from benchmarks.accuracy.truth_one_factor import Vanilla
from benchmarks.accuracy.truth_passage import Corridor, Insurer, exit_figures, knock_out
from benchmarks.accuracy.truth_quantlib import american
from tests import formulas

FLAT = {"model": "black-scholes", "rate": 0.05, "dividend_yield": 0.02, "volatility": 0.3}
QUIET = FLAT | {"rate": 0.15, "volatility": 0.02}
REGIMES = FLAT | {"rate": [0.03, 0.08], "volatility": [0.15, 0.5], "switching_rates": [[0, 1], [3, 0]]}
MERTON = {"law": "lognormal", "intensity": 1.0, "mean": -0.2, "deviation": 0.15}
KOU = {"law": "double-exponential", "intensity": 2.0, "up_probability": 0.3, "up_decay": 12.0, "down_decay": 7.0}
PUT = {"right": "put", "strike": 100.0, "maturity": 1.0, "exercise": "european"}
AIM = 1e-4


def agree(estimate, right, beyond=1e-7):
    """Within three times the doubt, which itself is small."""
    values, doubts = map(np.ravel, estimate)
    return doubts.max() < 20 * AIM and (np.abs(values - np.ravel(right)) <= 3 * doubts + beyond).all()


@pytest.mark.parametrize("market", [FLAT | {"jumps": MERTON}, REGIMES, REGIMES | {"jumps": KOU}])
def test_finite_differences_against_fourier(market):
    regimes = range(1, np.size(market["rate"]) + 1)
    right = [european("put", 100, 1, market | {"regime": k}, S) for k in regimes for S in (85, 110)]
    assert agree(truth_contracts.option(PUT, market, [85, 110], AIM), right)


@pytest.mark.parametrize(
    ("market", "barriers"),
    [
        (FLAT, {"knock_out_below": 80, "knock_out_above": 130, "rebate": 3}),
        (FLAT, {"knock_out_below": 94.9, "rebate": 6}),
        (QUIET, {"knock_out_above": 108, "rebate": 4}),
    ],
)
def test_finite_differences_against_images(market, barriers):
    call = PUT | {"right": "call"} | barriers
    assert agree(truth_contracts.option(call, market, [95], AIM), knock_out(call, market, 95))


def test_images_against_quantlib():
    for seed in range(4):
        contract, market, at, right, _ = terms.european_barrier(np.random.default_rng(seed))
        keys = {key: value for key, value in vars(contract).items() if value is not None}
        assert [knock_out(keys, vars(market), S) for S in at] == pytest.approx(right, abs=1e-11)


def test_a_moving_barrier_by_differences_and_by_images():
    put = PUT | {"knock_out_above": 115, "rebate": 2}
    estimate = beside_a_moving_barrier(put, FLAT, lambda t: 115 * math.exp(-0.2 * t), [100], AIM)
    assert agree(estimate, knock_out(put, FLAT, 100, growth=-0.2))


@pytest.mark.parametrize("market", [FLAT, QUIET | {"rate": 0.03, "dividend_yield": 0.12}])
def test_early_exercise_against_quantlib(market):
    right, _ = american(Vanilla(-1, 1.0, market["rate"], market["dividend_yield"], market["volatility"]), 1.05)
    assert agree(truth_contracts.option(PUT | {"exercise": "american"}, market, [105], AIM), 100 * right)


def test_a_cash_dividend_that_may_take_the_whole_price():
    def after(z):
        left = max(130 * math.exp(-0.015 * 0.8 + 0.3 * math.sqrt(0.8) * z) - 70, 1e-9)
        return norm.pdf(z) * black_scholes(-1, left, 100, 0.2, 0.05, 0.02, 0.3)

    right = math.exp(-0.04) * quad(after, -9, 9, limit=200)[0]
    assert agree(truth_contracts.option(PUT, FLAT | {"cash_dividends": [[0.8, 70]]}, [130], AIM), right, 1e-6)


@pytest.mark.parametrize("clause", ["cap", "liquidation", "margin_call"])
def test_loans_against_trees(clause):
    for seed in range(2):
        contract, market, at, right, doubt = terms.loan(clause, np.random.default_rng(seed))
        keys = {key: value for key, value in vars(contract).items() if value is not None}
        carry = {key: getattr(market, key) for key in ("rate", "dividend_yield", "volatility")}
        assert agree(truth_contracts.loan(keys, carry, np.reshape(at, (3, -1)), 1e-3), right, doubt + 1e-7)


@pytest.mark.parametrize("idle", [{}, {"cap": 1e6}])
def test_accumulated_dividends_in_both_pairs_of_states(idle):
    loan = {"principal": 0.7, "loan_rate": 0.09, "maturity": 3.0, "dividends": "accumulated"} | idle
    market = FLAT | {"dividend_yield": 0.03, "volatility": 0.4}
    assert agree(truth_contracts.loan(loan, market, [[0.5, 0.2]], 2e-5), 0.10617320682)  # "loan-rate-below"


def test_perpetual_contracts_against_closed_forms():
    loan = {"principal": 100, "loan_rate": 0.09, "maturity": "perpetual", "dividends": "lender"}
    assert agree(truth_contracts.loan(loan, FLAT, [[110]], AIM), 100 * perpetual_call(1.1, -0.04, 0.02, 0.3))
    # Kou and Wang (2004): the put is a sum of two powers, by the negative roots of the characteristic equation.
    s, (up, down) = np.polynomial.Polynomial([0, 1]), (12, 7)
    drift = 0.03 - 0.045 - 2 * (0.3 * up / (up - 1) + 0.7 * down / (down + 1) - 1)
    jumps = 2 * (0.3 * up * (down + s) + 0.7 * down * (up - s))
    a, b = -np.sort(((drift * s + 0.045 * s * s - 2.05) * (up - s) * (down + s) + jumps).roots())[:2]
    edge = 100 * (down + 1) / down * a / (1 + a) * b / (1 + b)
    right = ((100 * a - (1 + a) * edge) * (edge / 110) ** b - (100 * b - (1 + b) * edge) * (edge / 110) ** a) / (a - b)
    put = PUT | {"maturity": math.inf, "exercise": "american"}
    assert agree(truth_contracts.option(put, FLAT | {"jumps": KOU}, [110], 10 * AIM), right)


def test_ruin_against_a_barrier_that_jumps_cross():
    """The log of a price with downward jumps is an insurer's surplus."""
    market = FLAT | {"rate": 0.0, "dividend_yield": 0.0, "jumps": KOU | {"up_probability": 0.0}}
    touch = PUT | {"strike": 50, "knock_out_below": 80, "rebate": 100}
    chance, _ = Insurer(2 / 8 - 0.045, 2.0, 1 / 7, 0.3).ruin(np.log([1.25]), 1.0)
    assert agree(truth_contracts.option(touch, market, [100], AIM), 100 * chance, 1e-6)


def test_ruin_without_noise_against_asmussen_s_integral():
    def integrand(angle, rho=0.8, years=12.5, surplus=1.0):
        root = math.sqrt(rho)
        size = rho * math.exp((2 * root * math.cos(angle) - 1 - rho) * years + surplus * (root * math.cos(angle) - 1))
        phase = surplus * root * math.sin(angle)
        return size * (math.cos(phase) - math.cos(phase + 2 * angle)) / (1 + rho - 2 * root * math.cos(angle))

    ruin, ever = partial(Insurer(1.25, 1.0, 1.0).ruin, np.ones(1)), 0.8 * math.exp(-0.2)
    assert agree(ruin(math.inf), ever, 0) and agree(ruin(10.0), ever - quad(integrand, 0, math.pi)[0] / math.pi, 0)


def test_exits_against_images():
    figures = exit_figures(lambda x: 0.3, lambda x: 0.5, -1.0, 0.6, 0.1, 500)
    assert figures["chance"] == pytest.approx(math.expm1(-2.4 * 1.1) / math.expm1(-2.4 * 1.6), abs=1e-10)
    alive = quad(lambda t: Corridor(0.3, 0.5, t, -1.0, 0.6).moment(0.1, 0.0), 0, 60)[0]
    assert figures["exit time"] == pytest.approx(alive, abs=1e-7)
    assert exit_figures(lambda x: 0.3, lambda x: 0.5, -12.0, 0.6, 0.1, 4000)["passage time"] == pytest.approx(0.5 / 0.3)


def test_the_recursion_for_a_sum_against_quantlib():
    dates = [formulas.TODAY + 72 * k for k in range(1, 6)]
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(dates[-1])
    theirs = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, exercise)
    theirs.setPricingEngine(ql.ChoiAsianEngine(formulas.process(100, 0.05, 0.02, 0.3)))
    ours = option_on_sum(Return.over(0.2, FLAT), 5, 1, np.array([5.0]), 1.6)
    assert 20 * math.exp(-0.05) * ours == pytest.approx(theirs.NPV(), abs=1e-5)


def test_payoffs_on_fixings_against_simulation():
    market, random = FLAT | {"jumps": MERTON}, np.random.default_rng(0)
    period, counts = Return.over(0.25, market), random.poisson(0.25, (4, 400_000))
    returns = np.exp(random.normal(period.means[0] - 0.2 * counts, np.sqrt(0.0225 + 0.0225 * counts)))
    prices, floating = returns.cumprod(axis=0), option_on_sum(period.inverse(), 3, -1, np.array([3.0]), 1.6)
    for ours, samples in (
        (period.mean**4 * floating / 4, np.maximum(prices[-1] - prices.mean(axis=0), 0)),
        (mean_extreme(1, 1.0, 4, market), np.maximum(prices.max(axis=0), 1)),
        (mean_extreme(-1, 1.0, 4, market), np.minimum(prices.min(axis=0), 1)),
        (floored_sum(period, 4, -0.05, 0.1, 0.08, 500), np.maximum(np.clip(returns - 1, -0.05, 0.1).sum(axis=0), 0.08)),
    ):
        assert ours == pytest.approx(samples.mean(), abs=4 * samples.std() / math.sqrt(samples.size))


def test_fourier_where_the_variance_has_no_mean_reversion_under_the_stock_s_measure():
    """κ < ρ ξ. The value is that of QuantLib's analytic engine."""
    market = {"model": "heston", "rate": 0.02691, "dividend_yield": 0.04049, "volatility": 1.033}
    market |= {"reversion_speed": 0.7673, "level": 0.1062, "correlation": 0.95}
    assert european("call", 100, 0.3531, market, (90.1225, 0.1521)) == pytest.approx(5.224583, abs=1e-5)
