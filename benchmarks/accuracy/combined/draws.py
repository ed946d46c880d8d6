"""A case, and the random markets and contracts that the kinds of case share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import stockloan_fem as sl
from benchmarks.accuracy import truth_contracts
from benchmarks.accuracy.truth_fourier import Array, Keys
from benchmarks.accuracy.truth_switching import Claim
from stockloan_fem.io.cases.case import build_case

SIZE = 100.0  # of every strike and principal
EXACT = 1e-10  # the doubt in a closed form, as a part of the scale

#: Takes the doubt to aim for, and returns the right values and their doubts.
type Truth = Callable[[float], tuple[Any, Any]]


@dataclass(frozen=True)
class Case:
    terms: Keys  # all that was drawn
    subjects: Sequence[Callable[[], tuple]]  # each makes the arguments of one price: one for each regime
    at: Sequence[Any]
    truth: Truth
    scale: float = SIZE
    tolerances: Sequence[float | None] = ()  # to draw from, in place of the study's


class Draw:
    """Numbers have four digits, so that a case can be read and typed."""

    def __init__(self, seed: Sequence[int]) -> None:
        self._random = np.random.default_rng(seed)

    def uniform(self, low: float, high: float) -> float:
        return rounded(self._random.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        return rounded(low * (high / low) ** self._random.random())

    def choice[T](self, *options: T) -> T:
        return options[self._random.integers(len(options))]

    def chance(self, probability: float) -> bool:
        return self._random.random() < probability

    def times(self, maturity: float, count: int) -> list[float]:
        """One in each of so many equal parts of the life."""
        return [rounded(maturity * (k + self.uniform(0.1, 0.9)) / count) for k in range(count)]


def rounded(number: float, digits: int = 4) -> float:
    return float(f"{number:.{digits}g}")


def ordinary_market(draw: Draw) -> Keys:
    rate, paid, volatility = draw.uniform(0.005, 0.09), draw.uniform(0.0, 0.05), draw.uniform(0.12, 0.5)
    return {"model": "black-scholes", "rate": rate, "dividend_yield": paid, "volatility": volatility}


def quiet_market(draw: Draw) -> Keys:
    """A managed currency: little volatility, and a carry of either sign."""
    low = draw.uniform(0.002, 0.04)
    high = rounded(low + draw.uniform(0.03, 0.2))
    rate, paid = draw.choice((high, low), (high, low), (low, high))
    return {"model": "black-scholes", "rate": rate, "dividend_yield": paid, "volatility": draw.log_uniform(0.005, 0.05)}


def switching_market(draw: Draw) -> Keys:
    regimes, speed = range(draw.choice(2, 2, 3)), draw.log_uniform(0.1, 12.0)
    return {
        "model": "regime-switching",
        "rate": [draw.uniform(0.005, 0.12) for _ in regimes],
        "dividend_yield": [draw.uniform(0.0, 0.06) for _ in regimes],
        "volatility": [draw.log_uniform(0.06, 0.6) for _ in regimes],
        "switching_rates": [[rounded(speed * draw.uniform(0.2, 1.0)) * (i != j) for j in regimes] for i in regimes],
    }


def jumps(draw: Draw, intensities: tuple[float, float] = (0.1, 4.0), law: str | None = None) -> Keys:
    """The more frequent, the smaller."""
    intensity = draw.log_uniform(*intensities)
    size = 0.3 / math.sqrt(max(intensity, 1.0))
    keys = {"law": law or draw.choice("lognormal", "double-exponential"), "intensity": intensity}
    if keys["law"] == "lognormal":
        return keys | {"mean": draw.uniform(-size, size / 3), "deviation": draw.uniform(size / 8, size)}
    decays = {"up_decay": draw.uniform(1.5 / size, 6 / size), "down_decay": draw.uniform(1 / size, 5 / size)}
    return keys | {"up_probability": draw.uniform(0.1, 0.6)} | decays


def spread(market: Keys, years: float) -> float:
    """About a standard deviation of the log of the price."""
    variance = np.mean(np.square(market["volatility"]))
    if law := market.get("jumps"):
        normal = law["law"] == "lognormal"
        variance += law["intensity"] * (
            law["mean"] ** 2 + law["deviation"] ** 2 if normal else 2 / law["down_decay"] ** 2
        )
    return math.sqrt(variance * years)


def option(draw: Draw, exercise: str = "european", years: tuple[float, float] = (0.1, 3.0)) -> Keys:
    T = draw.log_uniform(*years)
    keys = {"type": "option", "right": draw.choice("call", "put"), "strike": SIZE, "maturity": T, "exercise": exercise}
    return keys | ({"exercise_dates": draw.times(T, draw.choice(2, 4, 8))} if exercise == "bermudan" else {})


def spots(draw: Draw, width: float, centre: float = SIZE) -> list[float]:
    """One, two or three, within this much of the centre in the log."""
    count, width = draw.choice(1, 2, 3), min(width, 0.5)
    return sorted(rounded(centre * math.exp(draw.uniform(-width, width)), 6) for _ in range(count))


def barriers(draw: Draw, at: Sequence[float], gaps: tuple[float, float]) -> Keys:
    """Below the spots, above them or both, by a gap in the log, and often with a rebate."""
    below, above = (rounded(S * math.exp(side * draw.log_uniform(*gaps)), 7) for S, side in ((at[0], -1), (at[-1], 1)))
    low, high = {"knock_out_below": below}, {"knock_out_above": above}
    return draw.choice(low, low, high, high, low | high) | {"rebate": draw.choice(0.0, draw.uniform(0.5, 8.0))}


def dividends(draw: Draw, years: float, sizes: tuple[float, float]) -> Keys:
    """Up to three, in cash or as parts of the price, which come to about one of these `sizes` in all."""
    times, total = draw.times(years, draw.choice(1, 1, 2, 3)), draw.uniform(*sizes)
    key, unit = draw.choice(("cash_dividends", SIZE), ("proportional_dividends", 1.0))
    return {key: [[t, rounded(unit * total / len(times))] for t in times]}


def exact(formula: Callable[[Any], float], at: Sequence[Any], scale: float = SIZE) -> Truth:
    return lambda aim: ([formula(point) for point in at], EXACT * scale)


def two_resolutions(values: Callable[[Any], Any], coarse: float, fine: float, scale: float = SIZE) -> Truth:
    """For a method that converges so fast that the change bounds what is left."""

    def truth(aim: float) -> tuple[Array, Array]:
        best = np.asarray(values(fine))
        return best, np.abs(best - values(coarse)) + EXACT * scale

    return truth


def by_differences(market: Keys, claim: Claim, at: Sequence[float], corners: Sequence[float]) -> Truth:
    """For a claim whose prices and value are in units of `SIZE`."""
    value = partial(truth_contracts.value, truth_contracts.dynamics_of(market), claim, np.divide(at, SIZE), corners)
    return lambda aim: tuple(SIZE * part for part in value(aim / SIZE))


def todays(market: Keys) -> list[Keys]:
    """The keys that make each regime today's."""
    return [{"regime": k + 1} for k in range(len(market.get("switching_rates", ())))] or [{}]


