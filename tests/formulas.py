"""Outside truth for the tests: closed forms and QuantLib."""

import numpy as np
import QuantLib as ql
from scipy.stats import norm

TODAY, DAYS = ql.Date(1, 1, 2020), ql.Actual360()


def black_scholes(right, S, K, T, r, q, sigma):
    sign, S = (1 if right == "call" else -1), np.asarray(S, float)
    spread = sigma * np.sqrt(T)
    d1 = (np.log(S / K) + (r - q) * T) / spread + spread / 2
    share, cash = S * np.exp(-q * T), K * np.exp(-r * T)
    first, second = norm.cdf(sign * d1), norm.cdf(sign * (d1 - spread))
    return {
        "value": sign * (share * first - cash * second),
        "delta": sign * np.exp(-q * T) * first,
        "gamma": np.exp(-q * T) * norm.pdf(d1) / (S * spread),
        "theta": -share * norm.pdf(d1) * sigma / (2 * np.sqrt(T)) + sign * (q * share * first - r * cash * second),
        "vega": share * norm.pdf(d1) * np.sqrt(T),
        "rho": sign * T * cash * second,
    }


def curve(rate):
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def quote(value):
    return ql.QuoteHandle(ql.SimpleQuote(value))


def vanilla(right, K, T, exercise):
    end = TODAY + round(360 * T)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if right == "call" else ql.Option.Put, K)
    return ql.VanillaOption(
        payoff, ql.AmericanExercise(TODAY, end) if exercise == "american" else ql.EuropeanExercise(end)
    )


def process(S, r, q, sigma):
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, DAYS))
    return ql.BlackScholesMertonProcess(quote(S), curve(q), curve(r), volatility)


def american(right, S, K, T, r, q, sigma):
    option, engine = vanilla(right, K, T, "american"), ql.QdFpAmericanEngine
    option.setPricingEngine(engine(process(S, r, q, sigma), engine.highPrecisionScheme()))
    return option.NPV()


def heston_model(market, S, v):
    return ql.HestonModel(
        ql.HestonProcess(
            curve(market.rate), curve(market.dividend_yield), quote(S), v,
            market.reversion_speed, market.level, market.volatility, market.correlation,
        )
    )  # fmt: skip


def cash_or_nothing(S, K, T, r, q, sigma):
    """1, paid at T if the stock is then above K."""
    spread = sigma * np.sqrt(T)
    return np.exp(-r * T) * norm.cdf((np.log(S / K) + (r - q) * T) / spread - spread / 2)


def knock_out(right, S, K, barrier, rebate, T, r, q, sigma):
    """By the method of images, in logarithms so that a small volatility does not overflow."""
    side, sign = (1 if barrier < S else -1), (1 if right == "call" else -1)
    spread, distance, mu = sigma * np.sqrt(T), np.log(barrier / S), (r - q) / sigma**2 - 0.5

    def beyond(level, image):
        """The payoff's formula over the final prices past `level`, on the side on which the option lives."""
        d = (2 * image * distance + np.log(S / level)) / spread + mu * spread
        share = S * np.exp(-q * T + image * (2 * mu + 2) * distance + norm.logcdf(side * (d + spread)))
        return sign * (share - K * np.exp(-r * T + image * 2 * mu * distance + norm.logcdf(side * d)))

    def alive_past(level):
        return beyond(level, 0) - beyond(level, 1)

    strike = K if side * (K - barrier) > 0 else barrier
    option = alive_past(strike) if side == sign else alive_past(barrier) - alive_past(strike)
    root = np.sqrt(mu**2 + 2 * r / sigma**2)
    logs = [(mu + k) * distance + norm.logcdf(side * (distance / spread + k * spread)) for k in (root, -root)]
    return option + rebate * np.exp(logs).sum()
