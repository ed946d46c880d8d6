"""Columns that are not read, but whose names are so like a key's that their author may expect them to be priced."""

import difflib
import re
from collections.abc import Collection

from stockloan_fem import checks
from stockloan_fem.io.books.synonyms import synonym, words_of
from stockloan_fem.io.books.vocabulary import FIRST_DEFAULTED, FIRST_KEYS, bare, squashed, vocabulary
from stockloan_fem.io.cases.numerals import tidy

#: Words within a name, and the keys on which such a column may bear. Some terms have no key, and always do.
_TOPICS = {
    "start|begin|inception|origination|issued?|traded|settle(ment)?|opened|struck|strike date|value date": "start",
    "valuation|value date|as of|^(report|reporting|run|price|market|business|quote|close|position)? ?date$": "time",
    "maturity|expiry|tenor|term|dte|ttm": "maturity",
    "cap|capped|ceiling": "cap",
    "margin|top ?up|maintenance|mc": "margin_call",
    "liquidation|trigger|stop loss|(max|maximum) ltv|ltv (limit|threshold)": "liquidation_ratio",
    "penalty": "liquidation_penalty",
    "barriers?|knockout|knock out": "knock_out_below knock_out_above",
    "rebates?": "rebate",
    "dividend|^yield$|^q$": "dividend_yield",
    "coupons?|cpn": "coupon",
    "callable|(soft|hard|issuer) call|call (level|date|dates|schedule|trigger|protection)": "call_price",
    "putt?able|put (price|date|dates|level)": "puts",
    "recovery|lgd": "recovery",
    "hazard|cds|credit spread|^spread|default|pd": "hazard_rate",
    "day count|basis$": "day_count",
    "jumps?": "jumps",
    "knock ?in|ki|(down|up) and in|(borrow|repo) (cost|rate|fee)|^borrow$|^repo$|lock ?(up|out)|compounding": "",
}
#: Names for a term of release 1.0.0 in a form that cannot be read, such as a coupon as a rate.
_UNREADABLE_TERMS = re.compile(r"(coupon|dividend)(rate|amount)?|yield|q|t")
_FIRST_OTHER_NAMES = {"q", "yield", "dividend_rate", "div_rate", "t", "valuation_time"}


def counts_shares(name: str) -> bool:
    """A loan is priced with S as the whole collateral, so a number of shares is not applied."""
    letters = squashed(_stem(name)).replace(".", "")
    return bool(re.fullmatch(r"(#|no|num|number)?(of)?(pledged|collateral)?shares(pledged|held)?|sharecount", letters))


def related_keys(name: str) -> tuple[str, ...] | None:
    """The keys on which the column may bear, or None if its name gives no such doubt."""
    known, words = vocabulary(), " ".join(words_of(_stem(name)))
    topics = [keys for topic, keys in _TOPICS.items() if re.search(rf"\b(?:{topic})\b", words)]
    if "" in topics:
        return ()
    names = {*" ".join(topics).split(), *_resembled(name, {bare(key) for key in known.kinds}, ())}
    names |= {"time"} if words == "t" else set()
    names |= {bare(key) for key in known.kinds if "_" in key and set(words_of(bare(key))) <= set(words.split())}
    keys = [key for key in known.kinds if bare(key) in names]
    return (*keys, *(synonym(_stem(name)) or (0, ()))[1]) or None


def was_refused(name: str) -> bool:
    """Whether releases 1.0.0 and 1.1.0 stopped at this name. Then no book of theirs has it as its own."""
    other_name = "_".join(re.findall(r"[^\W_]+", name.lower())) in _FIRST_OTHER_NAMES
    return other_name or bool(_resembled(name, (*FIRST_KEYS, "spot"), FIRST_DEFAULTED))


def states_a_term(name: str) -> bool:
    """Whether a row must not be priced without the column's number."""
    letters = "".join(words_of(_stem(name)))
    return was_refused(name) and (bool(_UNREADABLE_TERMS.fullmatch(letters)) or misspelt_key(name) is not None)


def misspelt_key(name: str) -> str | None:
    """A key of release 1.0.0 that would be left to its default."""
    key = checks.meant(_stem(name), FIRST_KEYS)
    return key if key in FIRST_DEFAULTED and was_refused(name) else None


def _stem(name: str) -> str:
    """Without a unit or a table."""
    return re.sub(r"(?i)^(contract|market|numerics|report)\.", "", re.split(r"[(\[%]", tidy(name))[0]).strip()


def _resembled(name: str, keys: Collection[str], defaulted: Collection[str]) -> set[str]:
    """The keys that are a slip away, and the `defaulted` ones whose words the name holds or shortens."""
    letters, words = squashed(name), re.findall(r"[^\W_]+", name.lower())
    spellings = {squashed(key): key for key in keys}
    swaps = (letters[:i] + letters[i + 1] + letters[i] + letters[i + 2 :] for i in range(len(letters[:30]) - 1))
    close = squashed(_stem(name)), *swaps, *difflib.get_close_matches(letters, spellings, 1, 0.8)
    found = {spellings[spelling] for spelling in close if spelling in spellings}
    for key in defaulted:
        parts = key.split("_")
        shortened = len(words) == len(parts) and len(letters) > 2 and all(map(str.startswith, parts, words))
        if shortened or set(parts) <= set(words):
            found.add(key)
    return found
