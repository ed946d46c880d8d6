"""Books: columns, spreadsheets' dialects, bad rows, ranks, array parts and resuming."""

import csv
import dataclasses
import errno
import io
import json
import math
import os
import signal
import sys
from statistics import NormalDist

import pytest

from stockloan_fem import cli
from stockloan_fem.cli import book as book_command
from stockloan_fem.cli.scheduling import BookPart
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.io.books import spreadsheet
from stockloan_fem.io.books.book import Book
from stockloan_fem.io.books.journal import Journal
from stockloan_fem.io.cases.numerals import NumberFormat
from tests.launch import EXAMPLES, command, python

HEADER = "id,type,right,strike,maturity,exercise,model,rate,dividend_yield,volatility,cells,steps,S"


def put(strike=100, name="a"):
    return f"{name},option,put,{strike},0.5,european,black-scholes,0.05,0.02,0.25,40,30,100"


def exact(strike):
    spread, forward, cdf = 0.25 * math.sqrt(0.5), 100 * math.exp(0.03 * 0.5), NormalDist().cdf
    d = math.log(forward / strike) / spread + spread / 2
    return pytest.approx(math.exp(-0.025) * (strike * cdf(spread - d) - forward * cdf(-d)), abs=5e-3)


class Desk:
    """A folder with one book, priced in this process."""

    def __init__(self, folder, capsys, monkeypatch):
        self.book, self.out, self.journal = folder / "book.csv", folder / "prices.csv", folder / "prices.csv.journal"
        self.arguments, self._capsys = ["book", str(self.book), "--out", str(self.out)], capsys
        self.priced, price = [], book_command.price

        def counted(contract, *others, **keys):
            self.priced.append(contract)
            return price(contract, *others, **keys)

        monkeypatch.setattr(book_command, "price", counted)
        for name in [name for name in os.environ if name.startswith("SLURM_ARRAY")]:
            monkeypatch.delenv(name)

    def write(self, *lines):
        self.book.write_text("\n".join(lines) + "\n", encoding="utf-8")

    def sweep(self, count):
        self.strikes = range(90, 90 + count)
        self.write(HEADER, *map(put, self.strikes))

    def run(self, *options):
        status = cli.main([*self.arguments, *options])
        self.said = self._capsys.readouterr().err
        return status

    def rows(self):
        with self.out.open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    def has_sweep(self):
        return [float(row["value"]) for row in self.rows()] == [exact(strike) for strike in self.strikes]

    def case(self, **options):
        book = Book(self.book, **options)
        return book.row_format.case(next(book.rows())[1])


@pytest.fixture
def desk(tmp_path, capsys, monkeypatch):
    return Desk(tmp_path, capsys, monkeypatch)


def test_the_example_prices_mixed_contracts(desk):
    desk.write(*(EXAMPLES / "book.csv").read_text().splitlines()[1:])
    assert desk.run() == 0
    loan, perpetual, american, *_ = rows = desk.rows()
    assert [row["status"] for row in rows] == ["ok"] * 5
    assert float(loan["value"]) == pytest.approx(0.15670203, abs=7e-6)
    assert float(perpetual["value"]) == pytest.approx(0.254631, abs=7e-6)
    assert float(american["value"]) == pytest.approx(3.0701, abs=1e-3)
    assert american["vega"] and not loan["vega"] and american["exercise_now"] == "no"
    assert not desk.journal.exists()


def test_a_fee_gives_the_fair_loan_rate(desk):
    header = "type,principal,loan_rate,maturity,dividends,model,rate,dividend_yield,volatility,spot,fee"
    desk.write(header, "stock-loan,0.7,0.08,perpetual,lender,black-scholes,0.05,0.03,0.4,0.7,0.254631")
    assert desk.run() == 0
    assert float(desk.rows()[0]["fair_loan_rate"]) == pytest.approx(0.09, abs=1e-4)


def test_each_error_estimate_has_its_own_column(desk, monkeypatch):
    plain = book_command.price

    def price(*arguments, **keys):
        solution, errors = plain(*arguments, **keys), {"delta": 1e-3, "gamma": 2e-3}
        solution.points = [dataclasses.replace(solution.points[0], greek_errors=errors, boundary=80.0)]
        return solution

    monkeypatch.setattr(book_command, "price", price)
    desk.sweep(1)
    assert desk.run() == 0
    shown = [desk.rows()[0][name] for name in ("delta_error", "gamma_error", "rho_error", "boundary")]
    assert shown == ["0.001", "0.002", "", "80.0"]


