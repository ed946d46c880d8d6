"""Everything about a discretisation that stays the same as it is refined."""

import copy
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.pde import sides, timing
from stockloan_fem.pde.equation import Equation, Frame, diagonal, lattice
from stockloan_fem.planning import timegrid, tuning
from stockloan_fem.planning.domain import Domain
from stockloan_fem.planning.findings import Findings
from stockloan_fem.planning.request import Request
from stockloan_fem.planning.survey import Survey, jumps_at_a_kink
from stockloan_fem.problem import Array, Barrier, Extrapolate, Problem, Robin, Value, expressions, validation
from stockloan_fem.runtime.backend import user_chose_solver
from stockloan_fem.spaces.unstructured import read_mesh

# A block that has the matrix to itself stays on one rank, so a larger one is shared and left to PETSc.
LARGEST_BLOCK = 120_000  # unknowns
# By the states that the matrix joins. The factors of a volume fill in so fast that iteration soon wins.
LARGEST_FACTORED = math.inf, 1_000_000, 3000


def plan(request: Request, deviations: float = tuning.FIXED_DEVIATIONS) -> "Layout":
    """The domain reaches so many standard deviations, unless the user has given it."""
    problem, numerics = request.for_planning, request.numerics
    for regime in problem.regimes:
        validation.verify(regime, request.time, request.points)
    mesh = None if numerics.mesh is None else read_mesh(request.comm, numerics.mesh, problem, request.degree)
    domain = Domain(request, Findings(), deviations, mesh)
    if any(regime.scan or jumps_at_a_kink(regime, request.points) for regime in problem.regimes):
        domain = _surveyed(request, domain, deviations)
    cure = "use a linear coordinate" if domain.automatic else "widen the domain or mesh"
    domain.refuse_outside(request.time, request.points, cure)
    if numerics.domain is not None and numerics.fixed:
        domain.refuse_short()
    return Layout(request, domain)


def _surveyed(request: Request, domain: Domain, deviations: float) -> Domain:
    """Plan again with what the hints left out. Dates may widen the domain, and kinks may show more dates."""
    problem = request.for_planning
    frame = domain.equation.frame if problem.barriers else Frame(tuple(state.growth for state in problem.states))
    survey = Survey(Equation(problem, request.time, frame), request.points, domain.axes, request.numerics.steps)

    def replanned() -> Domain:
        findings = survey.findings.within_reach_of(request)
        return domain if findings == domain.findings else Domain(request, findings, deviations, domain.mesh)

    survey.scan_time()
    domain = replanned()
    survey.axes = domain.axes
    if domain.mesh is None:
        survey.scan_states()
    if survey.findings.anchored:
        survey.scan_time()
    return replanned()


def _has_discontinuities(domain: Domain) -> bool:
    """Whether the value may jump at maturity or on a date, as where the payoff meets a barrier's value."""
    states = domain.equation.problem.states
    sides = [pair for state in states for pair in ((state.lower, state.at_lower), (state.upper, state.at_upper))]
    given = any(isinstance(side, Barrier) or (isinstance(side, Value) and math.isfinite(end)) for end, side in sides)
    return given or bool(domain.findings.jumps or domain.findings.stray)


