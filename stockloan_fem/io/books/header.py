"""What each column of a sheet is, by its name: a key, another name for a key, or the user's own."""

import dataclasses
import enum
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.io.books import names
from stockloan_fem.io.books.keys import KEYS_1_1, PRICE, all_keys, bare, normal_name
from stockloan_fem.io.cases.notation import Notation
from stockloan_fem.io.cases.numerals import tidy
from stockloan_fem.io.cases.units import DATE, NO_UNIT, Unit, parse_unit

MAX_NAME = 200  # characters; a longer cell in the header is taken for a remark
LOAN_RATE = "contract.loan_rate"


class Role(enum.IntEnum):
    """What a column is for. Where two columns give one key, the role that is listed first prevails."""

    KEY = enum.auto()  # a key's own name: a bad cell makes its row bad
    KEY_1_1 = enum.auto()  # the bare name of a key that release 1.1.0 added, which an older book may use otherwise
    SYNONYM = enum.auto()  # another name for a key, or a name with a unit; an older book may use these too
    PRICE = enum.auto()  # a bare `price`, which is read where it can be and never makes a row bad
    NEEDS_TABLE = enum.auto()  # the bare name of a key that needs its table
    DOUBTFUL = enum.auto()  # not read, though its name suggests that it affects the price
    OWN = enum.auto()
    KEPT = enum.auto()  # the user's own, as --keep says


@dataclasses.dataclass(frozen=True)
class Column:
    """A column of a book, and how its cells are read."""

    name: str
    role: Role
    keys: tuple[str, ...] = ()  # that the column may give or, if it is not read, may affect
    unit: Unit = NO_UNIT  # as the header states it
    rank: int = 0  # of two synonyms for one key, the lower rank prevails
    may_be_own: bool = False  # an earlier release took a column of this name for the user's own
    has_table: bool = False  # the key is given with its table, or by --column
    unit_is_declared: bool = False  # by --column
    unit_is_ambiguous: bool = False  # the numbers under a per cent sign may be percentages or fractions
    unknown_unit: str = ""  # the text in the row of units, if it is not a known unit
    notation: Notation = dataclasses.field(default_factory=Notation)

    @property
    def is_read(self) -> bool:
        return self.role <= Role.SYNONYM

    @property
    def is_exact(self) -> bool:
        return self.role <= Role.KEY_1_1

    @property
    def keep(self) -> str:
        """The command-line option that marks the column as the user's own."""
        return f"--keep {checks.show(self.name)}"


def parse_assignments(options: Sequence[str]) -> dict[str, str]:
    """The key for each column's name, from the NAME=KEY arguments of `--column`."""
    pairs = [option.rpartition("=")[::2] for option in options]
    for option, (name, key) in zip(options, pairs):
        if not (name.strip() and key.strip()):
            raise InputError(f"--column {option} does not name a column and a key: write it as 'Loan Start=start'")
        if [normal_name(other) for other, _ in pairs].count(normal_name(name)) > 1:
            raise InputError(f"--column names {name} twice: give it one key")
    return dict(pairs)


def classify_columns(
    header: Sequence[str], keep: Sequence[str], assigned: Mapping[str, str], outputs: Collection[str]
) -> list[Column]:
    """`keep` and `assigned` come from --keep and --column. Names among the `outputs` of an earlier run get no note."""
    normal_names = [normal_name(name) for name in header]
    for option, given in (("--keep", keep), ("--column", assigned)):
        for name in given:
            if normal_name(name) not in normal_names:
                raise InputError(f"{option} {name} names no column: {checks.suggestion(name, filter(None, header))}")
    kept, targets = set(map(normal_name, keep)), {normal_name(name): key for name, key in assigned.items()}
    columns = []
    for name, letters in zip(map(str.strip, header), normal_names):
        if letters in kept and letters in targets:
            raise InputError(f"--keep and --column both name {name}: leave one out")
        if letters in targets:
            columns.append(_assigned_column(name, targets[letters]))
        elif letters in kept or (name.removeprefix("fem_") in outputs and not all_keys().named(name)):
            columns.append(Column(name, Role.KEPT if letters in kept else Role.OWN))
        else:
            columns.append(key_column(name) or _unread_column(name))
    columns = _with_loan_rate(columns)
    _refuse_ambiguous(columns, targets)
    # A bare `price` is read only if no other column may give the market price.
    alone = sum(column.keys == (PRICE,) and column.role <= Role.PRICE for column in columns) == 1
    return [Column(column.name, Role.OWN) if column.role is Role.PRICE and not alone else column for column in columns]


