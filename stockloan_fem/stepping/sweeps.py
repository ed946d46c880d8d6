"""The equation in the parts that alternating directions solve in turn."""

import numpy as np

from stockloan_fem.obstacle.pivoting import FREE
from stockloan_fem.obstacle.solvers import select_linear_solver
from stockloan_fem.operators.directions import Splitting
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import compiled
from stockloan_fem.stepping.blending import Blend, blend
from stockloan_fem.stepping.semidiscrete import SemiDiscrete

#: The parts of DU/Dτ at the nodes, as rows: F₀, which holds the mixed derivatives and the jumps; then Fₖ for each state
#: in the sweep's order, where the first state's holds the discount and the switching too; and last the multiplier λ.
type Rates = Array


class Sweeps:
    """The `equation`'s own matrix acts along the first state only. Every method is collective."""

    def __init__(self, equation: SemiDiscrete, theta: float) -> None:
        self._theta = theta
        self._equation, self._operator, self._system = equation, equation.operator, equation.system
        self._order = self._operator.regimes[0].method.sweep_order
        self._splittings = [Splitting(mesh) for mesh in self._operator.regimes]
        self._linear_solver = select_linear_solver(self._system)
        self._constrained = equation.has_obstacles or any(mesh.constraints.exist for mesh in self._operator.regimes)
        #: The number of rows in `Rates`, and the row of the first state.
        self.rows, self.first = len(self._order) + 2, 1 + self._order.index(0)
        #: The step's size and w for which the `_blend` and the matrices were made, and K's revision then.
        self._size, self._weight, self._revision = np.nan, np.nan, -1
        self._blend: Blend

    def update(self, t: float) -> None:
        """Bring the parts along the later states to the time t."""
        for splitting in self._splittings:
            if splitting.update(t):
                self._size = np.nan

    def prepare(self, t: float, size: float, damped: bool) -> tuple[float, Array]:
        """Get ready for the sweeps of a step to the time t. Returns their w, and φ at each node."""
        equation, weight = self._equation, size if damped else self._theta * size
        self.update(t)
        self._operator.update(t)
        if (size, weight) != (self._size, self._weight):
            self._size, self._weight, self._revision, self._blend = size, weight, -1, self._blended(size, damped)
        if self._revision != self._operator.revision:
            self._revision = self._operator.revision
            self._operator.step_matrix(weight, self._system.matrix)
            self._linear_solver.factor(self._system)
            if equation.has_obstacles:
                self._operator.scale_stiffness(self._blend.coupling, self._system.matrix)
            self._system.revise()
        return weight, self._blend.phi

    def _blended(self, size: float, damped: bool) -> Blend:
        if not self._equation.has_obstacles:
            ones = np.ones(len(self._equation.value), np.float32)
            return Blend(0 * ones, ones, ones)
        by_regime = [splitting.convection for splitting in self._splittings]
        found = blend(by_regime[0] if len(by_regime) == 1 else np.dstack(by_regime).reshape(2, -1), size, self._theta)
        found.coupling[self._operator.constrained] = 1.0
        if damped:
            found.relaxation[:] = 1.0
        return found

    def other_rates(self, t: float, rates: Rates) -> None:
        """Write all the `rates` of the equation's value but the first state's and λ."""
        values = self._equation.value
        for splitting, part in zip(self._splittings, self._operator.slices):
            splitting.rates(values[part], rates[0, part], dict(zip(self._order, rates[1:, part])))
        for part, term in self._operator.explicit:
            rates[0, part] += term.action(t, values[part].copy())

    def sweep(self, values: Array, rates: Rates, t: float) -> None:
        """From Y₀ = `values`, solve Yₖ − w Fₖ(Yₖ) = Yₖ₋₁ − w gₖ along each state in turn, and restore the obstacles.

        The `rates` hold g on entry, and on return those of the result, which becomes the equation's value.
        """
        equation, given, weight = self._equation, self._operator.constrained, self._weight
        for axis, rate in zip(self._order, rates[1:]):
            if axis:
                parts = zip(self._splittings, equation.split(values), equation.split(rate))
                values = equation.joined([own.directions[axis].solve(y, g, weight) for own, y, g in parts])
            else:  # where a side gives the value, only this stage's own equation says what F₁ is
                before, values = values, self._solve_along_first(values, rate, weight, t)
                on_sides = rate[given] + (values[given] - before[given]) / weight if len(given) else 0.0
                del before
        if self._constrained:
            self._restore_obstacles(values, rates, weight, t)
            rates[self.first, given] = on_sides
        else:
            equation.accept(values, t)
            rates[self.first] = equation.rate(values, t)
        self.other_rates(t, rates)

    def _solve_along_first(self, values: Array, rate: Array, weight: float, t: float) -> Array:
        _stage_load(self._operator.weights, values, weight, rate, self._operator.load, self._system.arrays.rhs)
        self._operator.impose_sides(t, self._system.arrays.rhs)
        return self._linear_solver.solve(self._system.arrays.rhs)

    def _restore_obstacles(self, values: Array, rates: Rates, weight: float, t: float) -> None:
        """Solve the obstacle problem U − w (ψ F₁(U) + λ) = Y − w (ψ F₁(Y) + λ_before), and write F₁(U) and λ."""
        equation, system, mass = self._equation, self._system, self._operator.weights
        if t != equation.time:
            equation.begin_step(t)
        system.years = weight
        system.multiply_into_rhs(values)
        _subtract_multiplier(weight, mass, rates[-1], system.arrays.rhs)
        self._operator.impose_sides(t, system.arrays.rhs)
        equation.solve_system(t)
        solved = equation.value, system.active, system.arrays.rhs, system.arrays.residual
        _implied_rates(*solved, weight, mass, self._operator.load, *self._blend[1:], rates[self.first], rates[-1])


@compiled
def _stage_load(mass: Array, values: Array, weight: float, rate: Array, load: Array, rhs: Array) -> None:
    for i in range(len(rhs)):
        rhs[i] = mass[i] * (values[i] - weight * rate[i]) + weight * load[i]


@compiled
def _subtract_multiplier(weight: float, mass: Array, multiplier: Array, rhs: Array) -> None:
    for i in range(len(rhs)):
        rhs[i] -= weight * mass[i] * multiplier[i]


@compiled
def _implied_rates(
    u: Array, active: Array, rhs: Array, residual: Array, weight: float, mass: Array, load: Array,
    relaxation: Array, coupling: Array, rate: Array, multiplier: Array,
) -> None:  # fmt: skip
    """F₁ = M⁻¹(F − K U) and λ, from (M + w ψ K) U = rhs + w M λ."""
    for i in range(len(u)):
        reaction, scale = residual[i] if active[i] != FREE else 0.0, 1 / (weight * mass[i])
        relaxed = multiplier[i] + relaxation[i] * (scale * reaction - multiplier[i])
        multiplier[i] = relaxed if active[i] != FREE else 0.0
        rate[i] = scale * (weight * load[i] + (mass[i] * u[i] - rhs[i] - reaction) / coupling[i])
