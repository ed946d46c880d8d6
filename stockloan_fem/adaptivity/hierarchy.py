"""The ever finer levels of a run to a tolerance."""

import math
from typing import NamedTuple

import numpy as np

from stockloan_fem.adaptivity.tracker import Demand
from stockloan_fem.pde.equation import straighten
from stockloan_fem.planning import tuning
from stockloan_fem.planning.layout import Layout
from stockloan_fem.planning.level import Level
from stockloan_fem.problem import Array


class Recipe(NamedTuple):
    in_space: int  # how often the first mesh has been refined
    in_time: int  # how often its steps have been doubled
    demand: Demand | None = None  # where an earlier level's exercise boundary asks for cells
    wide: bool = False  # with more cells beyond each cut-off


class Hierarchy:
    """The first level grows with the accuracy asked for, so that most runs end on their third or fourth."""

    def __init__(self, layout: Layout) -> None:
        self._layout, grading = layout, layout.domain.grading
        strictness = tuning.USUAL_TOLERANCE * layout.problem.scale / layout.request.tolerance
        strictness *= max(layout.domain.smooth_width / tuning.WIDEST_FEATURE, tuning.CALMEST)
        self._strictness = float(np.clip(strictness, *tuning.STRICTNESS))
        #: Elements of low degree have a smooth error in space too, so their meshes nest and are extrapolated.
        self.adapts = layout.degree > 2 and layout.numerics.grading == "graded"
        steps = round(tuning.FIRST_STEPS * self._strictness ** (1 / tuning.ROUGH_ORDER))
        self._counts = layout.time_grid.first_counts(max(steps, tuning.FEWEST_STEPS))
        self.pace = (
            tuning.INTERVAL if layout.dim == 1 else tuning.SHEARED if grading and grading.shear else tuning.UPRIGHT
        )

    def level(self, recipe: Recipe) -> Level:
        vertices = self._uniform if self._layout.numerics.grading == "uniform" else self._graded
        return Level(
            self._layout, [vertices(axis, recipe) for axis in range(self._layout.dim)], self._counts * 2**recipe.in_time
        )

    def _graded(self, index: int, recipe: Recipe) -> Array:
        layout, pace, times = self._layout, self.pace, recipe.in_space
        axis, which = layout.domain.axes[index], min(index, 1)
        density = pace.density[which] * self._strictness ** (1 / tuning.SMOOTH_ORDER)
        if not self.adapts:
            vertices = axis.graded(density * 4 / layout.degree, times=2**times, wide=recipe.wide)
        elif recipe.demand is None:
            vertices = axis.graded(density * pace.ratio**times, least=times + 1, wide=recipe.wide)
        else:
            places, shares = recipe.demand[index]
            added = shares * pace.on_boundary[which] * self._strictness ** (1 / tuning.ROUGH_ORDER) * pace.ratio**times
            vertices = axis.graded(density * pace.ratio_elsewhere**times, (places, added), times + 1, wide=recipe.wide)
        return straighten(layout.equation.coordinates[index], vertices)

    def _uniform(self, index: int, recipe: Recipe) -> Array:
        """A wide mesh has up to as many cells again beyond each cut-off."""
        axis, kind = self._layout.domain.axes[index], self._layout.equation.coordinates[index]
        cells, ends = (
            tuning.UNIFORM_CELLS[self._layout.dim > 1] * 2**recipe.in_space,
            straighten(kind, np.array(axis.ends)),
        )
        parts, width = [np.linspace(ends[0], ends[1], cells + 1)], np.ptp(ends) / cells
        for end, far in zip(ends, straighten(kind, axis.breaks[[0, -1]]) if recipe.wide else ends):
            count = min(math.ceil(abs(far - end) / width), cells)
            parts.append(np.linspace(end, np.clip(far, end - count * width, end + count * width), count + 1))
        return np.unique(np.concatenate(parts))
