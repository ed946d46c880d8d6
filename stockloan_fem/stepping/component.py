"""What a step does to each regime alone: transport, obstacles, and the restart from a payoff or an event."""

import functools

import numpy as np

from stockloan_fem.operators.discretisation import Discretisation
from stockloan_fem.operators.projection import before_events, project
from stockloan_fem.operators.transport import Transport
from stockloan_fem.problem import Array, Bound, events
from stockloan_fem.runtime.backend import PETSc, stage

KEPT_TRANSPORTS = 3  # enough for a scheme that looks two steps back, as the step's size changes
KEEP_BELOW = 300_000  # unknowns on a rank; above, memory counts for more, and one transport matrix is kept


class Component:
    """Every method is collective."""

    def __init__(self, mesh: Discretisation) -> None:
        self._mesh, self._space, self._equation = mesh, mesh.space, mesh.equation
        self._obstacles = mesh.equation.problem.obstacles  # those that must be evaluated for the next step
        self._transports: dict[tuple[float, float], Transport] = {}

    def advect(self, values: Array, early: float, size: float, explicit: float) -> Array:
        mesh = self._mesh
        if mesh.velocity is None:
            return mesh.mass.multiply(values)
        key = size, mesh.pde.timing.epoch(early + size / 2)
        if key not in self._transports:
            small = self._space.total < KEEP_BELOW * self._space.comm.size
            keeps = (small or mesh.method.numerics.time_scheme is not None) and not mesh.pde.timing.continuous
            self._transports = dict(list(self._transports.items())[1 - KEPT_TRANSPORTS :] if keeps else [])
            with stage("Transport"):
                if self._space.comm.size > 1:  # one rank frees the old ones at once
                    PETSc.garbage_cleanup(self._space.comm)
                self._transports[key] = Transport(mesh, mesh.velocity, early, size)
        return self._transports[key].apply(values, early + size, explicit)

    def set_obstacles(self, lower: Array, upper: Array, t: float) -> None:
        for bound, formula in self._obstacles.items():
            values, obstacle = lower if bound is Bound.LOWER else upper, functools.partial(self._equation.data, formula)
            values[:] = self._mesh.discontinuities.stricter(obstacle, t, bound.sign)
            values[self._mesh.constraints.rows] = -bound.sign * np.inf
        if self._mesh.pde.steady_obstacles:
            self._obstacles = {}

    def restarted(self, values: Array | None, t: float) -> Array:
        """U just before a date, from U just after it or else from the payoff."""
        equation = self._equation
        before = before_events(equation, self._space, values, t, equation.duration > 0)
        earlier = events.inside(t, equation.start) if equation.frame.track else t  # a barrier may move on the date
        return project(self._mesh, lambda y: before(equation.to_states(earlier, self._inside(y))) / equation.unit(t))

    def _inside(self, y: Array) -> Array:
        """Nodes on a barrier that no continuous path reaches hold the value just inside it, and not the barrier's."""
        for side in self._mesh.pde.sides[:2]:
            if side.condition is None and side.end in self._equation.problem.barriers:
                level, y = self._space.box[0, side.end], y.copy()
                offset = 1e-11 * (abs(level) + self._mesh.method.sizes[0, 0])
                y[0, side.normal * (y[0] - level) >= 0] = level - side.normal * offset
        return y
