"""Columns whose names are so like a key's that their author may expect them to be priced."""

import difflib
import re
from collections.abc import Collection, Sequence

from stockloan_fem import checks
from stockloan_fem.checks import normal_key
from stockloan_fem.io.books.numerals import tidy
from stockloan_fem.io.books.vocabulary import key_of, squashed, vocabulary

OTHER_NAMES = {
    **dict.fromkeys(["q", "yield", "dividend_rate", "div_rate"], "dividend_yield"),
    **dict.fromkeys(["t", "valuation_time"], "time"),
}
#: With a `start` beside it, a row would be priced on that day instead.
VALUATION_DATE = re.compile(r"(valuation|value|pricing|asof)date|asof|today")
#: Only a name near a key of release 1.0.0 stops a run, so that a new key never refuses a book that was accepted.
FIRST_DEFAULTED = (
    *("call_price", "call_until", "cash_dividends", "coupon", "coupon_decay", "dividend_yield", "dividends"),
    *("exercise_dates", "level_growth", "proportional_dividends", "risk_premium", "tolerance"),
)
FIRST_KEYS = (
    *FIRST_DEFAULTED,
    *("at", "bond_maturity", "cells", "conversion", "conversion_ratio", "coordinate", "correlation", "damping"),
    *("degree", "domain", "elasticity", "exercise", "face", "fee", "grading", "greeks", "level", "loan_rate"),
    *("maturity", "mesh", "model", "obstacle_solver", "omega", "penalty", "principal", "quadrature", "rate"),
    *("reversion_speed", "right", "scheme", "steps", "strike", "theta", "time", "time_limit", "transport", "type"),
    "volatility",
)


def stops_the_run(name: str, present: Sequence[str | None]) -> bool:
    if VALUATION_DATE.fullmatch(squashed(name)) and "start" in present and "time" not in present:
        return True
    return _near(name, present, FIRST_KEYS, FIRST_DEFAULTED)


def deserves_a_warning(name: str, present: Sequence[str | None]) -> bool:
    return _near(name, present, vocabulary().homes, vocabulary().defaulted)


def cure(name: str) -> str:
    """Only another way to write a key is renamed. Under a key that is merely like it, its numbers would be misread."""
    stem = _stem(name).strip()
    key = key_of(stem) or OTHER_NAMES.get(normal_key(stem)) or checks.meant(stem, vocabulary().homes)
    key = "time" if VALUATION_DATE.fullmatch(squashed(stem)) else key
    if key and not ("%" in name and key in vocabulary().no_percent):
        return f"name it {key} if you mean that"
    return "no price would take account of it, so remove it"


def _stem(name: str) -> str:
    """Without a unit or a table."""
    return re.split(r"[(\[%]", tidy(name))[0].rpartition(".")[2]


def _near(name: str, present: Sequence[str | None], keys: Collection[str], defaulted: Collection[str]) -> bool:
    if key_of(_stem(name)) in {*keys, *vocabulary().states}:
        return True
    letters, words = squashed(name), re.findall(r"[^\W_]+", name.lower())
    spellings = {squashed(key) for key in keys}
    swaps = (letters[:i] + letters[i + 1] + letters[i] + letters[i + 2 :] for i in range(len(letters[:30]) - 1))
    if any(swap in spellings for swap in swaps) or difflib.get_close_matches(letters, spellings, 1, 0.8):
        return True
    likely = [OTHER_NAMES.get("_".join(words))]
    for key in defaulted:
        parts = key.split("_")
        shortened = len(words) == len(parts) and len(letters) > 2 and all(map(str.startswith, parts, words))
        if shortened or set(parts) <= set(words):
            likely.append(key)
    return any(key and key not in present for key in likely)
