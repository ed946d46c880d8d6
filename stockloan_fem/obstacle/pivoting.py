"""The rules by which nodes enter and leave the active set, for the whole system and for each of its blocks."""

import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import inlined

FREE, LOWER, UPPER = 0, 1, -1  # a node's side: between the obstacles, or held on the lower or the upper
STALE = 2  # neither True nor False, in a record of whether each node was held when its row was factored
# A node must pass an obstacle by more than rounding before it changes sides. Otherwise it would flicker
# where holding and exercising are worth the same.
ENTER, LEAVE = 1e-13, 1e-15
PATIENCE = 8  # iterations without progress that are allowed before `guard_cycles` steps in


@inlined
def next_side(side: int, u: float, r: float, diagonal: float, lower: float, upper: float, scale: float) -> int:
    """The augmented-Lagrangian rule: a node is on the lower obstacle where λ + c (lower − u) > 0, and so for the upper.

    A held node has u = obstacle and λ = r, and a free node has λ = 0. c is the matrix's diagonal.
    """
    size = scale + abs(u)
    entered = LOWER * (u < lower - ENTER * size) + UPPER * (u > upper + ENTER * size)
    stays = side * r >= -LEAVE * size * diagonal
    # Where the obstacles meet, either side gives the same u. Following the sign of λ would only cost iterations.
    return UPPER if lower >= upper else entered * (side == FREE) + side * stays


@inlined
def guard_cycles(changes: int, fewest: int, patience: int, cost: int) -> tuple[int, int]:
    """Return `fewest` and `patience` after an iteration that proposes `changes` changes of side.

    Fewer changes than ever before restore the patience, and any other iteration takes `cost` from it. While it is
    negative, only the first node may change sides. The iteration then ends for any P-matrix (Júdice and Pires 1994).
    """
    return min(fewest, changes), PATIENCE if changes < fewest else patience - cost


@inlined
def hold_if_active(node: int, active: Array, lower: Array, upper: Array, u: Array) -> bool:
    """Put an active node on its obstacle, or free the node if that obstacle has gone since the last step.

    Returns whether the node is held. It has no branches, so that a loop over a line vectorises.
    """
    obstacle = lower[node] if active[node] == LOWER else upper[node]
    held = (active[node] != FREE) & (abs(obstacle) < np.inf)
    active[node], u[node] = active[node] if held else FREE, obstacle if held else u[node]
    return bool(held)
