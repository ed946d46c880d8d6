"""A PETSc preconditioner for matrices that fall into independent banded lines.

It is a nonlinear one: each line runs the active-set rule on its own until it settles, and is factored anew
only from the first node that changed sides. The active-set solver then finds nothing left to change.
"""

from typing import Any

import numpy as np

from stockloan_fem.obstacle.system import FREE, LOWER, ObstacleSystem, side_wanted
from stockloan_fem.problem import Array
from stockloan_fem.runtime import compiled

STALE = 2  # in the record of which rows were pinned when the factors were made
SPARE_ITERATIONS = 3000
PATIENCE = 8  # iterations without progress that are taken for a cycle, against which the solver's own guard is used


class Lines:
    def __init__(self, system: ObstacleSystem) -> None:
        self._system, self.iterations = system, 0
        self._pinned = np.empty(len(system._state), np.int8)
        self._forward = np.empty(system._line_length)
        self._starts: Array | None = None

    def setUp(self, pc: Any) -> None:
        starts, columns, self._entries = self._system.matrix.getValuesCSR()
        if self._starts is None:
            # A row's columns have no gaps, so the place of its diagonal says where they all are.
            first_row = self._system.matrix.getOwnershipRange()[0]
            centres = starts[:-1] + np.arange(first_row, first_row + len(starts) - 1) - columns[starts[:-1]]
            self._starts, self._centres = starts.astype(np.uint32), centres.astype(np.uint32)
            self._factors = np.empty_like(self._entries)
        self._pinned[:] = STALE

    def apply(self, pc: Any, rhs: Any, solution: Any) -> None:
        system = self._system
        rows = self._starts, self._centres, self._entries, self._factors, self._pinned, self._forward
        data = system._rhs.array, system._lower.array, system._upper.array, system._scale
        self.iterations = _settle(*rows, *data, system._state, system._wanted, system._solution.array)

    def view(self, pc: Any, viewer: Any) -> None:
        viewer.printfASCII(f"  banded LU with an active set in each line of {self._system._line_length} nodes\n")


@compiled
def _settle(
    starts: Array, centres: Array, entries: Array, factors: Array, pinned: Array, forward: Array,
    rhs: Array, lower: Array, upper: Array, scale: float, state: Array, wanted: Array, u: Array,
) -> int:  # fmt: skip
    length, most = len(forward), 0
    for begin in range(0, len(u), length):
        end, restart, iteration, fewest, patience = begin + length, begin, 0, length + 1, PATIENCE
        for i in range(begin, end):  # an obstacle may have gone since the last step
            if state[i] != FREE and not abs(lower[i] if state[i] == LOWER else upper[i]) < np.inf:
                state[i] = FREE
        while restart < end and iteration < length + SPARE_ITERATIONS:
            iteration += 1
            stale = False
            for i in range(restart, end):
                stale = stale or pinned[i] != (state[i] != FREE)
                if state[i] != FREE:
                    pinned[i] = 1
                    forward[i - begin] = lower[i] if state[i] == LOWER else upper[i]
                    continue
                first, centre, last = np.int64(starts[i]), np.int64(centres[i]), np.int64(starts[i + 1])
                if stale:
                    pinned[i] = 0
                    for k in range(first, last):
                        factors[k] = entries[k]
                    for k in range(first, centre):
                        j = i + k - centre
                        if state[j] == FREE:
                            pivot = np.int64(centres[j])
                            factors[k] *= factors[pivot]
                            for m in range(1, starts[j + 1] - pivot):
                                factors[k + m] -= factors[k] * factors[pivot + m]
                    factors[centre] = 1 / factors[centre]
                value = rhs[i]
                for k in range(first, centre):
                    value -= factors[k] * forward[i - begin + k - centre]
                forward[i - begin] = value
            for i in range(end - 1, begin - 1, -1):
                value = forward[i - begin]
                if state[i] == FREE:
                    centre = np.int64(centres[i])
                    for k in range(starts[i + 1] - 1, centre, -1):
                        value -= factors[k] * u[i + k - centre]
                    value *= factors[centre]
                u[i] = value
            restart, changes = end, 0
            for i in range(begin, end):
                push, centre = 0.0, np.int64(centres[i])
                if state[i] != FREE:
                    push = -rhs[i]
                    for k in range(starts[i], starts[i + 1]):
                        push += entries[k] * u[i + k - centre]
                wanted[i] = side_wanted(state[i], u[i], push, abs(entries[centre]), lower[i], upper[i], scale)
                if wanted[i] != state[i]:
                    restart, changes = min(restart, i), changes + 1
            fewest, patience = min(fewest, changes), PATIENCE if changes < fewest else patience - 1
            for i in range(restart, end if patience >= 0 else min(restart + 1, end)):
                state[i] = wanted[i]
        most = max(most, iteration)
    return most
