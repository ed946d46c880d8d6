"""Notice a launcher that started serial copies where ranks were meant.

A launcher that does not speak the MPI library's protocol gives no error. Each process believes that it is alone,
does the whole job and writes the same files as the others.
"""

from collections.abc import Mapping

from stockloan_fem.errors import InputError

MEANT = "STOCKLOAN_FEM_SERIAL_COPIES"
_OWN_MPIRUN = "use the mpirun of the MPI that mpi4py loads (with the wheels, the one beside the stockloan-fem command)"
# The first that is set counts, as mpirun may itself start through srun. SLURM_NTASKS is left out: it describes
# the allocation, in which a plain command is rightly alone.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": ("Open MPI's mpirun", _OWN_MPIRUN),
    "PMI_SIZE": ("the launcher", _OWN_MPIRUN),
    "SLURM_STEP_NUM_TASKS": (
        "srun",
        "use `srun --mpi=pmi2` for MPICH and the wheels, or `srun --mpi=pmix` for Open MPI",
    ),
}


def refuse_serial_copies(ranks: int, environment: Mapping[str, str]) -> None:
    """`ranks` is the size of MPI's world. Every copy raises, because none can count on another to outlive it."""
    name = next((name for name in _LAUNCHERS if environment.get(name, "").isdecimal()), None)
    if ranks > 1 or name is None or environment.get(MEANT, "") not in ("", "0"):
        return
    if name == "SLURM_STEP_NUM_TASKS" and "SLURM_PTY_PORT" in environment:
        return  # `srun -n 4 --pty bash` is one shell, and this is a command typed into it
    if (copies := int(environment[name])) > 1:
        launcher, cure = _LAUNCHERS[name]
        raise InputError(
            f"{launcher} started {copies} serial copies instead of {copies} ranks ({name}={copies}, but MPI's world "
            f"has one rank): {cure}. If separate copies are meant, set {MEANT}=1"
        )
