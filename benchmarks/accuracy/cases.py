"""Seeded random cases, with the keys of a case file."""

import math
from random import Random

from benchmarks.accuracy.truth_formulas import cir_bond

DAY = 1 / 365


def cases(seed: int, count: int) -> list[dict]:
    """Every fifth case is a two-factor stock loan. A larger `count` extends the same list."""
    return [_case(Random(f"{seed}/{index}"), index) for index in range(count)]


def _case(rng: Random, index: int) -> dict:
    # A fixed rota, not a draw, so that a short study still has every kind.
    family = "accumulated" if index % 5 == 0 else _ROTA[(index - index // 5 - 1) % len(_ROTA)]
    kind, _, variant = family.partition(":")
    contract, market, at = _MAKERS[kind](rng, variant)
    return {"contract": contract, "market": market, "report": {"at": at}}


def _short(x: float) -> float:
    """Six digits keep the cases readable and the same under every maths library."""
    return float(f"{x:.6g}")


def _uniform(rng: Random, low: float, high: float) -> float:
    return _short(rng.uniform(low, high))


def _log_uniform(rng: Random, low: float, high: float) -> float:
    return _short(math.exp(rng.uniform(math.log(low), math.log(high))))


def _size(rng: Random) -> float:
    return _log_uniform(rng, 0.01, 1e9)


def _spots(rng: Random, strike: float, deviation: float, growth: float) -> list[float]:
    """One point anywhere, one at or near the strike, one whose forward is near the strike."""
    limit = math.log(5)
    spread = min(2 * deviation, limit)
    near = 0.0 if rng.random() < 0.4 else rng.uniform(-spread, spread)
    forward = -growth + rng.uniform(-spread, spread) / 4
    if abs(forward) > limit:
        forward = rng.uniform(-spread, spread)
    return [_short(strike * math.exp(x)) for x in (rng.uniform(-limit, limit), near, forward)]


def _black_scholes(rng: Random, low_yield: float, high_yield: float, zero_share: float) -> tuple[dict, float]:
    market = {
        "model": "black-scholes",
        "rate": _uniform(rng, -0.05, 0.3),
        "dividend_yield": 0.0 if rng.random() < zero_share else _uniform(rng, low_yield, high_yield),
        "volatility": _log_uniform(rng, 0.02, 1.5),
    }
    return market, _log_uniform(rng, DAY, 30)


def _vanilla(rng: Random, kind: str, maturity: float, exercise: str) -> dict:
    right = rng.choice(["call", "put"])
    return {"type": kind, "right": right, "strike": _size(rng), "maturity": maturity, "exercise": exercise}


def _option(rng: Random, variant: str) -> tuple[dict, dict, list]:
    market, T = _black_scholes(rng, -0.05, 0.3, 0.25)
    dividends = variant.endswith("_dividends")
    contract = _vanilla(rng, "option", T, rng.choice(["european", "american"]) if dividends else variant)
    if variant == "bermudan":
        dates = rng.choice([2, 4, 12])
        contract["exercise_dates"] = [_short(T * k / dates) for k in range(1, dates + 1)]
    if dividends:
        unit, count = contract["strike"] if variant == "cash_dividends" else 1.0, rng.randint(1, 3)
        market[variant] = [
            [_short(T * (k + rng.uniform(0.1, 0.9)) / count), _short(unit * rng.uniform(0.005, 0.04))]
            for k in range(count)
        ]
    growth = (market["rate"] - market["dividend_yield"]) * T
    return contract, market, _spots(rng, contract["strike"], market["volatility"] * math.sqrt(T), growth)


def _loan(rng: Random, variant: str) -> tuple[dict, dict, list]:
    market, T = _black_scholes(rng, 0.0, 0.12, 0.05)
    perpetual = variant == "perpetual"
    contract: dict = {
        "type": "stock-loan",
        "principal": _size(rng),
        "loan_rate": _uniform(rng, -0.05, 0.3),
        "maturity": "perpetual" if perpetual else T,
        "dividends": rng.choice(["lender", "reinvested"]) if perpetual else variant,
    }
    leak = market["dividend_yield"] if contract["dividends"] in ("lender", "borrower") else 0.0
    T = 1.0 if perpetual else T
    growth = (market["rate"] - contract["loan_rate"] - leak) * T
    return contract, market, _spots(rng, contract["principal"], market["volatility"] * math.sqrt(T), growth)


def _accumulated(rng: Random, variant: str) -> tuple[dict, dict, list]:
    contract, market, spots = _loan(rng, "accumulated")
    K, at = contract["principal"], []
    for k, S in enumerate(spots):
        share = 0.0 if rng.random() < 0.6 else rng.uniform(0, 0.9)
        # The payoff's kink is at S = K - I, so the two near points move with it.
        at.append([_short(S * (1 - share)) if k else S, _short(K * share)])
    return contract, market, at


def _bond_option(rng: Random, variant: str) -> tuple[dict, dict, list]:
    speed = _log_uniform(rng, 0.05, 1.0)
    market: dict = {
        "model": "cir",
        "reversion_speed": speed,
        "level": _uniform(rng, 0.01, 0.12),
        "volatility": _log_uniform(rng, 0.03, 0.6),
        "risk_premium": 0.0 if rng.random() < 0.5 else _short(speed * rng.uniform(-0.4, 0.4)),
    }
    T, life, face = _log_uniform(rng, 0.05, 5), _log_uniform(rng, 0.5, 15), _size(rng)
    contract = _vanilla(rng, "bond-option", T, variant)
    if variant == "american" and rng.random() < 0.7:
        contract["right"] = "put"  # the call is never exercised early
    at_the_money = _uniform(rng, 0.01, 0.15)
    A, B = cir_bond(market, life)
    strike = _short(face * A * math.exp(-B * at_the_money))
    contract.update(strike=strike, face=face, bond_maturity=_short(T + life))
    low = 0.0 if rng.random() < 0.3 else _uniform(rng, 0, at_the_money)
    return contract, market, [_log_uniform(rng, 0.005, 0.5), at_the_money, low]


def _convertible(rng: Random, variant: str) -> tuple[dict, dict, list]:
    face, ratio, plain = _size(rng), _log_uniform(rng, 0.5, 20), variant == "lognormal"
    parity = face / ratio
    T = _log_uniform(rng, DAY, 30) if plain else _log_uniform(rng, 0.25, 10)
    volatility = _log_uniform(rng, 0.02, 1.5) if plain else _uniform(rng, 0.1, 0.6)
    elasticity = 1.0 if plain else _uniform(rng, 0.1, 1.0)
    market = {
        "model": "mean-reverting-cev",
        "rate": _uniform(rng, -0.05, 0.3) if plain else _uniform(rng, 0.0, 0.1),
        "reversion_speed": 0.0 if plain else _log_uniform(rng, 0.02, 0.5),
        "level": _short(parity * rng.uniform(0.6, 1.4)),
        "level_growth": _uniform(rng, 0.0, 0.04),
        "volatility": _short(volatility * parity ** (1 - elasticity)),
        "elasticity": elasticity,
    }
    contract = {
        "type": "convertible-bond",
        "face": face,
        "conversion_ratio": ratio,
        "maturity": T,
        "conversion": "american" if variant in ("american", "callable") else "european",
        "coupon": _short(face * rng.uniform(0, 0.05)),
        "coupon_decay": _uniform(rng, 0.0, 0.1),
    }
    if variant == "callable":
        contract["call_price"] = _short(face * rng.uniform(1.1, 1.5))
        contract["call_until"] = _short(T * rng.uniform(0.2, 0.9))
    return contract, market, _spots(rng, parity, volatility * math.sqrt(T), 0.0)


def _heston(rng: Random, variant: str) -> tuple[dict, dict, list]:
    market: dict = {
        "model": "heston",
        "rate": _uniform(rng, 0.0, 0.08),
        "dividend_yield": _uniform(rng, 0.0, 0.04),
        "reversion_speed": _uniform(rng, 0.5, 4.0),
        "level": _uniform(rng, 0.02, 0.12),
        "volatility": _uniform(rng, 0.15, 0.7),
        "correlation": _uniform(rng, -0.85, 0.2),
    }
    T = _log_uniform(rng, 0.1, 5)
    contract = _vanilla(rng, "option", T, "european")
    growth = (market["rate"] - market["dividend_yield"]) * T
    spots = _spots(rng, contract["strike"], math.sqrt(market["level"] * T), growth)
    return contract, market, [[S, _log_uniform(rng, 0.01, 0.2)] for S in spots]


def _asian(rng: Random, variant: str) -> tuple[dict, dict, list]:
    market: dict = {
        "model": "black-scholes",
        "rate": _uniform(rng, 0.0, 0.15),
        "dividend_yield": _uniform(rng, 0.0, 0.05),
        "volatility": _uniform(rng, 0.1, 0.6),
    }
    T = _log_uniform(rng, 0.25, 5)
    contract = _vanilla(rng, "asian-option", T, "european")
    growth = (market["rate"] - market["dividend_yield"]) * T / 2
    spots = _spots(rng, contract["strike"], market["volatility"] * math.sqrt(T / 3), growth)
    return contract, market, [[S, S] for S in spots]


_MAKERS = {
    "accumulated": _accumulated,
    "option": _option,
    "loan": _loan,
    "bond": _bond_option,
    "convertible": _convertible,
    "heston": _heston,
    "asian": _asian,
}
_SHARES = {
    "option:american": 24,
    "option:european": 11,
    "option:bermudan": 2,
    "option:cash_dividends": 2,
    "option:proportional_dividends": 1,
    "loan:lender": 3,
    "loan:reinvested": 3,
    "loan:borrower": 3,
    "loan:perpetual": 1,
    "bond:european": 3,
    "bond:american": 2,
    "convertible:lognormal": 2,
    "convertible:european": 1,
    "convertible:american": 1,
    "convertible:callable": 1,
    "heston": 2,
    "asian": 2,
}
# Each family is spread evenly over the rota.
_ROTA = [name for _, name in sorted(((k + 0.5) / n, name) for name, n in _SHARES.items() for k in range(n))]
