"""Note where the exercise boundary passes, so that the next mesh has small cells there.

The value's second derivative jumps on the boundary. That, not the smooth rest, limits the accuracy of
elements of high degree.
"""

import math

import numpy as np

from stockloan_fem.planning import tuning
from stockloan_fem.planning.domain import Domain
from stockloan_fem.planning.tuning import FAR_BOUNDARY
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import MPI, compiled
from stockloan_fem.spaces.grid import Grid
from stockloan_fem.stepping.semidiscrete import SemiDiscrete
from stockloan_fem.stepping.stepper import Stepper

type Demand = list[tuple[Array, Array]]  # for each state: stretched places, and a share of new cells between them

MOST_POINTS = 1000  # from which distances are measured


class Tracker:
    """An observer. Distances are in standard deviations by maturity, and lines run along the first state."""

    name = "visits"

    def __init__(self, domain: Domain, grid: Grid, equation: SemiDiscrete) -> None:
        grading = domain.grading
        self._comm, self._equation, self._grading, self._solving = grid.comm, domain.equation, grading, equation
        self._z = [
            axis.stretch(domain.equation.to_states(domain.equation.start, np.tile(places, (grid.dim, 1)))[index])
            for index, (axis, places) in enumerate(zip(grading.axes, grid.places))
        ]
        z, lines = self._z[0], grid.indices()[1:, :: len(self._z[0])]
        points = _some(len(grading.places), MOST_POINTS)
        #: From each point to each gap between a line's nodes, and to each line. Both are squared.
        self._along = (
            np.maximum(np.abs(grading.places[points, None] - (z[1:] + z[:-1]) / 2) - np.diff(z), 0.0) / grading.spread
        ) ** 2
        self._scales = np.maximum(grading.smooth_width, np.sqrt(self._along.min(axis=0)) * grading.spread / 3)
        self._to_lines, shares = np.zeros((len(points), lines.shape[1])), np.ones(lines.shape)
        for axis, line in enumerate(lines, 1):
            distances, share = self._across(axis, domain.points[:, points])
            self._to_lines, shares[axis - 1] = self._to_lines + distances[:, line] ** 2, share[line]
        #: From the nearest point, squared, for each line and gap that the boundary has passed.
        self._distances = np.full((lines.shape[1], len(z) - 1), np.nan)
        # Each line adds to one entry of `visits` for each other state, by its share of the rest.
        self._starts = np.cumsum([len(z) - 1, *map(len, self._z[1:])])
        self._entries, self._shares = lines + self._starts[:-1, None], shares.prod(axis=0)
        self._rest = self._shares / shares
        #: This rank's record of the time spent, weighted by its influence: between nodes, and then on levels.
        self._visits = np.zeros(self._starts[-1])

    def _across(self, axis: int, points: Array) -> tuple[Array, Array]:
        """Each level's distance from the path of each point along a state, and its share of such a path."""
        equation, z, span = self._equation.linear(), self._z[axis], self._grading.axes[axis]
        years = min(equation.horizon, tuning.LONGEST_PATH)
        middle = equation.start + min(equation.duration, years) / 2
        start = span.stretch(points[axis])
        end = span.stretch(np.clip(points[axis] + 1.5 * years * equation.drift(middle, points)[axis], *span.ends))
        shock = span.stretch(points[axis] + np.sqrt(2 * years * equation.diffusion(middle, points)[axis, axis])) - start
        width = np.maximum(np.abs(end - start) / 2 + shock, 2 * np.interp(start, z, np.gradient(z)))
        beyond = np.maximum(np.minimum(start, end)[:, None] - z, z - np.maximum(start, end)[:, None])
        return np.maximum(beyond, 0.0) / width[:, None], np.gradient(z) / np.mean(np.abs(end - start) + 2 * width)

    def __call__(self, stepper: Stepper) -> None:
        start, years, step = self._equation.start, self._equation.duration, stepper.last
        far, near = 1.0, 0.0
        if years and step:
            far, near = math.sqrt((step.late - start) / years), math.sqrt(max(step.early - start, 0.0) / years)
        else:
            self._visits[:] = 0.0  # only the steady state counts
        distances = self._distances, self._along, self._to_lines
        for active in self._solving.split(self._solving.system.active):
            _note(active, distances, self._entries, self._shares, self._rest, far, far - near, self._visits)

    def demand(self) -> Demand | None:
        """Collective."""
        visits = self._visits.copy()
        self._comm.Allreduce(MPI.IN_PLACE, visits)
        if not visits.any():
            return None
        between, *on_levels = np.split(visits, self._starts[:-1])
        between = np.convolve(between / max(between.sum(), 1.0), tuning.SPREADING)[2:-2]
        share = np.sqrt(between * np.minimum(np.diff(self._z[0]) / self._scales, 0.5))
        demand = [(self._z[0], np.maximum(share * min(tuning.MOST_SHARE / (share.sum() or 1.0), 1.0), self._beside()))]
        return demand + [(z, np.sqrt((on[1:] + on[:-1]) / 2) * np.diff(z)) for z, on in zip(self._z[1:], on_levels)]

    def _beside(self) -> Array:
        """The share for where the boundary ends up beside a point, whose value then has no time to be smoothed."""
        nearest = np.full(len(self._z[0]) - 1, np.inf)
        for active in self._solving.split(self._solving.system.active):
            lines, gaps = np.nonzero(np.diff(active.reshape(-1, len(self._z[0])))[:, :-1])
            np.minimum.at(nearest, gaps, (self._along[:, gaps] + self._to_lines[:, lines]).min(axis=0))
        self._comm.Allreduce(MPI.IN_PLACE, nearest, MPI.MIN)
        weight = np.convolve(np.exp(-nearest / tuning.BESIDE**2), tuning.SPREADING)[2:-2] / max(tuning.SPREADING)
        return np.asarray(
            tuning.BESIDE_SHARE * np.minimum(weight, 1.0) * np.minimum(np.diff(self._z[0]) / self._scales, 0.5)
        )

    def save(self) -> list[float]:
        return list(self._comm.allreduce(self._visits).tolist())

    def restore(self, notes: list[float]) -> None:
        if self._comm.rank == 0:
            self._visits[:] = notes[: len(self._visits)]


def _some(count: int, most: int) -> Array:
    """Not every so many, which on a lattice of points could be all on one row."""
    return np.arange(count) if count <= most else np.random.default_rng(0).choice(count, most, replace=False)


@compiled
def _note(
    active: Array,
    distances: tuple[Array, Array, Array],
    entries: Array,
    shares: Array,
    rest: Array,
    reach: float,
    time: float,
    visits: Array,
) -> None:
    nearest, along, to_lines = distances
    lines, gaps = nearest.shape
    for j in range(lines):
        row = active[j * (gaps + 1) : (j + 1) * (gaps + 1)]
        for i in range(gaps - 1):  # the last node has the cut-off's own rule
            if row[i] != row[i + 1]:
                if np.isnan(nearest[j, i]):
                    nearest[j, i] = np.inf
                    for point in range(len(along)):
                        nearest[j, i] = min(nearest[j, i], along[point, i] + to_lines[point, j])
                weight = time * (np.exp(-nearest[j, i] / (4 * reach**2)) + FAR_BOUNDARY)
                visits[i] += weight * shares[j]
                for axis in range(len(entries)):
                    visits[entries[axis, j]] += weight * rest[axis, j]
