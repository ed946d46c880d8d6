"""The augmented-Lagrangian active-set method (Kärkkäinen, Kunisch and Tarvainen 2003)."""

import numpy as np

from stockloan_fem.errors import SolveError
from stockloan_fem.obstacle import linear
from stockloan_fem.obstacle.lines import Lines
from stockloan_fem.obstacle.system import FREE, LOWER, TOLERANCE, ObstacleSystem
from stockloan_fem.runtime import MPI

SPARE_ITERATIONS = 100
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
        # A boundary that retreats frees one node an iteration, so a long step may need many.
        self._limit = REFINEMENTS if self._lines else SPARE_ITERATIONS + system.matrix.getSize()[0]

    def solve(self, system: ObstacleSystem) -> int:
        iterations = unchanged = lost = 0
        seen: set[int] = set()
        cycling = False
        for _ in range(self._limit):
            iterations += self._solve_pinned(system)
            residual, changes = system._judge()
            if residual == np.inf or (not changes and residual <= TOLERANCE):
                return iterations
            unchanged = 0 if changes else unchanged + 1
            lost += cycling
            if unchanged > REFINEMENTS or lost > 5 * SPARE_ITERATIONS:
                break
            if changes:
                mark = system._comm.allreduce(hash((system._comm.rank, system._wanted.tobytes())))
                cycling = cycling or mark in seen
                seen.add(mark)
                self._change_sides(system, cycling)
        raise SolveError(
            f"the active set did not settle (complementarity residual {residual:.1e}): "
            "take smaller time steps or more cells"
        )

    def _solve_pinned(self, system: ObstacleSystem) -> int:
        if self._lines:
            self._solver.solve(system.rhs, system.solution)
            return self._lines.iterations
        state = system._state
        target = np.where(state == LOWER, system._lower.array, system._upper.array)
        state[np.isinf(target)] = FREE  # an obstacle may have gone since the last step
        self._reduced.correct(np.where(state == FREE, 0.0, np.inf), np.where(state == FREE, 0.0, target))
        return 1

    @staticmethod
    def _change_sides(system: ObstacleSystem, cycling: bool) -> None:
        """All at once, or after a cycle only the first node (Murty's rule), which ends for any P-matrix."""
        changing = np.flatnonzero(system._wanted != system._state)
        if cycling:
            first_rank = system._comm.allreduce(system._comm.rank if len(changing) else np.inf, MPI.MIN)
            changing = changing[: int(system._comm.rank == first_rank)]
        system._state[changing] = system._wanted[changing]
