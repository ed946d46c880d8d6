"""What the survey of a problem's functions has found, beyond the kinks and dates that the problem names."""

import copy
import dataclasses
from dataclasses import dataclass, field

from stockloan_fem.planning.request import Request
from stockloan_fem.problem import Event, Problem, Regimes, events


@dataclass
class Findings:
    """Places are listed by state, and are those at maturity, as for `State.kinks`."""

    dates: list[float] = field(default_factory=list)
    #: Whether a coefficient changes between two dates.
    unsteady: bool = False
    kinks: dict[int, list[float]] = field(default_factory=dict)
    #: The kinks at which a function is discontinuous.
    discontinuities: dict[int, list[float]] = field(default_factory=dict)
    #: The discontinuities of an obstacle. The value has a kink there, as on a barrier.
    obstacle_steps: dict[int, list[float]] = field(default_factory=dict)
    #: Whether some kink stays in place at all times, as a coefficient's does, so that the mesh must not move.
    anchored: bool = False
    #: The functions with a kink that is oblique to the axes or moves, and so runs through the cells.
    oblique: set[str] = field(default_factory=set)
    #: The functions with a discontinuity that moves or is oblique, so that no vertex lies on it, and its relative size.
    unaligned: dict[str, float] = field(default_factory=dict)
    #: The functions with more kinks and discontinuities than could be told apart, and their relative size.
    unresolved: dict[str, float] = field(default_factory=dict)

    @property
    def obstacle_is_discontinuous(self) -> bool:
        return bool(self.obstacle_steps) or "lower" in self.unaligned or "upper" in self.unaligned

    def added_to(self, regimes: Regimes) -> Regimes:
        """The problems with these findings as hints."""
        return regimes.map(self._added_to_regime) if self.dates or self.kinks else regimes

    def _added_to_regime(self, problem: Problem) -> Problem:
        states = [
            dataclasses.replace(state, kinks=(*state.kinks, *self.kinks.get(axis, ())))
            for axis, state in enumerate(problem.states)
        ]
        return problem.restated(states=states, events=(*problem.events, *map(Event, self.dates)))

    def affordable_for(self, request: Request) -> "Findings":
        """The findings without the dates and kinks for which the request has too few steps, or no suitable cells."""
        numerics, kept = request.numerics, copy.deepcopy(self)
        if numerics.steps is None:
            if numerics.grading == "uniform" and kept.discontinuities:
                kept.unaligned["a function on a uniform mesh"], kept.discontinuities = 1.0, {}
            return kept
        if kept.dates and numerics.steps < 2 * (len(events.dates(request.problem, request.time)) + len(kept.dates)):
            kept.dates, kept.unsteady = [], True
        for axis, (state, cells) in enumerate(zip(request.problem.states, numerics.cells or ())):
            if numerics.grading == "uniform" or cells < 2 * (len(state.kinks) + len(kept.kinks.get(axis, ()))):
                kept.kinks.pop(axis, None)
                kept.discontinuities.pop(axis, None)
        return kept
