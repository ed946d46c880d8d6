"""Every cell of the table of contracts and markets in docs/markets.md."""

import json

import pytest

import stockloan_fem as sl
from benchmarks.accuracy.pairs import CONTRACTS, MARKETS, TODAY, uncorrelated
from stockloan_fem.contracts.contract import CONTRACTS as CONTRACT_CLASSES
from stockloan_fem.markets.market import MARKETS as MARKET_CLASSES
from tests.launch import ROOT

#: From simulation, finite differences and closed forms: see benchmarks/accuracy/pairs.py.
OUTSIDE = json.loads((ROOT / "tests" / "market_pairs.json").read_text(encoding="utf-8"))
REASONS = {
    "a": "which needs a market for",
    "b": "perpetual",
    "c": "the number of shares .*would be uncertain",
    "d": "the limit is 3",
    "e": "has no dividend yield",
}
CELLS = {"S": 10, "I": 3, "A": 5, "v": 4, "r": 1}
#: What so few cells and the simulation may be off by together.
ALLOWED = dict.fromkeys(CONTRACTS, 0.25) | {"Perpetual loan": 1.0, "Bond option": 0.005}


def table():
    text = (ROOT / "docs" / "markets.md").read_text().partition("| Market | Accumulated")
    header, _, *rows = ("".join(text[1:]).partition("\n\n")[0]).splitlines()
    _, *names = header.strip("| ").split(" | ")
    return {name: dict(zip(names, cells)) for name, *cells in (row.strip("| ").split(" | ") for row in rows)}


def built(classes, kind, keys):
    return classes[keys[kind]](**{key: value for key, value in keys.items() if key != kind})


def priced(name, market_keys):
    perpetual = name == "Perpetual loan"
    contract = built(CONTRACT_CLASSES, "type", CONTRACTS[name])
    market = built(MARKET_CLASSES, "model", uncorrelated(market_keys) if perpetual else market_keys)
    point, cells = zip(*((TODAY[state.name], CELLS[state.name]) for state in contract.problem(market).states))
    cells = [40, *cells[1:]] if perpetual else cells if cells[1:] else [14]
    transport = "split" if name == "Asian" else None  # its paths are dear to trace
    return sl.price(contract, market, at=[point], cells=cells, steps=8, degree=3, transport=transport)


def test_the_table_has_every_contract_and_market():
    assert {name: list(row) for name, row in table().items()} == dict.fromkeys(MARKETS, list(CONTRACTS))
    public = {kind for kind in map(sl.__getattr__, dir(sl)) if isinstance(kind, type) and hasattr(kind, "underlying")}
    contracts = {CONTRACT_CLASSES[keys["type"]] for keys in CONTRACTS.values()}
    assert public == contracts | {MARKET_CLASSES[keys["model"]] for keys in MARKETS.values()}


@pytest.mark.parametrize("market", MARKETS)
def test_each_pair_is_priced_or_refused_as_the_table_says(market):
    for name, cell in table()[market].items():
        if cell in REASONS:
            with pytest.raises(sl.InputError, match=REASONS[cell]):
                priced(name, MARKETS[market])
            continue
        solution = priced(name, MARKETS[market])
        assert len(solution.problem.states) == int(cell), name
        assert solution.values == pytest.approx([OUTSIDE[market][name]], abs=ALLOWED[name]), name
