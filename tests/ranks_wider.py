"""As ranks.py, for jumps, regimes and three states. test_jumps_and_regimes.py runs this."""

import json
from dataclasses import replace

import stockloan_fem as sl
from stockloan_fem.planning import method

from mpi4py import MPI  # isort: skip

world = MPI.COMM_WORLD
loan = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3.0)
put = sl.Option(right="put", strike=1, maturity=1, exercise="american")
jumps = {"law": "lognormal", "intensity": 0.5, "mean": -0.2, "deviation": 0.3}
carry = {"rate": 0.05, "dividend_yield": 0.03, "jumps": jumps}
regimes = sl.RegimeSwitching(volatility=[0.2, 0.5], switching_rates=[[0, 1], [2, 0]], **carry)
bates = sl.Heston(reversion_speed=2, level=0.16, volatility=0.5, correlation=-0.6, **carry)
vasicek = sl.Vasicek(reversion_speed=0.5, level=0.06, volatility=0.02)
method.LARGEST_BLOCK = 400  # unknowns, so that a tiny volume is shared as a larger one is
runs = {
    "interval": sl.price(put, regimes, at=[1.0], cells=[10], steps=5),
    "lines": sl.price(loan, regimes, at=[(0.7, 0.1)], cells=[8, 6], steps=5),
    "one plane": sl.price(put, replace(regimes, rate=vasicek), at=[(1.0, 0.05)], cells=[6, 3], steps=4),
    "planes": sl.price(loan, bates, at=[(0.7, 0.1, 0.16)], cells=[8, 6, 2], steps=5),
    "all diffuse": sl.price(put, replace(bates, rate=vasicek), at=[(1.0, 0.16, 0.05)], cells=[5, 2, 6], steps=3),
}
figures = {name: [[p.value, p.delta, p.gamma] for p in solution.points] for name, solution in runs.items()}
figures["other regime"] = runs["lines"].in_regime(2).values.tolist()
figures["boundary"] = runs["planes"].exercise_boundary(across=[[0.1, 0.16]]).tolist()
shares = [len(runs[name].snapshot.fields.value) / runs[name].stats["unknowns"] for name in ("planes", "all diffuse")]
figures["largest share"] = world.allreduce(max(shares), MPI.MAX)
everyone = world.allgather(figures)
assert all(other == figures for other in everyone)
if world.rank == 0:
    print(json.dumps(figures))
