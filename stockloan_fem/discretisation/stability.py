"""The largest step for which a θ-scheme with θ < ½ is stable."""

import math

import numpy as np

from stockloan_fem.discretisation.operator import Operator
from stockloan_fem.runtime import MPI

ITERATIONS = 400


def largest_step(operator: Operator, theta: float, t: float, convects: bool) -> float:
    """2/((1 − 2θ) λ), where λ is M⁻¹K's largest eigenvalue, or b²/a if drift sets the stricter limit."""
    space = operator.space
    operator.update(t)
    x, product = space.vector(), space.vector()
    x.array[:] = np.cos(np.pi * np.arange(space.offset, space.offset + space.size) * 0.97)
    rate = 0.0
    for _ in range(ITERATIONS):
        x.array[operator.constraints.rows] = 0.0
        size = math.sqrt(space.comm.allreduce(float(x.array @ x.array)))
        if not size:
            return math.inf
        x.array /= size
        operator.stiffness.mult(x.vec, product.vec)
        operator.divide_mass(product, x)
        rate = size
    rate *= 1.01  # the power method nears its limit from below
    if convects:
        diffusion = np.einsum("iin->in", operator.equation.diffusion(t, space.nodes))
        drift = operator.equation.drift(t, space.nodes)
        inside = ((space.nodes > space.box[:, :1]) & (space.nodes < space.box[:, 1:])).all(axis=0)
        swept = (drift**2 / np.maximum(diffusion, 1e-100)).sum(axis=0)[inside]
        rate = max(rate, space.comm.allreduce(float(swept.max(initial=0.0)), MPI.MAX))
    return 2 / ((1 - 2 * theta) * rate)
