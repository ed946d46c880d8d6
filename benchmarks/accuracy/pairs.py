"""Outside values for every contract in every market that takes it, which tests/test_market_pairs.py reads.

    python -m benchmarks.accuracy.pairs > tests/market_pairs.json

Each feature of a market is strong enough to move some of its prices by more than the test allows.
"""

import json
import math
from functools import reduce

import numpy as np
import QuantLib as ql

from benchmarks.accuracy.truth_contracts import loan
from benchmarks.accuracy.truth_formulas import cir_option
from benchmarks.accuracy.truth_fourier import Array, Keys
from benchmarks.accuracy.truth_paths import by_simulation, simulate

TODAY = {"S": 100.0, "I": 0.0, "A": 100.0, "v": 0.09, "r": 0.05}
LOAN = {"type": "stock-loan", "principal": 90, "loan_rate": 0.09, "maturity": 1}
PUT = {"right": "put", "strike": 110, "maturity": 1}
CONTRACTS: dict[str, Keys] = {
    **{rule.capitalize(): LOAN | {"dividends": rule} for rule in ("accumulated", "lender", "reinvested", "borrower")},
    "Perpetual loan": LOAN | {"dividends": "lender", "maturity": "perpetual"},
    "Option": PUT | {"type": "option", "exercise": "american"},
    "Asian": PUT | {"type": "asian-option", "exercise": "european"},
    "Convertible": {"type": "convertible-bond", "face": 100, "conversion_ratio": 1, "maturity": 1}
    | {"conversion": "american", "call_price": 130},
    "Bond option": PUT | {"type": "bond-option", "strike": 82, "face": 100, "bond_maturity": 5, "exercise": "european"},
}

CARRY = {"rate": 0.05, "dividend_yield": 0.03}
FLAT = {"model": "black-scholes", "volatility": 0.3} | CARRY
MERTON = {"law": "lognormal", "intensity": 1.0, "mean": -0.15, "deviation": 0.15}
KOU = {"law": "double-exponential", "intensity": 1.5, "up_probability": 0.3, "up_decay": 10, "down_decay": 6}
VARIANCE = {"model": "heston", "reversion_speed": 2, "level": 0.14, "volatility": 0.3, "correlation": -0.3}
HESTON = VARIANCE | CARRY
REGIMES = {"model": "regime-switching", "volatility": [0.3, 0.45], "switching_rates": [[0, 2], [3, 0]]} | CARRY
VASICEK = {"model": "vasicek", "reversion_speed": 1.0, "level": 0.1, "volatility": 0.015}
CIR = {"model": "cir", "reversion_speed": 1.0, "level": 0.1, "volatility": 0.05}
RATES, VOLATILITIES = [[0.5, 0.05], [1, 0.08]], [[0.5, 0.3], [1, 0.36]]
MARKETS: dict[str, Keys] = {
    "Black–Scholes": FLAT,
    "CEV": CARRY | {"model": "cev", "volatility": 12, "elasticity": 0.2},
    "Local volatility": CARRY
    | {"model": "local-volatility", "times": [0], "prices": [70, 130], "volatility": [[0.42, 0.18]]},
    "Curves": FLAT | {"rate": RATES, "volatility": VOLATILITIES},
    "Cash dividends": FLAT | {"cash_dividends": [[0.5, 4.0]]},
    "Default": FLAT | {"hazard_rate": 0.04},
    "Merton's jumps": FLAT | {"jumps": MERTON},
    "Kou's jumps": FLAT | {"jumps": KOU},
    "Regimes": REGIMES,
    "Regimes of the rate and the yield": REGIMES | {"rate": [0.05, 0.12], "dividend_yield": [0.03, 0.09]},
    "Regimes, jumps, curves and proportional dividends": REGIMES
    | {"jumps": KOU, "rate": [RATES, 0.05], "volatility": [VOLATILITIES, 0.5], "proportional_dividends": [[0.5, 0.04]]},
    "Heston": HESTON,
    "Heston and jumps": HESTON | {"jumps": MERTON},
    "Heston and regimes": REGIMES | {"volatility": [VARIANCE, VARIANCE | {"level": 0.3}]},
    "A Vasicek rate": FLAT | {"rate": VASICEK | {"correlation": 0.2}},
    "A CIR rate, jumps and regimes": REGIMES | {"rate": CIR, "jumps": KOU},
    "Heston and a Vasicek rate": HESTON | {"rate": VASICEK},
    "Mean-reverting CEV": {"model": "mean-reverting-cev", "rate": 0.05, "reversion_speed": 0.3, "level": 120}
    | {"volatility": 0.3, "elasticity": 1},
    "Vasicek alone": VASICEK | {"level": 0.05},
    "CIR alone": CIR | {"level": 0.05, "risk_premium": 0.0},
}
STEADY = ("black-scholes", "heston", "regime-switching")


