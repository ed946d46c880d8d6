"""The second-order backward differentiation formula. It uses only what docs/api.md promises to any time scheme."""

from stockloan_fem.planning.timegrid import Step
from stockloan_fem.stepping.semidiscrete import SemiDiscrete, StepState


class BDF2:
    """Along characteristics, with ω the ratio of this step Δt to the last, and B₁ and B₂ the transport over one
    step and over both:

        (1 + 2ω) M Uⁿ⁺¹ = (1 + ω)² B₁ Uⁿ − ω² B₂ Uⁿ⁻¹ + (1 + ω) Δt (F − K Uⁿ⁺¹ + λ).

    With ω = 0 that is the implicit Euler step, which starts each period and serves where the grid asks for damping.
    """

    order = 2.0

    def step(self, equation: SemiDiscrete, step: Step, state: StepState) -> None:
        known, weight = equation.advect(equation.value, step.early, step.size), step.size
        if not step.restarts and step.theta < 1:
            ratio = step.size / state.numbers["size"]
            older = equation.advect(state.fields["older"], step.early, step.size + state.numbers["size"])
            known = ((1 + ratio) ** 2 * known - ratio**2 * older) / (1 + 2 * ratio)
            weight *= (1 + ratio) / (1 + 2 * ratio)
        state.fields["older"] = equation.value.copy()
        state.numbers["size"] = step.size
        equation.solve(known, weight, step.time)
