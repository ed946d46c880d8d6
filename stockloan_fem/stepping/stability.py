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
    constant = all(mesh.pde.timing.constant for mesh in operator.regimes)
    times = np.linspace(events.inside(late, early), early, 1 if constant else 5)
    largest = 2 / ((1 - 2 * theta) * max(_fastest_rate(operator, t) for t in times.tolist()) + 1e-300)
    if max(run.size for run in runs) > largest:
        raise InputError(
            f"steps = {sum(run.count for run in runs)} is unstable with theta = {theta:g}: the largest stable step is "
            f"{largest:.3g} years, so give steps = {math.ceil((late - early) / largest) + len(runs)} or more, "
            "or theta = 0.5"
        )


def _fastest_rate(operator: Operator, t: float) -> float:
    """The largest eigenvalue of M⁻¹K, by the power method, or b²/A if the drift sets the stricter limit."""
    space, count = operator.regimes[0].space, len(operator.regimes)
    operator.update(t)
    x = np.cos(np.pi * (count * space.offset + np.arange(count * space.size)) * 0.97)
    for _ in range(POWER_ITERATIONS):
        x[operator.constrained] = 0.0
        if not (rate := math.sqrt(space.comm.allreduce(float(x @ x)))):
            return 0.0
        x = operator.divide_by_mass(operator.stiffness.multiply(x / rate))
    rate *= 1.01  # the power method nears its limit from below
    inside = space.nodes[:, ((space.nodes > space.box[:, :1]) & (space.nodes < space.box[:, 1:])).all(axis=0)]
    for equation in (mesh.equation for mesh in operator.regimes if mesh.velocity is None):
        diffusion = np.maximum(diagonal(equation.diffusion(t, inside)), 1e-100)
        rate = max(rate, (equation.drift(t, inside) ** 2 / diffusion).sum(axis=0).max(initial=0.0))
    return float(space.comm.allreduce(float(rate), MPI.MAX))
