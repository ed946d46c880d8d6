"""Alternating directions, with obstacles. docs/methods.md has the reasons for each choice."""

from typing import NamedTuple

import numpy as np

from stockloan_fem.planning.timegrid import Step
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import compiled
from stockloan_fem.stepping.semidiscrete import SemiDiscrete, StepState
from stockloan_fem.stepping.sweeps import Rates, Sweeps

# With these two, von Neumann's analysis finds the scheme stable in two states, for any drift, up to |ρ| = 0.95.
HALFWAY_PECLET = 0.5  # |b| √(Δt/A), at which φ = ½
EXTRAPOLATED = 0.8  # the part of the last step's change that the guess repeats
LAG_UNDER_DRIFT = 0.8  # at least 3/4: see `_relaxation`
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
    number grows.

    A damping step is the first sweep alone, towards the implicit Euler step. On a restart it takes g = 0.
    """

    order = 2.0

    def __init__(self, correlation: float) -> None:
        """θ is the least that is stable in three states at this largest `correlation` (in 't Hout and Mishra 2013).
        Two states would allow 1/3 throughout, but not beside an exercise boundary."""
        self._theta = max(1 / 3, 2 / 13 * (2 * correlation + 1))
        self._sweeps: Sweeps | None = None
        self._blend = _Blend(np.empty(0), np.empty(0), np.nan, np.empty(0))

    def step(self, equation: SemiDiscrete, step: Step, state: StepState) -> None:
        size, explicit, damped = step.size, (1 - step.theta) * step.size, step.theta == 1
        sweeps = self._sweeps = self._sweeps or Sweeps(equation)
        old = self._on_restart(equation, sweeps, step, state) if step.restarts else state.take_rows("rate")
        # The sides' conditions continue U and its explicit half step. The rest cancels up to the splitting's error.
        start = _plus_sum(equation.value, explicit, old) if explicit else equation.value.copy()
        start = equation.advect_nodal(start, step.early, size, explicit)
        old = equation.at_feet(old, step.early, size)
        sweeps.update(step.time)
        phi, relaxation, *_ = self._blended(equation, sweeps.convection, size)
        if "last" in state.numbers and not (damped or step.restarts):
            new = state.take_rows("change")  # for a guess, it need not be taken at the feet
            _extrapolate(old, EXTRAPOLATED * min(size / state.numbers["last"], LARGEST_STEP_RATIO), phi, new)
        else:
            new = old.copy()
        state.fields.clear()  # on a large mesh, each array counts
        state.numbers.clear()

        if damped:
            sweeps.sweep(_plus_sum(start, size, new), new, size, np.ones(len(phi)), step.time)
        else:
            weight = self._theta * size
            sweeps.sweep(_plus_sum(start, step.theta * size, new), new, weight, relaxation, step.time)
            _linearise(start, size, weight, old, phi, new)
            sweeps.sweep(start, new, weight, relaxation, step.time)

        state.fields["rate"] = new
        if equation.has_obstacles and not (damped and step.restarts):
            state.fields["change"], state.numbers["last"] = np.subtract(new, old, out=old), size

    def _blended(self, equation: SemiDiscrete, convection: Array, size: float) -> "_Blend":
        if size != self._blend.size or convection is not self._blend.convection:
            phi = _phi(convection, size) if equation.has_obstacles else np.zeros(len(convection))
            self._blend = _Blend(phi, _relaxation(self._theta, phi), size, convection)
        return self._blend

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


class _Blend(NamedTuple):
    """φ and ω at each node, and what they were computed from."""

    phi: Array
    relaxation: Array
    size: float
    convection: Array


@compiled
def _phi(convection: Array, size: float) -> Array:
    """1/(1 + (Pe/Pe½)⁴), where Pe² is `convection` times the step's size."""
    return 1 / (1 + (convection * (size / HALFWAY_PECLET**2)) ** 2)


@compiled
def _relaxation(theta: float, phi: Array) -> Array:
    """ω = θ/s, where s runs from 1/2 at φ = 1 to `LAG_UNDER_DRIFT` at φ = 0.

    Among held nodes, a sweep multiplies the error in λ by β = 1 − R/(2s), where R = (1 − w F₂)⁻¹. From φ = 0 a step then
    multiplies it by 2β² − 1. Any drift in F₂ makes that grow unless s ≥ 1/2, and drift alone does unless s ≥ 3/4.
    """
    return theta / (LAG_UNDER_DRIFT + (0.5 - LAG_UNDER_DRIFT) * phi)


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
