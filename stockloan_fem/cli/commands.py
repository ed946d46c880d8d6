"""Run a command once MPI has started. Each command's module has `run(options)`, which returns the exit status."""

import argparse
import ctypes
import importlib
import os
import signal
import sys
import traceback

from stockloan_fem.cli.console import FAILED, WORLD, complain, exit_status
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.runtime.launcher import abort, refuse_serial_copies


def run(options: argparse.Namespace) -> int:
    _keep_freed_memory()
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would take a closed pipe for a crash
    try:
        refuse_serial_copies(WORLD.size, os.environ)
        return int(importlib.import_module(f"{__package__}.{options.command}").run(options))
    except (InputError, SolveError) as error:  # raised on every rank together
        complain(str(error))
        return exit_status(error)
    except KeyboardInterrupt:
        return _abort_all_ranks("interrupted", 130)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _abort_all_ranks("", FAILED)
    except Exception as error:
        if os.environ.get("STOCKLOAN_FEM_DEBUG"):
            traceback.print_exc()
        reason = f"{type(error).__name__}: {error} (set STOCKLOAN_FEM_DEBUG=1 for details)"
        return _abort_all_ranks(f"failed on rank {WORLD.rank} with {reason}", FAILED)


def _keep_freed_memory() -> None:
    """Stop glibc from returning freed arrays to the system, only to fault their pages in again at the next step."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        trim_threshold, mmap_threshold = -1, -3
        mallopt(trim_threshold, 128 * 2**20)
        mallopt(mmap_threshold, 16 * 2**20)


def _abort_all_ranks(message: str, status: int) -> int:
    """End the run after a failure on this rank alone, for which the other ranks would wait for ever."""
    if message:
        print(f"stockloan-fem: {message}", file=sys.stderr, flush=True)
    if WORLD.size > 1:
        abort(WORLD, status)
    return status
