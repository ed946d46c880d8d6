"""Interpolation across the layers of a tensor mesh. A layer is the nodes at one level of the last-numbered state."""

import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import MPI, PETSc, Vector, compiled, inlined
from stockloan_fem.spaces.element import TensorElement, Unrolled
from stockloan_fem.spaces.searching import find_cell

COLUMNS_AT_ONCE = 256


class Layers:
    """The `wanted` layers of a nodal field, whichever ranks own them. Every method is collective."""

    def __init__(self, comm: MPI.Intracomm, owned: int, size: int, offsets: Array, wanted: Array | None) -> None:
        """Each layer has `size` nodes, whose global numbers begin at its entry of `offsets`. One rank wants `None`."""
        #: Where each layer begins in the result of `fetch`.
        self.size, self.offsets, self._scatter = size, offsets, None
        if wanted is not None:
            numbers = np.add.outer(offsets[wanted], np.arange(size, dtype=PETSc.IntType)).ravel()
            self._owned, self._fetched = Vector(comm, owned), Vector(MPI.COMM_SELF, len(numbers))
            self.offsets = np.zeros_like(offsets)
            self.offsets[wanted] = size * np.arange(len(wanted))
            indices = PETSc.IS().createGeneral(numbers, comm=MPI.COMM_SELF)
            self._scatter = PETSc.Scatter().create(self._owned.vec, indices, self._fetched.vec, None)

    def fetch(self, owned: Array) -> Array:
        """The wanted layers of each row of `owned`."""
        if self._scatter is None:
            return np.ascontiguousarray(owned)
        fetched = np.empty((len(owned), len(self._fetched.array)))
        for row, result in zip(owned, fetched):
            self._owned.array[:] = row
            self._scatter.scatter(self._owned.vec, self._fetched.vec)
            result[:] = self._fetched.array
        return fetched


class Columns:
    """Interpolates a field for each owned node, along the column of nodes through it, at another height."""

    def __init__(self, line: TensorElement, vertices: Array, heights: Array, layers: Layers) -> None:
        self._line, self._layers = line, layers
        self._cells, self._reference = np.empty(len(heights), np.int32), np.empty(len(heights))
        _locate(heights, vertices, self._cells, self._reference)

    def interpolate(self, fields: Array) -> Array:
        """Each row of `fields`. Collective."""
        layers, line, results = self._layers, self._line, np.empty((len(fields), len(self._cells)))
        places = layers.size, layers.offsets, self._cells, self._reference
        weights = np.empty((len(line.nodes), COLUMNS_AT_ONCE))
        _interpolate(line.unrolled, line.powers[0], *places, weights, layers.fetch(fields), results)
        return results


@compiled
def _locate(heights: Array, vertices: Array, cells: Array, reference: Array) -> None:
    cell = 0
    for n in range(len(heights)):
        cell, reference[n] = find_cell(heights[n], vertices, vertices, 0.0, cell)
        cells[n] = cell


@inlined
def _interpolate(
    line: Unrolled, powers: Array, size: int, offsets: Array, cells: Array, reference: Array,
    weights: Array, fields: Array, results: Array,
) -> None:  # fmt: skip
    """Neighbours in a layer mostly have their feet in the same cell, so each such run is one vectorised loop."""
    n = len(line)
    for begin in range(0, size, weights.shape[1]):  # the same columns in all layers, while they are in the cache
        count = min(weights.shape[1], size - begin)
        for first in range(begin, len(cells), size):
            places, own, start = reference[first:], cells[first:], 0
            for b in range(n):
                row = weights[b]
                for k in range(count):
                    weight = 0.0
                    for power in range(n - 1, -1, -1):
                        weight = weight * (places[k] - 0.5) + powers[power, b]
                    row[k] = weight
            while start < count:
                end = start + 1
                while end < count and own[end] == own[start]:
                    end += 1
                lowest = offsets[own[start] * (n - 1)] + begin
                for f in range(len(fields)):
                    values, total = fields[f, lowest:], results[f, first:]
                    for k in range(np.uint64(start), np.uint64(end)):
                        value = 0.0
                        for b in range(n):  # a cell's layers follow each other
                            value += weights[b, k] * values[np.uint64(b * size) + k]
                        total[k] = value
                start = end
