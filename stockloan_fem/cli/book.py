"""`stockloan-fem book`: price a CSV of contracts, each row on one rank."""

import argparse
import collections
import contextlib
import dataclasses
import functools
import itertools
import os
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from stockloan_fem.api.functions import price
from stockloan_fem.api.lending import fair_rates_of_case
from stockloan_fem.cli import console
from stockloan_fem.cli.console import STOPPED, WORLD, complain, on_first_rank
from stockloan_fem.cli.scheduling import BookPart, JobRunner, Scheduler, serve
from stockloan_fem.errors import InputError, SolveError, ToleranceError, prefixed
from stockloan_fem.io.books.book import BAD, FAILED, MISSED, OK, Book, RowResult, SheetRow, with_notes
from stockloan_fem.io.books.header import parse_assignments
from stockloan_fem.io.books.journal import Journal, digests_in
from stockloan_fem.io.books.rows import RowFormat
from stockloan_fem.io.results.result import as_columns
from stockloan_fem.pricing import implied
from stockloan_fem.runtime import interrupts
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.runtime.interrupts import Signals
from stockloan_fem.stepping.marching import watched_by

type Job = tuple[int, SheetRow]  # a row, with its index among the book's contracts

REMEMBERED_NOTES = 1000


def run(options: argparse.Namespace) -> int:
    with Signals() as signals, contextlib.ExitStack() as stack:
        book_run = _BookRun(options)
        work = functools.partial(_price_row, on_first_rank(lambda: book_run.open(stack)))
        if WORLD.rank:
            serve(work, lambda: signals.caught)
        return on_first_rank(lambda: book_run.complete(work, lambda: signals.caught))


def _price_row(row_format: RowFormat, job: Job, poll: Callable[..., None]) -> RowResult:
    _, (number, cells) = job
    notes: list[str] = []
    try:
        with console.warnings_to(notes.append), interrupts.checked_by(poll):
            result = _figures(row_format, cells, notes, poll)
    except (InputError, SolveError) as error:
        result = _with_error({}, error)
    except Exception as error:  # no other rank is waiting on this solve, so the book can go on
        if os.environ.get("STOCKLOAN_FEM_DEBUG"):
            traceback.print_exc()
        result = {"status": FAILED, "message": f"{type(error).__name__}: {error}"}
    return with_notes(result, number, notes)


def _figures(row_format: RowFormat, cells: list[str], notes: list[str], poll: Callable[..., None]) -> RowResult:
    """The row's price and Greeks, and its fair loan rate and implied volatility if it asks for them."""
    case = row_format.case(cells, notes)
    report, result = case.report, dict[str, Any](status=OK)
    try:
        solution = price(
            case.contract,
            case.market,
            at=report.at,
            time=report.time,
            greeks=report.greeks,
            callback=poll,
            comm=MPI.COMM_SELF,
            **case.numerics,
        )
    except ToleranceError as error:
        solution, result = error.solution, {"status": MISSED, "message": str(error)}
    points = solution.points
    rates, errors = fair_rates_of_case(case, points, poll, MPI.COMM_SELF)
    if errors:  # the price stands without the rate
        result = _with_error(result, errors[0])
    elif rates:
        result["fair_loan_rate"] = rates[0]
    try:
        if prices := report.price or row_format.optional_prices(cells, case):
            points, errors = implied.volatilities(solution.task, points, prices, watched_by(poll))
            if errors:
                raise errors[0]
    except (InputError, SolveError) as error:
        result = _with_error(result, error) | ({} if report.price else {"status": result["status"]})
    figures = as_columns(dataclasses.asdict(points[0]))
    figures["exercise_now"] = figures.pop("exercise")
    return result | {name: figure for name, figure in figures.items() if figure is not None}


def _with_error(result: RowResult, error: InputError | SolveError) -> RowResult:
    message = ". ".join(filter(None, [result.get("message"), str(error)]))
    return result | {"status": BAD if isinstance(error, InputError) else FAILED, "message": message}


