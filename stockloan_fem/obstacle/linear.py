"""PETSc's linear solver for a step's matrix, with some of its nodes held on or drawn to an obstacle."""

import numpy as np

from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.obstacle.system import ObstacleSystem
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import PETSc, user_chose_solver

SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
RESTART = 60
# Old factors serve as a preconditioner until GMRES needs so many iterations, which cost about half as much as new ones.
WORTH_REUSING = 10
LEAST_REUSED = 3000, 40_000  # unknowns, or entries of dense rows; fewer are factored in no time


def create_solver(matrix: PETSc.Mat, preconditioner: object = None, large: bool = False) -> PETSc.KSP:
    """A direct solver, or an iterative one for a `large` matrix, unless PETSc's options say otherwise."""
    solver, options = PETSc.KSP().create(matrix.getComm()), PETSc.Options()
    solver.setOperators(matrix)
    solver.setTolerances(rtol=1e-10, atol=0.0)
    if preconditioner is not None:
        solver.setType("preonly")
        solver.getPC().setType("python")
        solver.getPC().setPythonContext(preconditioner)
    elif large and not user_chose_solver():
        solver.setGMRESRestart(RESTART)
        solver.getPC().setType("asm")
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
        self._solver = create_solver(self._matrix, large=system.large)
        self._with_old_factors, self._stale, self._worn = None, False, True
        unknowns, entries = self._matrix.getSize()[0], self._matrix.getInfo()["nz_used"]
        costly = unknowns >= LEAST_REUSED[0] or entries >= max(LEAST_REUSED[1], 50 * unknowns)
        if costly and not (user_chose_solver() or system.large):
            self._with_old_factors = PETSc.KSP().create(self._matrix.getComm())
            self._with_old_factors.setPC(self._solver.getPC())
            self._with_old_factors.setTolerances(rtol=1e-11, atol=0.0, max_it=2 * WORTH_REUSING)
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
            self._stale, self._worn = True, self._worn or self._revision != system.revision
            self._revision, self._weight = system.revision, weight
            scaling[:] = ~held / np.sqrt(system.arrays.diagonal + finite)
            self._extra.array[:] = np.where(held, 1.0, finite * scaling**2)
            system.matrix.copy(self._matrix, SAME)
            self._matrix.diagonalScale(self._mask.vec, self._mask.vec)
            self._matrix.setDiagonal(self._extra.vec, PETSc.InsertMode.ADD)
        u[held] = target[held]
        system.matrix.mult(system.solution, self._defect.vec)
        self._defect.array[:] = scaling * (system.arrays.rhs - self._defect.array + finite * (target - u))
        if not self._solved_with_old_factors():
            self._solve()
        u += scaling * self._change.array

    def _solved_with_old_factors(self) -> bool:
        """A few nodes that have changed sides are a correction of low rank, which GMRES finds in as many iterations."""
        if not (solver := self._with_old_factors) or self._worn or not self._stale:
            return False
        solver.getPC().setReusePreconditioner(True)
        solver.solve(self._defect.vec, self._change.vec)
        solver.getPC().setReusePreconditioner(False)
        self._worn = solver.getIterationNumber() > WORTH_REUSING
        return bool(solver.getConvergedReason() > 0)

    def _solve(self) -> None:
        self._stale = self._worn = False
        try:
            self._solver.solve(self._defect.vec, self._change.vec)
        except PETSc.Error as error:
            raise SolveError(f"PETSc's linear solver failed: {_reason(error)}") from error
        if (reason := self._solver.getConvergedReason()) < 0:
            name = next(key for key, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason)
            raise SolveError(f"PETSc's linear solver failed with {name}: check the problem, or try -pc_type lu")
