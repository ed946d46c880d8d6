"""Events that move the states, written as users' problems without hints."""

import math
from functools import partial
from typing import Any

import numpy as np

import stockloan_fem as sl
from benchmarks.accuracy import truth_contracts
from benchmarks.accuracy.combined import draws
from benchmarks.accuracy.combined.draws import SIZE, Case, Draw, exact, from_problem, stock, two_resolutions
from benchmarks.accuracy.truth_contracts import larger, moved
from benchmarks.accuracy.truth_fixings import Return, floored_sum, mean_extreme, option_on_sum
from benchmarks.accuracy.truth_fourier import Array, Keys
from benchmarks.accuracy.truth_switching import Claim

RECORD = sl.State("A", at_upper=sl.Slope(0.0))


def _market(draw: Draw) -> Keys:
    market = draws.quiet_market(draw) if draw.chance(0.12) else draws.ordinary_market(draw)
    jumping = market["volatility"] > 0.1 and draw.chance(0.2)
    return market | ({"jumps": draws.jumps(draw, (0.1, 1.5), "lognormal")} if jumping else {})


def _schedule(draw: Draw, *counts: int) -> tuple[float, int, list[float]]:
    """The maturity, the number of fixings, and their times, the last of which is the maturity."""
    T, count = draw.choice(0.25, 0.5, 1.0, 1.0, 2.0, 3.0), draw.choice(*counts)
    return T, count, [T * (k / count) for k in range(1, count + 1)]


def discrete_asian(draw: Draw) -> Case:
    """The second state is the sum or the average of the fixings so far. The strike is fixed, or is the average."""
    market = _market(draw)
    T, count, times = _schedule(draw, 2, 4, 6, 12, *(() if "jumps" in market else (12, 26)))
    record, floating, sign = draw.choice("sum", "average"), draw.chance(0.25), draw.choice(1, -1)
    past = 0 if floating else draw.choice(0, 0, 3)
    forward = math.exp((market["rate"] - market["dividend_yield"]) * T / 2)
    S, total = np.array(draws.spots(draw, draws.spread(market, T) / 2, SIZE / forward)), past * draw.uniform(90, 110)

    def fixing(number: int, after: Any, t: float, S: Array, A: Array) -> Array:
        return after(S, A + S if record == "sum" else A + (S - A) / number)

    def payoff(t: float, S: Array, A: Array) -> Array:
        average = A / (past + count) if record == "sum" else A
        return np.maximum(sign * (S - average if floating else average - SIZE), 0.0)

    def values(fineness: float) -> Array:
        period = Return.over(T / count, market)
        if floating:  # seen from the last price, the earlier ones are a sum of the same form
            ratio = option_on_sum(period.inverse(), count - 1, -sign, np.array([count - 1.0]), fineness)
            return S * math.exp(-market["dividend_yield"] * T) * ratio / count
        ratio = option_on_sum(period, count, sign, (SIZE * (past + count) - total) / S, fineness)
        return S * math.exp(-market["rate"] * T) * ratio / (past + count)

    events = [sl.Event(t, partial(fixing, past + k + 1)) for k, t in enumerate(times)]
    at = [(spot, total if record == "sum" else total / max(past, 1)) for spot in S.tolist()]
    terms = {"market": market, "T": T, "fixings": count, "past": past, "record": record, "floating": floating}
    problem = partial(stock, market, RECORD, maturity=T, payoff=payoff, events=events)
    return from_problem(terms | {"sign": sign}, problem, at, two_resolutions(values, 1.2, 1.6))


def forward_start(draw: Draw) -> Case:
    """The strike is set on a date to a part of the price. An American one may be exercised from then on."""
    market, T, sign, american = _market(draw), draw.log_uniform(0.3, 4.0), draw.choice(1, -1), draw.chance(0.3)
    (start,), S = draw.times(T, 1), np.array(draws.spots(draw, 0.3))
    part = draw.choice(1.0, draws.rounded(math.exp(draws.spread(market, T - start) * draw.uniform(-0.7, 0.7))))
    keys: Keys = {"maturity": T, "payoff": lambda t, S, A: np.maximum(sign * (S - A), 0.0)}
    keys["events"] = [sl.Event(start, lambda after, t, S, A: after(S, part * S))]
    if american:
        keys["lower"] = lambda t, S, A: np.maximum(sign * (S - A), 0.0) * (t > start)

    def truth(aim: float) -> tuple[Array, Array]:
        shares = S * math.exp(-market["dividend_yield"] * start)
        if not american:
            later = math.exp(-market["rate"] * (T - start)) * Return.over(T - start, market).option(sign, part)
            return shares * later, draws.EXACT * shares
        contract = {"right": "call" if sign > 0 else "put", "strike": part, "maturity": T - start}
        later, doubt = truth_contracts.option(contract | {"exercise": "american"}, market, [1.0], aim / S.max())
        return shares * later, shares * doubt

    unset = draw.choice(0.0, SIZE)
    terms = {"market": market, "T": T, "start": start, "part": part, "sign": sign, "american": american}
    return from_problem(terms, partial(stock, market, RECORD, **keys), [(spot, unset) for spot in S.tolist()], truth)


