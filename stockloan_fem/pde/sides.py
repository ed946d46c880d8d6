"""Which sides of the domain need a condition, by Fichera's rule, and which condition each one gets.

A side needs a condition if the state diffuses across it or drifts out through it. If neither, but Fichera's
function (b − div A)·n points outwards, the state can touch the side: then a condition is allowed, and without one
the equation itself holds there. On any other side a condition is needless.

A side that only jumps cross needs the value beyond it. The equation itself holds on such a side, and the value is
discontinuous across it.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.pde.equation import Equation, lattice
from stockloan_fem.problem import Array, Expression, State, events, expressions
from stockloan_fem.problem.conditions import Barrier, Condition, Extrapolate, Robin, Slope, Value


@dataclass(frozen=True)
class Side:
    axis: int
    end: int  # 0 for the lower side and 1 for the upper
    diffusive: bool  # the state diffuses across it
    outflow: bool  # the drift leaves through it
    attainable: bool  # Fichera's function points outwards
    condition: Condition | None = None  # a barrier appears as the value on it
    steady: bool = True  # the condition's value or slope is the same at all times, on the mesh and in units of U
    beyond: Expression | None = None  # the value where a jump lands past it, if that is given
    steady_beyond: bool = True

    @property
    def normal(self) -> float:
        return 2.0 * self.end - 1


@dataclass(frozen=True)
class FicheraRule:
    """Classifies the sides by the coefficients at the `times`, on the lattice of the `samples` of each coordinate."""

    equation: Equation
    samples: Sequence[Array]
    times: Sequence[float]
    shared: bool  # with other regimes, which may reach a side that this one does not
    near_zero: Condition | None  # for a lower cut-off of the first state that has no condition of its own

    def sides(self, ends: Array, known: Sequence[bool], is_steady: Callable[..., bool]) -> list[Side]:
        """Every side of a box with these `ends` in the states. `is_steady(datum, slope_in)` tests their data.

        Where a state is `known`, its upper side is the edge of the region in which the problem states the value.
        """
        problem, sides = self.equation.problem, []
        for axis, end in np.ndindex(len(ends), 2):
            state, behaviour = problem.states[axis], np.any([self._behaviour(axis, end, t) for t in self.times], axis=0)
            side, stated = Side(axis, end, *behaviour.tolist()), (state.at_lower, state.at_upper)[end]
            if end and known[axis] and state.known:
                stated = Value(state.known.value)
            condition = stated if end and known[axis] else self._condition(side, stated, float(ends[axis, end]))
            beyond: Expression | None = None
            match stated if isinstance(stated, Value | Barrier) else condition:
                case Barrier(_, beyond):
                    steady = all(map(is_steady, (beyond, *problem.obstacles.values())))
                case Value(beyond):
                    steady = is_steady(beyond)
                case Slope(slope) | Robin(_, slope):
                    steady = is_steady(slope, axis)
                case _:
                    steady = True
            sides.append(dataclasses.replace(side, condition=condition, steady=steady, beyond=beyond))
        return sides

    def _condition(self, side: Side, stated: Condition | None, place: float) -> Condition | None:
        """The condition that is imposed on a side at `place`, given the one that the problem has `stated` for it."""
        state = self.equation.problem.states[side.axis]
        key, state_end = ("at_upper", state.upper) if side.end else ("at_lower", state.lower)
        cut_off = place != state_end or math.isinf(state_end)
        where = f"the side {state.name} = {place:g}" + (" (a cut-off)" if cut_off else "")
        reached = side.diffusive or side.outflow or side.attainable
        jumped = not cut_off and any(self._jumps_cross(side, t) for t in self.times)
        if isinstance(stated, Barrier):
            return Value(events.on_barrier(self.equation.problem, stated)) if reached else None
        if stated is not None:
            if reached:
                return stated
            if cut_off or self.shared or (jumped and isinstance(stated, Value | Slope | Extrapolate)):
                return None
            raise InputError(
                f"{where} needs no condition, because {state.name} cannot reach it and the equation itself holds "
                f"there: remove {key}"
            )
        if jumped:
            raise InputError(
                f"{where} needs a condition, because {state.name} jumps across it: give its State {key}=Value(f), "
                "which is the value wherever such a jump lands"
            )
        if side.axis == side.end == 0 and cut_off and self.near_zero:
            return self.near_zero
        if not (side.diffusive or side.outflow):
            return None
        if cut_off and math.isfinite(state_end):
            return Extrapolate()  # the user cut off a side that needed nothing
        why = "diffuses across" if side.diffusive else "drifts out through"
        message = f"{where} needs a condition, because {state.name} {why} it: "
        message += f"give its State {key}=Value(f), Slope(f) or Extrapolate()"
        if side.diffusive and side.end == 0 and state_end == 0:
            message += f". If it is a price, its volatility lacks the factor {state.name}: write σ * {state.name}"
        raise InputError(message)

    def _behaviour(self, axis: int, end: int, t: float) -> tuple[bool, bool, bool]:
        """Whether A > 0, b·n > 0 and (b − div A)·n > 0 anywhere on the side, relative to their sizes inside."""
        place, *others = self.samples[axis][:: 1 - 2 * end]
        inner = next((x for x in others if abs(x - place) > 1e-6 * abs(place)), others[-1])  # clear of rounding
        step = 1e-6 * (inner - place)
        face = lattice([row[:1] if other == axis else row for other, row in enumerate(self.samples)])
        y = np.tile(face, 3)
        y[axis] = np.repeat([place, place + step, inner], face.shape[1])
        at, beside, inside = self.equation.diffusion(t, y)[axis, axis].reshape(3, -1)
        outwards, _, further_in = (2 * end - 1) * self.equation.drift(t, y)[axis].reshape(3, -1)
        noise = 1e-12 * (np.abs(further_in) + abs(place))
        attainable = outwards + (beside - at) / abs(step) > 1e-5 * inside / abs(inner - place) + noise
        return (at > 1e-14 * inside).any(), (outwards > noise).any(), attainable.any()

    def _jumps_cross(self, side: Side, t: float) -> bool:
        """Whether a jump from some place of the domain can land beyond the state's own end."""
        problem = self.equation.problem
        for term in problem.all_terms:
            x, end = self.equation.to_states(t, lattice(self.samples)), problem.ends[side.axis, side.end]
            past = [side.normal * (landing[side.axis] - end) > 1e-9 * abs(end) for landing in term.farthest_landings(x)]
            if (np.any(past, axis=0) & (expressions.evaluate(term.intensity, t, x) > 0)).any():
                return True
        return False


