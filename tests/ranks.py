"""Print figures that must not depend on the number of ranks. test_parallel.py runs this."""

import json

import numpy as np

import stockloan_fem as sl

from mpi4py import MPI  # isort: skip

loan = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3.0)
market = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
put = sl.Option(right="put", strike=1, maturity=1, exercise="american")
heston = sl.Heston(rate=0.05, reversion_speed=2, level=0.04, volatility=0.4, correlation=-0.6)
at, paper = [(0.7, 0.0), (0.35, 0.35)], {"domain": [2.1, 2.1], "grading": "uniform"}
swirl = sl.Problem(
    states=[sl.State(name, upper=1, at_lower=sl.Extrapolate(), at_upper=sl.Slope(0.5)) for name in "xy"],
    maturity=1,
    drift=lambda t, x, y: (np.sin(3 * y + t) - 0.5, np.cos(3 * x) * y),
    volatility=(0.2, 0.1),
    payoff=lambda t, x, y: x * y,
)
dividends = sl.BlackScholes(rate=0.05, volatility=0.3, cash_dividends=[(0.5, 0.05)])
bermudan = sl.Option(right="put", strike=1, maturity=1, exercise="bermudan", exercise_dates=[0.3, 0.6])
asian = sl.AsianOption(right="call", strike=1, maturity=1, exercise="american")
runs = {
    "to a tolerance": sl.price(loan, market, at=at),
    "the paper's": sl.price(loan, market, at=at, cells=[16, 16], steps=30, **paper),
    "gauss": sl.price(loan, market, at=at, cells=[8, 8], steps=10, quadrature="gauss", **paper),
    "a rank with no cell": sl.price(loan, market, at=at, cells=[12, 1], steps=10, **paper),
    "feet across all ranks": sl.price(
        loan, sl.BlackScholes(rate=0.05, dividend_yield=0.6, volatility=0.4), at=at, cells=[8, 24], steps=2, **paper
    ),
    "penalty": sl.price(loan, market, at=at, cells=[8, 6], steps=10, obstacle_solver="penalty"),
    "psor": sl.price(put, heston, at=[(1, 0.04)], cells=[6, 6], steps=30, obstacle_solver="psor"),
    "interval": sl.price(put, dividends, at=[0.9, 1], greeks=["vega"]),
    "events in two states": sl.price(bermudan, heston, at=[(1, 0.04)], cells=[10, 6], steps=20),
    "asian": sl.price(asian, market, at=[(1, 1)], cells=[8, 8], steps=10),
    "curved paths": sl.price(swirl, at=[(0.5, 0.5)], cells=[6, 6], steps=8, transport="characteristics"),
}
figures = {name: [[p.value, p.delta] for p in solution.points] for name, solution in runs.items()}
figures["boundary"] = runs["to a tolerance"].exercise_boundary(1.0, across=[0, 0.3]).tolist()
function = runs["the paper's"].function
owned = function.x.array[: function.function_space.dofmap.index_map.size_local]
figures["function"] = [[MPI.COMM_WORLD.allreduce(owned.sum())]]
everyone = MPI.COMM_WORLD.allgather(figures)
assert all(other == figures for other in everyone)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(figures))
