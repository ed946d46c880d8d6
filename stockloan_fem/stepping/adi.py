"""Alternating directions, with obstacles. docs/methods.md has the reasons for each choice."""

import numpy as np

from stockloan_fem.planning.timegrid import Step
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import compiled
from stockloan_fem.stepping.semidiscrete import SemiDiscrete, StepState

# With these two, von Neumann's analysis finds the scheme stable in two states, for any drift and correlation.
HALFWAY_PECLET = 0.5  # |b| √(Δt/A), at which φ = ½
EXTRAPOLATED = 0.8  # the part of the last step's change that the guess repeats
LARGEST_STEP_RATIO = 2.0  # a much shorter step does not tell how the next one will go

#: The parts of DU/Dτ at the nodes, as rows: F₀, which holds the mixed derivatives and the jumps; then Fₖ for each state
#: in the sweep's order, where the first state's holds the discount and the switching too; and last the multiplier λ.
type Rates = Array


class AlternatingDirections:
    """Two sweeps towards the Crank–Nicolson step Uⁿ⁺¹ = Uⁿ + ½ Δt Σ (f + F(Uⁿ⁺¹)), where f are the rates of Uⁿ.

    A sweep starts from the latest rates G, and is linearised about the rates g. With w = θ Δt, it solves

        Y₀ = Uⁿ + ½ Δt Σ (f + G) − w Σₖ (Gₖ − gₖ),        Yₖ − w Fₖ(Yₖ) = Yₖ₋₁ − w gₖ    along each state k in turn.

    Then an obstacle problem on the lines along the first state moves Y between the obstacles and renews λ, while it
    keeps Y − w (F₁(Y) + λ). Unlike a cut at each node, that is exact if only the first state diffuses.

    The first sweep has G = g = f + φ · (the last step's change in f), and the second has g = f + φ (G − f).
    φ = 0 is the modified Craig–Sneyd scheme, which no drift makes unstable. φ = 1 is Hundsdorfer and Verwer's, from an
    extrapolated guess, which errs far less where an exercise boundary runs along a strong correlation. So φ is 0
    without obstacles, and otherwise falls from 1 to 0 at each node as the step's Péclet number grows.

    A damping step is the first sweep alone, towards the implicit Euler step. On a restart it takes g = 0.
    """

    order = 2.0

    def __init__(self, correlation: float) -> None:
        """θ is the least that is stable in three states at this largest `correlation` (in 't Hout and Mishra 2013).
        Two states would allow 1/3 throughout, but not beside an exercise boundary."""
        self._theta = max(1 / 3, 2 / 13 * (2 * correlation + 1))
        #: The arrays of which the state's fields are the rows, unless those have come from a checkpoint.
        self._stacks: dict[str, Rates] = {}

    def step(self, equation: SemiDiscrete, step: Step, state: StepState) -> None:
        size, explicit, damped = step.size, (1 - step.theta) * step.size, step.theta == 1
        old = self._on_restart(equation, step, state) if step.restarts else self._take(state, "rate")
        # The sides' conditions continue U and its explicit half step. The rest cancels up to the splitting's error.
        start = _plus_sum(equation.value, explicit, old) if explicit else equation.value
        start = equation.divide_by_mass(equation.advect(start, step.early, size, explicit))
        old = equation.at_feet(old, step.early, size)
        phi = _phi(equation.convection(step.time), size) if equation.has_obstacles else np.zeros(len(start))
        if "change0" in state.fields and not (damped or step.restarts):
            new = equation.at_feet(self._take(state, "change"), step.early, size)
            _extrapolate(old, EXTRAPOLATED * min(size / state.numbers["last"], LARGEST_STEP_RATIO), phi, new)
        else:
            new = old.copy()
        state.fields.clear()
        self._stacks.clear()  # on a large mesh, each array counts

        weight = size if damped else self._theta * size
        _sweep(equation, _plus_sum(start, step.theta * size, new), new, weight, step.time)
        if not damped:
            start = _plus_sum(start, 0.5 * size, new)
            _linearise(start, old, phi, weight, new)
            _sweep(equation, start, new, weight, step.time)

        self._keep(state, "rate", new)
        if equation.has_obstacles and not (damped and step.restarts):
            self._keep(state, "change", np.subtract(new, old, out=old))
            state.numbers["last"] = size

    def _on_restart(self, equation: SemiDiscrete, step: Step, state: StepState) -> Rates:
        rates, t = np.zeros((len(equation.sweep_order) + 2, len(equation.value))), step.just_before_late
        equation.split_rates(equation.value, t, rates)
        if step.theta == 1:
            rates[1:] = 0.0
            return rates
        # Where U is prescribed, the first state's rate or the multiplier makes up for any change in the coefficients.
        missing = (self._take(state, "rate").sum(axis=0) if step.mild else 0.0) - rates.sum(axis=0)
        free = equation.rate(equation.value, t)
        rates[-1] = np.where(equation.system.active, missing - free, 0.0)
        rates[1 + equation.sweep_order.index(0)] = np.where(equation.prescribed(), missing, free) - rates[-1]
        return rates

    def _keep(self, state: StepState, name: str, rates: Rates) -> None:
        self._stacks[name] = rates
        state.fields.update({f"{name}{k}": row for k, row in enumerate(rates)})

    def _take(self, state: StepState, name: str) -> Rates:
        rows = [state.fields.pop(key) for key in sorted(state.fields) if key.startswith(name)]
        return self._stacks.pop(name) if name in self._stacks else np.array(rows)