def cliquet(draw: Draw) -> Case:
    """Each period's return is paid within a floor and a cap, or summed for a guarantee. A ratchet pays each rise."""
    market, (T, count, times) = _market(draw), _schedule(draw, 2, 4, 6, 12)
    style, period = draw.choice("return", "guarantee", "ratchet"), Return.over(T / count, market)
    floor, cap = draw.choice(0.0, draw.uniform(-0.1, 0.0)), draw.uniform(0.01, 0.12)
    terms, discounts = (
        {"market": market, "T": T, "periods": count, "style": style},
        np.exp(-market["rate"] * np.array(times)),
    )

    def problem(record: sl.State | None, fixing: Any, payoff: Any = 0.0) -> Any:
        return partial(stock, market, record, maturity=T, payoff=payoff, events=[sl.Event(t, fixing) for t in times])

    if style == "ratchet":  # the second state is the last fixing
        rises = float(period.option(1, 1.0)) * discounts @ period.mean ** np.arange(count)
        at = [(S, S) for S in draws.spots(draw, 0.2)]
        ratchet = problem(RECORD, lambda after, t, S, A: after(S, S) + np.maximum(S - A, 0.0))
        return from_problem(terms, ratchet, at, exact(lambda point: point[0] * rises, at))
    terms |= {"floor": floor, "cap": cap}
    if style == "return":  # the one state is the price over its last fixing
        coupon = floor + period.option(1, 1 + floor) - period.option(1, 1 + cap)
        paid = problem(None, lambda after, t, X: after(np.ones_like(X)) + SIZE * np.clip(X - 1, floor, cap))
        return from_problem(terms, paid, [1.0], exact(lambda _: SIZE * coupon * discounts.sum(), [1.0]))
    guarantee = draw.uniform(0.0, 0.4 * count * cap)
    summed = problem(
        sl.State("A", lower=-math.inf, at_lower=sl.Slope(0.0), at_upper=sl.Slope(0.0)),
        lambda after, t, X, A: after(np.ones_like(X), A + np.clip(X - 1, floor, cap)),
        lambda t, X, A: SIZE * np.maximum(A, guarantee),
    )
    mean = partial(floored_sum, period, count, floor, cap, guarantee)
    truth = two_resolutions(lambda cells: [SIZE * discounts[-1] * mean(cells)], 1500, 4000)
    return from_problem(terms | {"guarantee": guarantee}, summed, [(1.0, 0.0)], truth)


def discrete_lookback(draw: Draw) -> Case:
    """It pays the distance of the last price from the highest or the lowest fixing."""
    market, (T, count, times) = _market(draw), _schedule(draw, 2, 4, 6, 12, 26)
    sign, states = draw.choice(1, -1), draw.choice(1, 2)
    extreme = np.maximum if sign > 0 else np.minimum
    r, q = market["rate"], market["dividend_yield"]
    share = sign * (math.exp(-r * T) * mean_extreme(sign, T, count, market) - math.exp(-q * T))
    terms = {"market": market, "T": T, "fixings": count, "sign": sign}
    if states == 2:
        events = [sl.Event(t, lambda after, t, S, A: after(S, extreme(A, S))) for t in times]
        problem = partial(stock, market, RECORD, maturity=T, payoff=lambda t, S, A: sign * (A - S), events=events)
        at = [(S, S) for S in draws.spots(draw, 0.2)]
        return from_problem(terms, problem, at, exact(lambda point: point[0] * share, at))

    def fixing(after: Any, t: float, X: Array) -> Array:
        """X is the price over the extreme, and the value is that for an extreme of 100."""
        return extreme(X, 1.0) * after(np.minimum(X, 1.0) if sign > 0 else np.maximum(X, 1.0))

    events = [sl.Event(t, fixing) for t in times]
    problem = partial(stock, market, maturity=T, payoff=lambda t, X: sign * SIZE * (1 - X), events=events)
    return from_problem(terms, problem, [1.0], exact(lambda _: SIZE * share, [1.0]))


