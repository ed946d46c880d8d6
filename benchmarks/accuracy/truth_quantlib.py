"""American options from QuantLib's integral equation for the exercise boundary."""

import math

import QuantLib as ql

from benchmarks.accuracy.truth_one_factor import Vanilla


def american(option: Vanilla, S: float) -> tuple[float, float]:
    """The value and its change between two resolutions; NaN where the engine refuses."""
    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    # Dates are whole days, so time is rescaled to make the maturity one year.
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x * option.T, days)) for x in (option.r, option.q)
    )
    volatility = ql.BlackConstantVol(today, ql.NullCalendar(), option.sigma * math.sqrt(option.T), days)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(S)), dividend, rate, ql.BlackVolTermStructureHandle(volatility)
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if option.sign > 0 else ql.Option.Put, 1.0)
    contract = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 365))
    values = []
    for scheme in (
        ql.QdFpAmericanEngine.highPrecisionScheme(),
        ql.QdFpLegendreTanhSinhScheme(101, 24, 48, 1e-12),
    ):
        contract.setPricingEngine(ql.QdFpAmericanEngine(process, scheme))
        try:
            values.append(contract.NPV())
        except RuntimeError:  # two exercise boundaries
            return math.nan, math.nan
    return values[1], abs(values[1] - values[0])