class _BookRun:
    """The work of rank 0, which alone touches the book, the journal and the output."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        self._tally: collections.Counter[str] = collections.Counter()
        self._printed: set[str] = set()  # a note that many good rows share goes to standard error once

    def open(self, stack: contextlib.ExitStack) -> RowFormat:
        """Read the book and open its journal, which the `stack` closes."""
        options = self._options
        self._part = BookPart.from_option(options.part)
        with prefixed(f"{options.book}:"):
            mark, assigned = {"point": ".", "comma": ","}.get(options.decimal), parse_assignments(options.column)
            book = Book(options.book, mark, options.encoding, options.keep, options.dates, assigned)
        out = _output_path(options.out, options.book)
        self._book = book = book if options.overwrite else _reading_in_journal(book, digests_in(out))
        self._journal = Journal(out, book.digest(), book.size, options.overwrite)
        stack.callback(self._journal.close)
        for warning in book.warnings():
            complain(warning, options.book)
        return book.row_format

    def complete(self, work: JobRunner, stopping: Callable[[], bool]) -> int:
        try:
            return self._finish() if self._price_part(work, stopping) else STOPPED
        except SolveError as error:  # a failed write, which reaches the other ranks as the exit status
            complain(str(error))
            return console.FAILED

    def _price_part(self, work: JobRunner, stopping: Callable[[], bool]) -> bool:
        """Price the part's remaining rows. Returns False if a signal stopped the run first."""
        book, journal, done = self._book, self._journal, self._journal.done
        mine = np.fromiter((index in self._part for index in range(book.size)), bool)
        total, earlier = int(mine.sum()), np.flatnonzero(mine & done)
        if earlier.size:
            complain(f"resuming: {earlier.size} of {total} rows were done already")
        for index in earlier:
            self._report(journal.result(int(index)))

        def record(job: Job, result: RowResult) -> None:
            journal.add(job[0], result)
            self._report(result)
            bar.update()

        jobs = (job for job in enumerate(book.rows()) if mine[job[0]] and not done[job[0]])
        with tqdm(total=total, initial=earlier.size, unit="row", leave=False, disable=not sys.stderr.isatty()) as bar:
            Scheduler(jobs, record, stopping).run(work)
        journal.sync()
        if self._tally.total() < total:
            complain(f"stopped with {self._tally.total()} of {total} rows done: run the same command again to go on")
        return self._tally.total() == total

    def _report(self, result: RowResult) -> None:
        self._tally[result["status"]] += 1
        note = result.get("message", "").partition(": ")[2]
        if note and not (result["status"] == OK and note in self._printed):
            if len(self._printed) < REMEMBERED_NOTES:
                self._printed.add(note)
            with tqdm.external_write_mode(sys.stderr, nolock=True):
                complain(result["message"], self._options.book)

    def _finish(self) -> int:
        book, journal, part, out, tally = self._book, self._journal, self._part, self._options.out, self._tally
        journal.scan()
        if journal.done.all():
            journal.publish(lambda draft: book.write(draft, journal.result))
            tally = collections.Counter(journal.result(index)["status"] for index in range(book.size))
            complain(f"wrote {out}: {', '.join(f'{tally[s]} {s}' for s in (OK, MISSED, FAILED, BAD) if tally[s])}")
            if part.count == 1:  # otherwise the array's other tasks may still need the journal
                journal.remove()
        elif part.count == 1:
            raise SolveError(f"another run or a clean-up has changed {journal.folder}: run again, alone")
        else:
            left = int((~journal.done).sum())
            complain(f"part {part.index + 1}/{part.count} is done. {out} appears once the other {left} rows are")
        return console.BAD_INPUT if tally[BAD] else console.FAILED if tally[FAILED] or tally[MISSED] else 0


def _reading_in_journal(book: Book, digests: set[str]) -> Book:
    """The book as it was read when its journal was begun, so that all its rows are priced alike."""
    readings = itertools.chain([book], book.legacy_readings()) if digests else []
    return next((reading for reading in readings if reading.digest() in digests), book)


def _output_path(out: Path, book: Path) -> Path:
    """Check --out, and follow it if it is a symbolic link, so that writing does not replace the link."""
    if os.path.exists(out) and not out.is_file():
        raise InputError(f"--out {out} is not a plain file: give a name such as prices.csv")
    if os.path.exists(out) and out.samefile(book):
        raise InputError(f"--out {out} is the book itself: give another name")
    if out.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"--out {out} would be a CSV file under a workbook's name: end it with .csv")
    return Path(os.path.realpath(out)) if os.path.islink(out) else out
