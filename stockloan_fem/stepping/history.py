"""Record the exercise boundaries over time, while a solve runs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stockloan_fem.evaluation import boundary
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.problem import Array, Bound, events
from stockloan_fem.stepping.stepper import Stepper


class History:
    """An observer that locates the boundaries on about `count` dates, where the other states are `across(snapshot)`."""

    name = "history"

    def __init__(self, count: int, across: Callable[[Snapshot], Any], bounds: Sequence[Bound] = tuple(Bound)) -> None:
        self._count, self._across = count, across
        self._rows: dict[str, list[list[float]]] = {bound.key: [] for bound in bounds}
        self.started = False

    def __call__(self, stepper: Stepper) -> None:
        equation = stepper.level.plan.today.equation
        regular = stepper.index % max(1, stepper.steps // self._count) == 0
        if stepper.finished or (equation.duration and (regular or events.on_date(equation.problem, stepper.time))):
            self.record(stepper.snapshot())

    def record(self, snapshot: Snapshot) -> None:
        self.started = True
        for key, rows in self._rows.items():
            places = boundary.locate(snapshot, self._across(snapshot), Bound.named(key)).reshape(-1, snapshot.space.dim)
            rows.extend([snapshot.time, *place] for place in places[::-1].tolist())

    def arrays(self, states: int) -> dict[str, Array]:
        """For each obstacle, rows of the time and a boundary point, the earliest first."""
        return {key: np.array(rows[::-1]).reshape(-1, 1 + states) for key, rows in self._rows.items()}

    def save(self) -> dict[str, list[list[float]]]:
        return self._rows

    def restore(self, state: dict[str, list[list[float]]]) -> None:
        self.started = True
        self._rows |= {key: list(rows) for key, rows in state.items()}
