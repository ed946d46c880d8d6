"""As ranks.py, for alternating directions. test_alternating_directions.py runs this."""

import json
from dataclasses import replace

import stockloan_fem as sl
from stockloan_fem.spaces import grid
from tests.test_alternating_directions import CLAUSES, HESTON, PUT, VASICEK, manufactured

from mpi4py import MPI  # isort: skip

world = MPI.COMM_WORLD
grid.FEWEST_TRANSPOSED = 0  # so that tiny meshes are shared as larger ones are
fixed = {"steps": 6, "time_scheme": "adi"}
shared = {
    name: sl.price(contract, market, at=[point], cells=[8, 6, 2] if len(point) == 3 else [8, 6], **fixed)
    for name, (contract, market, point) in CLAUSES.items()
}
shared["all diffuse"] = sl.price(PUT, replace(HESTON, rate=VASICEK), at=[(100, 0.06, 0.05)], cells=[6, 2, 6], **fixed)
for side in "value", "robin":
    shared[side] = sl.price(manufactured(3, side, 0.4)[1], at=[(0.3, 0.5, 0.7)], cells=[2, 2, 6], **fixed)
others = {
    "an idle rank": sl.price(PUT, HESTON, at=[(100, 0.06)], cells=[8, 2], **fixed),
    "a tolerance": sl.price(PUT, HESTON, at=[(100, 0.06)], tolerance=0.01),
}
figures = {name: [[p.value, p.delta, p.gamma] for p in run.points] for name, run in (shared | others).items()}
figures["boundary"] = shared["american"].exercise_boundary(across=[0.06]).tolist()
shares = [len(run.snapshot.fields.value) / run.snapshot.space.total for run in shared.values()]
figures["largest share"] = world.allreduce(max(shares), MPI.MAX)
everyone = world.allgather(figures)
assert all(other == figures for other in everyone)
if world.rank == 0:
    print(json.dumps(figures))
