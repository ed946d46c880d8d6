"""What each column of a sheet is, by its name: a key, another name for a key, or the user's own."""

import dataclasses
import enum
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.io.books import likeness
from stockloan_fem.io.books.synonyms import INTEREST_RATE, RISK_FREE_RATE, synonym
from stockloan_fem.io.books.vocabulary import PRICE, SECOND_KEYS, bare, squashed, vocabulary
from stockloan_fem.io.cases.numerals import tidy
from stockloan_fem.io.cases.units import DATE, NO_UNIT, Unit, unit_named

MAX_NAME = 200  # characters; a longer cell is a remark
LOAN_RATE = "contract.loan_rate"


class Role(enum.IntEnum):
    """Where two columns give one key, the earlier role prevails."""

    KEY = enum.auto()  # a bad cell makes its row bad
    SECOND_KEY = enum.auto()  # the bare name of a key that release 1.1.0 added, so perhaps an older book's own
    SYNONYM = enum.auto()  # another name for a key, or a name with a unit, so likewise
    PRICE = enum.auto()  # a bare `price`, which is read where it can be and never makes a row bad
    WITHHELD = enum.auto()  # the bare name of a key that needs its table
    DOUBTFUL = enum.auto()  # not read, though it may bear on the price
    OWN = enum.auto()
    KEPT = enum.auto()  # the user's own, as --keep says


@dataclasses.dataclass(frozen=True)
class Column:
    """`keys` are those that it may give, or those on which it may bear. Of two synonyms the lower `rank` prevails.

    `may_be_own` says that an earlier release took a column of this name for the user's own. `has_table` says that
    the key is given with its table, or by --column, and `unit_is_sure` that --column gives the unit too.
    """

    name: str
    role: Role
    keys: tuple[str, ...] = ()
    unit: Unit = NO_UNIT
    rank: int = 0
    may_be_own: bool = False
    has_table: bool = False
    unit_is_sure: bool = False

    @property
    def is_read(self) -> bool:
        return self.role <= Role.SYNONYM

    @property
    def is_exact(self) -> bool:
        return self.role <= Role.SECOND_KEY

    @property
    def keep(self) -> str:
        """The option that makes it the user's own."""
        return f"--keep {checks.show(self.name)}"


def assignments(options: Sequence[str]) -> dict[str, str]:
    """From the words NAME=KEY of `--column`."""
    pairs = [option.rpartition("=")[::2] for option in options]
    for option, (name, key) in zip(options, pairs):
        if not (name.strip() and key.strip()):
            raise InputError(f"--column {option} does not name a column and a key: write it as 'Loan Start=start'")
        if [squashed(other) for other, _ in pairs].count(squashed(name)) > 1:
            raise InputError(f"--column names {name} twice: give it one key")
    return dict(pairs)


def columns_of(
    header: Sequence[str], keep: Sequence[str], assigned: Mapping[str, str], reserved: Collection[str]
) -> list[Column]:
    """`assigned` maps names to keys. The `reserved` names mean something to the caller, and raise no doubt."""
    names = [squashed(name) for name in header]
    for option, given in (("--keep", keep), ("--column", assigned)):
        for name in given:
            if squashed(name) not in names:
                raise InputError(f"{option} {name} names no column: {checks.nearest(name, filter(None, header))}")
    kept, targets = set(map(squashed, keep)), {squashed(name): key for name, key in assigned.items()}
    columns = []
    for name, letters in zip(map(str.strip, header), names):
        if letters in kept and letters in targets:
            raise InputError(f"--keep and --column both name {name}: leave one out")
        if letters in targets:
            columns.append(_assigned(name, targets[letters]))
        elif letters in kept or (name.removeprefix("fem_") in reserved and not vocabulary().named(name)):
            columns.append(Column(name, Role.KEPT if letters in kept else Role.OWN))
        else:
            columns.append(key_column(name) or _own_column(name))
    columns = _with_loan_rate(columns)
    _refuse_unclear(columns, targets)
    # A bare `price` is read only if no other column may give the market price.
    alone = sum(column.keys == (PRICE,) and column.role <= Role.PRICE for column in columns) == 1
    return [Column(column.name, Role.OWN) if column.role is Role.PRICE and not alone else column for column in columns]


