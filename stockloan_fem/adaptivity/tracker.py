"""Record where the exercise boundary passes, so that the next mesh has small cells there.

The value's second derivative is discontinuous on the boundary, which limits the accuracy of elements of high degree.
A line is a row of nodes along the first state, and a gap lies between two of its nodes. With s the time since the
valuation date as a part of the whole, each step adds Δ√s · (exp(−d²/4s) + FAR_BOUNDARY) to the visits of every gap
that holds the boundary. Here d is the distance from the nearest point, in standard deviations by maturity.
"""

import math
from typing import Any

import numpy as np

from stockloan_fem.planning import tuning
from stockloan_fem.planning.axis import Axis, ExtraCells
from stockloan_fem.planning.domain import Domain
from stockloan_fem.planning.tuning import FAR_BOUNDARY
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import MPI, compiled
from stockloan_fem.spaces.grid import Grid
from stockloan_fem.stepping.semidiscrete import SemiDiscrete
from stockloan_fem.stepping.stepper import Stepper

MOST_POINTS = 1000  # from which distances are measured


class Tracker:
    """An observer of the steps. Its record is kept in checkpoints."""

    name = "visits"

    def __init__(self, domain: Domain, grid: Grid, discrete: SemiDiscrete) -> None:
        grading, equation = domain.grading, domain.equation
        self._comm, self._equation, self._discrete = grid.comm, equation, discrete
        #: The nodes along each state, in its stretched coordinate.
        self._z = [
            axis.stretch(equation.to_states(equation.start, np.tile(places, (grid.dim, 1)))[index])
            for index, (axis, places) in enumerate(zip(grading.axes, grid.axis_nodes))
        ]
        z, lines, chosen = self._z[0], grid.indices()[1:, :: len(self._z[0])], np.arange(len(grading.places))
        if len(chosen) > MOST_POINTS:  # at random, since every n-th of a lattice of points could lie on one row
            chosen = np.random.default_rng(0).choice(len(chosen), MOST_POINTS, replace=False)
        #: d² from each point to each gap, and to each line.
        beyond = np.abs(grading.places[chosen, None] - (z[1:] + z[:-1]) / 2) - np.diff(z)
        self._to_gaps = (np.maximum(beyond, 0.0) / grading.spread) ** 2
        self._to_lines, weights = np.zeros((len(chosen), lines.shape[1])), np.ones(lines.shape)
        self._smooth_width, self._node_weights = grading.smooth_width, {}
        for axis, line in enumerate(lines, 1):
            distances, weight = self._distances_across(axis, grading.axes[axis], domain.points[:, chosen])
            self._to_lines, weights[axis - 1] = self._to_lines + distances[:, line] ** 2, weight[line]
            self._node_weights[axis] = (weight[1:] + weight[:-1]) / 2
        #: Each gap's width, over the length on which the value is smooth there.
        lengths = np.maximum(grading.smooth_width, np.sqrt(self._to_gaps.min(axis=0)) * grading.spread / 3)
        self._widths = np.minimum(np.diff(z) / lengths, 0.5)
        #: d² from the nearest point to each gap of each line. It is computed when the boundary first gets there.
        self._nearest = np.full((lines.shape[1], len(z) - 1), np.nan)
        #: This rank's visits, integrated over all states but one: by gap, and then by node along each further state.
        self._starts = np.cumsum([len(z) - 1, *map(len, self._z[1:])])
        self._visits = np.zeros(self._starts[-1])
        #: In the same order: by gap, the visits at which the two obstacles met; by node, Σ visit · z of the boundary.
        self._details = np.zeros_like(self._visits)
        # Where they meet on a kink that is a vertex, the elements are exact.
        on_kink = np.isclose(z[:, None], grading.axes[0].stretch(grading.axes[0].breaks), 0, 1e-9).any(axis=1)
        self._along = z, on_kink
        #: For each line: its entries among those nodes, its quadrature weight, and that without each state's factor.
        self._quadrature = lines + self._starts[:-1, None], weights.prod(axis=0), weights.prod(axis=0) / weights

    def _distances_across(self, index: int, axis: Axis, points: Array) -> tuple[Array, Array]:
        """Along a further state: each node's distance from each point's path under the drift, and the node's spacing
        as a part of the range that such a path covers."""
        equation, z, x = self._equation.linear(), self._z[index], points[index]
        years = min(equation.years_left, tuning.LONGEST_PATH)
        middle, start = equation.start + min(equation.duration, years) / 2, axis.stretch(x)
        end = axis.stretch(np.clip(x + 1.5 * years * equation.drift(middle, points)[index], *axis.ends))
        deviation = axis.stretch(x + np.sqrt(2 * years * equation.diffusion(middle, points)[index, index])) - start
        width = np.maximum(np.abs(end - start) / 2 + deviation, 2 * np.interp(start, z, np.gradient(z)))
        beyond = np.maximum(np.minimum(start, end)[:, None] - z, z - np.maximum(start, end)[:, None])
        return np.maximum(beyond, 0.0) / width[:, None], np.gradient(z) / np.mean(np.abs(end - start) + 2 * width)

    def __call__(self, stepper: Stepper) -> None:
        start, years, step = self._equation.start, self._equation.duration, stepper.last
        late, early = 1.0, 0.0  # √s at the step's ends
        if years and step:
            late, early = math.sqrt((step.late - start) / years), math.sqrt(max(step.early - start, 0.0) / years)
        else:
            self._visits[:] = self._details[:] = 0.0  # only the steady state counts
        distances = self._nearest, self._to_gaps, self._to_lines
        system = self._discrete.system
        for nodal in zip(*map(self._discrete.split, (system.active, system.arrays.lower, system.arrays.upper))):
            _add_visits(self._visits, self._details, nodal, self._along, late, early, distances, self._quadrature)

    def boundary_cells(self) -> list[ExtraCells] | None:
        """The extra cells along each state, up to a factor: √(visits · width) in a gap. Collective."""
        visits, details = self._comm.allreduce(np.array([self._visits, self._details]))
        if not visits.any():
            return None
        (by_gap, *by_node), (meetings, *moments) = (np.split(row, self._starts[:-1]) for row in (visits, details))
        cells = np.sqrt(np.convolve(by_gap / max(by_gap.sum(), 1.0), tuning.SMOOTHING)[2:-2] * self._widths)
        cells = np.maximum(cells * min(tuning.MOST_EXTRA / (cells.sum() or 1.0), 1.0), self._cells_beside_points())
        others = [self._cells_across(*each) for each in zip(range(1, len(self._z)), by_node, moments)]
        return [(self._z[0], cells + self._cells_on_moving_kinks(meetings)), *others]

    def met_moving_kink(self) -> bool:
        """Whether the two obstacles met between vertices, within the points' reach. Collective."""
        return bool(self._comm.allreduce(self._details[: self._starts[0]].sum()) > 2 * FAR_BOUNDARY)

    def _cells_on_moving_kinks(self, meetings: Array) -> Array:
        """Where the obstacles meet between two vertices, the value has a kink, and an error of first order."""
        cells = np.sqrt(np.convolve(meetings, tuning.SMOOTHING[1:-1], "same") * self._widths)
        return np.asarray(tuning.EXTRA_ON_KINK * min(meetings.sum(), 1.0) ** 0.5 * cells / (cells.sum() or 1.0))

    def _cells_across(self, axis: int, visits: Array, moments: Array) -> ExtraCells:
        """Along a further state. A boundary that hardly moves from line to line needs few cells."""
        z, between = self._z[axis], (visits[1:] + visits[:-1]) / 2
        with np.errstate(invalid="ignore"):
            shift = np.nan_to_num(np.abs(np.diff(moments / visits)) / self._smooth_width, nan=0.5)
        by_shift = tuning.EXTRA_ACROSS * np.sqrt(between * self._node_weights[axis] * np.minimum(shift, 0.5))
        return z, np.minimum(np.sqrt(between) * np.diff(z), by_shift)

    def _cells_beside_points(self) -> Array:
        """The extra cells where the boundary ends up beside a point, as diffusion has no time to smooth that error."""
        nearest = np.full(len(self._widths), np.inf)
        for active in self._discrete.split(self._discrete.system.active):
            lines, gaps = np.nonzero(np.diff(active.reshape(-1, len(self._z[0])))[:, :-1])
            np.minimum.at(nearest, gaps, (self._to_gaps[:, gaps] + self._to_lines[:, lines]).min(axis=0))
        self._comm.Allreduce(MPI.IN_PLACE, nearest, MPI.MIN)
        weight = np.convolve(np.exp(-nearest / tuning.BESIDE**2), tuning.SMOOTHING)[2:-2] / max(tuning.SMOOTHING)
        return np.asarray(tuning.EXTRA_BESIDE * np.minimum(weight, 1.0) * self._widths)

    def save(self) -> dict[str, list[float]]:
        visits, details = self._comm.allreduce(np.array([self._visits, self._details])).tolist()
        return {"visits": visits, "details": details}

    def restore(self, notes: Any) -> None:
        """Checkpoints before format 3 have a list of the visits alone."""
        if self._comm.rank == 0 and isinstance(notes, dict):
            self._visits[:], self._details[:] = notes["visits"], notes["details"]
        elif self._comm.rank == 0:
            self._visits[:] = notes[: len(self._visits)]


