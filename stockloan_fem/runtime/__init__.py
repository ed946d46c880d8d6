"""MPI, PETSc, compiled code, signals and safe files. Only `backend` starts anything."""
