"""The augmented-Lagrangian active-set method (Kärkkäinen, Kunisch and Tarvainen 2003)."""

from typing import Protocol

import numpy as np

from stockloan_fem.errors import SolveError
from stockloan_fem.obstacle import linear
from stockloan_fem.obstacle.lines import LineSolver
from stockloan_fem.obstacle.multifrontal import MultifrontalSolver
from stockloan_fem.obstacle.pivoting import FREE, LOWER, PATIENCE, guard_cycles
from stockloan_fem.obstacle.system import ACCEPTED, TOLERANCE, ObstacleSystem
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import MPI, PETSc

MAX_ITERATIONS = 1000
REFINEMENTS = 5  # solves with the same active set, for a linear solver that is not exact
MONITORS = "-ksp_monitor", "-ksp_monitor_true_residual", "-ksp_converged_reason"  # which a block solver answers itself
_BLOCK_SOLVE = PETSc.Log.Event("BlockSolve")  # a line of -log_view


class BlockSolver(Protocol):
    """Solves the obstacle problem of a block-diagonal matrix, by an active-set iteration within each block."""

    description: str  # for -ksp_view

    def solve(self, system: ObstacleSystem, new_matrix: bool, test_all: bool) -> int:
        """Set `solution` and `active`, leave matrix · u in `arrays.residual`, and return the largest iteration count.

        Without `test_all` it may skip the active nodes that are far from any free node, which rarely change sides.
        """


class ActiveSet:
    """Hold the active nodes on their obstacles, solve for the others, and let the nodes change sides.

    The active set of one step is the first guess of the next. A `BlockSolver` usually leaves no node to change.
    """

    def __init__(self, system: ObstacleSystem) -> None:
        self._blocks: BlockSolver | None = None
        self._monitored = bool(system.blocks) and any(map(PETSc.Options().hasName, MONITORS))
        if blocks := system.blocks:
            self._blocks = LineSolver(system) if blocks.are_lines else MultifrontalSolver(system)
            self._views, self._revision = linear.requested_views(system, self._blocks.description), -1
        else:
            self._reduced = linear.ReducedSolver(system)

    def solve(self, system: ObstacleSystem) -> int:
        iterations, unchanged, history = 0, 0, None
        for attempt in range(2 * REFINEMENTS if self._blocks else MAX_ITERATIONS):
            iterations += self._solve_blocks(system, attempt) if self._blocks else self._solve_reduced(system)
            residual, changes = system.check(multiplied=bool(self._blocks))
            if self._monitored:
                PETSc.Sys.Print(f"  {iterations} Block solver, complementarity residual {residual:e}", comm=system.comm)
            if residual == np.inf or (not changes and residual <= TOLERANCE):
                return iterations
            unchanged = 0 if changes else unchanged + 1
            if unchanged > REFINEMENTS:
                if residual <= ACCEPTED:  # rounding, in rows whose diagonal is small because nothing diffuses
                    return iterations
                break
            if changes:
                history = history or _History()
                changing = history.allowed_changes(system)
                system.active[changing] = system.proposed[changing]
        raise SolveError(
            f"the active set did not converge (complementarity residual {residual:.1e}): "
            "take smaller time steps or more cells"
        )

    def _solve_blocks(self, system: ObstacleSystem, attempt: int) -> int:
        assert self._blocks
        with _BLOCK_SOLVE:
            iterations = self._blocks.solve(system, new_matrix=self._revision != system.revision, test_all=attempt > 0)
        self._revision = system.revision
        for option, viewed in self._views.items():
            viewed.viewFromOptions(option)
        return iterations

    def _solve_reduced(self, system: ObstacleSystem) -> int:
        target = np.where(system.active == LOWER, system.arrays.lower, system.arrays.upper)
        system.active[np.isinf(target)] = FREE  # an obstacle may have gone since the last step
        free = system.active == FREE
        self._reduced.correct(np.where(free, 0.0, np.inf), np.where(free, 0.0, target))
        return 1


class _History:
    """The active sets proposed so far in one solve, as hashes over all ranks."""

    def __init__(self) -> None:
        self._hashes: set[int] = set()
        self._fewest, self._patience = np.iinfo(np.int64).max, PATIENCE

    def allowed_changes(self, system: ObstacleSystem) -> Array:
        """The nodes that `guard_cycles` lets change sides now. Collective."""
        comm, changing = system.comm, np.flatnonzero(system.proposed != system.active)
        local_hash = hash((comm.rank, system.proposed.tobytes())) % 2**40
        count, set_hash = comm.allreduce(np.array([len(changing), local_hash]))
        # Here each single change costs a solve of the whole system, so only a repeated set uses up the patience.
        cost = PATIENCE + 1 if set_hash in self._hashes else 0
        self._fewest, self._patience = guard_cycles(count, self._fewest, self._patience, cost)
        self._hashes.add(set_hash)
        if self._patience >= 0:
            return changing
        first_rank = comm.allreduce(comm.rank if len(changing) else np.inf, MPI.MIN)
        return changing[:1] if comm.rank == first_rank else changing[:0]
