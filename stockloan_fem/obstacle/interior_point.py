"""An interior-point method for one line, whose active set pivoting has failed to find.

That happens where the line has drift but no diffusion, and a step carries the value across many cells. The matrix is
then nearly skew, and pivoting may need exponentially many iterations. This method needs a few dozen, each far dearer.
"""

import numpy as np

from stockloan_fem.obstacle.pivoting import FREE, LOWER, UPPER
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import PETSc

MAX_ITERATIONS, SMALLEST_GAP = 100, 1e-28
CENTRING, TO_THE_BOUNDARY = 0.2, 0.99


def active_set(rows: tuple[Array, Array, Array], rhs: Array, lower: Array, upper: Array, scale: float) -> Array:
    """The side of each node, for a positive definite matrix with these CSR `rows`.

    Newton's method is applied to A u − rhs = D (z₁ − z₂) and s z = μ, where s = (u − lower, upper − u) are the slacks
    and D is A's diagonal, while μ falls to 0. Where the obstacles meet, they are parted by a hair.
    """
    matrix = PETSc.Mat().createAIJ(len(rhs), csr=rows, comm=PETSc.COMM_SELF)
    diagonal, signs = matrix.getDiagonal().array.copy(), np.array([[1.0], [-1.0]])
    bounds = np.array([lower, np.maximum(upper, lower + 1e-12 * (scale + np.abs(np.nan_to_num(lower, neginf=0.0))))])
    finite, (u, product) = np.isfinite(bounds), matrix.createVecs()
    bounds, solver = np.where(finite, bounds, 0.0), PETSc.PC().create(PETSc.COMM_SELF)
    solver.setType("lu")
    size = scale + np.abs(bounds).max(axis=0)
    slacks, z, step = np.array([size, size]), finite * size, u.duplicate()
    for _ in range(MAX_ITERATIONS):
        if (gap := (slacks * z / size**2).sum() / max(finite.sum(), 1)) < SMALLEST_GAP:
            break
        matrix.mult(u, product)
        misfit, target = finite * (signs * (u.array - bounds) - slacks), finite * CENTRING * gap * size**2
        load = rhs - product.array + diagonal * (signs * (target - z * misfit) / slacks).sum(axis=0)
        newton = matrix.copy()
        newton.setDiagonal(PETSc.Vec().createWithArray(diagonal * (1 + (z / slacks).sum(axis=0)), comm=PETSc.COMM_SELF))
        solver.setOperators(newton)
        product.array[:] = load
        solver.apply(product, step)
        d_slacks = finite * signs * step.array + misfit
        d_z = (target - z * d_slacks) / slacks - z
        length = 1 / max(1.0, np.max(-np.array([d_slacks / slacks, d_z / np.where(finite, z, 1.0)])) / TO_THE_BOUNDARY)
        u.array[:], slacks, z = u.array + length * step.array, slacks + length * d_slacks, z + length * d_z
    held = z > slacks
    return np.where(held.any(axis=0), np.where(z[0] >= z[1], LOWER, UPPER), FREE)