def test_a_fee_with_no_fair_rate_keeps_the_price(desk):
    header = "type,principal,loan_rate,maturity,dividends,model,rate,dividend_yield,volatility,cells,steps,spot,fee"
    loan = "stock-loan,0.7,0.09,3,lender,black-scholes,0.05,0.03,0.4,40,30,0.6"
    desk.write(header, f"{loan},0.01", f"{loan},")  # the fee is never below K - S
    assert desk.run() == 2
    with_fee, without = desk.rows()
    assert with_fee["value"] == without["value"] != "" and not with_fee["fair_loan_rate"]
    assert with_fee["status"] == "bad input" and "fair at no loan rate" in with_fee["message"]


PLAIN = f"{HEADER}\n{put(105.5, 'Zoë')}\n"
SEMICOLONS = PLAIN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "text, encoding, separator, mark",
    [
        (PLAIN, "utf-8-sig", ",", "."),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n"), "utf-16", "\t", "."),
        (PLAIN.replace("\n", "\r"), "mac-roman", ",", "."),
        (SEMICOLONS.replace("0,25", "25 %").replace("105,5", "105,50 €"), "cp1252", ";", ","),
        (SEMICOLONS.replace("Zoë", "Ѓорѓи"), "cp1251", ";", ","),
        ("sep=;\nMy book;;\n;;\n" + SEMICOLONS.replace("\n", ";;\n") + ";;;\n", "utf-8", ";", ","),
        (PLAIN.replace("Zoë", '"two\nlines, ""quoted"""'), "utf-8", ",", "."),
        (PLAIN.replace("dividend_yield", "Market.Dividend-Yield").replace(",S", ", Spot "), "utf-8", ",", "."),
    ],
)
def test_a_dialect_is_read_and_written_back(desk, text, encoding, separator, mark):
    desk.book.write_bytes(text.encode(encoding))
    assert desk.run() == 0
    written = desk.out.read_bytes().decode(encoding)
    before, after = (list(csv.reader(io.StringIO(t, newline=""), delimiter=separator)) for t in (text, written))
    assert len(after) == len(before) and all(new[: len(old)] == old for old, new in zip(before, after))
    header, row = (cells for cells in after if len(cells) > 13)
    value = row[header.index("value")]
    assert mark in value and float(value.replace(mark, ".")) == exact(105.5)
    assert written.count("\r") == text.count("\r")


@pytest.mark.parametrize(
    "cell, beside, number",
    [
        ("1.234", "0.05", 1.234), ("1,234", "0,05", 1.234), ("1.234", "2.500,75", 1234), ("1,234", "2,500.75", 1234),
        ("1,234,567", "1", 1234567), ("1 234,5", "1", 1234.5), ("CHF 1'234.50", "1", 1234.5), ("0,125", "1", 0.125),
        ("4.1%", "1", 0.041), ("-$5", "1", -5), ("(0.5)", "1", -0.5), ("5,0E-02", "1", 0.05), ("£.5", "1", 0.5),
        ("1.2.3", "1", "1.2.3"), ("5k", "1", "5k"), ("1 2", "1", "1 2"), ("50¢", "1", "50¢"), ("--5", "1", "--5"),
    ],
)  # fmt: skip
def test_numbers(cell, beside, number):
    assert NumberFormat.inferred_from([cell, beside]).number(cell) == number


@pytest.mark.parametrize("cells", [["1.234"], ["1,234", "0.05"], ["1.234", "0,05"], ["1.234", "0,05", "0.05"]])
def test_an_ambiguous_number_is_not_guessed(cells):
    with pytest.raises(InputError, match="could be 1.234 or 1234: pass --decimal"):
        NumberFormat.inferred_from(cells).number(cells[0])


def test_the_decimal_option_settles_it(desk):
    desk.write(HEADER.replace(",", ";"), "a;option;put;1.234;1;european;black-scholes;5%;2%;25%;40;30;100")
    assert desk.case(decimal=".").contract.strike == 1.234
    assert desk.case(decimal=",").contract.strike == 1234
    assert desk.run() == 2 and "--decimal" in desk.said and not desk.priced
    assert desk.run("--decimal", "comma", "--overwrite") == 0 and desk.priced[0].strike == 1234


