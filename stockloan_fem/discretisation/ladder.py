"""The ever finer levels of a run to a tolerance."""

from dataclasses import dataclass

from stockloan_fem.discretisation import timegrid
from stockloan_fem.discretisation.equation import straighten
from stockloan_fem.discretisation.layout import Layout
from stockloan_fem.discretisation.level import Level, uniform_vertices
from stockloan_fem.discretisation.tracker import Demand

type Boundary = Demand | None  # where the last level's exercise boundary asks for cells


@dataclass(frozen=True)
class Cells:
    """The first level's cells at the default tolerance, and the factors from one level to the next."""

    density: tuple[float, ...]  # within a feature's width, for each state
    ratio: float
    on_boundary: tuple[float, ...]
    ratio_elsewhere: float  # away from an exercise boundary, where a smooth value needs fewer new cells
    # Of the change between levels where there is a boundary, on the fourth level and later. Faster is taken for luck.
    fastest_fall: tuple[float, float]


# With two states, a level with twice the cells and steps would cost eight times as much.
INTERVAL = Cells((1.2,), 2.0, (5.0,), 1.6, (32, 16))
RECTANGLE = Cells((1.2, 1.2), 1.5, (2.5, 2.5), 1.4, (3, 3))
LEANING = Cells(
    (1.4, 0.5), 1.5, (5.0, 1.0), 1.3, (32, 16)
)  # the columns follow the kink, so the rows have little to do
STEPS = 6


class Ladder:
    """The first level grows with the accuracy asked for, so that most runs end on their third or fourth."""

    def __init__(self, layout: Layout, tolerance: float) -> None:
        self.layout, numerics = layout, layout.numerics
        self._demand = min(max(1e-5 * layout.problem.scale / tolerance, 0.1), 1e3)
        #: Elements of low degree have a smooth error in space too, so their meshes nest and are extrapolated.
        self.adapts = layout.degree > 2 and numerics.grading == "graded"
        ends = timegrid.dates(layout.problem, layout.equation.start)
        self._steps = timegrid.base_counts(ends, max(4, round(STEPS * self._demand ** (1 / 3))))
        self._steps[-1] += self._steps[-1] % 2 * layout.singular_start  # it is shared between two halves
        self.cells = INTERVAL if layout.dim == 1 else LEANING if layout.grading.slope else RECTANGLE

    def level(self, index: int, pace: int, boundary: Boundary = None, wide: bool = False) -> Level:
        """The mesh of that `index`, with the first level's steps doubled `pace` times."""
        layout, axes, cells = self.layout, [], self.cells
        for i, (kind, axis) in enumerate(zip(layout.equation.coordinates, layout.grading.axes)):
            density = cells.density[i] * self._demand ** (1 / 8)
            if layout.numerics.grading == "uniform":
                axes.append(uniform_vertices(kind, axis, (32 if layout.dim == 1 else 8) * 2**index, wide))
                continue
            if not self.adapts:
                vertices = axis.graded(density * 4 / layout.degree, times=2**index, wide=wide)
            elif boundary is None:
                vertices = axis.graded(density * cells.ratio**index, least=index + 1, wide=wide)
            else:
                added = boundary[i][1] * cells.on_boundary[i] * self._demand ** (1 / 3) * cells.ratio**index
                vertices = axis.graded(
                    density * cells.ratio_elsewhere**index, (boundary[i][0], added), index + 1, wide=wide
                )
            axes.append(straighten(kind, vertices))
        return Level(layout, axes, self._steps * 2**pace, timegrid.finishes(layout.numerics))
