"""Which sides of the domain need a condition, by Fichera's rule, and which condition each one gets.

A side needs a condition if the state diffuses across it or drifts out through it. If neither, but Fichera's
function (b − div A)·n points outwards, the state can touch the side: then a condition is allowed, and without one
the equation itself holds there. On any other side a condition is needless.

A side that only jumps cross needs the value beyond it. The equation itself holds on such a side, and the value is
discontinuous across it.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.pde.equation import Equation, lattice
from stockloan_fem.problem import Array, Barrier, Condition, Expression, Extrapolate, Slope, State, Value, events

STEEPEST_DECAY = 1e3  # a power beyond which the value is simply zero


@dataclass(frozen=True)
class Decay:
    """A lower cut-off at which the value goes as the state to this power."""

    power: float


@dataclass(frozen=True)
class Side:
    axis: int
    end: int  # 0 for the lower side and 1 for the upper
    condition: Condition | Decay | None  # a barrier appears as the value on it
    diffusive: bool  # the state diffuses across it
    outflow: bool  # the drift leaves through it
    attainable: bool  # Fichera's function points outwards
    beyond: Expression | None = None  # the value where a jump lands past it, if that is given

    @property
    def normal(self) -> float:
        return 2.0 * self.end - 1


def classify(
    equation: Equation, ends: Array, samples: Sequence[Array], known: Sequence[bool], times: Sequence[float]
) -> list[Side]:
    """Every side. `ends` are in the states, and `samples` along each mesh coordinate.

    Where a state is `known`, its upper side is the edge of the region in which the problem states the value.
    """
    sides = []
    for axis, state in enumerate(equation.problem.states):
        for end in (0, 1):
            diffusive, outflow, attainable = np.any(
                [_behaviour(equation, samples, axis, end, t) for t in times], axis=0
            )
            side = Side(axis, end, None, bool(diffusive), bool(outflow), bool(attainable))
            if end == 1 and known[axis] and state.known:
                sides.append(dataclasses.replace(side, condition=Value(state.known.value), beyond=state.known.value))
                continue
            jumped = axis == 0 and any(_jumps_cross(equation, samples, end, t) for t in times)
            condition = _condition(equation, side, ends[axis, end], jumped)
            given = (state.at_lower, state.at_upper)[end]
            stated = given if isinstance(given, Value | Barrier) else condition
            beyond = stated.value if isinstance(stated, Value | Barrier) else None
            sides.append(dataclasses.replace(side, condition=condition, beyond=beyond))
    return sides


def _condition(equation: Equation, side: Side, place: float, jumped: bool) -> Condition | Decay | None:
    """`jumped` says that jumps cross the side."""
    state = equation.problem.states[side.axis]
    key, own_end, given = (
        ("at_upper", state.upper, state.at_upper) if side.end else ("at_lower", state.lower, state.at_lower)
    )
    cut_off = place != own_end or math.isinf(own_end)
    where = f"the side {state.name} = {place:g}" + (" (a cut-off)" if cut_off else "")
    reached = side.diffusive or side.outflow or side.attainable
    if isinstance(given, Barrier):
        return Value(events.on_barrier(equation.problem, given)) if reached else None
    if given is not None:
        if reached:
            return given
        # Regimes may share a state whose side only some of them reach.
        if cut_off or equation.problem.switching or (jumped and isinstance(given, Value | Slope | Extrapolate)):
            return None
        raise InputError(
            f"{where} needs no condition, because {state.name} cannot reach it and the equation itself holds "
            f"there: remove {key}"
        )
    if jumped and not cut_off:
        raise InputError(
            f"{where} needs a condition, because {state.name} jumps across it: give its State {key}=Value(f), "
            "which is the value wherever such a jump lands"
        )
    if side.axis == side.end == 0 and cut_off and (found := decay(equation, place * 1e8)):
        return found if found.power < STEEPEST_DECAY else Value(0.0)
    if not (side.diffusive or side.outflow):
        return None
    if cut_off and math.isfinite(own_end):
        return Extrapolate()  # the user cut off a side that needed nothing
    why = "diffuses across" if side.diffusive else "drifts out through"
    message = f"{where} needs a condition, because {state.name} {why} it: "
    message += f"give its State {key}=Value(f), Slope(f) or Extrapolate()"
    if side.diffusive and side.end == 0 and own_end == 0:
        message += f". If it is a price, its volatility lacks the factor {state.name}: write σ * {state.name}"
    raise InputError(message)


def _behaviour(equation: Equation, samples: Sequence[Array], axis: int, end: int, t: float) -> tuple[bool, bool, bool]:
    place, *others = samples[axis][:: 1 - 2 * end]
    inner = next((other for other in others if abs(other - place) > 1e-6 * abs(place)), others[-1])  # clear of rounding
    step = 1e-6 * (inner - place)
    face = lattice([row[:1] if other == axis else row for other, row in enumerate(samples)])
    y = np.tile(face, 3)
    y[axis] = np.repeat([place, place + step, inner], face.shape[1])
    at, beside, inside = equation.diffusion(t, y)[axis, axis].reshape(3, -1)
    outwards, _, further_in = (2 * end - 1) * equation.drift(t, y)[axis].reshape(3, -1)
    noise = 1e-12 * (np.abs(further_in) + abs(place))
    fichera = outwards + (beside - at) / abs(step)
    return (
        (at > 1e-14 * inside).any(),
        (outwards > noise).any(),
        (fichera > 1e-5 * inside / abs(inner - place) + noise).any(),
    )


def _jumps_cross(equation: Equation, samples: Sequence[Array], end: int, t: float) -> bool:
    """Whether a jump from some place of the domain can land beyond the first state's own end."""
    jumps, own_end = equation.problem.jumps, equation.problem.ends[0, end]
    if jumps is None or math.isinf(own_end):
        return False
    y = lattice(samples)
    x, size = equation.to_states(t, y)[0], jumps.extremes[end]
    past = (2 * end - 1) * ((x * math.exp(size) if jumps.relative else x + size) - own_end)
    return bool(((past > 1e-9 * abs(own_end)) & (equation.intensity(t, y) > 0)).any())