@pytest.mark.parametrize(
    "mark, cell, entries",
    [
        (".", "[0.7,0]", [0.7, 0]), (".", "0.25; 0.5", [0.25, 0.5]), (".", "[1,2]", [1, 2]), (",", "0,5", [0.5]),
        (",", "[0.7, 0]", [0.7, 0]), (",", "[0,5; 7]; [0,9; 2,5]", [[0.5, 7], [0.9, 2.5]]),
        (".", "[[0.5, 7]]", [[0.5, 7]]), (".", '["vega", "rho"]', ["vega", "rho"]), (".", "[]", []),
        (",", "[0,5]", None), (".", "1,2", None), (".", "[0.5, 1,000]", None), (".", "[0.5", None),
        pytest.param(".", "[" * 50_000, None, id="deep"),
    ],
)  # fmt: skip
def test_lists(mark, cell, entries):
    if entries is None:
        with pytest.raises(InputError):
            NumberFormat(mark).entries(cell)
    else:
        assert NumberFormat(mark).entries(cell) == entries


@pytest.mark.parametrize(
    "cells, outcome",
    [
        ('"[0.7, 0.1]",,', [[0.7, 0.1]]),
        (",0.7,0.1", [[0.7, 0.1]]),
        (",0.7,", "I is missing"),
        ("0.7,,", "not one point"),
        ('"[[0.7, 0], [1, 0]]",,', "not one point"),
        ('"[0.7, 0]",0.8,', "both give the point"),
        (",70%,0", "is a percentage"),
    ],
)
def test_the_point(desk, cells, outcome):
    desk.write(
        "type,principal,loan_rate,maturity,model,rate,volatility,at,S,I",
        f"stock-loan,0.7,0.09,3,black-scholes,0.05,0.4,{cells}",
    )
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            desk.case()
    else:
        assert desk.case().report.at == outcome


@pytest.mark.parametrize("name", ["dividend_yeild", "Divident Yield (%)", "contract.dividend_yield"])
def test_a_misspelt_key_is_refused_unless_kept(desk, name):
    desk.write(HEADER.replace("dividend_yield", name), put())
    assert desk.run() == 2 and "name it dividend_yield" in desk.said and not desk.out.exists()
    assert desk.case(keep=[name]).market.dividend_yield == 0


@pytest.mark.parametrize(
    "data, cause",
    [
        (b"PK\x03\x04\x14\x00", "workbook"),
        (b"", "no header"),
        (HEADER.encode(), "no rows"),
        (f"{HEADER},spot\n{put()},1".encode(), "two columns give S"),
        (f"{HEADER},delta,theta\n{put()},1,1".encode(), "could be a Greek"),
        (f'{HEADER}\n{put()}\n"{put()}\n{put()}'.encode(), "row 3: a cell opens with a quote"),
        pytest.param(f"{HEADER}\n{put(name='x' * 140_000)}".encode(), "row 2: a cell is over the limit", id="long"),
    ],
)
def test_a_file_that_is_no_book_is_refused_with_the_cause(desk, data, cause):
    desk.book.write_bytes(data)
    assert desk.run() == 2 and cause in desk.said
    assert list(desk.book.parent.iterdir()) == [desk.book]


def test_the_file_size_is_limited(desk, monkeypatch):
    monkeypatch.setattr(spreadsheet, "MAX_BYTES", 100)
    desk.sweep(2)
    assert desk.run() == 2 and "over the limit" in desk.said


def test_bad_rows_have_the_spreadsheets_numbers_and_the_others_are_priced(desk):
    cut_short = "type,right,strike,maturity,exercise,model,rate,volatility,S,dividend_yield"
    desk.write("sep=,", "Title", HEADER, put(name='"a\nb"'), "", put(-1), put("1,000"), put("N/A"), put(110))
    assert desk.run() == 2
    header, *rows = list(csv.reader(io.StringIO(desk.out.read_text())))[2:]
    rows = [dict(zip(header, row)) for row in rows if row]
    assert [row["status"] for row in rows] == ["ok", *["bad input"] * 3, "ok"]
    assert [float(rows[0]["value"]), float(rows[4]["value"])] == [exact(100), exact(110)]
    for row, start in zip(rows[1:], ["row 5: [contract] strike", "row 6: has 14 cells", "row 7: [contract] strike"]):
        assert row["message"].startswith(start) and row["message"] in desk.said and not row["value"]
    desk.write(cut_short, "option,put,100,1,european,black-scholes,0.05,0.2,100")
    with pytest.raises(InputError, match="ends before the column dividend_yield"):
        desk.case()


def test_a_missed_tolerance_is_marked_and_keeps_its_best_value(desk):
    desk.write(HEADER.replace("cells,steps", "tolerance,time_limit"), put().replace("40,30", "1e-11,1e-9"))
    assert desk.run() == 1
    (row,) = desk.rows()
    assert row["status"] == "missed tolerance" and "row 2: " in desk.said
    assert float(row["value"]) == exact(100) and float(row["error_estimate"]) > 1e-11


