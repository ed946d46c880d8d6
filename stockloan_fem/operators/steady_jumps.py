"""The jump integral as a part of K, for a steady state.

Left on the right-hand side, it would be iterated with the contraction factor λ/(λ + c), which tends to 1 as the
discount rate c shrinks. A time step's factor is about λ Δt, so there the iteration is the cheaper way.
"""

import numpy as np

from stockloan_fem.operators.jumps import JumpIntegral
from stockloan_fem.operators.mass import Mass
from stockloan_fem.operators.terms import Term
from stockloan_fem.planning.layout import Layout
from stockloan_fem.problem import Array
from stockloan_fem.spaces.space import Space


class SteadyJumps(Term):
    """With λ E[U after a jump] = λ J U + g, K gains −M λ J and F gains M g."""

    def __init__(self, layout: Layout, space: Space, mass: Mass) -> None:
        self._integral, self._mass, t = JumpIntegral(layout, space), mass, layout.equation.start
        expectation = self._integral.matrix(t)
        expectation.diagonalScale(space.wrap(np.array(layout.equation.intensity(t, space.nodes))), None)
        starts, columns, entries = mass.matrix.matMult(expectation).getValuesCSR()
        rows, kept = space.offset + np.repeat(np.arange(space.size), np.diff(starts)), entries != 0
        self.pattern, self._entries, self._size = (rows[kept], columns[kept]), -entries[kept], space.size

    def entries(self, t: float) -> Array:
        return self._entries

    def add_load(self, t: float, load: Array) -> None:
        load += self._mass.multiply(self._integral.inflow(t, np.zeros(self._size)))

    def inflow(self, t: float, values: Array) -> Array:
        """For the Greeks and the boundary, which read the equation at points."""
        return self._integral.inflow(t, values)
