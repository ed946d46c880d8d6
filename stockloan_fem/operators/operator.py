"""The terms of all regimes, added up into PETSc's matrix K and the load F."""

import functools
from collections.abc import Sequence

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.operators.diffusion import ConvectionDiffusion
from stockloan_fem.operators.discretisation import Discretisation
from stockloan_fem.operators.jumps import JumpIntegral
from stockloan_fem.operators.neumann import Neumann
from stockloan_fem.operators.switching import Switching
from stockloan_fem.operators.term import CashFlow, DiscreteTerm
from stockloan_fem.problem import Array, Jumps
from stockloan_fem.runtime.backend import MPI, PETSc

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
LARGE = 300_000  # unknowns


def local_terms(mesh: Discretisation) -> list[DiscreteTerm]:
    """The terms of the differential equation: the weak form, the cash flow, and the sides with a given slope."""
    flow = mesh.equation.problem.cash_flow
    sides = [Neumann(mesh, side) for side in mesh.coefficients.neumann_sides if side.axis not in mesh.method.alternating]
    return [ConvectionDiffusion(mesh), *([CashFlow(mesh)] if callable(flow) or flow else []), *sides]


def added_terms(mesh: Discretisation) -> list[DiscreteTerm]:
    """The discrete term for each of the problem's `jumps` and `terms`."""
    given = mesh.equation.problem.all_terms
    terms = [
        term.discretised(mesh) or (JumpIntegral(mesh, term) if isinstance(term, Jumps) else None) for term in given
    ]
    if not all(isinstance(term, DiscreteTerm) for term in terms):
        raise InputError("terms: each needs a method discretised(mesh) that returns a DiscreteTerm")
    return terms  # type: ignore[return-value]


