"""What a stepper shows of itself, and PETSc's options for one call."""

import contextlib
import dataclasses

import numpy as np
import pytest
import scipy.sparse

import stockloan_fem as sl
from stockloan_fem.runtime.backend import MPI, PETSc

from dolfinx import fem, mesh  # isort: skip

MARKET = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
LOAN = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=1.0)
PUT = sl.Option(right="put", strike=1.0, maturity=1.0, exercise="american")
PLANE = sl.Problem(
    states=[
        sl.State("x", upper=2, at_lower=sl.Value(0.0), at_upper=sl.Robin(lambda t, x, y: -1 - y)),
        sl.State("y", upper=1, at_lower=sl.Slope(0.0), at_upper=sl.Extrapolate()),
    ],
    maturity=1.0,
    payoff=lambda t, x, y: x * y,
    drift=lambda t, x, y: (t - x, 0.1),
    volatility=lambda t, x, y: (1 + t * x, 0.5 + y),
    correlation=0.4,
    discount=0.05,
    scan=False,
)


def dense(matrix):
    return scipy.sparse.csr_matrix(matrix.getValuesCSR()[::-1], matrix.getSize()).toarray()


def assembled(form):
    return fem.assemble_matrix(fem.form(form, jit_options={"cffi_extra_compile_args": ["-O0"]})).to_dense()


@pytest.mark.parametrize(
    ("pair", "keys"),
    [
        ((LOAN, MARKET), {"at": [(0.7, 0.1)], "cells": [6, 4], "transport": "split"}),
        ((PLANE,), {"at": [(0.7, 0.1)], "mesh": mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (2, 1)], [4, 3])}),
    ],
    ids=["on sheared lines", "on triangles with every kind of side"],
)
def test_the_forms_assemble_to_the_matrices(pair, keys):
    stepper = sl.start(*pair, steps=4, **keys)
    stepper.step()
    forms, matrices = stepper.forms, stepper.matrices
    for name, form in forms.items():
        assert form.arguments()[0].ufl_function_space() == stepper.function_space
        shown = dense(matrices[name])
        assert np.abs(assembled(form) - shown).max() < 1e-11 * np.abs(shown).max()
    assert matrices["correction"].norm() == 0


def test_the_correction_keeps_to_the_sides_where_diffusion_vanishes():
    states = [sl.State(name, upper=1, at_upper=sl.Slope(0.0)) for name in "xy"]
    problem = dataclasses.replace(PLANE, states=states, drift=None, volatility=lambda t, x, y: (x * y**0.5, y**0.5))
    stepper = sl.start(problem, at=[(0.5, 0.5)], cells=[3, 3], steps=4)
    rows = np.abs(dense(stepper.matrices["correction"])).any(axis=1)
    assert rows.any() and not stepper.function_space.tabulate_dof_coordinates()[rows, :2].prod(axis=1).round(12).any()


@pytest.mark.parametrize("quadrature", ["lobatto", "gauss"])
def test_a_step_can_be_repeated_with_the_matrices(quadrature):
    problem = sl.Problem(
        states=[sl.State("x", upper=1)],
        maturity=1.0,
        payoff=lambda t, x: np.cos(3 * x),
        drift=lambda t, x: 0.5 - x,
        volatility=lambda t, x: x * (1 - x),
        discount=lambda t, x: t,
    )
    keys = {"transport": "characteristics", "theta": 1, "grading": "uniform", "quadrature": quadrature}
    stepper = sl.start(problem, at=[0.5], cells=[5], steps=4, **keys)
    stepper.step()
    before = stepper.function.x.array
    stepper.step()
    M, K, C, B = (dense(stepper.matrices[name]) for name in ("mass", "stiffness", "correction", "transport"))
    assert np.abs(B - M).max() > 1e-3
    assert np.linalg.solve(M + (K + C) / 4, B @ before) == pytest.approx(stepper.function.x.array, abs=1e-12)


GRID = {"at": [1.0], "cells": [12], "steps": 4}
FUTILE = {"ksp_type": "richardson", "-pc_type": "none", "ksp_max_it": 1}


@pytest.mark.parametrize("call", [sl.price, sl.converge])
def test_petsc_s_options_hold_for_one_call_even_if_it_fails(call):
    before, value = PETSc.Options().getAll(), sl.price(PUT, MARKET, **GRID).values
    with pytest.raises(sl.SolveError, match="DIVERGED"):
        call(PUT, MARKET, petsc_options=FUTILE, **GRID)
    assert PETSc.Options().getAll() == before
    assert sl.price(PUT, MARKET, **GRID).values == value


def test_each_stepper_keeps_its_own_options():
    plain, futile = sl.start(PUT, MARKET, **GRID), sl.start(PUT, MARKET, petsc_options=FUTILE, **GRID)
    assert not PETSc.Options().hasName("ksp_type")
    plain.step()
    with pytest.raises(sl.SolveError, match="DIVERGED"):
        futile.step()
    plain.step()
    # The mass matrix gets its solver only when the second step needs it.
    futile_mass = {f"mass_{name.lstrip('-')}": value for name, value in FUTILE.items()}
    with pytest.raises((sl.SolveError, PETSc.Error)):
        list(sl.start(PUT, MARKET, quadrature="gauss", petsc_options=futile_mass, **GRID))


def test_the_script_s_own_options_come_back_and_a_callback_sees_only_those():
    database, seen = PETSc.Options(), []
    with contextlib.ExitStack() as stack:
        for name, value in {"ksp_rtol": "1e-12", "ksp_constant_null_space_unused": None}.items():
            database[name] = value
            stack.callback(database.delValue, name)
        before = database.getAll()
        options = {"ksp_type": "gmres", "ksp_rtol": 1e-13, "ksp_constant_null_space_unused": False}
        sl.price(PUT, MARKET, petsc_options=options, callback=lambda _: seen.append(database.getAll()), **GRID)
        assert [*seen, database.getAll()] == [before] * 5


@pytest.mark.parametrize("options", ["-ksp_type cg", {"ksp_type": ["cg"]}, {3: 1}, {"": 1}, {"ksp_type": "nothing"}])
def test_bad_options_are_refused(options):
    with pytest.raises(sl.InputError, match="options"):
        sl.price(PUT, MARKET, petsc_options=options, **GRID)
    assert not PETSc.Options().hasName("ksp_type")
