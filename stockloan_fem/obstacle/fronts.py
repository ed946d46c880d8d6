"""A PETSc preconditioner for matrices that fall into planes, or into lines with several values at a node.

Like `lines`, it settles each block's active set on its own. It is a multifrontal LU (Duff and Reid 1983) that keeps
its fronts. When nodes change sides, only their own fronts and those above them in the tree are factored again.
"""

import numpy as np

from stockloan_fem.obstacle.dissection import Tree, dissect
from stockloan_fem.obstacle.lines import PATIENCE, STALE
from stockloan_fem.obstacle.system import FREE, LOWER, ObstacleSystem, side_wanted
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import PETSc, compiled, vectorised

MAX_ITERATIONS = 3000

type Rows = tuple[Array, Array, Array]  # a matrix in CSR form


class Fronts:
    def __init__(self, system: ObstacleSystem) -> None:
        assert system.blocks is not None
        self._system, self._blocks, self.iterations, self.thorough = system, system.blocks, 0, False
        #: Whether each node was held when its front was last factored.
        self._factored = np.empty(len(system.active), np.int8)
        if len(system.active):
            self._tree = dissect(system.blocks, *system.rows[:2])
            self._store = np.empty((len(system.active) // self._tree.pivots.sum(), self._tree.front_starts[-1]))

    def setUp(self, pc: PETSc.PC) -> None:
        self._factored[:] = STALE

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        system = self._system
        if len(system.active):
            matrix = system.rows, self._tree, self._store, self._factored
            self.iterations = _settle(*matrix, *system.arrays, system.scale, system.active)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  multifrontal LU with an active set in each block of {self._blocks.shape} nodes\n")


@compiled
def _settle(
    rows: Rows, tree: Tree, store: Array, factored: Array, u: Array, rhs: Array, lower: Array, upper: Array,
    diagonal: Array, product: Array, scale: float, active: Array,
) -> int:  # fmt: skip
    size, most = len(u) // len(store), 0
    proposed, work, local = np.empty(size, np.int8), np.empty(size), np.empty(size)
    for block in range(len(store)):
        first, last, fewest, patience = block * size, (block + 1) * size, size + 1, 0
        for iteration in range(1, MAX_ITERATIONS):  # noqa: B007
            _hold(lower[first:last], upper[first:last], active[first:last], rhs[first:last], u[first:last], work)
            _factor(tree, rows[2][rows[0][first] :], active[first:last], store[block], factored[first:last])
            _substitute(tree, store[block], factored[first:last], work, local, u[first:last])
            changes = 0
            for node in range(first, last):
                product[node] = _row_times(rows, node, u) if active[node] != FREE else rhs[node]
                r = product[node] - rhs[node]
                side = side_wanted(active[node], u[node], r, diagonal[node], lower[node], upper[node], scale)
                proposed[node - first], changes = side, changes + (side != active[node])
            if not changes:
                break
            # After iterations without progress only the first node changes sides, which ends any cycle.
            fewest, patience = min(fewest, changes), PATIENCE if changes < fewest else patience - 1
            for node in range(first, last):
                changed, active[node] = active[node] != proposed[node - first], proposed[node - first]
                if changed and patience < 0:
                    break
        most = max(most, iteration)
        for node in range(first, last):
            if active[node] == FREE or changes:
                product[node] = _row_times(rows, node, u)
    return most


@vectorised
def _row_times(rows: Rows, node: int, u: Array) -> float:
    starts, columns, entries = rows
    total = 0.0
    for k in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
        total += entries[k] * u[np.uint64(columns[k])]
    return total


@compiled
def _hold(lower: Array, upper: Array, active: Array, rhs: Array, u: Array, work: Array) -> None:
    """Put the active nodes on their obstacles, and the right-hand side into `work`."""
    for node in range(len(u)):
        work[node] = rhs[node]
        if active[node] != FREE:
            u[node] = lower[node] if active[node] == LOWER else upper[node]
            if not abs(u[node]) < np.inf:  # the obstacle has gone since the last step
                active[node] = FREE


@compiled
def _factor(tree: Tree, matrix: Array, active: Array, store: Array, factored: Array) -> None:
    pivots, members, member_starts, front_starts = tree.pivots, tree.members, tree.member_starts, tree.front_starts
    stale, held = np.zeros(len(pivots) + 1, np.bool_), np.empty(pivots.max(), np.bool_)
    for front in range(len(pivots)):
        for i in range(pivots[front]):
            node = members[member_starts[front] + i]
            held[i] = active[node] != FREE
            stale[front] |= factored[node] != held[i]
            factored[node] = held[i]
        if stale[front]:
            stale[tree.parent[front]], width = True, member_starts[front + 1] - member_starts[front]
            dense = store[front_starts[front] : front_starts[front + 1]]
            _gather(tree, front, matrix, store, dense, width)
            _eliminate(dense, width, held[: pivots[front]])


@vectorised
def _gather(tree: Tree, front: int, matrix: Array, store: Array, dense: Array, width: int) -> None:
    """A front is its own entries of the matrix, plus what elimination has left on its children's rims."""
    pivots, member_starts, front_starts = tree.pivots, tree.member_starts, tree.front_starts
    for k in range(len(dense)):
        dense[k] = 0.0
    for k in range(np.uint64(tree.entry_starts[front]), np.uint64(tree.entry_starts[front + 1])):
        dense[np.uint64(tree.places[k])] = matrix[np.uint64(tree.entries[k])]
    child = tree.eldest[front]
    while child >= 0:
        rim = tree.in_parent[member_starts[child] + pivots[child] : member_starts[child + 1]]
        for i in range(len(rim)):
            source = np.uint64(front_starts[child] + (pivots[child] + i) * (pivots[child] + len(rim)) + pivots[child])
            target = np.uint64(rim[i] * width)
            for j in range(np.uint64(len(rim))):
                dense[target + np.uint64(rim[j])] += store[source + j]
        child = tree.sibling[child]


@vectorised
def _eliminate(dense: Array, width: int, held: Array) -> None:
    """LU of the pivots in place, four at a time, with their reciprocals. A held node's row is that of the identity."""
    n = np.uint64(width)
    for k in range(0, len(held), 4):
        last = min(k + 4, len(held))
        whole = last - k == 4 and not held[k:last].all()
        for p in range(k, last):
            if held[p]:
                dense[p * width : (p + 1) * width] = 0.0
                dense[p * width + p] = 1.0
                continue
            dense[p * width + p] = 1 / dense[p * width + p]
            for i in range(p + 1, last if whole else width):
                dense[i * width + p] = factor = dense[i * width + p] * dense[p * width + p]
                for j in range(np.uint64(p + 1), n):
                    dense[np.uint64(i) * n + j] -= factor * dense[np.uint64(p) * n + j]
        if whole:
            _update(dense, n, np.uint64(k))


@vectorised
def _update(dense: Array, n: np.uint64, k: np.uint64) -> None:
    """Subtract four pivot rows from all later rows, in one pass that is limited by arithmetic and not by memory."""
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    a, b, c, d, rest = k * n + k, (k + one) * n + k, (k + two) * n + k, (k + three) * n + k, n - k
    for i in range(k + four, n):
        own = i * n + k
        dense[own] = p = dense[own] * dense[a]
        dense[own + one] = q = (dense[own + one] - p * dense[a + one]) * dense[b + one]
        dense[own + two] = r = (dense[own + two] - p * dense[a + two] - q * dense[b + two]) * dense[c + two]
        s = dense[own + three] - p * dense[a + three] - q * dense[b + three] - r * dense[c + three]
        dense[own + three] = s = s * dense[d + three]
        for j in range(four, rest):
            dense[own + j] -= p * dense[a + j] + q * dense[b + j] + r * dense[c + j] + s * dense[d + j]


@vectorised
def _substitute(tree: Tree, store: Array, held: Array, work: Array, local: Array, u: Array) -> None:
    """`work` holds the right-hand side, and u the held nodes' values."""
    pivots, members, member_starts, front_starts = tree.pivots, tree.members, tree.member_starts, tree.front_starts
    for front in range(len(pivots)):
        own, row = members[member_starts[front] : member_starts[front + 1]], front_starts[front]
        for i in range(pivots[front]):
            node = own[i]
            local[i] = u[node] if held[node] else work[node] - _dot(store, row + i * len(own), local, 0, i)
            work[node] = local[i]
        for i in range(pivots[front], len(own)):
            if not held[own[i]]:
                work[own[i]] -= _dot(store, row + i * len(own), local, 0, pivots[front])
    for front in range(len(pivots) - 1, -1, -1):
        own, row = members[member_starts[front] : member_starts[front + 1]], front_starts[front]
        for i in range(len(own)):
            local[i] = u[own[i]]
        for i in range(pivots[front] - 1, -1, -1):
            if not held[own[i]]:
                rest = _dot(store, row + i * len(own), local, i + 1, len(own))
                u[own[i]] = local[i] = (work[own[i]] - rest) * store[row + i * len(own) + i]


@vectorised
def _dot(store: Array, row: int, values: Array, first: int, last: int) -> float:
    total, start = 0.0, np.uint64(row)
    for j in range(np.uint64(first), np.uint64(last)):
        total += store[start + j] * values[j]
    return total
