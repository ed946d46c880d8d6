"""What a column's name suggests when it is not a key: a synonym, a related term or a misspelling."""

import difflib
import re
from collections.abc import Collection

from stockloan_fem import checks
from stockloan_fem.io.books.keys import DEFAULTED_1_0, KEYS_1_0, all_keys, bare, normal_name
from stockloan_fem.io.cases.numerals import tidy

_SHORT_FORMS = {
    "amount": "amt", "conversion": "conv cv", "date": "dt", "dividend": "div dvd divs dividends", "exercise": "exer",
    "expiry": "exp expiration expires", "implied": "impl imp", "knockout": "ko", "liquidation": "liq",
    "maturity": "mat matures", "price": "px prc", "stock": "share shares equity underlying und",
    "valuation": "val", "volatility": "vol vola", "yield": "yld",
}  # fmt: skip
_IN_FULL = {short: word for word, shorts in _SHORT_FORMS.items() for short in shorts.split()}
_OF = "(loan|contract|option|deal|trade|facility)?"
_RISK_FREE = "riskfree(interest)?(rate)?|rfr|rf|rfrate|zero(rate|curve)|discountrate|ratecurve"
_INTEREST = "(interest|int)rate"
#: What lenders and options desks call the keys, as patterns for a name's words spelt out and joined. Only names with
#: one meaning belong here. A cell gives the first key that accepts it. Of two columns, the first listed prevails.
_SYNONYMS = {
    "(contract|product|instrument|security)type|product|instrument": "contract.type",
    "(pricing|market|valuation)model|model(type|name)": "market.model",
    f"{_OF}(start|inception|origination|commencement|drawdown|disbursement|funding)date": "contract.start",
    "(loan|issue|issuance|effective)date|dateof(issue|loan)|inception|origination|loanstart": "contract.start",
    "(trade|deal)date|dateoftrade": "contract.start",
    "valuation(date|time|day)|dateofvaluation|evaluationdate|evaldate|valuedon": "report.time",
    "asof(date)?|asat(date)?|(pricing|mtm|cob)date|today(s?date)?": "report.time",
    f"{_OF}(final)?(maturity|expiry)(date)?|dateof(maturity|expiry)": "contract.maturity",
    f"{_OF}(end|termination)date|(loan)?(due|repayment)date": "contract.maturity",
    f"{_OF}(tenor|term)(in)?(years|yrs|months|mths|days)": "contract.maturity",
    "daycount(convention|conversion|basis|method)|dcc": "contract.day_count",
    "(loan)?principal(amount)?|loanamount|amountlent": "contract.principal",
    "(loan|lending)(interest)?rate": "contract.loan_rate",
    "dividend(treatment|policy|recipient)": "contract.dividends",
    "(loan|upside)?cap(level|price)?": "contract.cap",
    "margincall(fraction|size|paydown|repayment)?": "contract.margin_call",
    "liquidation(ratio|ltv|loantovalue)|ltvliquidation|ltvatliquidation": "contract.liquidation_ratio",
    "liquidation(penalty|fee)": "contract.liquidation_penalty",
    "call(or)?put|put(or)?call|cp|pc|cpflag|optionright": "contract.right",
    "(option|exercise)?style|exercisetype": "contract.exercise contract.conversion",
    "optiontype": "contract.right contract.exercise",
    "(strike|exercise)price|strikelevel": "contract.strike",
    "(exercise|bermudan)(dates|schedule)": "contract.exercise_dates",
    "(lower|down)knockout(level|barrier|price)?|knockout(below|lower|down)|downandout(barrier|level)?": (
        "contract.knock_out_below"
    ),
    "(upper|up)knockout(level|barrier|price)?|knockout(above|upper|up)|upandout(barrier|level)?": (
        "contract.knock_out_above"
    ),
    "(knockout|cash|barrier)rebate": "contract.rebate",
    "(face|par|nominal)(value|amount)|par": "contract.face",
    "conversionratio|stockperbond": "contract.conversion_ratio",
    "conversion(style|type)": "contract.conversion",
    "couponschedule": "contract.coupons",
    "putschedule": "contract.puts",
    "(issuer)?callprice": "contract.call_price",
    "(firstcall|callstart|callablefrom)(date)?": "contract.call_from",
    "(lastcall|callend|callableuntil)(date)?": "contract.call_until",
    "recovery(rate|ratio)": "contract.recovery",
    _RISK_FREE: "market.rate",
    _INTEREST: "market.rate",
    "dividendyield": "market.dividend_yield",
    "(cash|discrete)dividend|dividendschedule": "market.cash_dividends",
    "hazard(rate)?|defaultintensity": "market.hazard_rate",
    "(stock)?volatility|sigma": "market.volatility",
    "impliedvolatility|iv|ivol": "market.volatility",
    "meanreversion(speed)?|kappa": "market.reversion_speed",
    "corr": "market.correlation",
    "(current)?(spot|stock)(price|level)|stockspot|spotref|s0": "point.S",
    "(accumulated|accrued|accum)dividend": "point.I",
    "(running|accrued)(average|avg)|averagetodate": "point.A",
    "(initial|spot|current)variance|v0": "point.v",
}
_PATTERNS = [(re.compile(names), tuple(keys.split())) for names, keys in _SYNONYMS.items()]
RISK_FREE_RATE, INTEREST_RATE = map(list(_SYNONYMS).index, (_RISK_FREE, _INTEREST))
#: Words within a name, and the keys that such a column may affect. "" marks a term that no key expresses.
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
#: Names that state a term of release 1.0.0 in a form that cannot be read, such as a coupon as a rate.
_UNREADABLE_TERMS = re.compile(r"(coupon|dividend)(rate|amount)?|yield|q|t")
_REFUSED_BY_1_0 = {"q", "yield", "dividend_rate", "div_rate", "t", "valuation_time"}


