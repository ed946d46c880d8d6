"""The ever finer levels of a run to a tolerance."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from stockloan_fem.adaptivity.tracker import Demand
from stockloan_fem.pde.equation import straighten
from stockloan_fem.planning import tuning
from stockloan_fem.planning.axis import Axis
from stockloan_fem.planning.level import Level
from stockloan_fem.planning.plan import Plan
from stockloan_fem.problem import Array

TIME = -1  # a direction of refinement; the others are the states, by their index


class Cut(NamedTuple):
    """How one state is cut into cells."""

    refinements: int  # of the first mesh
    demand: tuple[Array, Array] | None = None  # where an earlier level's exercise boundary asks for cells
    cells_before: int = 0  # on the level that this one refines


class Recipe(NamedTuple):
    cuts: tuple[Cut, ...]
    doublings: int  # of the first level's steps
    wide: bool = False  # with more cells beyond each cut-off

    def refined(self, directions: Collection[int], demand: Demand | None, cells: Sequence[int]) -> "Recipe":
        cuts = [
            Cut(cut.refinements + 1, demand[axis] if demand else None, cells[axis]) if axis in directions else cut
            for axis, cut in enumerate(self.cuts)
        ]
        return Recipe(tuple(cuts), self.doublings + (TIME in directions))

    def with_cut(self, axis: int, cut: Cut) -> "Recipe":
        return self._replace(cuts=(*self.cuts[:axis], cut, *self.cuts[axis + 1 :]))


class Hierarchy:
    """The first level grows with the accuracy asked for, so that most runs end on their third or fourth."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        strictness = tuning.USUAL_TOLERANCE * plan.request.problem.scale / plan.request.tolerance
        strictness *= np.clip(plan.domain.grading.spread / tuning.WIDEST_FEATURE, *tuning.SPREADS)
        self._strictness = float(np.clip(strictness, *tuning.STRICTNESS))
        #: Elements of low degree have a smooth error in space too, so their meshes nest and are extrapolated.
        self.adapts = plan.request.degree > 2 and plan.method.numerics.grading == "graded"
        steps = round(tuning.FIRST_STEPS * self._strictness ** (1 / tuning.ROUGH_ORDER))
        peclet = plan.domain.grading.peclet
        # Crank–Nicolson's error in a front's phase goes as Pe³/steps². Characteristics leave only that of its start.
        for_fronts = peclet ** (1.0 if plan.method.transport == "characteristics" else 1.5)
        self._counts = plan.time_grid.first_counts(max(steps, round(for_fronts), tuning.FEWEST_STEPS))
        self.paces = _paces(plan)
        self._axes = [self._through_points(axis) for axis in range(plan.domain.dim)]
        self._pinned = [len(new.breaks) > len(old.breaks) for new, old in zip(self._axes, plan.domain.grading.axes)]
        #: By when every cell has been refined, so that the changes can be believed.
        self.fewest_levels = 4 if any(self._pinned) or (peclet and plan.method.transport == "characteristics") else 3

    def _through_points(self, index: int) -> Axis:
        """Nothing smooths the exercise boundary's corner along an advected state, so the largest error there would
        come from reading a point's value between rows."""
        plan, levels = self._plan, np.unique(self._plan.request.points[index])
        wanted = (
            self.adapts
            and index in plan.method.advected
            and any(problem.obstacles for problem in plan.domain.regimes)
            and len(levels) <= tuning.MOST_ROWS
        )
        return plan.domain.grading.axes[index].through(levels) if wanted else plan.domain.grading.axes[index]

    def plain(self, refinements: int = 0) -> Recipe:
        """Refined alike in all directions, and knowing nothing of the exercise boundary."""
        return Recipe((Cut(refinements),) * self._plan.domain.dim, refinements)

    def level(self, recipe: Recipe) -> Level:
        vertices = self._uniform if self._plan.method.numerics.grading == "uniform" else self._graded
        axes = [vertices(axis, cut, recipe.wide) for axis, cut in enumerate(recipe.cuts)]
        return Level(self._plan, axes, self._counts * 2**recipe.doublings)

    def _graded(self, index: int, cut: Cut, wide: bool) -> Array:
        """A further state has so few cells that rounding could leave their number as it was, and hide their error."""
        denser, vertices = 1.0, self._with_density(index, cut, 1.0, False)
        # Sheared rows get their cells from the exercise boundary, which each level places anew.
        least = tuning.LEAST_REFINEMENT * cut.cells_before if index and self.paces[index] != tuning.SHEARED_ROW else 0
        while len(vertices) - 1 < least and denser < tuning.MOST_DENSER:
            denser *= tuning.LEAST_REFINEMENT
            vertices = self._with_density(index, cut, denser, False)
        return self._with_density(index, cut, denser, True) if wide else vertices

    def _with_density(self, index: int, cut: Cut, denser: float, wide: bool) -> Array:
        plan, pace, times = self._plan, self.paces[index], cut.refinements
        axis, density = self._axes[index], denser * pace.density * self._strictness ** (1 / tuning.SMOOTH_ORDER)
        least = max(times - 1, 1) if self._pinned[index] else times + 1
        if not self.adapts:
            vertices = axis.graded(density * 4 / plan.request.degree, times=2**times, wide=wide)
        elif cut.demand is None:
            vertices = axis.graded(density * pace.ratio**times, least=least, wide=wide)
        else:
            places, shares = cut.demand
            added = shares * pace.on_boundary * self._strictness ** (1 / tuning.ROUGH_ORDER) * pace.ratio**times
            vertices = axis.graded(density * pace.ratio_elsewhere**times, (places, added), least, wide=wide)
        vertices = straighten(plan.domain.equation.coordinates[index], vertices)
        layered = index and self.adapts and index not in plan.method.degenerate
        return np.union1d(vertices, self._layers(index, vertices)) if layered else vertices

    def _layers(self, axis: int, vertices: Array) -> list[float]:
        """Where a state reverts from a cut-off, the condition there bends the value in a thin layer. In a wide cell
        that would send ripples all the way to the points, so the layer gets a cell of its own, whose Péclet number
        is the degree."""
        equation, domain = self._plan.domain.equation, self._plan.domain
        ends = np.union1d(vertices[[0, -1]], straighten(equation.coordinates[axis], domain.ends[axis]))
        y = np.array([np.full(len(ends), np.median(samples)) for samples in domain.samples])
        y[axis], found = ends, []
        diffusions, drifts = equation.diffusion(equation.start, y)[axis, axis], equation.drift(equation.start, y)[axis]
        for end, diffusion, drift in zip(ends, diffusions, drifts):
            place = int(np.abs(vertices - end).argmin())
            inwards = 1 if end < np.median(domain.samples[axis]) else -1
            cell = abs(vertices[place + inwards] - end)
            width = self._plan.request.degree * diffusion / (drift * inwards) if drift * inwards > 0 else 0.0
            if tuning.FINEST_CELL * cell < width < tuning.WIDEST_LAYER * cell:
                found.append(end + inwards * width)
        return found

    def _uniform(self, index: int, cut: Cut, wide: bool) -> Array:
        """A wide mesh has up to as many cells again beyond each cut-off."""
        axis, kind = self._plan.domain.grading.axes[index], self._plan.domain.equation.coordinates[index]
        cells = tuning.UNIFORM_CELLS[self._plan.domain.dim > 1] * 2**cut.refinements
        ends = straighten(kind, np.array(axis.ends))
        parts, width = [np.linspace(ends[0], ends[1], cells + 1)], np.ptp(ends) / cells
        for end, far in zip(ends, straighten(kind, axis.breaks[[0, -1]]) if wide else ends):
            count = min(math.ceil(abs(far - end) / width), cells)
            parts.append(np.linspace(end, np.clip(far, end - count * width, end + count * width), count + 1))
        return np.unique(np.concatenate(parts))


def _paces(plan: Plan) -> list[tuning.Pace]:
    """By what each state has to resolve."""
    if plan.domain.dim == 1:
        return [tuning.INTERVAL]
    grading, states = plan.domain.grading, plan.domain.equation.problem.states
    sheared, slanting = bool(grading.shear), sum(map(callable, states[0].kinks))
    crossed = plan.domain.findings.unaligned or plan.domain.findings.oblique
    others = [
        tuning.CROSSED if axis in plan.method.degenerate or states[axis].kinks or crossed else tuning.FACTOR
        for axis in range(1, plan.domain.dim)
    ]
    if slanting > sheared:  # the columns can follow one slanting kink only
        others[0] = tuning.CROSSED
    elif sheared and not plan.domain.findings.unaligned:
        others[0] = tuning.SHEARED_ROW
    return [tuning.CROSSED if tuning.CROSSED in others else tuning.COLUMNS, *others]
