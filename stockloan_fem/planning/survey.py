"""Look through a problem's functions for the jumps and corners that its hints do not name.

The time grid must hit those in time, and the mesh needs vertices on those in the states. docs/accuracy.md states
the narrowest that is sure to be found.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stockloan_fem.pde.equation import Equation
from stockloan_fem.planning import patches
from stockloan_fem.planning.axis import Axis
from stockloan_fem.planning.breaks import NOISE, Line, Scan
from stockloan_fem.planning.findings import Findings
from stockloan_fem.planning.request import Request
from stockloan_fem.problem import Array, Barrier, Problem, Regimes, Robin, Sampler, Slope, Value, events, expressions
from stockloan_fem.problem.structure import reads_time
from stockloan_fem.runtime import interrupts

TIME_SAMPLES = 2048, 32768  # the fewest and the most
TIME_SAMPLES_A_YEAR = 400  # more than there are days
SAMPLES_A_STEP = 8  # of a fixed discretisation, at most
STATE_SAMPLES = 2**15
PROBES = 40  # places in the states at which a function is followed through time
DAILY_PROBES = 2**13  # and at which an amount of money is read once a day
LEVELS = 3  # of each other state, besides the points' own, along which one state is scanned
MOST_PERIODS = 40  # between dates, in which a function that uses the time is scanned along the states
MOST_LATTICES = 12  # dates on which a function of several states is also sampled on a lattice
MOST_TRIES = 12_000  # places in one scan
MOST_KINKS = 2000, 40  # that a mesh follows along a single state, and along each of several
SAME_JUMP, SAME_CORNER = 1e-9, 1e-6  # as parts of the coordinate: nearer breaks are one
NUDGE = 1e-3  # as a part of the range: how far off a break must also be found, to count as standing still

MONEY = ("lower", "upper", "cash_flow")
COEFFICIENTS = ("volatility", "drift", "discount", "intensity")


@dataclass(frozen=True)
class Datum:
    """One of the problem's functions. Its values are measured against `size`, if they are money."""

    name: str
    function: Sampler
    size: float | None
    timed: bool = False
    date: float | None = None  # the only one on which it applies
    twin: Sampler | None = None  # one that must share a break for it to be real


