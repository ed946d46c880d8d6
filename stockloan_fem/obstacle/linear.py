"""PETSc's linear solver for a step's matrix, with some of its nodes held on or drawn to an obstacle."""

import numpy as np

from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.obstacle.system import ObstacleSystem
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import PETSc

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


def create_solver(matrix: PETSc.Mat, preconditioner: object = None) -> PETSc.KSP:
    """A direct solver, unless the command line says otherwise."""
    solver, options = PETSc.KSP().create(matrix.getComm()), PETSc.Options()
    solver.setOperators(matrix)
    solver.setTolerances(rtol=1e-10, atol=0.0)
    if preconditioner is not None:
        solver.setType("preonly")
        solver.getPC().setType("python")
        solver.getPC().setPythonContext(preconditioner)
    elif options.getString("pc_type", "lu") in ("lu", "cholesky"):
        solver.setType("preonly")
        solver.getPC().setType("lu")
    try:
        solver.setFromOptions()
    except PETSc.Error as error:
        raise InputError(f"PETSc refused its options: {_reason(error)}") from error
    return solver


def _reason(error: Exception) -> str:
    return str(error).strip().splitlines()[-1].removeprefix("[0] ")


class Reduced:
    """Corrects the solution by one linear solve. Rows and columns are treated alike, to keep any symmetry."""

    def __init__(self, system: ObstacleSystem) -> None:
        self._system, self._matrix = system, system.matrix.copy()
        self._solver = create_solver(self._matrix)
        self._mask, self._extra, self._defect, self._change = (system.vector() for _ in range(4))
        self._revision, self._weight = -1, np.empty(0)

    def correct(self, weight: Array, target: Array) -> None:
        """Solve (A + weight) u = rhs + weight · target. An infinite weight holds a node on its target."""
        system, held = self._system, np.isinf(weight)
        u, finite = system.arrays.solution, np.where(held, 0.0, weight)
        changed = self._revision != system.revision or not np.array_equal(weight, self._weight)
        # Scaling to a unit diagonal evens out the cells' sizes, for the pivoting and for iterative solvers.
        scaling = self._mask.array
        if system.comm.allreduce(changed):
            self._revision, self._weight = system.revision, weight
            scaling[:] = ~held / np.sqrt(system.arrays.diagonal + finite)
            self._extra.array[:] = np.where(held, 1.0, finite * scaling**2)
            system.matrix.copy(self._matrix, SAME)
            self._matrix.diagonalScale(self._mask.vec, self._mask.vec)
            self._matrix.setDiagonal(self._extra.vec, PETSc.InsertMode.ADD)
        u[held] = target[held]
        system.matrix.mult(system.solution, self._defect.vec)
        self._defect.array[:] = scaling * (system.arrays.rhs - self._defect.array + finite * (target - u))
        try:
            self._solver.solve(self._defect.vec, self._change.vec)
        except PETSc.Error as error:
            raise SolveError(f"PETSc's linear solver failed: {_reason(error)}") from error
        if (reason := self._solver.getConvergedReason()) < 0:
            name = next(key for key, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason)
            raise SolveError(f"PETSc's linear solver failed with {name}: check the problem, or try -pc_type lu")
        u += scaling * self._change.array
