"""Every cell of the table of contracts and markets in docs/markets.md."""

from dataclasses import replace

import pytest

import stockloan_fem as sl
from tests.launch import ROOT

LOAN = sl.StockLoan(principal=90, loan_rate=0.09, maturity=1)
RIGHT = {"right": "put", "maturity": 1, "exercise": "american"}
CONTRACTS = {
    **{
        rule.capitalize(): replace(LOAN, dividends=rule) for rule in ("accumulated", "lender", "reinvested", "borrower")
    },
    "Perpetual loan": replace(LOAN, dividends="lender", maturity="perpetual"),
    "Option": sl.Option(strike=110, **RIGHT),
    "Asian": sl.AsianOption(strike=110, **RIGHT | {"exercise": "european"}),
    "Convertible": sl.ConvertibleBond(face=100, conversion_ratio=1, maturity=1, conversion="american", call_price=130),
    "Bond option": sl.BondOption(strike=90, face=100, bond_maturity=5, **RIGHT),
}

# All have about the same rate, yield and total variance, so that their prices are near each other.
CARRY = {"rate": 0.05, "dividend_yield": 0.03}
FLAT = sl.BlackScholes(volatility=0.3, **CARRY)
MERTON = {"law": "lognormal", "intensity": 0.3, "mean": -0.05, "deviation": 0.1}
KOU = {"law": "double-exponential", "intensity": 0.3, "up_probability": 0.3, "up_decay": 20, "down_decay": 12}
VARIANCE = {"reversion_speed": 2, "level": 0.09, "volatility": 0.2, "correlation": -0.1}
HESTON = sl.Heston(**VARIANCE, **CARRY)
REGIMES = sl.RegimeSwitching(volatility=[0.28, 0.33], switching_rates=[[0, 2], [3, 0]], **CARRY)
VASICEK = sl.Vasicek(reversion_speed=0.5, level=0.05, volatility=0.01, correlation=0.2)
CIR = sl.CIR(reversion_speed=0.5, level=0.05, volatility=0.05)
RATES, VOLATILITIES = [[0.5, 0.045], [1, 0.05]], [[0.5, 0.31], [1, 0.3]]
MARKETS = {
    "Black–Scholes": FLAT,
    "CEV": sl.CEV(volatility=3, elasticity=0.5, **CARRY),
    "Local volatility": sl.LocalVolatility(times=[0], prices=[80, 120], volatility=[[0.32, 0.28]], **CARRY),
    "Curves": replace(FLAT, rate=RATES, volatility=VOLATILITIES),
    "Cash dividends": replace(FLAT, cash_dividends=[[0.5, 0.5]]),
    "Default": replace(FLAT, hazard_rate=0.002),
    "Merton's jumps": replace(FLAT, jumps=MERTON),
    "Kou's jumps": replace(FLAT, jumps=KOU),
    "Regimes": REGIMES,
    "Regimes of the rate and the yield": replace(REGIMES, rate=[0.045, 0.06], dividend_yield=[0.035, 0.02]),
    "Regimes, jumps, curves and proportional dividends": replace(
        REGIMES, jumps=KOU, rate=[RATES, 0.05], volatility=[0.29, VOLATILITIES], proportional_dividends=[[0.5, 0.005]]
    ),
    "Heston": HESTON,
    "Heston and jumps": replace(HESTON, jumps=MERTON),
    "Heston and regimes": replace(
        REGIMES, volatility=[VARIANCE | {"model": "heston", "level": v} for v in (0.08, 0.105)]
    ),
    "A Vasicek rate": replace(FLAT, rate=VASICEK),
    "A CIR rate, jumps and regimes": replace(REGIMES, rate=CIR, jumps=KOU),
    "Heston and a Vasicek rate": replace(HESTON, rate=VASICEK),
    "Mean-reverting CEV": sl.MeanRevertingCEV(rate=0.05, reversion_speed=0.02, level=200, volatility=0.3, elasticity=1),
    "Vasicek alone": VASICEK,
    "CIR alone": CIR,
}
REASONS = {
    "a": "which needs a market for",
    "b": "perpetual",
    "c": "the number of shares .*would be uncertain",
    "d": "the limit is 3",
    "e": "has no dividend yield",
}
#: Each state's level, and its cells.
STATES = {"S": (100.0, 8), "I": (0.0, 2), "A": (100.0, 4), "v": (0.09, 2), "r": (0.05, 1)}


def table():
    text = (ROOT / "docs" / "markets.md").read_text().partition("| Market | Accumulated")
    header, _, *rows = ("".join(text[1:]).partition("\n\n")[0]).splitlines()
    _, *names = header.strip("| ").split(" | ")
    return {name: dict(zip(names, cells)) for name, *cells in (row.strip("| ").split(" | ") for row in rows)}


def priced(contract, market):
    point, cells = zip(*(STATES[state.name] for state in contract.problem(market).states))
    cells = [30, *cells[1:]] if contract.maturity == "perpetual" else cells if cells[1:] else [12]
    transport = "split" if isinstance(contract, sl.AsianOption) else None  # its paths are dear to trace
    return sl.price(contract, market, at=[point], cells=cells, steps=6, degree=3, transport=transport)


def test_the_table_has_every_contract_and_market():
    assert {name: list(row) for name, row in table().items()} == dict.fromkeys(MARKETS, list(CONTRACTS))
    public = {kind for kind in map(sl.__getattr__, dir(sl)) if isinstance(kind, type) and hasattr(kind, "underlying")}
    assert public == {type(entry) for entry in (*CONTRACTS.values(), *MARKETS.values())}


@pytest.fixture(scope="module")
def usual():
    return {name: priced(c, VASICEK if name == "Bond option" else FLAT).values for name, c in CONTRACTS.items()}


@pytest.mark.parametrize("market", MARKETS)
def test_each_pair_is_priced_or_refused_as_the_table_says(market, usual):
    for name, cell in table()[market].items():
        if cell in REASONS:
            with pytest.raises(sl.InputError, match=REASONS[cell]):
                priced(CONTRACTS[name], MARKETS[market])
            continue
        solution = priced(CONTRACTS[name], MARKETS[market])
        assert len(solution.problem.states) == int(cell), name
        assert solution.values == pytest.approx(usual[name], rel=0.06), name
