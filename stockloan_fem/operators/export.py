"""One regime's forms and matrices, as `Stepper` shows them to a DOLFINx user."""

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.operators.discretisation import Discretisation
from stockloan_fem.operators.mass import Mass
from stockloan_fem.operators.operator import added_terms, local_terms
from stockloan_fem.operators.term import DiscreteTerm, FormTerm
from stockloan_fem.operators.transport import Transport
from stockloan_fem.planning.timegrid import Step
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import PETSc
from stockloan_fem.spaces.space import triplets

import ufl  # isort: skip

ROUNDING = 1e-9  # of a row's largest entry


class Export:
    """Builds the terms anew for one `step`, since the solve's terms keep the state of its last step. Collective."""

    def __init__(self, solving: Discretisation, step: Step) -> None:
        method = solving.method.unsplit()
        self._mesh = mesh = Discretisation(solving.pde, method, solving.space, Mass(solving.space, method))
        self._step, self._has_forms = step, mesh.method.numerics.scheme != "fitted-volume"
        self._terms: list[DiscreteTerm] = local_terms(mesh) + [t for t in added_terms(mesh) if isinstance(t, FormTerm)]
        self._entries = [term.entries(step.time) for term in self._terms]

    def forms(self) -> dict[str, ufl.Form]:
        if not self._has_forms:
            raise InputError('scheme = "fitted-volume" has no weak form: use "finite-element", or read `matrices`')
        u, v = self._mesh.view.trial, self._mesh.view.test
        first, *others = (form for term in self._terms if (form := term.form(u, v)) is not None)
        return {"mass": u * v * self._mesh.view.dx, "stiffness": sum(others, first)}

    def matrices(self) -> dict[str, PETSc.Mat]:
        """The solve's K is the stiffness and the correction together."""
        mesh = self._mesh
        rows, columns = map(np.concatenate, zip(*(term.pattern for term in self._terms)))
        stiffness = mesh.space.square_matrix(rows, columns, np.concatenate(self._entries))
        correction = self._correction(stiffness) if self._has_forms else stiffness.duplicate()
        stiffness.axpy(-1.0, correction)
        transport = mesh.mass.matrix
        if mesh.velocity:  # without the sides' conditions, a foot beyond a side counts as on it
            transport = Transport(mesh, [], self._step.early, self._step.size, as_matrix=True).matrix()
        named = {"mass": mesh.mass.matrix, "stiffness": stiffness, "correction": correction, "transport": transport}
        return {name: mesh.view.renumbered(matrix) for name, matrix in named.items()}

    def _correction(self, stiffness: PETSc.Mat) -> PETSc.Mat:
        """K less the form's matrix. Where diffusion vanishes, the solve alters single rows and cells for stability."""
        difference = self._mesh.space.square_matrix(*self._mesh.view.assembled(-self.forms()["stiffness"]))
        difference.axpy(1.0, stiffness)
        same = np.flatnonzero(_largest_in_rows(difference) <= ROUNDING * _largest_in_rows(stiffness))
        difference.zeroRows((same + self._mesh.space.offset).astype(PETSc.IntType), 0.0)
        return difference


def _largest_in_rows(matrix: PETSc.Mat) -> Array:
    (rows, _, entries), largest = triplets(matrix), np.zeros(matrix.getLocalSize()[0])
    np.maximum.at(largest, rows - matrix.getOwnershipRange()[0], np.abs(entries))
    return largest
