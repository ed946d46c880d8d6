"""Which sides of the domain need a condition, by Fichera's rule, and which condition each one gets."""

import math
from dataclasses import dataclass

import numpy as np

from stockloan_fem.discretisation.equation import Equation
from stockloan_fem.errors import InputError
from stockloan_fem.problem import Array, Condition, Extrapolate, State, Value

ROUGH = 0.99  # a diffusion that vanishes with a lower power than this has no bounded divergence


@dataclass(frozen=True)
class Decay:
    """A lower cut-off at which the value goes as the state to this power."""

    power: float


@dataclass(frozen=True)
class Side:
    axis: int
    end: int  # 0 for the lower side and 1 for the upper
    condition: Condition | Decay
    diffusive: bool

    @property
    def normal(self) -> float:
        return 2.0 * self.end - 1


def vanishing_power(equation: Equation, axis: int, point: Array, size: float) -> float:
    """α where the diffusion goes as distance^α near a state's lower end, level with `point`. Else zero."""
    side, y = equation.problem.states[axis].lower, np.repeat(point, 2, axis=1)
    if side == -math.inf:
        return 0.0
    y[axis] = side + size * np.array([1e-6, 1e-5])
    near, far = equation.diffusion(equation.start, y)[axis, axis]
    power = math.log10(far / near) if near > 0 and far > 0 else 0.0
    return power if power > 1e-3 else 0.0


def decay(equation: Equation, size: float) -> Decay | None:
    """The condition near zero for a steady state that is not discounted, where zero is never reached.

    Two powers of the state solve the equation there, and both stay bounded. The value of a claim is the least
    solution, so it is the larger power. No mesh that reaches zero can tell them apart.
    """
    problem = equation.problem
    if problem.maturity < math.inf or equation.dim == 2 or problem.states[0].lower != 0:
        return None
    plain = Equation(problem, equation.start, None, equation.growth[:, 0].tolist(), equation.value_growth)
    t, y = equation.start, size * np.array([[1e-9, 1e-8]])
    a, b, c = plain.diffusion(t, y)[0, 0] / y[0] ** 2, plain.drift(t, y)[0] / y[0], plain.discount(t, y)
    worthless = not plain.data(problem.payoff, t, y).any() and not plain.data(problem.cash_flow, t, y).any()
    if c[0] > 1e-14 or not worthless or not np.allclose([a[0], b[0]], [a[1], b[1]], rtol=1e-5, atol=1e-14):
        return None
    root = math.sqrt(max((b[0] - a[0]) ** 2 + 4 * a[0] * c[0], 0.0))
    return Decay((a[0] - b[0] + root) / (2 * a[0]) if a[0] else math.inf)


def conditions(equation: Equation, ends: Array, samples: list[Array], known: list[bool]) -> list[Side]:
    """The sides that carry a condition. `ends` are in the states, and `samples` along each mesh coordinate.

    A side needs a condition if the state diffuses across it or drifts out through it. If neither, but
    Fichera's function (b − div A)·n points outwards, the state can touch the side: then a condition is
    allowed, and without one the equation itself holds there. On any other side a condition is needless.
    """
    problem, sides = equation.problem, []
    for axis, state in enumerate(problem.states):
        for end, (key, own_end) in enumerate((("at_lower", state.lower), ("at_upper", state.upper))):
            condition: Condition | Decay | None
            condition, cut = getattr(state, key), ends[axis, end] != own_end or math.isinf(own_end)
            diffusive, leaves, touches = _behaviour(equation, samples, axis, end)
            where = f"the side {state.name} = {ends[axis, end]:g}" + (" (a cut-off)" if cut else "")
            if end == 1 and known[axis] and state.known:
                condition = Value(state.known.value)
            elif end == 0 and cut and condition is None and (found := decay(equation, ends[axis, end] * 1e8)):
                condition = found if found.power < 1e3 else Value(0.0)
            elif condition is None and (diffusive or leaves):
                if not cut or math.isinf(own_end):
                    why = "diffuses across" if diffusive else "drifts out through"
                    slip = f". If it is a price, its volatility lacks the factor {state.name}: write σ * {state.name}"
                    raise InputError(
                        f"{where} needs a condition, because {state.name} {why} it: "
                        f"give its State {key}=Value(f), Slope(f) or Extrapolate()"
                        + (slip if diffusive and end == 0 and own_end == 0 else "")
                    )
                condition = Extrapolate()  # the user cut off a side that needed nothing
            elif condition is not None and not (diffusive or leaves or touches):
                if not cut:
                    raise InputError(
                        f"{where} needs no condition, because {state.name} cannot reach it and the equation "
                        f"itself holds there: remove {key}"
                    )
                condition = None
            if condition is not None:
                sides.append(Side(axis, end, condition, diffusive))
    return sides


