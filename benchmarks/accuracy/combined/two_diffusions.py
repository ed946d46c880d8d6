"""Barriers, jumps, early exercise and strong correlations where two states diffuse."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

import stockloan_fem as sl
from benchmarks.accuracy import truth_contracts
from benchmarks.accuracy.combined import draws
from benchmarks.accuracy.combined.draws import SIZE, Case, Draw, from_problem, from_tables, rounded
from benchmarks.accuracy.truth_fourier import Array, Keys, european
from benchmarks.peers import adi_heston

#: Down to the default, as the error of splitting the operator shows at tight tolerances.
TIGHT = 1e-3, 1e-4, None, None


def heston_barrier(draw: Draw) -> Case:
    """Without carry or correlation, a knock-out is two plain options, by Carr, Ellis and Gupta's put-call symmetry."""
    rate, contract = draw.uniform(0.0, 0.06), draws.option(draw, years=(0.1, 2.0))
    market = {"model": "heston", "rate": rate, "dividend_yield": rate, "reversion_speed": draw.uniform(0.5, 4.0)}
    market |= {"level": draw.uniform(0.02, 0.12), "volatility": draw.uniform(0.2, 0.9), "correlation": 0.0}
    T, v, right = contract["maturity"], draw.uniform(0.02, 0.12), contract["right"]
    side, other, key = (-1, "put", "knock_out_below") if right == "call" else (1, "call", "knock_out_above")
    width = math.sqrt(v * T)
    contract[key] = level = rounded(SIZE * math.exp(side * width * draw.uniform(0.05, 1.0)))
    at = [(rounded(level * math.exp(-side * width * draw.log_uniform(0.03, 1.5)), 6), v) for _ in range(2)]

    def values(panels: int) -> list[float]:
        plain = partial(european, years=T, market=market, panels=panels)
        return [plain(right, SIZE, point=p) - SIZE / level * plain(other, level**2 / SIZE, point=p) for p in at]

    return from_tables(contract, market, at, draws.two_resolutions(values, 100, 160))


def _hard_heston(draw: Draw, years: float) -> tuple[Keys, list[tuple[float, float]]]:
    """A market with a correlation of 0.7 to 0.95 in size, in which 2κθ/ξ² is 0.15 to 1, and its points."""
    speed, level, v = draw.uniform(0.5, 5.0), draw.uniform(0.02, 0.16), draw.uniform(0.02, 0.2)
    noise = min(math.sqrt(2 * speed * level / draw.uniform(0.15, 1.0)), 1.5)
    market = draws.ordinary_market(draw) | {"model": "heston", "reversion_speed": speed, "level": level}
    market |= {"volatility": rounded(noise), "correlation": _strong_correlation(draw)}
    return market, [(S, v) for S in draws.spots(draw, math.sqrt(v * years))]


def _strong_correlation(draw: Draw) -> float:
    return draw.choice(-1, -1, 1) * draw.choice(0.95, draw.uniform(0.7, 0.95))


def correlated_european(draw: Draw) -> Case:
    contract = draws.option(draw)
    market, at = _hard_heston(draw, contract["maturity"])
    market |= {"jumps": draws.jumps(draw, (0.1, 2.0))} if draw.chance(0.3) else {}

    def values(panels: int) -> list[float]:
        return [european(contract["right"], SIZE, contract["maturity"], market, point, panels) for point in at]

    return replace(from_tables(contract, market, at, draws.two_resolutions(values, 300, 500)), tolerances=TIGHT)


def correlated_put(draw: Draw) -> Case:
    """An American put. The finite differences err as h² + Δt, so each of their levels has four times the steps."""
    contract = draws.option(draw, "american", (0.1, 2.0)) | {"right": "put"}
    market, at = _hard_heston(draw, contract["maturity"])
    keys = "rate", "dividend_yield", "reversion_speed", "level", "volatility", "correlation"

    def truth(aim: float) -> tuple[Array, Array]:
        found: list[Array] = []
        for level in range(2, 6):
            surface = adi_heston.solve(SIZE, contract["maturity"], *(market[key] for key in keys), level, 4**level * 4)
            found.append(surface.ev(*np.transpose(at)))
            extrapolated = found[1:] + np.diff(found, axis=0) / 3 if level > 3 else None
            if extrapolated is not None and (doubt := np.abs(extrapolated[-1] - extrapolated[-2])).max() < 10 * aim:
                break
        return extrapolated[-1], doubt

    return replace(from_tables(contract, market, at, truth), tolerances=TIGHT)


def exchange(draw: Draw, correlated: bool = False) -> Case:
    """The right to give one stock for another, which may jump. In units of the first it is a call in one state."""
    market, paid, sigma = draws.ordinary_market(draw), draw.uniform(0.0, 0.06), draw.uniform(0.12, 0.45)
    market |= {"jumps": draws.jumps(draw, (0.1, 2.0))} if draw.chance(0.5) else {}
    rho, call = draw.uniform(-0.7, 0.7), draws.option(draw, draw.choice("american", "european"), (0.1, 2.0))
    rho = _strong_correlation(draw) if correlated else rho
    r, own, call["right"] = market["rate"], market["volatility"], "call"
    ratio = market | {"rate": paid, "volatility": math.sqrt(own**2 + sigma**2 - 2 * rho * own * sigma)}
    spots = draws.spots(draw, draws.spread(ratio, call["maturity"]) / 2)

    def gain(t: float, S: Array, A: Array) -> Array:
        return np.maximum(S - A, 0.0)

    problem = partial(
        draws.stock,
        market,
        sl.State("A", at_upper=sl.Slope(0.0)),
        drift=lambda t, S, A: ((r - market["dividend_yield"]) * S, (r - paid) * A),
        volatility=lambda t, S, A: (own * S, sigma * A),
        correlation=rho,
        maturity=call["maturity"],
        payoff=gain,
        lower=gain if call["exercise"] == "american" else None,
    )
    terms = {"contract": call, "market": market, "other stock": {"yield": paid, "volatility": sigma, "rho": rho}}
    return from_problem(terms, problem, [(S, SIZE) for S in spots], partial(truth_contracts.option, call, ratio, spots))
