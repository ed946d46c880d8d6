"""What lenders and options desks call the keys. Only a name with one meaning belongs here."""

import re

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
#: A name's words, spelt out and joined, and the keys that it may give: the first that a row has and that takes the
#: cell. Where two columns give one key, the name that is listed first prevails.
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


def words_of(name: str) -> list[str]:
    """In small letters, with short forms spelt out. A capital may start a word, as in DivYld."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return [_IN_FULL.get(word, word) for word in words]


def synonym(name: str) -> tuple[int, tuple[str, ...]] | None:
    """Its place in the list, and the keys that it may give."""
    letters = "".join(words_of(name))
    return next(((place, keys) for place, (names, keys) in enumerate(_PATTERNS) if names.fullmatch(letters)), None)
