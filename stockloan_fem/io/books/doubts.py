"""Notes about the cells of a row that are not read, though the user may expect them to affect the price."""

from collections.abc import Collection, Iterator, Sequence

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.io.books import names
from stockloan_fem.io.books.header import Column, Role
from stockloan_fem.io.books.keys import DEFAULTED_1_0, PRICE, START, TIME, KeySet, bare
from stockloan_fem.io.cases import dates
from stockloan_fem.io.cases.case import Case
from stockloan_fem.io.cases.numerals import is_number, least_magnitude

type RowTexts = Sequence[tuple[Column, str]]  # each column, with its text in one row

EMPTY_WORDS = ("", "-", "no", "n", "none", "n/a", "na", "false")
#: Keys that give the same term in another form.
OTHER_FORMS = {
    "contract.coupon": ("contract.coupons",),
    "market.dividend_yield": ("market.cash_dividends", "market.proportional_dividends"),
}


def about_names(texts: RowTexts, keys: KeySet, given: Collection[str]) -> Iterator[str]:
    """A note for each filled cell whose column's name suggests one of the row's `keys` that is not `given`."""
    for column, text in texts:
        several = "contract.principal" in given and column.role is Role.OWN and least_magnitude(text) > 1
        if several and names.counts_shares(column.name):
            yield (
                f"column {checks.show(column.name)} is not a key: give the principal and S both for one share "
                f"or both for all, and pass {column.keep}"
            )
        if column.role not in (Role.NEEDS_TABLE, Role.DOUBTFUL):
            continue
        absent = [key for key in column.keys if key in keys.kinds and key not in given and key != PRICE]
        has_content = text.lower() not in EMPTY_WORDS and (least_magnitude(text) or not is_number(text))
        if column.role is Role.NEEDS_TABLE and absent and text:
            yield needs_table(column)
        elif (absent or not column.keys) and has_content:
            lacking = [key for key in absent if not any(form in given for form in OTHER_FORMS.get(key, ()))]
            defaulted = any(key == TIME or bare(key) in DEFAULTED_1_0 for key in lacking)
            if defaulted and is_number(text) and names.states_a_term(column.name):
                raise InputError(not_a_key(column, "and the row would be priced without it"))
            yield not_a_key(column, "and no price takes account of it")


def about_dates(texts: RowTexts, case: Case, given: Collection[str], title: str | None) -> Iterator[str]:
    """A note for each unread date that may be the start or the valuation date which a dated row lacks."""
    if case.contract.calendar is None:
        return
    if TIME not in given and title:
        yield (
            f"the title {checks.show(title)} is not read, so the row is valued on its start: "
            "give the valuation date in a column named time"
        )
    # Only a contract that carries a state, such as a loan or an average, depends on when it began.
    lacking = TIME if TIME not in given else START if START not in given and case.contract.state_kinds else None
    for column, text in texts if lacking else ():
        noted = lacking in column.keys  # by `about_names`
        if column.role in (Role.DOUBTFUL, Role.OWN) and not noted and dates.is_date(text):
            what = "valuation date" if lacking == TIME else "start"
            yield not_a_key(column, f"though it has a date and no column gives the {what}")


def needs_table(column: Column) -> str:
    key = column.keys[0]
    return (
        f"column {checks.show(column.name)} is taken as your own, and no price takes account of it: "
        f"name it {key} or pass --column '{column.name}={key}' to have it read, or pass {column.keep}"
    )


def not_a_key(column: Column, consequence: str) -> str:
    return (
        f"column {checks.show(column.name)} is not a key, {consequence}: "
        f"pass --column '{column.name}=KEY' if it gives one, or {column.keep} if it is your own"
    )
