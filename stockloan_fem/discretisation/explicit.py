"""The known half of a step: B (Uⁿ + (1 − θ) Δt Gⁿ), where G is U's rate of change along the characteristics.

After a damped start, each step's own equation gives G for the next. Unlike M⁻¹(F − K U), it includes the
obstacle's push and so is continuous across the exercise boundary, which keeps the error in time smooth enough
to extrapolate. Without an implicit first step there is no such G, and the scheme is the papers' own.
"""

from collections.abc import Callable

import numpy as np

from stockloan_fem import events
from stockloan_fem.discretisation.characteristics import Velocity
from stockloan_fem.discretisation.operator import Operator
from stockloan_fem.discretisation.transport import Transport
from stockloan_fem.problem import Array
from stockloan_fem.runtime import PETSc, Vector, compiled, stage

KEEP_TRANSPORT_BELOW = 300_000  # unknowns on a rank; above, a matrix is built again rather than kept


class ExplicitHalf:
    def __init__(self, operator: Operator, velocity: Velocity | None, damped: bool) -> None:
        self._operator, self._velocity, self._damped = operator, velocity, damped
        space = operator.space
        self.result, self._work, self._carried = space.vector(), space.vector(), space.vector()
        self._given = np.zeros(space.size, np.int8)
        self._given[operator.constraints.rows] = 1
        self._ones = np.ones(0 if operator.lumped else space.size)
        self.rate = np.zeros(space.size)
        #: The last step's θ and size.
        self.last = (1.0, 0.0)
        self._transports: dict[float, Transport] = {}
        self._keeps = not (velocity and velocity.varies) and space.total < KEEP_TRANSPORT_BELOW * space.comm.size

    def compute(
        self,
        value: Vector,
        contact: Array,
        late: float,
        early: float,
        size: float,
        theta: float,
        sizes_to_come: Callable[[], set[float]],
    ) -> None:
        """Set `result`. `contact` is nonzero where the last step ended on an obstacle."""
        years = (1 - theta) * size
        carried = self._advanced(value, contact, late, years) if years else value
        self.last = theta, size
        if self._velocity is None:
            self._operator.multiply_mass(carried, self.result)
            return
        if self._velocity.varies or size not in self._transports:
            wanted = sizes_to_come() if self._keeps else set()
            self._transports = {s: kept for s, kept in self._transports.items() if s in wanted}
            with stage("Transport"):
                PETSc.garbage_cleanup(self._operator.space.comm)
                self._transports[size] = Transport(self._operator, self._velocity, early, size)
        self._transports[size].apply(carried, late, years, self.result)

    def _advanced(self, value: Vector, contact: Array, t: float, years: float) -> Vector:
        operator, work, carried = self._operator, self._work, self._carried
        if not self._damped:
            operator.update(events.inside(t, t - years))
            operator.stiffness.mult(value.vec, work.vec)
            work.vec.aypx(-1.0, operator.load.vec)
            operator.divide_mass(work, carried)
            carried.vec.aypx(years, value.vec)
            return carried
        theta, size = self.last
        if not operator.lumped:
            operator.divide_mass(self.result, work)
        start = (self.result.array, operator.weights) if operator.lumped else (work.array, self._ones)
        _advance(value.array, *start, contact, self._given, theta, 1 / (theta * size), years, self.rate, carried.array)
        return carried


@compiled
def _advance(
    u: Array,
    start: Array,
    weights: Array,
    contact: Array,
    given: Array,
    theta: float,
    pace: float,
    years: float,
    rate: Array,
    out: Array,
) -> None:
    for i in range(len(u)):
        new = (u[i] - start[i] / weights[i]) * pace
        # Where U is prescribed, an error in G would only change its sign at each step. The step's mean has none.
        rate[i] = theta * new + (1 - theta) * rate[i] if contact[i] | given[i] else new
        out[i] = u[i] + years * rate[i]
