"""As ranks.py, for sides that jumps cross, steady jumps, fronts and events. test_sides_and_jumps.py runs this."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

import stockloan_fem as sl

from mpi4py import MPI  # isort: skip

FLAT = sl.Slope(0.0)
claims = sl.Jumps(2.0, lambda z: np.exp(-np.abs(z)) * (z < 0), relative=False, compensated=False)
u, other = (
    sl.State("u", at_lower=sl.Value(1.0), at_upper=sl.Value(0.0)),
    sl.State("y", upper=1.0, at_lower=FLAT, at_upper=FLAT),
)
ruin = sl.Problem(states=[u], maturity=math.inf, drift=3.0, volatility=0.0, payoff=0.0, jumps=claims)
beside = replace(ruin, states=[u, other], drift=(3.0, 0.0), volatility=(0.0, 1.0))
recorded = sl.Problem(
    states=[sl.State("S", at_upper=FLAT), sl.State("A", at_upper=FLAT)],
    maturity=1.0,
    volatility=lambda t, S, A: (0.3 * S, 0.0),
    payoff=lambda t, S, A: np.maximum(S - A, 0),
    events=[sl.Event(0.5, lambda after, t, S, A: after(S, S))],
)
option = sl.Option(right="call", strike=101, maturity=1, exercise="european", knock_out_below=99, rebate=4)
solutions = {
    "ruin": sl.price(ruin, at=2.0, tolerance=1e-4),
    "ruin beside a second state": sl.price(beside, at=[(2.0, 0.5)], cells=[16, 4], domain=[30.0, 1.0], steps=6),
    "forward start": sl.price(recorded, at=[(1.0, 0.0)], tolerance=2e-3),
    "certain hit": sl.price(option, sl.BlackScholes(rate=0.0, dividend_yield=0.02, volatility=1e-6), at=100),
}
annuity = replace(ruin, states=[replace(u, at_lower=None, at_upper=FLAT)], jumps=None, cash_flow=1.0, discount=-0.1)
with pytest.raises(sl.ToleranceError, match="outside the range"):
    sl.price(annuity, at=1.0)
with pytest.raises(sl.InputError, match="intensity is negative"):
    rate = replace(claims, intensity=lambda t, u, y: np.where(y > 0.8, -1.0, 1.0))
    sl.price(replace(beside, jumps=rate, maturity=1.0), at=[(2.0, 0.5)], cells=[4, 4], steps=2)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps({name: solution.values[0] for name, solution in solutions.items()}))
