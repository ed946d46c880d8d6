"""Case files: TOML tables that name a contract, a market, the numerics and what to report."""

import contextlib
import dataclasses
import datetime
import os
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stockloan_fem import calendars, checks, kinds
from stockloan_fem.checks import Kind, normal_key
from stockloan_fem.contracts.contract import CONTRACTS, dates_to_years
from stockloan_fem.errors import InputError, prefixed
from stockloan_fem.io.cases.notation import parse_quoted
from stockloan_fem.io.cases.text import read_text
from stockloan_fem.markets.market import MARKETS, Market
from stockloan_fem.pricing.points import market_prices
from stockloan_fem.problem.numerics import Numerics
from stockloan_fem.problem.points import as_points

MAX_BYTES = 4 * 2**20
TABLES = ("contract", "market", "numerics", "report")
#: For each table that has one, the key that selects its class, and the registered classes by name.
SELECTORS: dict[str, tuple[str, dict[str, Any]]] = {"contract": ("type", CONTRACTS), "market": ("model", MARKETS)}
_LIST = Kind("List", shape="list")
_NUMERICS = {"cells": _LIST, "domain": _LIST, "tolerance": kinds.PRICE}


@checks.record
class ReportTable:
    at: Any = checks.key(Kind("List of points"), "`[90.0, 100.0]`, or `[[0.7, 0.0]]` for two states")
    time: calendars.Time = checks.key(kinds.TIME, "The valuation date", default=0.0)
    greeks: Any = checks.key(Kind('List of `"vega"`, `"rho"`', shape="list"), "Each costs further solves", default=())
    fee: float | None = checks.key(
        Kind("Amount", percent=False), "Find the loan rate at which it is fair", default=None
    )
    price: Any = checks.key(
        Kind("List of amounts", shape="any", percent=False), "Find the volatility that gives each", default=None
    )
    dates: Any = checks.key(kinds.TIMES, "Later dates for the ParaView files of `--out`", default=())


def kinds_of(owner: Any) -> dict[str, Kind]:
    """The kind of each key of a contract's class, a market's class, `Numerics` or `ReportTable`."""
    found = {field.name: checks.kind_of(field) for field in dataclasses.fields(owner)}
    return found | _NUMERICS if owner is Numerics else found


def selector_kind(table: str) -> Kind:
    return kinds.one_of(*SELECTORS[table][1])


def table_keys() -> dict[str, list[str]]:
    """Every key that each table may hold, for any registered contract or market."""
    selected = {
        table: list(dict.fromkeys([selector, *(key for owner in known.values() for key in kinds_of(owner))]))
        for table, (selector, known) in SELECTORS.items()
    }
    return selected | {"numerics": list(kinds_of(Numerics)), "report": list(kinds_of(ReportTable))}


@dataclasses.dataclass(frozen=True)
class Case:
    """A checked case, with all times in years. If it was given with dates, the contract has a `start`."""

    contract: Any
    market: Any
    numerics: dict[str, Any]  # only the keys that were given
    report: ReportTable


def read_case(path: str | os.PathLike[str]) -> Case:
    """Read and check a case file. The caller adds the file's name to an error's message."""
    text = read_text(path, MAX_BYTES)
    try:
        tables = tomllib.loads(_without_pasted_marks(text))
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        raise InputError(_syntax_message(str(error), text)) from error
    tables = _checked_tables(tables)
    return build_case(parse_quoted(tables, _kinds_in(tables)), Path(path).parent)


def _without_pasted_marks(text: str) -> str:
    """Remove code fences, and a web page's no-break spaces outside quotes. Lines keep their numbers."""
    text = re.sub(r"(?m)^```\w* *$", "", text)
    return re.sub(r"""("[^"\n]*"|'[^'\n]*')|[\u00a0\u202f\u3000]""", lambda found: found[1] or " ", text)


def _kinds_in(tables: dict[str, Any]) -> dict[str, dict[str, Kind]]:
    """The kind of each key that each table may hold, given the case's type and model."""
    found = {"numerics": kinds_of(Numerics), "report": kinds_of(ReportTable)}
    for table, (selector, known) in SELECTORS.items():
        found[table] = {selector: selector_kind(table)}
        word = parse_quoted({table: tables[table]}, found)[table].get(selector)
        with contextlib.suppress(InputError):  # `build_case` will say what is wrong
            found[table] |= kinds_of(known[checks.choice(selector, word, known)])
    return found


def _checked_tables(tables: dict[str, Any]) -> dict[str, Any]:
    """A copy with every name normalised. Refuses a missing or unknown table."""
    tables = _normalised(tables, "the file")
    for name, table in tables.items():
        if name not in TABLES:
            homes = [f"[{home}]" for home, keys in table_keys().items() if name in keys]
            cure = f"put it under {' or '.join(homes)}" if homes else checks.suggestion(name, TABLES)
            raise InputError(f"{name} is not a table of a case file: {cure}")
        if not isinstance(table, dict):
            raise InputError(f"{name} is not a table: write [{name}] once, with its keys on the lines below")
        tables[name] = _normalised(table, f"[{name}]")
    for name in ("contract", "market", "report"):
        if name not in tables:
            raise InputError(f"[{name}] is missing: add it, as `stockloan-fem example stock-loan` shows")
    return tables


