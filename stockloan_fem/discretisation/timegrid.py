"""Time grids that hit every date, with few distinct step sizes so that few matrices are built."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from stockloan_fem.discretisation.axis import apportion
from stockloan_fem.errors import InputError
from stockloan_fem.events import SAME_DATE
from stockloan_fem.numerics import Numerics
from stockloan_fem.problem import Array, Problem

FINISH = (0.5, 0.25, 0.125, 0.125)  # the last step's parts on a graded grid; the last two are implicit


@dataclass(frozen=True)
class Run:
    """Equal steps, backwards from `late` to `early`."""

    late: float
    early: float
    count: int
    size: float
    theta: float


def dates(problem: Problem, start: float) -> list[float]:
    """The ends of the stretches between events, from maturity down to the valuation date."""
    found = [problem.maturity]
    for time in sorted({event.time for event in problem.events if event.time > start}, reverse=True):
        if min(found[-1] - time, time - start) > SAME_DATE:
            found.append(time)
    return [*found, start]


def base_counts(ends: list[float], steps: int) -> Array:
    """Steps in each stretch on the coarsest level of a run to a tolerance."""
    if not SAME_DATE < ends[0] - ends[-1] < math.inf:
        return np.array([1])
    lengths = -np.diff(ends)
    return np.maximum(np.round(steps * np.sqrt(lengths / lengths.sum())), 3).astype(int)


def fixed_counts(ends: list[float], numerics: Numerics) -> tuple[Array, bool]:
    """Steps in each stretch, and whether the grid has a damped finish, so that they add up to `steps`."""
    steps, stretches = numerics.steps or 0, len(ends) - 1
    if steps < stretches:
        raise InputError(f"steps = {steps} cannot hit every date: give at least {stretches}")
    if ends[0] == math.inf:
        return np.array([steps]), False
    finish = finishes(numerics) and steps >= 4 * stretches + len(FINISH)
    lengths = -np.diff(ends)
    shares = lengths if numerics.grading == "uniform" else np.sqrt(lengths)
    return apportion(steps - finish * (len(FINISH) - 1), shares), finish


def finishes(numerics: Numerics) -> bool:
    """A moving exercise boundary stirs up ripples that Crank–Nicolson keeps and gamma shows."""
    return numerics.grading == "graded" and numerics.damped_steps > 0 and numerics.theta < 1


def runs(ends: list[float], counts: Array, numerics: Numerics, finish: bool, closes_in: bool) -> list[list[Run]]:
    """The runs of each stretch. If the grid `closes_in`, its steps shrink towards the valuation date too."""
    if ends[0] == math.inf:
        # Implicit steps that grow until the steady state is all that is left. Time stands still.
        count = int(counts[0]) if numerics.fixed else 12
        return [[Run(ends[1], ends[1], 1, math.pi * size, 1.0) for size in np.geomspace(1e12, 1, count)[::-1]]]
    stretches = [_stretch(late, early, int(n), numerics) for (late, early), n in zip(itertools.pairwise(ends), counts)]
    if closes_in and numerics.grading == "graded" and numerics.theta >= 0.5 and counts[-1] > 3:
        late, early, count = ends[-2], ends[-1], int(counts[-1])
        stretches[-1] = _stretch(late, (late + early) / 2, count // 2, numerics)
        for run in reversed(_stretch((late + early) / 2, early, count - count // 2, numerics)):
            mirrored = stretches[-1][-1].early, early + ((late + early) / 2 - run.late)
            stretches[-1].append(Run(*mirrored, run.count, run.size, numerics.theta))
    if finish:
        last = stretches[-1].pop()
        late = last.early + last.size
        if last.count > 1:
            stretches[-1].append(Run(last.late, late, last.count - 1, last.size, last.theta))
        for part, count, theta in (
            (FINISH[0], 1, last.theta),
            (FINISH[1], 1, last.theta),
            (FINISH[2], 2, 1.0),
        ):
            early = late - part * last.size if count == 1 else last.early
            stretches[-1].append(Run(late, early, count, part * last.size, theta))
            late = early
    return stretches


def _stretch(late: float, early: float, count: int, numerics: Numerics) -> list[Run]:
    """A graded grid follows τ ∝ n², the pace of the exercise boundary, with a new size when n doubles."""
    graded = numerics.grading == "graded" and numerics.theta >= 0.5
    damped = min(numerics.damped_steps, count)
    knots = sorted({0, *(count >> k for k in range(count.bit_length()))} if graded else {0, count})
    spans = (late - early) * (np.array(knots) / count) ** (2 if graded else 1)
    found: list[Run] = []
    for (first, last), begin in zip(itertools.pairwise(knots), spans.tolist()):
        size = (late - early) * ((first + last) / count**2 if graded else 1 / count)
        for low, high in itertools.pairwise(sorted({first, min(max(damped, first), last), last})):
            stop = early if high == count else late - begin - (high - first) * size
            theta = 1.0 if low < damped else numerics.theta
            found.append(Run(found[-1].early if found else late, stop, high - low, size, theta))
    return found
