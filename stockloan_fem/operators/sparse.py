"""The sparse matrix K, added up from the terms' entries. Every method is collective."""

from collections.abc import Sequence

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import MPI, PETSc, compiled, inlined, substituted
from stockloan_fem.spaces.space import Blocks, LineCell, Space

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

    def __init__(self, space: Space, patterns: Sequence[Pattern], blocks: Blocks) -> None:
        self._cell, self._length = blocks.line
        shared, stride = blocks.values, blocks.values * blocks.degree
        self._comm, self._offset, self._patterns = space.comm, shared * space.offset, patterns
        rows = np.arange(self._length, dtype=PETSc.IntType)
        first = np.maximum(rows - shared, 0) // stride * stride
        widths = np.minimum(rows // stride * stride + stride + shared, self._length) - first
        starts = np.append(0, np.cumsum(widths)).astype(PETSc.IntType)
        columns = np.arange(starts[-1], dtype=PETSc.IntType) + (first - starts[:-1]).repeat(widths)
        lines = np.arange(space.size // space.line_length, dtype=PETSc.IntType)[:, None]
        starts = np.append(lines * len(columns) + starts[:-1], len(lines) * starts[-1:]).astype(PETSc.IntType)
        self.sparsity, self._entries = (starts, (lines * self._length + columns).ravel()), np.zeros(starts[-1])
        self.petsc = block_diagonal(space.comm, shared * space.total, (*self.sparsity, self._entries))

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


def sparse_matrix(
    space: Space, patterns: Sequence[Pattern], values_per_node: int, blocks: Blocks | None
) -> LineMatrix | GeneralMatrix:
    if blocks and blocks.are_lines:
        return LineMatrix(space, patterns, blocks)
    return GeneralMatrix(space, patterns, values_per_node)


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
def multiply_lines(cell: LineCell, length: int, entries: Array, u: Array, product: Array) -> None:
    lines = len(u) // length
    for line in range(lines):
        a, b = line * length, (line + 1) * length
        multiply_line(cell, entries[line * (len(entries) // lines) :], u[a:b], product[a:b])


@inlined
def multiply_line(cell: LineCell, entries: Array, u: Array, product: Array) -> None:
    """One line's matrix times u."""
    shared, stride = len(cell[0]), len(cell) * len(cell[0])
    width, last = stride + shared, len(u) - stride - shared
    k = _multiply_rows(0, shared, 0, width, 0, entries, u, product)
    for first in range(0, last, stride):
        k = _multiply_rows(first + shared, stride - shared, first, width, k, entries, u, product)
        k = _multiply_rows(first + stride, shared, first, stride + width, k, entries, u, product)  # over two cells
    _multiply_rows(last + shared, stride, last, width, k, entries, u, product)


@substituted
def _multiply_rows(
    row: int, count: int, column: int, width: int, k: int, entries: Array, u: Array, product: Array
) -> int:
    """The dense block at this `row` and `column`, whose entries begin at k. Returns where they end."""
    for a in range(count):
        total = 0.0
        for b in range(width):
            total += entries[np.uint64(k + a * width + b)] * u[np.uint64(column + b)]
        product[np.uint64(row + a)] = total
    return k + count * width
