"""One equation after discretisation in space: its terms, added up into PETSc's K and the load F."""

import numpy as np

from stockloan_fem.operators import terms
from stockloan_fem.operators.characteristics import Velocity
from stockloan_fem.operators.coefficients import Coefficients
from stockloan_fem.operators.constraints import Constraints
from stockloan_fem.operators.jumps import JumpIntegral
from stockloan_fem.operators.mass import Mass
from stockloan_fem.operators.seams import Seams
from stockloan_fem.operators.steady_jumps import SteadyJumps
from stockloan_fem.pde.sides import Decay
from stockloan_fem.planning.layout import Layout
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import PETSc
from stockloan_fem.spaces.space import Space

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
LARGE = 300_000  # unknowns


class Operator:
    """M dU/dτ + K U = F, where τ = T − t. `revision` changes whenever K does. Every method is collective."""

    def __init__(self, layout: Layout, space: Space) -> None:
        self.layout, self.space = layout, space
        self.mass = Mass(space, layout.numerics.quadrature)
        self.seams = Seams(layout, space, space.nodes)
        self.constraints = Constraints(layout, space)
        self.velocity = None if layout.transport == "galerkin" else Velocity(layout, space)
        self.coefficients = Coefficients(layout, space, self.mass.cells, self.velocity)
        self._terms = self._choose_terms()
        # The constraints' places are in the pattern too, so that a step's matrix can share it.
        patterns = [term.pattern for term in self._terms] + [self.constraints.pattern]
        self._entries = [np.zeros(len(rows)) for rows, _ in patterns]
        self.stiffness = space.square_matrix(*(np.concatenate(part, dtype=PETSc.IntType) for part in zip(*patterns)))
        self.load, self.revision = np.zeros(space.size), 0
        self._diagonal = space.wrap(self.mass.weights)
        self._load_varies = any(term.load_varies for term in self._terms)
        self._time: float | None = None
        self._epoch: float | None = None

    def _choose_terms(self) -> list[terms.Term]:
        layout, space, mass, coefficients = self.layout, self.space, self.mass, self.coefficients
        chosen: list[terms.Term] = [terms.Diffusion(layout, space, mass, coefficients)]
        if callable(layout.problem.cash_flow) or layout.problem.cash_flow:
            chosen.append(terms.CashFlow(layout, mass, self.seams))
        chosen += [terms.Neumann(layout, space, mass, coefficients, side) for side in coefficients.neumann_sides]
        if layout.problem.jumps:
            chosen.append(SteadyJumps(layout, space, mass) if layout.jumps_in_matrix else JumpIntegral(layout, space))
        decays = [side.condition for side in layout.sides if isinstance(side.condition, Decay)]
        return chosen + [terms.PowerLaw(layout, space, decay) for decay in decays]

    def update(self, t: float) -> None:
        """Bring K and F to the time t."""
        epoch = self.layout.timing.epoch(t)
        if epoch != self._epoch:
            self._assemble(t)
        elif t == self._time or not self._load_varies:
            return
        self._time, self._epoch = t, epoch
        self.load[:] = 0.0
        for term in self._terms:
            term.add_load(t, self.load)

    def _assemble(self, t: float) -> None:
        changed = {k: entries for k, term in enumerate(self._terms) if (entries := term.entries(t)) is not None}
        if not changed:
            return
        for k, entries in changed.items():
            self._entries[k] = entries
        self.stiffness.setValuesCOO(np.concatenate(self._entries))
        self.revision += 1
        if self.layout.timing.constant:  # they will not be needed again, and are as large as K
            self._entries = []
            if self.space.total > LARGE:  # so is PETSc's map from them to K's entries, which a copy leaves behind
                sizes, rows = self.stiffness.getSizes(), self.stiffness.getValuesCSR()
                self.stiffness.destroy()
                self.stiffness = PETSc.Mat().createAIJ(sizes, csr=rows, comm=self.space.comm)

    def inflow(self, t: float, values: Array) -> Array:
        """What the terms that depend on U but are not in K add to its rate of change."""
        return np.asarray(sum(found for term in self._terms if (found := term.inflow(t, values)) is not None))

    def multiply(self, values: Array) -> Array:
        """K U."""
        return self.space.apply(self.stiffness.mult, values)

    def step_matrix(self, weight: float, matrix: PETSc.Mat) -> None:
        """Set `matrix`, which has K's pattern, to M + weight · K with the constraints' rows."""
        self.stiffness.copy(matrix, SAME)
        matrix.scale(weight)
        if self.mass.lumped:
            matrix.setDiagonal(self._diagonal, PETSc.InsertMode.ADD)
        else:
            matrix.axpy(1.0, self.mass.matrix, SUBSET)
        self.constraints.replace_rows(matrix)
