"""MPI, PETSc, compiled code, signals and safe files. Importing `backend` starts MPI and PETSc."""
