"""The augmented-Lagrangian active-set method (Kärkkäinen, Kunisch and Tarvainen 2003)."""

import numpy as np

from stockloan_fem.errors import SolveError
from stockloan_fem.obstacle import linear
from stockloan_fem.obstacle.fronts import Fronts
from stockloan_fem.obstacle.lines import Lines
from stockloan_fem.obstacle.system import ACCEPTED, FREE, LOWER, TOLERANCE, ObstacleSystem
from stockloan_fem.runtime.backend import MPI, PETSc

MAX_ITERATIONS = 1000
REFINEMENTS = 5  # solves with the same active set, for a linear solver that is not exact


class ActiveSet:
    """Hold the active nodes on their obstacles, solve for the others, and let the nodes change sides.

    The active set of one step is the first guess of the next.
    """

    def __init__(self, system: ObstacleSystem) -> None:
        self._blocks: Lines | Fronts | None = None
        if blocks := system.blocks:
            self._blocks = Lines(system) if len(blocks.shape) == blocks.values == 1 else Fronts(system)
            self._solver = linear.create_solver(system.matrix, self._blocks)
        else:
            self._reduced = linear.Reduced(system)

    def solve(self, system: ObstacleSystem) -> int:
        iterations, unchanged, guard = 0, 0, None
        for attempt in range(2 * REFINEMENTS if self._blocks else MAX_ITERATIONS):
            iterations += self._solve_blocks(system, attempt) if self._blocks else self._solve_reduced(system)
            residual, changes = system.check(multiplied=bool(self._blocks))
            if residual == np.inf or (not changes and residual <= TOLERANCE):
                return iterations
            unchanged = 0 if changes else unchanged + 1
            if unchanged > REFINEMENTS:
                if residual <= ACCEPTED:  # rounding, in rows whose diagonal is small because nothing diffuses
                    return iterations
                break
            if changes:
                guard = guard or CycleGuard()
                changing = guard.allowed(system)
                system.active[changing] = system.proposed[changing]
        raise SolveError(
            f"the active set did not settle (complementarity residual {residual:.1e}): "
            "take smaller time steps or more cells"
        )

    def _solve_blocks(self, system: ObstacleSystem, attempt: int) -> int:
        assert self._blocks
        self._blocks.thorough = attempt > 0
        try:
            self._solver.solve(system.rhs, system.solution)
        except PETSc.Error as error:  # PETSc wraps whatever passes through it, such as Ctrl-C
            raise error.__cause__ or error from None
        return self._blocks.iterations

    def _solve_reduced(self, system: ObstacleSystem) -> int:
        target = np.where(system.active == LOWER, system.arrays.lower, system.arrays.upper)
        system.active[np.isinf(target)] = FREE  # an obstacle may have gone since the last step
        free = system.active == FREE
        self._reduced.correct(np.where(free, 0.0, np.inf), np.where(free, 0.0, target))
        return 1


class CycleGuard:
    """After a cycle only the first node changes sides, until fewer want to than ever before.

    That ends for any P-matrix (Júdice and Pires 1994).
    """

    def __init__(self) -> None:
        self._seen: set[int] = set()
        self._fewest, self._cycling = np.inf, False

    def allowed(self, system: ObstacleSystem) -> np.ndarray:
        """The nodes that may change sides now. Collective."""
        comm, changing = system.comm, np.flatnonzero(system.proposed != system.active)
        fingerprint = hash((comm.rank, system.proposed.tobytes())) % 2**40
        count, fingerprint = comm.allreduce(np.array([len(changing), fingerprint]))
        self._cycling = count >= self._fewest and (self._cycling or fingerprint in self._seen)
        self._fewest = min(self._fewest, count)
        self._seen.add(fingerprint)
        if not self._cycling:
            return changing
        first_rank = comm.allreduce(comm.rank if len(changing) else np.inf, MPI.MIN)
        return changing[:1] if comm.rank == first_rank else changing[:0]
