"""The one problem description. With states x, it says

    V_t + ½ C : ∇²V + b·∇V − c V + f = 0   where lower(t, x) < V < upper(t, x),   V(T, x) = payoff(T, x).

Every coefficient is a number, or a function of the time and the states, `lambda t, S, I: ...`,
that works on NumPy arrays. On a DOLFINx mesh it may also be UFL, or `lambda t: ...` that returns UFL.
"""

import bisect
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.problem import edits
from stockloan_fem.problem.basics import Array, Bound, Expression
from stockloan_fem.problem.conditions import Barrier, Condition, Extrapolate, Known, Robin, Slope, Value
from stockloan_fem.problem.jumps import Jumps
from stockloan_fem.problem.terms import EquationTerm

COORDINATES = ("linear", "log", "bounded")
MAX_EVENTS = 20_000
MAX_STATES = 3
TABLE = list | tuple | np.ndarray


@dataclass(frozen=True)
class State:
    """One state variable: its range, the conditions on its two sides, and hints for the mesh.

    An infinite end is cut off where it no longer matters, and its condition applies at the cut.
    `kinks` are the places where the slope of the payoff or an obstacle changes at maturity. The first of two
    states may give one as a straight-line function of the second. `growth` is the rate a year at which
    those kinks move; an automatic mesh moves with them.
    """

    name: str
    _: KW_ONLY
    lower: float = 0.0
    upper: float = math.inf
    at_lower: Condition | None = None
    at_upper: Condition | None = None
    kinks: Sequence[Expression] = ()
    growth: float = 0.0
    known: Known | None = None
    coordinate: str = "linear"

    def __post_init__(self) -> None:
        name = self.name
        lower = self.lower if self.lower == -math.inf else checks.number(f"{name}: lower", self.lower)
        upper = self.upper if self.upper == math.inf else checks.number(f"{name}: upper", self.upper)
        if not lower < upper:
            raise InputError(f"{name}: lower = {lower} is not below upper = {upper}: swap them")
        for key in ("at_lower", "at_upper"):
            if not isinstance(getattr(self, key), Value | Slope | Robin | Extrapolate | Barrier | None):
                cure = "give Value(f), Slope(f), Extrapolate() or the like"
                raise InputError(f"{name}: {key} is not a condition: {cure}")
        coordinate = checks.choice(f"{name}: coordinate", self.coordinate, COORDINATES)
        if coordinate != "linear" and lower < 0:
            raise InputError(f"{name}: coordinate = {coordinate!r} needs a state that is never negative")
        growth = checks.number(f"{name}: growth", self.growth)
        if growth and not {lower, upper} <= {0.0, math.inf, -math.inf}:
            raise InputError(f"{name}: growth would move the state's fixed ends: leave it out")
        if not isinstance(self.known, Known | None):
            raise InputError(f"{name}: known = {checks.show(self.known)} is not a region: give Known(above, value)")
        kinks = checks.sequence(f"{name}: kinks", () if self.kinks is None else self.kinks, "[100.0]")
        kinks = [k if callable(k) else checks.number(f"{name}: kinks", k, -1e300, 1e300) for k in kinks]
        checks.store(self, lower=lower, upper=upper, coordinate=coordinate, kinks=tuple(kinks))

    @property
    def fixed_kinks(self) -> list[float]:
        return [kink for kink in self.kinks if not callable(kink)]

    @property
    def slanting_kinks(self) -> list[Callable[..., Any]]:
        return [kink for kink in self.kinks if callable(kink)]

    @property
    def is_a_price(self) -> bool:
        """Whether the state's range is (0, ∞), which a growing mesh leaves unchanged."""
        return self.lower == 0 and self.upper == math.inf


@dataclass(frozen=True)
class Event:
    """Something that happens on one date. The time grid hits the date and restarts its damping there.

    `before(after, t, *states)` returns the value just before the date, where `after(*states)` is the value
    just after it, at any states. Without `before`, the date only marks a discontinuity in the problem's data.
    Events on one date happen in the order in which the problem lists them.
    """

    time: float
    before: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.before is not None and not callable(self.before):
            raise InputError(
                f"events: before = {checks.show(self.before)} is not a function: for a payment of 2, "
                "write Event(time, lambda after, t, S: after(S) + 2)"
            )