def _sweep(equation: SemiDiscrete, values: Array, rates: Rates, weight: float, t: float) -> None:
    """Set `equation.value` by a sweep from Y₀ = `values`. The `rates` hold g on entry, and its own on return."""
    given, first, multiplier = equation.operator.constrained, rates[1 + equation.sweep_order.index(0)], rates[-1]
    for axis, rate in zip(equation.sweep_order, rates[1:]):
        known = _plus(values, -weight, rate)
        values = equation.solve_along(axis, known, weight, t)
        if axis == 0:  # where a side gives the value, only this stage's own equation says what F₁ is
            on_sides = (values[given] - known[given]) / weight
    first[:] = equation.rate(values, t)
    if equation.is_unconstrained:
        equation.accept(values, t)
    else:
        known = _plus(values, -weight, first + multiplier)
        equation.solve(known * equation.operator.weights, weight, t)
        multiplier[:] = equation.system.multiplier()
        _implied_rate(equation.value, known, weight, multiplier, first)
        first[given] = on_sides
    equation.split_rates(equation.value, t, rates)


@compiled
def _phi(convection: Array, size: float) -> Array:
    """1/(1 + (Pe/Pe½)⁴), where Pe² is `convection` times the step's size."""
    return 1 / (1 + (convection * (size / HALFWAY_PECLET**2)) ** 2)


@compiled
def _plus(values: Array, weight: float, rate: Array) -> Array:
    return values + weight * rate


@compiled
def _plus_sum(values: Array, weight: float, rates: Rates) -> Array:
    total = values.copy()
    for k in range(len(rates)):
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
def _linearise(values: Array, old: Rates, phi: Array, weight: float, rates: Rates) -> None:
    """Turn the `rates` Gₖ into the second sweep's gₖ, and subtract w Σₖ (Gₖ − gₖ) from the `values`."""
    for k in range(1, len(rates) - 1):
        for i in range(len(phi)):
            lag = (1 - phi[i]) * (rates[k, i] - old[k, i])
            values[i] -= weight * lag
            rates[k, i] -= lag


@compiled
def _implied_rate(values: Array, known: Array, weight: float, multiplier: Array, rate: Array) -> None:
    """Set the `rate` F₁ for which U − w (F₁ + λ) is `known`."""
    for i in range(len(values)):
        rate[i] = (values[i] - known[i]) * (1 / weight) - multiplier[i]