class Operator:
    """M dU/dτ + K U = F + L U, where τ = T − t and L holds the terms that are not in the matrix.

    Arrays have the regimes side by side at each of this rank's nodes. Every method is collective.
    """

    def __init__(self, regimes: Sequence[Discretisation], rates: Sequence[Sequence[float]]) -> None:
        self.regimes, self._space, self._mass, count = regimes, regimes[0].space, regimes[0].mass, len(regimes)
        #: Where each regime's entries lie in an array.
        self.slices = [slice(k, None, count) for k in range(count)]
        # Each term comes with the slice that it acts on.
        self._added = [(part, term) for part, mesh in zip(self.slices, regimes) for term in added_terms(mesh)]
        self._added += [(slice(0, None, 1), Switching(regimes[0], rates))] if count > 1 else []
        self._terms = [(part, term) for part, mesh in zip(self.slices, regimes) for term in local_terms(mesh)]
        self._terms += self._added
        #: The terms in L. Alternating directions take them as `explicit` terms instead, and L is then zero.
        others = [(part, term) for part, term in self._terms if not term.in_matrix]
        self.iterated, self.explicit = ([], others) if regimes[0].method.sweep_order else (others, [])
        self.banded = all(term.banded for _, term in self._terms)
        # The constraints' entries are in the pattern too, so that a step's matrix can share it.
        self._constraint_patterns = [(part, mesh.constraints.pattern) for part, mesh in zip(self.slices, regimes)]
        patterns = [(part, term.pattern) for part, term in self._terms] + self._constraint_patterns
        #: The unknowns of this rank whose rows a side's condition replaces.
        self.constrained = np.concatenate([count * mesh.constraints.rows + k for k, mesh in enumerate(regimes)])
        self.stiffness = self._matrix(patterns)
        self._entries = [np.zeros(len(rows)) for _, (rows, _) in patterns]
        #: The diagonal of M if it is lumped, and else its row sums.
        self.weights = self._mass.weights.repeat(count)
        #: `revision` changes whenever K does.
        self.load, self.revision = np.zeros_like(self.weights), 0
        self._work, self._product = self.stiffness.createVecs()
        self._time, self._epochs = np.nan, list[float]()
        self._steady_load = all(term.steady_source for _, term in self._terms)

    def _matrix(self, patterns: Sequence[tuple[slice, tuple[Array, Array]]], entries: Array | None = None) -> PETSc.Mat:
        places = [[part.step * indices + part.start for indices in pattern] for part, pattern in patterns]
        rows, columns = (np.concatenate(indices, dtype=PETSc.IntType) for indices in zip(*places))
        return self._space.square_matrix(rows, columns, entries, len(self.regimes))

    def update(self, t: float) -> None:
        """Bring K and F to the time t."""
        epochs = [mesh.pde.timing.epoch(t) for mesh in self.regimes]
        if epochs != self._epochs:
            self._assemble(t)
        elif t == self._time or self._steady_load:
            return
        self._time, self._epochs = t, epochs
        self.load[:] = 0.0
        for part, term in self._terms:
            term.add_load(t, self.load[part])

    def _assemble(self, t: float) -> None:
        entries = [term.entries(t) for _, term in self._terms]
        if all(new is old for new, old in zip(entries, self._entries)):
            return
        self._entries[: len(entries)] = entries
        self.stiffness.setValuesCOO(np.concatenate(self._entries))
        self.revision += 1
        if all(mesh.pde.timing.constant for mesh in self.regimes):  # they are not needed again, and are as large as K
            self._entries = []
            if self._space.total > LARGE:  # so is PETSc's map from them to K's entries, which a copy leaves behind
                sizes, rows = self.stiffness.getSizes(), self.stiffness.getValuesCSR()
                self.stiffness.destroy()
                self.stiffness = PETSc.Mat().createAIJ(sizes, csr=rows, comm=self._space.comm)

    def multiply(self, values: Array) -> Array:
        """K U."""
        self._work.array[:] = values
        self.stiffness.mult(self._work, self._product)
        return np.array(self._product.array)

    def divide_by_mass(self, load: Array) -> Array:
        if self._mass.lumped:
            return np.asarray(load / self.weights)
        return np.column_stack([self._mass.divide(load[part]) for part in self.slices]).ravel()

    def add_iterated(self, t: float, weight: float, values: Array, load: Array) -> None:
        """Add weight · M L U to the `load`. A term gets a copy of U, as it may write into its argument."""
        for part, term in self.iterated:
            load[part] += weight * self._mass.multiply(term.action(t, values[part].copy()))

    def iterated_bound(self, t: float) -> float:
        """A bound on the norm of L."""
        bounds = np.zeros(len(self.regimes))
        for part, term in self.iterated:
            bounds[part] += term.action_bound(t)
        return float(self._space.comm.allreduce(bounds.max(), MPI.MAX))

    def nonlocal_rate(self, t: float, values: Array) -> Array | None:
        """What jumps, switching and further terms add to dU/dτ, if there are any. It includes their −λ U."""
        if not self._added:
            return None
        rate = np.zeros_like(values)
        for part, mesh in zip(self.slices, self.regimes):
            rate[part] -= mesh.discontinuities.mean(mesh.equation.intensity, t) * values[part]
        for part, term in self._added:
            source = term.source(t)
            rate[part] += term.action(t, values[part].copy()) + (0.0 if source is None else source)
        return rate

    def step_matrix(self, weight: float, matrix: PETSc.Mat) -> None:
        """Set `matrix`, which has K's pattern, to M + weight · K with the constraints' rows."""
        self.stiffness.copy(matrix, SAME)
        matrix.scale(weight)
        if self._mass.lumped:
            self._work.array[:] = self.weights
            matrix.setDiagonal(self._work, PETSc.InsertMode.ADD)
        else:
            matrix.axpy(1.0, self._consistent_mass, SUBSET)
        if any(mesh.constraints.exist for mesh in self.regimes):
            extrapolates = any(mesh.constraints.extrapolate for mesh in self.regimes)
            rows = self.constrained + len(self.regimes) * self._space.offset
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            matrix.zeroRows(rows.astype(PETSc.IntType), 0.0 if extrapolates else 1.0)
            if extrapolates:
                matrix.axpy(1.0, self._constraint_rows, SUBSET)

    @functools.cached_property
    def _consistent_mass(self) -> PETSc.Mat:
        return self._space.square_matrix(*self._mass.kronecker(np.eye(len(self.regimes))), len(self.regimes))

    @functools.cached_property
    def _constraint_rows(self) -> PETSc.Mat:
        entries = np.concatenate([mesh.constraints.entries for mesh in self.regimes])
        return self._matrix(self._constraint_patterns, entries)
