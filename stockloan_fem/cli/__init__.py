"""The `stockloan-fem` command. Nothing heavy is imported until a command needs it."""

import argparse
import contextlib
import gc
import io
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from stockloan_fem import __version__
from stockloan_fem.errors import InputError
from stockloan_fem.runtime.options import split_petsc_options

EXAMPLES = Path(__file__).parents[1] / "examples"
EPILOG = """PETSc's own options, such as -ksp_type gmres or -log_view, may follow any command.
Exit status: 0 for success, 1 if a solve failed or missed its tolerance, 2 for bad input."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="stockloan-fem",
        description="Price stock loans and other contracts with early exercise, by finite elements.",
        epilog=EPILOG,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, epilog=EPILOG, allow_abbrev=False)

    price = command("price", "price one or more case files")
    price.add_argument("cases", nargs="+", metavar="CASE.toml", type=Path)
    price.add_argument("--json", action="store_true", help="one JSON object a line, one line a case")
    price.add_argument("--out", type=Path, metavar="DIR", help="write results, ParaView files and plots there")
    price.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
    price.add_argument("--checkpoint-every", type=float, metavar="SECONDS", help="save a checkpoint at this interval")
    price.add_argument("--resume", action="store_true", help="continue from the last checkpoint, if there is one")

    book = command("book", "price a CSV of contracts, one a row")
    book.add_argument("book", metavar="BOOK.csv", type=Path)
    book.add_argument("--out", type=Path, metavar="PRICES.csv", required=True, help="where to write the prices")
    book.add_argument("--overwrite", action="store_true", help="replace earlier prices, or another book's journal")
    book.add_argument("--resume", action="store_true", help="continue from the journal, if there is one (the default)")
    book.add_argument("--part", metavar="K/N", help="price the K-th of N parts (default: a Slurm array task's share)")
    book.add_argument("--decimal", choices=["point", "comma"], help="the decimal mark, where 1.234 or 1,234 is unclear")
    book.add_argument("--dates", choices=["day-first", "month-first"], help="how to read a date such as 01/02/2027")
    book.add_argument("--encoding", metavar="NAME", help="of a file without a byte-order mark, such as cp1251")
    book.add_argument("--keep", action="append", default=[], metavar="COLUMN", help="your own column, not a case key")
    book.add_argument("--column", action="append", default=[], metavar="NAME=KEY", help="read a column as this key")

    converge = command("converge", "values, errors and observed orders, level by level")
    converge.add_argument("case", metavar="CASE.toml", type=Path)
    converge.add_argument("--levels", type=int, default=4, help="how many levels to solve (default: 4)")
    converge.add_argument("--json", action="store_true", help="one JSON object instead of the table")
    converge.add_argument("--plot", type=Path, metavar="FILE", help="draw the differences into a .png, .pdf or .svg")

    example = command("example", "print a commented case file, or list them")
    example.add_argument("name", nargs="?", metavar="NAME")
    return parser


def _example(name: str | None) -> int:
    files = {path.stem: path for path in sorted(EXAMPLES.iterdir())}
    if name is not None and name.lower() not in files:
        from stockloan_fem.checks import suggestion

        return _complain(f"there is no example {name!r}: {suggestion(name.lower(), files)}")
    if name is not None:
        print(files[name.lower()].read_text(encoding="utf-8"), end="")
    else:
        for stem, path in files.items():
            print(f"{stem:20} {path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")
    return 0


@contextlib.contextmanager
def _only_first_rank_prints() -> Iterator[None]:
    """Discard what the other ranks print. MPI has not started, so the rank comes from the launcher's variables."""
    if all(os.environ.get(name, "0") == "0" for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")):
        yield
    else:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            yield


def _complain(message: str, status: int = 2) -> int:
    with _only_first_rank_prints():
        print(f"stockloan-fem: {message}", file=sys.stderr)
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a batch job's locale may be ASCII
    own, petsc_options = split_petsc_options(sys.argv[1:] if arguments is None else arguments)
    with _only_first_rank_prints():
        options = _parser().parse_args(own)
        if options.command == "example":
            return _example(options.name)
    # Each rank is one process on one core. A BLAS thread for every core would only slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()  # the imports make many objects and no garbage
    try:
        from stockloan_fem.runtime import startup

        startup.start(petsc_options, together=True)
        from stockloan_fem.cli import commands
    except InputError as error:
        return _complain(str(error))
    except ImportError as error:
        return _complain(str(error), 1)
    finally:
        gc.freeze()
        gc.enable()
    return commands.run(options)
