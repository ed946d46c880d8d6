"""Refuse a solve that cannot fit, before any memory is taken."""

import functools
import math
import os
import resource
from collections.abc import Sequence
from pathlib import Path

from stockloan_fem.errors import InputError
from stockloan_fem.planning.layout import Layout
from stockloan_fem.problem import Extrapolate
from stockloan_fem.problem.numerics import MAX_STEPS, MAX_UNKNOWNS
from stockloan_fem.runtime.backend import MPI, user_chose_solver


def unknowns(cells: Sequence[int], layout: Layout) -> int:
    mesh = layout.domain.mesh
    nodes = math.prod(layout.degree * count + 1 for count in cells) if mesh is None else mesh.total
    return nodes * len(layout.problem.regimes)


def bytes_needed(cells: Sequence[int], layout: Layout) -> float:
    """From measured peaks, of which it is about 1 to 2 times."""
    count, spanned, regimes = (
        unknowns(cells, layout),
        layout.dim - len(layout.sliced_along),
        len(layout.problem.regimes),
    )
    entries = (layout.degree + 2) ** spanned  # of a row of the matrix, on average
    assembly = 400 + 40 * entries
    if regimes > 1:  # each has its own matrix, beside the joint one
        assembly += 40 * entries + 60 * regimes
    if band := layout.band(cells):
        return count * (assembly + 8 * (layout.degree + 2) * band) + _for_jumps(cells, layout)
    # A sparse factorisation fills in by log n in a plane, and by the cube root of n in a volume.
    fill = 330 * count ** (1 / 3) if spanned == 3 and not user_chose_solver() else 120 * math.log2(count + 1)
    # The rows of an Extrapolate side take one more matrix.
    copies = 1.3 + 0.5 * any(isinstance(side.condition, Extrapolate) for side in layout.sides)
    return count * (copies * (assembly + 30 * entries) + 350 + regimes * fill) + _for_jumps(cells, layout)


def _for_jumps(cells: Sequence[int], layout: Layout) -> float:
    """A dense matrix along the first state on each rank, the room to build it, and copies of the value."""
    jumping = sum(regime.jumps is not None for regime in layout.problem.regimes)
    count, ranks = unknowns(cells, layout), layout.comm.size if layout.dim > 1 else 1
    along = layout.degree * cells[0] + 1 if layout.domain.mesh is None else 2 * count ** (1 / layout.dim)
    dense = 16 * along**2 * (1 + 2 * len(layout.problem.barriers))
    return float(ranks * (jumping * dense + 50_000 * along) + 500 * count) if jumping else 0.0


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


def fits(cells: Sequence[int], layout: Layout) -> bool:
    needed = bytes_needed(cells, layout)
    return unknowns(cells, layout) <= MAX_UNKNOWNS and (needed < 1e8 or needed <= memory(layout))


def refuse_too_large(cells: Sequence[int], layout: Layout) -> None:
    if (count := unknowns(cells, layout)) > MAX_UNKNOWNS:
        raise InputError(f"cells give {count:.3g} unknowns, and the limit is {MAX_UNKNOWNS:.0e}: use fewer")
    if not fits(cells, layout):
        raise InputError(
            f"cells give {count:,} unknowns, which need about {bytes_needed(cells, layout) / 1e9:.1f} GB of "
            f"memory where there is {memory(layout) / 1e9:.1f} GB: use fewer cells or more machines"
        )
