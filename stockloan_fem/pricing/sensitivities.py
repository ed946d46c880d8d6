"""Vega and rho: which parameter is bumped and how far, and refinement until their error estimates are small."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.adaptivity.estimate import Estimate
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.evaluation import boundary, smooth_pasting
from stockloan_fem.evaluation.snapshot import Snapshot, with_first_state
from stockloan_fem.markets.market import parameter_of, shifted
from stockloan_fem.planning.memory import TooLarge
from stockloan_fem.pricing.bumps import Bumps, ParameterDerivative
from stockloan_fem.pricing.report import DELTAS, STEEPNESS, Report
from stockloan_fem.problem import Array, Problem, derivatives, inspection
from stockloan_fem.runtime import interrupts
from stockloan_fem.stepping.marching import Budget, OutOfTime, Runner, Solved, WeightedLevel
from stockloan_fem.stepping.stepper import Stepper

PARAMETERS = {"vega": "volatility", "rho": "rate"}
RELATIVE_AIM, ABSOLUTE_AIM = 5e-3, 1e-4  # for an error estimate, as fractions of the Greek and of the problem's scale
FURTHER_LEVELS = (3, 1, 0)  # at most, by the number of states
STEP = 0.015  # as a fraction of the range over which the value is smooth in the parameter
LEAST_RANGE = 1e-5  # a lower limit on that range, since a smaller step would amplify rounding


class Sensitivities:
    """Adds vega and rho to a report, if they are among the Greeks in `names`."""

    def __init__(self, contract: Any, market: Any, problem: Problem, names: Sequence[str]) -> None:
        names = [names] if isinstance(names, str) else checks.sequence("greeks", names, '["vega", "rho"]')
        names = [checks.choice("greeks", name, (*PARAMETERS, "delta", "gamma", "theta")) for name in names]
        self.names = [name for name in dict.fromkeys(names) if name in PARAMETERS]
        self._contract, self._market = contract, market
        self._deltas = {name: self._equal_delta(name, problem) for name in self.names}
        self._bumped = [name for name in self.names if self._deltas[name] is None]
        self._steps: dict[str, tuple[float, float]] = {}  # downwards and upwards
        self._work = 0.0  # of the level on which those steps are taken unscaled
        self._bumps: dict[Solved, dict[str, Bumps]] = {}

    def _equal_delta(self, name: str, problem: Problem) -> str | None:
        """The name of the delta that equals this Greek if the parameter is a state, or None if the market has it."""
        market, key = self._market, PARAMETERS[name]
        if not dataclasses.is_dataclass(market) or isinstance(market, type):
            raise InputError(f"greeks: {name} needs a contract and a market, as a Problem has no parameters")
        states = [state.name for state in problem.states]
        if name == "rho" and getattr(market, "rate_state", None) in states:
            return DELTAS[states.index(market.rate_state)]  # type: ignore[attr-defined]
        if parameter_of(market, key) is None:
            cure = ", or name the state that is the rate in its `rate_state`" if name == "rho" else ""
            raise InputError(
                f"greeks: {name} is the slope in the market's `{key}`, and {type(market).__name__} has no such "
                f"number: give it a field of that name{cure}"
            )
        return None

    def refine(self, estimates: Iterator[Estimate], x: Array, run: Runner, budget: Budget) -> tuple[Estimate, Report]:
        """The first of the ever finer `estimates` whose Greeks are accurate enough, or the last within the limits."""
        estimate = next(estimates)
        report = Report(estimate.parts, x, estimate)
        self.add_to(report, run, budget)
        finer = itertools.islice(estimates, FURTHER_LEVELS[len(x) - 1])
        with contextlib.suppress(OutOfTime, SolveError, TooLarge):  # the last answer stands, with its estimates
            while not self._accurate_enough(report) and (trial := next(finer, None)):
                better = Report(trial.parts, x, trial)
                if not self.add_to(better, run, budget):
                    break
                estimate, report = trial, better
        return estimate, report

    def add_to(self, report: Report, run: Runner, budget: Budget | None = None) -> bool:
        """Return whether there was time to bump every level. If not, the Greeks come from the coarser levels."""
        pairs = report.estimate.comparisons if report.estimate else []
        levels = sorted(
            dict.fromkeys(s for parts in (report.parts, *itertools.chain(*pairs)) for _, s in parts), key=_work
        )
        if self._bumped and not self._steps:
            self._steps = {name: self._choose_steps(name, report) for name in self._bumped}
            self._work = _work(report.finest)
        with contextlib.suppress(OutOfTime):
            for solved in levels if self._bumped else ():
                if solved not in self._bumps:
                    self._bumps[solved] = self._solve_bumped(solved, run, budget if self._bumps else None)
        done = [solved for solved in levels if solved in self._bumps]
        self._bumps = {solved: self._bumps[solved] for solved in done}
        for name in self.names:
            if delta := self._deltas[name]:
                report.figures[name] = report.figures[delta]
                report.errors |= {name: report.errors[delta]} if report.estimate else {}
            elif done == levels:
                self._add_extrapolated(name, report, levels)
            elif done:
                self._add_from_coarser(name, report, done)
        return done == levels

    def _derivative(self, name: str, report: Report, solved: Solved) -> ParameterDerivative:
        return ParameterDerivative(self._bumps[solved][name], solved.snapshot, report.x, report.on_level(solved))

    def _add_extrapolated(self, name: str, report: Report, levels: list[Solved]) -> None:
        found = {solved: self._derivative(name, report, solved) for solved in levels}

        def extrapolated(parts: Sequence[WeightedLevel]) -> Array:
            return report.extrapolate(parts, lambda solved: found[solved].continuation, found[parts[-1][1]].slope)[None]

        # A central difference has a relative error of about STEP², which the mesh's error may cancel between levels.
        relative = STEP**2 + smooth_pasting.INTERPOLATION_ERROR * found[report.finest].interpolated
        report.add({name: STEEPNESS**2 * STEP / max(self._steps[name])}, extrapolated, relative)

    def _add_from_coarser(self, name: str, report: Report, levels: list[Solved]) -> None:
        assert report.estimate is not None
        count, scale = len(report.estimate.errors), report.finest.snapshot.problem.scale
        *coarser, last = (self._derivative(name, report, solved).slope[:count] for solved in levels[-2:])
        error = np.abs(last - coarser[0]) + 0.05 * np.abs(last) if coarser else np.abs(last)
        report.figures[name], report.errors[name] = last, error + ABSOLUTE_AIM * scale

    def _accurate_enough(self, report: Report) -> bool:
        floor = ABSOLUTE_AIM * report.finest.snapshot.problem.scale
        return all((report.errors[n] <= RELATIVE_AIM * np.abs(report.figures[n]) + floor).all() for n in self._bumped)

    def _solve_bumped(self, solved: Solved, run: Runner, budget: Budget | None) -> dict[str, Bumps]:
        """Solve again on the same mesh, so that the discretisation error cancels. The step shrinks on finer levels,
        so that the changes between levels show its truncation error too."""
        factor = min((self._work / _work(solved)) ** 0.25, 3.0)

        def solve(name: str, change: float) -> tuple[float, Snapshot]:
            problem, change = self._bump(name, change)
            level = dataclasses.replace(solved.level, plan=solved.level.plan.with_problem(problem))
            with interrupts.checked_by(budget) if budget else contextlib.nullcontext():
                return change, run(Stepper(level), [budget] if budget else []).snapshot

        return {
            name: [solve(name, -down * factor), solve(name, up * factor)] for name, (down, up) in self._steps.items()
        }

    def _bump(self, name: str, change: float) -> tuple[Problem, float]:
        """The problem with the parameter changed, and the change that was made."""
        try:
            market = shifted(self._market, PARAMETERS[name], change)
        except InputError:  # at the end of the parameter's range the difference is one-sided
            market, change = self._market, 0.0
        return self._contract.problem(market), change

    def _choose_steps(self, name: str, report: Report) -> tuple[float, float]:
        """The steps down and up. They must move the boundary past nodes, whose ripples would else count as slope."""
        value = parameter_of(self._market, PARAMETERS[name]) or 0.0
        if report.estimate is None:
            step = max(5e-3 * value, 1e-4) if name == "vega" else 2e-4
            return step, step
        domain = report.finest.level.plan.domain
        years = min(max(domain.equation.years_left, 1.0), 30.0)
        smooth_range = max(value, 1e-3) if name == "vega" else domain.grading.smooth_width / years
        room, way = self._change_to_zero_loss(name, report.finest.snapshot)
        step = float(STEP * max(min(smooth_range, room), LEAST_RANGE))
        # If the loss is zero already, as for a call at r = 0, the value is smooth only on the side without exercise.
        return (step * (way < 0), step * (way > 0)) if room < LEAST_RANGE else (step, step)

    def _change_to_zero_loss(self, name: str, snapshot: Snapshot) -> tuple[float, float]:
        """The size of the change in the parameter at which waiting on the boundary would cost nothing, so that the
        boundary vanishes, and the sign of a change that makes waiting cheaper."""
        t, points, sizes, found = snapshot.time, snapshot.domain.points, snapshot.domain.sizes, (np.inf, 1.0)
        (below, down), (above, up) = self._bump(name, -1e-5), self._bump(name, 1e-5)
        bumped = [inspection.inspected(problem, t, points)[0] for problem in (below, above)]
        for bound in snapshot.problem.obstacles:
            nearest = boundary.nearest(snapshot, points, bound)
            x = with_first_state(points, np.where(np.isfinite(nearest), nearest, points[0]))
            low, high = (
                snapshot.residual(x, derivatives.jet_of(p, p.obstacles[bound], t, x, sizes), p) for p in bumped
            )
            moves = np.isfinite(low + high) & (low != high)
            room = np.abs((low + high)[moves] / (2 * (high - low)[moves])) * (up - down)
            if room.size:
                found = min(found, (float(np.median(room)), math.copysign(1.0, bound.sign * (high - low)[moves].sum())))
        return found


def _work(solved: Solved) -> float:
    return float(solved.level.unknowns * max(solved.steps, 1))
