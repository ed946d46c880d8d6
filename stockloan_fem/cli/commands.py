"""What each command does, once MPI may be started. Each module has `run(options)`, which returns the status."""

import argparse
import ctypes
import importlib
import os
import signal
import sys
import traceback

from stockloan_fem.cli.console import BAD_INPUT, FAILED, WORLD, complain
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
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except KeyboardInterrupt:
        return _abandon("interrupted", 130)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _abandon("", FAILED)
    except Exception as error:
        if os.environ.get("STOCKLOAN_FEM_DEBUG"):
            traceback.print_exc()
        reason = f"{type(error).__name__}: {error}"
        return _abandon(f"failed on rank {WORLD.rank} with {reason} (set STOCKLOAN_FEM_DEBUG=1 for details)", FAILED)


def _keep_freed_memory() -> None:
    """glibc hands a freed array back to the system, and faults its pages in again at the next step."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        trim_threshold, mmap_threshold = -1, -3
        mallopt(trim_threshold, 128 * 2**20)
        mallopt(mmap_threshold, 16 * 2**20)


def _abandon(message: str, status: int) -> int:
    """The other ranks may know nothing of this, and would wait for ever."""
    if message:
        print(f"stockloan-fem: {message}", file=sys.stderr, flush=True)
    if WORLD.size > 1:
        abort(WORLD, status)
    return status
