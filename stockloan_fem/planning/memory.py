"""Refuse a solve that cannot fit, before any memory is taken."""

import functools
import math
import os
import resource
from collections.abc import Sequence
from pathlib import Path

from stockloan_fem.errors import InputError
from stockloan_fem.planning.plan import Plan
from stockloan_fem.problem import Extrapolate
from stockloan_fem.problem.numerics import MAX_STEPS, MAX_UNKNOWNS
from stockloan_fem.runtime.backend import MPI

SURE_TO_FIT = 1e8  # bytes


class TooLarge(InputError):
    """Ends a run to a tolerance at the level before. For a fixed discretisation it is an error in the input."""


def unknowns(cells: Sequence[int], plan: Plan) -> int:
    return round(math.prod(plan.domain.nodes_along(cells, plan.method.degree))) * len(plan.pdes)


def bytes_needed(cells: Sequence[int], plan: Plan) -> float:
    """The peak memory of a solve. The constants are fitted so that this is 1 to 2 times the measured peak."""
    count, regimes, method = unknowns(cells, plan), len(plan.pdes), plan.method
    coupled = len(method.coupled)
    entries = (method.degree + 2) ** coupled  # of a row of the matrix, on average
    each = 400.0 + 40 * entries + (40 * entries + 90 * regimes if regimes > 1 else 0)
    if across := method.block_width(cells, regimes):
        each += _bytes_for_factors(across, coupled, regimes, method.degree)
    else:
        # PETSc works on a copy, and the rows of an Extrapolate side take one more matrix.
        copies = 1.3 + 0.5 * any(isinstance(side.condition, Extrapolate) for side in plan.today.sides)
        each = copies * (each + 30 * entries) + 350
        if not method.too_large_to_factor(count):
            each += _bytes_for_factors(count ** (1 - 1 / coupled), coupled, regimes, method.degree)
    return count * each + _bytes_for_jumps(cells, plan)


def _bytes_for_factors(across: float, coupled: int, regimes: int, degree: int) -> float:
    """The bytes of LU factors for each unknown of a block with `across` unknowns in its cross-section."""
    if coupled == 1:
        return 8 * (degree + 2) * across
    return 240 * regimes * math.log2(across + 1) if coupled == 2 else 470 * math.sqrt(regimes * across)


def _bytes_for_jumps(cells: Sequence[int], plan: Plan) -> float:
    """The bytes for the jumps' dense matrix on each rank, for building it, and for copies of the value."""
    jumping = sum(len(problem.all_terms) for problem in plan.request.regimes)
    along, *others = plan.domain.nodes_along(cells, plan.method.degree)
    count, ranks = unknowns(cells, plan), plan.request.comm.size if others else 1
    along *= 1 if plan.domain.is_tensor else 2  # a user's mesh is read on a finer tensor mesh
    dense = 16 * along**2 * (1 + 2 * len(plan.request.problem.barriers))
    in_matrix = 150 * along * count * plan.method.jumps_in_matrix  # a dense row for each unknown, copied and factored
    return float(in_matrix + ranks * (jumping * dense + 50_000 * along) + 500 * count) if jumping else 0.0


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
    """The bytes that `ulimit -v` leaves this process beside its libraries."""
    limit, sizes = resource.getrlimit(resource.RLIMIT_AS)[0], Path("/proc/self/statm")
    if limit == resource.RLIM_INFINITY:
        return math.inf
    taken = int(sizes.read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE") if sizes.exists() else 0
    return max(limit - taken, 0)


def memory(plan: Plan) -> float:
    """The bytes that the ranks of a solve have together, if each has as few as the smallest. Collective."""
    names, of_machine, of_process = zip(
        *plan.request.comm.allgather((MPI.Get_processor_name(), _memory_here(), _address_space()))
    )
    sharing = names[:1] if plan.domain.dim == 1 and plan.domain.is_tensor else names  # an interval has one rank
    return float(min(len(set(sharing)) * min(of_machine), len(sharing) * min(of_process)))


def refuse_too_many_steps(steps: int) -> None:
    if steps > MAX_STEPS:
        raise InputError(f"the finest level has {steps:,} steps, and the limit is {MAX_STEPS:,}: use fewer levels")


def fits(cells: Sequence[int], plan: Plan) -> bool:
    needed = bytes_needed(cells, plan)
    return unknowns(cells, plan) <= MAX_UNKNOWNS and (needed < SURE_TO_FIT or needed <= memory(plan))


def refuse_too_large(cells: Sequence[int], plan: Plan) -> None:
    if (count := unknowns(cells, plan)) > MAX_UNKNOWNS:
        raise InputError(f"cells give {count:.3g} unknowns, and the limit is {MAX_UNKNOWNS:.0e}: use fewer")
    if not fits(cells, plan):
        raise InputError(
            f"cells give {count:,} unknowns, which need about {bytes_needed(cells, plan) / 1e9:.1f} GB of "
            f"memory where there is {memory(plan) / 1e9:.1f} GB: use fewer cells or more machines"
        )


def refuse_inner_solves(cells: Sequence[int], plan: Plan, inner: Sequence[tuple[list[int], Plan, int]]) -> None:
    """`inner` has the cells, plan and steps of each `ValueOf` solve. Every rank runs them and keeps all steps."""
    each_rank = sum(bytes_needed(own, other) + 8.0 * unknowns(own, other) * steps for own, other, steps in inner)
    needed = each_rank and bytes_needed(cells, plan) + each_rank * plan.request.comm.size
    if needed >= SURE_TO_FIT and needed > memory(plan):
        raise TooLarge(
            f"the solves for ValueOf keep all their steps on every rank, which needs about {needed / 1e9:.1f} GB of "
            f"memory where there is {memory(plan) / 1e9:.1f} GB: use fewer cells, steps or ranks"
        )