def strike_reset(draw: Draw) -> Case:
    """On each date an option that is out of the money is struck afresh. The truth is in the one state S / strike."""
    market, T, sign, american = _market(draw), draw.log_uniform(0.3, 4.0), draw.choice(1, -1), draw.chance(0.4)
    times, S = draw.times(T, draw.choice(1, 1, 2, 4)), draws.spots(draw, draws.spread(market, T) / 2)
    better = np.minimum if sign > 0 else np.maximum

    def gain(t: float, S: Array, A: Array) -> Array:
        return np.maximum(sign * (S - A), 0.0)

    def reset(x: Array, values: Array) -> Array:
        return better(x, 1.0) * moved(claim, x, values, x / better(x, 1.0))

    exercise = (lambda x, y: sign * (x - 1)) if american else None
    claim = Claim(T, lambda x, y: gain(T, x, 1.0), exercise, dates=dict.fromkeys(times, reset))
    events = [sl.Event(t, lambda after, t, S, A: after(S, better(A, S))) for t in times]
    problem = partial(stock, market, RECORD, maturity=T, payoff=gain, lower=gain if american else None, events=events)
    terms = {"market": market, "T": T, "resets": times, "sign": sign, "american": american}
    return from_problem(terms, problem, [(spot, SIZE) for spot in S], draws.by_differences(market, claim, S, [1.0]))


def large_dividend(draw: Draw) -> Case:
    """A payout of 15% to 70% of the price, in the market or as the user's own event."""
    market, contract = _market(draw), draws.option(draw, draw.choice("european", "american"))
    T, sign = contract["maturity"], 1 if contract["right"] == "call" else -1
    paid = draws.dividends(draw, T, (0.15, 0.7))
    ((key, payments),) = paid.items()
    cash = key == "cash_dividends"
    struck = SIZE + sum(a for _, a in payments) if cash else SIZE / math.prod(1 - a for _, a in payments)
    at = draws.spots(draw, draws.spread(market, T), draw.choice(SIZE, struck, struck))
    built_in = draws.from_tables(contract, market | paid, at)
    if draw.chance(0.3):
        return built_in

    def payoff(t: float, S: Array) -> Array:
        return np.maximum(sign * (S - SIZE), 0.0)

    def drop(amount: float, after: Any, t: float, S: Array) -> Array:
        return after(np.maximum(S - amount, 0.0) if cash else (1 - amount) * S)

    keys = {"lower": payoff} if contract["exercise"] == "american" else {}
    events = [sl.Event(t, partial(drop, amount)) for t, amount in payments]
    problem = partial(stock, market, maturity=T, payoff=payoff, events=events, **keys)
    return from_problem(built_in.terms | {"own events": True}, problem, at, built_in.truth)


def savings_plan(draw: Draw) -> Case:
    """A fund is paid into at the start of each period, from nothing or from little, and a sum is guaranteed."""
    market, T, count = _market(draw), draw.choice(1.0, 3.0, 5.0, 10.0), draw.choice(3, 5, 10, 20)
    premium, guarantee, sign = SIZE / count, draw.uniform(80, 130), draw.choice(1, -1)
    events = [sl.Event(T * k / count, lambda after, t, S: after(S + premium)) for k in range(count)]

    def values(fineness: float) -> Array:
        ratio = option_on_sum(Return.over(T / count, market), count, sign, np.array([guarantee / premium]), fineness)
        return premium * math.exp(-market["rate"] * T) * ratio

    keys: Keys = {"maturity": T, "payoff": lambda t, S: np.maximum(sign * (S - guarantee), 0.0)}
    empty = draw.chance(0.5)  # or else the first premium is in the fund already
    problem = partial(stock, market, events=events if empty else events[1:], **keys)
    terms = {"market": market, "T": T, "premiums": count, "guarantee": guarantee, "sign": sign}
    return from_problem(terms, problem, [0.0 if empty else premium], two_resolutions(values, 1.2, 1.6))


def withdrawals(draw: Draw) -> Case:
    """A fund pays a fixed sum on each date even once it is empty, and what is left at the end. It may be
    surrendered on those dates for a fee."""
    market, T, count = draws.ordinary_market(draw), draw.choice(3.0, 5.0, 10.0), draw.choice(3, 5, 10)
    amount, kept, at = 1 / count, draw.choice(0.0, draw.uniform(0.9, 0.99)), draws.spots(draw, 0.2)
    times = [T * k / count for k in range(1, count)]

    def on_date(x: Array, values: Array) -> Array:
        return larger(x, moved(claim, x, values, x - amount) + amount, kept * x)

    def withdraw(after: Any, t: float, S: Array) -> Array:
        return np.maximum(after(np.maximum(S - SIZE * amount, 0.0)) + SIZE * amount, kept * S)

    claim = Claim(T, lambda x, y: np.maximum(x, amount), dates=dict.fromkeys(times, on_date))
    keys: Keys = {"maturity": T, "payoff": lambda t, S: np.maximum(S, SIZE * amount)}
    problem = partial(stock, market, events=[sl.Event(t, withdraw) for t in times], **keys)
    terms = {"market": market, "T": T, "withdrawals": count, "kept on surrender": kept}
    return from_problem(terms, problem, at, draws.by_differences(market, claim, at, [amount]))
