"""The units that follow a column's name or a number: (%), bp, years, USD, dd/mm/yyyy."""

import dataclasses
import re
from fractions import Fraction
from typing import Literal

from stockloan_fem.checks import Kind
from stockloan_fem.io.cases.dates import DAY_FIRST, MONTH_FIRST
from stockloan_fem.io.cases.numerals import CURRENCY, with_dollar_signs


@dataclasses.dataclass(frozen=True)
class Unit:
    """A number in this unit times `factor` is the key's value. A date format gives the `order` of day and month."""

    measures: Literal["anything", "ratio", "money", "time", "date"] = "anything"
    factor: Fraction = Fraction(1)
    order: str | None = None

    def fits(self, kind: Kind) -> bool:
        holds_times = kind.times and kind.shape in ("single", "list")
        return {
            "anything": True,
            "ratio": kind.percent,
            "money": not holds_times and not kind.percent,
            "time": holds_times,
            "date": holds_times,
        }[self.measures]


NO_UNIT, DATE = Unit(), Unit("date")
PER_CENT, FRACTION = Unit("ratio", Fraction(1, 100)), Unit("ratio")
_UNITS = {
    "": NO_UNIT,
    "%|pct|pc|perc|per ?cent(age)?": PER_CENT,
    "bps?|basis points?": Unit("ratio", Fraction(1, 10_000)),
    "decimal|fraction": FRACTION,
    f"{CURRENCY}|amount|amt|ccy|currency": Unit("money"),
    "y|yrs|years": Unit("time"),
    "m|mos|mths|months": Unit("time", Fraction(1, 12)),
    "d|days": Unit("time", Fraction(1, 365)),
    "(date |dt )?(yyyy ?mm ?dd|dd? ?mmm ?yy(yy)?|iso|utc)|dates?|dt": DATE,
    "(date |dt )?dd? ?mm? ?yy(yy)?": Unit("date", order=DAY_FIRST),
    "(date |dt )?mm? ?dd? ?yy(yy)?": Unit("date", order=MONTH_FIRST),
}
#: Words that change no number, since rates are annual and amounts are per share anyway.
_IGNORED = re.compile(r"\b(in|p ?a|per (annum|year|share)|a year|ann|annual|annuali[sz]ed|cont|continuous)\b")


def parse_unit(text: str) -> Unit | None:
    """The unit that the text names, or None. Brackets and punctuation are ignored, so a dash gives `NO_UNIT`."""
    text = with_dollar_signs(text)
    words = " ".join(re.findall(r"%|¢|[a-z]*\$|[^\W_]+", text.lower()))
    words = " ".join(_IGNORED.sub("", words).split())
    return next((unit for names, unit in _UNITS.items() if re.fullmatch(names, words, re.IGNORECASE)), None)
