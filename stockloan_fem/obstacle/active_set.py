"""The augmented-Lagrangian active-set method (Kärkkäinen, Kunisch and Tarvainen 2003)."""

import numpy as np

from stockloan_fem.errors import SolveError
from stockloan_fem.obstacle import linear
from stockloan_fem.obstacle.lines import Lines
from stockloan_fem.obstacle.system import FREE, LOWER, TOLERANCE, ObstacleSystem
from stockloan_fem.runtime import MPI, PETSc

MAX_ITERATIONS = 1000
REFINEMENTS = 5  # solves with the same active set, for a linear solver that is not exact


class ActiveSet:
    """Pin the active nodes to their obstacles, solve for the others, and let the nodes change sides.

    The active set of one step is the first guess of the next.
    """

    def __init__(self, system: ObstacleSystem) -> None:
        self._lines = Lines(system) if system._line_length and not linear.user_chose_solver() else None
        if self._lines:
            self._solver = linear.create_solver(system.matrix, self._lines)
        else:
            self._reduced = linear.Reduced(system)

    def solve(self, system: ObstacleSystem) -> int:
        iterations = unchanged = 0
        seen: set[int] = set()
        fewest, cycling = np.inf, False
        for attempt in range(2 * REFINEMENTS if self._lines else MAX_ITERATIONS):
            iterations += self._solve_pinned(system, attempt)
            residual, changes = system._judge(multiplied=bool(self._lines))
            if residual == np.inf or (not changes and residual <= TOLERANCE):
                return iterations
            unchanged = 0 if changes else unchanged + 1
            if unchanged > REFINEMENTS:
                break
            if changes:
                changing = np.flatnonzero(system._wanted != system._state)
                count, mark = system._comm.allreduce(np.array([len(changing), self._mark(system)]))
                # After a cycle only the first node changes sides, until fewer want to than ever before.
                # That ends for any P-matrix (Júdice and Pires 1994).
                cycling = count >= fewest and (cycling or mark in seen)
                fewest = min(fewest, count)
                seen.add(mark)
                if cycling:
                    first_rank = system._comm.allreduce(system._comm.rank if len(changing) else np.inf, MPI.MIN)
                    changing = changing[: int(system._comm.rank == first_rank)]
                system._state[changing] = system._wanted[changing]
        raise SolveError(
            f"the active set did not settle (complementarity residual {residual:.1e}): "
            "take smaller time steps or more cells"
        )

    @staticmethod
    def _mark(system: ObstacleSystem) -> int:
        return hash((system._comm.rank, system._wanted.tobytes())) % 2**40

    def _solve_pinned(self, system: ObstacleSystem, attempt: int) -> int:
        if self._lines:
            self._lines.thorough = attempt > 0
            try:
                self._solver.solve(system.rhs, system.solution)
            except PETSc.Error as error:  # PETSc wraps whatever passes through it, such as Ctrl-C
                raise error.__cause__ or error from None
            return self._lines.iterations
        state = system._state
        target = np.where(state == LOWER, system._lower.array, system._upper.array)
        state[np.isinf(target)] = FREE  # an obstacle may have gone since the last step
        self._reduced.correct(np.where(state == FREE, 0.0, np.inf), np.where(state == FREE, 0.0, target))
        return 1
