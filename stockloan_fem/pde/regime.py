"""One regime's boundary value problem on a mesh, with the facts that let a solver avoid needless work."""

import bisect
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from stockloan_fem.pde.equation import Equation
from stockloan_fem.pde.sides import Side


@dataclass(frozen=True)
class Timing:
    """How the coefficients depend on time, in mesh coordinates: not at all, only on the `dates`, or continuously."""

    continuous: bool
    dates: Sequence[float]
    #: A few times that between them show the coefficients' whole range.
    samples: Sequence[float]
    #: If the continuous change is known to lie in some states' drifts alone, those states.
    changing_drifts: frozenset[int] | None = None

    def with_drifts_of(self, axes: Collection[int]) -> "Timing":
        """The timing for a term that reads only these states' drifts, and any of the other coefficients."""
        unread = self.changing_drifts is not None and self.changing_drifts.isdisjoint(axes)
        return replace(self, continuous=False) if unread else self

    @property
    def constant(self) -> bool:
        return not (self.continuous or self.dates)

    def epoch(self, t: float) -> float:
        """A key that is the same at two times if the coefficients are."""
        return t if self.continuous else bisect.bisect_right(self.dates, t)


@dataclass(frozen=True, eq=False)
class PDE:
    """One regime's equation and sides. Planning establishes the other fields, and later layers do not test them."""

    equation: Equation
    sides: Sequence[Side]
    timing: Timing
    #: Whether these data are the same at all times, as functions of the mesh coordinates and in units of U.
    steady_cash_flow: bool
    steady_obstacles: bool
    #: For each state, whether its drift is affine in the mesh coordinates; and whether div A is.
    affine_drift: Sequence[bool]
    affine_divergence: bool
