"""One discretisation: a layout with its vertices and its steps."""

import math
from dataclasses import dataclass

import numpy as np

from stockloan_fem import limits
from stockloan_fem.discretisation import timegrid
from stockloan_fem.discretisation.axis import Axis
from stockloan_fem.discretisation.equation import straighten
from stockloan_fem.discretisation.grid import Grid
from stockloan_fem.discretisation.layout import Layout
from stockloan_fem.discretisation.space import Space
from stockloan_fem.events import SAME_DATE
from stockloan_fem.problem import Array


@dataclass(frozen=True)
class Level:
    layout: Layout
    axes: list[Array]  # the vertices, in mesh coordinates; none for a mesh from a file
    steps: Array  # in each stretch between dates
    finish: bool  # whether the last step is split up and damped

    @property
    def cells(self) -> list[int]:
        if (read := self.layout.read) is not None:
            return [int(read.mesh.topology.index_map(read.dim).size_global)]
        return [len(axis) - 1 for axis in self.axes]

    @property
    def unknowns(self) -> int:
        read = self.layout.read
        return read.total if read is not None else math.prod(self.layout.degree * n + 1 for n in self.cells)

    def space(self) -> Space:
        layout = self.layout
        limits.refuse_too_large(self.unknowns, layout)
        if layout.read is not None:
            return layout.read
        lean = layout.grading.lean(self.axes[0]) if layout.grading.slope else None
        return Grid(layout.comm, self.axes, layout.degree, lean)

    def times(self, stop: float) -> list[list[timegrid.Run]]:
        ends = timegrid.dates(self.layout.problem, stop)
        if ends[0] - stop <= SAME_DATE:
            return []
        closes_in = self.layout.singular_start and stop == self.layout.equation.start
        return timegrid.runs(ends, self.steps[: len(ends) - 1], self.layout.numerics, self.finish, closes_in)


def fixed(layout: Layout, times: int = 1, times_in_time: int = 1) -> Level:
    """The discretisation that the settings fix, with each cell and each step split so many times."""
    numerics, axes = layout.numerics, []
    if numerics.cells is not None:
        limits.refuse_too_large(math.prod(layout.degree * times * n + 1 for n in numerics.cells), layout)
        for kind, axis, cells in zip(layout.equation.coordinates, layout.grading.axes, numerics.cells):
            uniform = numerics.grading == "uniform"
            vertices = straighten(kind, np.array(axis.ends) if uniform else axis.shared(cells))
            axes.append(
                np.interp(np.linspace(0, len(vertices) - 1, times * cells + 1), np.arange(len(vertices)), vertices)
            )
    ends = timegrid.dates(layout.problem, layout.equation.start)
    steps, finish = timegrid.fixed_counts(ends, numerics) if ends[0] > ends[-1] else (np.ones(1, int), False)
    return Level(layout, axes, steps * times_in_time, finish)


def uniform_vertices(kind: str, axis: Axis, cells: int, wide: bool) -> Array:
    """With `wide`, up to as many cells again beyond each cut-off."""
    ends = straighten(kind, np.array(axis.ends))
    parts, width = [np.linspace(ends[0], ends[1], cells + 1)], np.ptp(ends) / cells
    for end, far in zip(ends, straighten(kind, axis.breaks[[0, -1]]) if wide else ends):
        count = min(math.ceil(abs(far - end) / width), cells)
        parts.append(np.linspace(end, np.clip(far, end - count * width, end + count * width), count + 1))
    return np.unique(np.concatenate(parts))
