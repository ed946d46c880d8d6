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
    """By how much each of the `values` on the valuation date lies outside that range. Collective."""
    snapshot = solved.snapshot
    problem, found = snapshot.problem, np.zeros_like(values)
    for regime in (own.problem for own in solved.regimes or [snapshot]):
        if any(event.before for event in regime.events) or not all(isinstance(t, Jumps) for t in regime.all_terms):
            return found  # an event or a user's term may pay anything
    # Most values are within the range of the payoff alone, which is much cheaper to find.
    payoff = snapshot.equation.data(problem.payoff, problem.payoff_date(snapshot.time), snapshot.domain.probes)
    for sign in (1.0, -1.0):
        if (sign * values).max() > max((sign * payoff).max(), 0.0) + negligible:
            found = np.maximum(found, sign * values - SLACK * _upper_bound(solved, sign))
    return found


def _upper_bound(solved: Solved, sign: float) -> float:
    """The upper bound on `sign` · V, where `sign` is ±1."""
    snapshot = solved.snapshot
    runs = solved.level.runs(snapshot.time)
    times = [run.early + part * (run.late - run.early) for run in runs for part in (0.0, 0.25, 0.5, 0.75, 1.0)]
    largest = np.max([_maxima(own, t, sign) for own in solved.regimes or [snapshot] for t in set(times)], axis=0)
    snapshot.space.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    (amount, flow, growth), years = largest.tolist(), snapshot.equation.years_left
    total = amount + (flow and flow * years)  # T may be infinite, and 0 · ∞ counts as 0
    return float(total * math.exp(min(growth and growth * years, 700.0)))


def _maxima(snapshot: Snapshot, t: float, sign: float) -> tuple[float, float, float]:
    """max g⁺, max f⁺ and max c⁻ for `sign` · V, at the time t and over this rank's nodes."""
    problem, equation, space = snapshot.problem, snapshot.equation, snapshot.space
    x = equation.to_states(t, space.nodes)

    def largest(expression: object, time: float = t, at: Array = x, factor: float = sign) -> float:
        return float(np.nan_to_num(factor * expressions.evaluate(expression, time, at), nan=np.inf).max(initial=0.0))

    end = problem.payoff_date(t)
    amounts = [largest(problem.payoff, end, equation.to_states(end, space.nodes))]
    if (obstacle := problem.obstacles.get(Bound(sign))) is not None:
        amounts.append(largest(obstacle))
    for side in snapshot.pde.sides:
        on_side = x[:, space.on_side(side.axis, side.end, space.nodes)]
        match side.condition:
            case Value(value):
                amounts.append(largest(value, events.inside(t, end), on_side))
            case Slope(slope) if largest(slope, t, on_side, sign * side.normal):
                amounts.append(math.inf)
            case Robin(a, b) if largest(a, t, on_side, side.normal) or largest(b, t, on_side, sign * side.normal):
                amounts.append(math.inf)
            case Extrapolate():
                amounts.append(math.inf)
        if problem.all_terms and side.axis == 0 and side.beyond is not None:  # jumps land beyond the nodes
            amounts.append(math.inf if callable(side.beyond) else sign * side.beyond)
    # Data are seen only over the `duration`. After that they grow with the mesh, which counts as a negative discount.
    growth = max(equation.value_growth, 0.0) if equation.years_left > equation.duration else 0.0
    return max(amounts), largest(problem.cash_flow), largest(problem.discount, factor=-1.0) + growth
