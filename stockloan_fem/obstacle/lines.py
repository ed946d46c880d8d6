"""The block solver for a matrix that falls into independent lines of nodes, each with a band matrix.

Each line runs its own active-set iteration, with an LU factorisation that goes cell by cell. A held node's row is that
of the identity. When nodes change sides, the line is factored again only from the first cell that has such a node.
"""

import numpy as np

from stockloan_fem.obstacle import interior_point
from stockloan_fem.obstacle.pivoting import FREE, LOWER, STALE, guard_cycles, hold_if_active, next_side
from stockloan_fem.obstacle.system import ObstacleSystem
from stockloan_fem.operators.sparse import multiply_line
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import inlined
from stockloan_fem.spaces.element import Unrolled

SPARE_ITERATIONS = 100  # allowed beyond one for each node of the line, before the interior-point method takes over
WINDOW = 2  # until the active set stops changing, back substitution ends this many cells below the first change


class LineSolver:
    def __init__(self, system: ObstacleSystem) -> None:
        assert system.blocks is not None
        (length,), degree, _ = system.blocks
        self.description = f"banded LU with an active set in each line of {length} nodes"
        self._factored, (starts, _, entries) = np.empty(len(system.active), np.int8), system.rows
        factors = np.empty((len(self._factored) // length * ((length - 1) // degree), (degree + 1) ** 2))
        self._matrix = (0,) * degree, starts, entries, factors, self._factored, np.empty(length)
        self._length, self._counts = length, np.zeros(len(self._factored) // length, int)

    def solve(self, system: ObstacleSystem, new_matrix: bool, test_all: bool) -> int:
        if new_matrix:
            self._factored[:] = STALE
        u, rhs, lower, upper, _, product = system.arrays
        arguments = rhs, lower, upper, system.scale, test_all, system.active, system.proposed, u, product, self._counts
        most = int(_solve_lines(*self._matrix, *arguments))
        if most < (limit := self._length + SPARE_ITERATIONS):
            return most
        starts, columns, entries = system.rows
        for first in np.flatnonzero(self._counts == limit) * self._length:
            nodes, own = slice(first, first + self._length), starts[first : first + self._length + 1]
            rows = own - own[0], columns[own[0] : own[-1]] - int(first), entries[own[0] : own[-1]]
            system.active[nodes] = interior_point.active_set(rows, rhs[nodes], lower[nodes], upper[nodes], system.scale)
            self._factored[nodes] = STALE
        return most + int(_solve_lines(*self._matrix, *arguments))


class LinearLineSolver:
    """Solves the same matrix without obstacles."""

    def __init__(self, system: ObstacleSystem) -> None:
        assert system.blocks is not None
        (length,), degree, _ = system.blocks
        factors = np.empty((len(system.active) // length * ((length - 1) // degree), (degree + 1) ** 2))
        self._matrix = (0,) * degree, system.rows[0], system.rows[2], factors, np.full(length, FREE, np.int8)
        self._revision = -1

    def solve(self, system: ObstacleSystem) -> Array:
        u = np.empty(len(system.active))
        _solve_linear(*self._matrix, self._revision != system.revision, system.arrays.rhs, u)
        self._revision = system.revision
        return u


@inlined
def _solve_linear(
    cell: Unrolled, starts: Array, entries: Array, factors: Array, free: Array, new_matrix: bool, rhs: Array, u: Array
) -> None:
    length, cells = len(free), (len(free) - 1) // len(cell)
    for line in range(len(u) // length):
        a, b, lu = line * length, (line + 1) * length, factors[line * cells : (line + 1) * cells]
        row_starts, load, values = starts[a : b + 1], rhs[a:b], u[a:b]
        for c in range(cells):
            if new_matrix:
                _factor(cell, c, c > 0, row_starts, entries, lu, free)
            _forward_substitute(cell, c, c == 0, lu, load, free, values, values)
        values[-1] *= lu[-1, -1]
        for c in range(cells - 1, -1, -1):
            _back_substitute(cell, c, lu, values, values)


@inlined
def _solve_lines(
    cell: Unrolled, starts: Array, entries: Array, factors: Array, factored: Array, forward: Array, rhs: Array,
    lower: Array, upper: Array, scale: float, test_all: bool, active: Array, proposed: Array, u: Array, product: Array,
    counts: Array,
) -> int:  # fmt: skip
    """The length of `cell` is the degree p. `factors` has a row of (p + 1)² numbers for each cell. Each line's
    iterations are left in `counts`, and the most is returned."""
    length, most = len(forward), 0
    cells = (length - 1) // len(cell)
    for line in range(len(u) // length):
        a, b = line * length, (line + 1) * length
        counts[line] = _solve_line(
            cell, starts[a : b + 1], entries, factors[line * cells : (line + 1) * cells], factored[a:b], forward,
            rhs[a:b], lower[a:b], upper[a:b], scale, test_all, active[a:b], proposed[a:b], u[a:b],
        )  # fmt: skip
        most = max(most, counts[line])
        multiply_line(cell, entries[starts[a] : starts[b]], u[a:b], product[a:b])  # while the line is in the cache
    return most


@inlined
def _solve_line(
    cell: Unrolled, starts: Array, entries: Array, factors: Array, factored: Array, forward: Array, rhs: Array,
    lower: Array, upper: Array, scale: float, test_all: bool, active: Array, proposed: Array, u: Array,
) -> int:  # fmt: skip
    p, length, cells = len(cell), len(u), len(factors)
    first_free, last_free, stale = _hold(active, lower, upper, factored, u)
    # The first `valid` cells have factors that still hold, and forward substitution resumes at the cell `restart`.
    valid, restart = max(stale - 1, 0) // p if stale < length else cells, 0
    fewest, patience, whole = length + 1, 0, True  # `whole` is whether back substitution covers the whole line
    for iteration in range(1, length + SPARE_ITERATIONS + 1):
        # Only the cells from `low` to `high` hold a free node.
        low, high = max(first_free - 1, 0) // p, min(last_free // p + 1, cells)
        for c in range(max(valid, low), high):
            _factor(cell, c, c > low, starts, entries, factors, active)
        if valid < cells:
            for i in range(valid * p, length):
                factored[i] = active[i] != FREE if i <= high * p else STALE
        valid = cells
        for c in range(max(restart, low), high):
            _forward_substitute(cell, c, c == low, factors, rhs, active, u, forward)
        bottom = low if whole else max(restart - WINDOW, low)
        if high > low:
            u[high * p] = forward[high * p] * factors[high - 1, (p + 1) ** 2 - 1]
        for c in range(high - 1, bottom - 1, -1):
            _back_substitute(cell, c, factors, forward, u)

        # Test the nodes that were just solved for, and their held neighbours.
        begin, end = max(bottom * p - (bottom == low), 0), min(high * p + 2, length)
        if test_all and whole:
            begin, end = 0, length
        first, changes = length, 0
        for node in range(np.uint64(begin + (bottom > low) * p * (not whole)), np.uint64(end)):
            proposed[node] = active[node]
            if (active[node] != FREE) | (not lower[node] <= u[node]) | (not u[node] <= upper[node]):
                i = int(np.int64(node))
                proposed[i] = _proposed_side(cell, i, starts, entries, rhs, lower, upper, scale, active, u)
                if proposed[i] != active[i]:
                    first, changes = min(first, i), changes + 1
        if not changes and bottom <= low:
            return iteration - (iteration > 1 and whole)  # completing a back substitution is not an iteration
        whole, restart = not changes, cells
        if changes:
            fewest, patience = guard_cycles(changes, fewest, patience, 1)
            for i in range(first, end if patience >= 0 else first + 1):
                if proposed[i] != active[i]:
                    active[i] = proposed[i]
                    first_free, last_free = min(first_free, i), max(last_free, i)
                    u[i] = u[i] if active[i] == FREE else lower[i] if active[i] == LOWER else upper[i]
            restart = valid = min(max(first - 1, 0) // p, max(high, low))
    return iteration


@inlined
def _hold(active: Array, lower: Array, upper: Array, factored: Array, u: Array) -> tuple[int, int, int]:
    """Hold a line's active nodes. Returns the first and the last free node, and the first whose row was factored for
    another side."""
    length = len(u)
    first_free, last_free, stale = np.int32(length), np.int32(-1), np.int32(length)
    for i in range(length):
        held = hold_if_active(i, active, lower, upper, u)
        first_free = min(first_free, np.int32(length if held else i))
        last_free = max(last_free, np.int32(-1 if held else i))
        stale = min(stale, np.int32(length if factored[i] == held else i))
    return int(first_free), int(last_free), int(stale)


@inlined
def _factor(cell: Unrolled, c: int, joined: bool, starts: Array, entries: Array, factors: Array, active: Array) -> None:
    """LU of the block of cell c, with reciprocal pivots. If `joined`, its first pivot is the last of cell c − 1,
    which is complete because the assembled diagonal holds the terms of both cells."""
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
def _forward_substitute(
    cell: Unrolled, c: int, first: bool, factors: Array, rhs: Array, active: Array, u: Array, out: Array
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
def _back_substitute(cell: Unrolled, c: int, factors: Array, forward: Array, u: Array) -> None:
    p, row = len(cell), np.uint64(c)
    base = np.uint64(c * p)
    for a in range(p - 1, -1, -1):
        value = forward[base + np.uint64(a)]
        for b in range(p, a, -1):
            value -= factors[row, a * (p + 1) + b] * u[base + np.uint64(b)]
        u[base + np.uint64(a)] = value * factors[row, a * (p + 2)]


@inlined
def _proposed_side(
    cell: Unrolled, i: int, starts: Array, entries: Array, rhs: Array, lower: Array, upper: Array, scale: float,
    active: Array, u: Array,
) -> int:  # fmt: skip
    column, r = max(i - 1, 0) // len(cell) * len(cell), -rhs[i]
    for k in range(starts[i + 1] - starts[i]):
        r += entries[np.uint64(starts[i] + k)] * u[np.uint64(column + k)]
    return int(next_side(active[i], u[i], r, abs(entries[starts[i] + i - column]), lower[i], upper[i], scale))
