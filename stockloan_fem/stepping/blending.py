"""How alternating directions change from node to node, as the drift comes to dominate a step.

Pₖ = |bₖ| √(Δt/Aₖₖ) is the step's Péclet number along the state k, and P is the largest of them.
"""

from typing import NamedTuple

import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import compiled

# With this, von Neumann's analysis finds the scheme stable in two states, for any drift, up to |ρ| = 0.95.
HALFWAY_PECLET = 0.5  # P, at which φ = ½
HALFWAY_PECLET_OF_FIRST = 0.2  # P₁, from which the obstacle problem begins to leave F₁ out
LEAST_COUPLING = 0.01  # F₁ is found by dividing by ψ
LAG_UNDER_DRIFT = 0.8  # s below, at φ = 0


class Blend(NamedTuple):
    """φ = 1/(1 + (P/P½)⁴) chooses between the two schemes of `AlternatingDirections`.

    A held node's λ makes only the part ω = θ/s of each change. Among held nodes, a sweep then multiplies the error in
    λ by β = 1 − R/(2s), where R = (1 − w F₂)⁻¹, and a step multiplies it by 2β² − 1. Any drift in F₂ makes that grow
    unless s ≥ 1/2, and drift alone does unless s ≥ 3/4.

    The obstacle problem takes ψ F₁ in place of F₁, which changes only the splitting's error. Near zero variance F₁ is
    mostly drift, and changes by orders of magnitude between lines. There ψ = 1 would make long steps unstable.
    """

    phi: Array
    relaxation: Array  # ω
    coupling: Array  # ψ


def blend(convection: Array, size: float, theta: float) -> Blend:
    """For a step of this `size`. The rows of `convection` are P²/Δt and P₁²/Δt."""
    return Blend(*_blend(convection, size, theta))


@compiled
def _blend(convection: Array, size: float, theta: float) -> Array:
    found = np.empty((3, convection.shape[1]), np.float32)  # any blend is consistent, so memory counts for more
    for i in range(convection.shape[1]):
        phi = 1 / (1 + (convection[0, i] * (size / HALFWAY_PECLET**2)) ** 2)
        first = 1 / (1 + (convection[1, i] * (size / HALFWAY_PECLET_OF_FIRST**2)) ** 2)
        found[0, i], found[1, i] = phi, theta / (LAG_UNDER_DRIFT + (0.5 - LAG_UNDER_DRIFT) * phi)
        found[2, i] = max(1 - (1 - phi) * (1 - first), LEAST_COUPLING)
    return found
