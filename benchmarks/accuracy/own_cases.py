"""A seeded family of users' own problems, each with a formula for its value."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from random import Random
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.special import ndtr

import stockloan_fem as sl
from benchmarks.accuracy import own_curves as curves
from benchmarks.accuracy import own_markets as markets
from benchmarks.accuracy import own_payoffs as payoffs
from benchmarks.accuracy.own_curves import short
from benchmarks.accuracy.own_markets import Law, Market
from benchmarks.accuracy.own_payoffs import INF, Payoff


@dataclass(frozen=True)
class Model:
    story: str
    problem: sl.Problem
    at: list[Any]
    exact: Callable[[Any], float]


@dataclass(frozen=True)
class Case:
    name: str
    kind: str
    model: Model
    tolerance: float  # as a part of the scale


def cases(seed: int, count: int) -> list[Case]:
    """The kinds follow a fixed rota, so a short study has them all. A larger `count` extends the same list."""
    return [_case(Random(f"{seed}/{index}"), index) for index in range(count)]


def _case(rng: Random, index: int) -> Case:
    kind = _ROTA[index % len(_ROTA)]
    model = _with_hints(rng, KINDS[kind][0](rng))
    tolerances = [1e-3, 1e-4, 1e-5, 1e-6] if len(model.problem.states) == 1 else [1e-3, 1e-4, 1e-5]
    return Case(f"{index:03d}-{kind}", kind, model, rng.choice(tolerances))


def _with_hints(rng: Random, model: Model) -> Model:
    """Keep all, some or none of the kinks and of the events that only mark a date."""
    word, share = rng.choice([("all", 1.0), ("some", 0.5), ("no", 0.0), ("no", 0.0)])
    states = [replace(s, kinks=[kink for kink in s.kinks if rng.random() < share]) for s in model.problem.states]
    events = [event for event in model.problem.events if event.before or rng.random() < share]
    problem = replace(model.problem, states=states, events=events)
    return replace(model, story=f"{model.story}; {word} hints", problem=problem)


def _markers(dates: Iterable[float]) -> list[sl.Event]:
    return [sl.Event(date) for date in sorted(dates)]


def _state(rng: Random, market: Market, payoff: Payoff, kinks: Sequence[float] = ()) -> sl.State:
    straight = len(payoff.rows) < 60 and rng.random() < 0.15  # nobody would extrapolate endless stairs
    below, above = (sl.Extrapolate() if straight else sl.Slope(payoff.far_slope(end)) for end in (-INF, INF))
    kinks = sorted({*payoff.kinks, *kinks})
    if market.log:
        return sl.State("S", at_upper=above, kinks=[kink for kink in kinks if kink > 0])
    return sl.State("X", lower=-INF, at_lower=below, at_upper=above, kinks=kinks)


def _european(rng: Random, market: Market, payoff: Payoff, kinks: Sequence[float] = ()) -> Model:
    problem = sl.Problem(
        states=[_state(rng, market, payoff, kinks)],
        maturity=market.T,
        drift=lambda t, x: market.drift(t, x),
        volatility=lambda t, x: market.volatility(t, x),
        discount=(lambda t, x: market.rate.at(t)) if rng.random() < 0.2 or _varies(market.rate) else market.rate.at(0),
        payoff=lambda t, x: payoff.at(x),
        events=_markers(market.dates),
        scale=payoff.size,
    )
    at = [market.centre, market.place(rng.uniform(-0.5, 0.5)), market.place(rng.uniform(-2, 2))]
    at = sorted(set(rng.sample(at, rng.randint(1, 3))))
    return Model(f"{payoff.story}; {market.story}", problem, at, lambda x: _worth(market, payoff, x, market.T))


def _varies(curve: curves.Curve) -> bool:
    return bool(curve.dates) or curve.at(0.0) != curve.at(0.1)


def _worth(market: Market, payoff: Payoff, x: float, t: float) -> float:
    """Today, of a payment at t."""
    return market.discount(t) * market.law(x, t).expect(payoff.pieces)


def _changed(model: Model, story: str, exact: Callable[[Any], float], **terms: Any) -> Model:
    return Model(f"{story}; {model.story}", replace(model.problem, **terms), model.at, exact)


def _payoff(rng: Random) -> Model:
    market = markets.constant(rng)
    return _european(rng, market, payoffs.portfolio(rng, market))


def _curves(rng: Random) -> Model:
    market = markets.with_curves(rng, markets.constant(rng), rng.choice([(1, 0.3, 0.3), (1, 0, 0), (0, 1, 0.5)]))
    return _european(rng, market, payoffs.portfolio(rng, market))


def _wild_day(rng: Random) -> Model:
    market = markets.with_curves(rng, markets.constant(rng, 0.15), (0.2, 0, 0))
    key, low, high = rng.choice([("sigma", 0.7, 2.0)] * 4 + [("rate", 0.3, 1.0), ("dividend", 2.0, 10.0)])
    wild = curves.wild_day(rng, market.T, getattr(market, key), short(rng.uniform(low, high), 2))
    market = replace(market, **{key: wild})
    return _european(rng, market, payoffs.portfolio(rng, market, 2))


def _normal(rng: Random) -> Model:
    market = markets.with_curves(rng, markets.constant(rng, 1.0), (0.5, 0.2, 0.1))
    market = replace(market, speed=rng.choice([0.0, short(rng.uniform(0.1, 2), 2)]))
    return _european(rng, market, payoffs.portfolio(rng, market))


def _cash_flow(rng: Random) -> Model:
    market = markets.with_curves(rng, markets.constant(rng, 0.2), (0.25, 0.1, 0))
    T, payoff = market.T, rng.choice([payoffs.call, payoffs.put, payoffs.digital])(rng, market)
    window = curves.window(rng, T, rng.choice([1 / 365, 1 / 52, short(T * rng.uniform(0.05, 0.6), 2)]))
    gated = rng.choice([payoffs.corridor, payoffs.corridor, payoffs.digital, payoffs.call])(rng, market)
    steady = Payoff("1", lambda x: 1.0, [(-INF, INF, 1, 0)], 1.0)
    when, flow = rng.choice([(window, steady), (curves.flat(1.0), gated), (window, gated)])
    length = window.dates[1] - window.dates[0] if when is window else T
    amount = short(rng.uniform(0.05, 1) * payoff.size / flow.size / length, 2)
    model = _european(rng, market, payoff, flow.kinks)

    def exact(x: float) -> float:
        # In the root of time, and on pieces that shrink towards today, where a corridor's edge is sharp.
        begin, end = np.sqrt(when.dates or (0.0, T))
        cuts = {*np.sqrt(list(market.dates)), *(end / 4.0 ** np.arange(1, 8))}
        keys = {"points": [cut for cut in cuts if begin < cut < end] or None, "limit": 500, "epsrel": 1e-11}
        total, _ = quad(lambda u: 2 * u * amount * _worth(market, flow, x, u * u), begin, end, epsabs=small, **keys)
        return model.exact(x) + total

    small, events = 1e-11 * payoff.size, _markers(market.dates | set(when.dates))
    story = f"cash flow {amount:g} × ({flow.story}) × ({when.story})"
    return _changed(model, story, exact, cash_flow=lambda t, x: amount * when.at(t) * flow.at(x), events=events)


def _one_touch(market: Market, x: float, H: float, rate: float) -> float:
    """1, paid when the state first reaches H, under constant coefficients and discounted at `rate`."""
    law, (start, end) = market.law(x, market.T), np.log([x, H]) if market.log else (x, H)
    distance = abs(end - start) / law.deviation
    towards = math.copysign(1, end - start) * (law.mean - start) / law.deviation
    root = math.sqrt(towards**2 + 2 * rate * market.T)
    return sum(math.exp(distance * (towards - s * root)) * ndtr(s * root - distance) for s in (1, -1))


def _knocked_out(market: Market, payoff: Payoff, x: float, low: float, high: float) -> float:
    """By images, which need a drift in proportion to the variance."""
    law, coordinate = market.law(x, market.T), math.log if market.log else float
    start, walls = coordinate(x), [coordinate(end) for end in (low, high) if math.isfinite(end)]
    drift, total = law.mean - start, 0.0
    for shift in 2 * (walls[1] - walls[0]) * np.arange(-12, 13) if len(walls) == 2 else [0.0]:
        for sign, image in ((1, start + shift), (-1, 2 * walls[0] - start + shift)):
            weight = sign * math.exp(drift * (image - start) / law.deviation**2)
            total += weight * replace(law, mean=image + drift).expect(payoff.pieces, low, high)
    return market.discount(market.T) * total


def _barrier(rng: Random) -> Model:
    market = markets.constant(rng, 0.2)
    if stepped := rng.random() < 0.3:
        market = markets.with_curves(rng, replace(market, dividend=market.rate), (1, 0, 0))
    payoff, (a, b) = payoffs.portfolio(rng, market, 2), (-rng.uniform(0.3, 2), rng.uniform(0.3, 2))
    at = sorted({market.centre, market.place(0.9 * rng.uniform(a, b))})
    low, high = rng.choice([(market.place(a), INF), (-INF, market.place(b)), (market.place(a), market.place(b))])
    walls = [end for end in (low, high) if math.isfinite(end)]
    rebate = 0.0 if stepped or len(walls) == 2 else rng.choice([0.0, short(0.1 * payoff.size, 2)])
    model = replace(_european(rng, market, payoff), at=at)
    state = model.problem.states[0]
    state = replace(state, kinks=[kink for kink in state.kinks if low < kink < high])
    if low > -INF:
        state = replace(state, lower=low, at_lower=sl.Value(rebate))
    if high < INF:
        state = replace(state, upper=high, at_upper=sl.Value(rebate))

    def exact(x: float) -> float:
        return _knocked_out(market, payoff, x, low, high) + rebate * _one_touch(market, x, walls[0], market.rate.at(0))

    return _changed(model, f"knocked out at {walls} for {rebate:g}", exact, states=[state])


def _american_digital(rng: Random) -> Model:
    """Neither cash nor the asset grows faster than the rate, so the holder exercises at the first touch."""
    market, sign = markets.constant(rng, 0.15), rng.choice(list(payoffs.COMPARISONS))
    away = rng.uniform(0.1, 1.5) * (1 if ">" in sign else -1)
    H, r = market.place(away), market.rate.at(0)
    paid = rng.choice(["cash at once", "cash at once", "cash at maturity"] + ["the asset"] * market.log)
    payoff = payoffs.binary(H, sign, 1, market.unit) if paid == "the asset" else payoffs.binary(H, sign, 0, 1.0)
    at = sorted({market.centre, market.place(away * rng.uniform(-1, 0.9))})
    wait = r if paid == "cash at maturity" else 0.0

    def exact(x: float) -> float:
        return (H if paid == "the asset" else math.exp(-wait * market.T)) * _one_touch(market, x, H, r - wait)

    model = replace(_european(rng, market, payoff), at=at)
    lower = (lambda t, x: math.exp(-wait * (market.T - t)) * payoff.at(x)) if wait else model.problem.payoff
    return _changed(model, f"American, paying {paid}", exact, lower=lower)


def _accrued_interest(rng: Random) -> Model:
    """A bond that is never called, as it pays less than the rate, or never put, as it pays more."""
    per_year, coupon_rate = rng.choice([1, 2, 4, 12, 12]), short(rng.uniform(0.02, 0.09), 2)
    dates = [k / per_year for k in range(rng.randint(2, max(5, 3 * per_year)) + 1)]
    called = rng.random() < 0.6
    rate = curves.flat(short(coupon_rate * (rng.uniform(1.01, 1.3) if called else rng.uniform(0.5, 0.85))))
    market = replace(markets.constant(rng), T=dates[-1], rate=rate)
    face, option = market.unit, (payoffs.put if called else payoffs.call)(rng, market)
    coupon, options = face * coupon_rate / per_year, rng.choice([0.0, -0.5 if called else 0.5])
    ways = {
        "floor": lambda t: t - math.floor(per_year * t) / per_year,
        "%": lambda t: t % (1 / per_year),
        "% 1": lambda t: (per_year * t) % 1 / per_year,
        "np.searchsorted": lambda t: t - dates[np.searchsorted(dates, t, "right") - 1],
    }
    way = rng.choice(list(ways))
    # A put's price on the last date would depend on how it rounds, so there the payoff holds the last coupon.
    paying, last = (dates[1:], 0.0) if called else (dates[1:-1], coupon)
    rows = [(-INF, INF, face + last, 0), *((a, b, options * c, p) for a, b, c, p in option.rows if options)]
    payoff = Payoff(f"face + {options:g} × {option.story}", lambda x: face + last + options * option.at(x), rows, face)
    model = _european(rng, market, payoff)
    return _changed(
        model,
        f"{'callable' if called else 'puttable'} {coupon_rate:g} bond, {per_year} coupons a year, accrued by {way}",
        lambda x: model.exact(x) + coupon * sum(map(market.discount, paying)),
        events=[sl.Event(date, lambda after, t, x: after(x) + coupon) for date in paying],
        **{"upper" if called else "lower": lambda t, x: face * (1 + coupon_rate * ways[way](t))},
    )


def _events(rng: Random) -> Model:
    market = markets.with_curves(rng, markets.constant(rng), (0.3, 0.1, 0))
    payoff = payoffs.portfolio(rng, market, 2)
    coupon = rng.choice([payoffs.digital, payoffs.digital, payoffs.corridor])(rng, market)
    amount, kept = short(payoff.size * rng.uniform(0.02, 0.2), 2), 1 - short(rng.uniform(0.005, 0.05), 2)
    dates, share = curves.some_dates(rng, market.T, rng.randint(1, 6)), rng.choice([0.0, 0.5, 1.0, 1.0])
    coupons = [date for date in dates if rng.random() < share]
    dividends = [date for date in dates if date not in coupons]
    events = [sl.Event(date, lambda after, t, S: after(S) + amount * coupon.at(S)) for date in coupons]
    events += [sl.Event(date, lambda after, t, S: after(kept * S)) for date in dividends]
    model = _european(rng, market, payoff, coupon.kinks if coupons else ())

    def exact(S: float) -> float:
        paid = sum(_worth(market, coupon, S * kept ** sum(date < t for date in dividends), t) for t in coupons)
        return model.exact(S * kept ** len(dividends)) + amount * paid

    story = f"coupons {amount:g} × ({coupon.story}) on {coupons}, dividends of {1 - kept:g} on {dividends}"
    return _changed(model, story, exact, events=events + _markers(market.dates - set(dates)))


def _two_states(rng: Random) -> Model:
    first = markets.with_curves(rng, replace(markets.constant(rng), T=rng.choice([0.25, 0.5, 1.0, 2.0])), (0.3, 0, 0))
    second = replace(markets.constant(rng), T=first.T, unit=first.unit, centre=first.centre, rate=first.rate)
    T, unit, rho = first.T, first.unit, short(rng.uniform(-0.7, 0.7), 2)
    covariance = rho * second.sigma.at(0) * curves.integral(first.sigma.at, T, first.dates)
    form = rng.choice(["on A", "on B", "on A, times B", "exchange", "call on the product"])
    leg = rng.choice([payoffs.digital, payoffs.spread])(rng, second if form == "on B" else first)
    K, flat = first.place(rng.uniform(-1, 1)), sl.Slope(0.0)
    payoff, scale, kinks, sides = {
        "on A": (lambda t, A, B: leg.at(A), leg.size, (leg.kinks, []), (flat, flat)),
        "on B": (lambda t, A, B: leg.at(B), leg.size, ([], leg.kinks), (flat, flat)),
        "on A, times B": (lambda t, A, B: leg.at(A) * B, leg.size * unit, (leg.kinks, []), (flat, sl.Extrapolate())),
        "exchange": (lambda t, A, B: np.maximum(A - B, 0), unit, ([lambda B: B], []), (sl.Slope(1.0), flat)),
        "call on the product": (
            lambda t, A, B: np.maximum(A * B / unit - K, 0),
            unit,
            ([], []),
            (sl.Slope(lambda t, A, B: B / unit), sl.Slope(lambda t, A, B: A / unit)),
        ),
    }[form]

    def exact(point: tuple[float, float]) -> float:
        a, b = first.law(point[0], T), second.law(point[1], T)
        variance, forward = a.deviation**2 + b.deviation**2, math.exp(b.mean + b.deviation**2 / 2)
        ratio = Law(True, a.mean + covariance - b.mean - b.deviation**2, math.sqrt(variance - 2 * covariance))
        product = Law(True, a.mean + b.mean - math.log(unit), math.sqrt(variance + 2 * covariance))
        means = {  # the third and fourth take B as the numeraire
            "on A": a.expect(leg.pieces),
            "on B": b.expect(leg.pieces),
            "on A, times B": forward * replace(a, mean=a.mean + covariance).expect(leg.pieces),
            "exchange": forward * ratio.expect(np.array(payoffs.ramp(1.0))),
            "call on the product": product.expect(np.array(payoffs.ramp(K))),
        }
        return first.discount(T) * means[form]

    problem = sl.Problem(
        states=[sl.State(name, at_upper=side, kinks=own) for name, side, own in zip("AB", sides, kinks)],
        maturity=T,
        drift=lambda t, A, B: (first.drift(t, A), second.drift(t, B)),
        volatility=lambda t, A, B: (first.volatility(t, A), second.volatility(t, B)),
        correlation=rho,
        discount=first.rate.at(0),
        payoff=payoff,
        events=_markers(first.dates),
        scale=scale,
    )
    story = f"{leg.story + ' ' if form.startswith('on') else ''}{form}; correlation {rho:g}; A {first.story}"
    at = [(first.place(rng.uniform(-0.7, 0.7)), second.place(rng.uniform(-0.7, 0.7)))]
    return Model(f"{story}; B {second.story}", problem, at, exact)


# Each kind's maker, and how many of every 50 cases it has.
KINDS: dict[str, tuple[Callable[[Random], Model], int]] = {
    "payoff": (_payoff, 8),
    "curves": (_curves, 11),
    "wild-day": (_wild_day, 4),
    "normal": (_normal, 5),
    "cash-flow": (_cash_flow, 5),
    "barrier": (_barrier, 4),
    "american-digital": (_american_digital, 4),
    "accrued-interest": (_accrued_interest, 3),
    "events": (_events, 4),
    "two-states": (_two_states, 2),
}
_ROTA = [kind for _, kind in sorted(((k + 0.5) / n, kind) for kind, (_, n) in KINDS.items() for k in range(n))]
