"""From a Problem to matrices and steps: coordinates, meshes, forms, transport and time grids."""
