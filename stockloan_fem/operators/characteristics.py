"""The velocity that is followed along characteristics, and where it takes a point within a step."""

import numpy as np

from stockloan_fem.operators import runge_kutta
from stockloan_fem.pde.regime import PDE
from stockloan_fem.planning.method import Method
from stockloan_fem.problem import Array
from stockloan_fem.problem.basics import matrix_exponential
from stockloan_fem.runtime.backend import compiled
from stockloan_fem.spaces.space import Space

# A path's relative error in a substep: this share of the run's relative tolerance, within these limits.
PATH_SHARE, PATH_TOLERANCES = 5e-4, (1e-10, 1e-8)


class Velocity:
    """The `whole` velocity b − div A of the divergence form, or with split transport the drift of some `axes`.

    Where b − div A would leave through a side on which the equation itself holds, div A stays in the weak form.
    """

    def __init__(self, pde: PDE, method: Method, space: Space) -> None:
        self._equation, self._timing, self._space, self._sizes = pde.equation, pde.timing, space, method.sizes
        for_request = 0.0 if method.numerics.fixed else PATH_SHARE * method.tolerance / pde.equation.problem.scale
        self._tolerance = float(np.clip(for_request, *PATH_TOLERANCES))
        self.whole = method.transport == "characteristics"
        self.axes = list(range(space.dim) if self.whole else method.advected)
        leaves_freely = any(side.attainable and side.condition is None for side in pde.sides)
        self._has_divergence = self.whole and not (method.singular or leaves_freely)
        self._is_affine = all(pde.affine_drift[axis] for axis in self.axes)
        self._is_affine &= pde.affine_divergence or not self._has_divergence
        # An affine map is fixed by its values on a simplex, which lies at small states, where rounding is least.
        low, high = self._low, self._high = np.hsplit(space.box, 2)
        origin = np.clip(0.0, low, high)
        room = np.where(high > origin, high, low) - origin
        edges = np.sign(room) * np.minimum(np.abs(room), self._sizes)
        self._simplex = origin + edges * np.eye(space.dim, space.dim + 1, 1)
        self._epoch, self._field = np.nan, np.empty(0)

    def __call__(self, t: float, y: Array) -> Array:
        return _mapped(self._affine_field(t), y) if self._is_affine else self._evaluate(t, y)

    def feet(self, points: Array, shear: Array | float, time: float, size: float) -> Array:
        """The solution of dy/dt = v(t, y) at `time` + `size`. With `shear`, points move along the mesh's columns."""
        sheared = isinstance(shear, np.ndarray)
        if self._is_affine and not self._timing.continuous:
            field = self._affine_field(time + size / 2)
            if not self.whole and len(self.axes) == 1:
                return self._along_one_axis(field, points, shear, size)
            if not sheared:  # the sizes are divided out, so that the matrix is well scaled
                sizes = np.append(self._sizes, 1.0)
                flow = matrix_exponential(size * np.vstack([field, 0 * sizes]) * sizes / sizes[:, None])
                return _mapped((flow * sizes[:, None] / sizes)[:-1], points)
        if self._is_affine and not sheared:  # the flow of an affine field is an affine map
            moved = runge_kutta.integrate(self._evaluate, self._simplex, time, size, self._sizes, self._tolerance)
            return _mapped(self._affine_through(moved), points)

        def velocity(t: float, y: Array) -> Array:
            v = self._evaluate(t, np.clip(y, self._low, self._high))  # a formula may fail outside the domain
            if sheared:
                v[0] = shear * v[1]
            return v

        return runge_kutta.integrate(velocity, points, time, size, self._sizes, self._tolerance, self._space)

    def _along_one_axis(self, field: Array, points: Array, shear: Array | float, size: float) -> Array:
        """Along a column the speed obeys v′ = k v, so a point moves by v (e^{k Δt} − 1)/k."""
        (axis,) = self.axes
        line = shear[: self._space.line_length] if isinstance(shear, np.ndarray) else np.zeros(1)  # the same on all
        exponent = size * (field[axis, 0] * line + field[axis, axis])
        exponent[np.abs(exponent) < 1e-14] = 1e-14
        return np.asarray(_moved(points, axis, field[axis], line, size * np.expm1(exponent) / exponent))

    def _evaluate(self, t: float, y: Array) -> Array:
        drift = self._equation.drift(t, y)
        if not self.whole:
            drift[[axis for axis in range(len(y)) if axis not in self.axes]] = 0.0
        if not self._has_divergence:
            return drift
        step = np.minimum(1e-3 * (np.abs(y) + 1e-2 * self._sizes), (self._high - self._low) / 8)
        return drift - self._equation.divergence(t, y, np.where(y + 3 * step > self._high, -step, step))

    def _affine_field(self, t: float) -> Array:
        if (epoch := self._timing.epoch(t)) != self._epoch:
            self._epoch, self._field = epoch, self._affine_through(self._evaluate(t, self._simplex))
        return self._field

    def _affine_through(self, values: Array) -> Array:
        """[J, v₀], such that J y + v₀ has these `values` on the simplex."""
        origin = self._simplex[:, :1]
        jacobian = (values[:, 1:] - values[:, :1]) / np.diag(self._simplex[:, 1:] - origin)
        return np.hstack([jacobian, values[:, :1] - jacobian @ origin])


def _mapped(affine: Array, y: Array) -> Array:
    return np.asarray(affine[:, :-1] @ y + affine[:, -1:])


@compiled
def _moved(points: Array, axis: int, velocity: Array, shear: Array, years: Array) -> Array:
    """The points, moved along one state by an affine `velocity` times the `years` for their place on a line."""
    feet, length = points.copy(), max(len(shear), 1)  # a rank may have no rows
    for first in range(0, points.shape[1], length):
        for i in range(length):
            speed = velocity[-1]
            for k in range(len(points)):
                speed += velocity[k] * points[k, first + i]
            feet[axis, first + i] += years[i] * speed
            feet[0, first + i] += shear[i] * years[i] * speed
    return feet
