"""The figures at points, extrapolated from the levels, and estimates of their errors."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from stockloan_fem.adaptivity.estimate import Evidence, deviation, with_neighbours
from stockloan_fem.evaluation import edges, greeks
from stockloan_fem.planning import tuning
from stockloan_fem.problem import Array, Bound, events
from stockloan_fem.problem.points import Point
from stockloan_fem.stepping.marching import Part, Solved

type Figures = dict[str, Array]
type Figure = Callable[[Sequence[Part]], Array]  # one of them at a reader's places, from any levels

# A cut-off's error falls like a normal density, so each derivative gains about its distance in deviations.
STEEPNESS = 5.0
DELTAS = "delta", "delta2", "delta3"  # in each state


class Reader:
    """Reads each level once at the places `x`. Collective."""

    def __init__(self, x: Array) -> None:
        self.x = x
        self._readings: dict[Solved, greeks.Reading] = {}
        self._obstacles: list[greeks.Obstacle] = []

    def reading(self, solved: Solved) -> greeks.Reading:
        if solved not in self._readings:
            self._obstacles = self._obstacles or greeks.obstacles(solved.snapshot, self.x)
            self._readings[solved] = greeks.read(solved.snapshot, self.x, self._obstacles)
        return self._readings[solved]

    def extrapolate(self, parts: Sequence[Part], held: Callable[[Solved], Array], finest: Array) -> Array:
        """The weighted sum of what `held` gives, but `finest` where a level is exercised and has no such figure."""
        usable = ~self.reading(parts[-1][1]).exercise
        for _, solved in parts:
            usable &= ~self.reading(solved).exercise | self.reading(solved).bridged
        return np.where(usable, sum(weight * held(solved) for weight, solved in parts), finest)

    def greeks(self, parts: Sequence[Part]) -> Figures:
        finest, problem = self.reading(parts[-1][1]), parts[-1][1].snapshot.problem
        rows = self.extrapolate(parts, lambda solved: self.reading(solved).held.greeks(), finest.jet.greeks())
        found = dict(zip(("gamma", "theta", *DELTAS), rows))
        return found | {"gamma": np.maximum(found["gamma"], 0.0 if problem.convex else -np.inf)}

    def values(self, parts: Sequence[Part]) -> Array:
        finest, snapshot = self.reading(parts[-1][1]), parts[-1][1].snapshot
        value = np.asarray(sum(weight * self.reading(solved).jet.value for weight, solved in parts))
        value = events.admissible(snapshot.problem, events.reported_at(snapshot.problem, snapshot.time), self.x, value)
        value = np.where(finest.exercise, finest.jet.value, value)
        return snapshot.floored(value)


class Report:
    """The figures at the points `x`. With `evidence` those are the plan's points, and errors are estimated."""

    def __init__(self, parts: Sequence[Part], x: Array, evidence: Evidence | None = None) -> None:
        self.parts, self.evidence, self._x = parts, evidence, x
        self._plan, self._count = parts[-1][1].level.plan, x.shape[1]
        self._boundary = self._boundary_error = np.full(self._count, np.inf)
        self.figures: Figures = {}
        self.errors: Figures = {}
        if evidence is not None:
            self._locate_boundary(evidence)
            x = np.hstack([with_neighbours(self._plan.domain), self._across_boundary()])
        self.reader = Reader(x)
        self._add_greeks()

    def add(self, name: str, figure: Figure, steepness: Array | float, share: Array | float = 0.0) -> None:
        """`steepness` turns an error in the value into one in this Greek. A `share` of it is always in doubt."""
        answer, count = figure(self.parts), self._count
        self.figures[name] = answer[:count]
        if self.evidence is None:
            return
        exercise = self.reader.reading(self.parts[-1][1]).exercise
        error = np.where(exercise[:count], 0.0, steepness * self.evidence.unseen)
        error += ((share + 1e-9) * np.abs(answer))[:count]
        for first, second in self.evidence.comparisons:
            change = np.abs(figure(first) - figure(second))[: 3 * count].reshape(3, -1)
            agreed = self.reader.reading(first[-1][1]).exercise == self.reader.reading(second[-1][1]).exercise
            # A neighbour says nothing of a point on the other side of the boundary.
            alike = (agreed & ~exercise)[: 3 * count].reshape(3, -1) & ~exercise[:count]
            alike[0] = agreed[:count] | ~np.isfinite(self._boundary)
            error += np.where(alike, change, 0.0).max(axis=0)
        doubtful = self._doubtful()
        jumps = np.abs(answer[3 * count :].reshape(2, -1) - answer[doubtful]).max(axis=0)
        error[doubtful] = np.maximum(error[doubtful], jumps)
        self.errors[name] = error

    def points(self) -> list[Point]:
        x, count = self._x, self._count
        columns = {name: (row + 0.0).tolist() for name, row in self.figures.items()}
        columns["at"] = list(zip(*x.tolist())) if len(x) > 1 else x[0].tolist()
        columns["value"] = (self.reader.values(self.parts)[:count] + 0.0).tolist()
        columns["exercise"] = self.reader.reading(self.parts[-1][1]).exercise[:count].tolist()
        columns["error_estimate"] = [None] * count
        if self.evidence is not None:
            columns["error_estimate"] = self.evidence.estimates.tolist()
            rows = np.transpose(list(self.errors.values())).tolist()
            columns["greek_errors"] = [dict(zip(self.errors, row)) for row in rows]
            for name, row in (("boundary", self._boundary), ("boundary_error", self._boundary_error)):
                columns[name] = [v if found else None for v, found in zip(row.tolist(), np.isfinite(self._boundary))]
        return [Point(**dict(zip(columns, row))) for row in zip(*columns.values())]

    def _add_greeks(self) -> None:
        known: dict[tuple[Part, ...], Figures] = {}

        def read(name: str, parts: Sequence[Part]) -> Array:
            if tuple(parts) not in known:
                known[tuple(parts)] = self.reader.greeks(parts)
            return known[tuple(parts)][name]

        plan = self._plan
        slope = STEEPNESS / deviation(plan.domain) if self.evidence else 0.0
        years = min(max(plan.domain.equation.horizon, 1e-6), 30.0)
        steepness = {"delta": slope, "gamma": slope**2, "theta": STEEPNESS**2 / (2 * years)}
        steepness |= {name: STEEPNESS / size for name, size in zip(DELTAS[1:], plan.domain.sizes[1:])}
        for name, factor in steepness.items():
            # Theta's bridge is by far the widest.
            share = (
                edges.BRIDGE_ERROR * self.reader.reading(self.parts[-1][1]).bridged * (1.0 if name == "theta" else 0.01)
            )
            self.add(name, functools.partial(read, name), factor, share)

    def _locate_boundary(self, evidence: Evidence) -> None:
        """The finest level's, with the changes from the coarser ones as its error."""
        finest, x, reach = self.parts[-1][1].snapshot, self._x, deviation(self._plan.domain)
        others = {second[-1][1]: None for _, second in evidence.comparisons}
        for bound in Bound:
            if not finest.eventful and (
                bound not in finest.problem.obstacles or not edges.may_be_within(finest, x, bound, reach)
            ):
                continue
            edge = edges.nearest(finest, x, bound)
            closer = np.abs(edge - x[0]) < np.minimum(reach, np.abs(self._boundary - x[0]))
            if not closer.any():
                continue
            on_edge = np.vstack([edge, *x[1:]])[:, closer]
            # Two levels may agree by luck, as the place between two nodes is known only to a part of their distance.
            # And where the gap opens as a square, rounding in the value hides the first stretch of it.
            error = 1e-5 * reach[closer] + (0.0 if finest.eventful else 0.02 * finest.spacing(on_edge))
            for solved in others:
                error = error + np.abs(edges.nearest(solved.snapshot, on_edge, bound) - on_edge[0])
            self._boundary, self._boundary_error = np.where(closer, edge, self._boundary), self._boundary_error.copy()
            self._boundary_error[closer] = np.minimum(tuning.SAFETY * error, reach[closer])

    def _doubtful(self) -> Array:
        """The points that might lie on the other side of the boundary."""
        return np.flatnonzero(np.abs(self._x[0] - self._boundary) < 2 * self._boundary_error)

    def _across_boundary(self) -> Array:
        """Each doubtful point, moved both ways by as much as the boundary may be off."""
        doubtful = self._doubtful()
        places, error = np.tile(self._x[:, doubtful], 2), 2 * self._boundary_error[doubtful]
        places[0] = np.clip(places[0] + np.append(-error, error), *self._plan.domain.ends[0])
        return places