def key_column(name: str) -> Column | None:
    """None if the name gives no key."""
    known = vocabulary()
    if key := known.named(name):
        if "." in name or bare(key) not in SECOND_KEYS:
            return Column(name, Role.KEY, (key,), has_table="." in name)
        return Column(name, Role.PRICE if key == PRICE else Role.SECOND_KEY, (key,), may_be_own=True)
    for stem, unit in _splits(name) if len(name) <= MAX_NAME else ():
        if key := known.withheld(stem):
            return Column(name, Role.WITHHELD, (key,), unit)
        key = known.named(stem)
        rank, keys = (-1, (key,)) if key else synonym(stem) or synonym(name) or (0, ())
        if keys and PRICE not in keys and all(unit.fits(known.kinds[key]) for key in keys):
            if key and squashed(stem) == squashed(key):
                return Column(name, Role.KEY, keys, unit, has_table=True)
            return Column(name, Role.SYNONYM, keys, unit, rank, may_be_own=not likeness.was_refused(name))
    return None


def _own_column(name: str) -> Column:
    related = likeness.related_keys(name) if 0 < len(name) <= MAX_NAME else None
    return Column(name, Role.OWN) if related is None else Column(name, Role.DOUBTFUL, related)


def _splits(name: str) -> Iterator[tuple[str, Unit]]:
    """Each way to part a name into a stem and a unit, from the shortest stem to the whole name."""
    text = unicodedata.normalize("NFKC", tidy(name))
    if prefix := re.match(r"[%$€£¥]", text):
        text = f"{text[1:]} {prefix[0]}"
    for cut in re.finditer(r"(?<=[^\W_])(?![^\W_])|(?<=[a-z])(?=[A-Z])", text):
        if (unit := unit_named(text[cut.start() :])) is not None:
            yield text[: cut.start()], unit


def _assigned(name: str, target: str) -> Column:
    """The unit is the target's, as in `rate (%)`, or else the name's."""
    known = vocabulary()
    for stem, unit in _splits(target):
        if key := known.named(stem) or known.withheld(stem):
            units = [unit] if unit != NO_UNIT else [own for _, own in _splits(name) if own != DATE]
            return Column(
                name, Role.KEY, (key,), next(iter(units), NO_UNIT), has_table=True, unit_is_sure=unit != NO_UNIT
            )
    cure = checks.nearest(target, dict.fromkeys(map(bare, known.kinds)))
    raise InputError(f"--column {name}={target} does not give a key: {cure}")


def _with_loan_rate(columns: list[Column]) -> list[Column]:
    """Beside a risk-free rate, an interest rate is the loan's."""
    interest = [column for column in columns if column.role is Role.SYNONYM and column.rank == INTEREST_RATE]
    others = [column for column in columns if column.is_read and column not in interest]
    risk_free = any(column.role is Role.SYNONYM and column.rank == RISK_FREE_RATE for column in others)
    if not risk_free or any(LOAN_RATE in column.keys for column in others):
        return columns
    return [dataclasses.replace(column, keys=(LOAN_RATE,)) if column in interest else column for column in columns]


def _refuse_unclear(columns: Sequence[Column], targets: Collection[str]) -> None:
    given = [column.keys[0] for column in columns if column.role is Role.KEY]
    read = {bare(key) for column in columns if column.is_read for key in column.keys}
    names = {squashed(column.name) for column in columns}
    for column in columns:
        own = f"or pass {column.keep} if it is your own"
        if column.role is Role.KEY and given.count(column.keys[0]) > 1:
            raise InputError(f"two columns give {bare(column.keys[0])}: remove or rename one, or pass --keep")
        is_theta = column.is_read and squashed(column.name) == "theta" and "theta" not in targets
        if is_theta and {"delta", "gamma"} & names:
            raise InputError(f"column theta could be a Greek or the time scheme's key: write numerics.theta, {own}")
        key = likeness.misspelt_key(column.name) if column.role is Role.DOUBTFUL else None
        # A key's name with an unknown unit, or in the singular, is no slip. The rows that it bears on will say so.
        if key and key not in read and not squashed(column.name).startswith(squashed(key).removesuffix("s")):
            raise InputError(f"column {checks.show(column.name)} is not a key: name it {key} if you mean that, {own}")
