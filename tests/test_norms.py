"""Error norms and their orders, on manufactured solutions."""

import dataclasses
import json
import math

import numpy as np
import pytest

import stockloan_fem as sl
from stockloan_fem.runtime.backend import MPI
from tests.launch import ROOT, python, results
from tests.test_orders import POINTS
from tests.test_orders import manufactured as by_ufl

import dolfinx  # isort: skip
import ufl  # isort: skip


def wave(t, x, y=0.0):
    return (1 + t) * np.sin(2 * x + y)  # straight in time, so that the steps add no error


LINE = sl.Problem(
    states=[sl.State("x", upper=2, at_lower=sl.Value(0.0), at_upper=sl.Robin(-0.5))],
    maturity=1.0,
    payoff=0.0,
    drift=0.3,
    covariance=lambda t, x: 1 + x,
)
PLANE = sl.Problem(
    states=[sl.State(name, upper=1, at_lower=sl.Value(0.0), at_upper=sl.Slope(0.0)) for name in "xy"],
    maturity=1.0,
    payoff=0.0,
    volatility=lambda t, x, y: (1 + x, 1.0),
    correlation=-0.5,
    scan=False,
)
GRID = {"steps": 4, "grading": "uniform", "levels": 3, "refine": "space"}


def on_a_line(problem=LINE, **keys):
    return sl.converge(sl.manufactured(problem, wave), **{"at": [1.0], "cells": [8], "exact": wave} | GRID | keys)


def test_the_source_is_the_one_that_ufl_derives():
    exact, theirs = by_ufl(correlation=-0.6, slope=True)
    ours = sl.manufactured(theirs, exact)
    assert ours.cash_flow(0.3, *POINTS.T) == pytest.approx(theirs.cash_flow(0.3, *POINTS.T), abs=1e-9)
    for own, other in zip(ours.states, theirs.states):
        assert own.at_upper.slope(0.3, *POINTS.T) == pytest.approx(other.at_upper.slope(0.3, *POINTS.T), abs=1e-9)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_fitted_orders_on_an_interval(degree):
    orders = on_a_line(degree=degree).fitted_orders
    assert orders == pytest.approx({"L2": degree + 1, "H1": degree, "max": degree + 1}, abs=0.2)


@pytest.mark.parametrize("degree", [1, 2])
def test_fitted_orders_on_a_plane(degree):
    study = sl.converge(sl.manufactured(PLANE, wave), at=[(0.5, 0.5)], cells=[4, 4], degree=degree, exact=wave, **GRID)
    assert [study.fitted_orders[name] for name in ("L2", "H1")] == pytest.approx([degree + 1, degree], abs=0.2)


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
def test_fitted_orders_on_a_mesh_that_dolfinx_refines(cell):
    if cell == "interval":
        problem, at, mesh = LINE, [1.0], dolfinx.mesh.create_interval(MPI.COMM_WORLD, 8, [0.0, 2.0])
    else:
        problem, at = PLANE, [(0.5, 0.5)]
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3, dolfinx.mesh.CellType[cell])
    study = sl.converge(sl.manufactured(problem, wave), at=at, mesh=mesh, exact=wave, **GRID)
    assert [study.fitted_orders[name] for name in ("L2", "H1")] == pytest.approx([3, 2], abs=0.2)


def test_the_norms_of_a_known_gap():
    problem = sl.manufactured(PLANE, lambda t, x, y: x + y)
    study = sl.converge(problem, at=[(0.5, 0.5)], cells=[2, 3], exact=lambda t, x, y: x + y + x * y**2, **GRID)
    for name, right in {"L2": math.sqrt(1 / 15), "H1": math.sqrt(1 / 15 + 1 / 5 + 4 / 9), "max": 1.0}.items():
        assert study.norms[name] == pytest.approx(right, rel=1e-8)


