"""The block solver for a matrix that falls into planes, or into lines with many values at a node.

Each block runs its own active-set iteration, with a multifrontal LU (Duff and Reid 1983) that keeps its frontal
matrices. When nodes change sides, only their fronts and the ancestors in the elimination tree are factored again.
"""

import numpy as np

from stockloan_fem.obstacle.dissection import EliminationTree, dissect
from stockloan_fem.obstacle.pivoting import FREE, STALE, guard_cycles, hold_if_active, next_side
from stockloan_fem.obstacle.system import ObstacleSystem
from stockloan_fem.operators.sparse import CSR
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import compiled, vectorised

MAX_ITERATIONS = 3000


class MultifrontalSolver:
    def __init__(self, system: ObstacleSystem) -> None:
        assert system.blocks is not None
        self.description = f"multifrontal LU with an active set in each block of {system.blocks.shape} nodes"
        #: Whether each node was held when its front was last factored.
        self._factored = np.empty(len(system.active), np.int8)
        if len(system.active):
            self._tree = dissect(system.blocks, *system.rows[:2])
            self._fronts = np.empty((len(system.active) // self._tree.pivots.sum(), self._tree.front_starts[-1]))

    def solve(self, system: ObstacleSystem, new_matrix: bool, test_all: bool) -> int:
        if not len(system.active):  # an idle rank
            return 0
        if new_matrix:
            self._factored[:] = STALE
        matrix = system.rows, self._tree, self._fronts, self._factored
        return int(_solve_blocks(*matrix, *system.arrays, system.scale, system.active))


@compiled
def _solve_blocks(
    rows: CSR, tree: EliminationTree, fronts: Array, factored: Array, u: Array, rhs: Array, lower: Array, upper: Array,
    diagonal: Array, product: Array, scale: float, active: Array,
) -> int:  # fmt: skip
    size, most = len(u) // len(fronts), 0
    proposed, work, local = np.empty(size, np.int8), np.empty(size), np.empty(size)
    for block in range(len(fronts)):
        first, last, fewest, patience = block * size, (block + 1) * size, size + 1, 0
        for iteration in range(1, MAX_ITERATIONS):  # noqa: B007
            for node in range(np.uint64(first), np.uint64(last)):
                hold_if_active(node, active, lower, upper, u)
                work[node - np.uint64(first)] = rhs[node]
            _factor(tree, rows[2][rows[0][first] :], active[first:last], fronts[block], factored[first:last])
            _substitute(tree, fronts[block], factored[first:last], work, local, u[first:last])
            changes = 0
            for node in range(first, last):
                product[node] = _row_product(rows, node, u) if active[node] != FREE else rhs[node]
                r = product[node] - rhs[node]
                side = next_side(active[node], u[node], r, diagonal[node], lower[node], upper[node], scale)
                proposed[node - first], changes = side, changes + (side != active[node])
            if not changes:
                break
            fewest, patience = guard_cycles(changes, fewest, patience, 1)
            for node in range(first, last):
                changed, active[node] = active[node] != proposed[node - first], proposed[node - first]
                if changed and patience < 0:
                    break
        most = max(most, iteration)
        for node in range(first, last):
            if active[node] == FREE or changes:
                product[node] = _row_product(rows, node, u)
    return most


@vectorised
def _row_product(rows: CSR, node: int, u: Array) -> float:
    starts, columns, entries = rows
    total = 0.0
    for k in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
        total += entries[k] * u[np.uint64(columns[k])]
    return total


@compiled
def _factor(tree: EliminationTree, matrix: Array, active: Array, fronts: Array, factored: Array) -> None:
    """Factor the fronts with a node that has changed sides, and their ancestors."""
    pivots, indices, index_starts, front_starts = tree.pivots, tree.indices, tree.index_starts, tree.front_starts
    stale, held = np.zeros(len(pivots) + 1, np.bool_), np.empty(pivots.max(), np.bool_)
    for front in range(len(pivots)):
        for i in range(pivots[front]):
            node = indices[index_starts[front] + i]
            held[i] = active[node] != FREE
            stale[front] |= factored[node] != held[i]
            factored[node] = held[i]
        if stale[front]:
            stale[tree.parent[front]], width = True, index_starts[front + 1] - index_starts[front]
            dense = fronts[front_starts[front] : front_starts[front + 1]]
            _assemble(tree, front, matrix, fronts, dense, width)
            _eliminate(dense, width, held[: pivots[front]])


@vectorised
def _assemble(tree: EliminationTree, front: int, matrix: Array, fronts: Array, dense: Array, width: int) -> None:
    """A frontal matrix is its entries of the sparse matrix plus its children's update matrices (extend-add)."""
    pivots, index_starts, front_starts = tree.pivots, tree.index_starts, tree.front_starts
    for k in range(len(dense)):
        dense[k] = 0.0
    for k in range(np.uint64(tree.entry_starts[front]), np.uint64(tree.entry_starts[front + 1])):
        dense[np.uint64(tree.positions[k])] = matrix[np.uint64(tree.entries[k])]
    child = tree.first_child[front]
    while child >= 0:
        rows = tree.parent_rows[index_starts[child] + pivots[child] : index_starts[child + 1]]
        for i in range(len(rows)):
            source = np.uint64(front_starts[child] + (pivots[child] + i) * (pivots[child] + len(rows)) + pivots[child])
            target = np.uint64(rows[i] * width)
            for j in range(np.uint64(len(rows))):
                dense[target + np.uint64(rows[j])] += fronts[source + j]
        child = tree.next_sibling[child]


@vectorised
def _eliminate(dense: Array, width: int, held: Array) -> None:
    """Eliminate the fully summed variables in place, keeping reciprocal pivots. Held nodes get the identity's rows."""
    n = np.uint64(width)
    for k in range(0, len(held), 4):
        last = min(k + 4, len(held))
        four_at_once = last - k == 4 and not held[k:last].all()
        for p in range(k, last):
            if held[p]:
                dense[p * width : (p + 1) * width] = 0.0
                dense[p * width + p] = 1.0
                continue
            dense[p * width + p] = 1 / dense[p * width + p]
            for i in range(p + 1, last if four_at_once else width):
                dense[i * width + p] = factor = dense[i * width + p] * dense[p * width + p]
                for j in range(np.uint64(p + 1), n):
                    dense[np.uint64(i) * n + j] -= factor * dense[np.uint64(p) * n + j]
        if four_at_once:
            _rank_four_update(dense, n, np.uint64(k))


@vectorised
def _rank_four_update(dense: Array, n: np.uint64, k: np.uint64) -> None:
    """Subtract four pivot rows from all later rows, in one pass that is limited by arithmetic and not by memory."""
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    a, b, c, d, rest = k * n + k, (k + one) * n + k, (k + two) * n + k, (k + three) * n + k, n - k
    for i in range(k + four, n):
        row = i * n + k
        dense[row] = p = dense[row] * dense[a]
        dense[row + one] = q = (dense[row + one] - p * dense[a + one]) * dense[b + one]
        dense[row + two] = r = (dense[row + two] - p * dense[a + two] - q * dense[b + two]) * dense[c + two]
        s = dense[row + three] - p * dense[a + three] - q * dense[b + three] - r * dense[c + three]
        dense[row + three] = s = s * dense[d + three]
        for j in range(four, rest):
            dense[row + j] -= p * dense[a + j] + q * dense[b + j] + r * dense[c + j] + s * dense[d + j]


@vectorised
def _substitute(tree: EliminationTree, fronts: Array, held: Array, work: Array, local: Array, u: Array) -> None:
    """Solve L U u = `work`, up the tree and then down. On entry u has the values of the held nodes."""
    pivots, indices, index_starts, front_starts = tree.pivots, tree.indices, tree.index_starts, tree.front_starts
    for front in range(len(pivots)):
        nodes, row = indices[index_starts[front] : index_starts[front + 1]], front_starts[front]
        for i in range(pivots[front]):
            node = nodes[i]
            local[i] = u[node] if held[node] else work[node] - _dot(fronts, row + i * len(nodes), local, 0, i)
            work[node] = local[i]
        for i in range(pivots[front], len(nodes)):
            if not held[nodes[i]]:
                work[nodes[i]] -= _dot(fronts, row + i * len(nodes), local, 0, pivots[front])
    for front in range(len(pivots) - 1, -1, -1):
        nodes, row = indices[index_starts[front] : index_starts[front + 1]], front_starts[front]
        for i in range(len(nodes)):
            local[i] = u[nodes[i]]
        for i in range(pivots[front] - 1, -1, -1):
            if not held[nodes[i]]:
                rest = _dot(fronts, row + i * len(nodes), local, i + 1, len(nodes))
                u[nodes[i]] = local[i] = (work[nodes[i]] - rest) * fronts[row + i * len(nodes) + i]


@vectorised
def _dot(fronts: Array, row: int, values: Array, first: int, last: int) -> float:
    total, start = 0.0, np.uint64(row)
    for j in range(np.uint64(first), np.uint64(last)):
        total += fronts[start + j] * values[j]
    return total
