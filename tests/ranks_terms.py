"""Run on several ranks by test_terms.py: users' terms, and the transposes of all terms."""

import json
from dataclasses import replace

import numpy as np

import stockloan_fem as sl
from tests.terms import CALL, HESTON, Crash, Smoothing, transposition_errors

from mpi4py import MPI  # isort: skip

crashing = replace(CALL.problem(HESTON), terms=[Crash(0.5, 0.2, 0.05), Smoothing(3.0)], lower=lambda t, S, v: S - 95)
loan = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3)
jumps = {"law": "lognormal", "intensity": 1.0, "mean": -0.1, "deviation": 0.2}
switching = sl.RegimeSwitching(
    rate=0.05, dividend_yield=0.03, volatility=[0.2, 0.4], switching_rates=[[0, 1], [3, 0]], jumps=jumps
)
found = {}
for name, problem, at in (("crash", crashing, (100, 0.04)), ("loan", loan.problem(switching), (0.7, 0.0))):
    stepper = sl.start(problem, at=[at], cells=[10, 6], steps=8)
    for _ in stepper:
        pass
    found[name] = {"value": stepper.value([at])[0], "errors": transposition_errors(stepper)}
    assert np.isfinite(found[name]["value"])
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
