"""The elimination tree of a block of a tensor mesh, by nested dissection (George 1973).

Each node of the tree is a front, a small dense matrix. Its first rows are its pivots, the fully summed variables: the
unknowns inside a cell, or on the separator of a box of cells. Eliminating them leaves an update matrix in its other
rows, which is added to the parent front.
"""

from typing import NamedTuple

import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import compiled
from stockloan_fem.spaces.space import Blocks

NEARLY_SQUARE = 0.7  # a box is cut across every side whose length is at least this fraction of the longest


class EliminationTree(NamedTuple):
    """Children come before their parent. Front f has the slice starts[f] : starts[f + 1] of an array with starts."""

    pivots: Array  # the number of each front's fully summed variables
    parent: Array  # −1 for the root
    index_starts: Array
    indices: Array  # the block's unknown in each row of each front
    parent_rows: Array  # beside `indices`: the parent's row for each row of an update matrix
    entry_starts: Array
    entries: Array  # the numbers of the sparse matrix's entries, grouped by the front that they go into
    positions: Array  # beside `entries`: row · width + column in that front
    front_starts: Array  # in the array that stores all the block's frontal matrices
    first_child: Array  # or −1
    next_sibling: Array  # or −1


def dissect(blocks: Blocks, starts: Array, columns: Array) -> EliminationTree:
    """`starts` and `columns` are the matrix's pattern, which is the same in every block."""
    keys = np.repeat(_dissection_keys(blocks), blocks.values)
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
    return EliminationTree(*_analyse(order, firsts, starts[: len(order) + 1], columns))


def _dissection_keys(blocks: Blocks) -> Array:
    """Sort keys for the nodes. Digit k is the node's part of its box after cut k, and is largest on the separator."""
    indices = np.meshgrid(*map(np.arange, blocks.shape[::-1]), indexing="ij", sparse=True)
    ranges = [(0 * index, 0 * index + index.max() // blocks.degree) for index in indices]
    keys, on_separator, parts = (
        np.zeros(blocks.shape[::-1], np.int64),
        np.zeros(blocks.shape[::-1], bool),
        2 ** len(indices),
    )
    while max(lengths := [(high - low).max() for low, high in ranges]) > 1:
        digit = 0 * keys
        for axis, (index, (low, high)) in enumerate(zip(indices, ranges)):
            if lengths[axis] >= NEARLY_SQUARE * max(lengths):
                middle, wide = (low + high) // 2, high - low > 1
                beyond = wide & (index > blocks.degree * middle)
                on_separator |= wide & (index == blocks.degree * middle)
                digit += beyond * 2**axis
                ranges[axis] = np.where(beyond, middle, low), np.where(wide & ~beyond, middle, high)
        keys = keys * (parts + 1) + np.where(on_separator, parts, digit)
    return keys.ravel()


@compiled
def _analyse(order: Array, firsts: Array, starts: Array, columns: Array) -> tuple[Array, ...]:
    """Front f has the pivots order[firsts[f] : firsts[f + 1]]. Unknowns are numbered by their rank in `order`."""
    size, count = len(order), len(firsts) - 1
    rank, front_of = np.empty(size, np.int32), np.empty(size, np.int32)
    for front in range(count):
        for k in range(firsts[front], firsts[front + 1]):
            rank[order[k]], front_of[k] = k, front
    entry_starts, entries, rows, cols = _sort_entries(rank, front_of, count, starts, columns)
    parent, first_child, next_sibling = np.full(count, -1), np.full(count, -1), np.full(count, -1)
    index_starts, front_starts = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    indices, parent_rows = np.empty(size, np.int32), np.empty(size, np.int32)
    seen, row_of, found, pivots = np.full(size, -1), np.empty(size, np.int32), np.empty(size, np.int32), np.diff(firsts)
    for front in range(count):
        width = 0
        # The front's rows: its pivots, the unknowns that their entries reach, and its children's update matrices.
        for k in range(firsts[front], firsts[front + 1]):
            width = _include(k, front, seen, found, width)
        for k in range(entry_starts[front], entry_starts[front + 1]):
            width = _include(max(rows[k], cols[k]), front, seen, found, width)
        child = first_child[front]
        while child >= 0:
            for k in range(index_starts[child] + pivots[child], index_starts[child + 1]):
                width = _include(indices[k], front, seen, found, width)
            child = next_sibling[child]
        found[pivots[front] : width].sort()
        first = index_starts[front]
        index_starts[front + 1], front_starts[front + 1] = first + width, front_starts[front] + width * width
        if first + width > len(indices):
            indices, parent_rows = np.concatenate((indices, indices)), np.concatenate((parent_rows, parent_rows))
        for i in range(width):
            indices[first + i], row_of[found[i]] = found[i], i
        for k in range(entry_starts[front], entry_starts[front + 1]):
            rows[k] = row_of[rows[k]] * width + row_of[cols[k]]  # `rows` becomes `positions`
        child = first_child[front]
        while child >= 0:
            for k in range(index_starts[child] + pivots[child], index_starts[child + 1]):
                parent_rows[k] = row_of[indices[k]]
            child = next_sibling[child]
        if width > pivots[front]:
            parent[front] = front_of[found[pivots[front]]]
            next_sibling[front], first_child[parent[front]] = first_child[parent[front]], front
    indices = order[indices[: index_starts[-1]]].astype(np.int32)
    return (
        pivots, parent, index_starts, indices, parent_rows, entry_starts, entries, rows, front_starts, first_child,
        next_sibling,
    )  # fmt: skip


@compiled
def _include(unknown: int, front: int, seen: Array, found: Array, width: int) -> int:
    """Append an unknown to found[:width] unless the front has it already, and return the new width."""
    if seen[unknown] == front:
        return width
    seen[unknown], found[width] = front, unknown
    return width + 1


@compiled
def _sort_entries(rank: Array, front_of: Array, count: int, starts: Array, columns: Array) -> tuple[Array, ...]:
    """Group the entries by front: that of an entry's row or column, whichever is eliminated first."""
    entry_starts, total = np.zeros(count + 1, np.int64), starts[-1]
    for row in range(len(rank)):
        for k in range(starts[row], starts[row + 1]):
            entry_starts[front_of[min(rank[row], rank[columns[k]])] + 1] += 1
    entry_starts = np.cumsum(entry_starts)
    entries, rows, cols = np.empty(total, np.int32), np.empty(total, np.int32), np.empty(total, np.int32)
    filled = entry_starts.copy()
    for row in range(len(rank)):
        for k in range(starts[row], starts[row + 1]):
            front = front_of[min(rank[row], rank[columns[k]])]
            entries[filled[front]], rows[filled[front]], cols[filled[front]] = k, rank[row], rank[columns[k]]
            filled[front] += 1
    return entry_starts, entries, rows, cols
