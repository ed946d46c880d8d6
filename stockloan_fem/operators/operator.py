"""The terms of all regimes, added up into PETSc's matrix K and the load F."""

import functools
from collections.abc import Sequence

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.operators.diffusion import ConvectionDiffusion
from stockloan_fem.operators.discretisation import Discretisation
from stockloan_fem.operators.jumps import JumpIntegral
from stockloan_fem.operators.neumann import Neumann
from stockloan_fem.operators.sparse import GeneralMatrix, Pattern, sparse_matrix
from stockloan_fem.operators.switching import Switching
from stockloan_fem.operators.term import CashFlow, DiscreteTerm
from stockloan_fem.problem import Array, Jumps
from stockloan_fem.runtime.backend import MPI, PETSc

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN


def local_terms(mesh: Discretisation) -> list[DiscreteTerm]:
    """The terms of the differential equation: the weak form, the cash flow, and the sides with a given slope."""
    flow = mesh.equation.problem.cash_flow
    sides = [
        Neumann(mesh, side) for side in mesh.coefficients.neumann_sides if side.axis not in mesh.method.alternating
    ]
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
        banded = all(term.banded for _, term in self._terms)
        # The constraints' entries are in the pattern too, so that a step's matrix can share it.
        self._constraint_patterns = [(part, mesh.constraints.pattern) for part, mesh in zip(self.slices, regimes)]
        patterns = [(part, term.pattern) for part, term in self._terms] + self._constraint_patterns
        #: The unknowns of this rank whose rows a side's condition replaces.
        self.constrained = np.concatenate([count * mesh.constraints.rows + k for k, mesh in enumerate(regimes)])
        #: What the matrix falls into, if the block solvers can take it.
        self.blocks = self._space.blocks._replace(values=count) if self._space.blocks and banded else None
        self.stiffness = sparse_matrix(self._space, _side_by_side(patterns), count, self.blocks)
        self._entries: list[Array] = []
        #: The diagonal of M if it is lumped, and else its row sums.
        self.weights = self._mass.weights.repeat(count) if count > 1 else self._mass.weights
        #: `revision` changes whenever K does.
        self.load, self.revision = np.zeros_like(self.weights), 0
        self._time, self._epochs = np.nan, list[float]()
        self._steady_load = all(term.steady_source for _, term in self._terms)

    def update(self, t: float) -> None:
        """Bring K and F to the time t."""
        epochs = [mesh.coefficients.timing.epoch(t) for mesh in self.regimes]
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
        if self._entries and all(new is old for new, old in zip(entries, self._entries)):
            return
        final = all(mesh.coefficients.timing.constant for mesh in self.regimes)
        self.stiffness.set_entries(entries, final)
        self._entries, self.revision = [] if final else entries, self.revision + 1  # they are as large as K

    def multiply_by_mass(self, values: Array) -> Array:
        if self._mass.lumped:
            return np.asarray(values * self.weights)
        return np.column_stack([self._mass.multiply(values[part]) for part in self.slices]).ravel()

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
        return float(self._space.comm.allreduce(float(bounds.max()), MPI.MAX))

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

    def impose_sides(self, t: float, rhs: Array) -> None:
        """Write the sides' values into the rows of a step's `rhs` that they constrain."""
        for mesh, part in zip(self.regimes, self.slices):
            if mesh.constraints.exist:
                mesh.constraints.replace_loads(t, rhs[part])

    def step_matrix(self, weight: float, matrix: PETSc.Mat) -> None:
        """Set `matrix`, which has K's pattern, to M + weight · K with the constraints' rows."""
        self.stiffness.petsc.copy(matrix, SAME)
        matrix.scale(weight)
        if self._mass.lumped:
            matrix.setDiagonal(self._lumped_mass, PETSc.InsertMode.ADD)
        else:
            matrix.axpy(1.0, self._consistent_mass, SUBSET)
        if any(mesh.constraints.exist for mesh in self.regimes):
            extrapolates = any(mesh.constraints.extrapolate for mesh in self.regimes)
            rows = self.constrained + len(self.regimes) * self._space.offset
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            matrix.zeroRows(rows.astype(PETSc.IntType), 0.0 if extrapolates else 1.0)
            if extrapolates:
                matrix.axpy(1.0, self._constraint_rows, SUBSET)

    def scale_stiffness(self, shares: Array, matrix: PETSc.Mat) -> None:
        """Turn a `step_matrix` M + w K with a lumped mass into M + w diag(`shares`) K."""
        sizes, comm, shares = matrix.getSizes()[0], self._space.comm, shares.astype(float)
        matrix.diagonalScale(PETSc.Vec().createWithArray(shares, sizes, comm=comm), None)
        rest = PETSc.Vec().createWithArray((1 - shares) * self.weights, sizes, comm=comm)
        matrix.setDiagonal(rest, PETSc.InsertMode.ADD)

    @functools.cached_property
    def _lumped_mass(self) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(self.weights, self.stiffness.petsc.getSizes()[0], comm=self._space.comm)

    @functools.cached_property
    def _consistent_mass(self) -> PETSc.Mat:
        return self._space.square_matrix(*self._mass.kronecker(np.eye(len(self.regimes))), len(self.regimes))

    @functools.cached_property
    def _constraint_rows(self) -> PETSc.Mat:
        rows = GeneralMatrix(self._space, _side_by_side(self._constraint_patterns), len(self.regimes))
        rows.set_entries([mesh.constraints.entries for mesh in self.regimes], False)
        return rows.petsc


def _side_by_side(patterns: Sequence[tuple[slice, Pattern]]) -> list[Pattern]:
    """Each regime's patterns, in the numbering that has all regimes at each node."""
    return [
        (rows, columns) if part.step == 1 else (part.step * rows + part.start, part.step * columns + part.start)
        for part, (rows, columns) in patterns
    ]
