"""Alternating directions, with obstacles. docs/methods.md has the reasons for each choice."""

import numpy as np

from stockloan_fem.planning.timegrid import Step
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import compiled
from stockloan_fem.stepping.semidiscrete import SemiDiscrete, StepState
from stockloan_fem.stepping.sweeps import Rates, Sweeps

EXTRAPOLATED = 0.8  # the part of the last step's change that the guess repeats; 1 would be unstable
LARGEST_STEP_RATIO = 2.0  # a much shorter step does not tell how the next one will go


class AlternatingDirections:
    """Two sweeps towards the Crank–Nicolson step Uⁿ⁺¹ = Uⁿ + ½ Δt Σ (f + F(Uⁿ⁺¹)), where f are the rates of Uⁿ.

    A sweep starts from the latest rates G, and is linearised about the rates g. With w = θ Δt, it solves

        Y₀ = Uⁿ + ½ Δt Σ (f + G) − w Σₖ (Gₖ − gₖ),        Yₖ − w Fₖ(Yₖ) = Yₖ₋₁ − w gₖ    along each state k in turn.

    Then an obstacle problem on the lines along the first state moves Y between the obstacles and renews λ, while it
    keeps Y − w (F₁(Y) + λ). Unlike a cut at each node, that is exact if only the first state diffuses.

    The first sweep has G = g = f + φ · (the last step's change in f), and the second has g = f + φ (G − f).
    φ = 0 is the modified Craig–Sneyd scheme, which no drift makes unstable in two states. φ = 1 is Hundsdorfer and
    Verwer's, from an extrapolated guess, which errs far less where an exercise boundary runs along a strong
    correlation. So φ is 0 without obstacles, and otherwise falls from 1 to 0 at each node as the step's Péclet
    number grows. `Blend` has the formula, and two further changes that a strong drift needs.

    A damping step is the first sweep alone, towards the implicit Euler step. On a restart it takes g = 0.
    """

    order = 2.0

    def __init__(self, correlation: float) -> None:
        """θ is the least that is stable in three states at this largest `correlation` (in 't Hout and Mishra 2013).
        Two states would allow 1/3 throughout, but not beside an exercise boundary."""
        self._theta = max(1 / 3, 2 / 13 * (2 * correlation + 1))
        self._sweeps: Sweeps | None = None

    def step(self, equation: SemiDiscrete, step: Step, state: StepState) -> None:
        size, explicit, damped = step.size, (1 - step.theta) * step.size, step.theta == 1
        sweeps = self._sweeps = self._sweeps or Sweeps(equation, self._theta)
        old = self._on_restart(equation, sweeps, step, state) if step.restarts else state.take_rows("rate")
        # The sides' conditions continue U and its explicit half step. The rest cancels up to the splitting's error.
        start = _plus_sum(equation.value, explicit, old) if explicit else equation.value.copy()
        start = equation.advect_nodal(start, step.early, size, explicit)
        old = equation.at_feet(old, step.early, size)
        weight, phi = sweeps.prepare(step.time, size, damped)
        if "last" in state.numbers and not (damped or step.restarts):
            new = state.take_rows("change")  # for a guess, it need not be taken at the feet
            _extrapolate(old, EXTRAPOLATED * min(size / state.numbers["last"], LARGEST_STEP_RATIO), phi, new)
        else:
            new = old.copy()
        state.fields.clear()  # on a large mesh, each array counts
        state.numbers.clear()

        sweeps.sweep(_plus_sum(start, step.theta * size, new), new, step.time)
        if not damped:
            _linearise(start, size, weight, old, phi, new)
            sweeps.sweep(start, new, step.time)

        state.fields["rate"] = new
        if equation.has_obstacles and not (damped and step.restarts):
            state.fields["change"], state.numbers["last"] = np.subtract(new, old, out=old), size

    def _on_restart(self, equation: SemiDiscrete, sweeps: Sweeps, step: Step, state: StepState) -> Rates:
        rates, t = np.zeros((sweeps.rows, len(equation.value))), step.just_before_late
        sweeps.update(t)
        sweeps.other_rates(t, rates)
        if step.theta == 1:
            rates[1:] = 0.0
            return rates
        # Where U is prescribed, the first state's rate or the multiplier makes up for any change in the coefficients.
        missing = (state.take_rows("rate").sum(axis=0) if step.mild else 0.0) - rates.sum(axis=0)
        free = equation.rate(equation.value, t)
        rates[-1] = np.where(equation.system.active, missing - free, 0.0)
        rates[sweeps.first] = np.where(equation.prescribed(), missing, free) - rates[-1]
        return rates


@compiled
def _plus_sum(values: Array, weight: float, rates: Rates) -> Array:
    total = np.empty(len(values))
    for i in range(len(total)):
        total[i] = values[i] + weight * (rates[0, i] + rates[1, i] + rates[2, i])
    for k in range(3, len(rates)):
        for i in range(len(total)):
            total[i] += weight * rates[k, i]
    return total


@compiled
def _extrapolate(old: Rates, ratio: float, phi: Array, change: Rates) -> None:
    """Turn the last `change` into the first sweep's rates."""
    for k in range(len(old)):
        for i in range(len(phi)):
            change[k, i] = old[k, i] + ratio * phi[i] * change[k, i]


@compiled
def _linearise(values: Array, size: float, weight: float, old: Rates, phi: Array, rates: Rates) -> None:
    """Add ½ Δt Σ G − w Σₖ (Gₖ − gₖ) to the `values`, and turn the `rates` Gₖ into the second sweep's gₖ."""
    for i in range(len(phi)):
        values[i] += 0.5 * size * (rates[0, i] + rates[-1, i])
    for k in range(1, len(rates) - 1):
        for i in range(len(phi)):
            lag = (1 - phi[i]) * (rates[k, i] - old[k, i])
            values[i] += 0.5 * size * rates[k, i] - weight * lag
            rates[k, i] -= lag
