"""Settle what stays the same on a mesh, which may move, and whether the drift is affine.

The facts that the expressions carry decide it where they can. A plain function is sampled instead.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from stockloan_fem.pde.equation import Equation
from stockloan_fem.pde.regime import PDE, Timing
from stockloan_fem.problem import Array, Expression, Jumps, Problem, Robin, Sampler, Value, events
from stockloan_fem.problem.structure import Structured, reads_time

SAMPLED_AT = 0.02, 0.37, 0.98  # fractions of a period, irregular so that a periodic function differs between them
MOST_SAMPLED_PERIODS = 40  # with more, it is quicker to evaluate the data at every step
YEARS_FOR_A_STEADY_STATE = 7.3  # over which it is checked that nothing changes
# A larger change may empty the exercise region at once, which only a restart of the time grid follows at full order.
MILD_DIFFUSION, MILD_RATES = 0.1, 0.03  # the relative change in diffusion; the change in drift or discount times T


def timing(equation: Equation, probes: Array, unsteady: bool) -> Timing:
    """How the coefficients at the `probes` depend on time. `unsteady` says that they change between two dates."""
    problem, frame = equation.problem, equation.frame
    robin = [s.a for state in problem.states for s in (state.at_lower, state.at_upper) if isinstance(s, Robin)]
    continuous = unsteady or bool(robin and (equation.moving or reads_time(robin)))
    timed, g = reads_time(problem.coefficients) or frame.track is not None, np.array(frame.growth)
    dates = events.dates(problem, equation.start)[-2:0:-1] if timed else []
    # On a mesh that grows at the rates g, b and σ stay the same if they grow as g, and C if it grows as gᵢ + gⱼ.
    rates = g[:, None] + g, g, 0.0, g, *[0.0] * (len(problem.coefficients) - 4)
    stated = [_stated_dates(equation, *pair) for pair in zip(problem.coefficients, rates)]
    changing: frozenset[int] | None = None
    if None not in stated and _compensators_are_linear(problem):
        dates = sorted({date for changes in stated for date in changes or ()})
    elif (timed or equation.moving) and not continuous:
        changing = _changing_drifts(equation, probes, _periods(equation, dates))
        continuous = changing != frozenset()
    samples = equation.during(*SAMPLED_AT) if continuous else [equation.start]
    if dates:
        periods = _periods(equation, dates)
        samples[:1] = [(early + late) / 2 for early, late in periods[:: len(periods) // 12 + 1]]
    return Timing(continuous, dates, samples, changing)


def is_steady(equation: Equation, probes: Array, datum: Expression, slope_in: int | None = None) -> bool:
    """Whether an amount of money, or a slope in one state, is the same at all times in units of U."""
    problem, rate = equation.problem, equation.value_growth - (0.0 if slope_in is None else equation.growth[slope_in])
    if _stated_dates(equation, datum, rate) == [] or not (reads_time(datum) or equation.moving or rate):
        return True
    dates = events.dates(problem, equation.start)
    if (problem.scan and callable(datum)) or len(dates) > MOST_SAMPLED_PERIODS:
        return False
    # The function is promised to be smooth between dates, so a few times will do.
    times = [*equation.during(*SAMPLED_AT), *(events.inside(t, dates[0]) for t in dates[1:])]
    times += [events.inside(t, dates[-1]) for t in dates[:-1]]
    samples = (
        equation.data(datum, t, probes) if slope_in is None else equation.derivative(datum, slope_in, t, probes)
        for t in times
    )
    first, noise = next(samples), 1e-14 * problem.scale * (slope_in is None)
    return bool(np.isfinite(first).all()) and all(np.allclose(later, first, 1e-14, noise) for later in samples)


def is_steady_everywhere(equation: Equation, datum: Expression) -> bool:
    """As `is_steady`, but beyond the domain too. There only the expression's own facts can tell."""
    return _stated_dates(equation, datum, equation.value_growth) == []


def affine_parts(equation: Equation, probes: Array, timing: Timing) -> tuple[list[bool], bool]:
    """Whether each state's drift is affine in the mesh coordinates, and whether div A is, as for a quadratic A."""
    problem = equation.problem
    if equation.curved:
        return [False] * equation.dim, False
    drift, diffusion = _degree(problem.drift), _degree(problem.covariance) + 2 * _degree(problem.volatility)
    further = [problem.risk_price, problem.correlation, *(term.intensity for term in problem.all_terms)]
    stated = not any(_degree(term).any() for term in further) and not np.isnan(drift.sum() + diffusion.sum())
    if stated and problem.risk_price is None and _compensators_are_linear(problem):
        return np.broadcast_to(drift <= 1, equation.dim).tolist(), bool((diffusion <= 2).all())
    fractions = SAMPLED_AT if timing.continuous else SAMPLED_AT[1:2]
    times = [early + f * (late - early) for early, late in _periods(equation, timing.dates) for f in fractions]
    affine = _is_polynomial(equation.drift, 1, times, probes)
    return affine.tolist(), bool(_is_polynomial(equation.diffusion, 2, times, probes).all())


