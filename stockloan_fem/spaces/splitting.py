"""Uniform refinement of a DOLFINx mesh."""

import numpy as np

from stockloan_fem.runtime import backend  # noqa: F401  (MPI must start before DOLFINx is imported)

import dolfinx  # isort: skip
import ufl  # isort: skip


def split(mesh: dolfinx.mesh.Mesh) -> dolfinx.mesh.Mesh:
    """Split every cell into cells of half the width. Collective."""
    dim = mesh.topology.dim
    if dim == 1:
        return dolfinx.mesh.refine(mesh)[0]
    mesh.topology.create_entities(1)
    finer = dolfinx.mesh.uniform_refine(mesh)
    # `uniform_refine` always gives three coordinates, so rebuild the mesh with as many as the original has.
    nodes, owned = finer.geometry.index_map(), finer.geometry.dofmaps[0][: finer.topology.index_map(dim).size_local]
    cells = nodes.local_to_global(owned.ravel()).reshape(owned.shape)
    coordinates = np.ascontiguousarray(finer.geometry.x[: nodes.size_local, :dim])
    return dolfinx.mesh.create_mesh(mesh.comm, cells, ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()), coordinates)
