"""PETSc's linear solver for a step's matrix, with some of its nodes held on or drawn to an obstacle."""

import numpy as np

from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.obstacle.system import ObstacleSystem
from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import PETSc, user_chose_solver

GMRES_RESTART = 60
# Old factors precondition GMRES until it needs more iterations than this, which cost about half a new factorisation.
REUSE_ITERATIONS = 10
# A matrix with fewer unknowns, unless it has this many entries in dense rows, is cheap to factor again.
REUSE_UNKNOWNS, REUSE_ENTRIES = 3000, 40_000


def requested_views(system: ObstacleSystem, description: str) -> dict[str, PETSc.Object]:
    """The object to show for each -ksp_view option that is set, where a block solver runs instead of a KSP."""
    views = {"-ksp_view_mat": system.matrix, "-ksp_view_rhs": system.rhs, "-ksp_view_solution": system.solution}
    if PETSc.Options().hasName("-ksp_view"):
        views["-ksp_view"] = label = PETSc.KSP().create(system.comm)
        label.setName(f"replaced by {description}, on")  # PETSc goes on with "1 MPI process"
        label.setOperators(system.matrix)
    return {option: viewed for option, viewed in views.items() if PETSc.Options().hasName(option)}


def _create_ksp(matrix: PETSc.Mat, large: bool) -> PETSc.KSP:
    """A direct solver, or an iterative one for a `large` matrix, unless PETSc's options say otherwise."""
    solver, options = PETSc.KSP().create(matrix.getComm()), PETSc.Options()
    solver.setOperators(matrix)
    solver.setTolerances(rtol=1e-10, atol=0.0)
    if large and not user_chose_solver():
        solver.setGMRESRestart(GMRES_RESTART)
        solver.getPC().setType("asm")
    elif options.getString("pc_type", "lu") in ("lu", "cholesky"):
        solver.setType("preonly")
        solver.getPC().setType("lu")
    try:
        solver.setFromOptions()
    except PETSc.Error as error:
        raise InputError(f"PETSc refused its options: {_last_line(error)}") from error
    return solver


def _solve(solver: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
    try:
        solver.solve(rhs, solution)
    except PETSc.Error as error:
        raise SolveError(f"PETSc's linear solver failed: {_last_line(error)}") from error
    if (reason := solver.getConvergedReason()) < 0:
        name = next(key for key, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason)
        raise SolveError(f"PETSc's linear solver failed with {name}: check the problem, or try -pc_type lu")


def _last_line(error: Exception) -> str:
    return str(error).strip().splitlines()[-1].removeprefix("[0] ")


class ReducedSolver:
    """Solves for the nodes that are not held. Rows and columns are treated alike, to keep any symmetry."""

    def __init__(self, system: ObstacleSystem) -> None:
        self._system, self._matrix = system, system.matrix.copy()
        self._solver = _create_ksp(self._matrix, system.large)
        # Whether the factors are of an earlier matrix, and whether they no longer serve as a preconditioner either.
        self._stale, self._refactor, self._gmres = False, True, None
        unknowns, entries = self._matrix.getSize()[0], self._matrix.getInfo()["nz_used"]
        costly = unknowns >= REUSE_UNKNOWNS or entries >= max(REUSE_ENTRIES, 50 * unknowns)
        if costly and not (user_chose_solver() or system.large):
            self._gmres = PETSc.KSP().create(self._matrix.getComm())
            self._gmres.setPC(self._solver.getPC())
            self._gmres.setTolerances(rtol=1e-11, atol=0.0, max_it=2 * REUSE_ITERATIONS)
        self._scaling, self._shift, self._defect, self._change = (system.vector() for _ in range(4))
        self._revision, self._weight = -1, np.empty(0)

    def correct(self, weight: Array, target: Array) -> None:
        """Solve (A + weight) u = rhs + weight · target. An infinite weight holds a node on its target."""
        system, held = self._system, np.isinf(weight)
        u, finite = system.arrays.solution, np.where(held, 0.0, weight)
        changed = self._revision != system.revision or not np.array_equal(weight, self._weight)
        # Scaling to a unit diagonal evens out the cells' sizes, for the pivoting and for iterative solvers.
        scaling = self._scaling.array
        if system.comm.allreduce(changed):
            self._stale, self._refactor = True, self._refactor or self._revision != system.revision
            self._revision, self._weight = system.revision, weight
            scaling[:] = ~held / np.sqrt(system.arrays.diagonal + finite)
            self._shift.array[:] = np.where(held, 1.0, finite * scaling**2)
            system.matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._matrix.diagonalScale(self._scaling.vec, self._scaling.vec)
            self._matrix.setDiagonal(self._shift.vec, PETSc.InsertMode.ADD)
        u[held] = target[held]
        system.matrix.mult(system.solution, self._defect.vec)
        self._defect.array[:] = scaling * (system.arrays.rhs - self._defect.array + finite * (target - u))
        if not self._solved_with_old_factors():
            self._solve()
        u += scaling * self._change.array

    def _solved_with_old_factors(self) -> bool:
        """If k nodes have changed sides, the matrix has changed by a low rank, and GMRES needs about k iterations."""
        if not (solver := self._gmres) or self._refactor or not self._stale:
            return False
        solver.getPC().setReusePreconditioner(True)
        solver.solve(self._defect.vec, self._change.vec)
        solver.getPC().setReusePreconditioner(False)
        self._refactor = solver.getIterationNumber() > REUSE_ITERATIONS
        return bool(solver.getConvergedReason() > 0)

    def _solve(self) -> None:
        self._stale = self._refactor = False
        _solve(self._solver, self._defect.vec, self._change.vec)


class UnconstrainedSolver:
    """Solves with a copy of a system's matrix, without obstacles."""

    def __init__(self, system: ObstacleSystem) -> None:
        # A matrix of blocks has no entries between ranks, so each rank factors its own part.
        self._by_rank = bool(system.blocks)
        self._matrix = self._part(system).copy()
        self._solver = _create_ksp(self._matrix, system.large)

    def _part(self, system: ObstacleSystem) -> PETSc.Mat:
        return system.matrix.getDiagonalBlock() if self._by_rank else system.matrix

    def factor(self, system: ObstacleSystem) -> None:
        """Take the system's matrix as it is now."""
        self._part(system).copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def solve(self, rhs: Array) -> Array:
        u, comm = np.zeros(len(rhs)), self._solver.getComm()
        if len(u) or not self._by_rank:
            _solve(self._solver, *(PETSc.Vec().createWithArray(array, comm=comm) for array in (rhs, u)))
        return u
