"""What a row says in the columns that are not read, and on which its price might have depended."""

from collections.abc import Collection, Iterator, Sequence

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.io.books import likeness
from stockloan_fem.io.books.header import Column, Role
from stockloan_fem.io.books.vocabulary import FIRST_DEFAULTED, PRICE, START, TIME, Keys, bare
from stockloan_fem.io.cases import days
from stockloan_fem.io.cases.case import Case
from stockloan_fem.io.cases.numerals import is_number, least_size, tidy

NOTHING = ("", "-", "no", "n", "none", "n/a", "na", "false")
#: Keys that give the same term in another form.
OTHER_FORMS = {
    "contract.coupon": ("contract.coupons",),
    "market.dividend_yield": ("market.cash_dividends", "market.proportional_dividends"),
}


def of_names(header: Sequence[Column], cells: Sequence[str], keys: Keys, given: Collection[str]) -> Iterator[str]:
    """For each filled cell under a name like one of the row's `keys` that is not `given`."""
    for column, text in zip(header, map(tidy, cells)):
        several = "contract.principal" in given and column.role is Role.OWN and least_size(text) > 1
        if several and likeness.counts_shares(column.name):
            yield (
                f"column {checks.show(column.name)} is not a key: give the principal and S both for one share "
                f"or both for all, and pass {column.keep}"
            )
        if column.role not in (Role.WITHHELD, Role.DOUBTFUL):
            continue
        absent = [key for key in column.keys if key in keys.kinds and key not in given and key != PRICE]
        if column.role is Role.WITHHELD and absent and text:
            yield needs_table(column)
        elif (absent or not column.keys) and text.lower() not in NOTHING and (least_size(text) or not is_number(text)):
            lacking = [key for key in absent if not any(form in given for form in OTHER_FORMS.get(key, ()))]
            defaulted = any(key == TIME or bare(key) in FIRST_DEFAULTED for key in lacking)
            if defaulted and is_number(text) and likeness.states_a_term(column.name):
                raise InputError(unread(column, "and the row would be priced without it"))
            yield unread(column, "and no price takes account of it")


def of_dates(
    header: Sequence[Column], cells: Sequence[str], case: Case, given: Collection[str], title: str | None
) -> Iterator[str]:
    """Whatever a column is called, a date in it may be the start or the valuation date that a dated row lacks."""
    if case.contract.calendar is None:
        return
    if TIME not in given and title:
        yield (
            f"the title {checks.show(title)} is not read, so the row is valued on its start: "
            "give the valuation date in a column named time"
        )
    # Only a contract that carries a state, such as a loan or an average, depends on when it began.
    lacking = TIME if TIME not in given else START if START not in given and case.contract.state_kinds else None
    for column, text in zip(header, map(tidy, cells)) if lacking else ():
        named_so = lacking in column.keys  # then `of_names` has told of it
        if column.role in (Role.DOUBTFUL, Role.OWN) and not named_so and days.is_date(text):
            what = "valuation date" if lacking == TIME else "start"
            yield unread(column, f"though it has a date and no column gives the {what}")


def needs_table(column: Column) -> str:
    key = column.keys[0]
    return (
        f"column {checks.show(column.name)} is taken as your own, and no price takes account of it: "
        f"name it {key} or pass --column '{column.name}={key}' to have it read, or pass {column.keep}"
    )


def unread(column: Column, consequence: str) -> str:
    return (
        f"column {checks.show(column.name)} is not a key, {consequence}: "
        f"pass --column '{column.name}=KEY' if it gives one, or {column.keep} if it is your own"
    )
