"""What holds on the sides of the domain, and beyond them."""

import math
from dataclasses import dataclass

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.problem.basics import Expression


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


@dataclass(frozen=True)
class Robin:
    """A side on which the derivative in that side's own state is a · V + b."""

    a: Expression
    b: Expression = 0.0


@dataclass(frozen=True)
class Barrier:
    """A side of the first state at which the contract ends. `level` is a number, or a function of the time.

    Beyond it the contract is worth `value`. On the level itself the obstacles bound that value, since exercise
    is still allowed there.
    """

    level: Expression
    value: Expression = 0.0

    def __post_init__(self) -> None:
        if not callable(self.level):
            checks.number("barrier: level", self.level)

    def at(self, t: float) -> float:
        try:
            level = float(self.level(t) if callable(self.level) else self.level)
        except TypeError as error:
            cure = "give a number, or a function of t"
            raise InputError(f"barrier: level cannot be evaluated ({error}): {cure}") from error
        if not math.isfinite(level):
            raise InputError(f"barrier: level is not finite at t = {t:g}: where it does not apply, put it far away")
        return level


type Condition = Value | Slope | Robin | Extrapolate | Barrier


@dataclass(frozen=True)
class Known:
    """The exact value wherever a state is `above` a level, so that no mesh is needed there.

    The level is that at maturity. It moves with the state's `growth`.
    """

    above: float
    value: Expression

    def __post_init__(self) -> None:
        checks.number("known: above", self.above, -1e300, 1e300)


class DerivedKnown(Known):
    """A `Known` that a contract has worked out from its terms and its market. An edit of the problem withdraws it."""
