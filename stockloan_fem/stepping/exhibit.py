"""One operator as a DOLFINx user knows it: UFL forms on the whole mesh, and matrices in DOLFINx's numbering.

A solve builds none of this. It passes its cells through a small mesh, and numbers its nodes in its own way.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.operators import terms
from stockloan_fem.operators.forms import WeakForm, pairs
from stockloan_fem.operators.operator import Operator
from stockloan_fem.pde.sides import Decay, Side
from stockloan_fem.planning.timegrid import Step
from stockloan_fem.problem import Array, Robin, Slope
from stockloan_fem.runtime import caches
from stockloan_fem.runtime.backend import MPI, PETSc
from stockloan_fem.spaces.element import tensor_indices

import dolfinx  # isort: skip
import ufl  # isort: skip
from dolfinx import fem  # isort: skip

WHOLE_FLUX, TANGENTIAL_FLUX = 1, 2  # the facets' tags
ROUNDING = 1e-9  # of a row's largest entry


class Exhibit:
    """With the coefficients of one `step`. Every method is collective."""

    def __init__(self, operator: Operator, step: Step) -> None:
        self._operator, self._layout, self._space, self._step = operator, operator.layout, operator.space, step
        space = operator.space
        numbers = space.function(space.offset + np.arange(space.size, dtype=float), "number")
        self._function_space, self._mesh = numbers.function_space, numbers.function_space.mesh
        self._index_map = self._function_space.dofmap.index_map
        #: Our numbers for the nodes that DOLFINx gives to this rank.
        self._ours = numbers.x.array[: self._index_map.size_local].astype(PETSc.IntType)

    def forms(self) -> dict[str, ufl.Form]:
        if self._layout.numerics.scheme == "fitted-volume":
            raise InputError('scheme = "fitted-volume" has no weak form: use "finite-element", or read `matrices`')
        coefficients = self._coefficients()
        weak = WeakForm(self._function_space, coefficients, self._layout.numerics.quadrature)
        u, v = ufl.TrialFunction(self._function_space), ufl.TestFunction(self._function_space)
        # The mass has the discount's quadrature, which need not be the diffusion's.
        discount = next(i for i in weak.stiffness.integrals() if coefficients[-1] in ufl.Form([i]).coefficients())
        dx = ufl.Measure("dx", self._mesh, metadata=discount.metadata())
        return {"mass": u * v * dx, "stiffness": sum(self._on_sides(weak, u * v), weak.stiffness)}

    def matrices(self) -> dict[str, PETSc.Mat]:
        """Copies. The solve's K is the stiffness and the correction together."""
        operator = self._operator
        operator.update(self._step.time)
        stiffness = self._renumbered(operator.stiffness)
        correction = stiffness.duplicate()
        if self._layout.numerics.scheme != "fitted-volume":
            correction = self._beyond_the_form(stiffness)
            stiffness.axpy(-1.0, correction)
        mass, transport = self._renumbered(operator.mass.matrix), self._renumbered(self._transport())
        return {"mass": mass, "stiffness": stiffness, "correction": correction, "transport": transport}

    def _coefficients(self) -> list[fem.Function]:
        """Where the solve works on lines or planes, the states across them have none."""
        space, cells = self._space, self._operator.mass.cells

        def names(axes: tuple[int, ...]) -> list[str]:
            return [*(f"A{axes[i]}{axes[j]}" for i, j in pairs(len(axes))), *(f"b{k}" for k in axes), "c"]

        nodal = self._operator.coefficients.at_nodes(self._step.time)
        owned = {name: space.scatter(cells.numbering, row, add=False) for name, row in zip(names(cells.axes), nodal)}
        return [space.function(owned.get(name, np.zeros(space.size)), name) for name in names(tuple(range(space.dim)))]

    def _on_sides(self, weak: WeakForm, product: ufl.core.expr.Expr) -> Iterator[ufl.Form]:
        sides = [(self._flux_through(side), side) for side in self._layout.sides]
        facets = np.concatenate(found := [self._facets(side) for _, side in sides])
        kinds, order = np.repeat([kind for kind, _ in sides], [len(part) for part in found]), np.argsort(facets)
        tags = dolfinx.mesh.meshtags(self._mesh, self._space.dim - 1, facets[order], kinds[order].astype(np.int32))
        for kind, flux in ((WHOLE_FLUX, weak.whole_flux), (TANGENTIAL_FLUX, weak.tangential_flux)):
            if kind in dict(sides):
                yield ufl.Form([part.reconstruct(subdomain_id=kind, subdomain_data=tags) for part in flux.integrals()])
        if robin := self._robin_terms():
            ds = ufl.Measure("ds", self._mesh, subdomain_data=tags, metadata=self._nodal_rule_on_facets())
            yield self._per_area(robin, ds) * product * ds

    def _nodal_rule_on_facets(self) -> dict[str, Any]:
        element = self._space.element
        if element.dim == 1:
            return {}
        places = tensor_indices([len(element.nodes)] * (element.dim - 1)).T
        points, weights = element.nodes[places], element.weights[places].prod(axis=1)
        return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}

    def _flux_through(self, side: Side) -> int:
        if not side.diffusive or isinstance(side.condition, Decay):
            return 0
        if not isinstance(side.condition, Slope | Robin):
            return WHOLE_FLUX
        return TANGENTIAL_FLUX if len(self._operator.coefficients.axes) > 1 else 0

    def _facets(self, side: Side) -> Array:
        ends = self._space.box[side.axis]
        slack = 1e-14 * np.abs(ends).max()
        return dolfinx.mesh.locate_entities_boundary(
            self._mesh, self._space.dim - 1, lambda x: np.abs(x[side.axis] - ends[side.end]) <= slack
        )

    def _robin_terms(self) -> list[terms.Term]:
        """Those of the sides whose flux is in proportion to the value."""
        layout, space, mass, coefficients = self._layout, self._space, self._operator.mass, self._operator.coefficients
        sides = [side for side in coefficients.neumann_sides if isinstance(side.condition, Robin)]
        decays = [side.condition for side in layout.sides if isinstance(side.condition, Decay)]
        return [
            *(terms.Neumann(layout, space, mass, coefficients, side) for side in sides),
            *(terms.PowerLaw(layout, space, decay) for decay in decays),
        ]

    def _per_area(self, robin: list[terms.Term], ds: ufl.Measure) -> fem.Function:
        rows = np.concatenate([term.pattern[0] for term in robin], dtype=PETSc.IntType)
        entries = np.concatenate([np.asarray(term.entries(self._step.time)) for term in robin])
        areas = fem.assemble_vector(self._compiled(ufl.TestFunction(self._function_space) * ds))
        areas.scatter_reverse(dolfinx.la.InsertMode.add)
        areas.scatter_forward()
        factor = self._space.function(self._space.scatter(rows, entries), "robin")
        np.divide(factor.x.array, areas.array, out=factor.x.array, where=areas.array > 0)
        return factor

    def _compiled(self, form: ufl.Form) -> fem.Form:
        with caches.forms_folder(f"shown-{form.signature()[:16]}") as folder:
            return fem.form(form, jit_options={"cache_dir": folder}, jit_comm=MPI.COMM_SELF)

    def _beyond_the_form(self, stiffness: PETSc.Mat) -> PETSc.Mat:
        """Where diffusion vanishes, the solve alters single rows and cells for stability. No form can say that."""
        assembled = fem.assemble_matrix(self._compiled(self.forms()["stiffness"]))
        assembled.scatter_reverse()
        count, total = len(self._ours), self._space.total
        starts = assembled.indptr[: count + 1]
        columns = assembled.index_map(1).local_to_global(assembled.indices[: starts[-1]])
        rows = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), -assembled.data[: starts[-1]]
        difference = PETSc.Mat().createAIJ(((count, total),) * 2, csr=rows, comm=self._space.comm)
        difference.axpy(1.0, stiffness)
        same = np.flatnonzero(_largest_in_rows(difference) <= ROUNDING * _largest_in_rows(stiffness))
        difference.zeroRows((same + self._index_map.local_range[0]).astype(PETSc.IntType), 0.0)
        return difference

    def _transport(self) -> PETSc.Mat:
        """∫ u(foot of x) v(x) dx, where a foot beyond a side counts as on it."""
        space, mass, velocity = self._space, self._operator.mass, self._operator.velocity
        if velocity is None:
            return mass.matrix
        origins = space.nodes if mass.lumped else mass.gauss_rule[0]
        feet = velocity.feet(origins, 0.0 if velocity.whole else space.shear, self._step.early, self._step.size)
        at_feet = space.matrix(*space.basis(space.clamp(feet)))
        return mass.matrix.matMult(at_feet) if mass.lumped else mass.gauss_rule[1].transposeMatMult(at_feet)

    @functools.cached_property
    def _permutation(self) -> PETSc.Mat:
        return self._space.matrix(self._ours[:, None].copy(), np.ones((len(self._ours), 1)))

    def _renumbered(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return self._permutation.matMult(matrix).matMult(self._permutation.transpose(PETSc.Mat()))


def _largest_in_rows(matrix: PETSc.Mat) -> Array:
    starts, _, entries = matrix.getValuesCSR()
    largest = np.zeros(len(starts) - 1)
    np.maximum.at(largest, np.repeat(np.arange(len(largest)), np.diff(starts)), np.abs(entries))
    return largest
