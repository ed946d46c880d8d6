"""The one problem description. With states x, it says

    V_t + ½ C : ∇²V + b·∇V − c V + f = 0   where lower(t, x) < V < upper(t, x),   V(T, x) = payoff(T, x).

Every coefficient is a number, or a function of the time and the states, `lambda t, S, I: ...`,
that works on NumPy arrays.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stockloan_fem import checks
from stockloan_fem.errors import InputError

type Array = NDArray[Any]
type Expression = float | Callable[..., Any]

COORDINATES = ("linear", "log", "bounded")
MAX_EVENTS = 20_000


class Bound(enum.Enum):
    """Which of the two obstacles: the holder's or the issuer's."""

    LOWER, UPPER = 1.0, -1.0

    def __init__(self, sign: float) -> None:
        self.sign, self.key = sign, "lower" if sign > 0 else "upper"

    @classmethod
    def named(cls, key: str) -> "Bound":
        return cls[checks.choice("obstacle", key, ("lower", "upper")).upper()]

    def touched(self, values: Array, obstacle: Array, scale: float) -> Array:
        """The one test of contact: where the values are on the obstacle but for rounding, or past it."""
        return np.asarray(self.sign * (values - obstacle) <= 1e-12 * (scale + np.abs(values)))


@dataclass(frozen=True)
class Value:
    """A side on which the value is given: Dirichlet's condition."""

    value: Expression


@dataclass(frozen=True)
class Slope:
    """A side on which the derivative in that side's own state is given: Neumann's condition."""

    slope: Expression


@dataclass(frozen=True)
class Extrapolate:
    """A side on which nothing is known: its value is that of a parabola through points inside."""


type Condition = Value | Slope | Extrapolate


@dataclass(frozen=True)
class Known:
    """The exact value wherever a state is `above` a level, so that no mesh is needed there.

    The level is that at maturity. It moves with the state's `growth`.
    """

    above: float
    value: Expression

    def __post_init__(self) -> None:
        checks.number("known: above", self.above, -1e300, 1e300)


@dataclass(frozen=True)
class State:
    """One state variable: its range, the conditions on its two sides, and hints for the mesh.

    An infinite end is cut off where it no longer matters, and its condition applies at the cut.
    `kinks` are the places where the payoff or an obstacle has a corner at maturity. The first of two
    states may give one as a straight-line function of the second. `growth` is the rate a year at which
    those corners move; an automatic mesh moves with them.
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
            if not isinstance(getattr(self, key), Value | Slope | Extrapolate | None):
                raise InputError(f"{name}: {key} is not a condition: give Value(f), Slope(f) or Extrapolate()")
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
        """Whether its range stays the same when it is scaled."""
        return self.lower == 0 and self.upper == math.inf


@dataclass(frozen=True)
class Event:
    """Something that happens on one date. The time grid hits the date and restarts its damping there.

    `before(after, t, *states)` returns the value just before the date, where `after(*states)` is the value
    just after it, at any states. Without `before`, the date only marks a jump in the problem's data.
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


@checks.record
class Problem:
    """A valuation equation in one or two states.

    Give either `covariance` (C) or `volatility` (one entry a state, with `correlation` between two).
    `risk_price` is the market price of each state's risk: the drift used is b − risk_price · volatility.
    `scale` is the size of a typical value. `floor` is a known least value and `convex` says that the value
    is convex in the first state; both only tidy the reported figures. An infinite maturity asks for the
    steady state, in the frame that moves with the states' `growth`.

    The functions are scanned for jumps and corners. `scan=False` saves that time, and promises that they jump only
    on the dates of the `events`, and that the `kinks` name their corners.
    """

    states: Sequence[State]
    maturity: float
    payoff: Expression
    drift: Any = None
    covariance: Any = None
    volatility: Any = None
    correlation: Expression = 0.0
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

    def __post_init__(self) -> None:
        states = tuple(checks.sequence("states", self.states, '[State("S")]'))
        if len(states) not in (1, 2) or not all(isinstance(state, State) for state in states):
            raise InputError("states must be a list of one or two State objects")
        if (self.covariance is None) == (self.volatility is None):
            raise InputError("give exactly one of covariance and volatility")
        if self.covariance is not None and self.correlation != 0.0:
            raise InputError("correlation goes with volatility: put it into the covariance instead")
        if not callable(self.correlation):
            checks.number("correlation", self.correlation, -1.0, 1.0)
        for state in states[1:] or states:
            if state.slanting_kinks:
                raise InputError(f"{state.name}: only the first of two states may have a kink function")
        maturity = self.maturity if self.maturity == math.inf else checks.years("maturity", self.maturity)
        events = tuple(checks.sequence("events", () if self.events is None else self.events, "[Event(0.5, before)]"))
        if len(events) > MAX_EVENTS:
            raise InputError(f"there are {len(events)} dated events: the limit is {MAX_EVENTS}")
        for event in events:
            if not isinstance(event, Event):
                raise InputError(f"events holds {checks.show(event)}: give Event objects")
            checks.date("events: time", event.time, maturity)
        if events and maturity == math.inf:
            raise InputError("a perpetual problem cannot have dated events: give a finite maturity")
        scale = checks.positive("scale", self.scale)
        floor = None if self.floor in (None, -math.inf) else checks.number("floor", self.floor)
        checks.store(self, states=states, maturity=maturity, events=events, scale=scale, floor=floor)

    @property
    def perpetual(self) -> bool:
        return self.maturity == math.inf

    def duration(self, start: float) -> float:
        """The years after `start` over which anything changes. A steady state has none."""
        return 0.0 if self.perpetual else self.maturity - start

    def payoff_date(self, start: float) -> float:
        return start if self.perpetual else self.maturity

    @functools.cached_property
    def ends(self) -> Array:
        """Of the states, shaped (states, 2)."""
        return np.array([[state.lower, state.upper] for state in self.states])

    @property
    def obstacles(self) -> dict[Bound, Expression]:
        """Those that it has."""
        return {bound: given for bound, given in zip(Bound, (self.lower, self.upper)) if given is not None}

    @property
    def coefficients(self) -> tuple[Any, ...]:
        """The expressions that make up C, b and c."""
        return self.covariance, self.volatility, self.correlation, self.drift, self.risk_price, self.discount
