"""Turn one row of a book into a case, with a note wherever the case may differ from what the user expects.

Earlier releases took a column such as `cap` or `Start Date` for the user's own. A row that they priced is still
priced, with a note: with the column if its cell is a valid value of the key, and otherwise without it.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.io.books import doubts
from stockloan_fem.io.books.cells import read_cell
from stockloan_fem.io.books.header import Column, Role
from stockloan_fem.io.books.keys import CLASSES_1_0, MODEL, PRICE, START, TIME, TYPE, KeySet, all_keys, bare, keys_for
from stockloan_fem.io.cases.case import CONTRACTS, MARKETS, TABLES, Case, build_case, selected_name
from stockloan_fem.io.cases.numerals import AmbiguousError, tidy
from stockloan_fem.pricing.points import market_prices


@dataclasses.dataclass(frozen=True)
class RowFormat:
    """Everything that a rank needs to turn a row's cells into a case."""

    header: Sequence[Column]
    max_cells: int
    folder: Path  # of the book, for the paths of meshes
    dated_title: str | None  # a title above the header that seems to give the valuation date

    def case(self, cells: Sequence[str], notes: list[str] | None = None) -> Case:
        """The row's case. Notes for the user are appended to `notes`, even if the row then proves bad."""
        if len(cells) > self.max_cells or any(map(tidy, cells[len(self.header) :])):
            raise InputError(
                f"has {len(cells)} cells under a header of {len(self.header)}: "
                "put quotes around a cell that holds the separator"
            )
        return _RowReader(self, cells, [] if notes is None else notes).case()

    def optional_prices(self, cells: Sequence[str], case: Case) -> list[float] | None:
        """The market prices in a column named just `price`, which never makes a row bad."""
        for column, cell in zip(self.header, cells):
            if column.role is Role.PRICE and tidy(cell):
                return market_prices(read_cell(column, PRICE, all_keys().kinds[PRICE], cell)[0], 1, case.market)
        return None


@dataclasses.dataclass(eq=False)
class _Entry:
    """A cell read as the value of a key, or the `error` that reading it raised."""

    column: Column
    key: str
    value: Any = None
    notes: Sequence[str] = ()
    error: InputError | None = None


