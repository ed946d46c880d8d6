"""One discretisation: a plan with its vertices and its steps."""

from dataclasses import dataclass

import numpy as np

from stockloan_fem.pde.equation import straighten
from stockloan_fem.planning import memory
from stockloan_fem.planning.plan import Plan
from stockloan_fem.planning.timegrid import Run
from stockloan_fem.problem import Array
from stockloan_fem.spaces.space import Space


@dataclass(frozen=True)
class Level:
    plan: Plan
    axes: list[Array]  # the vertices along each state, in mesh coordinates; none for a mesh of the user's
    counts: Array  # of the steps in each period between dates

    @property
    def cells(self) -> list[int]:
        return self.plan.domain.cells(self.axes)

    @property
    def unknowns(self) -> int:
        return memory.unknowns(self.cells, self.plan)

    def space(self) -> Space:
        plan, method = self.plan, self.plan.method
        memory.refuse_too_large(self.cells, plan)
        blocks = method.coupled if method.block_width(self.cells, len(plan.pdes)) else ()
        return plan.domain.space(plan.request.comm, self.axes, method.degree, method.decoupled, blocks)

    def runs(self, stop: float) -> list[Run]:
        return self.plan.time_grid.runs(self.counts, stop)


def fixed(plan: Plan, parts_of_a_cell: int = 1, parts_of_a_step: int = 1) -> Level:
    """The discretisation that the settings fix, with each cell and each step split into equal parts."""
    numerics, axes = plan.method.numerics, []
    if numerics.cells is not None:
        memory.refuse_too_large([parts_of_a_cell * cells for cells in numerics.cells], plan)
        for kind, axis, cells in zip(plan.domain.equation.coordinates, plan.domain.grading.axes, numerics.cells):
            coarse = straighten(kind, np.array(axis.ends) if numerics.grading == "uniform" else axis.with_cells(cells))
            indices = np.linspace(0, len(coarse) - 1, parts_of_a_cell * cells + 1)
            axes.append(np.interp(indices, np.arange(len(coarse)), coarse))
    assert numerics.steps is not None
    return Level(plan, axes, parts_of_a_step * plan.time_grid.fixed_counts(numerics.steps))
