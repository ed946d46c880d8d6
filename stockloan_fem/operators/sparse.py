"""The sparse matrix K, added up from the terms' entries. Every method is collective."""

from collections.abc import Sequence

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import MPI, PETSc, compiled, inlined
from stockloan_fem.spaces.element import Unrolled
from stockloan_fem.spaces.space import Space

LARGE = 300_000  # unknowns

type CSR = tuple[Array, Array, Array]  # a sparse matrix's row starts, columns and entries
type Pattern = tuple[Array, Array]  # the global row and column of each entry


class GeneralMatrix:
    """PETSc finds the sparsity, and adds up the entries."""

    #: The row starts and the columns on this rank, if they are known beforehand.
    sparsity: tuple[Array, Array] | None = None

    def __init__(self, space: Space, patterns: Sequence[Pattern], values_per_node: int) -> None:
        self._space, self._sizes = space, [len(rows) for rows, _ in patterns]
        rows, columns = (np.concatenate(indices, dtype=PETSc.IntType) for indices in zip(*patterns))
        self.petsc = space.square_matrix(rows, columns, None, values_per_node)

    def set_entries(self, entries: Sequence[Array], final: bool) -> None:
        """There are `entries` for the first patterns, and the rest are zero. After `final` ones there are no more."""
        self.petsc.setValuesCOO(np.concatenate([*entries, np.zeros(sum(self._sizes[len(entries) :]))]))
        if final and self._space.total > LARGE:  # a copy leaves behind PETSc's map from the entries, as large as K
            sizes, rows = self.petsc.getSizes(), self.petsc.getValuesCSR()
            self.petsc.destroy()
            self.petsc = PETSc.Mat().createAIJ(sizes, csr=rows, comm=self._space.comm)

    def multiply(self, values: Array) -> Array:
        source, product = self.petsc.createVecs()
        source.array[:] = values
        self.petsc.mult(source, product)
        return np.array(product.array)


class LineMatrix:
    """For independent lines of nodes along the first state, where a node's row spans its one or two cells.

    Finding that sparsity from the entries would take more time and memory than several steps do.
    """

    def __init__(self, space: Space, patterns: Sequence[Pattern]) -> None:
        self._offset, self._length, self._patterns, p = space.offset, space.line_length, patterns, space.degree
        nodes = np.arange(self._length, dtype=PETSc.IntType)
        first = np.maximum(nodes - 1, 0) // p * p
        widths = np.minimum(nodes // p * p + p, nodes[-1]) - first + 1
        starts = np.append(0, np.cumsum(widths)).astype(PETSc.IntType)
        columns = np.arange(starts[-1], dtype=PETSc.IntType) + (first - starts[:-1]).repeat(widths)
        lines = np.arange(space.size // self._length, dtype=PETSc.IntType)[:, None]
        starts = np.append(lines * len(columns) + starts[:-1], len(lines) * starts[-1:]).astype(PETSc.IntType)
        self.sparsity = starts, (lines * self._length + columns).ravel()
        self._comm, self._cell, self._entries = space.comm, (0,) * p, np.zeros(starts[-1])
        self.petsc = block_diagonal(space.comm, space.total, (*self.sparsity, self._entries))

    def set_entries(self, entries: Sequence[Array], final: bool) -> None:
        self._entries[:], fits = 0.0, True
        for (rows, columns), values in zip(self._patterns, entries):
            indices = (np.asarray(row, PETSc.IntType) for row in (rows, columns))
            fits &= _add_entries(*self.sparsity, self._offset, *indices, np.asarray(values, float), self._entries)
        if not self._comm.allreduce(fits, MPI.LAND):
            raise InputError("terms: a pattern joins nodes that are not in one cell of a line: set banded = False")
        self.petsc.stateIncrease()
        if final:
            self._patterns = ()

    def multiply(self, values: Array) -> Array:
        multiply_lines(self._cell, self._length, self._entries, values, product := np.empty(len(values)))
        return product


def block_diagonal(comm: PETSc.Comm, total: int, rows: CSR) -> PETSc.Mat:
    """A matrix with no entries between ranks, which is stored in the arrays `rows`, in each rank's own numbering."""
    starts, columns, entries = rows
    off_rank = np.zeros_like(starts), columns[:0].copy(), entries[:0].copy()
    sizes = ((len(starts) - 1, total),) * 2
    return PETSc.Mat().createAIJWithArrays(sizes, (rows, off_rank) if comm.size > 1 else rows, comm=comm)


@compiled
def _add_entries(
    starts: Array, all_columns: Array, offset: int, rows: Array, columns: Array, values: Array, entries: Array
) -> bool:
    """Returns whether every entry has a place."""
    for k in range(len(values)):
        row = rows[k] - offset
        if not 0 <= row < len(starts) - 1:
            return False
        place = starts[row] + columns[k] - offset - all_columns[starts[row]]
        if not starts[row] <= place < starts[row + 1]:
            return False
        entries[place] += values[k]
    return True


@inlined
def multiply_lines(cell: Unrolled, length: int, entries: Array, u: Array, product: Array) -> None:
    lines = len(u) // length
    for line in range(lines):
        a, b = line * length, (line + 1) * length
        multiply_line(cell, entries[line * (len(entries) // lines) :], u[a:b], product[a:b])


@inlined
def multiply_line(cell: Unrolled, entries: Array, u: Array, product: Array) -> None:
    """One line's matrix times u. The length of `cell` is the degree."""
    p, k, carried = len(cell), np.uint64(0), 0.0
    for first in range(0, len(u) - 1, p):
        base = np.uint64(first)
        for a in range(p + 1):
            # A vertex's row spans two cells. The cell before has summed it up to and including the diagonal.
            total, skip = (carried, int(first > 0)) if a == 0 else (0.0, 0)
            for b in range(p + 1):
                if b >= skip:
                    total += entries[k + np.uint64(b - skip)] * u[base + np.uint64(b)]
            k += np.uint64(p + 1 - skip)
            product[base + np.uint64(a)] = carried = total
