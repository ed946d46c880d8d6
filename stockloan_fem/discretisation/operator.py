"""The equation after discretisation in space, as PETSc objects: M dU/dτ + K U = F, where τ = T − t."""

import functools
from typing import Any

import numpy as np

from stockloan_fem.discretisation import forms
from stockloan_fem.discretisation.characteristics import Velocity
from stockloan_fem.discretisation.coefficients import Coefficients
from stockloan_fem.discretisation.constraints import Constraints
from stockloan_fem.discretisation.layout import Layout
from stockloan_fem.discretisation.seams import Seams
from stockloan_fem.discretisation.sides import Decay
from stockloan_fem.discretisation.space import Space
from stockloan_fem.problem import Array, Extrapolate, Slope
from stockloan_fem.runtime import PETSc, Vector, compiled

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
_FACET_VERTICES = {1: [[0], [1]], 2: [[0, 1], [0, 2], [1, 3], [2, 3]]}  # Basix's numbering


class Operator:
    def __init__(self, layout: Layout, space: Space, velocity: Velocity | None) -> None:
        self.equation, self.space, self.sides = layout.equation, space, layout.sides
        self._coefficients = Coefficients(layout, space, velocity)
        self.lumped, self.varies = layout.numerics.quadrature == "lobatto", layout.varies
        self._first_only = self._coefficients.first_only
        #: Whether the matrix falls into independent banded lines.
        self.in_lines = (
            bool(space.line_length)
            and (space.dim == 1 or (self.lumped and self._first_only))
            and not any(isinstance(side.condition, Extrapolate) for side in self.sides)
        )
        self.constraints = Constraints(self.equation, space, self.sides)
        self._forms = forms.Forms(space, layout.numerics.quadrature, self._first_only, self._facets())
        self.weights = self._forms.moments()
        self._slopes = []
        for side in self._coefficients.slopes:
            assert isinstance(side.condition, Slope)
            rows = np.flatnonzero(space.on_side(side.axis, side.end, space.nodes))
            flux = self._forms.moments(side.axis)[rows]
            self._slopes.append((side, side.condition.slope, rows, space.nodes[:, rows], flux))
        self._create_matrices()
        self.load = space.vector()
        self.seams = Seams(layout, space, space.nodes)
        flow, probes = self.equation.problem.cash_flow, layout.probes
        self._flows = callable(flow) or bool(flow)
        self._load_varies = self.varies or any(
            self.equation.data_varies(given, probes) for given in (flow, *(slope[1] for slope in self._slopes))
        )
        self._source = space.vector()
        self.slanting = "payoff" in layout.findings.stray or "events" in layout.findings.stray
        self._time: float | None = None
        self.revision = 0

    def _facets(self) -> dict[int, Array]:
        space, found = self.space, {kind: [np.empty((0, 2), int)] for kind in (forms.SLOPE, forms.OPEN)}
        for side in self.sides:
            if side.diffusive and not isinstance(side.condition, Decay):
                on_side = space.on_side(side.axis, side.end, space.local_nodes)[space.cells[:, : 2**space.dim]]
                facets = np.argwhere(on_side[:, _FACET_VERTICES[space.dim]].all(axis=2))
                found[forms.SLOPE if isinstance(side.condition, Slope) else forms.OPEN].append(facets)
        return {kind: np.vstack(parts).astype(np.int32) for kind, parts in found.items()}

    def _create_matrices(self) -> None:
        """One pattern serves K, M and the constraints, so that they add up cheaply."""
        space, pattern = self.space, self._forms.matrix
        length = space.line_length if self.in_lines else space.total
        self._kept, rows, columns = _entries(pattern.indptr, pattern.indices, space.numbering, length)
        extra_rows, extra_columns, extra = self.constraints.entries
        rows = np.concatenate([rows, extra_rows + space.offset], dtype=PETSc.IntType)
        columns = np.concatenate([columns, extra_columns], dtype=PETSc.IntType)
        self._padding = np.zeros(len(extra))
        self.stiffness = PETSc.Mat().create(space.comm)
        self.stiffness.setSizes(((space.size, space.total),) * 2)
        self.stiffness.setType("aij")
        self.stiffness.setPreallocationCOO(rows, columns)
        if self.constraints.exist:
            self.stiffness.setValuesCOO(np.concatenate([np.zeros(len(self._kept)), extra]))
            self._replacement, self._free = self.stiffness.copy(), space.vector(1.0)
            self._free.array[self.constraints.rows] = 0.0
        self._diagonal = space.vector()
        self._diagonal.array[:] = self.weights
        if not self.lumped:
            count = 3 if self._first_only else forms.coefficient_count(space.dim)
            only_discount = np.zeros((len(space.cells), count, space.cells.shape[1]))
            only_discount[:, -1] = 1.0
            self._assemble(only_discount)
            self._mass = self.stiffness.copy()

    def _assemble(self, coefficients: Array) -> None:
        space, entries = self.space, self._forms.operator(coefficients)[self._kept]
        if self.lumped and space.dim == 2 and not self._first_only:
            # Where a state does not diffuse, the equation has no second derivative in it. The quadrature would leave
            # a trace of the mixed one in those rows, and with no diffusion to hold it back that is unstable.
            still = coefficients[:, [0, 2]] == 0
            for first, second in ((True, False), (False, True), (True, True)):
                rows = np.zeros(len(self._forms.matrix.indptr) - 1, bool)
                rows[space.cells] = (still[:, 0] == first) & (still[:, 1] == second)
                if rows.any() and (first and second or coefficients[:, 1].any()):
                    chosen = np.repeat(rows, np.diff(self._forms.matrix.indptr))[self._kept]
                    kept = np.array([not first, False, not second, True, True, True])[:, None]
                    entries[chosen] = self._forms.operator(coefficients * kept)[self._kept[chosen]]
        self.stiffness.setValuesCOO(np.concatenate([entries, self._padding]))

    def _add_decay(self, t: float) -> None:
        for side in self.sides:
            if isinstance(side.condition, Decay):
                rows = np.flatnonzero(self.space.on_side(0, 0, self.space.nodes))
                y, extra = self.space.nodes[:, rows], self.space.vector()
                pace = self.equation.stretch(t, y)[0][0] / self.equation.to_states(t, y)[0]
                extra.array[rows] = self.equation.diffusion(t, y)[0, 0] * side.condition.power * pace
                self.stiffness.setDiagonal(extra.vec, PETSc.InsertMode.ADD)

    def update(self, t: float) -> None:
        """Bring K and F to the time t."""
        first = self._time is None
        if t == self._time or not (first or self._load_varies):
            return
        self._time, equation = t, self.equation
        if first or self.varies:
            if (coefficients := self._coefficients.if_changed(t)) is not None:
                self._assemble(coefficients)
                self._add_decay(t)
                self.revision += 1
            self._gains = []
            for side, _, rows, points, flux in self._slopes:
                diffusion, drift = self._coefficients.on_side(side, t, points)
                self._gains.append(flux * diffusion + self.weights[rows] * drift)
        if self._flows:
            self._source.array[:] = self.seams.mean(functools.partial(equation.data, equation.problem.cash_flow), t)
            self.multiply_mass(self._source, self.load)
        else:
            for _, _, rows, *_ in self._slopes:
                self.load.array[rows] = 0.0
        for (side, slope, rows, points, _), gain in zip(self._slopes, self._gains):
            self.load.array[rows] += gain * equation.slope(slope, side.axis, t, points)

    def system(self, weight: float, matrix: Any) -> None:
        """Set `matrix`, which has K's pattern, to M + weight · K with the constraints' rows."""
        self.stiffness.copy(matrix, SAME)
        matrix.scale(weight)
        if self.lumped:
            matrix.setDiagonal(self._diagonal.vec, PETSc.InsertMode.ADD)
        else:
            matrix.axpy(1.0, self._mass, SAME)
        if self.constraints.exist:
            matrix.diagonalScale(self._free.vec)
            matrix.axpy(1.0, self._replacement, SAME)

    def multiply_mass(self, x: Vector, out: Vector) -> None:
        if self.lumped:
            np.multiply(self.weights, x.array, out=out.array)
        else:
            self._mass.mult(x.vec, out.vec)

    def divide_mass(self, x: Vector, out: Vector) -> None:
        if self.lumped:
            np.divide(x.array, self.weights, out=out.array)
        else:
            self._mass_solver.solve(x.vec, out.vec)

    @functools.cached_property
    def _mass_solver(self) -> Any:
        solver = PETSc.KSP().create(self.space.comm)
        solver.setOptionsPrefix("mass_")
        solver.setOperators(self._mass)
        solver.setType("preonly")
        solver.getPC().setType("lu")
        solver.setErrorIfNotConverged(True)
        solver.setFromOptions()
        return solver

    @functools.cached_property
    def gauss_rule(self) -> tuple[Array, Any]:
        """The Gauss points of this rank's cells, and the matrix whose transpose integrates against the basis."""
        space, element = self.space, self.space.element
        reference, weights = element.rule(space.degree + 1)
        points, weights = space.quadrature(reference, weights)
        nodes = np.repeat(space.numbering[space.cells[:, element.order]], reference.shape[1], axis=0)
        return points, space.matrix(nodes, np.tile(element.tabulate(reference), (len(weights), 1)), weights.ravel())


@compiled
def _entries(starts: Array, indices: Array, numbering: Array, length: int) -> tuple[Array, Array, Array]:
    """The entries that this rank's cells can fill within a line: their places, global rows and columns."""
    kept = np.empty(len(indices), np.int64)
    rows, columns = np.empty(len(indices), numbering.dtype), np.empty(len(indices), numbering.dtype)
    count = 0
    for i in range(len(numbering)):
        first = numbering[i] - numbering[i] % length
        for k in range(starts[i], starts[i + 1]):
            if indices[k] < len(numbering) and first <= numbering[indices[k]] < first + length:
                kept[count], rows[count], columns[count] = k, numbering[i], numbering[indices[k]]
                count += 1
    return kept[:count].copy(), rows[:count], columns[:count]
