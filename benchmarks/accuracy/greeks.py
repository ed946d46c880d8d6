"""Greeks and boundaries of random American options and loans, against differences of QuantLib's QdFp prices.

python -m benchmarks.accuracy.greeks [--seed N] [--count N]
"""

import argparse
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import QuantLib as ql

import stockloan_fem as sl

STRIKE = 100.0
#: A figure may be off by this part of itself, plus this much.
ALLOWED = {
    "delta": (0.0, 2e-4),
    "gamma": (5e-3, 1e-5),
    "theta": (5e-3, 1e-3),
    "vega": (5e-3, 1e-2),
    "rho": (5e-3, 1e-2),
    "boundary": (5e-4, 0.0),
}
DOUBT = 0.02  # of that: the truth's own
NEAREST = 0.004  # standard deviations from the boundary; closer in, the truth's differences would cross it


@dataclass(frozen=True)
class Case:
    """A loan whose lender keeps the dividends is a call, in money that grows at the loan's rate."""

    sign: int  # +1 for a call
    days: int
    rate: float  # less the loan's
    dividend_yield: float
    volatility: float
    loan_rate: float | None = None
    spot: float = STRIKE

    @property
    def deviation(self) -> float:
        return min(self.volatility * math.sqrt(self.days / 360), 0.7)

    def point(self, greeks: Sequence[str]) -> sl.Point:
        rate, years = self.rate + (self.loan_rate or 0.0), self.days / 360
        market = sl.BlackScholes(rate=rate, dividend_yield=self.dividend_yield, volatility=self.volatility)
        contract: sl.Option | sl.StockLoan
        if self.loan_rate is None:
            right = "call" if self.sign > 0 else "put"
            contract = sl.Option(right=right, strike=STRIKE, maturity=years, exercise="american")
        else:
            contract = sl.StockLoan(principal=STRIKE, loan_rate=self.loan_rate, maturity=years, dividends="lender")
        return sl.price(contract, market, at=[self.spot], greeks=greeks).points[0]

    def value(self, spot: float = 0.0, rate: float = 0.0, volatility: float = 0.0, pace: float = 1.0) -> float:
        """With these changes. A faster `pace` of time is a longer life, which need not be in whole days."""
        today, days = ql.Date(1, 1, 2020), ql.Actual360()
        ql.Settings.instance().evaluationDate = today
        rates = (self.dividend_yield, self.rate + rate)
        curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, pace * r, days)) for r in rates]
        flat = ql.BlackConstantVol(today, ql.NullCalendar(), math.sqrt(pace) * (self.volatility + volatility), days)
        quote = ql.QuoteHandle(ql.SimpleQuote(self.spot + spot))
        process = ql.BlackScholesMertonProcess(quote, *curves, ql.BlackVolTermStructureHandle(flat))
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if self.sign > 0 else ql.Option.Put, STRIKE)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + self.days))
        option.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))
        return float(option.NPV())

    def boundary(self) -> float:
        """The root of the gap is nearly straight, and is followed to zero from just outside."""

        def gap(spot: float) -> float:
            return self.value(spot - self.spot) - self.sign * (spot - STRIKE)

        held, stopped = 0.0, 6.0
        while stopped - held > 1e-3 * self.deviation:
            middle = (held + stopped) / 2
            held, stopped = (middle, stopped) if gap(STRIKE * math.exp(self.sign * middle)) > 1e-5 else (held, middle)
        spots = STRIKE * np.exp(self.sign * (held - self.deviation * np.array([0.01, 0.02, 0.035, 0.05, 0.07])))
        return float(np.polyfit(np.sqrt([gap(spot) for spot in spots]), spots, 3)[-1])

    def greeks(self, distance: float) -> dict[str, float]:
        """With steps that stay short of a boundary so many standard deviations away."""
        value, part = self.value(), min(distance / 10, 2e-3)
        h, dv = min(distance / 4, 0.01) * self.deviation * self.spot, part * self.volatility
        dr = 0.3 * part * min(self.dividend_yield if self.sign > 0 else self.rate, 0.02)
        up, down = self.value(h), self.value(-h)
        delta = (up - down) / (2 * h)
        theta = (self.value(pace=1 - part) - self.value(pace=1 + part)) / (2 * part * self.days / 360)
        return {
            "delta": delta,
            "gamma": (up - 2 * value + down) / h**2,
            "theta": theta + (self.loan_rate or 0.0) * (value - self.spot * delta),
            "vega": (self.value(volatility=dv) - self.value(volatility=-dv)) / (2 * dv),
            "rho": (self.value(rate=dr) - self.value(rate=-dr)) / (2 * dr),
        }


def sample(seed: int, count: int) -> Iterator[tuple[Case, dict[str, float]]]:
    """Puts, calls and loans. A third each lie beside the boundary, within a deviation of it, and around the strike."""
    random = np.random.default_rng(seed)
    for index in range(count):
        days = round(360 * math.exp(random.uniform(math.log(0.05), math.log(8))))
        volatility, cost, other = random.uniform(0.1, 0.6), random.uniform(0.005, 0.1), random.uniform(0.001, 0.08)
        case = (
            Case(-1, days, cost, other * (random.random() < 0.5), volatility),
            Case(1, days, other, cost, volatility),
            Case(1, days, other - 0.1, cost, volatility, loan_rate=0.1),
        )[index // 3 % 3]
        boundary = case.boundary()
        from_strike = case.sign * math.log(boundary / STRIKE) / case.deviation
        beside = math.exp(random.uniform(math.log(NEAREST), math.log(0.1)))
        distance = (beside, random.uniform(0.1, 1), max(abs(from_strike + random.normal()), NEAREST))[index % 3]
        case = replace(case, spot=boundary * math.exp(-case.sign * distance * case.deviation))
        yield case, case.greeks(distance) | {"boundary": boundary}


def ratios(point: sl.Point, truth: dict[str, float]) -> dict[str, tuple[float, float]]:
    """Each figure's error, as a part of what is allowed and of its estimate."""
    estimates = dict(point.greek_errors or {}) | ({"boundary": point.boundary_error} if point.boundary_error else {})
    found = {}
    for name, estimate in estimates.items():
        error, allowed = abs(getattr(point, name) - truth[name]), ALLOWED[name][0] * abs(truth[name]) + ALLOWED[name][1]
        found[name] = error / allowed, error / (estimate + DOUBT * allowed)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=3)
    parser.add_argument("--count", type=int, default=135)
    options = parser.parse_args()
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in ALLOWED}
    for case, truth in sample(options.seed, options.count):
        # Vega and rho may refine further, which the other figures must do without.
        plain = ratios(case.point(()), truth)
        for name, pair in (ratios(case.point(("vega", "rho")), truth) | plain).items():
            found[name].append(pair)
            if pair[0] > 1 or pair[1] > 3:
                print(f"{name} is off by {pair[0]:.2f} allowances and {pair[1]:.2f} estimates in {case}", flush=True)
    print("| Figure | Cases | Within allowance | Worst error / allowance | Under estimate | Worst error / estimate |")
    for name, pairs in found.items():
        columns = [f"{(row <= 1).mean():.1%} | {row.max():.2f}" for row in np.transpose(pairs)]
        print(f"| {name} | {len(pairs)} | {' | '.join(columns)} |")


if __name__ == "__main__":
    main()
