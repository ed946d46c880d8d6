"""PETSc's linear solver for a step's matrix, with some of its nodes pinned or pulled to an obstacle."""

from typing import Any

import numpy as np

from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.obstacle.system import ObstacleSystem
from stockloan_fem.problem import Array
from stockloan_fem.runtime import PETSc

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


def user_chose_solver() -> bool:
    options = PETSc.Options()
    return any(options.hasName(name) for name in ("ksp_type", "pc_type", "pc_factor_mat_solver_type"))


def create_solver(matrix: Any, preconditioner: Any = None) -> Any:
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
        self._mask, self._extra, self._defect, self._change = (system._vector() for _ in range(4))
        self._revision, self._pull = -1, np.empty(0)

    def correct(self, pull: Array, target: Array) -> None:
        """Solve (A + pull) u = rhs + pull · target. An infinite pull pins a node to its target."""
        system, pinned = self._system, np.isinf(pull)
        u, finite = system._solution.array, np.where(pinned, 0.0, pull)
        changed = self._revision != system.revision or not np.array_equal(pull, self._pull)
        # Scaling to a unit diagonal evens out the cells' sizes, for the pivoting and for iterative solvers.
        scaling = self._mask.array
        if system._comm.allreduce(changed):
            self._revision, self._pull = system.revision, pull
            scaling[:] = ~pinned / np.sqrt(system._diagonal.array + finite)
            self._extra.array[:] = np.where(pinned, 1.0, finite * scaling**2)
            system.matrix.copy(self._matrix, SAME)
            self._matrix.diagonalScale(self._mask.vec, self._mask.vec)
            self._matrix.setDiagonal(self._extra.vec, PETSc.InsertMode.ADD)
        u[pinned] = target[pinned]
        system.matrix.mult(system.solution, self._defect.vec)
        self._defect.array[:] = scaling * (system._rhs.array - self._defect.array + finite * (target - u))
        try:
            self._solver.solve(self._defect.vec, self._change.vec)
        except PETSc.Error as error:
            raise SolveError(f"PETSc's linear solver failed: {_reason(error)}") from error
        if (reason := self._solver.getConvergedReason()) < 0:
            name = next(key for key, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason)
            raise SolveError(f"PETSc's linear solver failed with {name}: check the problem, or try -pc_type lu")
        u += scaling * self._change.array