def from_tables(contract: Keys, market: Keys, at: Sequence[Any], truth: Truth | None = None) -> Case:
    """A built-in contract, priced from each regime. Its truth is by finite differences unless one is given."""

    def subject(today: Keys) -> tuple:
        case = build_case({"contract": contract, "market": market | today, "report": {"at": at}})
        return case.contract, case.market

    differences = truth_contracts.option if contract["type"] == "option" else truth_contracts.loan
    truth = truth or partial(differences, contract, market, at)
    return Case(
        {"contract": contract, "market": market}, [partial(subject, today) for today in todays(market)], at, truth
    )


def from_problem(terms: Keys, problem: Callable[[], sl.Problem], at: list, truth: Truth, scale: float = SIZE) -> Case:
    return Case(terms, [lambda: (problem(),)], at, truth, scale)


def stock(market: Keys, record: sl.State | None = None, **keys: Any) -> sl.Problem:
    """A stock as a user writes it, without hints. The `record` is a second state, which only events move."""
    carry, sigma = market["rate"] - market["dividend_yield"], market["volatility"]
    problem = {"states": [sl.State("S", at_upper=sl.Slope(0.0))], "discount": market["rate"], "scale": SIZE}
    if record:
        problem["states"].append(record)
        problem |= {"drift": lambda t, S, A: (carry * S, 0.0), "volatility": lambda t, S, A: (sigma * S, 0.0)}
    else:
        problem |= {"drift": lambda t, S: carry * S, "volatility": lambda t, S: sigma * S}
    if law := market.get("jumps"):
        problem["jumps"] = sl.Jumps(law["intensity"], partial(_density, law))
    return sl.Problem(**problem | keys)


def _density(law: Keys, z: Array) -> Array:
    if law["law"] == "lognormal":
        return np.exp(-(((z - law["mean"]) / law["deviation"]) ** 2) / 2) / (law["deviation"] * math.sqrt(2 * math.pi))
    chance, up, down = law["up_probability"], law["up_decay"], law["down_decay"]
    return np.where(z >= 0, chance * up * np.exp(-up * np.abs(z)), (1 - chance) * down * np.exp(-down * np.abs(z)))
