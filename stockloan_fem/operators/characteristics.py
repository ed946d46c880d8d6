"""The velocity that is followed along characteristics, and where it takes a point within a step."""

import numpy as np

from stockloan_fem.operators import flows
from stockloan_fem.pde.equation import lattice
from stockloan_fem.planning.layout import Layout
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import compiled
from stockloan_fem.spaces.space import Space


class Velocity:
    """The `whole` velocity b − div A of the divergence form, or with split transport the drift of some `axes`.

    Where that velocity would leave through a side on which the equation itself holds, div A stays in the form.
    """

    def __init__(self, layout: Layout, space: Space) -> None:
        box, self._line_length = space.box, len(space.places[0]) if space.places else 0
        self._equation, self._timing, self._comm = layout.equation, layout.timing, layout.comm
        self.whole = layout.transport == "characteristics"
        self.axes = list(range(layout.dim) if self.whole else layout.advected)
        leaves_freely = any(side.attainable and side.condition is None for side in layout.sides)
        self._diverges = self.whole and not (layout.rough or leaves_freely)
        samples = [np.unique([*row, *ends]) for row, ends in zip(layout.domain.samples, box)]
        self._box = np.array([axis[[0, -1]] for axis in samples])
        self._probes = lattice(samples)
        self._sizes = np.array([np.median(np.abs(axis)) or np.ptp(axis) for axis in samples])[:, None]
        # An affine map is fitted at small states, where rounding is least, and checked everywhere.
        origin = np.clip(np.zeros(layout.dim), self._box[:, 0], self._box[:, 1])[:, None]
        room = np.where(self._box[:, 1:] > origin, self._box[:, 1:], self._box[:, :1]) - origin
        edges = np.sign(room) * np.minimum(np.abs(room), self._sizes)
        self._simplex = origin + edges * np.eye(layout.dim, layout.dim + 1, 1)
        #: The levels of a run share it, as far as they share their ends.
        self._by_epoch = layout.affine_velocities.setdefault(box.tobytes(), {})

    def __call__(self, t: float, y: Array) -> Array:
        if (steady := self._steady(t)) is not None:
            return steady[:-1, :-1] @ y + steady[:-1, -1:]
        return self._evaluate(t, y)

    def feet(self, points: Array, shear: Array | float, time: float, size: float) -> Array:
        """Where points at `time` are a step later. With `shear`, they move along the mesh's columns."""
        steady, sheared = self._steady(time + size / 2), isinstance(shear, np.ndarray)
        if steady is not None and not self.whole and len(self.axes) == 1:
            return self._along_one_axis(steady, points, shear, size)
        if steady is not None and not sheared:
            flow = flows.exponential(steady * size, self._sizes)
            return flow[:-1, :-1] @ points + flow[:-1, -1:]
        if not sheared and (feet := self._by_an_affine_flow(points, time, size)) is not None:
            return feet

        def field(t: float, y: Array) -> Array:
            velocity = self._evaluate(t, np.clip(y, self._box[:, :1], self._box[:, 1:]))  # a formula may fail outside
            if sheared:
                velocity[0] = shear * velocity[1]
            return velocity

        return flows.integrate(field, points, time, size, self._sizes, self._comm)

    def _along_one_axis(self, affine: Array, points: Array, shear: Array | float, size: float) -> Array:
        (axis,) = self.axes
        line = shear[: self._line_length] if isinstance(shear, np.ndarray) else np.zeros(1)  # every line's is the same
        exponent = size * (affine[axis, 0] * line + affine[axis, axis])
        exponent[np.abs(exponent) < 1e-14] = 1e-14
        return np.asarray(_moved(points, axis, affine[axis], line, size * np.expm1(exponent) / exponent))

    def _by_an_affine_flow(self, points: Array, time: float, size: float) -> Array | None:
        """Such a flow is fixed by where it takes a simplex. The probes check that it was one."""
        if any(self._affine(time + part * size) is None for part in (0.31, 0.83)):
            return None
        moved = flows.integrate(self._evaluate, np.hstack([self._simplex, self._probes]), time, size, self._sizes)
        corners, probes = np.hsplit(moved, [len(points) + 1])
        jacobian, origin = self._jacobian(corners), self._simplex[:, :1]
        miss = corners[:, :1] + jacobian @ (self._probes - origin) - probes
        if (np.abs(miss) <= 1e-8 * (np.abs(self._probes).sum(axis=0) + self._sizes)).all():
            return corners[:, :1] + jacobian @ (points - origin)
        return None

    def _evaluate(self, t: float, y: Array) -> Array:
        drift = self._equation.drift(t, y)
        if not self.whole:
            drift[[axis for axis in range(len(y)) if axis not in self.axes]] = 0.0
        if not self._diverges:
            return drift
        step = np.minimum(1e-3 * (np.abs(y) + 1e-2 * self._sizes), np.ptp(self._box, axis=1)[:, None] / 8)
        return drift - self._equation.divergence(t, y, np.where(y + 3 * step > self._box[:, 1:], -step, step))

    def _steady(self, t: float) -> Array | None:
        """As `_affine`, for a velocity that stays the same for a while."""
        if self._timing.varies:
            return None
        if (epoch := self._timing.epoch(t)) not in self._by_epoch:
            self._by_epoch[epoch] = self._affine(t)
        return self._by_epoch[epoch]

    def _affine(self, t: float) -> Array | None:
        """[[J, v₀], [0, 0]] if the velocity at this time is J y + v₀."""
        corners, found = np.hsplit(self._evaluate(t, np.hstack([self._simplex, self._probes])), [len(self._box) + 1])
        jacobian = self._jacobian(corners)
        constant = corners[:, :1] - jacobian @ self._simplex[:, :1]
        size = (np.abs(jacobian) + 1e-3) @ (np.abs(self._probes) + self._sizes) + np.abs(constant)
        if not (np.abs(jacobian @ self._probes + constant - found) <= 1e-10 * size).all():
            return None
        return np.vstack([np.hstack([jacobian, constant]), np.zeros(len(jacobian) + 1)])

    def _jacobian(self, corners: Array) -> Array:
        return np.asarray((corners[:, 1:] - corners[:, :1]) / np.diag(self._simplex[:, 1:] - self._simplex[:, :1]))


@compiled
def _moved(points: Array, axis: int, velocity: Array, shear: Array, years: Array) -> Array:
    """By an affine velocity along one state, which acts for so many `years` at each place of a line."""
    feet, length = points.copy(), max(len(shear), 1)  # a rank may have no rows
    for first in range(0, points.shape[1], length):
        for i in range(length):
            speed = velocity[-1]
            for k in range(len(points)):
                speed += velocity[k] * points[k, first + i]
            feet[axis, first + i] += years[i] * speed
            feet[0, first + i] += shear[i] * years[i] * speed
    return feet
