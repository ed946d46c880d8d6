"""The kinds of case, the truths kept on disk, and one case's trial."""

import json
import time
import traceback
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import stockloan_fem as sl
from benchmarks.accuracy.combined import (
    barriers,
    diffusions,
    draws,
    events,
    jumps,
    loans,
    own_contracts,
    two_diffusions,
)
from benchmarks.accuracy.combined.draws import Case, Draw
from benchmarks.accuracy.trials import Trial, judge
from benchmarks.accuracy.truth_fourier import Array

ANY, EARLY = ("european", "american", "bermudan"), ("american", "american", "bermudan")
CLAUSES, TRIGGERS = ("cap", "liquidation", "margin call"), ("liquidation", "margin call")
#: How each kind is drawn, and how many cases it has.
KINDS: dict[str, tuple[Callable[[Draw], Case], int]] = {
    "discrete-asian": (events.discrete_asian, 20),
    "forward-start": (events.forward_start, 14),
    "cliquet": (events.cliquet, 18),
    "discrete-lookback": (events.discrete_lookback, 16),
    "strike-reset": (events.strike_reset, 12),
    "large-dividend": (events.large_dividend, 24),
    "savings-plan": (events.savings_plan, 12),
    "withdrawals": (events.withdrawals, 8),
    "barrier": (barriers.european, 24),
    "near-barrier": (barriers.near, 36),
    "moving-barrier": (barriers.moving, 20),
    "barrier-exercise": (barriers.with_exercise, 24),
    "knock-in": (barriers.knock_in, 12),
    "carry-barrier": (barriers.quiet_barrier, 40),
    "carry-exercise": (barriers.quiet_exercise, 20),
    "carry-dividends": (barriers.quiet_dividends, 16),
    "jumps-barrier": (partial(jumps.option, jumps.jumping, ("european", *ANY), 1.0), 24),
    "jumps-exercise": (partial(jumps.option, jumps.jumping, EARLY, 0.0), 18),
    "many-jumps": (partial(jumps.option, jumps.jumping_often, ("european", "european", "american"), 0.25), 16),
    "jumps-perpetual": (partial(jumps.perpetual, (jumps.jumping, jumps.jumping, jumps.jumping_often)), 16),
    "ruin": (jumps.ruin, 24),
    "regimes-barrier": (partial(jumps.option, draws.switching_market, ("european", *ANY), 1.0), 16),
    "regimes-exercise": (partial(jumps.option, draws.switching_market, EARLY, 0.0), 12),
    "regimes-jumps": (partial(jumps.option, jumps.switching_and_jumping, ANY, 0.4), 12),
    "regimes-perpetual": (partial(jumps.perpetual, (*[draws.switching_market] * 3, jumps.switching_and_jumping)), 16),
    "loan-clause": (partial(loans.loan, loans.ONE_STATE, CLAUSES, False), 36),
    "loan-clause-wider": (partial(loans.loan, loans.ONE_STATE, CLAUSES, True), 18),
    "accumulated-clause": (partial(loans.loan, ("accumulated",), CLAUSES, False), 18),
    "accumulated-wider": (partial(loans.loan, ("accumulated",), TRIGGERS, True), 6),
    "floored-share": (own_contracts.floored_share, 14),
    "autocallable": (own_contracts.autocallable, 16),
    "heston-barrier": (two_diffusions.heston_barrier, 10),
    "exchange": (two_diffusions.exchange, 10),
    "correlated-european": (two_diffusions.correlated_european, 20),
    "correlated-put": (two_diffusions.correlated_put, 20),
    "correlated-exchange": (partial(two_diffusions.exchange, correlated=True), 10),
    "exit": (diffusions.exit_problem, 20),
    "hitting": (diffusions.hitting, 16),
    "absorption": (diffusions.absorption, 16),
    "small-region": (diffusions.small_region, 10),
}
#: Parts of the scale, by the number of states. None leaves the library its default.
TOLERANCES = {1: (1e-3, 1e-4, 1e-5, None), 2: (1e-3, 3e-4, 1e-4)}
DEFAULT_TOLERANCE = 1e-5
AIM = 0.01  # the part of the tolerance to which a truth is refined


@dataclass(frozen=True)
class Entry:
    """A case of the study. It depends on its seed, kind and number alone."""

    name: str
    case: Case
    tolerance: float | None

    @classmethod
    def drawn(cls, seed: int, kind: str, number: int) -> "Entry":
        draw = Draw([seed, zlib.crc32(kind.encode()), number])
        case = KINDS[kind][0](draw)
        tolerance = draw.choice(*case.tolerances or TOLERANCES[np.size(case.at[0])])
        return cls(f"--seed {seed} --kind {kind} --case {number}", case, tolerance)

    @property
    def allowed(self) -> float:
        return (self.tolerance or DEFAULT_TOLERANCE) * self.case.scale

    @property
    def story(self) -> str:
        asked = f"{self.allowed:.3g}" if self.tolerance else "default"
        return json.dumps(self.case.terms | {"at": self.case.at, "tolerance": asked}, ensure_ascii=False)

    def truth(self) -> tuple[Array, Array]:
        """The right values and their doubts, regime after regime."""
        values, doubts = np.broadcast_arrays(*self.case.truth(AIM * self.allowed))
        return values.ravel(), doubts.ravel()

    def points(self, time_limit: float) -> list[Any]:
        settings = {"at": self.case.at, "time_limit": time_limit} | (
            {"tolerance": self.allowed} if self.tolerance else {}
        )
        return [point for subject in self.case.subjects for point in sl.price(*subject(), **settings).points]

    def trial(self, right: Array, doubt: Array, time_limit: float) -> tuple[Trial, list[Any]]:
        """With the points that the library gave, which may be the best of a run that it gave up."""
        points, began = [], time.perf_counter()

        def price() -> Any:
            try:
                points.extend(self.points(time_limit))
            except sl.ToleranceError as error:
                points.extend(error.solution.points if error.solution else ())
                raise
            return SimpleNamespace(points=points)

        try:
            return judge(self.name, price, self.allowed, right, doubt), points
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            failure = f"crashed with {error!r} at {Path(place.filename).name}:{place.lineno}"
            return Trial(self.name, time.perf_counter() - began, failure=failure), points


class Truths:
    """Keeps truths in a file of JSON lines, if one is given, under the whole description of their cases."""

    def __init__(self, path: Path | None) -> None:
        lines = path.read_text(encoding="utf-8").splitlines() if path and path.exists() else []
        self._path, self._known = path, {story: rest for story, *rest in map(json.loads, lines)}

    def of(self, entry: Entry) -> tuple[Array, Array]:
        if entry.story not in self._known:
            self._known[entry.story] = [part.tolist() for part in entry.truth()]
            if self._path:
                with self._path.open("a", encoding="utf-8") as file:
                    print(json.dumps([entry.story, *self._known[entry.story]]), file=file)
        values, doubts = self._known[entry.story]
        return np.array(values), np.array(doubts)
