"""What a survey of a problem's functions has found, beyond its hints."""

import copy
import dataclasses
from dataclasses import dataclass, field

from stockloan_fem.planning.request import Request
from stockloan_fem.problem import Event, Problem, events


@dataclass
class Findings:
    """Places are listed by state, and are those at maturity, as for `State.kinks`."""

    dates: list[float] = field(default_factory=list)
    #: Whether a coefficient changes between two dates.
    unsteady: bool = False
    kinks: dict[int, list[float]] = field(default_factory=dict)
    #: The kinks at which a function jumps.
    jumps: dict[int, list[float]] = field(default_factory=dict)
    #: Those at which an obstacle does. The value has a corner there, as on a barrier.
    barriers: dict[int, list[float]] = field(default_factory=dict)
    #: Whether some kink is not the payoff's, so that the drift does not carry it along.
    anchored: bool = False
    #: The functions with a kink that is oblique to the axes or moves, and so runs through the cells.
    oblique: set[str] = field(default_factory=set)
    #: The functions with a jump that no vertex can follow, as it moves or slants, with its relative size.
    stray: dict[str, float] = field(default_factory=dict)
    #: The functions with more breaks than could be followed, likewise.
    crowded: dict[str, float] = field(default_factory=dict)

    @property
    def obstacle_jumps(self) -> bool:
        return bool(self.barriers) or "lower" in self.stray or "upper" in self.stray

    def added_to(self, problem: Problem) -> Problem:
        """The problem with these as hints."""
        return problem.with_each_regime(self._added_to_regime) if self.dates or self.kinks else problem

    def _added_to_regime(self, problem: Problem) -> Problem:
        states = [
            dataclasses.replace(state, kinks=(*state.kinks, *self.kinks.get(axis, ())))
            for axis, state in enumerate(problem.states)
        ]
        return problem.restated(states=states, events=(*problem.events, *map(Event, self.dates)))

    def within_reach_of(self, request: Request) -> "Findings":
        """A fixed discretisation takes only what it has the steps and the cells for."""
        numerics, kept = request.numerics, copy.deepcopy(self)
        if numerics.steps is None:
            if numerics.grading == "uniform" and kept.jumps:
                kept.stray["a function on a uniform mesh"], kept.jumps = 1.0, {}
            return kept
        if kept.dates and numerics.steps < 2 * (len(events.dates(request.problem, request.time)) + len(kept.dates)):
            kept.dates, kept.unsteady = [], True
        for axis, (state, cells) in enumerate(zip(request.problem.states, numerics.cells or ())):
            if numerics.grading == "uniform" or cells < 2 * (len(state.kinks) + len(kept.kinks.get(axis, ()))):
                kept.kinks.pop(axis, None)
                kept.jumps.pop(axis, None)
        return kept
