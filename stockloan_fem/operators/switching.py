"""The term that couples the regimes. Its arrays hold all regimes' values side by side at each node."""

from collections.abc import Sequence

import numpy as np

from stockloan_fem.operators.discretisation import Discretisation
from stockloan_fem.operators.term import DiscreteTerm
from stockloan_fem.problem import Array, coupling

import ufl  # isort: skip


class Switching(DiscreteTerm):
    """(L U)ᵢ = Σⱼ Qᵢⱼ Uⱼ, for the generator Q. K gains −M ⊗ Q, so that fast switching is as stable as diffusion."""

    in_matrix = steady_source = True

    def __init__(self, mesh: Discretisation, rates: Sequence[Sequence[float]]) -> None:
        self.mesh, self._generator = mesh, coupling.generator(rates)
        rows, columns, self._entries = mesh.mass.kronecker(-self._generator)
        self.pattern = rows, columns

    def form(self, u: ufl.Argument, v: ufl.Argument) -> ufl.Form:
        """u and v are vectors, with an entry for each regime."""
        return -ufl.dot(ufl.as_matrix(self._generator.tolist()) * u, v) * self.mesh.view.dx

    def entries(self, t: float) -> Array:
        return self._entries

    def action(self, t: float, values: Array) -> Array:
        return np.asarray(values.reshape(-1, len(self._generator)) @ self._generator.T).ravel()

    def transposed_action(self, t: float, weights: Array) -> Array:
        return np.asarray(weights.reshape(-1, len(self._generator)) @ self._generator).ravel()