def vanishing_power(equation: Equation, axis: int, point: Array, size: float) -> float:
    """α such that A ∝ distance^α near a state's lower end, with the other states at `point`. Zero if A > 0 there."""
    side, y = equation.problem.states[axis].lower, np.repeat(point, 2, axis=1)
    if side == -math.inf:
        return 0.0
    y[axis] = side + size * np.array([1e-6, 1e-5])
    near, far = equation.diffusion(equation.start, y)[axis, axis]
    power = math.log10(far / near) if near > 0 and far > 0 else 0.0
    return power if power > 1e-3 else 0.0


def feller_ratio(equation: Equation, axis: int, point: Array, size: float) -> float:
    """b d/A at a small distance d from a state's lower end, where A ∝ d. Below 1, the paths often touch that end."""
    y, distance = point.copy(), 1e-6 * size
    y[axis] = equation.problem.states[axis].lower + distance
    diffusion = equation.diffusion(equation.start, y)[axis, axis, 0]
    return float(equation.drift(equation.start, y)[axis, 0] * distance / diffusion) if diffusion > 0 else math.inf


def hitting_power(equation: Equation, axis: int, end: int, point: Array, size: float) -> float:
    """α such that V − g ∝ distance^α near the `point`, which lies on a side with the given value g.

    Near the side a V″ + b V′ ≈ 0. Where a vanishes as the distance d does, and b points inwards, α = 1 − b d/a.
    Where a vanishes as d^p with p > 1, the value is straighter, but a first cell's error falls only as its width to
    the power 2 − p, which is returned instead.
    """
    state, y = equation.problem.states[axis], np.repeat(point, 3, axis=1)
    side = (state.at_lower, state.at_upper)[end]
    own_end = point[axis, 0] == equation.problem.ends[axis, end]
    if not (isinstance(side, Barrier) or (isinstance(side, Value) and own_end)):
        return 1.0
    distances = (1 - 2 * end) * size * np.array([0.0, 1e-7, 1e-6])
    y[axis] += distances
    on_side, a, further = equation.diffusion(equation.start, y)[axis, axis]
    if not 0 <= on_side < 1e-6 * a < further:
        return 1.0
    power = min(1 - equation.drift(equation.start, y)[axis, 1] * distances[1] / a, 2 - math.log10(further / a))
    return float(power) if 1e-6 < power < 1 else 1.0


def refuse_cut_before_kinks(state: State, ends: Array, across: Array, years: float, subject: str = "") -> None:
    """A cut-off's condition describes the value beyond every kink of the payoff, and is false short of a kink.

    `across` holds the second state's ends, and the kinks move for `years`. A message begins with the `subject`.
    """
    slanting = [float(place) for kink in state.slanting_kinks for place in np.ravel(kink(across))]
    at_start = math.exp(min(-state.growth * years, 700.0))

    def passed(places: Sequence[float]) -> list[float]:
        return [x * factor for x in places if state.lower < x < state.upper for factor in (1.0, at_start)]

    low, high = ends
    if high < state.upper and not isinstance(state.at_upper, Value | Barrier):
        corner = max(passed([*state.fixed_kinks, *slanting]), default=-math.inf)
        known = max(passed([state.known.above] if state.known else []), default=-math.inf)
        if high <= corner or high < known - 1e-9 * abs(known):
            raise InputError(
                f"{subject}ends at {state.name} = {high:g}, but the condition on that side is wrong below "
                f"{state.name} = {max(corner, known):.6g}, where the value changes its form: extend it beyond that"
            )
    corner = min(passed(state.fixed_kinks), default=math.inf)
    if low > state.lower and not isinstance(state.at_lower, Value | Barrier) and low >= corner:
        raise InputError(
            f"{subject}begins at {state.name} = {low:g}, but the condition on that side is wrong above "
            f"{state.name} = {corner:.6g}, where the value changes its form: extend it below that"
        )