class Survey:
    """`axes` span a first guess of the domain. For fixed `steps`, it looks for no more than they could use."""

    def __init__(self, request: Request, frame: Equation, axes: Sequence[Axis]) -> None:
        """Breaks are sought in the `frame` of the problem, on whose mesh they should stand still."""
        problem, start, points, steps = frame.problem, frame.start, request.points, request.numerics.steps
        self._problem, self._points, self._start, self._thorough = problem, points, start, steps is None
        self._most_samples = TIME_SAMPLES[1] if steps is None else SAMPLES_A_STEP * max(steps, 8)
        self.axes = axes
        self._frame, self._data = frame, [datum for regime in request.regimes for datum in data_of(regime, start)]
        self._end = problem.payoff_date(start)
        self.findings = Findings()
        self._restless_states: dict[str, Array] = {}

    def scan_time(self) -> None:
        if self._end - self._start <= 100 * events.INSTANT:
            return
        probes = self._probes()
        count = int(np.clip(TIME_SAMPLES_A_YEAR * (self._end - self._start), *TIME_SAMPLES))
        count = min(count, self._most_samples)
        for datum in self._data:
            if not datum.timed:
                continue
            probed = np.hstack([probes, self._restless(datum)]) if datum.name in MONEY and self._thorough else probes
            line, beside = (self._in_time(datum, y) for y in (probed, self._nudged(probed)))
            scan = Scan(line, self._start + events.INSTANT, self._end - events.INSTANT, count, datum.size)
            found = scan.breaks(MOST_TRIES)
            _note(self.findings.unresolved, datum.name, found.unresolved)
            if datum.name in COEFFICIENTS and not scan.constant_between(found.places):
                self.findings.unsteady = True
            # A corner that moves through the states passes each probe on another date, and is no date itself.
            dated = scan.examine(found.places, found.spans, beside)[0] if len(found.places) else np.ones(0, bool)
            self._add_dates(found.places[dated & (found.jumps > 0)], events.SAME_DATE)
            self._add_dates(found.places[dated & (found.jumps == 0)], SAME_CORNER)
            if self._thorough and dated.all() and not found.unresolved:
                self._add_dates(np.array(scan.splits(found.places, math.inf)), SAME_CORNER)

    def scan_states(self) -> None:
        ends = events.dates(self.findings.added_to(Regimes.of(self._problem)).today, self._start)
        periods = sorted(itertools.pairwise(ends), key=lambda pair: pair[0] - pair[1])
        periods = [*periods[:4], *periods[4 :: len(periods) // MOST_PERIODS + 1]]  # windows are short
        moving = self._frame.moving
        for datum in self._data:
            interrupts.poll()
            times = [(self._start, 0.0)]
            if datum.date is not None:
                times = [(datum.date, 0.0)] if datum.date >= self._start else []
            elif (datum.timed or moving) and self._end > self._start:
                parts = (0.03, 0.41, 0.97) if len(periods) < 4 else (0.41,)
                times = [(b + part * (a - b), 0.01 * (a - b)) for a, b in periods for part in parts]
            for (t, wait), axis in itertools.product(times, range(len(self.axes))):
                for level in self._levels(axis):
                    self._scan_line(datum, axis, level, t, wait)
            if len(self.axes) > 1 and self._thorough:
                for t, wait in times[:MOST_LATTICES]:
                    self._scan_patches(datum, t, wait)
        self._keep_the_nearest()

    def _scan_patches(self, datum: Datum, t: float, wait: float) -> None:
        """A patch gets vertices on its own breaks, or else around it."""

        def function(y: Array) -> Array:
            return datum.function(t, self._frame.to_states(t, y))

        for axis, level, ends in patches.find(function, self.axes, datum.size, fine=datum.name == "payoff"):
            self._scan_line(datum, axis, level, t, wait)
            places = self._frame.from_maturity(axis, np.array(self.findings.kinks.get(axis, [])))
            z = self.axes[axis].stretch(places)
            if ((ends[0] <= z) & (z <= ends[1])).sum() < 2:
                self._add_kinks(datum, axis, np.linspace(*ends, 3))

    def _scan_line(self, datum: Datum, axis: int, level: Array, t: float, wait: float) -> None:
        """Along one state, with the others at `level`. A break counts if it is there after `wait` too."""
        stretch, findings = self.axes[axis].stretch, self.findings
        low, high = stretch(np.array(self.axes[axis].ends))
        margin = 1e-7 * (high - low)  # what happens on a side is its condition's matter
        line = self._along(datum.function, axis, level, t)
        scan = Scan(line, low + margin, high - margin, STATE_SAMPLES, datum.size)
        found = scan.breaks(MOST_TRIES)
        _note(findings.unresolved, datum.name, found.unresolved)
        real = stays = np.ones(len(found.places), bool)
        if len(found.places):
            if datum.twin is not None:
                real = scan.examine(found.places, found.spans, self._along(datum.twin, axis, level, t))[0]
            beside = self._along(datum.function, axis, self._nudged(level[:, None])[:, 0], t + wait)
            stays = real & scan.examine(found.places, found.spans, beside)[0]
        _note(findings.unaligned, datum.name, found.jumps[real & ~stays].max(initial=0.0))
        if (real & ~stays).any():
            findings.oblique.add(datum.name)
        # A slanting corner of the payoff still needs small cells where it passes the points.
        passing = datum.name == "payoff" and axis == 0 and np.array_equal(level, self._levels(axis)[0])
        passing = passing and not self._problem.states[0].slanting_kinks
        self._add_kinks(datum, axis, found.places[stays & (found.jumps > 0)], jump=True)
        self._add_kinks(datum, axis, found.places[(stays & (found.jumps == 0)) | (passing & ~stays)])
        if self._thorough and stays.all() and not found.unresolved and not wait and len(self.axes) == 1:
            self._add_kinks(datum, axis, np.array(scan.splits(found.places, min(1.0, (high - low) / 4))))

    def _add_dates(self, dates: Array, gap: float) -> None:
        known = [self._start, self._end, *(event.time for event in self._problem.events), *self.findings.dates]
        self.findings.dates += _new(dates.tolist(), known, lambda _: gap)

    def _add_kinks(self, datum: Datum, axis: int, places: Array, jump: bool = False) -> None:
        if not len(places):
            return
        findings, state, stretch = self.findings, self._problem.states[axis], self.axes[axis].stretch
        places = self._frame.to_maturity(axis, stretch.inverse(places)).tolist()

        def gap(x: float) -> float:
            return (SAME_JUMP if jump else SAME_CORNER) * stretch.length(x)

        known = [*state.fixed_kinks, *findings.kinks.get(axis, ())]
        if new := _new(places, known, gap):
            findings.kinks.setdefault(axis, []).extend(new)
        if jump:
            findings.discontinuities.setdefault(axis, []).extend(
                _new(places, findings.discontinuities.get(axis, []), gap)
            )
        if jump and datum.name in ("lower", "upper"):
            findings.obstacle_steps.setdefault(axis, []).extend(
                _new(places, findings.obstacle_steps.get(axis, []), gap)
            )
        findings.anchored |= datum.name != "payoff" and (jump or datum.name not in ("lower", "upper"))

    def _keep_the_nearest(self) -> None:
        most = MOST_KINKS[len(self.axes) > 1]
        for axis, kinks in self.findings.kinks.items():
            stretch = self.axes[axis].stretch
            centre = stretch(np.median(self._points[axis]))
            kinks.sort(key=lambda x: float(abs(stretch(x) - centre)))  # noqa: B023
            if set(kinks[most:]) & set(self.findings.discontinuities.get(axis, ())):
                _note(self.findings.unaligned, "payoff", 1.0)
            del kinks[most:]

    def _probes(self) -> Array:
        """The points, places all over the domain, and one between any two kinks that have been found."""
        rng, rows = np.random.default_rng(0), []
        for axis, (span, state) in enumerate(zip(self.axes, self._problem.states)):
            low, high = span.stretch(np.array(span.ends))
            kinks = [*state.fixed_kinks, *self.findings.kinks.get(axis, ())]
            marks = self._frame.from_maturity(axis, np.sort(kinks)[:PROBES])
            near = span.stretch(np.resize(self._points[axis], PROBES // 2)) + np.linspace(-0.5, 0.5, PROBES // 2) ** 3
            z = [near, low + (high - low) * rng.random(PROBES // 2), span.stretch((marks[1:] + marks[:-1]) / 2)]
            rows.append(span.stretch.inverse(np.clip(np.concatenate(z), low + NUDGE * (high - low), high)))
        count = max(map(len, rows))
        return np.array([np.resize(row, count) for row in rows])

    def _restless(self, datum: Datum) -> Array:
        """States at which a function changes suddenly from one day to the next, however few they are."""
        if datum.name not in self._restless_states:
            days = min(math.ceil(TIME_SAMPLES_A_YEAR * (self._end - self._start)) + 8, TIME_SAMPLES[0])
            # What lasts longer may be narrower, and matter as much.
            y = np.hstack([self._sudden(datum, DAILY_PROBES * every, days // every + 8) for every in (1, 4)])
            # A nudge may take one out of so narrow a range, but then not its neighbour on the other side.
            self._restless_states[datum.name] = np.hstack([y, 2 * y - self._nudged(y)])
        return self._restless_states[datum.name]

    def _sudden(self, datum: Datum, probes: int, readings: int) -> Array:
        ends = [span.stretch(np.array(span.ends)) for span in self.axes]
        shares = np.arange(0.5, probes) * np.array([1 / probes, 0.618034, 0.754878])[:, None] % 1
        y = np.array([a.stretch.inverse(z[0] + s * np.ptp(z)) for a, z, s in zip(self.axes, ends, shares)])
        line, recent, largest = self._in_time(datum, y), list[Array](), []
        for t in np.linspace(self._start, self._end, readings):
            recent = [*recent[-2:], np.clip(line(np.array([t]))[:, 0], -1e300, 1e300)]
            bend = np.abs(recent[-1] - 2 * recent[len(recent) // 2] + recent[0]) * (len(recent) == 3)
            bend /= self._problem.scale + np.abs(recent[-1])
            largest.append((bend.max(), bend.argmax()))
        sizes, where = np.array(largest).T
        sudden = np.unique(where[sizes > 10 * np.median(sizes) + NOISE]).astype(int)
        return y[:, sudden[:: len(sudden) // PROBES + 1]]

    def _levels(self, axis: int) -> list[Array]:
        levels = [np.median(self._points, axis=1)]
        for other, span in enumerate(self.axes):
            if other != axis:
                low, high = span.stretch(np.array(span.ends))
                for z in np.linspace(low, high, 2 * LEVELS + 1)[1::2]:
                    levels.append(np.where(np.arange(len(self.axes)) == other, span.stretch.inverse(z), levels[0]))
        return levels

    def _nudged(self, y: Array) -> Array:
        """Towards the middle of the domain."""
        rows = []
        for row, span in zip(y, self.axes):
            z, (low, high) = span.stretch(row), span.stretch(np.array(span.ends))
            rows.append(span.stretch.inverse(z + 0.01 * NUDGE * (high - low) * np.where(2 * z < low + high, 1, -1)))
        return np.array(rows)

    def _in_time(self, datum: Datum, y: Array) -> Line:
        def at(t: float) -> Array:
            return datum.function(t, y if datum.name in COEFFICIENTS else self._frame.to_states(t, y)).ravel()

        def line(times: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.array([at(t) for t in times.tolist()]).T

        return lambda times: line(np.clip(times, self._start + events.INSTANT, self._end - events.INSTANT))

    def _along(self, function: Sampler, axis: int, level: Array, t: float) -> Line:
        def line(z: Array) -> Array:
            y = np.repeat(level[:, None], len(z), axis=1)
            y[axis] = np.clip(self.axes[axis].stretch.inverse(z), *self.axes[axis].ends)
            with np.errstate(all="ignore"):
                return function(t, self._frame.to_states(t, y)).reshape(-1, len(z))

        return line


def is_discontinuous_at_a_kink(problem: Problem, points: Array) -> bool:
    """Whether the payoff, an obstacle or an event is discontinuous at one of the first state's kinks, as a digital is.

    A contract can name such a place only as a kink, and it needs the survey after all.
    """
    if not (kinks := problem.states[0].fixed_kinks[:MOST_PERIODS]):
        return False
    x = np.repeat(points[:, :1], 2 * len(kinks), axis=1)
    x[0] = np.outer([1 - SAME_JUMP, 1 + SAME_JUMP], kinks).ravel()
    rules = [event for event in problem.events if event.before is not None]
    T = problem.payoff_date(0.0)
    with np.errstate(all="ignore"):
        found = [expressions.evaluate(given, T, x) for given in (problem.payoff, *problem.obstacles.values())]
        found += [
            _with_flat_value(e.before, 0.37 * problem.scale)(e.time, x)
            for e in rules[:: len(rules) // 4 + 1]
            if e.before
        ]
        left, right = np.hsplit(np.array(found), 2)
        return bool((np.abs(right - left) > SAME_CORNER * (problem.scale + np.abs(left))).any())


def data_of(problem: Problem, start: float) -> Iterator[Datum]:
    """Every function that the solution depends on."""
    scale, evaluate = problem.scale, expressions.evaluate
    if callable(problem.payoff):
        yield Datum("payoff", functools.partial(evaluate, problem.payoff), scale, date=problem.payoff_date(start))
    for name in MONEY:
        if callable(given := getattr(problem, name)):
            yield Datum(name, functools.partial(evaluate, given), scale, reads_time(given))
    coefficients = {
        "volatility": (expressions.covariance, (problem.volatility, problem.correlation, problem.covariance)),
        "drift": (expressions.drift, (problem.drift, problem.risk_price)),
    }
    for name, (function, parts) in coefficients.items():
        yield Datum(name, functools.partial(function, problem), None, reads_time(parts))
    for name, rate in [("discount", problem.discount), *(("intensity", term.intensity) for term in problem.all_terms)]:
        if callable(rate):
            yield Datum(name, functools.partial(evaluate, rate), 1.0, reads_time(rate))
    for barrier in problem.barriers.values():
        yield Datum("barrier", _level_of(barrier), None, timed=callable(barrier.level))
        yield Datum("barrier: value", _on_barrier(barrier), scale, reads_time(barrier.value))
    for axis, state in enumerate(problem.states):
        for end, side in ((state.lower, state.at_lower), (state.upper, state.at_upper)):
            match side:
                case Value(given) | Slope(given) | Robin(_, given) if math.isfinite(end) and reads_time(given):
                    yield Datum(f"the side {state.name} = {end:g}", _on_side(given, axis, end), scale, timed=True)
    for event in problem.events:
        if event.before is not None:
            # Where an event compares the later value with something, the corner depends on that value: not a kink.
            first, second = (_with_flat_value(event.before, part * scale) for part in (0.37, 1.9))
            yield Datum("events", first, scale, date=event.time, twin=second)


def _level_of(barrier: Barrier) -> Sampler:
    return lambda t, x: np.full(x.shape[1], barrier.at(t))


def _on_barrier(barrier: Barrier) -> Sampler:
    return lambda t, x: _on_side(barrier.value, 0, barrier.at(t))(t, x)


def _on_side(expression: object, axis: int, end: float) -> Sampler:
    return lambda t, x: expressions.evaluate(expression, t, np.where(np.arange(len(x))[:, None] == axis, end, x))


def _with_flat_value(before: Callable[..., object], value: float) -> Sampler:
    return functools.partial(expressions.evaluate, events.with_constant_after(before, value))


def _note(sizes: dict[str, float], name: str, size: float) -> None:
    if size > NOISE:
        sizes[name] = max(sizes.get(name, 0.0), float(size))


def _new(places: list[float], known: Sequence[float], gap: Callable[[float], float]) -> list[float]:
    """Those that are neither known nor the same as one another."""
    old, new = np.array([-math.inf, *sorted(known), math.inf]), list[float]()
    for x in sorted(places):
        i = int(np.searchsorted(old, x))
        if min(x - old[i - 1], old[i] - x, x - new[-1] if new else math.inf) > gap(x):
            new.append(x)
    return new
