"""The ever finer levels of a run to a tolerance."""

from stockloan_fem.discretisation import timegrid
from stockloan_fem.discretisation.equation import straighten
from stockloan_fem.discretisation.layout import Layout
from stockloan_fem.discretisation.level import Level, uniform_vertices
from stockloan_fem.problem import Array

TUNE = dict(d1=1.2, d2=1.0, dy=0.7, f1=5.0, f2=4.0, n=5.0, r2=1.5, s1=1.6, s2=1.3)


class Ladder:
    """The levels for one tolerance. Each has twice the steps of the one before, and more cells."""

    def __init__(self, layout: Layout, tolerance: float) -> None:
        self.layout, numerics = layout, layout.numerics
        self._demand = min(max(1e-5 * layout.problem.scale / tolerance, 0.1), 1e3)
        #: Elements of low degree have a smooth error in space too, so their meshes nest and are extrapolated.
        self.adapts = layout.degree > 2 and numerics.grading == "graded"
        ends = timegrid.dates(layout.problem, layout.equation.start)
        self._steps = timegrid.base_counts(ends, max(4, round(TUNE["n"] * self._demand ** (1 / 3))))

    def level(self, index: int, boundary: tuple[Array, Array] | None = None, wide: bool = False) -> Level:
        """`boundary` is where the last level's exercise boundary asks for cells."""
        layout, axes = self.layout, []
        one = layout.dim == 1
        for i, (kind, axis) in enumerate(zip(layout.equation.coordinates, layout.grading.axes)):
            density = (TUNE["d1"] if one else TUNE["dy"] if i else TUNE["d2"]) * self._demand ** (1 / 8)
            if layout.numerics.grading == "uniform":
                axes.append(uniform_vertices(kind, axis, (32 if one else 8) * 2**index, wide))
                continue
            if not self.adapts:
                axes.append(straighten(kind, axis.graded(density * 4 / layout.degree, times=2**index, wide=wide)))
                continue
            ratio, added = 2.0 if one else TUNE["r2"], None
            if boundary is not None and i == 0:
                added = (
                    boundary[0],
                    boundary[1] * TUNE["f1" if one else "f2"] * self._demand ** (1 / 3) * ratio**index,
                )
                ratio = TUNE["s1" if one else "s2"]
            axes.append(straighten(kind, axis.graded(density * ratio**index, added, wide=wide)))
        return Level(layout, axes, self._steps * 2**index, timegrid.finishes(layout.numerics))
