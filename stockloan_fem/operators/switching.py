"""One step's matrix for several regimes, whose values at each node stand side by side."""

from collections.abc import Sequence

import numpy as np

from stockloan_fem.operators.operator import Operator
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import PETSc


class Switching:
    """The rates of switching are in the matrix, so that fast ones are as stable as any other stiff term."""

    def __init__(self, operators: Sequence[Operator], rates: Sequence[Sequence[float]]) -> None:
        self._operators, space, count = operators, operators[0].space, len(operators)
        #: The generator, whose rows add up to zero.
        self.rates = np.array(rates) - np.diag(np.sum(rates, axis=1))
        self._own = [operator.stiffness.copy() for operator in operators]
        pattern, self._exchange = [], []
        for regime, matrix in enumerate(self._own):
            rows, columns, _ = _entries(matrix)
            pattern.append((count * rows + regime, count * columns + regime))
        rows, columns, mass = _entries(operators[0].mass.matrix)
        for regime, other in np.ndindex(count, count):
            pattern.append((count * rows + regime, count * columns + other))
            free = ~np.isin(rows - space.offset, operators[regime].constraints.rows)
            self._exchange.append(-self.rates[regime, other] * mass * free)
        self.matrix = PETSc.Mat().create(space.comm)
        self.matrix.setSizes(((count * space.size, count * space.total),) * 2)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(*(np.concatenate(part).astype(PETSc.IntType) for part in zip(*pattern)))
        self.step_matrix(0.0, None)

    def step_matrix(self, weight: float, matrix: PETSc.Mat | None) -> None:
        """As `Operator.step_matrix`."""
        for operator, own in zip(self._operators, self._own):
            operator.step_matrix(weight, own)
        entries = [own.getValuesCSR()[2] for own in self._own] + [weight * part for part in self._exchange]
        self.matrix.setValuesCOO(np.concatenate(entries))
        if matrix is not None:
            self.matrix.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def inflow(self, values: Array) -> Array:
        """Σ qᵢⱼ (Uⱼ − Uᵢ)."""
        return np.asarray((values.reshape(-1, len(self.rates)) @ self.rates.T).ravel())


def _entries(matrix: PETSc.Mat) -> tuple[Array, Array, Array]:
    starts, columns, entries = matrix.getValuesCSR()
    return np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts)), columns, entries