class _RowReader:
    def __init__(self, row_format: RowFormat, cells: Sequence[str], notes: list[str]) -> None:
        self._format, self._notes = row_format, notes
        self._texts = list(zip(row_format.header, map(tidy, cells)))
        # The read columns in order of precedence, without empty cells. A cell past the end of a short row is None.
        padded = zip(row_format.header, itertools.chain(cells, itertools.repeat(None)))
        read = [(column, cell) for column, cell in padded if column.is_read and (cell is None or tidy(cell))]
        self._cells = sorted(read, key=lambda pair: (pair[0].role, pair[0].rank))
        self._classes = self._class_name(TYPE), self._class_name(MODEL)
        self._keys = keys_for((CONTRACTS[self._classes[0]],), (MARKETS[self._classes[1]],))

    def case(self) -> Case:
        entries = self._best_entries()
        given = {entry.key for entry in entries}
        self._notes += doubts.about_names(self._texts, self._keys, given)
        optional = self._optional(entries)
        for entry in entries:
            if entry.error and entry not in optional:
                raise entry.error
            if entry.error:
                self._note_left_out(entry.column, entry.error)
        case, used = self._fullest_case([entry for entry in entries if not entry.error], optional)
        for entry in used:
            self._notes += entry.notes
            if entry in optional:
                self._notes.append(
                    f"column {checks.show(entry.column.name)} is read as {entry.key} = {checks.show(entry.value)}: "
                    f"name it {entry.key} to confirm that, or pass {entry.column.keep} if it is your own"
                )
            if entry.key == START and entry.column.role is Role.SYNONYM and TIME not in {other.key for other in used}:
                self._notes.append(f"no column gives the valuation date, so it is the start, {entry.value}")
        self._notes += doubts.about_dates(self._texts, case, given, self._format.dated_title)
        return case

    def _class_name(self, key: str) -> str:
        """The row's type or model, on which the meaning of its other cells depends."""
        entries = [_entry(column, cell, key, all_keys()) for column, cell in self._cells if cell and key in column.keys]
        if entries and entries[0].column.is_exact and entries[0].error:
            raise entries[0].error
        return selected_name(key.partition(".")[0], {bare(key): entry.value for entry in _first_valid(entries)})

    def _best_entries(self) -> list[_Entry]:
        """At most one entry for each key."""
        found = []
        for column, cell in self._cells:
            keys = [key for key in column.keys if key in self._keys.kinds]
            if cell is None:
                keys = [key for key in keys if key == TIME or key.startswith(("contract.", "market."))]
            elif column.keys[0] in self._keys.needing_table and not column.has_table:
                self._notes.append(doubts.needs_table(column))  # the bare name is a key only of a user's own class
                continue
            elif not keys and column.role is Role.KEY:
                keys = list(column.keys)  # for `build_case` to refuse
            elif not keys and not column.keys[0].startswith("point."):
                self._note_left_out(column, f"{' under '.join(self._classes)} has no {bare(column.keys[0])}")
            found += _first_valid([_entry(column, cell, key, self._keys) for key in keys])
        entries: dict[str, _Entry] = {}
        # A valid cell prevails over an invalid one, unless the invalid one is under the key's own name.
        for entry in sorted(found, key=lambda entry: bool(entry.error) and entry.column.role is not Role.KEY):
            first = entries.setdefault(entry.key, entry)
            if (entry.error or entry.value != first.value) and first is not entry and entry.key not in (TYPE, MODEL):
                self._note_left_out(entry.column, f"{checks.show(first.column.name)} gives {bare(entry.key)}")
        return list(entries.values())

    def _note_left_out(self, column: Column, reason: object) -> None:
        self._notes.append(
            f"column {checks.show(column.name)} is not a key in this row, which is priced without it ({reason}): "
            f"pass {column.keep} if it is your own"
        )

    def _optional(self, entries: Sequence[_Entry]) -> list[_Entry]:
        """The entries that an earlier release ignored, if it could price the row without them."""
        since_1_0 = [entry for entry in entries if entry.column.may_be_own]
        if since_1_0 and set(self._classes) <= set(CLASSES_1_0):
            case = self._case_without(entries, since_1_0)
            if case and case.contract.start is None:  # release 1.0.0 had no dates
                return since_1_0
        since_1_1 = [entry for entry in since_1_0 if entry.column.role is Role.SYNONYM]
        if since_1_1 and self._case_without(entries, since_1_1):
            # An ambiguous date is surely meant as the key, so the row stays bad until --dates is given.
            return [e for e in since_1_1 if not (e.error and isinstance(e.error.__cause__, AmbiguousError))]
        return []

    def _fullest_case(self, entries: Sequence[_Entry], optional: Sequence[_Entry]) -> tuple[Case, Sequence[_Entry]]:
        """The case with as many of the optional entries as are consistent, and the entries that it uses."""
        try:
            return self._build(entries), entries
        except InputError as error:
            spare = sorted((entry for entry in entries if entry in optional), key=lambda entry: entry.key == TIME)
            for left_out in (*itertools.combinations(spare, 1), *itertools.combinations(spare, 2), spare):
                if left_out and (case := self._case_without(entries, left_out)):
                    for entry in left_out:
                        self._note_left_out(entry.column, error)
                    return case, [entry for entry in entries if entry not in left_out]
            raise

    def _case_without(self, entries: Sequence[_Entry], left_out: Sequence[_Entry]) -> Case | None:
        """None if the remaining entries make no valid case."""
        used = [entry for entry in entries if entry not in left_out]
        with contextlib.suppress(InputError):
            return None if any(entry.error for entry in used) else self._build(used)
        return None

    def _build(self, entries: Sequence[_Entry]) -> Case:
        tables: dict[str, Any] = {table: {} for table in (*TABLES, "point")}
        for entry in entries:
            tables[entry.key.partition(".")[0]][bare(entry.key)] = entry.value
        # A sheet of mixed contracts may fill "Accrued Dividends" in every row, though only some have that state.
        ignorable = [bare(entry.key) for entry in entries if entry.column.role is Role.SYNONYM]
        point_for = functools.partial(_point, tables.pop("point"), ignorable, tables["report"].get("at"))
        return build_case(tables, self._format.folder, point_for)


def _entry(column: Column, cell: str | None, key: str, keys: KeySet) -> _Entry:
    entry, kind = _Entry(column, key), keys.kinds.get(key) or all_keys().kinds[key]
    try:
        if cell is None:
            raise InputError(f"ends before the column {column.name}: complete it, with empty cells if need be")
        entry.value, entry.notes = read_cell(column, key, kind, cell)
        if column.role is not Role.KEY:  # `build_case` checks the others, and names the table in its message
            kind.check(bare(key), entry.value)
    except InputError as error:
        entry.error = error
    return entry


def _first_valid(entries: Sequence[_Entry]) -> list[_Entry]:
    """A list of the first entry without an error, or else of the first entry, if there is any."""
    return sorted(entries, key=lambda entry: entry.error is not None)[:1]


def _point(states: dict[str, Any], ignorable: Sequence[str], at: Any, names: list[str]) -> list[Any]:
    """The row's point, from its `at` or from the columns of the `states`. The contract's states have these `names`."""
    states = {name: value for name, value in states.items() if name in names or name not in ignorable}
    cure = f"give {' and '.join(names)}, or at as {'one number' if len(names) == 1 else f'[{", ".join(names)}]'}"
    if at and states:
        raise InputError(f"at and {next(iter(states))} both give the point: leave one empty")
    if at:
        point = at[0] if len(at) == 1 and isinstance(at[0], list) else at
        if len(point) != len(names) or any(isinstance(entry, list) for entry in point):
            raise InputError(f"at = {checks.show(at)} is not one point of this contract: {cure}")
        return point
    for name in states:
        if name not in names:
            raise InputError(f"{name} is not a state of this contract: leave it empty, and {cure}")
    for name in names:
        if name not in states:
            raise InputError(f"{name} is missing: {cure}")
    return [checks.number(name, states[name]) for name in names]
