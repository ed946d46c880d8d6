"""Refuse steps that are too long for a θ-scheme with θ < ½."""

import math

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.operators.operator import Operator
from stockloan_fem.pde.equation import diagonal
from stockloan_fem.planning.timegrid import Run
from stockloan_fem.problem import events
from stockloan_fem.runtime.backend import MPI

POWER_ITERATIONS = 400


def refuse_unstable(operator: Operator, runs: list[Run], theta: float) -> None:
    late, early = runs[0].late, runs[-1].early
    times = np.linspace(events.inside(late, early), early, 1 if operator.layout.timing.constant else 5)
    largest = 2 / ((1 - 2 * theta) * max(_fastest_rate(operator, t) for t in times.tolist()) + 1e-300)
    if max(run.size for run in runs) > largest:
        raise InputError(
            f"steps = {sum(run.count for run in runs)} is unstable with theta = {theta:g}: the largest stable step is "
            f"{largest:.3g} years, so give steps = {math.ceil((late - early) / largest) + len(runs)} or more, "
            "or theta = 0.5"
        )


def _fastest_rate(operator: Operator, t: float) -> float:
    """M⁻¹K's largest eigenvalue, or b²/a if drift sets the stricter limit."""
    space, equation = operator.space, operator.layout.equation
    operator.update(t)
    x = np.cos(np.pi * np.arange(space.offset, space.offset + space.size) * 0.97)
    for _ in range(POWER_ITERATIONS):
        x[operator.constraints.rows] = 0.0
        if not (rate := math.sqrt(space.comm.allreduce(float(x @ x)))):
            return 0.0
        x = operator.mass.divide(operator.multiply(x / rate))
    rate *= 1.01  # the power method nears its limit from below
    if operator.velocity is not None:
        return rate
    inside = ((space.nodes > space.box[:, :1]) & (space.nodes < space.box[:, 1:])).all(axis=0)
    diffusion = np.maximum(diagonal(equation.diffusion(t, space.nodes)), 1e-100)
    convection = (equation.drift(t, space.nodes) ** 2 / diffusion).sum(axis=0)[inside]
    return max(rate, float(space.comm.allreduce(float(convection.max(initial=0.0)), MPI.MAX)))