@dataclass(frozen=True)
class Regimes:
    """Problems that switch into each other as a Markov chain, and so are solved together. Each is a plain `Problem`.

    The equation of the i-th gains Σⱼ `rates`[i][j] (Vⱼ − Vᵢ). The numerics treat any problem as `Regimes.of` it.
    """

    problems: tuple["Problem", ...]
    rates: tuple[tuple[float, ...], ...] = ((0.0,),)
    index: int = 0  # of today's regime, from 0
    #: What they were built from, if known: see `built_from`. An edited copy has none.
    source: object = dataclasses.field(default=None, init=False, compare=False, repr=False)

    @classmethod
    def of(cls, problem: "Problem") -> "Regimes":
        return problem.switching or cls((problem,))

    def __iter__(self) -> Iterator["Problem"]:
        return iter(self.problems)

    def __len__(self) -> int:
        return len(self.problems)

    @property
    def today(self) -> "Problem":
        return self.problems[self.index]

    def built_from(self, source: object) -> "Regimes":
        """A copy that says so. Regimes with equal sources differ at most in their `index`, so can share a solve."""
        object.__setattr__(copy := dataclasses.replace(self), "source", source)
        return copy

    def map(self, change: Callable[["Problem"], "Problem"]) -> "Regimes":
        return Regimes(tuple(map(change, self.problems)), self.rates, self.index)

    def as_problem(self) -> "Problem":
        """The public form of these regimes: today's problem, which holds all of them in its field `switching`."""
        return self.today.restated(switching=self) if len(self) > 1 else self.today


@checks.record
class Problem:
    """A valuation equation in one, two or three states.

    Give either `covariance` (C) or `volatility` (one entry a state, with their `correlation`: an expression
    for two states, and a table for three).
    `risk_price` is the market price of each state's risk: the drift used is b − risk_price · volatility.
    `terms` are further `Jumps`, or `EquationTerm`s of your own.
    `scale` is the size of a typical value. `floor` is a known least value and `convex` says that the value
    is convex in the first state; both only tidy the reported figures. An infinite maturity asks for the
    steady state, in the frame that moves with the states' `growth`.

    The functions are scanned for discontinuities and kinks. `scan=False` saves that time, and promises that they are
    smooth between the dates of the `events`, and in the states but for the `kinks`.

    `dataclasses.replace` edits every regime, and withdraws `scan=False`, `floor` and `convex` where they were said of
    what it replaces.

    An American put, under Black and Scholes' dynamics:

    >>> import numpy as np, stockloan_fem as sl
    >>> put = sl.Problem(
    ...     states=[sl.State("S", at_upper=sl.Slope(0.0))], maturity=0.25, scale=100.0,
    ...     drift=lambda t, S: 0.1 * S, volatility=lambda t, S: 0.2 * S, discount=0.1,
    ...     payoff=lambda t, S: np.maximum(100 - S, 0), lower=lambda t, S: 100 - S,
    ... )
    >>> print(f"{sl.price(put, at=100).values[0]:.2f}")
    3.07
    """

    states: Sequence[State]
    maturity: float
    payoff: Expression
    drift: Any = None
    covariance: Any = None
    volatility: Any = None
    correlation: Any = 0.0
    risk_price: Any = None
    discount: Expression = 0.0
    cash_flow: Expression = 0.0
    lower: Expression | None = None
    upper: Expression | None = None
    events: Sequence[Event] = ()
    scale: float = 1.0
    floor: float | None = None
    convex: bool = False
    scan: bool = True
    jumps: Jumps | None = None
    switching: Regimes | None = None  # set by `regimes`
    terms: Sequence[EquationTerm] = ()
    #: The fields above, which `dataclasses.replace` passes on so that the new problem can tell what was edited.
    edited_from: edits.FieldValues | None = dataclasses.field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        maturity = self.maturity if self.maturity == math.inf else checks.years("maturity", self.maturity)
        checks.store(self, states=_states(self.states), maturity=maturity, events=_events(self.events, maturity))
        checks.store(self, terms=_terms(self.terms))
        if self.edited_from is not None:
            self._follow_edit(self.edited_from)
        # The sum is a new object, so that a floor which `replace` passes on differs by identity from one given anew.
        floor = None if self.floor in (None, -math.inf) else checks.number("floor", self.floor) + 0.0
        checks.store(self, scale=checks.positive("scale", self.scale), floor=floor)
        self._check_diffusion()
        if not isinstance(self.jumps, Jumps | None):
            raise InputError(f"jumps = {checks.show(self.jumps)} is not a law of jumps: give Jumps(intensity, law)")
        for term in self.all_terms:
            if isinstance(term, Jumps) and term.relative and self.states[0].lower < 0:
                raise InputError("jumps multiply the first state, which may be negative here: give relative=False")
        checks.store(self, edited_from=self._fields())

    def _fields(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.__dataclass_fields__ if key not in ("switching", "edited_from")}

    def _follow_edit(self, old: edits.FieldValues) -> None:
        new = self._fields()
        if self.switching and (edited := {key: new[key] for key in edits.changed(new, old)}):
            edits.refuse_ambiguous(edited, [regime._fields() for regime in self.switching])
            switching = self.switching.map(lambda regime: dataclasses.replace(regime, **edited))
            checks.store(self, switching=switching, **switching.today._fields())
        else:
            checks.store(self, **edits.withdrawn(new, old))

    def restated(self, **changes: Any) -> "Problem":
        """A copy with `changes`. Unlike `replace`, it keeps `scan`, `floor` and `convex`, and edits no other regime."""
        return dataclasses.replace(self, edited_from=None, **changes)

    def _check_diffusion(self) -> None:
        if (self.covariance is None) == (self.volatility is None):
            raise InputError("give exactly one of covariance and volatility")
        table, dim = isinstance(self.correlation, TABLE), len(self.states)
        correlated = table or self.correlation != 0.0
        if self.covariance is not None and correlated:
            raise InputError("correlation goes with volatility: put it into the covariance instead")
        if table and [len(row) if isinstance(row, TABLE) else 0 for row in self.correlation] != [dim] * dim:
            raise InputError("correlation is not a square table with a row for each state")
        if dim > 2 and correlated and not table:
            example = "[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]"
            raise InputError(f"correlation needs a table for three states, such as {example}")
        if not (table or callable(self.correlation)):
            checks.number("correlation", self.correlation, -1.0, 1.0)

    @property
    def perpetual(self) -> bool:
        return self.maturity == math.inf

    def duration(self, start: float) -> float:
        """The years after `start` over which anything changes. A steady state has none."""
        return 0.0 if self.perpetual else self.maturity - start

    def payoff_date(self, start: float) -> float:
        return start if self.perpetual else self.maturity

    def events_between(self, early: float, late: float) -> list[Event]:
        """The events from `early` to `late`, both included, in the order in which the problem lists them."""
        times, order = self._events_by_time
        chosen = order[bisect.bisect_left(times, early) : bisect.bisect_right(times, late)]
        return [self.events[index] for index in sorted(chosen)]

    @functools.cached_property
    def _events_by_time(self) -> tuple[list[float], list[int]]:
        order = sorted(range(len(self.events)), key=lambda index: self.events[index].time)
        return [self.events[index].time for index in order], order

    @functools.cached_property
    def ends(self) -> Array:
        """The states' lower and upper ends, shaped (states, 2)."""
        return np.array([[state.lower, state.upper] for state in self.states])

    @property
    def obstacles(self) -> dict[Bound, Expression]:
        """The obstacles that are given."""
        return {bound: obstacle for bound, obstacle in zip(Bound, (self.lower, self.upper)) if obstacle is not None}

    @property
    def coefficients(self) -> tuple[Any, ...]:
        """The expressions that make up C, b, c and the rate of jumps."""
        rates = [term.intensity for term in self.all_terms]
        return self.covariance, self.volatility, self.correlation, self.drift, self.risk_price, self.discount, *rates

    @property
    def all_terms(self) -> Sequence[EquationTerm]:
        """The `jumps`, and the further `terms`."""
        return (self.jumps, *self.terms) if self.jumps else self.terms

    @functools.cached_property
    def barriers(self) -> dict[int, Barrier]:
        """The barriers, by their side of the first state: 0 for the lower and 1 for the upper."""
        sides = self.states[0].at_lower, self.states[0].at_upper
        return {end: side for end, side in enumerate(sides) if isinstance(side, Barrier)}

    @property
    def regimes(self) -> Sequence["Problem"]:
        """The plain problem of each regime."""
        return Regimes.of(self).problems