@pytest.mark.parametrize("error", [SolveError("no"), ZeroDivisionError("no")])
def test_a_failed_solve_has_no_value(desk, monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(book_command, "price", fail)
    desk.sweep(2)
    assert desk.run() == 1
    assert [(row["status"], row["value"]) for row in desk.rows()] == [("failed", "")] * 2


def test_own_columns_survive_and_text_stays_text(desk):
    texts = ["=1+1", "+4412345", "-2+3", "@SUM(A1)", "\tx", " =A1", "-1.5", "-5%", "007"]
    desk.write(f"{HEADER},value,fem_value,=B2", *(f"{put(name=text)},mine,too,x" for text in texts))
    assert desk.run() == 0
    rows = desk.rows()
    assert [row["id"] for row in rows] == [f"'{text}" for text in texts[:6]] + texts[6:]
    assert (rows[0]["value"], rows[0]["fem_value"], rows[0]["'=B2"]) == ("mine", "too", "x")
    assert float(rows[0]["fem_fem_value"]) == exact(100) and float(rows[0]["delta"]) < 0


def test_an_output_can_be_priced_again(desk):
    desk.sweep(1)
    assert desk.run() == 0
    desk.out.replace(desk.book)
    assert desk.run("--keep", "theta") == 0
    assert float(desk.rows()[0]["fem_value"]) == exact(90)


def test_nothing_is_overwritten_unasked_and_the_book_never(desk):
    desk.sweep(1)
    desk.out.write_text("earlier")
    assert desk.run() == desk.run("--resume") == 2 and desk.out.read_text() == "earlier" and not desk.priced
    assert desk.run("--overwrite") == 0 and desk.has_sweep()
    desk.out.unlink()
    desk.out.symlink_to(desk.book)
    assert desk.run("--overwrite") == 2 and "the book itself" in desk.said


def test_a_full_disk_leaves_no_output_and_loses_no_row(desk, monkeypatch):
    def fill(self, path, rows):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    desk.sweep(2)
    with monkeypatch.context() as patch:
        patch.setattr(spreadsheet.Sheet, "write", fill)
        assert desk.run() == 1 and "No space left" in desk.said and not desk.out.exists()
    assert desk.run() == 0 and desk.has_sweep() and len(desk.priced) == 2


def test_a_slurm_array_writes_once_every_part_is_done(desk, monkeypatch):
    desk.sweep(7)
    for name, value in {"COUNT": 3, "MIN": 10, "MAX": 20, "STEP": 5}.items():
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))
    for task, finished in (("20", False), ("10", False), ("15", True), ("10", True)):  # the last is requeued
        monkeypatch.setenv("SLURM_ARRAY_TASK_ID", task)
        assert desk.run() == 0 and desk.out.exists() == finished
    assert desk.has_sweep() and len(desk.priced) == 7
    monkeypatch.setenv("SLURM_ARRAY_TASK_MAX", "40")
    assert desk.run() == 2 and "--part" in desk.said


@pytest.mark.parametrize("count", [2, 3, 4, 8])
def test_parts_share_a_cycle_of_dear_rows(count):
    parts = [[row for row in range(240 * count) if row in BookPart(index, count)] for index in range(count)]
    assert sorted(sum(parts, [])) == list(range(240 * count)) and {len(part) for part in parts} == {240}
    assert max(sum(row % count == 0 for row in part) for part in parts) < 1.5 * 240 / count


@pytest.mark.parametrize("overwrite", [False, True])
def test_tasks_that_finish_together_both_succeed(desk, overwrite):
    journals = [Journal(desk.out, "digest", 2, overwrite) for _ in range(2)]
    for index, journal in enumerate(journals):
        journal.add(index, {"value": index})
    for journal in journals:
        journal.scan()

    def write(path, journal):
        path.write_text(str([journal.result(index)["value"] for index in range(2)]))
        if journal is journals[0]:
            journals[1].publish(lambda other: write(other, journals[1]))

    journals[0].publish(lambda path: write(path, journals[0]))
    assert desk.out.read_text() == "[0, 1]"
    for journal in journals:
        journal.close()


def test_a_changed_book_is_never_mixed_in(desk):
    desk.sweep(4)
    assert desk.run("--part", "1/2") == 0
    desk.strikes = range(100, 104)
    desk.write(HEADER, *map(put, desk.strikes))
    assert desk.run("--part", "2/2") == desk.run("--resume") == 2 and "different book" in desk.said
    assert desk.run("--overwrite") == 0 and desk.has_sweep()


