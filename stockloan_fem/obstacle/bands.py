"""A PETSc preconditioner for matrices that fall into narrow planes, or into lines with several values at a node.

Like `lines`, it settles each block's active set on its own. A block is eliminated across its narrow side, towards the
end that is exercised. Each row of the factors depends only on those before it, so when nodes change sides, just the
strip from there to the exercised region is factored again.
"""

import math

import numpy as np

from stockloan_fem.obstacle.lines import PATIENCE, STALE
from stockloan_fem.obstacle.system import FREE, LOWER, ObstacleSystem, side_wanted
from stockloan_fem.problem import Array, Bound
from stockloan_fem.runtime.backend import PETSc, compiled, vectorised

MAX_ITERATIONS = 3000

#: For each row in the order of elimination: its node, its first column, the end of its columns, and where it starts.
type Profile = tuple[Array, Array, Array, Array]
type Rows = tuple[Array, Array, Array]  # a matrix in CSR form


class Bands:
    def __init__(self, system: ObstacleSystem) -> None:
        assert system.blocks is not None
        self._system, self._blocks, self.iterations, self.thorough = system, system.blocks, 0, False
        self._factored = np.empty(len(system.active), np.int8)
        self._profile: Profile | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        self._factored[:] = STALE

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        system = self._system
        if not len(system.active):
            return
        if self._profile is None:  # only now is it known where exercise begins
            self._profile = self._plan()
            self._factors = np.empty((len(system.active) // len(self._profile[0]), self._profile[3][-1]))
        u, known, lower, upper, diagonal, product = system.arrays
        matrix = system.rows, self._profile, self._columns, self._factors, self._factored
        self.iterations = _settle(*matrix, known, lower, upper, diagonal, system.scale, system.active, u, product)

    def _plan(self) -> Profile:
        system, (shape, _, values) = self._system, self._blocks
        size = values * math.prod(shape)
        nodes = np.arange(size).reshape(-1, shape[0], values)
        nodes = nodes if len(nodes) > shape[0] else nodes.transpose(1, 0, 2)
        touching = sum(system.contact(system.arrays.solution, bound) for bound in Bound)
        exercised = np.reshape(touching, (-1, size)).sum(axis=0)[nodes].sum(axis=(1, 2))
        if exercised @ np.linspace(-1, 1, len(nodes)) < 0:
            nodes = nodes[::-1]
        order, across, (starts, columns, _) = nodes.ravel(), nodes[0].size, system.rows
        #: The first block's columns, in the order of elimination. Every block has the same pattern.
        self._columns = np.argsort(order)[columns[: starts[size]]]
        first, last = (extreme.reduceat(self._columns, starts[:size])[order] for extreme in (np.minimum, np.maximum))
        # Rows end on a whole cross-section, so that neighbours end alike and can be taken four at a time.
        first, ends = (
            np.minimum.accumulate(first[::-1])[::-1].copy(),
            (np.maximum.accumulate(last) // across + 1) * across,
        )
        return order, first, ends, np.append(0, np.cumsum(ends - first))

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  banded LU with an active set in each block of {self._blocks.shape} nodes\n")


@compiled
def _settle(
    rows: Rows, profile: Profile, columns: Array, factors: Array, factored: Array, rhs: Array, lower: Array,
    upper: Array, diagonal: Array, scale: float, active: Array, u: Array, product: Array,
) -> int:  # fmt: skip
    order, most = profile[0], 0
    size = len(order)
    forward, answer, proposed = np.empty(size), np.empty(size), np.empty(size, np.int8)
    for block in range(len(factors)):
        nodes, fewest, patience, restart = block * size + order, size + 1, 0, 0
        own = factored[block * size : (block + 1) * size]
        for iteration in range(1, MAX_ITERATIONS):  # noqa: B007
            stale = _hold(nodes, own, lower, upper, active, u)
            _factor(rows, profile, columns, nodes, active, stale, factors[block], own)
            _substitute(profile, factors[block], nodes, active, rhs, u, restart, forward, answer)
            changes, restart = 0, size
            for i, node in enumerate(nodes):
                r = _row_times(rows, node, u) - rhs[node] if active[node] != FREE else 0.0
                proposed[i] = side_wanted(active[node], u[node], r, diagonal[node], lower[node], upper[node], scale)
                if proposed[i] != active[node]:
                    changes, restart = changes + 1, min(restart, i)
            if not changes:
                break
            # After iterations without progress only the first node changes sides, which ends any cycle.
            fewest, patience = min(fewest, changes), PATIENCE if changes < fewest else patience - 1
            for i in range(restart, size if patience >= 0 else restart + 1):
                active[nodes[i]] = proposed[i]
        most = max(most, iteration)
        for node in range(block * size, (block + 1) * size):
            product[node] = _row_times(rows, node, u)
    return most


@vectorised
def _row_times(rows: Rows, node: int, u: Array) -> float:
    starts, columns, entries = rows
    total = 0.0
    for k in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
        total += entries[k] * u[np.uint64(columns[k])]
    return total


@vectorised
def _hold(nodes: Array, factored: Array, lower: Array, upper: Array, active: Array, u: Array) -> int:
    """Put the active nodes on their obstacles. Returns the first row whose factors no longer hold."""
    stale = len(nodes)
    for i in range(len(nodes) - 1, -1, -1):
        node = nodes[i]
        if active[node] != FREE:
            u[node] = lower[node] if active[node] == LOWER else upper[node]
            if not abs(u[node]) < np.inf:  # the obstacle has gone since the last step
                active[node] = FREE
        if factored[i] != (active[node] != FREE):
            stale = i
    return stale


@vectorised
def _factor(
    rows: Rows,
    profile: Profile,
    columns: Array,
    nodes: Array,
    active: Array,
    stale: int,
    factors: Array,
    factored: Array,
) -> None:
    """Row by row, with reciprocal pivots. An active node's row is that of the identity."""
    starts, _, entries = rows
    order, first, ends, places = profile
    for i in range(stale, len(nodes)):
        held = active[nodes[i]] != FREE
        if held and factored[i] == 1:
            continue
        row, low = factors[places[i] : places[i + 1]], first[i]
        factored[i] = held
        for j in range(len(row)):
            row[j] = 0.0
        if held:
            row[i - low] = 1.0
            continue
        for k in range(starts[nodes[i] + 1] - starts[nodes[i]]):
            row[columns[starts[order[i]] + k] - low] = entries[starts[nodes[i]] + k]
        k = low
        while k < i:
            if k + 4 <= i and ends[k] == ends[k + 3]:
                _eliminate_four(profile, factors, factored, row, low, k)
                k += 4
                continue
            pivot = factors[places[k] + k - first[k] : places[k + 1]]
            row[k - low] *= pivot[0]
            if not factored[k]:
                factor, target, source = row[k - low], row[k + 1 - low : ends[k] - low], pivot[1:]
                for j in range(len(target)):
                    target[j] -= factor * source[j]
            k += 1
        row[i - low] = 1 / row[i - low]


@vectorised
def _eliminate_four(profile: Profile, factors: Array, factored: Array, row: Array, low: int, k: int) -> None:
    """Four pivots in one pass over the row, which is then limited by arithmetic and not by memory."""
    if factored[k] & factored[k + 1] & factored[k + 2] & factored[k + 3]:
        return
    _, first, ends, places = profile
    a, b = factors[places[k] + k - first[k] :], factors[places[k + 1] + k - first[k + 1] :]
    c, d = factors[places[k + 2] + k - first[k + 2] :], factors[places[k + 3] + k - first[k + 3] :]
    own = row[k - low : ends[k] - low]
    own[0] = p = own[0] * a[0]
    own[1] = q = (own[1] - p * a[1]) * b[1]
    own[2] = r = (own[2] - p * a[2] - q * b[2]) * c[2]
    own[3] = s = (own[3] - p * a[3] - q * b[3] - r * c[3]) * d[3]
    if p == 0 and q == 0 and r == 0 and s == 0:
        return
    own, a, b, c, d = own[4:], a[4:], b[4:], c[4:], d[4:]
    for j in range(len(own)):
        own[j] -= p * a[j] + q * b[j] + r * c[j] + s * d[j]


@vectorised
def _substitute(
    profile: Profile, factors: Array, nodes: Array, active: Array, rhs: Array, u: Array, restart: int, forward: Array,
    answer: Array,
) -> None:  # fmt: skip
    """`forward` still holds before the row `restart`."""
    _, first, ends, places = profile
    for i in range(restart, len(nodes)):
        if active[nodes[i]] == FREE:
            forward[i] = rhs[nodes[i]] - _dot(factors[places[i] :], forward[first[i] : i])
        else:
            forward[i] = u[nodes[i]]
    for i in range(len(nodes) - 1, -1, -1):
        if active[nodes[i]] == FREE:
            pivot = places[i] + i - first[i]
            u[nodes[i]] = (forward[i] - _dot(factors[pivot + 1 :], answer[i + 1 : ends[i]])) * factors[pivot]
        answer[i] = u[nodes[i]]


@vectorised
def _dot(longer: Array, values: Array) -> float:
    total = 0.0
    for j in range(len(values)):
        total += longer[j] * values[j]
    return total