def build_case(
    tables: dict[str, Any], folder: Path = Path(), point_for: Callable[[list[str]], Any] | None = None
) -> Case:
    """A mesh's path is relative to `folder`. `point_for(names of the states)` gives one point, in place of `at`."""
    tables = _checked_tables(tables)
    contract, market = _build_selected("contract", tables["contract"]), _build_selected("market", tables["market"])
    with prefixed("[report]"):
        time = kinds.TIME.check("time", tables["report"].get("time", 0.0))
    contract, market, time = dates_to_years(contract, market, time)
    try:
        problem = contract.problem(market)
    except OverflowError as error:
        raise InputError("[contract] its sums grow too large: check the rates and the maturity") from error
    if point_for:
        tables["report"]["at"] = [point_for([state.name for state in problem.states])]
    numerics = tables.get("numerics", {})
    if isinstance(numerics.get("mesh"), str):
        numerics["mesh"] = os.fspath(folder / numerics["mesh"])
    _build("numerics", Numerics, numerics)
    report = _build("report", ReportTable, tables["report"])
    with prefixed("[report]"):
        report = calendars.with_years(dataclasses.replace(report, time=time), contract.calendar)
        points = as_points(problem, report.at)
        if report.price is not None:
            report = dataclasses.replace(report, price=market_prices(report.price, points.shape[1], market))
        checks.date("time", report.time, problem.maturity)
        for date in report.dates:
            if checks.date("dates", date, problem.maturity) < report.time:
                raise InputError(f"dates has {date}, before the valuation date: give times from {report.time}")
        if report.fee is not None and not ("fair_fee" in contract.reports and report.time == 0):
            raise InputError("fee is for a stock loan at time = 0: leave it out")
    return Case(contract, market, numerics, report)


def _normalised(table: dict[str, Any], where: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in table.items():
        if normal_key(key) in found:
            raise InputError(f"{where} has {normal_key(key)} twice, in different spellings: keep one")
        found[normal_key(key)] = value
    return found


def selected_name(table: str, keys: dict[str, Any]) -> str:
    """The registered name that the contract's `type` or the market's `model` gives."""
    selector, known = SELECTORS[table]
    with prefixed(f"[{table}]"):
        if selector not in keys:
            unknown = [key for key in keys if key not in table_keys()[table]]
            hint = f" (and {unknown[0]} is not a key)" if unknown else ""
            raise InputError(f"{selector} is missing{hint}: give one of {', '.join(known)}")
        return checks.choice(selector, keys[selector], known)


def _build_selected(table: str, keys: dict[str, Any]) -> Any:
    (selector, known), name = SELECTORS[table], selected_name(table, keys)
    others = {key: value for key, value in keys.items() if key != selector}
    return _build(table, known[name], others, f" of {selector} = {name!r}")


def _build(table: str, owner: Any, keys: dict[str, Any], whose: str = "") -> Any:
    allowed = kinds_of(owner)
    with prefixed(f"[{table}]"):
        for key in keys:
            if key not in allowed:
                homes = [f"[{home}]" for home, known in table_keys().items() if key in known and home != table]
                cure = f"put it under {homes[0]}" if homes else checks.suggestion(key, allowed)
                raise InputError(f"{key} is not a key{whose}: {cure}")
        return owner(**keys)


def _syntax_message(reason: str, text: str) -> str:
    lines = text.rstrip("\n").split("\n")
    found = re.search(r"at line (\d+)", reason)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line, cure = lines[number - 1].strip(), 'write `key = 0.5` or `key = "word"` under a `[table]`'
    for pattern, hint in (
        (r"^```", "remove the lines of backticks around the pasted text"),
        (r"[“”‘’„]", 'use straight quotes, "like this"'),
        (r"[\u00a0\u2000-\u200f\u202f\u3000\ufeff]", "it holds an invisible or non-breaking space: retype it"),
        (r"[−–]", "use a plain minus sign, -"),
        (r"\d+[-/.]\w+[-/.]\d", "write a date as 2028-03-17, and check that it exists"),
        (r"\d\s*%", 'write 40% as 0.40, or as "40%"'),
        (r"=\s*-?\d+,\d", "use a decimal point, and no separator for thousands"),
        (r"[=\[,]\s*-?\.\d|\d\.(\D|$)", "write a digit on both sides of the decimal point, as in 0.5"),
        (r"=\s*[A-Za-z]", "put a word in quotes"),
    ):
        if re.search(pattern, line.split("#")[0]):
            cure = hint
            break
    return f"line {number} is not valid TOML ({reason.split(' (at ')[0]}): {checks.show(line)}: {cure}"


def as_tables(contract: Any, market: Any, numerics: Numerics, report: ReportTable) -> dict[str, Any]:
    """The case as resolved, with every default filled in. `build_case` reads it back."""
    return dict(zip(TABLES, map(_as_table, (contract, market, numerics, report))))


def is_writable(contract: Any, market: Any) -> bool:
    """Whether a case file can describe the contract and the market."""
    registered = type(contract) in CONTRACTS.values() and type(market) in MARKETS.values()
    values = [getattr(market, key) for key in kinds_of(market)] if registered else []
    return registered and not any(
        callable(value) or (isinstance(value, Market) and type(value) not in MARKETS.values()) for value in values
    )


def _as_table(record: Any) -> dict[str, Any]:
    """The record's `type` or `model`, if it has one, and the keys that are set. A user's solver object is left out."""
    table = {key: name for key, known in SELECTORS.values() for name in known if known[name] is type(record)}
    keys = {key: getattr(record, key) for key in kinds_of(record)}
    return table | {key: _plain(value) for key, value in keys.items() if not (value is None or hasattr(value, "solve"))}


def _plain(value: Any) -> Any:
    if isinstance(value, Market):
        return _as_table(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return [_plain(entry) for entry in value] if isinstance(value, list | tuple) else value