def mild_dates(pde: PDE, probes: Array) -> list[float]:
    """The dates that leave the value and the data as they are, and change the coefficients only a little."""
    equation, problem = pde.equation, pde.equation.problem
    if pde.timing.continuous or problem.barriers or not reads_time(problem.coefficients):
        return []
    sides = [side for state in problem.states for side in (state.at_lower, state.at_upper)]
    data = [] if pde.steady_obstacles else list(problem.obstacles.values())
    data += [problem.cash_flow, *(side.value for side in sides if isinstance(side, Value))]
    return [
        date
        for date in events.dates(problem, equation.start)[1:-1]
        if not any(event.before for event in events.on_date(problem, date))
        and _changes_little(equation, probes, date)
        and all(_is_continuous(equation, probes, datum, date) for datum in data if reads_time(datum))
    ]


def _stated_dates(equation: Equation, expression: Any, rate: Array | float) -> list[float] | None:
    """The dates on which the expression changes on the mesh, or None unless it is known to grow at `rate` between."""
    if expression is None or (isinstance(expression, float | int) and not expression):
        return []
    if equation.frame.track:
        return None
    if isinstance(expression, float | int):
        return None if np.any(rate) else []
    if not (isinstance(expression, Structured) and expression.growth_rate):
        return None
    rates = np.array(expression.growth_rate(equation.frame.growth), dtype=float)
    if not ((np.abs(rates - rate) < 1e-14) | (rates == np.inf)).all():
        return None
    return [date for date in expression.dates if equation.start < date < equation.problem.maturity]


def _compensators_are_linear(problem: Problem) -> bool:
    return all(isinstance(term, Jumps) and term.relative for term in problem.all_terms)


def _degree(expression: Any) -> Array:
    """The degree of each entry as a polynomial in the states, or NaN if the expression does not state it."""
    if isinstance(expression, Structured):
        return np.array(expression.degree, dtype=float)
    return np.array(0.0 if isinstance(expression, float | int | None) else np.nan)


def _periods(equation: Equation, dates: Sequence[float]) -> list[tuple[float, float]]:
    end = equation.start + (equation.duration or YEARS_FOR_A_STEADY_STATE)
    return list(itertools.pairwise([equation.start, *dates, end]))


def _changing_drifts(equation: Equation, y: Array, periods: Sequence[tuple[float, float]]) -> frozenset[int] | None:
    """The states whose drifts change within one of the `periods`, or None if another coefficient does."""
    noise = 1e-13 * np.abs(equation.growth).max() * np.abs(y)  # the mesh's velocity may cancel the drift

    def changes(coefficient: Sampler, early: float, late: float, slack: Array | float = 0.0) -> Array:
        first, *others = (coefficient(early + fraction * (late - early), y) for fraction in SAMPLED_AT)
        return np.asarray((np.abs(np.array(others) - first) > 1e-12 * np.abs(first) + slack).any(axis=(0, -1)))

    found, others = set[int](), (equation.diffusion, equation.discount, equation.intensity)
    for period in periods:
        if any(changes(coefficient, *period).any() for coefficient in others):
            return None
        found.update(np.flatnonzero(changes(equation.drift, *period, noise)).tolist())
    return frozenset(found)


def _is_polynomial(coefficient: Sampler, degree: int, times: Sequence[float], probes: Array) -> Array:
    """Whether each entry's differences of order `degree` + 1 vanish, on the lines from each probe to the next."""
    starts, ends = probes, np.roll(probes, 1, axis=1)
    y = np.hstack(list(np.linspace(starts, ends, degree + 2)))
    vanish = np.array(True)
    for t in times:
        values = np.array(np.split(coefficient(t, y), degree + 2, axis=-1))
        # The mesh's velocity may cancel the drift, and leave only rounding.
        size = np.abs(values).max(axis=0) + 1e-3 * np.abs([starts, ends]).max(axis=0) * (degree == 1)
        vanish = vanish & (np.abs(np.diff(values, degree + 1, axis=0)[0]) <= 1e-10 * size).all(axis=-1)
    return vanish


def _changes_little(equation: Equation, y: Array, date: float) -> bool:
    times = events.inside(date, -np.inf), events.inside(date, np.inf)
    diffusions, drifts, discounts, intensities = (
        np.array([coefficient(t, y) for t in times])
        for coefficient in (equation.diffusion, equation.drift, equation.discount, equation.intensity)
    )
    sizes = np.abs(y) + np.median(np.abs(y), axis=1, keepdims=True)
    limits = [
        (diffusions, MILD_DIFFUSION * np.abs(diffusions).min(axis=0)),
        (drifts, MILD_RATES * sizes / equation.duration),
        (discounts + intensities, MILD_RATES / equation.duration),
    ]
    return all((np.ptp(pair, axis=0) <= limit).all() for pair, limit in limits)


def _is_continuous(equation: Equation, y: Array, datum: Expression, date: float) -> bool:
    times = events.inside(date, -np.inf), events.inside(date, np.inf), date
    first, *others = (equation.data(datum, t, y) for t in times)
    return np.allclose(others, first, rtol=1e-9, atol=1e-9 * equation.problem.scale)