def key_column(name: str) -> Column | None:
    """The column if its name is a key or a synonym, with or without a unit, and otherwise None."""
    known = all_keys()
    if key := known.named(name):
        if "." in name or bare(key) not in KEYS_1_1:
            return Column(name, Role.KEY, (key,), has_table="." in name)
        return Column(name, Role.PRICE if key == PRICE else Role.KEY_1_1, (key,), may_be_own=True)
    for stem, unit in _stems_and_units(name) if len(name) <= MAX_NAME else ():
        if key := known.named_without_table(stem):
            return Column(name, Role.NEEDS_TABLE, (key,), unit)
        key = known.named(stem)
        rank, keys = (-1, (key,)) if key else names.synonym(stem) or names.synonym(name) or (0, ())
        if keys and PRICE not in keys and all(unit.fits(known.kinds[key]) for key in keys):
            if key and normal_name(stem) == normal_name(key):
                return Column(name, Role.KEY, keys, unit, has_table=True)
            return Column(name, Role.SYNONYM, keys, unit, rank, may_be_own=not names.was_refused(name))
    return None


def _unread_column(name: str) -> Column:
    related = names.related_keys(name) if 0 < len(name) <= MAX_NAME else None
    return Column(name, Role.OWN) if related is None else Column(name, Role.DOUBTFUL, related)


def _stems_and_units(name: str) -> Iterator[tuple[str, Unit]]:
    """Each way to split a name into a stem and a unit, from the shortest stem to the whole name."""
    text = unicodedata.normalize("NFKC", tidy(name))
    if prefix := re.match(r"[%$€£¥]", text):
        text = f"{text[1:]} {prefix[0]}"
    for cut in re.finditer(r"(?<=[^\W_])(?![^\W_])|(?<=[a-z])(?=[A-Z])", text):
        if (unit := parse_unit(text[cut.start() :])) is not None:
            yield text[: cut.start()], unit


def _assigned_column(name: str, target: str) -> Column:
    """The column for `--column name=target`. Its unit is the target's, as in `rate (%)`, or else the name's."""
    known = all_keys()
    for stem, unit in _stems_and_units(target):
        if key := known.named(stem) or known.named_without_table(stem):
            declared = unit != NO_UNIT
            unit = unit if declared else next((own for _, own in _stems_and_units(name) if own != DATE), NO_UNIT)
            return Column(name, Role.KEY, (key,), unit, has_table=True, unit_is_declared=declared)
    cure = checks.suggestion(target, dict.fromkeys(map(bare, known.kinds)))
    raise InputError(f"--column {name}={target} does not give a key: {cure}")


def _with_loan_rate(columns: list[Column]) -> list[Column]:
    """Read "Interest Rate" as the loan rate if another column gives the risk-free rate and none the loan rate."""
    interest = [column for column in columns if column.role is Role.SYNONYM and column.rank == names.INTEREST_RATE]
    others = [column for column in columns if column.is_read and column not in interest]
    risk_free = any(column.role is Role.SYNONYM and column.rank == names.RISK_FREE_RATE for column in others)
    if not risk_free or any(LOAN_RATE in column.keys for column in others):
        return columns
    return [dataclasses.replace(column, keys=(LOAN_RATE,)) if column in interest else column for column in columns]


def _refuse_ambiguous(columns: Sequence[Column], targets: Collection[str]) -> None:
    given = [column.keys[0] for column in columns if column.role is Role.KEY]
    read = {bare(key) for column in columns if column.is_read for key in column.keys}
    has_greeks = any(normal_name(column.name) in ("delta", "gamma") for column in columns)
    for column in columns:
        own = f"or pass {column.keep} if it is your own"
        if column.role is Role.KEY and given.count(column.keys[0]) > 1:
            raise InputError(f"two columns give {bare(column.keys[0])}: remove or rename one, or pass --keep")
        is_theta = column.is_read and normal_name(column.name) == "theta" and "theta" not in targets
        if is_theta and has_greeks:
            raise InputError(f"column theta could be a Greek or the time scheme's key: write numerics.theta, {own}")
        key = names.misspelt_key(column.name) if column.role is Role.DOUBTFUL else None
        # A key's name with an unknown unit, or in the singular, is no misspelling. Its rows get a note instead.
        if key and key not in read and not normal_name(column.name).startswith(normal_name(key).removesuffix("s")):
            raise InputError(f"column {checks.show(column.name)} is not a key: name it {key} if you mean that, {own}")
