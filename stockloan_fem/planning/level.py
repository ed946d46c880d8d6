"""One discretisation: a layout with its vertices and its steps."""

from dataclasses import dataclass

import numpy as np

from stockloan_fem.pde.equation import straighten
from stockloan_fem.planning import memory
from stockloan_fem.planning.layout import Layout
from stockloan_fem.planning.timegrid import Run
from stockloan_fem.problem import Array
from stockloan_fem.spaces.grid import Grid
from stockloan_fem.spaces.space import Space


@dataclass(frozen=True)
class Level:
    layout: Layout
    axes: list[Array]  # the vertices, in mesh coordinates; none for a mesh of the user's
    counts: Array  # of the steps in each period between dates

    @property
    def cells(self) -> list[int]:
        mesh = self.layout.domain.mesh
        return [len(axis) - 1 for axis in self.axes] if mesh is None else [mesh.cell_count]

    @property
    def unknowns(self) -> int:
        return memory.unknowns(self.cells, self.layout)

    @property
    def shear(self) -> Array | None:
        """dx/dy of the columns through the first state's vertices."""
        grading = self.layout.domain.grading
        return grading.shear(self.axes[0], grading.axes[0].ends[1]) if grading and grading.shear else None

    def space(self) -> Space:
        layout = self.layout
        memory.refuse_too_large(self.cells, layout)
        shared = bool(layout.sliced_along) or not layout.block_width(self.cells)
        return layout.domain.mesh or Grid(
            layout.comm, self.axes, layout.degree, self.shear, layout.sliced_along, shared
        )

    def runs(self, stop: float) -> list[Run]:
        return self.layout.time_grid.runs(self.counts, stop)


def fixed(layout: Layout, times: int = 1, times_in_time: int = 1) -> Level:
    """The discretisation that the settings fix, with each cell and each step split so many times."""
    numerics, axes = layout.numerics, []
    if numerics.cells is not None:
        memory.refuse_too_large([times * cells for cells in numerics.cells], layout)
        for kind, axis, cells in zip(layout.equation.coordinates, layout.domain.axes, numerics.cells):
            vertices = straighten(kind, np.array(axis.ends) if numerics.grading == "uniform" else axis.shared(cells))
            axes.append(
                np.interp(np.linspace(0, len(vertices) - 1, times * cells + 1), np.arange(len(vertices)), vertices)
            )
    assert numerics.steps is not None
    return Level(layout, axes, times_in_time * layout.time_grid.fixed_counts(numerics.steps))
