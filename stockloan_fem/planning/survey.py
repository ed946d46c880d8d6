"""Search a problem's functions for the discontinuities and kinks, together called breaks, that its hints do not name.

The time grid must hit those in time, and the mesh needs vertices on those in the states. docs/accuracy.md states
the narrowest feature that is sure to be found.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from stockloan_fem.pde.equation import Equation
from stockloan_fem.planning import patches
from stockloan_fem.planning.axis import Axis
from stockloan_fem.planning.breaks import NOISE, Scan
from stockloan_fem.planning.findings import Findings
from stockloan_fem.planning.request import Request
from stockloan_fem.problem import Array, Barrier, Problem, Regimes, Robin, Sampler, Slope, Value, events, expressions
from stockloan_fem.problem.expressions import evaluate
from stockloan_fem.problem.structure import reads_time
from stockloan_fem.runtime import interrupts

TIME_SAMPLES = 2048, 32768  # the fewest and the most
TIME_SAMPLES_A_YEAR = 400  # more than there are days
SAMPLES_A_STEP = 8  # of a fixed discretisation, at most
STATE_SAMPLES = 2**15
PROBES = 40  # places in the states at which a function is followed through time
DAILY_PROBES = 2**13  # places at which an obstacle or a cash flow is read once a day
LINES = 3  # along which one state is scanned, for each other state, besides the line through the points
MOST_PERIODS = 40  # between dates, in which a function of time is scanned along the states
MOST_LATTICES = 12  # dates on which a function of several states is also sampled on a lattice
MOST_TRIES = 12_000  # suspected breaks in one scan
MOST_KINKS = 2000, 40  # that a mesh follows along a single state, and along each of several
SAME_DISCONTINUITY, SAME_KINK = 1e-9, 1e-6  # breaks that are nearer together, in the scanned coordinate, are one
MARGIN = 1e-3  # as a part of a state's range: the least distance of a probe from its lower end

MONEY = ("lower", "upper", "cash_flow")
COEFFICIENTS = ("volatility", "drift", "discount", "intensity")


class ProblemFunction(NamedTuple):
    name: str
    at: Sampler
    size: float | None  # against which its values are measured; by default their own typical size
    reads_time: bool = False
    date: float | None = None  # the only date on which it applies
    variant: Sampler | None = None  # an event with another later value. Only the breaks that both have count


class Survey:
    """Breaks are sought in the mesh coordinates of the `equation`, in which they should stand still. The `axes` span
    a first guess of the domain. For a fixed number of steps, no more is sought than those steps could use."""

    def __init__(self, request: Request, equation: Equation, axes: Sequence[Axis]) -> None:
        problem, start, steps = equation.problem, equation.start, request.numerics.steps
        self.axes, self.findings = axes, Findings()
        self._equation, self._problem, self._points, self._thorough = equation, problem, request.points, steps is None
        self._start, self._end = start, problem.payoff_date(start)
        self._most_samples = TIME_SAMPLES[1] if steps is None else SAMPLES_A_STEP * max(steps, 8)
        self._functions = [function for regime in request.regimes for function in functions_of(regime, start)]
        self._sudden_probes: dict[ProblemFunction, Array] = {}

    def scan_time(self) -> None:
        """Add the dates on which a function has a break, or changes too fast for a polynomial."""
        if self._end - self._start <= 100 * events.INSTANT:
            return
        probes = self._probes()
        count = min(int(np.clip(TIME_SAMPLES_A_YEAR * (self._end - self._start), *TIME_SAMPLES)), self._most_samples)
        for function in (function for function in self._functions if function.reads_time):
            thorough = function.name in MONEY and self._thorough
            y = np.hstack([probes, self._probes_at_sudden_changes(function)]) if thorough else probes
            in_time = partial(self._in_time, function, y)
            scan = Scan(in_time, self._start + events.INSTANT, self._end - events.INSTANT, count, function.size)
            found = scan.breaks(MOST_TRIES)
            _record(self.findings.unresolved, function.name, found.unresolved)
            if function.name in COEFFICIENTS and not scan.constant_between(found.places):
                self.findings.unsteady = True
            # A kink that moves through the states passes each probe on another date, and is no date itself.
            dated = scan.shared_with(partial(self._in_time, function, self._shifted(y)), found)
            self._add_dates(found.places[dated & (found.discontinuities > 0)], events.SAME_DATE)
            self._add_dates(found.places[dated & (found.discontinuities == 0)], SAME_KINK)
            if self._thorough and dated.all() and not found.unresolved:
                self._add_dates(scan.splits(found.places, math.inf), SAME_KINK)

    def scan_states(self) -> None:
        """Add the places along each state at which a function has a break, or changes too fast for a polynomial."""
        ends = events.dates(self.findings.added_to(Regimes.of(self._problem)).today, self._start)
        periods = sorted(itertools.pairwise(ends), key=lambda pair: pair[0] - pair[1])
        periods = [*periods[:4], *periods[4 :: len(periods) // MOST_PERIODS + 1]]  # the shortest may be windows
        for function in self._functions:
            interrupts.poll()
            times = [(self._start, 0.0)]
            if function.date is not None:
                times = [(function.date, 0.0)] if function.date >= self._start else []
            elif (function.reads_time or self._equation.moving) and self._end > self._start:
                parts = (0.03, 0.41, 0.97) if len(periods) < 4 else (0.41,)
                times = [(b + part * (a - b), 0.01 * (a - b)) for a, b in periods for part in parts]
            for (t, delay), axis in itertools.product(times, range(len(self.axes))):
                for point in self._lines_along(axis):
                    self._scan_line(function, axis, point, t, delay)
            for t, delay in times[:MOST_LATTICES] if len(self.axes) > 1 and self._thorough else ():
                self._scan_patches(function, t, delay)
        self._keep_the_nearest_kinks()

    def _scan_patches(self, function: ProblemFunction, t: float, delay: float) -> None:
        """A patch gets vertices on its own breaks, or else around it."""
        at_t = partial(self._on_mesh, function.at, t)
        for axis, point, (low, high) in patches.find(at_t, self.axes, function.size, fine=function.name == "payoff"):
            self._scan_line(function, axis, point, t, delay)
            z = self.axes[axis].stretch(self._equation.from_maturity(axis, np.array(self.findings.kinks.get(axis, []))))
            if ((low <= z) & (z <= high)).sum() < 2:
                self._add_kinks(function, axis, np.linspace(low, high, 3))

    def _scan_line(self, function: ProblemFunction, axis: int, point: Array, t: float, delay: float) -> None:
        """Scan along one state through the `point`. A vertex can follow a break only if it is aligned with the mesh:
        if it is found at the same place on a slightly shifted line, after the `delay`."""
        findings, (low, high) = self.findings, self.axes[axis].stretched_ends
        margin = 1e-7 * (high - low)  # what happens on a side is left to the side's condition
        line = partial(self._along, function.at, axis, point, t)
        scan = Scan(line, low + margin, high - margin, STATE_SAMPLES, function.size)
        found = scan.breaks(MOST_TRIES)
        _record(findings.unresolved, function.name, found.unresolved)
        real, discontinuous = np.ones(len(found.places), bool), found.discontinuities > 0
        if function.variant is not None:
            real = scan.shared_with(partial(self._along, function.variant, axis, point, t), found)
        beside = partial(self._along, function.at, axis, self._shifted(point), t + delay)
        aligned = real & scan.shared_with(beside, found)
        if (real & ~aligned).any():
            findings.oblique.add(function.name)
            _record(findings.unaligned, function.name, found.discontinuities[real & ~aligned].max())
        # An oblique kink of the payoff still needs small cells where it passes the points.
        passing = function.name == "payoff" and axis == 0 and np.array_equal(point, np.median(self._points, axis=1))
        passing = passing and not self._problem.states[0].slanting_kinks
        self._add_kinks(function, axis, found.places[aligned & discontinuous], discontinuous=True)
        self._add_kinks(function, axis, found.places[(aligned & ~discontinuous) | (passing & ~aligned)])
        if self._thorough and aligned.all() and not found.unresolved and not delay and len(self.axes) == 1:
            self._add_kinks(function, axis, scan.splits(found.places, min(1.0, (high - low) / 4)))

    def _add_dates(self, dates: Array, gap: float) -> None:
        known = [self._start, self._end, *(event.time for event in self._problem.events), *self.findings.dates]
        self.findings.dates += _distinct(dates.tolist(), known, lambda _: gap)

    def _add_kinks(self, function: ProblemFunction, axis: int, z: Array, discontinuous: bool = False) -> None:
        if not len(z):
            return
        findings, stretch, obstacle = self.findings, self.axes[axis].stretch, function.name in ("lower", "upper")
        places = self._equation.to_maturity(axis, stretch.inverse(z)).tolist()
        gap = SAME_DISCONTINUITY if discontinuous else SAME_KINK

        def add_to(table: dict[int, list[float]], hints: Sequence[float] = ()) -> None:
            if new := _distinct(places, [*hints, *table.get(axis, ())], lambda x: gap * stretch.length(x)):
                table.setdefault(axis, []).extend(new)

        add_to(findings.kinks, self._problem.states[axis].fixed_kinks)
        if discontinuous:
            add_to(findings.discontinuities)
        if discontinuous and obstacle:
            add_to(findings.obstacle_steps)
        findings.anchored |= function.name != "payoff" and (discontinuous or not obstacle)

    def _keep_the_nearest_kinks(self) -> None:
        most = MOST_KINKS[len(self.axes) > 1]
        for axis, kinks in self.findings.kinks.items():
            stretch = self.axes[axis].stretch
            centre = stretch(np.median(self._equation.to_maturity(axis, self._points[axis])))
            kinks.sort(key=lambda x: float(abs(stretch(x) - centre)))  # noqa: B023
            if set(kinks[most:]) & set(self.findings.discontinuities.get(axis, ())):
                _record(self.findings.unaligned, "payoff", 1.0)
            del kinks[most:]

    def _probes(self) -> Array:
        """Places near the points, places all over the domain, and one between any two kinks that are known."""
        rng, rows = np.random.default_rng(0), []
        for index, (axis, state) in enumerate(zip(self.axes, self._problem.states)):
            (low, high), kinks = axis.stretched_ends, [*state.fixed_kinks, *self.findings.kinks.get(index, ())]
            x = self._equation.from_maturity(index, np.sort(kinks)[:PROBES])
            near = axis.stretch(np.resize(self._points[index], PROBES // 2)) + np.linspace(-0.5, 0.5, PROBES // 2) ** 3
            z = [near, low + (high - low) * rng.random(PROBES // 2), axis.stretch((x[1:] + x[:-1]) / 2)]
            rows.append(axis.stretch.inverse(np.clip(np.concatenate(z), low + MARGIN * (high - low), high)))
        return np.array([np.resize(row, max(map(len, rows))) for row in rows])

    def _probes_at_sudden_changes(self, function: ProblemFunction) -> Array:
        """Places at which a function changes suddenly from one day to the next, however narrow their range is."""
        if function not in self._sudden_probes:
            days = min(math.ceil(TIME_SAMPLES_A_YEAR * (self._end - self._start)) + 8, TIME_SAMPLES[0])
            # A feature that lasts four times as long may be four times as narrow, and matter as much.
            y = np.hstack([self._sudden_changes(function, DAILY_PROBES * n, days // n + 8) for n in (1, 4)])
            # Shifting may take a probe out of so narrow a range. Its copy, shifted the other way first, comes back.
            self._sudden_probes[function] = np.hstack([y, 2 * y - self._shifted(y)])
        return self._sudden_probes[function]

    def _sudden_changes(self, function: ProblemFunction, places: int, dates: int) -> Array:
        """Among quasi-random places, those with the largest second difference in time, on dates when it stands out."""
        shares = np.arange(0.5, places) * np.array([1 / places, 0.618034, 0.754878])[:, None] % 1
        ends = [axis.stretched_ends for axis in self.axes]
        y = np.array([axis.stretch.inverse(z[0] + row * np.ptp(z)) for axis, z, row in zip(self.axes, ends, shares)])
        recent, largest = list[Array](), []
        for t in np.linspace(self._start, self._end, dates):
            recent = [*recent[-2:], np.clip(self._in_time(function, y, np.array([t]))[:, 0], -1e300, 1e300)]
            second = np.abs(recent[-1] - 2 * recent[len(recent) // 2] + recent[0]) * (len(recent) == 3)
            second /= self._problem.scale + np.abs(recent[-1])
            largest.append((second.max(), second.argmax()))
        sizes, where = np.array(largest).T
        sudden = np.unique(where[sizes > 10 * np.median(sizes) + NOISE]).astype(int)
        return y[:, sudden[:: len(sudden) // PROBES + 1]]

    def _lines_along(self, index: int) -> Iterator[Array]:
        """A point on each line along which this state is scanned."""
        yield (middle := np.median(self._points, axis=1))
        for other, axis in enumerate(self.axes):
            for z in np.linspace(*axis.stretched_ends, 2 * LINES + 1)[1::2] if other != index else ():
                yield np.where(np.arange(len(self.axes)) == other, axis.stretch.inverse(z), middle)

    def _shifted(self, y: Array) -> Array:
        """The places y, moved towards the middle of the domain by 1e-5 of each state's range."""
        rows = []
        for row, axis in zip(y, self.axes):
            z, (low, high) = axis.stretch(row), axis.stretched_ends
            rows.append(axis.stretch.inverse(z + 1e-5 * (high - low) * np.where(2 * z < low + high, 1, -1)))
        return np.array(rows)

    def _on_mesh(self, function: Sampler, t: float, y: Array) -> Array:
        return function(t, self._equation.to_states(t, y))

    def _in_time(self, function: ProblemFunction, y: Array, times: Array) -> Array:
        """The values, shaped (components · places, times). Only for a coefficient do the places not follow the mesh."""
        at = function.at if function.name in COEFFICIENTS else partial(self._on_mesh, function.at)
        times = np.clip(times, self._start + events.INSTANT, self._end - events.INSTANT)
        with np.errstate(all="ignore"):
            return np.array([at(t, y).ravel() for t in times.tolist()]).T

    def _along(self, function: Sampler, axis: int, point: Array, t: float, z: Array) -> Array:
        """The values at the stretched coordinates z on the line through the `point`, shaped (components, places)."""
        y = np.repeat(point[:, None], len(z), axis=1)
        y[axis] = np.clip(self.axes[axis].stretch.inverse(z), *self.axes[axis].ends)
        with np.errstate(all="ignore"):
            return self._on_mesh(function, t, y).reshape(-1, len(z))


