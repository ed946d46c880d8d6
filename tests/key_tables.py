"""The tables of keys in docs/case-files.md. `python -m tests.key_tables` writes them from the keys' metadata."""

import dataclasses
import json
import re

from stockloan_fem import checks
from stockloan_fem.contracts.contract import Contract
from stockloan_fem.io.cases.case import CONTRACTS, MARKETS, ReportTable, kinds_of
from stockloan_fem.markets.stock import Stock
from tests.launch import ROOT

PAGE = ROOT / "docs" / "case-files.md"
MARKED = re.compile(r"<!-- keys: (\S+) -->\n(?:\|.*\n)*")


def described():
    """The classes by the names that mark their tables."""
    known = {**CONTRACTS, **MARKETS, "contract": Contract, "stock": Stock, "report": ReportTable}
    return {name: kind for name, kind in known.items() if kind.__module__.startswith("stockloan_fem.")}


def default_of(field):
    if field.default is dataclasses.MISSING:
        return ""
    return "None" if field.default in (None, ()) else f"`{json.dumps(field.default)}`"


def table(name):
    kind = described()[name]
    shared = [key for base in (Contract, Stock) if base in kind.__mro__[1:] for key in kinds_of(base)]
    rows = [
        f"| `{field.name}` | {checks.kind_of(field).name} | {default_of(field)} | {field.metadata['meaning']} |\n"
        for field in dataclasses.fields(kind)
        if field.name not in shared
    ]
    return "".join([f"<!-- keys: {name} -->\n| Key | Holds | Default | Meaning |\n|---|---|---|---|\n", *rows])


def renewed(page):
    return MARKED.sub(lambda found: table(found[1]), page)


if __name__ == "__main__":
    PAGE.write_text(renewed(PAGE.read_text()))