def test_the_finest_level_stands_in_for_an_exact_solution():
    known, unknown = on_a_line(levels=4), on_a_line(levels=4, exact=None)
    for name, errors in unknown.norms.items():
        assert errors[:2] == pytest.approx(known.norms[name][:2], rel=0.03) and np.isnan(errors[-1])
    assert json.loads(json.dumps(unknown.as_dict(), allow_nan=False))["levels"][-1]["norms"]["H1"] is None


def test_only_what_is_named_is_refined():
    for refine, last in {"space": ([32], 4), "time": ([8], 16), "both": ([32], 16)}.items():
        level = on_a_line(refine=refine).levels[-1]
        assert (level["cells"], level["steps"]) == last


def test_the_source_allows_for_jumps_and_regimes():
    state = sl.State("x", lower=-math.inf)
    calm = sl.Problem(states=[state], maturity=1.0, payoff=0.0, volatility=0.5, lower=5.0, scan=False)
    wild = dataclasses.replace(calm, jumps=sl.Jumps(2.0, [(0.3, 0.5), (-0.1, 0.5)], relative=False))
    problem = sl.manufactured(sl.regimes([calm, wild], [[0, 1], [2, 0]]), wave)
    value = sl.price(problem, at=[0.4], domain=[(-5, 5)], cells=[30], degree=4, steps=160).values
    assert value == pytest.approx(math.sin(0.8), abs=1e-4)


def test_tables_and_picture():
    study = on_a_line(degree=1)
    digits, exponent = f"{study.norms['L2'][1]:.2e}".split("e")
    row = rf"$16$ & $4$ & ${digits} \times 10^{{{int(exponent)}}}$ & ${study.norm_orders['L2'][1]:.2f}$ & "
    assert study.latex().splitlines()[5].startswith(row) and f"{digits}e{exponent}" in str(study)
    assert [list(line.get_ydata()) for line in study.plot().axes[0].lines] == [list(e) for e in study.norms.values()]


@pytest.mark.parametrize(
    "keys", [{"refine": "mesh"}, {"exact": 1.0}, {"exact": lambda x: x}, {"exact": lambda t, x: x * np.nan}]
)
def test_bad_input_is_refused(keys):
    with pytest.raises(sl.InputError, match=next(iter(keys))):
        on_a_line(**keys)


def test_ufl_coefficients_are_refused():
    x = ufl.SpatialCoordinate(dolfinx.mesh.create_interval(MPI.COMM_WORLD, 2, [0.0, 2.0]))
    with pytest.raises(sl.InputError, match="UFL"):
        sl.manufactured(dataclasses.replace(LINE, discount=x[0]), wave)


ON_RANKS = """
import json
from tests.test_norms import figures

found = figures()
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


def figures():
    """Norms, with a rank that has no cells, and quadratic forms of the matrices, which no numbering changes."""
    loan, market = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=1.0), sl.BlackScholes(rate=0.05, volatility=0.4)
    keys = {"at": [(0.7, 0.1)], "cells": [6, 4], "steps": 4, "transport": "split"}
    triangles = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    studies = [
        on_a_line(levels=2),
        sl.converge(sl.manufactured(PLANE, wave), at=[(0.5, 0.5)], cells=[3, 3], steps=4, levels=2, exact=wave),
        sl.converge(sl.manufactured(PLANE, wave), at=[(0.5, 0.5)], mesh=triangles, steps=4, levels=2),
        sl.converge(loan, market, levels=2, time_scheme="bdf2", **keys),
    ]
    found = [errors[0] for study in studies for errors in study.norms.values()]
    stepper = sl.start(loan, market, **keys)
    x, y, _ = stepper.function_space.tabulate_dof_coordinates().T
    for matrix in stepper.matrices.values():
        u, product = matrix.createVecs()
        u.array[:] = np.sin(x + 2 * y)[: u.local_size]
        matrix.mult(u, product)
        found.append(u.dot(product))
    return found


def test_two_ranks_agree_with_one():
    assert results(python("-c", ON_RANKS, ranks=2, cwd=ROOT))[0] == pytest.approx(figures(), rel=1e-7)
