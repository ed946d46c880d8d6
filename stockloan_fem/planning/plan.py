"""Everything about a discretisation that stays the same as it is refined. Each later layer takes the part it needs."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.pde import sides
from stockloan_fem.pde.equation import Equation, Frame
from stockloan_fem.pde.regime import PDE
from stockloan_fem.planning import steadiness, timegrid, tuning
from stockloan_fem.planning.domain import Domain, make_domain
from stockloan_fem.planning.findings import Findings
from stockloan_fem.planning.method import Method, choose_method
from stockloan_fem.planning.request import Request
from stockloan_fem.planning.survey import Survey, is_discontinuous_at_a_kink
from stockloan_fem.problem import Array, Barrier, Problem, Regimes, Value, inspection, validation
from stockloan_fem.problem.numerics import Numerics
from stockloan_fem.problem.value_of import InnerValues
from stockloan_fem.runtime.backend import MPI, shared_comm


@dataclass(frozen=True, eq=False)
class Plan:
    request: Request
    domain: Domain
    pdes: Sequence[PDE]  # one for each regime
    method: Method
    time_grid: timegrid.TimeGrid

    @property
    def today(self) -> PDE:
        return self.pdes[self.request.regimes.index]

    def with_problem(self, problem: Problem) -> "Plan":
        """The same plan for a problem that differs slightly, so that the two errors cancel in a difference."""
        request = dataclasses.replace(self.request, problem=problem)
        pdes = _make_pdes(request, self.domain.findings.added_to(request.regimes), self.domain)
        return dataclasses.replace(self, request=request, pdes=pdes)

    def pdes_with_inner_values(self, inner_values: InnerValues) -> list[PDE]:
        """The `pdes` with the true values of their `ValueOf`s in place of the placeholders."""
        problems = tuple(inspection.with_inner_values(pde.equation.problem, inner_values) for pde in self.pdes)
        return _make_pdes(self.request, dataclasses.replace(self.request.regimes, problems=problems), self.domain)

    @functools.cached_property
    def inner(self) -> dict[int, "Plan"]:
        """The plans of the problems that a `ValueOf` reads, by the `id` of each. Problems that differ only in today's
        regime share one plan, as its solve gives all regimes."""
        reads, plans = self.request.inner_reads, dict[int, Plan]()
        for problem, _, _ in reads:
            if id(problem) not in plans:
                alike = [(other, x) for other, x, _ in reads if other is problem or _same_regimes(other, problem)]
                plan = _inner_plan(self, problem, [x for _, x in alike])
                plans |= {id(other): plan for other, _ in alike}
        return plans

    @functools.cached_property
    def read_out_of_reach(self) -> set[int]:
        """The keys of those `inner` problems that only give the value in a known region which no path reaches."""
        others = {id(problem) for problem, _, key in self.request.inner_reads if not key.endswith(": known")}
        return set() if self.domain.known_is_reached or self.method.numerics.fixed else set(self.inner) - others


def make_plan(request: Request, deviations: float = tuning.FIXED_DEVIATIONS) -> Plan:
    """Plan a solve. The domain reaches `deviations` standard deviations beyond the points, unless it is given."""
    numerics, horizon = request.horizon.settings(request.numerics), request.horizon
    for problem in request.regimes:
        validation.verify(problem, request.time, request.points)
    domain = make_domain(request, Findings(), deviations)
    if any(problem.scan or is_discontinuous_at_a_kink(problem, request.points) for problem in request.regimes):
        domain = _surveyed(request, domain, deviations)
    _refuse_too_small(request, domain)
    if numerics.damping is None and numerics.grading == "graded" and domain.findings.obstacle_is_discontinuous:
        numerics = dataclasses.replace(numerics, damping=tuning.DAMPING_AT_OBSTACLE_STEPS)
    pdes = _make_pdes(request, domain.regimes, domain)
    method = choose_method(numerics, request.degree, request.tolerance, domain, pdes)
    method = dataclasses.replace(method, **horizon.method_changes(pdes, domain.probes))  # type: ignore[arg-type]
    return Plan(request, domain, pdes, method, horizon.time_grid(_dated_grid(numerics, domain, pdes)))


def _surveyed(request: Request, domain: Domain, deviations: float) -> Domain:
    """The domain with the dates and kinks that a survey finds. Dates may widen it, and kinks may show more dates."""
    problem = request.regimes.today
    frame = domain.equation.frame if problem.barriers else Frame(tuple(state.growth for state in problem.states))
    survey = Survey(request, Equation(problem, request.time, frame), domain.grading.axes)

    def replanned() -> Domain:
        findings = survey.findings.affordable_for(request)
        return domain if findings == domain.findings else make_domain(request, findings, deviations)

    survey.scan_time()
    domain = replanned()
    survey.axes = domain.grading.axes
    if domain.is_tensor:
        survey.scan_states()
    if survey.findings.anchored:
        survey.scan_time()
    return replanned()


def _refuse_too_small(request: Request, domain: Domain) -> None:
    numerics, problem = request.numerics, request.problem
    automatic = numerics.domain is None and numerics.mesh is None
    cure = "use a linear coordinate" if automatic else "widen the domain or mesh"
    domain.refuse_outside(request.time, request.points, cure)
    if numerics.domain is not None and numerics.fixed:  # no estimate will show what the cut-off costs
        for state, ends in zip(problem.states, domain.ends):
            sides.refuse_cut_before_kinks(state, ends, domain.ends[:2][-1], problem.duration(0.0), "domain ")


def _make_pdes(request: Request, regimes: Regimes, domain: Domain) -> list[PDE]:
    """Each regime's equation on the domain, with the conditions on its sides and its dependence on time."""
    equations, probes = [domain.equation.for_problem(problem) for problem in regimes], domain.dense_probes
    near_zero = request.horizon.condition_near_zero(equations, domain.ends[0, 0]) if domain.ends[0, 0] > 0 else None
    pdes = []
    for equation, problem in zip(equations, regimes):
        timing = steadiness.timing(equation, probes, domain.findings.unsteady)
        is_steady = functools.partial(steadiness.is_steady, equation, probes)
        for t in timing.samples if problem.scan else ():
            if fault := validation.invalid_dynamics(problem, t, equation.to_states(t, probes)):
                raise InputError(fault)
        rule = sides.FicheraRule(equation, domain.samples, timing.samples, len(regimes) > 1, near_zero)
        pde = PDE(
            equation,
            [_with_facts_beyond(side, equation) for side in rule.sides(domain.ends, domain.ends_known, is_steady)],
            timing,
            is_steady(problem.cash_flow),
            all(map(is_steady, problem.obstacles.values())),
            *steadiness.affine_parts(equation, probes, timing),
        )
        request.horizon.verify(pde, domain.probes)
        pdes.append(pde)
    return pdes