@compiled
def _add_visits(
    visits: Array, details: Array, nodal: tuple[Array, Array, Array], along: tuple[Array, Array], late: float,
    early: float, distances: tuple[Array, ...], quadrature: tuple[Array, ...],
) -> None:  # fmt: skip
    (active, lower, upper), (z, on_kink), (nearest, to_gaps, to_lines) = nodal, along, distances
    entries, weights, weights_of_others = quadrature
    lines, gaps = nearest.shape
    for j in range(lines):
        first = j * (gaps + 1)
        row = active[first : first + gaps + 1]
        for i in range(gaps - 1):  # the last node obeys the condition on the cut-off
            if row[i] != row[i + 1]:
                if np.isnan(nearest[j, i]):
                    nearest[j, i] = np.inf
                    for point in range(len(to_gaps)):
                        nearest[j, i] = min(nearest[j, i], to_gaps[point, i] + to_lines[point, j])
                visit = (late - early) * (np.exp(-nearest[j, i] / (4 * late**2)) + FAR_BOUNDARY)
                visits[i] += visit * weights[j]
                meet_left, meet_right = (
                    lower[first + i] >= upper[first + i],
                    lower[first + i + 1] >= upper[first + i + 1],
                )
                if meet_left != meet_right and not on_kink[i + meet_right]:
                    details[i] += visit * weights[j]
                for axis in range(len(entries)):
                    visits[entries[axis, j]] += visit * weights_of_others[axis, j]
                    details[entries[axis, j]] += visit * weights_of_others[axis, j] * (z[i] + z[i + 1]) / 2
