"""All that planning does differently for a perpetual problem. No later layer asks whether a problem is perpetual."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.pde import frames
from stockloan_fem.pde.equation import Equation, Frame
from stockloan_fem.pde.regime import PDE
from stockloan_fem.planning import reach, steadiness, timegrid, tuning
from stockloan_fem.planning.axis import Feature, Stretch
from stockloan_fem.problem import Array, Condition, Problem, Robin, Value
from stockloan_fem.problem.numerics import Numerics

STEEPEST_DECAY = 1e3  # a power beyond which the value is simply zero


def horizon_of(problem: Problem) -> "Horizon":
    return InfiniteHorizon() if problem.perpetual else Horizon()


class Horizon:
    """A finite maturity."""

    def settings(self, numerics: Numerics) -> Numerics:
        return numerics

    def frame(self, problem: Problem, sizes: Array, automatic: bool) -> Frame | None:
        """How the mesh moves, by the problem's own hints. A domain that the user has fixed stands still."""
        grows = automatic and any(state.growth for state in problem.states)
        return frames.following_the_growth(problem, sizes) if grows else None

    def condition_near_zero(self, regimes: Sequence[Equation], place: float) -> Condition | None:
        """The condition for a cut-off at `place`, if the first state's domain must end short of zero."""
        return None

    def reach(self, equation: Equation, box: Array, ends: Array, deviations: float) -> Array:
        return reach.by_maturity(equation, box, ends, deviations)

    def length_scale(self, marks: Sequence[float]) -> float | None:
        """The scale of a state without a lower end, from its points, kinks and ends. None if its reach gives it."""
        return None

    def features(self, stretch: Stretch, ends: tuple[float, float]) -> list[Feature]:
        """Further places that need small cells."""
        return []

    def verify(self, pde: PDE, probes: Array) -> None:
        """Refuse an equation that does not suit this horizon."""

    def method_changes(self, pdes: Sequence[PDE], probes: Array) -> dict[str, int]:
        """New values for fields of the `Method`."""
        return {}

    def time_grid(self, dated: timegrid.DatedGrid) -> timegrid.TimeGrid:
        return dated


class InfiniteHorizon(Horizon):
    """The steady state in the frame that grows with the states, reached by implicit steps in a pseudo-time."""

    def settings(self, numerics: Numerics) -> Numerics:
        if numerics.theta != 0.5 or numerics.transport not in (None, "galerkin"):
            raise InputError("a perpetual contract is a steady state, which takes no theta or transport: drop them")
        return dataclasses.replace(numerics, theta=1.0, damping=0, time_scheme="theta", transport="galerkin")

    def frame(self, problem: Problem, sizes: Array, automatic: bool) -> Frame:
        return frames.following_the_growth(problem, sizes)

    def condition_near_zero(self, regimes: Sequence[Equation], place: float) -> Condition | None:
        """Near zero the equation is a x² V″ + b x V′ − c V = 0, which x^p solves if a p (p − 1) + b p = c.

        Where c ≤ 0 both such powers stay bounded, and no mesh that reaches zero can tell them apart. The value of a
        claim is the least solution, which is the larger power. So the domain is cut off, with V′ = p V/x.
        """
        problem, t, dim = regimes[0].problem, regimes[0].start, regimes[0].dim
        if problem.states[0].lower != 0 or 0 in problem.barriers:
            return None
        others = np.clip(np.full((dim - 1, 2), 0.05), *problem.ends[1:].T[:, :, None])
        y, least_discount = np.vstack([place * np.array([0.1, 1.0]), others]), math.inf
        for regime in (equation.linear() for equation in regimes):
            a, b, c = regime.diffusion(t, y)[0, 0] / y[0] ** 2, regime.drift(t, y)[0] / y[0], regime.discount(t, y)
            pays = any(regime.data(datum, t, y).any() for datum in (regime.problem.payoff, regime.problem.cash_flow))
            if pays or not np.allclose([a[0], b[0]], [a[1], b[1]], rtol=1e-5, atol=1e-14):
                return None
            least_discount = min(least_discount, c[0])
        if least_discount > 1e-14:
            return None
        if dim > 1 or problem.all_terms or len(regimes) > 1 or not a[0]:
            return Value(0.0)  # there is no single power, but zero on a far cut-off gives the least solution too
        power = (a[0] - b[0] + math.sqrt(max((b[0] - a[0]) ** 2 + 4 * a[0] * c[0], 0.0))) / (2 * a[0])
        return Robin(lambda t, x: power / x) if power < STEEPEST_DECAY else Value(0.0)

    def reach(self, equation: Equation, box: Array, ends: Array, deviations: float) -> Array:
        return reach.for_ever(equation, box, ends, deviations)

    def length_scale(self, marks: Sequence[float]) -> float:
        return float(np.ptp(marks))

    def features(self, stretch: Stretch, ends: tuple[float, float]) -> list[Feature]:
        """A steady state bends as much at one size of the state as at another."""
        places = stretch.inverse(np.arange(float(stretch(ends[0])), float(stretch(ends[1])), tuning.STEADY_SPACING))
        return [(place, tuning.WIDEST_FEATURE) for place in places]

    def verify(self, pde: PDE, probes: Array) -> None:
        equation, problem, steady = pde.equation, pde.equation.problem, pde.timing.constant
        waits = 0.0, 0.37, steadiness.YEARS_FOR_A_STEADY_STATE
        for datum in (problem.cash_flow, *problem.obstacles.values()):
            now, *later = (equation.data(datum, equation.start + wait, probes) for wait in waits)
            steady = steady and np.allclose(later, now, rtol=1e-7, atol=1e-7 * problem.scale)
        if not steady:
            cure = "give a maturity"
            raise InputError(f"a perpetual problem must not change with time, but for the states' growth: {cure}")

    def method_changes(self, pdes: Sequence[PDE], probes: Array) -> dict[str, int]:
        """Iterating on the jump integral contracts the error by λ/(λ + c). On an interval the full matrix is cheaper
        at any such factor. With more states it fills in, and serves only where the iteration would be slow.

        No mesh moves with the drift here, so artificial diffusion is needed too, unless jumps damp the ripples. It is
        of second order, so as to spare the smooth part of the value.
        """
        in_matrix = stabilised = False
        for equation in (pde.equation for pde in pdes):
            rate, discount = (f(equation.start, probes) for f in (equation.intensity, equation.discount))
            slow = equation.dim == 1 or bool((rate > tuning.SLOW_CONTRACTION * (rate + discount)).any())
            in_matrix |= bool(equation.problem.all_terms) and slow
            stabilised |= bool(equation.problem.obstacles) or not equation.problem.all_terms
        return {"jumps_in_matrix": in_matrix, "artificial_diffusion": 2 * stabilised}

    def time_grid(self, dated: timegrid.DatedGrid) -> timegrid.TimeGrid:
        return timegrid.PseudoTime(dated.numerics)
