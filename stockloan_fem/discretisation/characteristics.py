"""The velocity that is followed along characteristics, and where it takes a point within a step."""

from collections.abc import Callable

import numpy as np

from stockloan_fem.discretisation.layout import Layout
from stockloan_fem.discretisation.sides import can_touch_free_side
from stockloan_fem.errors import SolveError
from stockloan_fem.problem import Array
from stockloan_fem.runtime import MPI

type Field = Callable[[float, Array], Array]

PATH_TOLERANCE = 1e-10
MAX_SUBSTEPS = 4000
# Dormand and Prince's pair of orders 5 and 4 (1980).
_STAGES = (
    (1 / 5, (1 / 5,)),
    (3 / 10, (3 / 40, 9 / 40)),
    (4 / 5, (44 / 45, -56 / 15, 32 / 9)),
    (8 / 9, (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729)),
    (1.0, (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656)),
    (1.0, (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)),
)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


class Velocity:
    """The whole velocity b − div A of the divergence form, or with split transport the second state's drift.

    Where that velocity would leave through a side on which the equation itself holds, div A stays in the form.
    """

    def __init__(self, layout: Layout, box: Array) -> None:
        self.equation = equation = layout.equation
        self.whole, self._comm = layout.transport == "characteristics", layout.comm
        self._diverges = self.whole and not (
            layout.rough or can_touch_free_side(equation, layout.samples, layout.sides)
        )
        samples = [np.unique([*row, *ends]) for row, ends in zip(layout.samples, box)]
        self._box = np.array([axis[[0, -1]] for axis in samples])
        self._probes = np.array(np.meshgrid(*samples)).reshape(equation.dim, -1)
        self._sizes = np.array([np.median(np.abs(axis)) or np.ptp(axis) for axis in samples])[:, None]
        self.varies = equation.varies(self._probes)
        # The fit is made at small states, where rounding is least, and checked everywhere.
        origin = np.clip(np.zeros(equation.dim), self._box[:, 0], self._box[:, 1])[:, None]
        room = np.where(self._box[:, 1:] > origin, self._box[:, 1:], self._box[:, :1]) - origin
        edges = np.sign(room) * np.minimum(np.abs(room), self._sizes)
        self._simplex = origin + edges * np.eye(equation.dim, equation.dim + 1, 1)
        self._steady = None if self.varies else self._affine(equation.start)

    def __call__(self, t: float, y: Array) -> Array:
        if self._steady is not None:
            return self._steady[:-1, :-1] @ y + self._steady[:-1, -1:]
        return self._evaluate(t, y)

    def _evaluate(self, t: float, y: Array) -> Array:
        drift = self.equation.drift(t, y)
        if not self.whole:
            return drift * np.array([[0.0], [1.0]])
        if not self._diverges:
            return drift
        step = np.minimum(1e-3 * (np.abs(y) + 1e-2 * self._sizes), np.ptp(self._box, axis=1)[:, None] / 8)
        return drift - self.equation.divergence(t, y, np.where(y + 3 * step > self._box[:, 1:], -step, step))

    def _affine(self, t: float) -> Array | None:
        """[[J, v₀], [0, 0]] if the velocity at this time is J y + v₀."""
        corners, origin = self._evaluate(t, self._simplex), self._simplex[:, :1]
        jacobian = (corners[:, 1:] - corners[:, :1]) / np.diag(self._simplex[:, 1:] - origin)
        constant = corners[:, :1] - jacobian @ origin
        found = self._evaluate(t, self._probes)
        size = (np.abs(jacobian) + 1e-3) @ (np.abs(self._probes) + self._sizes) + np.abs(constant)
        if not (np.abs(jacobian @ self._probes + constant - found) <= 1e-10 * size).all():
            return None
        return np.vstack([np.hstack([jacobian, constant]), np.zeros(len(jacobian) + 1)])

    def feet(self, points: Array, lean: Array | None, time: float, size: float) -> Array:
        """Where points at `time` are a step later. With `lean`, they move along the mesh's columns."""
        if self._steady is not None and lean is not None:
            rate = size * (self._steady[1, 0] * lean + self._steady[1, 1])
            rate[np.abs(rate) < 1e-14] = 1e-14
            rise = size * np.expm1(rate) / rate * self(time, points)[1]
            return points + np.array([lean * rise, rise])
        if self._steady is not None:
            flow = _exponential(self._steady * size, self._sizes)
            return flow[:-1, :-1] @ points + flow[:-1, -1:]
        direction = None if lean is None or not lean.any() else np.array([lean, np.ones_like(lean)])
        if direction is None and all(self._affine(time + part * size) is not None for part in (0.31, 0.83)):
            # An affine flow is fixed by where it takes three points. The probes check that it was affine.
            moved = self._integrate(self._evaluate, np.hstack([self._simplex, self._probes]), time, size, None)
            corners, origin = moved[:, : len(points) + 1], self._simplex[:, :1]
            jacobian = (corners[:, 1:] - corners[:, :1]) / np.diag(self._simplex[:, 1:] - origin)
            miss = corners[:, :1] + jacobian @ (self._probes - origin) - moved[:, len(points) + 1 :]
            if (np.abs(miss) <= 1e-8 * (np.abs(self._probes).sum(axis=0) + self._sizes)).all():
                return corners[:, :1] + jacobian @ (points - origin)

        def field(t: float, y: Array) -> Array:  # a formula need not hold outside the domain
            velocity = self._evaluate(t, np.clip(y, self._box[:, :1], self._box[:, 1:]))
            return velocity if direction is None else direction * velocity[1]

        return self._integrate(field, points, time, size, self._comm)

    def _integrate(self, field: Field, y: Array, time: float, size: float, comm: MPI.Comm | None) -> Array:
        """Ranks take the same substeps, so that the feet do not depend on how many there are."""
        done, step, first = 0.0, size, field(time, y)
        for _ in range(MAX_SUBSTEPS):
            slopes, last = [first], step >= size - done
            step = min(step, size - done)
            with np.errstate(all="ignore"):
                for part, weights in _STAGES:
                    trial = y + step * sum(w * slope for w, slope in zip(weights, slopes) if w)
                    slopes.append(field(time + done + part * step, trial))
                miss = step * sum(w * slope for w, slope in zip(_ERROR, slopes) if w)
                error = float(np.max(np.abs(miss) / (np.abs(y) + self._sizes), initial=1e-30)) / PATH_TOLERANCE
            error = error if error < 1e30 else 1e30
            error = comm.allreduce(error, MPI.MAX) if comm is not None and comm.size > 1 else error
            if error <= 1:
                if last:
                    return np.asarray(trial)
                done, y, first = done + step, trial, slopes[-1]
            step *= min(max(0.85 * error**-0.2, 0.02), 5.0)
        raise SolveError(
            f"the characteristics could not be followed at t = {time:g}, where the drift is too rough: "
            'set transport = "galerkin"'
        )


def _exponential(matrix: Array, sizes: Array) -> Array:
    """By scaling and squaring, after the states' sizes are divided out. SciPy is slow to import."""
    sizes = np.append(sizes, 1.0)
    scaled = matrix * sizes[None, :] / sizes[:, None]
    halvings = max(0, int(np.ceil(np.log2(np.abs(scaled).sum(axis=1).max() + 1e-300))) + 2)
    total = term = np.eye(len(matrix))
    for k in range(1, 14):
        term = term @ scaled / (k * 2.0**halvings)
        total = total + term
    return np.asarray(np.linalg.matrix_power(total, 2**halvings) * sizes[:, None] / sizes[None, :])