def test_a_changed_mesh_changes_the_book(desk):
    desk.write(f"{HEADER},mesh", f"{put()},a.msh")
    (desk.book.parent / "a.msh").write_text("one")
    digest = Book(desk.book).digest()
    (desk.book.parent / "a.msh").write_text("two")
    assert Book(desk.book).digest() != digest


def test_damaged_lines_are_priced_again_and_other_formats_refused(desk):
    desk.sweep(6)
    desk.run("--part", "1/2")
    (path,) = desk.journal.iterdir()
    text = path.read_text()
    assert json.loads(text.splitlines()[0])["format"] == 1
    path.write_text(text.replace('"format": 1', '"format": 2'))
    assert desk.run() == 2 and "format version 2" in desk.said
    path.write_text(text.replace('"value": ', '"value": 1', 1)[:-20])
    assert desk.run() == 0 and desk.has_sweep() and len(desk.priced) == 3 + 5


#: The command, where one rank signals itself as it starts its third row.
INTERRUPTED = """
import os, sys
from stockloan_fem import cli
from stockloan_fem.cli import book
price, calls = book.price, []
def signalled(*arguments, **keys):
    calls.append(1)
    if len(calls) == 3 and book.WORLD.rank == int(sys.argv[2]):
        os.kill(os.getpid(), int(sys.argv[1]))
    return price(*arguments, **keys)
book.price = signalled
if book.WORLD.size > 1:  # so that neither rank has done the book before the other has compiled
    import stockloan_fem as sl
    option = sl.Option(right="put", strike=1, maturity=1, exercise="european")
    price(option, sl.BlackScholes(rate=0.05, volatility=0.2), at=1, cells=8, steps=4, comm=book.MPI.COMM_SELF)
    book.WORLD.barrier()
sys.exit(cli.main(sys.argv[3:]))
"""


@pytest.mark.parametrize(
    "kind, ranks, rank, status",
    [(signal.SIGKILL, 1, 0, -signal.SIGKILL), (signal.SIGTERM, 2, 0, 75), (signal.SIGUSR1, 2, 1, 75)],
)
def test_an_interrupted_book_resumes(desk, kind, ranks, rank, status):
    desk.sweep(30)
    done = python("-c", INTERRUPTED, int(kind), rank, *desk.arguments, ranks=ranks)
    assert done.returncode == status and not desk.out.exists(), done.stderr
    finished = sum(len(path.read_text().splitlines()) - 1 for path in desk.journal.iterdir())
    assert finished >= 2
    assert desk.run("--resume") == 0 and desk.has_sweep() and len(desk.priced) == 30 - finished


def test_two_ranks_resume_one_ranks_work_and_report_once(desk):
    desk.write(HEADER, *map(put, [*range(90, 110), -1]))
    desk.run("--part", "1/3")
    done = command(*desk.arguments, ranks=2)
    assert done.returncode == 2 and done.stderr.count("row 22: ") == 1 and "7 of 21" in done.stderr
    assert [float(row["value"]) for row in desk.rows()[:-1]] == [exact(strike) for strike in range(90, 110)]


def test_a_note_that_rows_share_is_in_each_and_on_standard_error_once(desk):
    desk.write(f"{HEADER},Barrier", f"{put()},80", f"{put(110)},85")
    done = command(*desk.arguments, ranks=2)
    assert done.returncode == 0 and done.stderr.count("no price takes account of it") == 1
    assert [row["message"][:35] for row in desk.rows()] == [f"row {n}: column 'Barrier' is not a ke" for n in (2, 3)]


def test_a_terminal_gets_a_progress_bar(desk, monkeypatch):
    desk.sweep(2)
    assert desk.run() == 0 and "0/2" not in desk.said
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert desk.run("--overwrite") == 0 and "0/2" in desk.said


def test_a_point_in_three_states_has_its_third_delta(desk):
    """With no yield and a loan rate below the rate, the loan is a European call on a stock whose variance stays."""
    header = "type,principal,loan_rate,maturity,model,rate,reversion_speed,level,volatility,correlation,tolerance,S,I,v"
    desk.write(header, "stock-loan,1,0,0.25,heston,0.01,0,0.16,0.01,0,0.02,1,0,0.16")
    assert desk.run() == 0
    (row,) = desk.rows()
    assert float(row["delta3"]) == pytest.approx(NormalDist().pdf(0.1125) * 0.5 / 0.8, abs=0.01)
    assert float(row["delta3_error"]) > 0
