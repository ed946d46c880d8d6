"""Detect a launcher that started serial copies instead of ranks, and a Slurm shell that only looks like a rank.

A launcher that does not speak the MPI library's protocol gives no error. Each process believes that it is alone,
does the whole job and writes the same files as the others.
"""

import os
import stat
import sys
import time
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import Any

from stockloan_fem.errors import InputError

ALLOW_COPIES = "STOCKLOAN_FEM_SERIAL_COPIES"
_OWN_MPIRUN = "use the mpirun of the MPI that mpi4py loads (with the wheels, the one beside the stockloan-fem command)"
_SRUN = "use `srun --mpi=pmi2` for MPICH and the wheels, or `srun --mpi=pmix` for Open MPI"
# The first that is set counts, as mpirun may itself start through srun. SLURM_NTASKS is left out: it describes
# the allocation, in which a plain command is rightly alone.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": ("Open MPI's mpirun", _OWN_MPIRUN),
    "PMI_SIZE": ("the launcher", f"{_OWN_MPIRUN}. Under Slurm, {_SRUN}"),
    "SLURM_STEP_NUM_TASKS": ("srun", _SRUN),
}
_SET_BY_MPIRUN = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")


def _inherits_task_variables(environment: Mapping[str, str]) -> bool:
    """Whether this process merely inherits the variables of several tasks, as from `srun -n 4 --pty bash`."""
    if "SLURM_PTY_PORT" not in environment or any(name in environment for name in _SET_BY_MPIRUN):
        return False
    task = environment.get("SLURM_TASK_PID", "")
    return task.isdecimal() and (_is_interactive_shell(int(task)) or _is_batch_script(int(task)))


def _is_interactive_shell(task: int) -> bool:
    """Real tasks have no terminal, and only an interactive shell puts each command in a new process group."""
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
        return os.getpgrp() != os.getpgid(task)
    except OSError:
        return False


def _is_batch_script(task: int) -> bool:
    """Whether the task's parent has a title such as `slurmstepd: [12.batch]`. No environment variable says so."""
    try:
        parent = Path(f"/proc/{task}/stat").read_bytes().rpartition(b")")[2].split()[1]
        return b".batch]" in Path(f"/proc/{int(parent)}/cmdline").read_bytes()
    except OSError:
        return False


def _is_socket(descriptor: str) -> bool:
    try:
        return stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode)
    except (OSError, ValueError):
        return False


def leave_interactive_step(environment: MutableMapping[str, str]) -> None:
    """Delete inherited PMI variables before MPI starts. It would wait for ever for the shell's other tasks, or fail."""
    stale: tuple[str, ...] = ()
    if _inherits_task_variables(environment):
        stale = "PMI_", "PMIX_"
    elif "SLURM_PTY_PORT" in environment and "PMI_FD" in environment and not _is_socket(environment["PMI_FD"]):
        stale = ("PMI_",)
    for name in [name for name in environment if name.startswith(stale)]:
        del environment[name]


def refuse_serial_copies(ranks: int, environment: Mapping[str, str]) -> None:
    """`ranks` is the size of MPI's world. Every copy raises, because none can count on another to outlive it."""
    name = next((name for name in _LAUNCHERS if environment.get(name, "").isdecimal()), None)
    if ranks > 1 or name is None or environment.get(ALLOW_COPIES, "") not in ("", "0"):
        return
    if (copies := int(environment[name])) > 1 and not _inherits_task_variables(environment):
        launcher, cure = _LAUNCHERS[name]
        raise InputError(
            f"{launcher} started {copies} serial copies instead of {copies} ranks ({name}={copies}, but MPI's world "
            f"has one rank): {cure}. If separate copies are meant, set {ALLOW_COPIES}=1"
        )


def abort(comm: Any, status: int) -> None:
    """End every rank, after a pause in which the launcher forwards this rank's output. It might drop it otherwise."""
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.3)
    comm.Abort(status)
