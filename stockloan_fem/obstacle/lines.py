"""A PETSc preconditioner for matrices that fall into independent banded lines.

It is a nonlinear one: each line runs the active-set rule on its own until it settles, and is factored anew
only from the first cell in which a node changed sides. The active-set solver then has nothing left to change.
It also leaves the matrix's product with the answer, from which that solver takes the residual.
"""

import numpy as np

from stockloan_fem.obstacle.system import FREE, LOWER, ObstacleSystem, side_wanted
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import PETSc, compiled, inlined

STALE = 2  # in the record of which rows were active when the factors were made
SPARE_ITERATIONS = 3000
PATIENCE = 8  # iterations without progress that are taken for a cycle, against which the solver's guard is used
WINDOW = 2  # cells below a change that are solved while a line is still settling

type Cell = tuple[int, ...]  # as long as the degree: a tuple's length is a constant, so that loops are unrolled


class Lines:
    def __init__(self, system: ObstacleSystem) -> None:
        self._system, self.iterations = system, 0
        #: Whether to look for nodes that leave an obstacle far from any free node, which is rare.
        self.thorough = False
        assert system.blocks is not None
        (length,), degree, _ = system.blocks
        self._length, self._factored, (starts, _, entries) = length, np.empty(len(system.active), np.int8), system.rows
        factors = np.empty((len(self._factored) // length * ((length - 1) // degree), (degree + 1) ** 2))
        self._rows = (0,) * degree, starts, entries, factors, self._factored, np.empty(length)

    def setUp(self, pc: PETSc.PC) -> None:
        self._factored[:] = STALE

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        system = self._system
        data = system.arrays.rhs, system.arrays.lower, system.arrays.upper, system.scale, self.thorough
        results = system.active, system.proposed, system.arrays.solution, system.arrays.residual
        self.iterations = _settle(*self._rows, *data, *results)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  banded LU with an active set in each line of {self._length} nodes\n")


@compiled
def _settle(
    cell: Cell, starts: Array, entries: Array, factors: Array, factored: Array, forward: Array, rhs: Array,
    lower: Array, upper: Array, scale: float, thorough: bool, active: Array, proposed: Array, u: Array, product: Array,
) -> int:  # fmt: skip
    length, most = len(forward), 0
    cells = (length - 1) // len(cell)
    for line in range(len(u) // length):
        a, b = line * length, (line + 1) * length
        iterations = _settle_line(
            cell, starts[a : b + 1], entries, factors[line * cells : (line + 1) * cells], factored[a:b], forward,
            rhs[a:b], lower[a:b], upper[a:b], scale, thorough, active[a:b], proposed[a:b], u[a:b],
        )  # fmt: skip
        most = max(most, iterations)
        _multiply(cell, entries[starts[a] : starts[b]], u[a:b], product[a:b])  # while the line is in the cache
    return most


@inlined
def _multiply(cell: Cell, entries: Array, u: Array, product: Array) -> None:
    p, k, carried = len(cell), np.uint64(0), 0.0
    for first in range(0, len(u) - 1, p):
        base = np.uint64(first)
        for a in range(p + 1):
            # A vertex's row runs on through the next cell, past the diagonal that this one has covered.
            total, skip = (carried, int(first > 0)) if a == 0 else (0.0, 0)
            for b in range(p + 1):
                if b >= skip:
                    total += entries[k + np.uint64(b - skip)] * u[base + np.uint64(b)]
            k += np.uint64(p + 1 - skip)
            product[base + np.uint64(a)] = carried = total


@inlined
def _settle_line(
    cell: Cell, starts: Array, entries: Array, factors: Array, factored: Array, forward: Array, rhs: Array,
    lower: Array, upper: Array, scale: float, thorough: bool, active: Array, proposed: Array, u: Array,
) -> int:  # fmt: skip
    p, length, cells = len(cell), len(u), len(factors)
    first_free, last_free, stale = length, -1, length
    for i in range(length):
        if active[i] != FREE:
            u[i] = lower[i] if active[i] == LOWER else upper[i]
            if not abs(u[i]) < np.inf:  # the obstacle has gone since the last step
                active[i] = FREE
        if active[i] == FREE:
            first_free, last_free = min(first_free, i), i
        if factored[i] != (active[i] != FREE):
            stale = min(stale, i)
    # Only the cells from `low` to `high` hold a free node. `valid` of them have factors that still hold.
    restart, valid, fewest, patience, whole = (
        0,
        max(stale - 1, 0) // p if stale < length else cells,
        length + 1,
        0,
        True,
    )
    for iteration in range(1, length + SPARE_ITERATIONS):
        low, high = max(first_free - 1, 0) // p, min(last_free // p + 1, cells)
        for c in range(max(valid, low), high):
            _factor(cell, c, c > low, starts, entries, factors, active)
        if valid < cells:
            for i in range(valid * p, length):
                factored[i] = active[i] != FREE if i <= high * p else STALE
        valid = cells
        for c in range(max(restart, low), high):
            _eliminate(cell, c, c == low, factors, rhs, active, u, forward)
        floor = low if whole else max(restart - WINDOW, low)
        if high > low:
            u[high * p] = forward[high * p] * factors[high - 1, (p + 1) ** 2 - 1]
        for c in range(high - 1, floor - 1, -1):
            _substitute(cell, c, factors, forward, u)

        begin, end = (
            (0, length) if thorough and whole else (max(floor * p - (floor == low), 0), min(high * p + 2, length))
        )
        first, changes = length, 0
        for i in range(begin + (floor > low) * p * (not whole), end):
            proposed[i] = active[i]
            if active[i] != FREE or not lower[i] <= u[i] <= upper[i]:
                proposed[i] = _side(cell, i, starts, entries, rhs, lower, upper, scale, active, u)
                if proposed[i] != active[i]:
                    first, changes = min(first, i), changes + 1
        if not changes and floor <= low:
            return iteration - (iteration > 1 and whole)
        whole, restart = not changes, cells
        if changes:
            fewest, patience = min(fewest, changes), PATIENCE if changes < fewest else patience - 1
            for i in range(first, end if patience >= 0 else first + 1):
                if proposed[i] != active[i]:
                    active[i] = proposed[i]
                    first_free, last_free = min(first_free, i), max(last_free, i)
                    u[i] = u[i] if active[i] == FREE else lower[i] if active[i] == LOWER else upper[i]
            restart = valid = min(max(first - 1, 0) // p, max(high, low))
    return iteration


@inlined
def _factor(cell: Cell, c: int, joined: bool, starts: Array, entries: Array, factors: Array, active: Array) -> None:
    """LU of one cell's block, with reciprocal pivots. Its last pivot waits for no later cell's terms,
    because the matrix's own diagonal holds them already."""
    p = len(cell)
    n, block = p + 1, factors[c]
    for a in range(n):
        row = np.uint64(starts[c * p + a] + (p if a == 0 and c > 0 else 0))
        for b in range(n):
            block[a * n + b] = entries[row + np.uint64(b)] if active[c * p + a] == FREE else 1.0 * (a == b)
    block[0] = factors[c - 1, n * n - 1] if joined else 1 / block[0]
    for k in range(p):
        for a in range(k + 1, n):
            block[a * n + k] *= block[k * n + k]
            for b in range(k + 1, n):
                block[a * n + b] -= block[a * n + k] * block[k * n + b]
        block[(k + 1) * (n + 1)] = 1 / block[(k + 1) * (n + 1)]


@inlined
def _eliminate(
    cell: Cell, c: int, first: bool, factors: Array, rhs: Array, active: Array, u: Array, out: Array
) -> None:
    p, row = len(cell), np.uint64(c)
    base = np.uint64(c * p)
    if first:
        out[base] = rhs[base] if active[base] == FREE else u[base]
    for a in range(1, p + 1):
        i = base + np.uint64(a)
        value = rhs[i] if active[i] == FREE else u[i]
        for b in range(a):
            value -= factors[row, a * (p + 1) + b] * out[base + np.uint64(b)]
        out[i] = value


@inlined
def _substitute(cell: Cell, c: int, factors: Array, forward: Array, u: Array) -> None:
    p, row = len(cell), np.uint64(c)
    base = np.uint64(c * p)
    for a in range(p - 1, -1, -1):
        value = forward[base + np.uint64(a)]
        for b in range(p, a, -1):
            value -= factors[row, a * (p + 1) + b] * u[base + np.uint64(b)]
        u[base + np.uint64(a)] = value * factors[row, a * (p + 2)]


@inlined
def _side(
    cell: Cell, i: int, starts: Array, entries: Array, rhs: Array, lower: Array, upper: Array, scale: float,
    active: Array, u: Array,
) -> int:  # fmt: skip
    column, r = max(i - 1, 0) // len(cell) * len(cell), -rhs[i]
    for k in range(starts[i + 1] - starts[i]):
        r += entries[np.uint64(starts[i] + k)] * u[np.uint64(column + k)]
    return int(side_wanted(active[i], u[i], r, abs(entries[starts[i] + i - column]), lower[i], upper[i], scale))