def can_touch_free_side(equation: Equation, samples: list[Array], sides: list[Side]) -> bool:
    """Whether the velocity b − div A leaves through a side that has no condition to continue the value by."""
    free = {(axis, end) for axis in range(equation.dim) for end in (0, 1)} - {(s.axis, s.end) for s in sides}
    return any(_behaviour(equation, samples, axis, end)[2] for axis, end in sorted(free))


def _behaviour(equation: Equation, samples: list[Array], axis: int, end: int) -> tuple[bool, bool, bool]:
    place, inner = samples[axis][[0, 1] if end == 0 else [-1, -2]]
    across = samples[1 - axis] if equation.dim == 2 else np.zeros(1)
    count, step = len(across), 1e-6 * (inner - place)
    y = np.array([np.repeat([place, place + step, inner], count), np.tile(across, 3)])
    y = (y if axis == 0 else y[::-1])[: equation.dim]
    horizon = equation.problem.maturity - equation.start
    times = equation.start + (horizon if horizon < math.inf else 0.0) * np.array([0.02, 0.37, 0.98])
    diffusive = leaves = touches = False
    for t in times if equation.varies(y) else times[:1]:
        at, beside, inside = equation.diffusion(t, y)[axis, axis].reshape(3, count)
        drift = (2 * end - 1) * equation.drift(t, y)[axis].reshape(3, count)
        noise = 1e-12 * (np.abs(drift[2]) + abs(place))
        diffusive |= bool((at > 1e-14 * inside).any())
        leaves |= bool((drift[0] > noise).any())
        touches |= bool((drift[0] + (beside - at) / abs(step) > 1e-5 * inside / abs(inner - place) + noise).any())
    return diffusive, leaves, touches


def refuse_short(state: State, ends: Array, across: Array, maturity: float) -> None:
    """A cut-off's condition describes the value beyond every corner of the payoff, and is false before one."""
    fixed = [kink for kink in state.kinks if not callable(kink)]
    slanting = [float(place) for kink in state.kinks if callable(kink) for place in np.ravel(kink(across))]
    at_start = math.exp(min(-state.growth * maturity, 700.0)) if maturity < math.inf else 1.0

    def passed(places: list[float]) -> list[float]:
        return [x * factor for x in places if state.lower < x < state.upper for factor in (1.0, at_start)]

    low, high = ends
    if high < state.upper and not isinstance(state.at_upper, Value):
        corner = max(passed(fixed + slanting), default=-math.inf)
        known = max(passed([state.known.above] if state.known else []), default=-math.inf)
        if high <= corner or high < known - 1e-9 * abs(known):
            raise InputError(
                f"ends at {state.name} = {high:g}, but the condition on that side is wrong below {state.name} = "
                f"{max(corner, known):.6g}, where the value changes its form: extend it beyond that"
            )
    if low > state.lower and not isinstance(state.at_lower, Value) and low >= min(passed(fixed), default=math.inf):
        raise InputError(
            f"begins at {state.name} = {low:g}, but the condition on that side is wrong above {state.name} = "
            f"{min(passed(fixed)):.6g}, where the value changes its form: extend it below that"
        )
