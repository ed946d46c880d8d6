"""Where a problem is solved: the mesh's coordinates and motion, its ends, and its grading."""

import copy
import functools
import math

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.pde import frames, sides
from stockloan_fem.pde.equation import NEAR_INFINITY, Equation, straighten
from stockloan_fem.planning import tables, tuning
from stockloan_fem.planning.axis import Axis, Stretch
from stockloan_fem.planning.findings import Findings
from stockloan_fem.planning.grading import Ends, Grading
from stockloan_fem.planning.request import Request
from stockloan_fem.problem import Array, Problem, events
from stockloan_fem.spaces.space import Space

SIZED_BY = 8  # kinks: a table's many others say nothing more of a state's size


class Domain:
    """From the problem's hints and the survey's `findings`. With a user's `mesh` there is no `grading`."""

    def __init__(self, request: Request, findings: Findings, deviations: float, mesh: Space | None) -> None:
        self._request, self.findings, self.mesh = request, findings, mesh
        numerics, problem = request.numerics, findings.added_to(request.for_planning)
        if not numerics.fixed:
            problem = tables.thinned(problem, request.time, request.points, request.tolerance)
        self.automatic = numerics.domain is None and mesh is None
        #: The size of each state, against which small differences are taken.
        self.sizes = np.array(
            [
                max(np.abs([*row, *state.fixed_kinks[:SIZED_BY]])) or 1.0
                for row, state in zip(request.points, problem.states)
            ]
        )
        self.equation = self._moving(problem)
        #: Whether the mesh ends, along each state, where the problem states the value.
        self.ends_known = [self.automatic and state.known is not None for state in problem.states]
        self._decays = sides.decay(self.equation, self.sizes[0]) is not None
        self.grading: Grading | None = None
        if mesh is None:
            self._grade(deviations)
        elif self._decays:
            raise InputError("mesh does not suit this perpetual contract, which needs a cut-off near zero: give cells")
        else:
            for end, level in self._barrier_levels().items():
                if abs(mesh.box[0, end] - level) > 1e-9 * abs(level):
                    raise InputError(f"mesh has a side at {mesh.box[0, end]:g}: draw it on the barrier, at {level:g}")
            #: In the states at the valuation date.
            self.ends: Array = mesh.box.copy()
            #: A few places along each mesh coordinate, from end to end.
            self.samples = [np.linspace(low, high, 9) for low, high in self.ends]

    def _moving(self, problem: Problem) -> Equation:
        request = self._request
        coordinates = [state.coordinate for state in problem.states]
        coordinates[0] = request.numerics.coordinate or coordinates[0]
        stated = Equation(
            problem, request.time, frames.stated(problem, self.sizes) if self.automatic or problem.perpetual else None
        )
        frame, free = stated.frame, self.automatic and not (self.findings.anchored or problem.switching)
        if problem.barriers:
            frame = frames.following_the_barriers(problem, request.time, frame)
        elif free and stated.dim == 1:
            frame = frames.following_the_corner(stated, self.sizes)
        elif free and not request.numerics.fixed:
            frame = frames.following_the_first_state(stated, request.points)
        return Equation(problem, request.time, frame, coordinates)

    def _grade(self, deviations: float) -> None:
        equation, request = self.equation, self._request
        may_shear = (
            self.automatic
            and request.numerics.grading == "graded"
            and not (equation.curved or self.findings.kinks or equation.problem.barriers)
        )
        given = [self._given_ends(axis) for axis in range(equation.dim)]
        given[0] = self._at_barriers(given[0])
        accuracy = None if request.numerics.fixed else request.tolerance / equation.problem.scale
        self.grading = Grading(
            equation.linear(), request.points, given, deviations, may_shear, self.findings.barriers, accuracy
        )
        self.ends = np.array([axis.ends for axis in self.grading.axes])
        self.samples = []
        for kind, axis in zip(equation.coordinates, self.grading.axes):
            row = straighten(kind, axis.graded(tuning.PROBE_DENSITY))
            self.samples.append(row if len(row) > 3 else np.linspace(row[0], row[-1], 5))

    def _given_ends(self, axis: int) -> Ends:
        """Those that the state or the user fixes."""
        state, coordinate = self.equation.problem.states[axis], self.equation.coordinates[axis]
        low: float | None = state.lower
        if state.lower == -math.inf or (coordinate == "log" and state.lower == 0) or (self._decays and axis == 0):
            low = None
        if self.ends_known[axis] and state.known:
            return Ends(low, self.equation.from_maturity(axis, state.known.above), exact=True)
        if (domain := self._request.numerics.domain) is None:
            return Ends(low, state.upper if state.upper < math.inf else None)
        low, high = domain[axis] if isinstance(domain[axis], tuple) else (low, domain[axis])
        if self._decays and axis == low == 0:
            low = None
        fits = state.lower <= (state.lower if low is None else low) < high <= state.upper
        if not fits or (high == math.inf and coordinate != "bounded") or (coordinate == "log" and low == 0):
            raise InputError(
                f"domain has {domain[axis]} for {state.name}: give finite ends within {state.lower:g} to "
                f"{state.upper:g}, and above 0 for a log coordinate"
            )
        return (
            Ends(low, NEAR_INFINITY, exact=True)
            if coordinate == "bounded" and high >= NEAR_INFINITY
            else Ends(low, high)
        )

    def _barrier_levels(self) -> dict[int, float]:
        problem, start = self.equation.problem, self.equation.start
        return {end: barrier.at(events.inside(start, problem.maturity)) for end, barrier in problem.barriers.items()}

    def _at_barriers(self, ends: Ends) -> Ends:
        levels = self._barrier_levels()
        return Ends(levels.get(0, ends.low), levels.get(1, ends.high), ends.exact or 1 in levels, 0 in levels)

    @property
    def axes(self) -> list[Axis]:
        if self.grading is not None:
            return self.grading.axes
        return [Axis(Stretch(low, high - low), [], (low, high), [(low, 1.0)]) for low, high in self.ends]

    @property
    def smooth_width(self) -> float:
        return self.grading.smooth_width if self.grading else tuning.WIDEST_FEATURE

    @functools.cached_property
    def known(self) -> Array:
        """The level of each mesh coordinate above which the value is known, or infinity."""
        return np.where(self.ends_known, [row[-1] for row in self.samples], np.inf)

    @property
    def is_cut(self) -> bool:
        return any(tuple(axis.breaks[[0, -1]]) != axis.ends for axis in self.axes)

    def ending_at(self, box: Array) -> "Domain":
        """The same with other ends, in mesh coordinates."""
        other = copy.deepcopy(self, {id(shared): shared for shared in (self._request, self.equation)})
        other.ends = self.equation.to_states(self.equation.start, box)
        other.samples = [np.unique(np.clip([*row, *ends], *ends)) for row, ends in zip(self.samples, box)]
        for axis, (low, high) in zip(other.axes, other.ends):
            axis.ends = low, high
        return other

    def jumps(self) -> dict[int, Array]:
        """Where the data jump along each state, in mesh coordinates."""
        equation = self.equation
        return {
            axis: straighten(equation.coordinates[axis], equation.from_maturity(axis, np.array(places)))
            for axis, places in self.findings.jumps.items()
        }

    def refuse_outside(self, t: float, x: Array, cure: str) -> None:
        y, box = self.equation.to_mesh(t, x), np.array([(row[0], row[-1]) for row in self.samples])
        allowed = box + 1e-12 * np.abs(box) * [-1, 1]
        if self._decays:  # the value is nearly zero there, and goes on to zero
            allowed[0, 0] = -np.inf
        for end in self.equation.problem.barriers:
            allowed[0, end] = np.inf if end else -np.inf
        outside = (y < allowed[:, :1]) | (y > allowed[:, 1:])
        if outside.any() and (where := np.argwhere(outside & ~(y >= self.known[:, None]).any(axis=0))).size:
            axis, point = where[0]
            low, high = self.equation.to_states(t, box)[axis]
            name = self.equation.problem.states[axis].name
            raise InputError(f"at: {name} = {x[axis, point]:g} is outside the domain, {low:g} to {high:g}: {cure}")

    def refuse_short(self) -> None:
        """For a domain of the user's, where no estimate will show what the cut-off costs."""
        problem = self._request.problem
        for state, ends in zip(problem.states, self.ends):
            try:
                sides.refuse_short(state, ends, self.ends[:2][-1], problem.duration(0.0))
            except InputError as error:
                raise InputError(f"domain {error}") from error