def _states(entries: Any) -> tuple[State, ...]:
    states = tuple(checks.sequence("states", entries, '[State("S")]'))
    if not 1 <= len(states) <= MAX_STATES or not all(isinstance(state, State) for state in states):
        raise InputError("states must be a list of one, two or three State objects")
    for state in states[1:] or states:
        if state.slanting_kinks:
            raise InputError(f"{state.name}: only the first of two states may have a kink function")
    for state in states[1:]:
        if isinstance(state.at_lower, Barrier) or isinstance(state.at_upper, Barrier):
            raise InputError(f"{state.name}: only the first state may have a Barrier: put it first")
    return states


def _terms(entries: Any) -> tuple[EquationTerm, ...]:
    terms = tuple(checks.sequence("terms", () if entries is None else entries, "[Jumps(intensity, law)]"))
    for term in terms:
        if not (isinstance(term, EquationTerm) and hasattr(term, "intensity")):
            raise InputError(f"terms holds {checks.show(term)}: give Jumps, or an EquationTerm that has an intensity")
        if not (callable(term.intensity) or isinstance(term.intensity, numbers.Real)):
            raise InputError("terms: intensity is not an expression: give a number, or a function of (t, *states)")
    return terms


def _events(entries: Any, maturity: float) -> tuple[Event, ...]:
    events = tuple(checks.sequence("events", () if entries is None else entries, "[Event(0.5, before)]"))
    if len(events) > MAX_EVENTS:
        raise InputError(f"there are {len(events)} dated events: the limit is {MAX_EVENTS}")
    for event in events:
        if not isinstance(event, Event):
            raise InputError(f"events holds {checks.show(event)}: give Event objects")
        checks.date("events: time", event.time, maturity)
    if events and maturity == math.inf:
        raise InputError("a perpetual problem cannot have dated events: give a finite maturity")
    return events
