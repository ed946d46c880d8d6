"""Alternating directions: the modified Craig–Sneyd scheme (in 't Hout and Welfert 2009), with obstacles."""

from typing import NamedTuple

import numpy as np

from stockloan_fem.planning.timegrid import Step
from stockloan_fem.problem import Array
from stockloan_fem.stepping.semidiscrete import SemiDiscrete, StepState


class Rates(NamedTuple):
    """The parts of DU/Dτ at the nodes."""

    explicit: Array  # F₀: the mixed derivatives and the jumps
    along: dict[int, Array]  # Fₖ, by the state's index. The first state's has the discount, the switching and λ too
    multiplier: Array  # λ


class CraigSneyd:
    """With fₖ for Fₖ(Uⁿ) at the feet of the characteristics, a sweep solves the linear equations

        Y − θ Δt Fₖ(Y) = Y_before − θ Δt fₖ

    along each state in turn, with the latest multiplier λ. Then an obstacle problem on the lines along the first state
    moves Y between the obstacles and renews λ, while it keeps Y − θ Δt F₁(Y). Unlike a cut at each node, that is
    exact if only the first state diffuses, and it keeps the second order.

    The predictor Y is the sweep from Y₀ = Uⁿ + Δt Σ fₖ, and Uⁿ⁺¹ is the sweep from

        Y₀ + ½ Δt (F₀(Y) − f₀) + (½ − θ) Δt Σ_{k>0} (Fₖ(Y) − fₖ).

    A damping step is the predictor alone, with θ = 1. On a restart it takes fₖ = 0 for k > 0, which makes it an
    implicit Euler step along each state in turn.
    """

    order = 2.0

    def __init__(self, correlation: float) -> None:
        """θ is the least that is stable in three states at this largest `correlation` (in 't Hout and Mishra 2013).
        Two states would allow 1/3 throughout, but not beside an exercise boundary."""
        self._theta = max(1 / 3, 2 / 13 * (2 * correlation + 1))

    def step(self, equation: SemiDiscrete, step: Step, state: StepState) -> None:
        rates = _on_restart(equation, step, state) if step.restarts else _kept(equation, state)
        size, explicit, total = step.size, (1 - step.theta) * step.size, _total(rates)
        # The sides' conditions continue U and its explicit half step. The rest cancels up to the splitting's error.
        start = equation.divide_by_mass(equation.advect(equation.value + explicit * total, step.early, size, explicit))
        old = _at_feet(equation, step, rates)
        state.fields.clear()
        del rates, total  # on a large mesh, each array counts
        start += step.theta * size * _total(old)
        new = _sweep(equation, start, old, old.multiplier, size if step.theta == 1 else self._theta * size, step.time)
        if step.theta < 1:
            start += 0.5 * size * (new.explicit - old.explicit)
            for axis, before in old.along.items():
                start += (0.5 - self._theta) * size * (new.along[axis] - before)
            multiplier = new.multiplier
            del new
            new = _sweep(equation, start, old, multiplier, self._theta * size, step.time)
        state.fields.update(explicit=new.explicit, multiplier=new.multiplier)
        state.fields.update({f"along{axis}": rate for axis, rate in new.along.items()})


def _sweep(equation: SemiDiscrete, values: Array, old: Rates, multiplier: Array, weight: float, t: float) -> Rates:
    """Set `equation.value` by a sweep from the `values`, and return its rates."""
    given = equation.operator.constrained
    for axis, rate in old.along.items():
        known = values - weight * rate
        values = equation.solve_along(axis, known if axis else known + weight * multiplier, weight, t)
        if not axis:  # where a side gives the value, only this stage's own equation says what F₁ is
            on_sides = (values[given] - known[given]) / weight
    first = equation.rate(values, t)
    if equation.is_unconstrained:
        equation.accept(values, t)
    else:
        known = values - weight * (first + multiplier)
        equation.solve(known * equation.operator.weights, weight, t)
        first, multiplier = (equation.value - known) / weight, equation.system.multiplier()
        first[given] = on_sides
    explicit, others = equation.split_rates(equation.value, t)
    return Rates(explicit, {axis: others.get(axis, first) for axis in old.along}, multiplier)


def _on_restart(equation: SemiDiscrete, step: Step, state: StepState) -> Rates:
    (explicit, others), zero = equation.split_rates(equation.value, step.just_before_late), 0 * equation.value
    if step.theta == 1:
        return Rates(explicit, dict.fromkeys(equation.sweep_order, zero), zero)
    # Where U is prescribed, the multiplier makes up for any change in the coefficients.
    total, free = (
        _total(_kept(equation, state)) if step.mild else zero,
        equation.rate(equation.value, step.just_before_late),
    )
    first = np.where(equation.prescribed(), total - explicit - sum(others.values()), free)
    multiplier = np.where(equation.system.active, first - free, 0.0)
    return Rates(explicit, {axis: others.get(axis, first) for axis in equation.sweep_order}, multiplier)


def _kept(equation: SemiDiscrete, state: StepState) -> Rates:
    along = {axis: state.fields[f"along{axis}"] for axis in equation.sweep_order}
    return Rates(state.fields["explicit"], along, state.fields["multiplier"])


def _at_feet(equation: SemiDiscrete, step: Step, rates: Rates) -> Rates:
    explicit, *along, multiplier = equation.at_feet(
        [rates.explicit, *rates.along.values(), rates.multiplier], step.early, step.size
    )
    return Rates(explicit, dict(zip(rates.along, along)), multiplier)


def _total(rates: Rates) -> Array:
    return np.asarray(sum(rates.along.values(), rates.explicit))
