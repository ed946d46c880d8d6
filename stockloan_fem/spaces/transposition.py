"""The lines of nodes along a state after the first, on a tensor mesh."""

import math
from collections.abc import Sequence

import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import MPI, PETSc, Vector


class Transposition:
    """Arranges nodal values so that a rank has whole lines along one state, in an array of the `shape`.

    The axes of that array are: the states that are numbered later, the line's own state, the states that are numbered
    earlier but for the first, and the first state. So a loop over the last axis works on many lines at once.

    Usually the array is a view of the owned values. Lines that cross the ranks are exchanged, which is collective.
    """

    def __init__(self, comm: MPI.Intracomm, counts: Sequence[int], position: int, size: int, crosses: bool) -> None:
        """`counts` are the nodes along each state in the order of the numbering, and the lines' state is at `position`.
        This rank owns `size` nodes."""
        length, rows, width = counts[position], math.prod(counts[1:position]), counts[0]
        self.shape: tuple[int, ...] = size // (length * rows * width), length, rows, width
        self._scatter: PETSc.Scatter | None = None
        if crosses:
            layer = np.arange(rows * width, dtype=PETSc.IntType).reshape(rows, width)
            mine = np.array_split(layer, comm.size, axis=int(rows == 1))[comm.rank]
            self.shape = 1, length, *mine.shape
            numbers = np.add.outer(layer.size * np.arange(length, dtype=PETSc.IntType), mine).ravel()
            self._owned, self._lines = Vector(comm, size), Vector(MPI.COMM_SELF, len(numbers))
            wanted = PETSc.IS().createGeneral(numbers, comm=MPI.COMM_SELF)
            self._scatter = PETSc.Scatter().create(self._owned.vec, wanted, self._lines.vec, None)

    def to_lines(self, owned: Array) -> Array:
        if self._scatter is None:
            return np.ascontiguousarray(owned).reshape(self.shape)
        self._owned.array[:] = owned
        self._scatter.scatter(self._owned.vec, self._lines.vec)
        return self._lines.array.reshape(self.shape).copy()

    def to_owned(self, lines: Array) -> Array:
        if self._scatter is None:
            return lines.ravel()
        self._lines.array[:] = lines.ravel()
        self._scatter.scatter(self._lines.vec, self._owned.vec, mode=PETSc.ScatterMode.REVERSE)
        return self._owned.array.copy()

    def view(self, owned: Array) -> Array | None:
        """The lines in the memory of `owned`, if they need neither an exchange nor a copy."""
        return owned.reshape(self.shape) if self._scatter is None and owned.flags.c_contiguous else None
