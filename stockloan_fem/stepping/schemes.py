"""Time schemes. Each takes one step of a `SemiDiscrete` equation, and keeps what it needs in a `StepState`."""

import math
from typing import Protocol

import numpy as np

from stockloan_fem.planning.method import Method
from stockloan_fem.planning.plan import Plan
from stockloan_fem.planning.timegrid import Step
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import compiled
from stockloan_fem.stepping.adi import AlternatingDirections
from stockloan_fem.stepping.bdf2 import BDF2
from stockloan_fem.stepping.semidiscrete import SemiDiscrete, StepState


class TimeScheme(Protocol):
    """What the setting `time_scheme` takes. One object serves many solves, so it holds no state of a solve."""

    #: The order of convergence in the step's size, which Richardson's extrapolation assumes.
    order: float

    def step(self, equation: SemiDiscrete, step: Step, state: StepState) -> None:
        """Take `equation.value` from `step.late` to `step.early`, by a call of `equation.solve`."""


class Theta:
    """The θ-scheme along characteristics, where B advects a function and integrates it:

        M Uⁿ⁺¹ = B (Uⁿ + (1 − θ) Δt Gⁿ) + θ Δt M Gⁿ⁺¹,   with M G = F − K U + λ.

    After a `damped` start, each step's own equation gives G for the next. Unlike M⁻¹(F − K U), it includes the
    multiplier and so is continuous across the exercise boundary, which keeps the error in time smooth enough
    to extrapolate. Without an implicit first step there is no such G, and the scheme is the papers' own.
    """

    def __init__(self, theta: float, damped: bool) -> None:
        self.order, self._damped = 2.0 if theta == 0.5 else 1.0, damped

    def step(self, equation: SemiDiscrete, step: Step, state: StepState) -> None:
        explicit, values = (1 - step.theta) * step.size, equation.value
        if explicit and self._damped:
            values = self._advanced(equation, explicit, state)
            if step.mild:  # G changes with the coefficients, and has no multiplier where U is free
                anew = equation.value + explicit * equation.rate(equation.value, step.just_before_late)
                values = np.where(equation.prescribed(), values, anew)
        elif explicit:
            values = values + explicit * equation.rate(values, step.just_before_late)
        known = equation.advect(values, step.early, step.size, explicit)
        equation.solve(known, step.theta * step.size, step.time, None if self._damped else step.size)
        if self._damped:
            state.fields["known"] = known
            state.numbers.update(theta=step.theta, size=step.size)

    def _advanced(self, equation: SemiDiscrete, years: float, state: StepState) -> Array:
        """Uⁿ + years · Gⁿ, where the last step's equation gives Gⁿ."""
        start = equation.divide_by_mass(state.fields["known"])
        if "rate" not in state.fields:
            state.fields["rate"] = 0 * start
        theta, size = state.numbers["theta"], state.numbers["size"]
        _advance(equation.value, equation.prescribed(), theta, 1 / (theta * size), years, state.fields["rate"], start)
        return start


def select_scheme(method: Method) -> TimeScheme:
    match method.time_scheme:
        case "theta":
            return Theta(method.numerics.theta, method.numerics.damped_steps > 0)
        case "bdf2":
            return BDF2()
        case "adi":
            return AlternatingDirections(method.correlation)
    users_scheme: TimeScheme = method.time_scheme
    return users_scheme


def order_in_time(plan: Plan) -> float:
    """Where no time passes, as in a steady state, there is no error in time."""
    return select_scheme(plan.method).order if plan.domain.equation.duration else math.inf


@compiled
def _advance(
    u: Array, prescribed: Array, theta: float, per_year: float, years: float, rate: Array, start: Array
) -> None:
    """Update the `rate` G from the last step, which went from `start` to u. Then put u + years · G into `start`."""
    for i in range(len(u)):
        new = (u[i] - start[i]) * per_year
        # Where U is prescribed, an error in G would only change its sign at each step. The step's mean has none.
        rate[i] = theta * new + (1 - theta) * rate[i] if prescribed[i] else new
        start[i] = u[i] + years * rate[i]
