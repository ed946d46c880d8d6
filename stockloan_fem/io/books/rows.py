"""The case that one row describes, with a note wherever it may differ from what the row's author expects.

A column such as `cap` or `Start Date` was the user's own to an earlier release. A row that this release priced is
still priced: with the column and a note if its cell can be the key, and else without the column and with a note.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.io.books import doubts
from stockloan_fem.io.books.cells import CellReader
from stockloan_fem.io.books.header import Column, Role
from stockloan_fem.io.books.vocabulary import FIRST_CHOICES, MODEL, START, TIME, TYPE, Keys, bare, keys_for, vocabulary
from stockloan_fem.io.cases.case import CONTRACTS, MARKETS, TABLES, Case, build_case, build_pair, chosen_name
from stockloan_fem.io.cases.numerals import AmbiguousError, tidy


@dataclasses.dataclass(eq=False)
class Entry:
    """A cell as the value of a key, or the `fault` for which it cannot be."""

    column: Column
    key: str
    value: Any = None
    notes: Sequence[str] = ()
    fault: InputError | None = None


class RowReader:
    """`keys` are those of the row's contract and market, and `given` those for which it has a cell."""

    def __init__(self, reader: CellReader, cells: Sequence[str], folder: Path, notes: list[str]) -> None:
        self._reader, self._cells, self._folder, self._notes = reader, cells, folder, notes
        read = [place for place, column in enumerate(reader.header) if column.is_read]
        self._places = sorted(read, key=lambda place: (reader.header[place].role, reader.header[place].rank))
        self._choices = self._chosen(TYPE), self._chosen(MODEL)
        self.keys = keys_for((CONTRACTS[self._choices[0]],), (MARKETS[self._choices[1]],))
        self._entries = self._best_entries()
        self.given = {entry.key for entry in self._entries}

    def case(self) -> Case:
        entries = self._entries
        optional = self._optional(entries)
        for entry in entries:
            if entry.fault and entry not in optional:
                raise entry.fault
            if entry.fault:
                self._leave_out(entry.column, entry.fault)
        case, used = self._fullest([entry for entry in entries if not entry.fault], optional)
        for entry in used:
            self._notes += entry.notes
            if entry in optional:
                self._notes.append(
                    f"column {checks.show(entry.column.name)} is read as {entry.key} = {checks.show(entry.value)}: "
                    f"name it {entry.key} to confirm that, or pass {entry.column.keep} if it is your own"
                )
            if entry.key == START and entry.column.role is Role.SYNONYM and TIME not in {other.key for other in used}:
                self._notes.append(f"no column gives the valuation date, so it is the start, {entry.value}")
        return case

    def _chosen(self, key: str) -> str:
        """The row's type or model, on which the meaning of its other cells depends."""
        places = [place for place in self._places if key in self._reader.header[place].keys and self._filled(place)]
        entries = [self._entry(place, key, vocabulary()) for place in places]
        if entries and entries[0].column.is_exact and entries[0].fault:
            raise entries[0].fault
        best = min(entries, key=lambda entry: entry.fault is not None, default=None)
        return chosen_name(key.partition(".")[0], {bare(key): best.value} if best else {})

    def _filled(self, place: int) -> bool:
        return place < len(self._cells) and bool(tidy(self._cells[place]))

    def _entry(self, place: int, key: str, keys: Keys) -> Entry:
        entry = Entry(self._reader.header[place], key)
        kind = keys.kinds.get(key) or vocabulary().kinds[key]
        try:
            if place >= len(self._cells):
                raise InputError(
                    f"ends before the column {entry.column.name}: complete it, with empty cells if need be"
                )
            entry.value, entry.notes = self._reader.value(place, key, kind, self._cells[place])
            if entry.column.role is not Role.KEY:  # a key's own check comes with the case, and names the table
                kind.check(bare(key), entry.value)
        except InputError as error:
            entry.fault = error
        return entry

    def _best_entries(self) -> list[Entry]:
        """At most one for each key."""
        found = []
        for place in self._places:
            column = self._reader.header[place]
            keys = [key for key in column.keys if key in self.keys.kinds]
            if place >= len(self._cells):
                keys = [key for key in keys if key == TIME or key.startswith(("contract.", "market."))]
            elif not self._filled(place):
                continue
            elif column.keys[0] in self.keys.needing_table and not column.has_table:
                self._notes.append(doubts.needs_table(column))  # a class of the user's own has a key of that name
                continue
            elif not keys and column.role is Role.KEY:
                keys = list(column.keys)  # for `build_case` to refuse
            elif not keys and not column.keys[0].startswith("point."):
                self._leave_out(column, f"{' under '.join(self._choices)} has no {bare(column.keys[0])}")
            tried = [self._entry(place, key, self.keys) for key in keys]
            found += sorted(tried, key=lambda entry: entry.fault is not None)[:1]
        entries: dict[str, Entry] = {}
        # A sound cell prevails over a faulty one, unless that is under the key itself.
        for entry in sorted(found, key=lambda entry: bool(entry.fault) and entry.column.role is not Role.KEY):
            first = entries.setdefault(entry.key, entry)
            if (entry.fault or entry.value != first.value) and first is not entry and entry.key not in (TYPE, MODEL):
                self._leave_out(entry.column, f"{checks.show(first.column.name)} gives {bare(entry.key)}")
        return list(entries.values())

    def _leave_out(self, column: Column, reason: object) -> None:
        self._notes.append(
            f"column {checks.show(column.name)} is not a key in this row, which is priced without it ({reason}): "
            f"pass {column.keep} if it is your own"
        )

    def _optional(self, entries: Sequence[Entry]) -> list[Entry]:
        """Those without which an earlier release priced the row."""
        unsure = [entry for entry in entries if entry.column.may_be_own]
        if unsure and set(self._choices) <= set(FIRST_CHOICES):
            case = self._built([entry for entry in entries if entry not in unsure])
            if case and case.contract.start is None:  # release 1.0.0 had no dates
                return unsure
        synonyms = [entry for entry in unsure if entry.column.role is Role.SYNONYM]
        if synonyms and self._built([entry for entry in entries if entry not in synonyms]):
            # A date that only needs --dates is surely meant, so the row waits for that.
            return [
                entry for entry in synonyms if not (entry.fault and isinstance(entry.fault.__cause__, AmbiguousError))
            ]
        return []

    def _fullest(self, entries: Sequence[Entry], optional: Sequence[Entry]) -> tuple[Case, Sequence[Entry]]:
        """The case with as many of the optional entries as fit together, and the entries that it has."""
        try:
            return self._case(entries), entries
        except InputError as error:
            spare = sorted((entry for entry in entries if entry in optional), key=lambda entry: entry.key == TIME)
            for left_out in (*itertools.combinations(spare, 1), *itertools.combinations(spare, 2), spare):
                used = [entry for entry in entries if entry not in left_out]
                if left_out and (case := self._built(used)):
                    for entry in left_out:
                        self._leave_out(entry.column, error)
                    return case, used
            raise

    def _built(self, entries: Sequence[Entry]) -> Case | None:
        with contextlib.suppress(InputError):
            return None if any(entry.fault for entry in entries) else self._case(entries)
        return None

    def _case(self, entries: Sequence[Entry]) -> Case:
        tables: dict[str, Any] = {table: {} for table in (*TABLES, "point")}
        for entry in entries:
            tables[entry.key.partition(".")[0]][bare(entry.key)] = entry.value
        # A sheet of mixed contracts may give every row its "Accrued Dividends", of which only some have a use.
        spare = [bare(entry.key) for entry in entries if entry.column.role is Role.SYNONYM]
        states = tables.pop("point")
        with contextlib.suppress(OverflowError):  # `build_case` has the words for that
            tables["report"]["at"] = [_point(tables, states, spare, tables["report"].setdefault("at", []))]
        return build_case(tables, self._folder)


def _point(tables: dict[str, Any], states: dict[str, Any], spare: Sequence[str], at: list[Any]) -> list[Any]:
    contract, market, _ = build_pair(tables)
    problem = contract.problem(market)
    names = [state.name for state in problem.states]
    states = {name: value for name, value in states.items() if name in names or name not in spare}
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
