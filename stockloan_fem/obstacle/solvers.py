"""The obstacle solver that the settings name."""

from stockloan_fem.obstacle.active_set import ActiveSet
from stockloan_fem.obstacle.linear import UnconstrainedSolver
from stockloan_fem.obstacle.lines import LinearLineSolver
from stockloan_fem.obstacle.penalty import Penalty
from stockloan_fem.obstacle.psor import ProjectedSOR
from stockloan_fem.obstacle.system import ObstacleSolver, ObstacleSystem
from stockloan_fem.problem.numerics import Numerics

type LinearSolver = LinearLineSolver | UnconstrainedSolver


def select_solver(numerics: Numerics, system: ObstacleSystem) -> ObstacleSolver:
    match numerics.obstacle_solver:
        case "active-set":
            return ActiveSet(system)
        case "penalty":
            return Penalty(system, numerics.penalty)
        case "psor":
            return ProjectedSOR(system, numerics.omega)
    users_solver: ObstacleSolver = numerics.obstacle_solver
    return users_solver


def select_linear_solver(system: ObstacleSystem) -> LinearSolver:
    return LinearLineSolver(system) if system.blocks and system.blocks.are_lines else UnconstrainedSolver(system)
