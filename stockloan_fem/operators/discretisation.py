"""One regime's equation on one finite-element space: what every term is built from."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stockloan_fem.operators.characteristics import Velocity
from stockloan_fem.operators.coefficients import Coefficients
from stockloan_fem.operators.constraints import Constraints
from stockloan_fem.operators.discontinuities import Discontinuities
from stockloan_fem.operators.dolfinx_view import DolfinxView
from stockloan_fem.operators.mass import Mass
from stockloan_fem.pde.regime import PDE
from stockloan_fem.planning.method import Method
from stockloan_fem.problem import Array, Expression
from stockloan_fem.spaces.space import Space

SECANT = 1e-3  # of the distance beyond a side: the base of the secant by which U is extrapolated there


class Interpolation(NamedTuple):
    """U at some states is `apply(U) + known`. `transposed` is the transpose of `apply`, and both are collective."""

    apply: Callable[[Array], Array]
    transposed: Callable[[Array], Array]
    known: Array


class Discretisation:
    """Arrays hold the nodes of this rank. The unknown U is the value, over a factor that depends on the time alone."""

    def __init__(self, pde: PDE, method: Method, space: Space, mass: Mass) -> None:
        self.pde, self.equation, self.method, self.space, self.mass = pde, pde.equation, method, space, mass
        self.discontinuities = Discontinuities(pde.equation, method, space, space.nodes)
        self.constraints = Constraints(pde, space)
        self.velocity = None if method.transport == "galerkin" else Velocity(pde, method, space)
        self.coefficients = Coefficients(pde, method, space, mass.cells, self.velocity)

    def states(self, t: float) -> Array:
        """The nodes' states at the time t, shaped (states, nodes). The mesh may move."""
        return np.array(self.equation.to_states(t, self.space.nodes))

    def rate(self, expression: Expression, t: float) -> Array:
        """A rate a year, such as an intensity, at the nodes."""
        return self.discontinuities.mean(functools.partial(self.equation.rate, expression), t)

    def amount(self, expression: Expression, t: float) -> Array:
        """An amount of money at the nodes, in units of U."""
        return self.discontinuities.mean(functools.partial(self.equation.data, expression), t)

    def interpolation(self, t: float, x: Array) -> Interpolation:
        """The map from U to its values at the states x, which have a column for each node. Collective.

        Beyond a barrier or a side with a given value, that formula holds. Beyond any other side U is extrapolated
        linearly.
        """
        space, y = self.space, self.equation.to_mesh(t, x)
        inside, known, weights = space.clamp(y), np.zeros(space.size), np.ones(space.size)
        for side in self.pde.sides:
            if side.beyond is not None and (past := side.normal * (y - inside)[side.axis] > 0).any():
                known[past], weights[past] = self.equation.data(side.beyond, t, y[:, past]), 0.0
        behind = space.clamp(inside - SECANT * (y - inside))
        steps = np.where((y != inside).any(axis=0), weights / SECANT, 0.0)[:, None]
        (near, near_table), (far, far_table) = space.basis(inside), space.basis(behind)
        table = np.hstack([(weights[:, None] + steps) * near_table, -steps * far_table])
        matrix = space.matrix(np.hstack([near, far]), table)
        apply, transposed = (functools.partial(space.apply, product) for product in (matrix.mult, matrix.multTranspose))
        return Interpolation(apply, transposed, known)

    @functools.cached_property
    def view(self) -> DolfinxView:
        return DolfinxView(self.space, self.method.numerics.quadrature)
