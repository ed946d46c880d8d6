"""What each command does, once MPI may be started. Each module has `run(options)`, which returns the status."""

import argparse
import importlib
import os
import sys
import traceback

from stockloan_fem.commands.console import BAD_INPUT, FAILED, WORLD, complain
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.launcher import refuse_serial_copies


def run(options: argparse.Namespace) -> int:
    try:
        refuse_serial_copies(WORLD.size, os.environ)
        return int(importlib.import_module(f"{__name__}.{options.command}").run(options))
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


def _abandon(message: str, status: int) -> int:
    """The other ranks may know nothing of this, and would wait for ever."""
    if message:
        print(f"stockloan-fem: {message}", file=sys.stderr, flush=True)
    if WORLD.size > 1:
        WORLD.Abort(status)
    return status
