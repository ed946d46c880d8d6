"""What a term of the equation gives after discretisation in space: M dU/dτ + K U = F, where τ = T − t."""

import functools

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.operators.discretisation import Discretisation
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import PETSc

import ufl  # isort: skip

NO_ENTRIES = np.empty(0, int), np.empty(0, int)


class DiscreteTerm:
    """Adds L U + s to dU/dτ. Arrays hold the nodes of this rank, and every method is collective.

    By default a term gives L by its `action`, and each step iterates on that action, which suits a dense L.
    A term that is `in_matrix` gives its part −M L of K by `pattern` and `entries`, from which its action follows.
    """

    in_matrix = False
    #: The global rows and columns of the `entries`. Entries at the same place add up.
    pattern: tuple[Array, Array] = NO_ENTRIES
    #: Whether the entries only couple nodes of one cell, as the block solvers require.
    banded = True
    #: Whether the source changes only when the equation's coefficients do.
    steady_source = False

    def __init__(self, mesh: Discretisation) -> None:
        self.mesh = mesh

    def form(self, u: ufl.Argument, v: ufl.Argument) -> ufl.Form | None:
        """The term's part of K as a bilinear form, at the time of the last `entries`, or None if UFL has none."""
        return None

    def entries(self, t: float) -> Array:
        """The term's entries of K, in the order of `pattern`. The same array as before means that nothing changed."""
        return NO_ENTRIES[0]

    def action(self, t: float, values: Array) -> Array:
        """L U."""
        return -self.mesh.mass.divide(self.mesh.space.apply(self.matrix(t).mult, values))

    def transposed_action(self, t: float, weights: Array) -> Array:
        """Lᵀ P, so that P·(L U) = (Lᵀ P)·U."""
        return -self.mesh.space.apply(self.matrix(t).multTranspose, self.mesh.mass.divide(weights))

    def action_bound(self, t: float) -> float:
        """A bound on max |L U| / max |U| on this rank. Without one, a step iterates down to rounding."""
        return np.inf

    def source(self, t: float) -> Array | None:
        """The source s at the nodes, or None for zero."""
        return None

    def add_load(self, t: float, load: Array) -> None:
        """Add the term's part M s of F to the `load`."""
        if (source := self.source(t)) is not None:
            load += self.mesh.mass.multiply(source)

    def matrix(self, t: float) -> PETSc.Mat:
        """The term's part of K, as a matrix."""
        if not self.in_matrix:
            raise InputError(f"terms: {type(self).__name__} needs an action(t, values), or else give it as a cash_flow")
        return self.mesh.space.square_matrix(*self.pattern, self.entries(t))


class FormTerm(DiscreteTerm):
    """A term that is given by its `form` alone, in the states. DOLFINx assembles it once."""

    in_matrix, banded = True, False

    @functools.cached_property
    def _assembled(self) -> tuple[Array, Array, Array]:
        view, equation = self.mesh.view, self.mesh.equation
        if equation.moving or equation.curved:
            raise InputError("terms: a FormTerm needs a mesh that stands still: give a domain, in linear coordinates")
        return view.assembled(self.form(view.trial, view.test))

    @property
    def pattern(self) -> tuple[Array, Array]:  # type: ignore[override]
        return self._assembled[:2]

    def entries(self, t: float) -> Array:
        return self._assembled[2]


class CashFlow(DiscreteTerm):
    """The problem's cash flow f, as the source s = f."""

    in_matrix = True

    def __init__(self, mesh: Discretisation) -> None:
        self.mesh, self.steady_source = mesh, mesh.pde.steady_cash_flow

    def source(self, t: float) -> Array:
        return self.mesh.amount(self.mesh.equation.problem.cash_flow, t)
