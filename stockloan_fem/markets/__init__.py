"""The dynamics of the states under the pricing measure. No PETSc and no MPI."""
