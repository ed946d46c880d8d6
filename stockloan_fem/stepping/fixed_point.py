"""The fixed-point iteration for the terms L that are not in a step's matrix, such as the jump integral."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from stockloan_fem.errors import SolveError
from stockloan_fem.obstacle.system import ObstacleSystem
from stockloan_fem.operators.operator import Operator
from stockloan_fem.problem import Array, Jumps
from stockloan_fem.runtime.backend import MPI, compiled

# L is taken at the last iterate. Each iteration contracts the error by about Δt ‖L‖.
# The remaining error may be this fraction of the step's change, which short steps meet with one iteration.
ITERATION_ERROR, MAX_ITERATIONS, MOST_STALLED = 2.5e-3, 5000, 50
# The fraction must also be below this constant times (Δt/T)². Otherwise the error would hardly fall from level to
# level, and the error estimate would miss it.
SECOND_ORDER = 0.25
# Beyond this T ‖L‖, the number of jumps in the contract's life, the bound tightens in proportion: the iteration counts
# differ from step to step, and leave an error that does not extrapolate.
FEW_JUMPS = 3.0
LARGEST_SHIFT = 0.25  # of weight · μ; from 1/2 on, the iteration might amplify short waves
DEPTH = 8  # earlier iterates that Anderson's method keeps
REGULARISATION = 1e-13  # of its scaled normal equations


class FixedPoint:
    """Jumps leave a smooth value nearly as it is, so L ≈ ν there. The iteration therefore lags only L − μ, with
    μ ≤ ν, and moves μ M to the matrix. That is the same system with both sides divided by 1 − weight · μ."""

    def __init__(self, operator: Operator, system: ObstacleSystem) -> None:
        self._operator, self._system, first = operator, system, operator.regimes[0]
        self._life, self._fixed = first.equation.duration, first.method.numerics.fixed
        terms = [mesh.equation.problem.all_terms for mesh in operator.regimes]
        self._only_jumps = all(isinstance(term, Jumps) for own in terms for term in own)
        jumps = ([term for term in own if isinstance(term, Jumps)] for own in terms)
        self._least_intensity = min(sum(j.intensity for j in own if not callable(j.intensity)) for own in jumps)

    def solve(self, solve_once: Callable[[Array, float, float], None], known: Array, weight: float, t: float) -> None:
        """As `SemiDiscrete.solve`, where `solve_once` takes L at the system's last solution. Collective."""
        operator, system, value = self._operator, self._system, self._system.arrays.solution
        operator.update(t)
        contraction, life = weight * operator.iterated_bound(t), self._life
        shift = min(weight * self._least_intensity, LARGEST_SHIFT) if life else 0.0
        system.years /= 1 - shift
        allowed = ITERATION_ERROR
        if life:
            allowed = min(allowed, SECOND_ORDER * (weight / life) ** 2)
            allowed /= max(contraction * life / weight / FEW_JUMPS, 1.0)
        start, arrays = value.copy(), system.arrays
        if life and contraction < 0.5:  # a first guess: `known` usually holds about half the step's change
            value[:] = np.clip(2 * operator.divide_by_mass(known) - start, arrays.lower, arrays.upper)
        least, stalled, anderson = math.inf, 0, Anderson(1 / (system.scale + np.abs(start)), system.comm)
        for _ in range(MAX_ITERATIONS):
            guess = value.copy()
            lagged = known - shift * operator.multiply_by_mass(guess) if shift else known
            solve_once(lagged / (1 - shift), weight / (1 - shift), t)
            changes = np.array([_largest_change(value, old, system.scale) for old in (guess, start)])
            system.comm.Allreduce(MPI.IN_PLACE, changes, MPI.MAX)
            if changes[0] < 1e-12 or changes[0] * contraction <= allowed * changes[1]:
                return
            least, stalled = min(least, changes[0]), 0 if changes[0] < least else stalled + 1
            if stalled > MOST_STALLED:
                break
            if self._only_jumps:  # for another term, acceleration might hide that the solution grows without bound
                value[:] = anderson.next(guess, value)
        cure = "take more steps" if self._fixed else "ask for a smaller tolerance, to get more steps"
        cure = cure if life else "a steady state needs L to be smaller than the discount rate plus the intensity"
        raise SolveError(f"the iteration on the jumps or further terms did not settle in the step to t = {t:g}: {cure}")


class Anderson:
    """Anderson's acceleration of x ← g(x) (Anderson 1965; Walker and Ni 2011).

    The next iterate is g − Σ γⱼ Δgⱼ, where γ minimises the weighted norm of the residual f − Σ γⱼ Δfⱼ and
    f = g(x) − x. For a linear g that is GMRES, and it needs about the root of the plain iteration's count.
    """

    def __init__(self, weights: Array, comm: MPI.Intracomm) -> None:
        self._weights, self._comm = weights, comm
        self._last: tuple[Array, Array] | None = None
        self._residuals, self._images = deque[Array](maxlen=DEPTH), deque[Array](maxlen=DEPTH)

    def next(self, x: Array, image: Array) -> Array:
        """The iterate to follow x, whose `image` is g(x). Collective."""
        residual, last = self._weights * (image - x), self._last
        self._last = residual, image = residual, image.copy()
        if last is None:
            return image
        self._residuals.append(residual - last[0])
        self._images.append(image - last[1])
        rows = np.array([*self._residuals, residual])
        products = rows[:-1] @ rows.T
        self._comm.Allreduce(MPI.IN_PLACE, products)
        norms = np.sqrt(products.diagonal()) + 1e-300
        gram = products[:, :-1] / norms / norms[:, None] + REGULARISATION * np.eye(len(norms))
        return np.asarray(image - (np.linalg.solve(gram, products[:, -1] / norms) / norms) @ np.array(self._images))


@compiled
def _largest_change(new: Array, old: Array, scale: float) -> float:
    largest = 0.0
    for i in range(len(new)):
        largest = max(largest, abs(new[i] - old[i]) / (scale + abs(new[i])))
    return largest
