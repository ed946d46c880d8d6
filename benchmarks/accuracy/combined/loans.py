"""Stock loans with a clause and a dividend yield."""

from benchmarks.accuracy.combined import draws
from benchmarks.accuracy.combined.draws import SIZE, Case, Draw, from_tables, rounded
from benchmarks.accuracy.truth_fourier import Keys

ONE_STATE = ("lender", "reinvested", "borrower")


def _clause(draw: Draw, name: str, jumping: bool) -> tuple[Keys, float]:
    """Its keys, and the lowest price at which the loan has not met it."""
    if name == "cap":
        return {"cap": rounded(SIZE * draw.uniform(1.2, 2.5))}, 0.8 * SIZE
    if name == "liquidation":
        # Without jumps, a loan that is liquidated while the shares still cover it has no risk.
        ratio = draw.uniform(0.7 if jumping or draw.chance(0.2) else 1.02, 1.6)
        penalty = draw.choice(0.0, draw.uniform(0.02, 0.2))
        return {"liquidation_ratio": ratio, "liquidation_penalty": penalty}, SIZE / ratio
    keys = {"margin_call": draw.uniform(0.05, 0.5)}
    return keys | ({"liquidation_ratio": draw.uniform(1.05, 1.5)} if draw.chance(0.25) else {}), SIZE


def loan(rules: tuple[str, ...], clauses: tuple[str, ...], wider: bool, draw: Draw) -> Case:
    """A `wider` market has jumps, regimes or both."""
    rule, name = draw.choice(*rules), draw.choice(*clauses)
    market, accumulated = draws.ordinary_market(draw), rule == "accumulated"
    if wider:
        jumps, switching = {"jumps": draws.jumps(draw, (0.1, 2.0))}, draws.switching_market(draw)
        market = draw.choice(market | jumps, market | jumps, switching, *([] if accumulated else [switching | jumps]))
    if rule == "reinvested" or "switching_rates" not in market:
        market["dividend_yield"] = draw.uniform(0.01, 0.07)
    clause, lowest = _clause(draw, name, "jumps" in market)
    contract = {"type": "stock-loan", "principal": SIZE, "loan_rate": draw.uniform(0.02, 0.14), "dividends": rule}
    contract |= {"maturity": draw.log_uniform(0.4, 2.0 if wider and accumulated else 5.0)} | clause
    held = [draw.choice(0.0, draw.uniform(1.0, 15.0))] if accumulated else []
    spots = sorted(rounded(lowest * (1 + draw.log_uniform(0.02, 0.8)), 5) for _ in range(draw.choice(1, 2, 3)))
    return from_tables(contract, market, [[S, *held] for S in spots])