def is_discontinuous_at_a_kink(problem: Problem, points: Array) -> bool:
    """Whether the payoff, an obstacle or an event is discontinuous at one of the first state's kinks, as a digital is.

    A contract can name such a place only as a kink, so it needs the survey after all.
    """
    if not (kinks := problem.states[0].fixed_kinks[:MOST_PERIODS]):
        return False
    x = np.repeat(points[:, :1], 2 * len(kinks), axis=1)
    x[0] = np.outer([1 - SAME_DISCONTINUITY, 1 + SAME_DISCONTINUITY], kinks).ravel()
    rules = [(event.time, event.before) for event in problem.events if event.before is not None]
    with np.errstate(all="ignore"):
        found = [evaluate(f, problem.payoff_date(0.0), x) for f in (problem.payoff, *problem.obstacles.values())]
        for t, rule in rules[:: len(rules) // 4 + 1]:
            found.append(evaluate(events.with_constant_after(rule, 0.37 * problem.scale), t, x))
        left, right = np.hsplit(np.array(found), 2)
        return bool((np.abs(right - left) > SAME_KINK * (problem.scale + np.abs(left))).any())


def functions_of(problem: Problem, start: float) -> Iterator[ProblemFunction]:
    """Every function that the solution depends on."""
    scale, volatility = problem.scale, (problem.volatility, problem.correlation, problem.covariance)
    if callable(problem.payoff):
        yield ProblemFunction("payoff", partial(evaluate, problem.payoff), scale, date=problem.payoff_date(start))
    for name in MONEY:
        if callable(given := getattr(problem, name)):
            yield ProblemFunction(name, partial(evaluate, given), scale, reads_time(given))
    yield ProblemFunction("volatility", partial(expressions.covariance, problem), None, reads_time(volatility))
    drift = problem.drift, problem.risk_price
    yield ProblemFunction("drift", partial(expressions.drift, problem), None, reads_time(drift))
    for name, rate in [("discount", problem.discount), *(("intensity", term.intensity) for term in problem.all_terms)]:
        if callable(rate):
            yield ProblemFunction(name, partial(evaluate, rate), 1.0, reads_time(rate))
    for barrier in problem.barriers.values():
        yield ProblemFunction("barrier", partial(_barrier_level, barrier), None, callable(barrier.level))
        on_barrier = partial(_on_side, barrier.value, 0, barrier)
        yield ProblemFunction("barrier: value", on_barrier, scale, reads_time(barrier.value))
    for axis, state in enumerate(problem.states):
        for end, side in ((state.lower, state.at_lower), (state.upper, state.at_upper)):
            match side:
                case Value(given) | Slope(given) | Robin(_, given) if math.isfinite(end) and reads_time(given):
                    on_side = partial(_on_side, given, axis, end)
                    yield ProblemFunction(f"the side {state.name} = {end:g}", on_side, scale, reads_time=True)
    for event in problem.events:
        if event.before is not None:
            # Where an event compares the later value with something, the kink moves with that value: no vertex helps.
            rule, other = (partial(evaluate, events.with_constant_after(event.before, c * scale)) for c in (0.37, 1.9))
            yield ProblemFunction("events", rule, scale, date=event.time, variant=other)


def _barrier_level(barrier: Barrier, t: float, x: Array) -> Array:
    return np.full(x.shape[1], barrier.at(t))


def _on_side(expression: object, axis: int, side: Barrier | float, t: float, x: Array) -> Array:
    place = side.at(t) if isinstance(side, Barrier) else side
    return evaluate(expression, t, np.where(np.arange(len(x))[:, None] == axis, place, x))


def _record(sizes: dict[str, float], name: str, size: float) -> None:
    if size > NOISE:
        sizes[name] = max(sizes.get(name, 0.0), float(size))


def _distinct(places: list[float], known: Sequence[float], gap: Callable[[float], float]) -> list[float]:
    """The places that are more than the `gap` from every known place, and from one another."""
    old, new = np.array([-math.inf, *sorted(known), math.inf]), list[float]()
    for x in sorted(places):
        i = int(np.searchsorted(old, x))
        if min(x - old[i - 1], old[i] - x, x - new[-1] if new else math.inf) > gap(x):
            new.append(x)
    return new
