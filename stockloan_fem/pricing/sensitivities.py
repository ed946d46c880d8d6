"""Vega and rho: which parameter moves and how far, and refinement until their estimates are small."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.adaptivity.refinement import Outcome
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.evaluation import edges
from stockloan_fem.markets.market import parameter_of, shifted
from stockloan_fem.planning.memory import TooLarge
from stockloan_fem.pricing.bumps import Bump, Derivative
from stockloan_fem.pricing.report import DELTAS, STEEPNESS, Report
from stockloan_fem.problem import Array, Problem, derivatives, inspection
from stockloan_fem.runtime import interrupts
from stockloan_fem.stepping.marching import Budget, OutOfTime, Part, Runner, Solved
from stockloan_fem.stepping.stepper import Stepper

PARAMETERS = {"vega": "volatility", "rho": "rate"}
AIM, FLOOR = 5e-3, 1e-4  # for the estimates: of the Greek itself, plus of the problem's scale
FURTHER_LEVELS = (3, 1, 0)  # at most, by the number of states
STEP = 0.015  # of the range over which the value is smooth in the parameter
LEAST_RANGE = 1e-5  # for that range: a smaller step would show rounding


class Sensitivities:
    """Those of `names` that need more than the solution itself."""

    def __init__(self, contract: Any, market: Any, problem: Problem, names: Sequence[str]) -> None:
        names = [names] if isinstance(names, str) else checks.sequence("greeks", names, '["vega", "rho"]')
        names = [checks.choice("greeks", name, (*PARAMETERS, "delta", "gamma", "theta")) for name in names]
        self.names = [name for name in dict.fromkeys(names) if name in PARAMETERS]
        self._contract, self._market = contract, market
        self._slopes = {name: self._slope_in_a_state(name, problem) for name in self.names}
        self._moving = [name for name in self.names if self._slopes[name] is None]
        self._steps: dict[str, float] = {}
        #: The sign of the change, for a parameter that moves one way only.
        self._only: dict[str, float] = {}
        self._work = 0.0  # of the level that takes those steps
        self._bumps: dict[Solved, dict[str, Bump]] = {}

    def _slope_in_a_state(self, name: str, problem: Problem) -> str | None:
        """The delta that is this Greek, or None if the market has the parameter."""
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

    def refine(self, outcomes: Iterator[Outcome], x: Array, run: Runner, budget: Budget) -> tuple[Outcome, Report]:
        """The first of the ever finer `outcomes` whose Greeks are good enough, or the last within the limits."""
        outcome = next(outcomes)
        report = Report(outcome.parts, x, outcome.evidence)
        self.add_to(report, run, budget)
        finer = itertools.islice(outcomes, FURTHER_LEVELS[len(x) - 1])
        with contextlib.suppress(OutOfTime, SolveError, TooLarge):  # the answer in hand stands, with its estimates
            while not self._good_enough(report) and (trial := next(finer, None)):
                better = Report(trial.parts, x, trial.evidence)
                if not self.add_to(better, run, budget):
                    break
                outcome, report = trial, better
        return outcome, report

    def add_to(self, report: Report, run: Runner, budget: Budget | None = None) -> bool:
        """Returns whether there was time for every level. If not, the figures come from the coarser ones."""
        pairs = report.evidence.comparisons if report.evidence else []
        levels = sorted(
            dict.fromkeys(s for parts in (report.parts, *itertools.chain(*pairs)) for _, s in parts), key=_work
        )
        if self._moving and not self._steps:
            self._steps = {name: self._step(name, report) for name in self._moving}
            self._work = _work(report.parts[-1][1])
        with contextlib.suppress(OutOfTime):
            for solved in levels if self._moving else ():
                if solved not in self._bumps:
                    self._bumps[solved] = self._solve(solved, run, budget if self._bumps else None)
        done = [solved for solved in levels if solved in self._bumps]
        self._bumps = {solved: self._bumps[solved] for solved in done}
        for name in self.names:
            if same := self._slopes[name]:
                report.figures[name] = report.figures[same]
                report.errors |= {name: report.errors[same]} if report.evidence else {}
            elif done == levels:
                self._add(name, report, levels)
            elif done:
                self._add_roughly(name, report, done)
        return done == levels

    def _add(self, name: str, report: Report, levels: list[Solved]) -> None:
        slopes = {solved: Derivative(self._bumps[solved][name], solved, report.reader) for solved in levels}
        steepness = STEEPNESS**2 * STEP / self._steps[name]
        # A central difference is off by about the square of its step, which the mesh's error may offset in a change.
        share = STEP**2 + edges.BRIDGE_ERROR * slopes[report.parts[-1][1]].bridged
        report.add(name, functools.partial(_extrapolated, report, slopes), steepness, share)

    def _add_roughly(self, name: str, report: Report, levels: list[Solved]) -> None:
        assert report.evidence is not None
        count, scale = len(report.evidence.estimates), levels[0].snapshot.problem.scale
        *coarser, last = (Derivative(self._bumps[s][name], s, report.reader).own[:count] for s in levels[-2:])
        report.figures[name] = last
        report.errors[name] = (
            np.abs(last - coarser[0]) + 0.05 * np.abs(last) if coarser else np.abs(last)
        ) + FLOOR * scale

    def _good_enough(self, report: Report) -> bool:
        floor = FLOOR * report.parts[-1][1].snapshot.problem.scale
        return all((report.errors[name] <= AIM * np.abs(report.figures[name]) + floor).all() for name in self._moving)

    def _solve(self, solved: Solved, run: Runner, budget: Budget | None) -> dict[str, Bump]:
        """On the same mesh, so that the discretisation's error cancels. The step shrinks as the levels grow,
        which lets the changes between them show its error too."""
        found = {}
        for name, step in self._steps.items():
            step *= min((self._work / _work(solved)) ** 0.25, 3.0)
            sides = []
            for change in (-step * (self._only.get(name, -1) < 0), step * (self._only.get(name, 1) > 0)):
                problem, moved = self._moved(name, change)
                level = dataclasses.replace(solved.level, plan=solved.level.plan.with_problem(problem))
                with interrupts.checked_by(budget) if budget else contextlib.nullcontext():
                    sides.append((moved, run(Stepper(level), [budget] if budget else []).snapshot))
            found[name] = Bump(*sides)
        return found

    def _moved(self, name: str, change: float) -> tuple[Problem, float]:
        key = PARAMETERS[name]
        try:
            market = shifted(self._market, key, change)
        except InputError:  # at the edge of its range the difference is one-sided
            market, change = self._market, 0.0
        return self._contract.problem(market), change

    def _step(self, name: str, report: Report) -> float:
        """Large enough to move the boundary past nodes, whose ripples in the value would else count as slope."""
        value = parameter_of(self._market, PARAMETERS[name]) or 0.0
        if report.evidence is None:
            return max(5e-3 * value, 1e-4) if name == "vega" else 2e-4
        plan = report.parts[-1][1].level.plan
        years = min(max(plan.domain.equation.horizon, 0.05), 30.0)
        smooth = max(value, 1e-3) if name == "vega" else plan.domain.grading.smooth_width / max(years, 1.0)
        room, way = self._until_waiting_is_free(name, report)
        # At a tie, such as a call's at a rate of 0, the value is smooth only on the side where it is never exercised.
        if room < LEAST_RANGE:
            self._only[name] = way
        return float(STEP * max(min(smooth, room), LEAST_RANGE))

    def _until_waiting_is_free(self, name: str, report: Report) -> tuple[float, float]:
        """The size of the change in the parameter at which waiting on the boundary would cost nothing, so that the
        boundary vanishes, and the sign of a change that makes waiting cheaper."""
        snapshot, found = report.parts[-1][1].snapshot, (np.inf, 1.0)
        (below, down), (above, up) = self._moved(name, -1e-5), self._moved(name, 1e-5)
        below, above = (inspection.inspected(p, snapshot.time, snapshot.domain.points)[0] for p in (below, above))
        for bound in snapshot.problem.obstacles:
            x = snapshot.domain.points.copy()
            edge = edges.nearest(snapshot, x, bound)
            x[0] = np.where(np.isfinite(edge), edge, x[0])
            t, sizes = snapshot.time, snapshot.domain.sizes
            low, high = (
                snapshot.residual(x, derivatives.jet_of(p, p.obstacles[bound], t, x, sizes), p) for p in (below, above)
            )
            moves = np.isfinite(low + high) & (low != high)
            room = np.abs((low + high)[moves] / (2 * (high - low)[moves])) * (up - down)
            if room.size:
                found = min(found, (float(np.median(room)), math.copysign(1.0, bound.sign * (high - low)[moves].sum())))
        return found


def _work(solved: Solved) -> float:
    return float(solved.level.unknowns * max(solved.steps, 1))


def _extrapolated(report: Report, slopes: dict[Solved, Derivative], parts: Sequence[Part]) -> Array:
    return report.reader.extrapolate(parts, lambda solved: slopes[solved].held, slopes[parts[-1][1]].own)
