"""The maximum principle: the range in which a problem's data keep its value, whatever the mesh.

With g the payoff, the sides' values and the lower obstacle, f the cash flow and c the discount rate,

    V ≤ (max g⁺ + T max f⁺) exp(T max c⁻),

and likewise from below. A value outside that range is wrong by at least its distance from it.
"""

import math

import numpy as np

from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.problem import Array, Bound, Extrapolate, Jumps, Robin, Slope, Value, events, expressions
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.stepping.marching import Solved

SLACK = 1.05  # the data are seen at the nodes only, and may peak between them


def excess(solved: Solved, values: Array, negligible: float) -> Array:
    """By how much each of the `values` on the valuation date lies outside the range. Collective."""
    snapshot = solved.snapshot
    problem, snapshots = snapshot.problem, solved.regimes or [snapshot]
    for regime in (own.problem for own in snapshots):
        if any(event.before for event in regime.events) or not all(isinstance(t, Jumps) for t in regime.all_terms):
            return np.zeros_like(values)  # an event or a user's term may pay anything
    found = np.zeros_like(values)
    # The payoff alone settles most cases, at a small part of the cost.
    seen = snapshot.equation.data(problem.payoff, problem.payoff_date(snapshot.time), snapshot.domain.probes)
    for way in (1.0, -1.0):
        if (way * values).max() > max((way * seen).max(), 0.0) + negligible:
            found = np.maximum(found, way * values - SLACK * _farthest(solved, way))
    return found


def _farthest(solved: Solved, way: float) -> float:
    """The bound on `way` · V."""
    snapshot = solved.snapshot
    runs = solved.level.runs(snapshot.time)
    times = [run.early + part * (run.late - run.early) for run in runs for part in (0.0, 0.25, 0.5, 0.75, 1.0)]
    largest = np.max([_largest(own, t, way) for own in solved.regimes or [snapshot] for t in set(times)], axis=0)
    snapshot.space.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    (amount, flow, growth), years = largest.tolist(), snapshot.equation.horizon
    if total := amount + (flow and flow * years):
        return float(total * math.exp(min(growth and growth * years, 700.0)))
    return 0.0


def _largest(snapshot: Snapshot, t: float, way: float) -> tuple[float, float, float]:
    """The largest amount, cash flow and negative discount rate at the time t and this rank's nodes."""
    problem, equation, space = snapshot.problem, snapshot.equation, snapshot.space
    x = equation.to_states(t, space.nodes)

    def largest(expression: object, time: float = t, at: Array = x, sign: float = way) -> float:
        return float(np.nan_to_num(sign * expressions.evaluate(expression, time, at), nan=np.inf).max(initial=0.0))

    end = problem.payoff_date(t)
    amounts = [largest(problem.payoff, end, equation.to_states(end, space.nodes))]
    if (obstacle := problem.obstacles.get(Bound(way))) is not None:
        amounts.append(largest(obstacle))
    for side in snapshot.pde.sides:
        on_side = x[:, space.on_side(side.axis, side.end, space.nodes)]
        match side.condition:
            case Value(value):
                amounts.append(largest(value, events.inside(t, end), on_side))
            case Slope(slope) if largest(slope, t, on_side, way * side.normal):
                amounts.append(math.inf)
            case Robin(a, b) if largest(a, t, on_side, side.normal) or largest(b, t, on_side, way * side.normal):
                amounts.append(math.inf)
            case Extrapolate():
                amounts.append(math.inf)
        if problem.all_terms and side.axis == 0 and side.beyond is not None:  # where jumps land there are no nodes
            amounts.append(math.inf if callable(side.beyond) else way * side.beyond)
    # Data are seen only over the `duration`. After that they grow with the mesh, which counts as a negative discount.
    growth = max(equation.value_growth, 0.0) if equation.horizon > equation.duration else 0.0
    return max(amounts), largest(problem.cash_flow), largest(problem.discount, sign=-1.0) + growth
