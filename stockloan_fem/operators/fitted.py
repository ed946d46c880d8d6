"""The fitted finite-volume scheme (Wang 2004), as coefficients for lumped elements of degree 1.

Its flux a u′ + b̃ u, where b̃ = b − a′, is constant within a cell and solved there exactly. That is the
central flux with a replaced by (b̃h/2) coth(z/2), where z = b̃ ∫ dx/a. As this is at least |b̃|h/2,
the matrix has no positive entry off its diagonal.
"""

import numpy as np

from stockloan_fem.pde.equation import Equation
from stockloan_fem.problem import Array
from stockloan_fem.spaces.space import Cells


def coefficients(equation: Equation, cells: Cells, t: float) -> Array:
    """The fitted diffusion, the drift b̃ and the discount, shaped (cells, coefficient, node of the cell)."""
    ends = cells.corners()[0]
    width = ends[:, 1] - ends[:, 0]
    at_ends = equation.diffusion(t, cells.nodes)[0, 0, cells.connectivity]
    flow = equation.drift(t, ends.mean(axis=1)[None])[0] - (at_ends[:, 1] - at_ends[:, 0]) / width
    points, weights = cells.quadrature(*cells.element.rule(6))
    with np.errstate(divide="ignore", invalid="ignore"):
        resistance = (weights / equation.diffusion(t, points)[0, 0].reshape(weights.shape)).sum(axis=1)
        half = flow * resistance / 2
        fitted = np.where(np.abs(half) > 1e-8, flow * width / 2 / np.tanh(half), width / resistance)
    # Beside a side where a vanishes the central flux is what keeps the equation itself on that side.
    central = np.maximum(at_ends.mean(axis=1), np.abs(flow) * width / 2)
    diffusion = np.where(at_ends.min(axis=1) > 0, fitted, central)
    discount = (equation.discount(t, cells.nodes) + equation.intensity(t, cells.nodes))[cells.connectivity]
    return np.stack([np.column_stack([diffusion] * 2), np.column_stack([flow] * 2), discount], axis=1)
