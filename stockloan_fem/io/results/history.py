"""The exercise boundaries over time, noted while a solve runs.

`Solution.exercise_history` solves again for each obstacle and cannot be interrupted. A large run affords neither.
"""

import numpy as np

from stockloan_fem.io.results.window import SIDES, around_points
from stockloan_fem.problem import Array
from stockloan_fem.snapshot import Snapshot
from stockloan_fem.stepper import Stepper

DATES = 60
LEVELS = 6  # of the second state, besides the first point's


class History:
    """Call it after each step. `rows` holds the time and a boundary point, for each obstacle, latest first."""

    def __init__(self) -> None:
        self.rows: dict[str, list[list[float]]] = {}

    def __call__(self, stepper: Stepper) -> None:
        if stepper._on_record(DATES):
            self.note(stepper._snapshot())

    def note(self, snapshot: Snapshot) -> None:
        for side in SIDES:
            places = snapshot.boundary(_levels(snapshot), side).reshape(-1, snapshot.space.dim)
            self.rows.setdefault(side, []).extend([snapshot.time, *place] for place in places[::-1].tolist())

    def arrays(self, states: int) -> dict[str, Array]:
        """As `Solution.exercise_history` gives them."""
        return {side: np.array(self.rows.get(side, [])[::-1]).reshape(-1, 1 + states) for side in SIDES}


def _levels(snapshot: Snapshot) -> Array | None:
    """The same levels of the second state on every date, as far as the moving mesh holds them."""
    if snapshot.space.dim == 1:
        return None
    layout = snapshot.layout
    low, high = around_points(layout, snapshot.equation.start, snapshot.space.box)[1]
    levels = np.unique([*np.linspace(low, high, LEVELS, endpoint=False), layout.points[1, 0]])
    low, high = snapshot.equation.to_states(snapshot.time, snapshot.space.box)[1]
    return levels[(levels >= low) & (levels <= high)]