def uncorrelated(keys: Keys) -> Keys:
    """A perpetual loan's market, since a Markov chain that stands for v or r moves independently of the stock."""

    def entry(value: object) -> object:
        if isinstance(value, list):
            return [entry(part) for part in value]
        return uncorrelated(value) if isinstance(value, dict) else value

    return {key: 0.0 if key == "correlation" else entry(value) for key, value in keys.items()}


def _chain(model: Keys, levels: Array) -> Array:
    """The rates of a birth-and-death chain on even levels, with the model's drift and, if it can, its variance."""
    gap, drift = levels[1] - levels[0], model["reversion_speed"] * (model["level"] - levels)
    variance = np.maximum(model["volatility"] ** 2 * (1.0 if model["model"] == "vasicek" else levels), gap * abs(drift))
    up, down = ((variance + side * gap * drift) / (2 * gap**2) for side in (1, -1))
    return np.diag(up[:-1], 1) + np.diag(down[1:], -1)


def perpetual_loan(market: Keys) -> float:
    """Finite differences, with each pair of a regime, a variance and a rate as a regime of its own."""
    switching = np.array(market.get("switching_rates", [[0.0]]), float)
    models = [market] if market["model"] == "heston" else np.ravel(market["volatility"]).tolist()
    v = np.arange(0.03, 0.5, 0.03) if isinstance(models[0], dict) else np.array([TODAY["v"]])
    r = np.arange(0.05, 0.14, 0.0125) if isinstance(market["rate"], dict) else np.array([TODAY["r"]])
    regimes, variances, rates = (np.eye(size) for size in (len(switching), v.size, r.size))
    terms = [(switching, variances, rates)]
    terms += [(np.diag(own), _chain(model, v), rates) for own, model in zip(regimes, models) if v.size > 1]
    terms += [(regimes, variances, _chain(market["rate"], r))] if r.size > 1 else []
    regime, variance, rate = (axis.ravel() for axis in np.meshgrid(range(len(switching)), v, r, indexing="ij"))

    def each(key: str) -> Array:
        return np.broadcast_to(market[key], len(switching))[regime]

    chain = market | {"switching_rates": sum(reduce(np.kron, term) for term in terms)}
    chain["volatility"] = np.sqrt(variance) if v.size > 1 else each("volatility")
    # After a default the loan is worthless, so the hazard acts as a further rate.
    chain["rate"] = (rate if r.size > 1 else each("rate")) + market.get("hazard_rate", 0.0)
    chain["dividend_yield"] = each("dividend_yield")
    values, _ = loan(CONTRACTS["Perpetual loan"], chain, [[TODAY["S"]]], math.inf)
    return float(values[np.argmin(regime + abs(variance - TODAY["v"]) + abs(rate - TODAY["r"])), 0])


def bond_option(market: Keys) -> float:
    put = CONTRACTS["Bond option"]
    if market["model"] == "cir":
        return cir_option(put, market, TODAY["r"])
    model = ql.Vasicek(TODAY["r"], market["reversion_speed"], market["level"], market["volatility"])
    strike = put["strike"] / put["face"]
    return put["face"] * model.discountBondOption(ql.Option.Put, strike, put["maturity"], put["bond_maturity"])


def values_in(market: Keys) -> dict[str, float]:
    """Also of some contracts that the library refuses in this market."""
    if "rate" not in market:
        return {"Bond option": bond_option(market)}
    paths = list(simulate(market, TODAY, 1.0, np.random.default_rng(1)))
    finite = (name for name in CONTRACTS if name not in ("Perpetual loan", "Bond option"))
    values = {name: by_simulation(CONTRACTS[name], paths) for name in finite}
    if market["model"] in STEADY and not {"cash_dividends", "proportional_dividends"} & set(market):
        values |= {} if market["rate"] is RATES else {"Perpetual loan": perpetual_loan(market)}
    return values


def main() -> None:
    rows = {market: {name: round(x, 3) for name, x in values_in(keys).items()} for market, keys in MARKETS.items()}
    lines = (json.dumps({market: row}, ensure_ascii=False)[1:-1] for market, row in rows.items())
    print("{", ",\n".join(lines), "}", sep="\n")


if __name__ == "__main__":
    main()
