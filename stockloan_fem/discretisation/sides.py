"""Which sides of the domain need a condition, by Fichera's rule, and which condition each one gets."""

import math
from dataclasses import dataclass

import numpy as np

from stockloan_fem.discretisation.equation import Equation
from stockloan_fem.errors import InputError
from stockloan_fem.problem import Array, Condition, Extrapolate, Value


@dataclass(frozen=True)
class Side:
    axis: int
    end: int  # 0 for the lower side and 1 for the upper
    condition: Condition
    diffusive: bool

    @property
    def normal(self) -> float:
        return 2.0 * self.end - 1


def conditions(equation: Equation, ends: Array, samples: list[Array], known: list[bool]) -> list[Side]:
    """The sides that carry a condition. `ends` are in the states, and `samples` along each mesh coordinate.

    A side needs a condition if the state diffuses across it or drifts out through it. If neither, but
    Fichera's function (b − div A)·n points outwards, the state can touch the side: then a condition is
    allowed, and without one the equation itself holds there. On any other side a condition is needless.
    """
    problem, sides = equation.problem, []
    horizon = problem.maturity - equation.start
    times = equation.start + (horizon if horizon < math.inf else 0.0) * np.array([0.02, 0.37, 0.98])
    for axis, state in enumerate(problem.states):
        for end, (key, own_end) in enumerate((("at_lower", state.lower), ("at_upper", state.upper))):
            condition, cut = getattr(state, key), ends[axis, end] != own_end or math.isinf(own_end)
            diffusive, leaves, touches = _behaviour(equation, samples, axis, end, times)
            where = f"the side {state.name} = {ends[axis, end]:g}" + (" (a cut-off)" if cut else "")
            if end == 1 and known[axis] and state.known:
                condition = Value(state.known.value)
            elif condition is None and (diffusive or leaves):
                if not cut or math.isinf(own_end):
                    why = "diffuses across" if diffusive else "drifts out through"
                    raise InputError(
                        f"{where} needs a condition, because {state.name} {why} it: "
                        f"give its State {key}=Value(f), Slope(f) or Extrapolate()"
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


def _behaviour(equation: Equation, samples: list[Array], axis: int, end: int, times: Array) -> tuple[bool, bool, bool]:
    place, inner = samples[axis][[0, 1] if end == 0 else [-1, -2]]
    across = samples[1 - axis] if equation.dim == 2 else np.zeros(1)
    count, step = len(across), 1e-6 * (inner - place)
    y = np.array([np.repeat([place, place + step, inner], count), np.tile(across, 3)])
    y = (y if axis == 0 else y[::-1])[: equation.dim]
    diffusive = leaves = touches = False
    for t in times if equation.varies(y) else times[:1]:
        at, beside, inside = equation.diffusion(t, y)[axis, axis].reshape(3, count)
        drift = (2 * end - 1) * equation.drift(t, y)[axis].reshape(3, count)
        noise = 1e-12 * (np.abs(drift[2]) + abs(place))
        diffusive |= bool((at > 1e-14 * inside).any())
        leaves |= bool((drift[0] > noise).any())
        touches |= bool((drift[0] + (beside - at) / abs(step) > 1e-5 * inside / abs(inner - place) + noise).any())
    return diffusive, leaves, touches
