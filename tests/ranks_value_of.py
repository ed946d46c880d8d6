"""As ranks.py, for problems that read another's value. test_outside_values.py runs this."""

import json
from dataclasses import replace

import numpy as np

import stockloan_fem as sl
from benchmarks.accuracy import truth_contracts
from benchmarks.accuracy.truth_passage import knock_out

from mpi4py import MPI  # isort: skip

world = MPI.COMM_WORLD
keys = {"rate": 0.05, "dividend_yield": 0.03, "volatility": 0.35}
market, at = sl.BlackScholes(**keys), [(105.0, 4.0), (120.0, 4.0)]
grid = {"cells": [16, 8], "steps": 24, "degree": 3}

# After a margin call, a smaller loan takes the place of this one.
terms = {"principal": 100, "loan_rate": 0.08, "maturity": 2, "dividends": "accumulated", "margin_call": 0.3}
called = sl.price(sl.StockLoan(**terms), market, at=at, **grid)

# A knock-in call on the stock, beside a second state that only spreads the problem over the ranks.
plain = sl.Problem(
    states=[sl.State("S", at_upper=sl.Slope(0.0), kinks=[100.0]), sl.State("A", at_upper=sl.Slope(0.0))],
    maturity=1.0,
    drift=lambda t, S, A: (0.02 * S, 0.03 * S),
    volatility=lambda t, S, A: (0.35 * S, 0.0),
    discount=0.05,
    payoff=lambda t, S, A: np.maximum(S - 100, 0),
    scale=100.0,
)
waiting = sl.State("S", at_lower=sl.Barrier(90.0, sl.ValueOf(plain)), at_upper=sl.Slope(0.0))
knock_in = sl.price(replace(plain, states=[waiting, plain.states[1]], payoff=0.0), at=at, **grid)
call = {"right": "call", "strike": 100, "maturity": 1.0}

shares = [len(run.snapshot.fields.value) / run.stats["unknowns"] for run in (called, knock_in)]
figures = {  # the values found, and the right ones
    "margin call": [called.values.tolist(), truth_contracts.loan(terms, keys, at, aim=5e-3)[0][0].tolist()],
    "knock-in": [
        knock_in.values.tolist(),
        [knock_out(call, keys, S) - knock_out(call | {"knock_out_below": 90}, keys, S) for S, _ in at],
    ],
    "largest share": world.allreduce(max(shares), MPI.MAX),
}
assert all(other == figures for other in world.allgather(figures))
if world.rank == 0:
    print(json.dumps(figures))
