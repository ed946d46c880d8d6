"""Refuse a solve that cannot fit, before any memory is taken."""

import functools
import math
import os
import resource
from pathlib import Path
from typing import Any

from stockloan_fem.discretisation.layout import Layout
from stockloan_fem.errors import InputError
from stockloan_fem.numerics import MAX_STEPS, MAX_UNKNOWNS
from stockloan_fem.runtime import MPI


def bytes_needed(unknowns: int, layout: Layout) -> float:
    """From measured peaks. A sparse factorisation fills in by a further log n."""
    assembly = 350 + 40 * (layout.degree + 2) ** layout.dim
    return unknowns * (assembly if layout.in_lines else 2 * assembly + 120 * math.log2(unknowns + 1))


@functools.cache
def _memory_here() -> float:
    """This machine's memory, or less where a container, a batch job or `ulimit -v` says so."""
    found = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    if (space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        found.append(space)
    groups = Path("/proc/self/cgroup")
    for line in groups.read_text().splitlines() if groups.exists() else []:
        _, controllers, group = line.split(":", 2)
        for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            limit = Path("/sys/fs/cgroup", controllers, folder, name)
            if controllers in ("", "memory") and os.access(limit, os.R_OK) and limit.read_text().strip().isdigit():
                found.append(int(limit.read_text()))
    return min(found)


def memory(comm: Any) -> float:
    """What all ranks have together, if each machine has as little as the least. Collective."""
    if comm.size == 1:
        return _memory_here()
    machines = len(set(comm.allgather(MPI.Get_processor_name())))
    return float(machines * comm.allreduce(_memory_here(), MPI.MIN))


def refuse_too_many_steps(steps: int) -> None:
    if steps > MAX_STEPS:
        raise InputError(f"the finest level has {steps:,} steps, and the limit is {MAX_STEPS:,}: use fewer levels")


def fits(unknowns: int, layout: Layout) -> bool:
    needed = bytes_needed(unknowns, layout)
    return unknowns <= MAX_UNKNOWNS and (needed < 1e8 or needed <= memory(layout.comm))


def refuse_too_large(unknowns: int, layout: Layout) -> None:
    if unknowns > MAX_UNKNOWNS:
        raise InputError(f"cells give {unknowns:.3g} unknowns, and the limit is {MAX_UNKNOWNS:.0e}: use fewer")
    if not fits(unknowns, layout):
        raise InputError(
            f"cells give {unknowns:,} unknowns, which need about {bytes_needed(unknowns, layout) / 1e9:.1f} GB of "
            f"memory where there is {memory(layout.comm) / 1e9:.1f} GB: use fewer cells or more machines"
        )
