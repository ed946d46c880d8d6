"""The ever finer meshes and time grids of a run to a tolerance."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from stockloan_fem.pde.equation import straighten
from stockloan_fem.planning import tuning
from stockloan_fem.planning.axis import ExtraCells
from stockloan_fem.planning.domain import Domain
from stockloan_fem.planning.level import Level
from stockloan_fem.planning.plan import Plan
from stockloan_fem.problem import Array

TIME = -1  # a direction of refinement; the others are the states, by their index


class AxisResolution(NamedTuple):
    refinements: int  # of the first mesh
    boundary_cells: ExtraCells | None = None  # for the exercise boundary of the level before, up to a factor
    cells_before: int = 0  # on the level before


class Resolution(NamedTuple):
    """How fine a level is, along each state and in time."""

    axes: tuple[AxisResolution, ...]
    doublings: int  # of the first level's steps
    wide: bool = False  # with more cells beyond each cut-off

    def refined(self, directions: Collection[int], extra: list[ExtraCells] | None, cells: list[int]) -> "Resolution":
        axes = [
            AxisResolution(old.refinements + 1, extra[i] if extra else None, cells[i]) if i in directions else old
            for i, old in enumerate(self.axes)
        ]
        return Resolution(tuple(axes), self.doublings + (TIME in directions))

    def with_axis_of(self, other: "Resolution", axis: int) -> "Resolution":
        return self._replace(axes=(*self.axes[:axis], other.axes[axis], *self.axes[axis + 1 :]))

    def with_half_the_steps(self) -> "Resolution":
        return self._replace(doublings=self.doublings - 1)


class Hierarchy:
    """Makes the level of each `Resolution`. The first level grows as a root of the strictness s, which is the default
    tolerance over the given one, so that most runs end on their third or fourth level."""

    def __init__(self, plan: Plan) -> None:
        domain, method, request, grading = plan.domain, plan.method, plan.request, plan.domain.grading
        self._plan, self._domain, self._method, self._equation = plan, domain, method, domain.equation
        strictness = tuning.USUAL_TOLERANCE * request.problem.scale / request.tolerance
        strictness *= np.clip(grading.spread / tuning.WIDEST_FEATURE, *tuning.SPREADS)
        self._strictness = float(np.clip(strictness, *tuning.STRICTNESS))
        #: Elements of low degree have a smooth error in space too, so their meshes are nested instead of adapted.
        self.adapts = method.degree > 2 and method.numerics.grading == "graded"
        self.rules = _refinement_rules(domain, method.degenerate)
        # Alternating directions lag the obstacle's multiplier, which a further step makes up for.
        lagged = method.alternating and domain.has_obstacles
        steps = round((tuning.FIRST_STEPS + bool(lagged)) * self._strictness ** (1 / tuning.ROUGH_ORDER))
        # Crank–Nicolson's error in a front's position goes as Pe³/steps². Characteristics err only at its start.
        characteristics = method.transport == "characteristics"
        for_fronts = grading.peclet ** (1.0 if characteristics else 1.5)
        self._counts = plan.time_grid.first_counts(
            max(steps, round(for_fronts), tuning.FEWEST_STEPS, method.fewest_steps)
        )
        # Nothing smooths the exercise boundary along an advected state, so interpolation between lines of nodes would
        # be the largest error. So a line is laid through each point.
        self._axes = list(grading.axes)
        starts = request.points if grading.singular_starts is None else grading.singular_starts
        for index in method.advected if self.adapts and domain.has_obstacles else ():
            if len(places := np.unique(starts[index])) <= tuning.MOST_POINT_LINES:
                self._axes[index] = grading.axes[index].through(places)
        self._has_point_lines = [len(new.breaks) > len(old.breaks) for new, old in zip(self._axes, grading.axes)]
        #: After this many levels every cell has been refined, so that the changes between levels can be believed.
        self.fewest_levels = 4 if any(self._has_point_lines) or (grading.peclet and characteristics) else 3

    def initial(self, refinements: int = 0) -> Resolution:
        """The resolution that is refined alike in all directions, with no extra cells on the exercise boundary."""
        return Resolution((AxisResolution(refinements),) * self._domain.dim, refinements)

    def level(self, resolution: Resolution) -> Level:
        vertices = self._uniform if self._method.numerics.grading == "uniform" else self._graded
        axes = [vertices(index, along, resolution.wide) for index, along in enumerate(resolution.axes)]
        return Level(self._plan, axes, self._counts * 2**resolution.doublings)

    def _graded(self, index: int, along: AxisResolution, wide: bool) -> Array:
        """The vertices along one state. After the first state the cells are so few that rounding could leave their
        number unchanged and hide their error, so the density is raised until the number grows."""
        denser, vertices = 1.0, self._with_density(index, along, 1.0, False)
        # Sheared rows get their cells from the exercise boundary, which each level places anew.
        fewest = tuning.LEAST_REFINEMENT * along.cells_before if index and self.rules[index] != tuning.SHEARED else 0
        while len(vertices) - 1 < fewest and denser < tuning.MOST_DENSER:
            denser *= tuning.LEAST_REFINEMENT
            vertices = self._with_density(index, along, denser, False)
        return self._with_density(index, along, denser, True) if wide else vertices

    def _with_density(self, index: int, along: AxisResolution, denser: float, wide: bool) -> Array:
        """After k refinements the density goes as s^(1/8) · ratioᵏ, and the boundary's cells as s^(1/3) · ratioᵏ."""
        axis, rule, k = self._axes[index], self.rules[index], along.refinements
        density = denser * rule.density * self._strictness ** (1 / tuning.SMOOTH_ORDER)
        fewest = max(k - 1, 1) if self._has_point_lines[index] else k + 1
        power = min(k, 1 + tuning.THREE_STATE_POWER * (k - 1)) if self._domain.dim == 3 else k
        if not self.adapts:
            vertices = axis.graded(density * 4 / self._method.degree, parts=2**k, wide=wide)
        elif along.boundary_cells is None:
            vertices = axis.graded(density * rule.ratio**power, fewest=fewest, wide=wide)
        else:
            places, shares = along.boundary_cells
            extra = shares * rule.on_boundary * self._strictness ** (1 / tuning.ROUGH_ORDER) * rule.ratio**power
            vertices = axis.graded(density * rule.ratio_elsewhere**power, (places, extra), fewest, wide=wide)
        vertices = straighten(self._equation.coordinates[index], vertices)
        has_layers = index and self.adapts and index not in self._method.degenerate
        return np.union1d(vertices, self._layer_vertices(index, vertices)) if has_layers else vertices

    def _layer_vertices(self, axis: int, vertices: Array) -> list[float]:
        """Where the drift b points inwards at a cut-off, the condition there bends the value in a thin layer, from
        which a wide cell would spread oscillations. So the layer gets a cell of the width degree · A/|b|."""
        equation, samples = self._equation, self._domain.samples
        ends = np.union1d(vertices[[0, -1]], straighten(equation.coordinates[axis], self._domain.ends[axis]))
        y = np.array([np.full(len(ends), np.median(row)) for row in samples])
        y[axis], found = ends, []
        diffusions, drifts = equation.diffusion(equation.start, y)[axis, axis], equation.drift(equation.start, y)[axis]
        for end, diffusion, drift in zip(ends, diffusions, drifts):
            inwards = 1 if end < np.median(samples[axis]) else -1
            cell = abs(vertices[np.abs(vertices - end).argmin() + inwards] - end)
            width = self._method.degree * diffusion / (drift * inwards) if drift * inwards > 0 else 0.0
            if tuning.FINEST_CELL * cell < width < tuning.WIDEST_LAYER * cell:
                found.append(end + inwards * width)
        return found

    def _uniform(self, index: int, along: AxisResolution, wide: bool) -> Array:
        """Equally spaced vertices. A wide mesh has up to as many cells again beyond each cut-off."""
        axis, kind = self._axes[index], self._equation.coordinates[index]
        cells = tuning.UNIFORM_CELLS[self._domain.dim > 1] * 2**along.refinements
        ends = straighten(kind, np.array(axis.ends))
        parts, width = [np.linspace(ends[0], ends[1], cells + 1)], np.ptp(ends) / cells
        for end, far in zip(ends, straighten(kind, axis.breaks[[0, -1]]) if wide else ends):
            count = min(math.ceil(abs(far - end) / width), cells)
            parts.append(np.linspace(end, np.clip(far, end - count * width, end + count * width), count + 1))
        return np.unique(np.concatenate(parts))


