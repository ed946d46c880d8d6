"""Time grids that hit every date, with few distinct step sizes so that few matrices are built."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.planning import tuning
from stockloan_fem.planning.axis import apportion
from stockloan_fem.problem import Array, Problem, events
from stockloan_fem.problem.numerics import Numerics

FINISH_STEPS = 4  # a graded grid's last step is split into ½, ¼, ⅛ and ⅛, of which the last two are implicit
FEWEST_KNOTS = 16  # of a period under a singular drift
PSEUDO_STEPS, LONGEST_PSEUDO_STEP = 12, 1e12  # years, towards a steady state


class Step(NamedTuple):
    """One time step, from `late` back to `early`."""

    late: float
    early: float
    size: float
    theta: float  # the weight of its implicit part: 1 where it is meant to damp
    restarts: bool  # it is the first after maturity or a date, so that a scheme cannot use earlier steps
    time: float  # when data are read for its end: `early`, or an instant later if that is a date
    mild: bool = False  # it restarts on a date that leaves the value alone, and changes the coefficients only a little

    @property
    def just_before_late(self) -> float:
        return events.inside(self.late, self.early)


@dataclass(frozen=True)
class Run:
    """Equal steps, backwards from `late` to `early`."""

    late: float
    early: float
    count: int
    size: float
    theta: float
    restarts: bool = False
    mild: bool = False


def steps(runs: Sequence[Run]) -> Iterator[Step]:
    for run in runs:
        late = run.late
        for k in range(1, run.count + 1):
            early = run.early if k == run.count else run.late - k * run.size
            time = events.inside(early, late) if k == run.count else early
            yield Step(late, early, run.size, run.theta, run.restarts and k == 1, time, run.mild and k == 1)
            late = early


#: Both take a level's steps as `counts`, one for each period between dates.
type TimeGrid = DatedGrid | PseudoTime


class PseudoTime:
    """Implicit steps that grow geometrically until the steady state is reached. The date does not change."""

    def __init__(self, numerics: Numerics) -> None:
        self._fixed = numerics.fixed

    def first_counts(self, steps: int) -> Array:
        return np.array([1])

    def fixed_counts(self, steps: int) -> Array:
        return np.array([steps])

    def runs(self, counts: Array, stop: float) -> list[Run]:
        sizes = math.pi * np.geomspace(LONGEST_PSEUDO_STEP, 1, int(counts[0]) if self._fixed else PSEUDO_STEPS)[::-1]
        return [Run(stop, stop, 1, size, 1.0, restarts=k == 0) for k, size in enumerate(sizes.tolist())]


class DatedGrid:
    """The exercise boundary moves as √τ, where τ runs back from the last date. So a graded grid has τ ∝ n² at step n.

    τ is not reset on a `mild` date, such as a knot of a curve. If the drift is `singular` on the valuation date, the
    steps shrink towards that date too. `damping` is for rough data, and gives way to that of the settings.
    """

    def __init__(
        self,
        problem: Problem,
        start: float,
        numerics: Numerics,
        singular: bool,
        mild: Collection[float],
        damping: tuning.Damping | None,
    ) -> None:
        self._problem, self._start, self.numerics, self.singular = problem, start, numerics, singular
        self._graded = numerics.grading == "graded" and numerics.theta >= 0.5
        plain = numerics.damped_steps, 1
        self._damping = damping or tuning.Damping(plain, plain, 2)
        if numerics.damping is not None or not self._graded:
            self._damping = replace(self._damping, after_dates=plain, after_the_last_date=plain)
        mild, dates = set(mild), events.dates(problem, start)
        self._dates, self._lengths = dates, -np.diff(dates)
        #: τ at the start of each period.
        self._since = np.zeros(len(self._lengths))
        for k, date in enumerate(dates[1:-1], 1):
            if date in mild and self._graded and not numerics.fixed and not singular:
                self._since[k] = self._since[k - 1] + self._lengths[k - 1]
        # A moving exercise boundary causes oscillations, which Crank–Nicolson keeps and gamma shows.
        enough_steps = numerics.steps is None or numerics.steps >= 4 * len(self._lengths) + FINISH_STEPS
        self._splits_last_step = self._graded and numerics.damped_steps > 0 and numerics.theta < 1 and enough_steps

    def first_counts(self, steps: int) -> Array:
        """The counts of the coarsest level of a run to a tolerance: `steps` · Δ√τ/√T for each period."""
        if self._lengths.sum() <= events.SAME_DATE:
            return np.array([1])
        shares = (np.sqrt(self._since + self._lengths) - np.sqrt(self._since)) / np.sqrt(self._lengths.sum())
        if self.singular and self._graded:
            shares = np.array([self._step_count(*period)[1][-1] for period in itertools.pairwise(self._dates)])
        counts = np.maximum(np.round(steps * shares), np.where(self._since, 1, tuning.FEWEST_A_PERIOD))
        return np.asarray(counts.astype(int))

    def fixed_counts(self, steps: int) -> Array:
        """The counts that make exactly this number of steps."""
        if not self._lengths.sum() > 0:
            return np.array([1])
        if steps < len(self._lengths):
            raise InputError(f"steps = {steps} cannot hit every date: give at least {len(self._lengths)}")
        shares = self._lengths if self.numerics.grading == "uniform" else np.sqrt(self._lengths)
        return apportion(steps - (FINISH_STEPS - 1 if self._splits_last_step else 0), shares)

    def runs(self, counts: Array, stop: float) -> list[Run]:
        """The steps from maturity back to `stop`."""
        ends = events.dates(self._problem, stop)
        if ends[0] - stop <= events.SAME_DATE:
            return []
        periods = list(zip(ends, ends[1:], counts.tolist(), self._since.tolist()))
        divide = self._singular_period if self.singular and self._graded else self._period
        runs = [run for period in periods for run in divide(*period, final=period is periods[-1])]
        return runs[:-1] + _split_last_step(runs[-1], self._damping.at_the_end) if self._splits_last_step else runs

    def _period(self, late: float, early: float, count: int, since: float = 0.0, final: bool = False) -> list[Run]:
        """On a graded grid τ = unit · (taken + n)² at n = count, count/2, count/4, …, with equal steps between."""
        damped, split = self._damping.after_the_last_date if final else self._damping.after_dates
        damped, graded = 0 if since else min(damped, count), self._graded
        taken = count * math.sqrt(since) / (math.sqrt(since + late - early) - math.sqrt(since))  # √(since/unit)
        halves = (count >> k for k in range(count.bit_length() if graded else 0))
        runs: list[Run] = []
        for first, last in itertools.pairwise(sorted({0, count, *(knot for knot in halves if knot >= taken)})):
            unit = (late - early) / (count * (count + 2 * taken))
            passed, size = unit * first * (first + 2 * taken), unit * (first + last + 2 * taken)
            for low, high in itertools.pairwise(sorted({first, min(max(damped, first), last), last})):
                stop = early if high == count else late - passed - (high - first) * size
                theta, mild = 1.0 if low < damped else self.numerics.theta, bool(since) and not runs
                parts = split if low < damped else 1
                begun = runs[-1].early if runs else late
                runs.append(Run(begun, stop, parts * (high - low), size / parts, theta, not runs, mild))
        return runs

    def _step_count(self, late: float, early: float) -> tuple[Array, Array]:
        """Falling times in a period, and the count N = a √τ − b Δs^¼ at each. τ and s, the time since the valuation
        date, are parts of the whole life. Under a drift that goes as 1/s, a step's error grows with Δt/s."""
        times = late - (late - early) * np.sin(np.linspace(0, np.pi / 2, 2000)) ** 2
        times[-1], life = early, self._lengths.sum()
        a, b = tuning.SINGULAR_STEPS[bool(self._problem.obstacles) and not self.numerics.fixed]
        root = ((times - self._start) / life + tuning.EARLIEST) ** 0.25
        return times, a * np.sqrt((late - times) / life) + b * (root[0] - root)

    def _singular_period(self, late: float, early: float, count: int, since: float, final: bool) -> list[Run]:
        """The steps shrink towards both ends. They are equal between knots, and follow the `_step_count` at those."""
        damped, split = self._damping.after_the_last_date if final else self._damping.after_dates
        table, counted = self._step_count(late, early)
        halves, apart = [count >> k for k in range(count.bit_length())], 1 << (count // FEWEST_KNOTS // 2).bit_length()
        knots = sorted({*range(min(damped, count) + 1), *range(0, count, apart), *halves, *(count - k for k in halves)})
        times = np.interp(np.array(knots) / count * counted[-1], counted, table).tolist()
        runs = []
        for (first, last), (begun, stop) in zip(itertools.pairwise(knots), itertools.pairwise(times)):
            steps, theta = (split, 1.0) if first < damped else (last - first, self.numerics.theta)
            runs.append(Run(begun, stop, steps, (begun - stop) / steps, theta, restarts=first == 0))
        return runs


def _split_last_step(last: Run, damped: int) -> list[Run]:
    """The same run, with its last step split up and damped."""
    late = last.early + last.size if last.count > 1 else last.late
    runs = [replace(last, early=late, count=last.count - 1)] if last.count > 1 else []
    for part in (0.5, 0.25):
        first = (False, False) if runs else (last.restarts, last.mild)
        runs.append(Run(late, late - part * last.size, 1, part * last.size, last.theta, *first))
        late = runs[-1].early
    return [*runs, Run(late, last.early, damped, 0.25 * last.size / damped, 1.0)]