class Layout:
    """The domain with its sides' conditions, the kind of transport, and the rule for the time grid."""

    def __init__(self, request: Request, domain: Domain) -> None:
        self.request, self.domain, self.findings = request, domain, domain.findings
        self.points, self.comm, self.numerics, self.degree = (
            request.points,
            request.comm,
            request.numerics,
            request.degree,
        )
        self.dim, self.sizes = domain.equation.dim, domain.sizes
        if self.numerics.damping is None and self.numerics.grading == "graded" and self.findings.obstacle_jumps:
            self.numerics = dataclasses.replace(self.numerics, damping=tuning.DAMPING_AT_BARRIERS)
        #: A coarse lattice of places in mesh coordinates, at which the coefficients are examined.
        self.probes = lattice(domain.samples)
        self._pose(domain.equation)
        regimes = self.regimes
        #: The states whose diffusion vanishes steeply on their lower side.
        self.rough = [axis for axis in range(self.dim) if any(own._is_rough(axis) for own in regimes)]
        diffuses = np.any(
            [diagonal(own.equation.diffusion(t, self.probes)) for own in regimes for t in own.timing.samples],
            axis=(0, 2),
        )
        #: Whether a side's rows reach into the domain, or the jump integral is in the matrix: no bands are left then.
        self.extrapolates = any(isinstance(side.condition, Extrapolate) for own in regimes for side in own.sides)
        self.jumps_in_matrix = self.problem.perpetual and any(own._jumps_settle_slowly() for own in regimes)
        #: The states after the first that do not diffuse.
        self.degenerate = tuple(axis for axis in range(1, self.dim) if not diffuses[axis])
        self.transport = self._transport(bool(diffuses.all()))
        #: Those that are left to the characteristics altogether.
        self.advected = () if self.transport == "galerkin" else self.degenerate
        #: Whether the drift blows up at the valuation date, as that of an average does where it begins.
        self.singular_start = any(own._starts_singular() for own in regimes)
        mild = [] if self.numerics.fixed or self.findings.obstacle_jumps else self.timing.mild_dates()
        self.time_grid = timegrid.chosen(
            self.problem, request.time, self.numerics, self.singular_start, mild, self._damping()
        )
        self._regimes: list[Layout] = []  # they were copied before these decisions, which hold for all of them

    def _pose(self, equation: Equation) -> None:
        #: `problem` has the survey's findings among its hints, unlike the request's.
        self.equation, self.problem = equation, equation.problem
        robin = [
            side.a
            for state in self.problem.states
            for side in (state.at_lower, state.at_upper)
            if isinstance(side, Robin)
        ]
        unsteady = self.findings.unsteady or bool(robin and (equation.moving or expressions.uses_time(robin)))
        self.timing = timing.Timing(equation, self.probes, unsteady)
        #: The layouts of the other problems whose values this one reads, once they have been planned.
        self.inner: dict[int, Layout] = {}
        self._regimes = []
        #: What the characteristics have found of their velocity, by the mesh's ends and the coefficients' epoch.
        self.affine_velocities: dict[bytes, dict[float, Array | None]] = {}
        data = [self.problem.cash_flow, *self.problem.obstacles.values()]
        if self.problem.perpetual and not (
            self.timing.constant and timing.data_are_steady(equation, data, self.probes)
        ):
            raise InputError(
                "a perpetual problem must not change with time, but for the states' growth: give a maturity"
            )
        for t in self.timing.samples if self.problem.scan else ():
            if fault := validation.invalid_dynamics(self.problem, t, equation.to_states(t, self.probes)):
                raise InputError(fault)
        domain = self.domain
        self.sides: list[sides.Side] = sides.classify(
            equation, domain.ends, domain.samples, domain.ends_known, self.timing.samples
        )

    def _damping(self) -> tuning.Damping | None:
        """For a run to a tolerance whose data are rougher than a kink. Otherwise the settings say."""
        if self.numerics.fixed:
            return None
        moves = self.domain.grading is not None and self.domain.grading.follows_events
        damping = tuning.BEFORE_MOVES[self.dim > 1] if moves else None
        if not _has_discontinuities(self.domain):
            return damping
        rough = tuning.AFTER_DISCONTINUITIES
        return dataclasses.replace(rough, after_dates=damping.after_dates) if damping else rough

    def _is_rough(self, axis: int) -> bool:
        if self.domain.ends[axis, 0] != self.problem.states[axis].lower:
            return False
        return (
            0 < sides.vanishing_power(self.equation.linear(), axis, self.points[:, :1], self.sizes[axis]) < tuning.ROUGH
        )

    def _jumps_settle_slowly(self) -> bool:
        """A steady state's fixed point for the jumps contracts by λ/(λ + c). On an interval the matrix is cheaper at
        any rate, and with more states it fills in, so that a fast contraction is better."""
        if not self.problem.jumps:
            return False
        intensity, discount = (
            f(self.equation.start, self.probes) for f in (self.equation.intensity, self.equation.discount)
        )
        return self.dim == 1 or bool((intensity > tuning.SLOW_CONTRACTION * (intensity + discount)).any())

    def _starts_singular(self) -> bool:
        if not self.timing.varies:
            return False
        now, soon = (np.abs(self.equation.drift(t, self.probes)).max() for t in self.equation.during(0.0, 0.02))
        return bool(now > tuning.SINGULAR_DRIFT * soon)

    def _transport(self, all_diffuse: bool) -> str:
        numerics, grading = self.numerics, self.domain.grading
        may_split = self.degenerate and numerics.quadrature == "lobatto" and grading is not None
        if numerics.transport == "split" and not may_split:
            raise InputError(
                'transport = "split" needs a second state without diffusion, Lobatto quadrature and no mesh '
                'file: use "characteristics"'
            )
        if numerics.transport is not None:
            return numerics.transport
        if numerics.scheme == "fitted-volume" or self.problem.perpetual:
            return "galerkin"
        if may_split and grading and (not numerics.fixed or grading.shear or self.dim - len(self.degenerate) > 1):
            return "split"
        convection_dominated = self.equation.frame.convection_dominated
        if grading and (grading.peclet or grading.is_advected):  # the cells follow the fronts, so it has looked closer
            convection_dominated = grading.is_advected
        convection_dominated |= self.dim > 1 and not all_diffuse
        return "characteristics" if convection_dominated else "galerkin"

    @property
    def unresolved(self) -> dict[str, float]:
        """Errors that no level will remove, as parts of the problem's scale, by their cause."""
        found = {
            f"{name}, which has too many jumps or corners to follow: smooth it": size
            for name, size in self.findings.crowded.items()
        }
        if (grading := self.domain.grading) and grading.singular_error:
            cause = "a side from which the value rises as a small power of the distance: ask for less"
            found[cause] = grading.singular_error
        return found

    @property
    def sliced_along(self) -> tuple[int, ...]:
        """The states along which the matrix has no entries."""
        return self.advected if self.numerics.quadrature == "lobatto" and self.domain.mesh is None else ()

    def block_width(self, cells: Sequence[int]) -> int | None:
        """The unknowns across a block's narrow side, if a step on so many cells falls into blocks.

        Each settles its active set on its own, which costs far less than factoring the whole matrix again.
        """
        if self.domain.mesh is not None or user_chose_solver() or self.extrapolates or self.jumps_in_matrix:
            return None
        nodes = sorted(self.degree * count + 1 for axis, count in enumerate(cells) if axis not in self.sliced_along)
        across = len(self.problem.regimes) * math.prod(nodes[:-1])
        small = across * nodes[-1] <= LARGEST_BLOCK and not self.too_large_to_factor(across * nodes[-1])
        return across if len(nodes) == 1 or self.sliced_along or small else None

    def too_large_to_factor(self, unknowns: int) -> bool:
        return unknowns > LARGEST_FACTORED[self.dim - len(self.sliced_along) - 1]

    @property
    def regimes(self) -> list["Layout"]:
        """The same layout for each of the values that are solved together."""
        if (switching := self.request.problem.switching) is None:
            return [self]
        if not self._regimes:
            every = range(len(switching.problems))
            self._regimes = [self.with_problem(switching.in_regime(index)) for index in every]
        return self._regimes

    def with_problem(self, problem: Problem) -> "Layout":
        """The same layout for a problem that differs slightly, so that the two errors cancel in a difference."""
        request = dataclasses.replace(self.request, problem=problem)  # which translates any UFL
        other = self.posed(self.findings.added_to(request.for_planning))
        other.request = request
        return other

    def posed(self, problem: Problem) -> "Layout":
        """The same layout for a problem that already has the findings among its hints."""
        other, equation = copy.copy(self), self.equation
        other._pose(Equation(problem, equation.start, equation.frame, equation.coordinates))
        return other
