"""Refuse a solve that cannot fit, before any memory is taken."""

import functools
import math
import os
import resource
from pathlib import Path

from stockloan_fem.errors import InputError
from stockloan_fem.planning.layout import Layout
from stockloan_fem.problem import Extrapolate
from stockloan_fem.problem.numerics import MAX_STEPS, MAX_UNKNOWNS
from stockloan_fem.runtime.backend import MPI


def bytes_needed(unknowns: int, layout: Layout) -> float:
    """From measured peaks. A sparse factorisation fills in by a further log n."""
    unknowns *= len(layout.problem.regimes)
    assembly = 350 + 40 * (layout.degree + 2) ** layout.dim
    if layout.in_blocks:
        return unknowns * assembly
    # The rows of an Extrapolate side take one more matrix.
    copies = 2 + any(isinstance(side.condition, Extrapolate) for side in layout.sides)
    return unknowns * (copies * assembly + 120 * math.log2(unknowns + 1))


@functools.cache
def _memory_here() -> float:
    """This machine's memory, or less where a container or a batch job says so."""
    found = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    groups = Path("/proc/self/cgroup")
    for line in groups.read_text().splitlines() if groups.exists() else []:
        _, controllers, group = line.split(":", 2)
        for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            limit = Path("/sys/fs/cgroup", controllers, folder, name)
            if controllers in ("", "memory") and os.access(limit, os.R_OK) and limit.read_text().strip().isdigit():
                found.append(int(limit.read_text()))
    return min(found)


@functools.cache
def _address_space() -> float:
    """What `ulimit -v` leaves this process beside its libraries."""
    limit, sizes = resource.getrlimit(resource.RLIMIT_AS)[0], Path("/proc/self/statm")
    if limit == resource.RLIM_INFINITY:
        return math.inf
    taken = int(sizes.read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE") if sizes.exists() else 0
    return max(limit - taken, 0)


def memory(layout: Layout) -> float:
    """What the ranks that share a solve have together, if each has as little as the least. Collective."""
    names, of_machine, of_process = zip(
        *layout.comm.allgather((MPI.Get_processor_name(), _memory_here(), _address_space()))
    )
    sharing = names[:1] if layout.dim == 1 and layout.domain.mesh is None else names  # an interval stays on one rank
    return float(min(len(set(sharing)) * min(of_machine), len(sharing) * min(of_process)))


def refuse_too_many_steps(steps: int) -> None:
    if steps > MAX_STEPS:
        raise InputError(f"the finest level has {steps:,} steps, and the limit is {MAX_STEPS:,}: use fewer levels")


def fits(unknowns: int, layout: Layout) -> bool:
    needed = bytes_needed(unknowns, layout)
    return unknowns <= MAX_UNKNOWNS and (needed < 1e8 or needed <= memory(layout))


def refuse_too_large(unknowns: int, layout: Layout) -> None:
    if unknowns > MAX_UNKNOWNS:
        raise InputError(f"cells give {unknowns:.3g} unknowns, and the limit is {MAX_UNKNOWNS:.0e}: use fewer")
    if not fits(unknowns, layout):
        raise InputError(
            f"cells give {unknowns:,} unknowns, which need about {bytes_needed(unknowns, layout) / 1e9:.1f} GB of "
            f"memory where there is {memory(layout) / 1e9:.1f} GB: use fewer cells or more machines"
        )
