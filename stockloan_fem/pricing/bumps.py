"""The slope of one level's solution in a parameter, by differences that never step across the exercise boundary."""

from typing import NamedTuple

import numpy as np

from stockloan_fem.evaluation import edges, greeks
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.pricing.report import Reader
from stockloan_fem.problem import Array, Bound, expressions
from stockloan_fem.stepping.marching import Solved

NEAR = 10.0  # spans of a bridge from the boundary, within which the gap is still about a square


class Bump(NamedTuple):
    """The changes in the parameter, each with the solution there."""

    below: tuple[float, Snapshot]
    above: tuple[float, Snapshot]


class Derivative:
    """At a reader's places. `own` is the level's slope, and `held` carries that of holding past the boundary."""

    def __init__(self, bump: Bump, solved: Solved, reader: Reader) -> None:
        self._bump, self._snapshot, x = bump, solved.snapshot, reader.x
        reading = reader.reading(solved)
        self.own = self._on_one_side(x, reading)
        self.held, self.bridged = self.own.copy(), np.zeros(x.shape[1], bool)
        for bound in () if self._snapshot.eventful else self._snapshot.problem.obstacles:
            self._meet_obstacle(x, reading, bound)

    def _on_one_side(self, x: Array, reading: greeks.Reading) -> Array:
        """A central difference, but one-sided where only one of the two solutions decides as this one does."""
        ends = []
        for change, snapshot in self._bump:
            moved = greeks.read(snapshot, x, greeks=False)
            ends.append((change, moved.jet.value, (moved.exercise == reading.exercise) & bool(change)))
        (down, low, low_agrees), (up, high, high_agrees) = ends
        skip_low, skip_high = high_agrees & ~low_agrees, low_agrees & ~high_agrees
        rise = np.where(skip_high, reading.jet.value, high) - np.where(skip_low, reading.jet.value, low)
        return np.asarray(rise / (np.where(skip_high, 0.0, up) - np.where(skip_low, 0.0, down)))

    def _meet_obstacle(self, x: Array, reading: greeks.Reading, bound: Bound) -> None:
        snapshot = self._snapshot
        edge = edges.nearest(snapshot, x, bound)
        edge[edges.at_a_corner(snapshot, x, bound, edge)] = np.inf  # there the gap is no square
        span = self._span(x, edge, bound)
        if (near := np.flatnonzero(np.abs(x[0] - edge) < NEAR * span)).size:
            slope = self._of_obstacle(bound, x[:, near]) + self._of_gap(bound, x[:, near])
            self.held[near] = np.where(np.isfinite(slope), slope, self.held[near])
        bridge = edges.bridge(snapshot, x, bound, edge, span)
        if bridge.chosen.size:
            slope = self._of_obstacle(bound, x[:, bridge.chosen]) + bridge.across(self._of_gap(bound, bridge.piers))
            chosen = bridge.chosen[np.isfinite(slope)]
            self.held[chosen], self.bridged[chosen] = slope[np.isfinite(slope)], True
        obstacle = expressions.evaluate(snapshot.problem.obstacles[bound], snapshot.time, x)
        stopped = reading.exercise & (reading.jet.value == obstacle)
        self.own = np.where(stopped, self._of_obstacle(bound, x), np.where(reading.exercise, self.own, self.held))

    def _span(self, x: Array, edge: Array, bound: Bound) -> Array:
        """Past where either moved boundary lies, and clear of the nodes beside it."""
        found, span = np.isfinite(edge), np.zeros(len(edge))
        if found.any():
            on_edge = np.vstack([edge, *x[1:]])[:, found]
            shift = np.max(
                [np.abs(edges.nearest(moved, on_edge, bound) - on_edge[0]) for _, moved in self._bump], axis=0
            )
            span[found] = np.where(np.isfinite(shift), shift + edges.NODES * self._snapshot.spacing(on_edge), 0.0)
        return span

    def _of_gap(self, bound: Bound, x: Array) -> Array:
        """From the gap's root, which unlike the gap moves almost in step with the boundary. NaN where it closes."""
        (down, below), (up, above) = self._bump
        roots = []
        for snapshot in (below, self._snapshot, above):
            gap = bound.sign * (
                snapshot.surface(x) - expressions.evaluate(snapshot.problem.obstacles[bound], snapshot.time, x)
            )
            roots.append(np.sqrt(np.where((gap > 0) & np.isfinite(gap), gap, np.nan)))
        return np.asarray(bound.sign * 2 * roots[1] * (roots[2] - roots[0]) / (up - down))

    def _of_obstacle(self, bound: Bound, x: Array) -> Array:
        low, high = (expressions.evaluate(moved.problem.obstacles[bound], moved.time, x) for _, moved in self._bump)
        with np.errstate(invalid="ignore"):  # an obstacle is infinite where it does not apply
            return np.asarray((high - low) / (self._bump.above[0] - self._bump.below[0]))
