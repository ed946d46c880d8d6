"""Everything about a discretisation that stays the same as it is refined."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np

from stockloan_fem import validation
from stockloan_fem.discretisation import frame, sides, timegrid
from stockloan_fem.discretisation.axis import Axis, Stretch
from stockloan_fem.discretisation.equation import NEAR_INFINITY, Equation, straighten
from stockloan_fem.discretisation.grading import Grading
from stockloan_fem.discretisation.space import Space
from stockloan_fem.discretisation.survey import Findings, Survey
from stockloan_fem.errors import InputError
from stockloan_fem.numerics import Numerics
from stockloan_fem.problem import Array, Extrapolate, Problem

# Implicit steps after each date where an obstacle jumps. Crank–Nicolson's ripples would lift the value off it.
DAMPING_AT_BARRIERS = 4


class Layout:
    """The coordinates, domain, grading, side conditions and kind of transport."""

    def __init__(
        self,
        problem: Problem,
        points: Array,
        start: float,
        numerics: Numerics,
        comm: Any,
        deviations: float = 5.0,
    ) -> None:
        self.problem, self.points, self.numerics, self.comm = problem, points, numerics, comm
        #: The problem as the user gave it. `problem` has the survey's findings among its hints.
        self.given = problem
        self.dim = dim = len(problem.states)
        self.degree = numerics.degree or (1 if numerics.scheme == "fitted-volume" else 2 if numerics.fixed else 4)
        self._refuse_misfits()
        validation.verify(problem, start, points)
        self.read: Space | None = None
        self.findings = Findings()
        self._plan(start, deviations)
        if problem.scan:
            self._survey(start, deviations)
        problem, plain = self.problem, Equation(self.problem, start, None, self.frame.growth, self.frame.value_growth)
        automatic, perpetual = numerics.domain is None and numerics.mesh is None, problem.maturity == math.inf
        known = [automatic and state.known is not None for state in problem.states]
        #: The level of each state above which the value is known, in mesh coordinates.
        self.known = np.where(known, [row[-1] for row in self.samples], np.inf)
        self.refuse_outside(start, points, "use a linear coordinate" if automatic else "widen the domain or mesh")
        if numerics.domain is not None and numerics.fixed:  # no estimate will show what the cut-off costs
            for state, ends in zip(self.given.states, self.ends):
                try:
                    sides.refuse_short(state, ends, self.ends[-1], problem.maturity)
                except InputError as error:
                    raise InputError(f"domain {error}") from error
        self.probes = np.array(np.meshgrid(*self.samples)).reshape(dim, -1)
        self.varies = self.equation.varies(self.probes)
        data = [given for given in (problem.cash_flow, problem.lower, problem.upper) if given is not None]
        if perpetual and (self.varies or not all(self.equation.data_is_steady(given, self.probes) for given in data)):
            raise InputError(
                "a perpetual problem must not change with time, but for the states' growth: give a maturity"
            )
        self.sides = sides.conditions(self.equation, self.ends, self.samples, known)
        #: The states whose diffusion vanishes steeply on their lower side.
        self.rough = [
            axis
            for axis, state in enumerate(problem.states)
            if self.ends[axis, 0] == state.lower
            and 0 < sides.vanishing_power(plain, axis, points[:, :1], self.sizes[axis]) < sides.ROUGH
        ]
        times = start + (problem.maturity - start) * np.array([0.02, 0.5, 0.98]) if self.varies else [start]
        diffuses = np.any([np.einsum("iin->in", self.equation.diffusion(t, self.probes)) for t in times], axis=(0, 2))
        self.degenerate = dim == 2 and not diffuses[1]
        speeds = [np.abs(self.equation.drift(t, self.probes)).max() for t in (start, times[0])]
        #: Whether the drift blows up at the valuation date, as that of an average does where it begins.
        self.singular_start = bool(speeds[0] > 100 * speeds[1])
        self.transport = self._transport(bool(diffuses.all()))

    def _plan(self, start: float, deviations: float) -> None:
        """The frame, the domain and the grading, from the hints that the problem has so far."""
        problem, numerics = self.problem, self.numerics
        self.sizes = np.array(
            [
                max(abs(v) for v in (*row, *(k for k in state.kinks[:8] if not callable(k)))) or 1.0
                for row, state in zip(self.points, problem.states)
            ]
        )
        coordinates = [state.coordinate for state in problem.states]
        coordinates[0] = numerics.coordinate or coordinates[0]
        automatic = numerics.domain is None and numerics.mesh is None
        self.frame = frame.still(problem)
        if automatic or problem.maturity == math.inf:
            self.frame = frame.choose(problem, start, self.sizes, self.findings.anchored)
        if automatic and self.dim == 2 and not (numerics.fixed or self.findings.anchored):
            self.frame = frame.following_the_first_state(problem, start, self.points) or self.frame
        self.equation = Equation(problem, start, coordinates, self.frame.growth, self.frame.value_growth)
        self._decays = sides.decay(self.equation, self.sizes[0]) is not None
        if self._decays and numerics.mesh is not None:
            raise InputError("mesh does not suit this perpetual contract, which needs a cut-off near zero: give cells")
        if numerics.mesh is not None:
            from stockloan_fem.discretisation.unstructured import read_mesh

            self.read = self.read or read_mesh(self.comm, numerics.mesh, problem, self.degree)
            self.ends = self.read.box.copy()
            self.samples = [np.linspace(low, high, 9) for low, high in self.ends]
            return
        plain = Equation(problem, start, None, self.frame.growth, self.frame.value_growth)
        known = [automatic and state.known is not None for state in problem.states]
        may_lean = automatic and numerics.grading == "graded" and not self.equation.curved
        may_lean = may_lean and not self.findings.kinks
        self.grading = Grading(plain, self.points, self._given(coordinates, known), deviations, may_lean, self.findings)
        self.ends = np.array([axis.ends for axis in self.grading.axes])
        self.samples = [straighten(kind, axis.graded(0.7)) for kind, axis in zip(coordinates, self.grading.axes)]
        self.samples = [row if len(row) > 3 else np.linspace(row[0], row[-1], 5) for row in self.samples]

    def _survey(self, start: float, deviations: float) -> None:
        """Plan again with what the hints left out. Dates may widen the domain, and kinks may show more dates."""
        numerics = self.numerics
        survey = Survey(self.given, self.points, start, self._spans(), thorough=not numerics.fixed)
        survey.scan_time()
        if survey.findings.dates:
            self._adopt(survey.findings, start, deviations)
            survey.axes = self._spans()
        if self.read is None:
            survey.scan_states()
        if survey.findings.anchored:
            survey.scan_time()
        self._adopt(survey.findings, start, deviations)
        if numerics.damping is None and numerics.grading == "graded" and self.findings.obstacle_jumps:
            self.numerics = dataclasses.replace(numerics, damping=DAMPING_AT_BARRIERS)

    def _adopt(self, findings: Findings, start: float, deviations: float) -> None:
        """A fixed discretisation takes only what it has the steps and the cells for."""
        numerics, findings = self.numerics, copy.deepcopy(findings)
        if numerics.steps is not None:
            if numerics.steps < 2 * (len(timegrid.dates(self.given, start)) + len(findings.dates)):
                findings.dates = []
            for axis, (state, cells) in enumerate(zip(self.given.states, numerics.cells or ())):
                if numerics.grading == "uniform" or cells < 2 * (len(state.kinks) + len(findings.kinks.get(axis, ()))):
                    findings.kinks.pop(axis, None)
                    findings.jumps.pop(axis, None)
        elif numerics.grading == "uniform" and findings.jumps:
            findings.stray["a function on a uniform mesh"], findings.jumps = 1.0, {}
        changed, self.findings = findings != self.findings, findings
        if changed:
            self.problem = findings.added_to(self.given)
            self._plan(start, deviations)

    def _spans(self) -> list[Axis]:
        if self.read is None:
            return self.grading.axes
        return [Axis(Stretch(low, high - low), [], (low, high), [(low, 1.0)]) for low, high in self.ends]

    def jumps(self) -> dict[int, Array]:
        """Where the data jump along each state, in mesh coordinates."""
        horizon = self.problem.maturity - self.equation.start
        back = np.exp(-self.equation.growth[:, 0] * (horizon if horizon < math.inf else 0.0))
        return {
            axis: straighten(self.equation.coordinates[axis], back[axis] * np.array(places))
            for axis, places in self.findings.jumps.items()
        }

    def _refuse_misfits(self) -> None:
        numerics, dim = self.numerics, self.dim
        for key in ("cells", "domain"):
            if (given := getattr(numerics, key)) is not None and len(given) != dim:
                names = ", ".join(state.name for state in self.problem.states)
                raise InputError(f"{key} has {len(given)} entries: give one for each state ({names})")
        if dim == 2 and numerics.scheme == "fitted-volume":
            raise InputError('scheme = "fitted-volume" is for one state only: use "finite-element"')
        if numerics.coordinate not in (None, "linear") and self.problem.states[0].lower < 0:
            raise InputError(f"coordinate = {numerics.coordinate!r} needs a state that is never negative")
        if self.problem.maturity == math.inf and (
            numerics.theta != 0.5 or numerics.transport not in (None, "galerkin")
        ):
            raise InputError("a perpetual contract is a steady state, which takes no theta or transport: drop them")

    def _given(self, coordinates: list[str], known: list[bool]) -> Array:
        """For each state the ends that are not ours to choose, and whether the upper one is exact."""
        rows, horizon = [], self.problem.maturity - self.equation.start
        for axis, state in enumerate(self.problem.states):
            free_low = state.lower == -math.inf or (coordinates[axis] == "log" and state.lower == 0) or self._decays
            low, high = (
                math.nan if free_low else state.lower,
                state.upper if state.upper < math.inf else math.nan,
            )
            if known[axis] and state.known:
                high = state.known.above * (math.exp(-state.growth * horizon) if horizon < math.inf else 1.0)
            if self.numerics.domain is not None:
                entry = self.numerics.domain[axis]
                low, high = entry if isinstance(entry, tuple) else (low, entry)
                low = math.nan if self._decays and low == 0 else low
                least = state.lower if math.isnan(low) else low
                fits = state.lower <= least < high <= state.upper and (
                    high < math.inf or coordinates[axis] == "bounded"
                )
                if not fits or (coordinates[axis] == "log" and low == 0):
                    raise InputError(
                        f"domain has {entry} for {state.name}: give finite ends within {state.lower:g} to "
                        f"{state.upper:g}, and above 0 for a log coordinate"
                    )
                high = min(high, NEAR_INFINITY) if coordinates[axis] == "bounded" else high
            rows.append([low, high, known[axis] or (coordinates[axis] == "bounded" and high == NEAR_INFINITY)])
        return np.array(rows)

    def _transport(self, all_diffuse: bool) -> str:
        numerics = self.numerics
        may_split = self.degenerate and numerics.quadrature == "lobatto" and numerics.mesh is None
        if numerics.transport == "split" and not may_split:
            raise InputError(
                'transport = "split" needs a second state without diffusion, Lobatto quadrature and no mesh '
                'file: use "characteristics"'
            )
        if numerics.transport is not None:
            return numerics.transport
        if numerics.scheme == "fitted-volume" or self.problem.maturity == math.inf:
            return "galerkin"
        if may_split and (not numerics.fixed or self.grading.slope):
            return "split"
        return "characteristics" if self.frame.swept or (self.dim == 2 and not all_diffuse) else "galerkin"

    @property
    def in_lines(self) -> bool:
        """Whether a step is only banded solves, which cost far less than a sparse factorisation."""
        lumped = self.numerics.quadrature == "lobatto" and self.numerics.mesh is None
        coupled = any(isinstance(side.condition, Extrapolate) for side in self.sides)
        return not coupled and (self.dim == 1 or (lumped and self.degenerate and self.transport != "galerkin"))

    def refuse_outside(self, t: float, x: Array, cure: str) -> None:
        y, box = self.equation.to_mesh(t, x), np.array([row[[0, -1]] for row in self.samples])
        slack = 1e-12 * np.abs(box)
        box[0, 0] = -np.inf if self._decays else box[0, 0]  # the value is nearly zero there, and goes on to zero
        outside = (y < (box - slack)[:, :1]) | (y > (box + slack)[:, 1:])
        if (where := np.argwhere(outside & ~(y >= self.known[:, None]).any(axis=0))).size:
            axis, point = where[0]
            low, high = self.equation.to_states(t, box)[axis]
            name = self.problem.states[axis].name
            raise InputError(f"at: {name} = {x[axis, point]:g} is outside the domain, {low:g} to {high:g}: {cure}")

    @property
    def is_cut(self) -> bool:
        return any(tuple(axis.breaks[[0, -1]]) != axis.ends for axis in self.grading.axes)

    def with_problem(self, problem: Problem) -> "Layout":
        """The same layout for a problem that differs slightly, so that the two errors cancel in a difference."""
        other, equation = copy.copy(self), self.equation
        other.given, problem = problem, self.findings.added_to(problem)
        other.problem = problem
        other.equation = Equation(
            problem, equation.start, equation.coordinates, self.frame.growth, self.frame.value_growth
        )
        other.varies = other.equation.varies(self.probes)
        other.sides = sides.conditions(other.equation, self.ends, self.samples, list(np.isfinite(self.known)))
        return other