def _with_facts_beyond(side: sides.Side, equation: Equation) -> sides.Side:
    if not callable(side.beyond):
        return side
    return dataclasses.replace(side, steady_beyond=steadiness.is_steady_everywhere(equation, side.beyond))


def _dated_grid(numerics: Numerics, domain: Domain, pdes: Sequence[PDE]) -> timegrid.DatedGrid:
    singular = any(pde.timing.continuous and _drift_is_singular(pde.equation, domain.probes) for pde in pdes)
    smooth = len(pdes) == 1 and not (numerics.fixed or domain.findings.obstacle_is_discontinuous)
    mild = steadiness.mild_dates(pdes[0], domain.probes) if smooth else []
    damping = None if numerics.fixed else _damping(domain)
    return timegrid.DatedGrid(domain.equation.problem, domain.equation.start, numerics, singular, mild, damping)


def _drift_is_singular(equation: Equation, probes: Array) -> bool:
    """Whether the drift blows up towards the valuation date, as the drift (S − A)/t of an average does."""
    now, soon = (np.abs(equation.drift(t, probes)).max() for t in equation.during(0.0, 0.02))
    return bool(now > tuning.SINGULAR_DRIFT * soon)


def _damping(domain: Domain) -> tuning.Damping | None:
    """The implicit steps for data that are rougher than a kink, as where the payoff meets a barrier's value."""
    states, findings = domain.equation.problem.states, domain.findings
    ends = [pair for state in states for pair in ((state.lower, state.at_lower), (state.upper, state.at_upper))]
    dirichlet = any(isinstance(side, Barrier) or (isinstance(side, Value) and math.isfinite(end)) for end, side in ends)
    damping = tuning.BEFORE_MOVES[len(states) > 1] if domain.grading.follows_paths else None
    if not (dirichlet or findings.discontinuities or findings.unaligned):
        return damping
    rough = tuning.AFTER_DISCONTINUITIES
    return dataclasses.replace(rough, after_dates=damping.after_dates) if damping else rough


def _same_regimes(first: Problem, second: Problem) -> bool:
    source, other = Regimes.of(first).source, Regimes.of(second).source
    try:
        return source is not None and bool(source == other)
    except ValueError:  # a user's class may hold arrays, which cannot be compared
        return False


def _inner_plan(outer: Plan, problem: Problem, read_at: list[Array]) -> Plan:
    """The plan for a `ValueOf`'s problem on a single rank, for all the states at which the `outer` problem reads it."""
    request, dim = outer.request, len(outer.request.points)
    if len(problem.states) != dim or problem.maturity < request.problem.maturity:
        raise InputError("the problem in ValueOf must have the same states as the one that reads it, and end no sooner")
    if any(len(x) != dim for x in read_at):
        raise InputError(f"ValueOf must be given all its states: {', '.join(state.name for state in problem.states)}")
    points = [request.points, *(np.unique(x[:, np.isfinite(x).all(axis=0)], axis=1) for x in read_at)]
    for end in request.problem.barriers:
        points.append(np.vstack([np.full(request.points.shape[1], outer.domain.ends[0, end]), request.points[1:]]))
    within = np.unique(np.clip(np.hstack(points), problem.ends[:, :1], problem.ends[:, 1:]), axis=1)
    # An explicit scheme's steps were chosen for the outer mesh, and need not be stable on this one.
    free = dataclasses.replace(request.numerics, cells=None, steps=None, mesh=None, domain=None, theta=0.5)
    numerics = dataclasses.replace(free, degree=request.degree, theta=max(request.numerics.theta, 0.5))
    if outer.method.time_scheme == "theta":
        numerics = dataclasses.replace(numerics, time_scheme="theta")
    inner = Request(problem, within, request.time, numerics, shared_comm(MPI.COMM_SELF))
    return make_plan(inner, tuning.MOST_DEVIATIONS)
