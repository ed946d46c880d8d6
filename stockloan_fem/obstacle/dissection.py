"""The order in which a block of a tensor mesh is eliminated: nested dissection (George 1973), as a tree of fronts.

A front is a small dense matrix. Its first rows are its pivots: the nodes inside a cell, or on the lines that part a
box of cells. The others are its rim, the later nodes that elimination joins them to.
"""

from typing import NamedTuple

import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import compiled
from stockloan_fem.spaces.space import Blocks

NEARLY_SQUARE = 0.7  # a box is cut across every side that is this part of its longest or more


class Tree(NamedTuple):
    """Children come before their parent. Each array of starts has one entry a front, and one for the end."""

    pivots: Array  # how many each front has
    parent: Array  # −1 for the last
    member_starts: Array
    members: Array  # each front's pivots and then its rim, as unknowns of the block
    in_parent: Array  # for each member on a rim, its row in the parent
    entry_starts: Array
    entries: Array  # the block's entries, by the front that they go into
    places: Array  # and where in it
    front_starts: Array  # in the block's store of numbers
    eldest: Array  # the first child, or −1
    sibling: Array  # the parent's next child, or −1


def dissect(blocks: Blocks, starts: Array, columns: Array) -> Tree:
    """`starts` and `columns` are the matrix's pattern, which is the same in every block."""
    keys = np.repeat(_keys(blocks), blocks.values)
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
    return Tree(*_analyse(order, firsts, starts[: len(order) + 1], columns))


def _keys(blocks: Blocks) -> Array:
    """A number for each node, whose digits say in which part it lay after each cut. Nodes on a cut get the largest."""
    indices = np.meshgrid(*map(np.arange, blocks.shape[::-1]), indexing="ij", sparse=True)
    ranges = [(0 * index, 0 * index + index.max() // blocks.degree) for index in indices]
    keys, on_cut, parts = np.zeros(blocks.shape[::-1], np.int64), np.zeros(blocks.shape[::-1], bool), 2 ** len(indices)
    while max(lengths := [(high - low).max() for low, high in ranges]) > 1:
        digit = 0 * keys
        for axis, (index, (low, high)) in enumerate(zip(indices, ranges)):
            if lengths[axis] >= NEARLY_SQUARE * max(lengths):
                middle, wide = (low + high) // 2, high - low > 1
                beyond = wide & (index > blocks.degree * middle)
                on_cut |= wide & (index == blocks.degree * middle)
                digit += beyond * 2**axis
                ranges[axis] = np.where(beyond, middle, low), np.where(wide & ~beyond, middle, high)
        keys = keys * (parts + 1) + np.where(on_cut, parts, digit)
    return keys.ravel()


@compiled
def _analyse(order: Array, firsts: Array, starts: Array, columns: Array) -> tuple[Array, ...]:
    """Front f has the pivots order[firsts[f] : firsts[f + 1]]. Here unknowns go by their turn in that order."""
    size, count = len(order), len(firsts) - 1
    turn, home = np.empty(size, np.int32), np.empty(size, np.int32)
    for front in range(count):
        for k in range(firsts[front], firsts[front + 1]):
            turn[order[k]], home[k] = k, front
    entry_starts, entries, rows, across = _sort_entries(turn, home, count, starts, columns)
    parent, eldest, sibling = np.full(count, -1), np.full(count, -1), np.full(count, -1)
    member_starts, front_starts = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    members, in_parent = np.empty(size, np.int32), np.empty(size, np.int32)
    seen, row_of, found, pivots = np.full(size, -1), np.empty(size, np.int32), np.empty(size, np.int32), np.diff(firsts)
    for front in range(count):
        width = 0
        for k in range(firsts[front], firsts[front + 1]):
            width = _include(k, front, seen, found, width)
        for k in range(entry_starts[front], entry_starts[front + 1]):
            width = _include(max(rows[k], across[k]), front, seen, found, width)
        child = eldest[front]
        while child >= 0:
            for k in range(member_starts[child] + pivots[child], member_starts[child + 1]):
                width = _include(members[k], front, seen, found, width)
            child = sibling[child]
        found[pivots[front] : width].sort()
        first = member_starts[front]
        member_starts[front + 1], front_starts[front + 1] = first + width, front_starts[front] + width * width
        if first + width > len(members):
            members, in_parent = np.concatenate((members, members)), np.concatenate((in_parent, in_parent))
        for i in range(width):
            members[first + i], row_of[found[i]] = found[i], i
        for k in range(entry_starts[front], entry_starts[front + 1]):
            rows[k] = row_of[rows[k]] * width + row_of[across[k]]
        child = eldest[front]
        while child >= 0:
            for k in range(member_starts[child] + pivots[child], member_starts[child + 1]):
                in_parent[k] = row_of[members[k]]
            child = sibling[child]
        if width > pivots[front]:
            parent[front] = home[found[pivots[front]]]
            sibling[front], eldest[parent[front]] = eldest[parent[front]], front
    members = order[members[: member_starts[-1]]].astype(np.int32)
    return pivots, parent, member_starts, members, in_parent, entry_starts, entries, rows, front_starts, eldest, sibling


@compiled
def _include(unknown: int, front: int, seen: Array, found: Array, width: int) -> int:
    if seen[unknown] == front:
        return width
    seen[unknown], found[width] = front, unknown
    return width + 1


@compiled
def _sort_entries(turn: Array, home: Array, count: int, starts: Array, columns: Array) -> tuple[Array, ...]:
    """An entry goes into the front of its row or of its column, whichever is eliminated first."""
    entry_starts, total = np.zeros(count + 1, np.int64), starts[-1]
    for row in range(len(turn)):
        for k in range(starts[row], starts[row + 1]):
            entry_starts[home[min(turn[row], turn[columns[k]])] + 1] += 1
    entry_starts = np.cumsum(entry_starts)
    entries, rows, across = np.empty(total, np.int32), np.empty(total, np.int32), np.empty(total, np.int32)
    filled = entry_starts.copy()
    for row in range(len(turn)):
        for k in range(starts[row], starts[row + 1]):
            front = home[min(turn[row], turn[columns[k]])]
            entries[filled[front]], rows[filled[front]], across[filled[front]] = k, turn[row], turn[columns[k]]
            filled[front] += 1
    return entry_starts, entries, rows, across