def _refinement_rules(domain: Domain, degenerate: Sequence[int]) -> list[tuning.RefinementRule]:
    """The rule for each state, by what its cells have to resolve. The `degenerate` states do not diffuse."""
    if domain.dim == 1:
        return [tuning.INTERVAL]
    problem, findings, sheared = domain.equation.problem, domain.findings, bool(domain.grading.shear)
    states = problem.states
    kinked = [bool(state.kinks or findings.unaligned or findings.oblique) for state in states]
    others = [
        tuning.UNALIGNED if axis in degenerate or kinked[axis] else tuning.SMOOTH_STATE for axis in range(1, domain.dim)
    ]
    if len(states[0].slanting_kinks) > sheared:  # a sheared mesh can follow one oblique kink only
        cornered = 0 in problem.barriers and 1 in degenerate and not kinked[1]
        others[0] = tuning.BESIDE_BARRIER if cornered else tuning.UNALIGNED
    elif sheared and not findings.unaligned:
        others[0] = tuning.SHEARED
    aligned = not {tuning.UNALIGNED, tuning.BESIDE_BARRIER} & set(others)
    one_boundary = len(problem.obstacles) == 1 and not any(event.before for event in problem.events)
    first = tuning.SMEARED if one_boundary and tuning.SMOOTH_STATE in others else tuning.ALIGNED
    return [first if aligned else tuning.UNALIGNED, *others]
