"""The term of the weak form: diffusion, the drift that the characteristics leave, and discounting."""

from collections.abc import Callable

import numpy as np

from stockloan_fem.operators import forms
from stockloan_fem.operators.discretisation import Discretisation
from stockloan_fem.operators.term import DiscreteTerm
from stockloan_fem.problem import Array, Robin, Slope

import ufl  # isort: skip


class ConvectionDiffusion(DiscreteTerm):
    """L U = A : ∇²U + b·∇U − (c + λ) U, with the flux through each side but for the part that a condition gives."""

    in_matrix = steady_source = True

    def __init__(self, mesh: Discretisation) -> None:
        self.mesh, self._cells, self._assembler = mesh, mesh.mass.cells, mesh.mass.assembler
        self._several_axes = len(mesh.coefficients.axes) > 1
        sides = [side for side in mesh.pde.sides if side.diffusive and side.axis in self._cells.axes]
        #: The sides that have a flux, each with the name of that integral in the `WeakForm`.
        self._fluxes = [
            (side, "tangential_flux" if isinstance(side.condition, Slope | Robin) else "whole_flux")
            for side in sides
            if (self._several_axes and len(self._cells.axes) > 1) or not isinstance(side.condition, Slope | Robin)
        ]
        self._facets = []  # each integral's name, a facet of the reference cell, and the cells that have it on the side
        for side, flux in self._fluxes:
            on_side = mesh.space.on_side(side.axis, side.end, self._cells.nodes)
            for facet, vertices in enumerate(self._cells.element.facets):
                if len(chosen := np.flatnonzero(on_side[self._cells.connectivity[:, vertices]].all(axis=1))):
                    self._facets.append((flux, facet, chosen))
        self._time, self._entries = mesh.equation.start, np.empty(0)

    @property
    def pattern(self) -> tuple[Array, Array]:  # type: ignore[override]
        return self._cells.pattern()

    def form(self, u: ufl.Argument, v: ufl.Argument) -> ufl.Form:
        """Where the solve works on lines or planes, the coefficients across them are zero."""
        mesh, space = self.mesh, self.mesh.space
        nodal = zip(forms.names(self._cells.axes), mesh.coefficients.at_nodes(self._time))
        owned = {name: space.scatter(self._cells.numbering, row, add=False) for name, row in nodal}
        names, zero = forms.names(range(space.dim)), np.zeros(space.size)
        functions = [space.function(owned.get(name, zero), name) for name in names]
        weak = forms.WeakForm(u, v, functions, mesh.method.numerics.quadrature)
        fluxes = (mesh.view.on_side(getattr(weak, flux), side) for side, flux in self._fluxes)
        return sum(fluxes, weak.stiffness)

    def entries(self, t: float) -> Array:
        self._time = t
        if (coefficients := self.mesh.coefficients.by_cell_if_changed(t)) is None:
            return self._entries
        matrices = self._matrices(coefficients, np.ones(len(coefficients), bool))
        if self.mesh.mass.lumped and self._several_axes:
            mend_degenerate_rows(self._cells.element.dim, coefficients, matrices, self._matrices)
        entries = matrices.ravel()
        if not self.mesh.coefficients.timing.constant:  # otherwise they are not needed again, and are as large as K
            self._entries = entries
        return entries

    def _matrices(self, coefficients: Array, wanted: Array) -> Array:
        cells, places = self._cells, np.cumsum(wanted) - 1
        matrices = self._assembler.matrices(cells, coefficients, slice(None) if wanted.all() else wanted)
        for integral, facet, chosen in self._facets:
            chosen = chosen[wanted[chosen]]
            matrices[places[chosen]] += self._assembler.facet_matrices(integral, facet, cells, coefficients, chosen)
        return matrices


def mend_degenerate_rows(
    dim: int, coefficients: Array, matrices: Array, assemble: Callable[[Array, Array], Array]
) -> None:
    """At a node where Aᵢᵢ = 0, the equation has no second derivative in the state i at all.

    The quadrature would leave a trace of the mixed derivative in that row, which is unstable without diffusion.
    `assemble(coefficients, wanted)` gives the `matrices` of the cells in the mask `wanted`.
    """
    pairs = forms.pairs(dim)
    mixed = coefficients[:, [k for k, (i, j) in enumerate(pairs) if i != j]].any()
    # One bit for each state that does not diffuse, at each node of each cell.
    degenerate = sum((coefficients[:, pairs.index((axis, axis))] == 0).view(np.uint8) << axis for axis in range(dim))
    for bits in range(1, 2**dim) if mixed else [2**dim - 1]:
        if (rows := np.asarray(degenerate == bits)).any():
            reduced, wanted = coefficients.copy(), rows.any(axis=1)
            reduced[:, [k for k, (i, j) in enumerate(pairs) if bits >> i & 1 or bits >> j & 1]] = 0.0
            matrices[rows] = assemble(reduced, wanted)[rows[wanted]]
