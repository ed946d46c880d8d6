"""Band matrices on many lines of nodes at once, kept as the sum of a dense block for each cell.

Values have the shape of a `Transposition`: (planes, nodes of a line, rows, width). Blocks are shaped (planes, rows,
cells, p + 1, p + 1, width) for the degree p, where a length of 1 for the planes or the rows stands for all of them.
The innermost loops run across the lines, in vector instructions. The length of the tuple `cell` is p.
"""

import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import inlined
from stockloan_fem.spaces.element import Unrolled


@inlined
def multiply(cell: Unrolled, blocks: Array, u: Array, out: Array) -> None:
    p, (planes, _, rows, width) = len(cell), u.shape
    for plane in range(planes):
        for row in range(rows):
            matrix = blocks[plane % blocks.shape[0], row % blocks.shape[1]]
            for k in range(width):
                out[plane, 0, row, k] = 0.0
            for c in range(len(matrix)):
                for a in range(p + 1):
                    result = out[plane, c * p + a, row]
                    for k in range(width):
                        total = result[k] if a == 0 else 0.0
                        for b in range(p + 1):
                            total += matrix[c, a, b, k] * u[plane, c * p + b, row, k]
                        result[k] = total


@inlined
def multiply_uniform(cell: Unrolled, block: Array, u: Array, out: Array) -> None:
    """As `multiply`, where every cell has the same `block`."""
    p, (planes, length, rows, width) = len(cell), u.shape
    for plane in range(planes):
        for row in range(rows):
            for k in range(width):
                out[plane, 0, row, k] = 0.0
            for first in range(0, length - 1, p):
                for a in range(p + 1):
                    result = out[plane, first + a, row]
                    for k in range(width):
                        total = result[k] if a == 0 else 0.0
                        for b in range(p + 1):
                            total += block[a, b] * u[plane, first + b, row, k]
                        result[k] = total


@inlined
def add_along_first(cell: Unrolled, block: Array, length: int, u: Array, factors: Array, total: Array) -> None:
    """Add `factors` times the product of `multiply_uniform` along the first state, whose lines have this `length`."""
    p = len(cell)
    for line in range(len(u) // length):
        for c in range((length - 1) // p):
            first = np.uint64(line * length + c * p)
            for a in range(p + 1):
                product = 0.0
                for b in range(p + 1):
                    product += block[a, b] * u[first + np.uint64(b)]
                total[first + np.uint64(a)] += factors[first + np.uint64(a)] * product


@inlined
def factor(cell: Unrolled, blocks: Array, weight: float, factors: Array) -> None:
    """LU of I − weight · L, without pivoting and with reciprocal pivots. A cell's last diagonal entry is left as the
    Schur complement, which the next cell adds to its first."""
    p, (planes, rows, cells, _, _, width) = len(cell), blocks.shape
    for plane in range(planes):
        for row in range(rows):
            matrix, lu = blocks[plane, row], factors[plane, row]
            for c in range(cells):
                for a in range(p + 1):
                    for b in range(p + 1):
                        for k in range(width):
                            lu[c, a, b, k] = (a == b) - weight * matrix[c, a, b, k]
                for k in range(width if c else 0):
                    lu[c, 0, 0, k] += lu[c - 1, p, p, k] - 1.0
                for pivot in range(p + (c == cells - 1)):
                    for k in range(width):
                        lu[c, pivot, pivot, k] = 1 / lu[c, pivot, pivot, k]
                    for a in range(pivot + 1, p + 1):
                        for k in range(width):
                            lu[c, a, pivot, k] *= lu[c, pivot, pivot, k]
                        for b in range(pivot + 1, p + 1):
                            for k in range(width):
                                lu[c, a, b, k] -= lu[c, a, pivot, k] * lu[c, pivot, b, k]


@inlined
def substitute(cell: Unrolled, factors: Array, u: Array) -> None:
    """Solve with the `factors`. On entry u is the right-hand side."""
    p, (planes, length, rows, width) = len(cell), u.shape
    for plane in range(planes):
        for row in range(rows):
            lu = factors[plane % factors.shape[0], row % factors.shape[1]]
            for c in range(len(lu)):
                for a in range(1, p + 1):
                    for b in range(a):
                        entries, known, new = lu[c, a, b], u[plane, c * p + b, row], u[plane, c * p + a, row]
                        for k in range(width):
                            new[k] -= entries[k] * known[k]
            for k in range(width):
                u[plane, length - 1, row, k] *= lu[len(lu) - 1, p, p, k]
            for c in range(len(lu) - 1, -1, -1):
                for a in range(p - 1, -1, -1):
                    new = u[plane, c * p + a, row]
                    for b in range(a + 1, p + 1):
                        entries, known = lu[c, a, b], u[plane, c * p + b, row]
                        for k in range(width):
                            new[k] -= entries[k] * known[k]
                    for k in range(width):
                        new[k] *= lu[c, a, a, k]