def vanishing_power(equation: Equation, axis: int, point: Array, size: float) -> float:
    """α where the diffusion goes as distance^α near a state's lower end, level with `point`. Else zero."""
    side, y = equation.problem.states[axis].lower, np.repeat(point, 2, axis=1)
    if side == -math.inf:
        return 0.0
    y[axis] = side + size * np.array([1e-6, 1e-5])
    near, far = equation.diffusion(equation.start, y)[axis, axis]
    power = math.log10(far / near) if near > 0 and far > 0 else 0.0
    return power if power > 1e-3 else 0.0


def hitting_power(equation: Equation, axis: int, end: int, point: Array, size: float) -> float:
    """α where the value leaves a given one on a side as distance^α, level with `point`, which is on that side.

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


def decay(equation: Equation, size: float) -> Decay | None:
    """The condition near zero for a steady state that is not discounted, where zero is never reached.

    Two powers of the state solve the equation there, and both stay bounded. The value of a claim is the least
    solution, so it is the larger power. No mesh that reaches zero can tell them apart.
    """
    problem = equation.problem
    if not problem.perpetual or problem.states[0].lower != 0 or 0 in problem.barriers:
        return None
    t = equation.start
    y = np.vstack(
        [size * np.array([1e-9, 1e-8]), np.clip(np.full((equation.dim - 1, 2), 0.05), *problem.ends[1:].T[:, :, None])]
    )
    least_discount = math.inf
    for regime in problem.regimes:
        linear = Equation(regime, t, equation.frame)
        a, b, c = linear.diffusion(t, y)[0, 0] / y[0] ** 2, linear.drift(t, y)[0] / y[0], linear.discount(t, y)
        worthless = not linear.data(regime.payoff, t, y).any() and not linear.data(regime.cash_flow, t, y).any()
        if not worthless or not np.allclose([a[0], b[0]], [a[1], b[1]], rtol=1e-5, atol=1e-14):
            return None
        least_discount = min(least_discount, c[0])
    if least_discount > 1e-14:
        return None
    if equation.dim > 1 or problem.jumps or problem.switching:
        return Decay(math.inf)  # there is no single power, but zero on a far cut-off gives the least solution too
    root = math.sqrt(max((b[0] - a[0]) ** 2 + 4 * a[0] * c[0], 0.0))
    return Decay((a[0] - b[0] + root) / (2 * a[0]) if a[0] else math.inf)


def refuse_short(state: State, ends: Array, across: Array, years: float) -> None:
    """A cut-off's condition describes the value beyond every corner of the payoff, and is false before one.

    `across` holds the second state's ends, and the corners move for so many `years`.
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
                f"ends at {state.name} = {high:g}, but the condition on that side is wrong below {state.name} = "
                f"{max(corner, known):.6g}, where the value changes its form: extend it beyond that"
            )
    corner = min(passed(state.fixed_kinks), default=math.inf)
    if low > state.lower and not isinstance(state.at_lower, Value | Barrier) and low >= corner:
        raise InputError(
            f"begins at {state.name} = {low:g}, but the condition on that side is wrong above {state.name} = "
            f"{corner:.6g}, where the value changes its form: extend it below that"
        )
