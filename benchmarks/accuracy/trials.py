"""One price held against its reference, and the table and targets that the studies share."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

import stockloan_fem as sl

COLUMNS = (
    "Cases",
    "Silent misses",
    "Error under estimate",
    "Given up",
    "Worst error / tolerance",
    "Median s",
    "Slowest s",
)


@dataclass(frozen=True)
class Trial:
    """Errors are what is left beyond the reference's own doubt, and a case counts by its worst point."""

    name: str
    seconds: float
    share: float = np.nan  # of the tolerance that the error takes
    covered: bool = False  # every point's error is under its estimate
    failure: str = ""  # why the library gave no price

    @property
    def given_up(self) -> bool:
        return bool(self.failure)

    @property
    def refused(self) -> bool:
        """Or crashed: given up without even a best value."""
        return self.given_up and not self.failure.startswith(sl.ToleranceError.__name__)

    @property
    def missed(self) -> bool:
        """Silently. A price that is not a number is a miss too."""
        return not (self.given_up or self.share <= 1)


def judge(name: str, price: Callable[[], sl.Solution], allowed: float, right: ArrayLike, doubt: ArrayLike) -> Trial:
    began = time.perf_counter()
    try:
        points = price().points
    except (sl.SolveError, sl.InputError) as error:
        return Trial(name, time.perf_counter() - began, failure=f"{type(error).__name__}: {error}")
    errors = np.abs(np.array([point.value for point in points]) - right) - doubt
    covered = bool((errors <= [point.error_estimate for point in points]).all())
    return Trial(name, time.perf_counter() - began, float(errors.max(initial=0.0)) / allowed, covered)


def header(label: str, refusals_apart: bool = False) -> str:
    cells = [label, *COLUMNS[:4], *["Refused or crashed"] * refusals_apart, *COLUMNS[4:]]
    return _line(cells) + "\n" + "|---" * len(cells) + "|"


def row(label: str, trials: Sequence[Trial], refusals_apart: bool = False) -> str:
    priced, seconds = [t for t in trials if not t.given_up], [t.seconds for t in trials]
    failed, refused = len(trials) - len(priced), sum(t.refused for t in trials)
    cells = [
        label,
        len(trials),
        sum(t.missed for t in trials),
        f"{np.mean([t.covered for t in priced]):.1%}" if priced else "",
        *([failed - refused, refused] if refusals_apart else [failed]),
        f"{max(t.share for t in priced):.2f}" if priced else "",
        f"{np.median(seconds):.3f}",
        f"{max(seconds):.1f}",
    ]
    return _line(cells)


def complaint(trial: Trial) -> str:
    """What is wrong with a trial, or nothing."""
    if trial.given_up:
        return f"{trial.name}: given up: {trial.failure}"
    if trial.missed:
        return f"{trial.name}: SILENT MISS, error {trial.share:.3g} times the tolerance"
    return "" if trial.covered else f"{trial.name}: error {trial.share:.3f} of the tolerance, over its estimate"


def on_target(trials: Sequence[Trial]) -> bool:
    """No silent miss, under 1% given up, and 95% of the errors under their estimates."""
    if any(t.missed for t in trials) or np.mean([t.given_up for t in trials]) >= 0.01:
        return False
    return bool(np.mean([t.covered for t in trials if not t.given_up]) >= 0.95)


def _line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"
