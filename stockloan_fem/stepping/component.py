"""One of the values that are solved together: its operator, its transport and its data."""

import functools

import numpy as np

from stockloan_fem.operators.operator import Operator
from stockloan_fem.operators.projection import before_events, project
from stockloan_fem.operators.transport import Transport
from stockloan_fem.planning.layout import Layout
from stockloan_fem.problem import Array, Bound, events, validation
from stockloan_fem.runtime.backend import PETSc, compiled, stage
from stockloan_fem.spaces.space import Space

KEPT_TRANSPORTS = 3  # enough for a scheme that looks two steps back, as the step's size changes
KEEP_BELOW = 300_000  # unknowns on a rank; above, memory counts for more, and one is kept


class Component:
    """Every method is collective."""

    def __init__(self, layout: Layout, space: Space, time: float) -> None:
        self._layout, self._space, self._equation = layout, space, layout.equation
        self.operator = Operator(layout, space)
        self.operator.update(time)
        self._obstacles = layout.problem.obstacles  # those that must be evaluated for the next step
        self._obstacles_vary = any(layout.timing.data_vary(formula) for formula in self._obstacles.values())
        self._transports: dict[tuple[float, float], Transport] = {}

    def advect(self, values: Array, early: float, size: float, explicit: float) -> Array:
        operator = self.operator
        if operator.velocity is None:
            return operator.mass.multiply(values)
        key = size, self._layout.timing.epoch(early + size / 2)
        if key not in self._transports:
            small = self._space.total < KEEP_BELOW * self._space.comm.size
            keeps = (small or self._layout.numerics.time_scheme is not None) and not self._layout.timing.varies
            self._transports = dict(list(self._transports.items())[1 - KEPT_TRANSPORTS :] if keeps else [])
            with stage("Transport"):
                if self._space.comm.size > 1:  # one rank frees the old ones at once
                    PETSc.garbage_cleanup(self._space.comm)
                self._transports[key] = Transport(operator, operator.velocity, early, size)
        return self._transports[key].apply(values, early + size, explicit)

    def rate(self, values: Array, t: float) -> Array:
        operator = self.operator
        operator.update(t)
        return operator.mass.divide(operator.load - operator.multiply(values)) + operator.inflow(t, values)

    def set_rhs(self, rhs: Array, known: Array, weight: float, t: float, guess: Array) -> None:
        """`guess` stands for the new value in the terms that are not in the matrix."""
        operator = self.operator
        _add(known, weight, operator.load, rhs)
        if self._layout.problem.jumps and not self._layout.jumps_in_matrix:
            rhs += weight * operator.mass.multiply(operator.inflow(t, guess))
        if operator.constraints.exist:
            operator.constraints.replace_loads(t, rhs)

    def set_obstacles(self, lower: Array, upper: Array, t: float) -> None:
        for bound, formula in self._obstacles.items():
            values = lower if bound is Bound.LOWER else upper
            values[:] = self.operator.seams.stricter(functools.partial(self._equation.data, formula), t, bound.sign)
            values[self.operator.constraints.rows] = -bound.sign * np.inf
        if not self._obstacles_vary:
            self._obstacles = {}

    def intensity(self, t: float) -> Array:
        return self._equation.intensity(t, self._space.nodes)

    def restarted(self, values: Array | None, t: float) -> Array:
        """U just before a date, from U just after it or else from the payoff."""
        equation = self._equation
        before = before_events(equation, self._space, values, t, equation.duration > 0)
        earlier = events.inside(t, equation.start) if equation.frame.track else t  # a barrier may have jumped
        return project(self.operator, lambda y: before(equation.to_states(earlier, self._alive(y))) / equation.unit(t))

    def _alive(self, y: Array) -> Array:
        """Nodes on a barrier that no continuous path reaches hold the value just inside, and not the barrier's."""
        for side in self._layout.sides[:2]:
            if side.condition is None and side.end in self._layout.problem.barriers:
                level, y = self._space.box[0, side.end], y.copy()
                y[0, side.normal * (y[0] - level) >= 0] = level - side.normal * 1e-11 * (
                    abs(level) + self._layout.sizes[0]
                )
        return y

    def fault(self, t: float) -> str | None:
        """One of the problem's own functions that explains a failed step, on this rank."""
        return validation.diagnose(self._equation.problem, t, self._equation.to_states(t, self._space.nodes))


@compiled
def _add(first: Array, weight: float, second: Array, total: Array) -> None:
    for i in range(len(total)):
        total[i] = first[i] + weight * second[i]
