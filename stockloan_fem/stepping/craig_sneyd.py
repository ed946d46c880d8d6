"""Alternating directions: the modified Craig–Sneyd scheme (in 't Hout and Welfert 2009), along characteristics."""

import numpy as np

from stockloan_fem.planning.timegrid import Step
from stockloan_fem.problem import Array
from stockloan_fem.stepping.semidiscrete import SemiDiscrete, StepState


class CraigSneyd:
    """DU/Dτ = F₀ + F₂ + F₃ + F₁, where F₀ has the mixed derivatives and Fₖ acts along the k-th state. F₁ also has
    the discount, the jumps, the switching and the obstacles' multiplier. With fₖ for Fₖ(Uⁿ) at the feet, a sweep solves

        Y − θ Δt Fₖ(Y) = Y_before − θ Δt fₖ

    for each state in turn. The first state comes last, so that its obstacle problem leaves Y between the obstacles.
    The predictor Y is the sweep from Y₀ = Uⁿ + Δt Σ fₖ, and Uⁿ⁺¹ is the sweep from

        Y₀ + ½ Δt (F₀(Y) − f₀) + (½ − θ) Δt Σ_{k>0} (Fₖ(Y) − fₖ).

    The last stage's own equation gives F₁, so that it includes the multiplier. A damping step is the predictor alone,
    with θ = 1. On a restart it takes fₖ = 0 for k > 0, which makes it an implicit Euler step along each state in turn.
    """

    order = 2.0

    def __init__(self, theta: float) -> None:
        self._theta = theta

    def step(self, equation: SemiDiscrete, step: Step, state: StepState) -> None:
        if step.restarts:
            _keep(state, self._rates_on_restart(equation, step, state))
        rates, size, explicit = list(state.fields.values()), step.size, (1 - step.theta) * step.size
        # Transport continues U and its explicit half step beyond the sides. The fₖ cancel up to the splitting's error.
        start = equation.advect(equation.value + explicit * sum(rates), step.early, size, explicit)
        old = [equation.at_feet(rate, step.early, size) for rate in rates]
        start = equation.divide_by_mass(start) + step.theta * size * sum(old)
        new = self._sweep(equation, start, old, size if step.theta == 1 else self._theta * size, step.time)
        if step.theta < 1:
            for k, (now, before) in enumerate(zip(new, old)):
                start += (0.5 - self._theta * (k > 0)) * size * (now - before)
            new = self._sweep(equation, start, old, self._theta * size, step.time)
        _keep(state, new)

    @staticmethod
    def _sweep(equation: SemiDiscrete, values: Array, old: list[Array], weight: float, t: float) -> list[Array]:
        """Set `equation.value` by a sweep from the `values`, and return its rates, in the order F₀, F₂, F₃, F₁."""
        for axis, rate in zip(equation.alternating, old[1:]):
            values = equation.solve_along(axis, values - weight * rate, weight, t)
        known = values - weight * old[-1]
        equation.solve(known * equation.operator.weights, weight, t)
        return [*equation.split_rates(equation.value, t), (equation.value - known) / weight]

    @staticmethod
    def _rates_on_restart(equation: SemiDiscrete, step: Step, state: StepState) -> list[Array]:
        mixed, *others = equation.split_rates(equation.value, step.just_before_late)
        if step.theta == 1:
            return [mixed, *[np.zeros_like(mixed)] * (len(others) + 1)]
        # Where U is prescribed, F₁ holds a multiplier, and the sum of the rates is taken to be as it was.
        total = sum(state.fields.values()) if step.mild else 0.0
        first = equation.rate(equation.value, step.just_before_late)
        return [mixed, *others, np.where(equation.prescribed(), total - mixed - sum(others), first)]


def _keep(state: StepState, rates: list[Array]) -> None:
    state.fields = {f"rate{k}": rate for k, rate in enumerate(rates)}