def synonym(name: str) -> tuple[int, tuple[str, ...]] | None:
    """The name's place among the synonyms and the keys that it may give, or None if it is no synonym."""
    letters = "".join(_full_words(name))
    return next(((place, keys) for place, (names, keys) in enumerate(_PATTERNS) if names.fullmatch(letters)), None)


def counts_shares(name: str) -> bool:
    """Whether the column holds a number of shares. That is never applied, since a loan's S is its whole collateral."""
    letters = normal_name(_stem(name)).replace(".", "")
    return bool(re.fullmatch(r"(#|no|num|number)?(of)?(pledged|collateral)?shares(pledged|held)?|sharecount", letters))


def related_keys(name: str) -> tuple[str, ...] | None:
    """The keys that the column may affect: () for a term that no key expresses, and None for an unrelated name."""
    known, words = all_keys().kinds, " ".join(_full_words(_stem(name)))
    topics = [keys for topic, keys in _TOPICS.items() if re.search(rf"\b(?:{topic})\b", words)]
    if "" in topics:
        return ()
    names = {*" ".join(topics).split(), *_similar_keys(name, set(map(bare, known)))}
    names |= {"time"} if words == "t" else set()
    names |= {bare(key) for key in known if "_" in key and set(_full_words(bare(key))) <= set(words.split())}
    keys = [key for key in known if bare(key) in names]
    return (*keys, *(synonym(_stem(name)) or (0, ()))[1]) or None


def was_refused(name: str) -> bool:
    """Whether releases 1.0.0 and 1.1.0 refused a column of this name, which then cannot be an old book's own.

    This repeats their rule, so it must not follow changes to `checks.intended_name`.
    """
    words = checks.words_in(name)
    for parts in (key.split("_") for key in DEFAULTED_1_0):
        abbreviates = len(words) == len(parts) and len(normal_name(name)) > 2 and all(map(str.startswith, parts, words))
        if abbreviates or set(parts) <= set(words):
            return True
    return "_".join(words) in _REFUSED_BY_1_0 or bool(_similar_keys(name, (*KEYS_1_0, "spot")))


def states_a_term(name: str) -> bool:
    """Whether the column so clearly states a term of the contract that a row must not be priced without it."""
    letters = "".join(_full_words(_stem(name)))
    return was_refused(name) and (bool(_UNREADABLE_TERMS.fullmatch(letters)) or misspelt_key(name) is not None)


def misspelt_key(name: str) -> str | None:
    """The key of release 1.0.0 that the name misspells, if that key would silently take its default."""
    key = checks.intended_name(_stem(name), KEYS_1_0)
    return key if key in DEFAULTED_1_0 and was_refused(name) else None


def _full_words(name: str) -> list[str]:
    """The name's words in lower case, with short forms spelt out. A capital may start a word, as in DivYld."""
    return [_IN_FULL.get(word, word) for word in checks.words_in(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))]


def _stem(name: str) -> str:
    """The name without a unit or a table."""
    return re.sub(r"(?i)^(contract|market|numerics|report)\.", "", re.split(r"[(\[%]", tidy(name))[0]).strip()


def _similar_keys(name: str, keys: Collection[str]) -> set[str]:
    """The keys that equal the name's stem, differ from the name by one swap of letters, or share 80% of its letters."""
    letters, spellings = normal_name(name), {normal_name(key): key for key in keys}
    swaps = (letters[:i] + letters[i + 1] + letters[i] + letters[i + 2 :] for i in range(len(letters[:30]) - 1))
    close = normal_name(_stem(name)), *swaps, *difflib.get_close_matches(letters, spellings, 1, 0.8)
    return {spellings[spelling] for spelling in close if spelling in spellings}
