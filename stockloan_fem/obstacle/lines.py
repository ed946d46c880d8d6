"""The block solver for a matrix that falls into independent lines of nodes, each with a band matrix.

Each line runs its own active-set iteration, with an LU factorisation that goes cell by cell. A held node's row is that
of the identity. When nodes change sides, the line is factored again only from the first cell that has such a node.

With R values at each node, a cell of degree p has n = m + R unknowns, where m = p R, and shares R with the next cell.
A "node" below is any one unknown.
"""

import numpy as np

from stockloan_fem.obstacle.pivoting import FREE, LOWER, PATIENCE, STALE, guard_cycles, hold_if_active, next_side
from stockloan_fem.obstacle.system import ObstacleSystem
from stockloan_fem.operators.sparse import multiply_line
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import inlined, substituted
from stockloan_fem.spaces.space import Blocks, LineCell

SPARE_ITERATIONS = 100  # allowed beyond one for each node of the line, before the iteration is given up
WINDOW = 2  # until the active set stops changing, back substitution ends this many cells below the first change


class LineSolver:
    def __init__(self, system: ObstacleSystem) -> None:
        assert system.blocks is not None
        cell, length = system.blocks.line
        self.description = f"banded LU with an active set in each line of {system.blocks.shape[0]} nodes"
        self._factored, (starts, _, entries) = np.empty(len(system.active), np.int8), system.rows
        self._keeps = system.blocks.values > 1 or not system.saves_memory
        factors = _room_for_factors(system.blocks, len(system.active) // length if self._keeps else 1)
        self._matrix = cell, starts, entries, factors, self._factored, np.empty(length)

    def solve(self, system: ObstacleSystem, new_matrix: bool, test_all: bool) -> int:
        if new_matrix or not self._keeps:
            self._factored[:] = STALE
        u, rhs, lower, upper, _, product = system.arrays
        arguments = rhs, lower, upper, system.scale, test_all, system.active, system.proposed, u, product
        return int(_solve_lines(*self._matrix, *arguments))


class LinearLineSolver:
    """Solves with such a matrix, without obstacles."""

    def __init__(self, system: ObstacleSystem) -> None:
        assert system.blocks is not None
        self._cell, length = system.blocks.line
        lines = len(system.active) // length
        self._factors, self._free = _room_for_factors(system.blocks, lines), np.full(length, FREE, np.int8)

    def factor(self, system: ObstacleSystem) -> None:
        """Take the system's matrix as it is now."""
        _factor_lines(self._cell, system.rows[0], system.rows[2], self._factors, self._free)

    def solve(self, rhs: Array) -> Array:
        _solve_linear(self._cell, self._factors, self._free, rhs, u := np.empty(len(rhs)))
        return u


def _room_for_factors(blocks: Blocks, lines: int) -> Array:
    """A row of n² numbers for each cell of so many lines."""
    (nodes,), degree, values = blocks
    return np.empty((lines * ((nodes - 1) // degree), ((degree + 1) * values) ** 2))


@inlined
def _factor_lines(cell: LineCell, starts: Array, entries: Array, factors: Array, free: Array) -> None:
    length, cells = len(free), (len(free) // len(cell[0]) - 1) // len(cell)
    for line in range(len(factors) // cells):
        row_starts, lu = starts[line * length :], factors[line * cells :]
        for c in range(cells):
            _factor(cell, c, c > 0, row_starts, entries, lu, free)


@inlined
def _solve_linear(cell: LineCell, factors: Array, free: Array, rhs: Array, u: Array) -> None:
    length, cells = len(free), (len(free) // len(cell[0]) - 1) // len(cell)
    for line in range(len(u) // length):
        a, b, lu = line * length, (line + 1) * length, factors[line * cells : (line + 1) * cells]
        load, values = rhs[a:b], u[a:b]
        for c in range(cells):
            _forward_substitute(cell, c, c == 0, lu, load, free, values, values)
        _solve_last_node(cell, cells - 1, lu, values, values)
        for c in range(cells - 1, -1, -1):
            _back_substitute(cell, c, lu, values, values)


@inlined
def _solve_lines(
    cell: LineCell, starts: Array, entries: Array, factors: Array, factored: Array, forward: Array, rhs: Array,
    lower: Array, upper: Array, scale: float, test_all: bool, active: Array, proposed: Array, u: Array, product: Array,
) -> int:  # fmt: skip
    """Returns the most iterations that a line took."""
    length, most = len(forward), 0
    cells = (length // len(cell[0]) - 1) // len(cell)
    for line in range(len(u) // length):
        a, b = line * length, (line + 1) * length
        count = _solve_line(
            cell, starts[a : b + 1], entries, factors[line * cells % len(factors) :][:cells], factored[a:b], forward,
            rhs[a:b], lower[a:b], upper[a:b], scale, test_all, active[a:b], proposed[a:b], u[a:b],
        )  # fmt: skip
        most = max(most, count)
        multiply_line(cell, entries[starts[a] : starts[b]], u[a:b], product[a:b])  # while the line is in the cache
    return most


@inlined
def _solve_line(
    cell: LineCell, starts: Array, entries: Array, factors: Array, factored: Array, forward: Array, rhs: Array,
    lower: Array, upper: Array, scale: float, test_all: bool, active: Array, proposed: Array, u: Array,
) -> int:  # fmt: skip
    R, m, length, cells = len(cell[0]), len(cell) * len(cell[0]), len(u), len(factors)
    first_free, last_free, stale = _hold(active, lower, upper, factored, u)
    # The first `valid` cells have factors that still hold, and forward substitution resumes at the cell `restart`.
    valid, restart = max(stale - R, 0) // m if stale < length else cells, 0
    fewest, patience, whole = length + 1, PATIENCE, True  # `whole` is whether back substitution covers the whole line
    hashed = earlier = 0  # a hash of the active set, and its value at the last iteration that was a power of 2
    for iteration in range(1, length + SPARE_ITERATIONS + 1):
        # Only the cells from `low` to `high` hold a free node.
        low, high = max(first_free - R, 0) // m, min(last_free // m + 1, cells)
        for c in range(max(valid, low), high):
            _factor(cell, c, c > low, starts, entries, factors, active)
        if valid < cells:
            for i in range(valid * m, length):
                factored[i] = active[i] != FREE if i < high * m + R else STALE
        valid = cells
        for c in range(max(restart, low), high):
            _forward_substitute(cell, c, c == low, factors, rhs, active, u, forward)
        bottom = low if whole else max(restart - WINDOW, low)
        if high > low:
            _solve_last_node(cell, high - 1, factors, forward, u)
        for c in range(high - 1, bottom - 1, -1):
            _back_substitute(cell, c, factors, forward, u)

        # Test the nodes that were just solved for, and their held neighbours.
        begin, end = max(bottom * m - R * (bottom == low), 0), min(high * m + 2 * R, length)
        if test_all and whole:
            begin, end = 0, length
        first, changes = length, 0
        for node in range(np.uint64(begin + (bottom > low) * m * (not whole)), np.uint64(end)):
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
            # A boundary that walks along the line is no stall. Brent's method finds a true cycle.
            cost = PATIENCE + 1 if iteration > 1 and hashed == earlier else int(iteration > length // 2)
            earlier = earlier if iteration & (iteration - 1) else hashed
            fewest, patience = guard_cycles(changes, fewest, patience, cost)
            for i in range(first, end if patience >= 0 else first + 1):
                if proposed[i] != active[i]:
                    hashed += (proposed[i] - active[i]) * ((i + 1) ** 3 % 1_000_003)
                    active[i] = proposed[i]
                    first_free, last_free = min(first_free, i), max(last_free, i)
                    u[i] = u[i] if active[i] == FREE else lower[i] if active[i] == LOWER else upper[i]
            restart = valid = min(max(first - R, 0) // m, max(high, low))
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
def _factor(cell: LineCell, c: int, joined: bool, starts: Array, entries: Array, factors: Array, active: Array) -> None:
    """LU of the block of cell c, with reciprocal pivots. If `joined`, its first R pivots are the last of cell c − 1,
    which are complete because the assembled diagonal block holds the terms of both cells."""
    R, m, block = len(cell[0]), len(cell) * len(cell[0]), factors[c]
    n = m + R
    for a in range(n):
        row = np.uint64(starts[c * m + a] + (m if a < R and c > 0 else 0))
        for b in range(n):
            block[a * n + b] = entries[row + np.uint64(b)] if active[c * m + a] == FREE else 1.0 * (a == b)
    if joined:
        for a in range(R):
            for b in range(R):
                block[a * n + b] = factors[c - 1, (m + a) * n + m + b]
    for k in range(n):
        if not (joined and k < R):
            block[k * n + k] = 1 / block[k * n + k]
        for a in range(k + 1, n):
            if joined and a < R:
                for b in range(R, n):
                    block[a * n + b] -= block[a * n + k] * block[k * n + b]
            else:
                block[a * n + k] *= block[k * n + k]
                for b in range(k + 1, n):
                    block[a * n + b] -= block[a * n + k] * block[k * n + b]


@inlined
def _forward_substitute(
    cell: LineCell, c: int, first: bool, factors: Array, rhs: Array, active: Array, u: Array, out: Array
) -> None:
    R, m, row = len(cell[0]), len(cell) * len(cell[0]), np.uint64(c)
    base = np.uint64(c * m)
    if first:
        for a in range(R):
            _forward_row(cell, a, row, base, factors, rhs, active, u, out)
    for a in range(R, m + R):
        _forward_row(cell, a, row, base, factors, rhs, active, u, out)


@substituted
def _forward_row(
    cell: LineCell, a: int, c: int, base: int, factors: Array, rhs: Array, active: Array, u: Array, out: Array
) -> None:
    """Solve row a of the lower factor of cell c, whose unknowns begin at `base`."""
    n, i = (len(cell) + 1) * len(cell[0]), base + np.uint64(a)
    value = rhs[i] if active[i] == FREE else u[i]
    for b in range(a):
        value -= factors[c, a * n + b] * out[base + np.uint64(b)]
    out[i] = value


@inlined
def _solve_last_node(cell: LineCell, c: int, factors: Array, forward: Array, u: Array) -> None:
    """Begin a back substitution with the last R unknowns of cell c."""
    R, m = len(cell[0]), len(cell) * len(cell[0])
    for a in range(m + R - 1, m - 1, -1):
        _backward_row(cell, a, np.uint64(c), np.uint64(c * m), factors, forward, u)


@inlined
def _back_substitute(cell: LineCell, c: int, factors: Array, forward: Array, u: Array) -> None:
    m = len(cell) * len(cell[0])
    for a in range(m - 1, -1, -1):
        _backward_row(cell, a, np.uint64(c), np.uint64(c * m), factors, forward, u)


@substituted
def _backward_row(cell: LineCell, a: int, c: int, base: int, factors: Array, forward: Array, u: Array) -> None:
    """As `_forward_row`, for the upper factor."""
    n, value = (len(cell) + 1) * len(cell[0]), forward[base + np.uint64(a)]
    for b in range(n - 1, a, -1):
        value -= factors[c, a * n + b] * u[base + np.uint64(b)]
    u[base + np.uint64(a)] = value * factors[c, a * n + a]


@inlined
def _proposed_side(
    cell: LineCell, i: int, starts: Array, entries: Array, rhs: Array, lower: Array, upper: Array, scale: float,
    active: Array, u: Array,
) -> int:  # fmt: skip
    R, m = len(cell[0]), len(cell) * len(cell[0])
    column, r = max(i - R, 0) // m * m, -rhs[i]
    for k in range(starts[i + 1] - starts[i]):
        r += entries[np.uint64(starts[i] + k)] * u[np.uint64(column + k)]
    return int(next_side(active[i], u[i], r, abs(entries[starts[i] + i - column]), lower[i], upper[i], scale))
