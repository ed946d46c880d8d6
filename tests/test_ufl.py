"""A problem's coefficients and data as UFL expressions, `Function`s and `Constant`s."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

import stockloan_fem as sl
from stockloan_fem.problem import expressions
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.spaces.symbolic import with_plain_functions
from tests.launch import ROOT
from tests.test_docs import BLOCKS
from tests.test_meshes import AT, FREE, LOAN, MARKET, PUT, grid
from tests.test_triangles import from_cells, halved, rectangle

import ufl  # isort: skip
from basix.ufl import quadrature_element  # isort: skip
from dolfinx import fem  # isort: skip
from dolfinx import mesh as meshes  # isort: skip


def function(mesh, element, formula):
    found = fem.Function(fem.functionspace(mesh, element))
    found.interpolate(formula)
    return found


def plain(mesh, given, problem=FREE):
    return with_plain_functions(MPI.COMM_SELF, dataclasses.replace(problem, payoff=given), mesh).payoff


def test_the_loan_written_in_ufl_is_the_loan():
    mesh = rectangle((10, 4))
    x, rate, sigma = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.05), fem.Constant(mesh, 0.4)
    built_in = LOAN.problem(MARKET)
    states = [dataclasses.replace(state, at_upper=sl.Slope(fem.Constant(mesh, 1.0))) for state in built_in.states]
    problem = dataclasses.replace(
        built_in,
        states=states,
        volatility=None,
        covariance=ufl.as_matrix([[(sigma * x[0]) ** 2, 0], [0, 0]]),
        drift=ufl.as_matrix([[rate - 0.03, 0], [0.03, rate]]) * x,
        discount=function(mesh, ("Lagrange", 1), lambda x: 0.05 + 0 * x[0]),
        payoff=ufl.max_value(x[0] + x[1] - 0.7 * ufl.exp(0.09 * 3), 0),
        lower=lambda t: x[0] + x[1] - 0.7 * ufl.exp(0.09 * t),
    )
    found, wanted = (
        sl.price(*given, at=[*AT, (2.4, 0.1)], mesh=mesh, steps=8) for given in ([problem], [LOAN, MARKET])
    )
    assert found.level.plan.today.timing.constant
    for ours, theirs in zip(found.points, wanted.points, strict=True):
        assert (ours.value, ours.delta, ours.theta) == pytest.approx(
            (theirs.value, theirs.delta, theirs.theta), abs=1e-8
        )
        assert ours.exercise == theirs.exercise


def test_the_page_s_code_prints_what_it_shows(capsys):
    names, blocks = {}, BLOCKS.findall((ROOT / "docs" / "meshes.md").read_text())
    for code, output in blocks:
        exec(code, names)
        assert capsys.readouterr().out == output
    assert len(blocks) == 2


def test_vega_of_a_contract_written_in_ufl():
    mesh = meshes.create_interval(MPI.COMM_SELF, 40, (0.0, 4.0))

    class Put:
        def problem(self, market):
            return dataclasses.replace(PUT.problem(market), lower=1 - ufl.SpatialCoordinate(mesh)[0])

    keys = {"at": [0.9], "mesh": mesh, "steps": 8, "greeks": ["vega"]}
    found, wanted = (sl.price(contract, MARKET, **keys).points[0].vega for contract in (Put(), PUT))
    assert found == pytest.approx(wanted, abs=1e-7)


def test_each_solve_reads_a_constant_and_a_function_afresh():
    mesh = meshes.create_interval(MPI.COMM_SELF, 40, (0.0, 4.0))
    sigma, S = fem.Constant(mesh, 0.0), function(mesh, ("Lagrange", 1), lambda x: x[0])
    problem = dataclasses.replace(PUT.problem(MARKET), covariance=None, volatility=sigma * S)
    keys = {"at": [0.9], "mesh": mesh, "steps": 8}
    for sigma.value, factor, volatility in ((0.4, 1.0, 0.4), (0.1, 2.0, 0.2)):
        S.x.array[:] *= factor
        wanted = sl.price(PUT, dataclasses.replace(MARKET, volatility=volatility), **keys)
        assert sl.price(problem, **keys).values == pytest.approx(wanted.values, abs=1e-10)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_an_expression_has_the_values_that_dolfinx_compiles(shape):
    points, cells = grid(shake=0.2)
    turned = [np.roll(row, i)[:: (-1) ** (i // 2)][[0, 1, 3, 2]] for i, row in enumerate(cells)]
    mesh = from_cells(*halved(points, cells)) if shape == "triangle" else from_cells(points, turned, shape)
    x = ufl.SpatialCoordinate(mesh)
    smooth = function(mesh, ("Lagrange", 3, (2,)), lambda x: np.sin(3 * x[:2] + x[1]))
    steps = function(mesh, ("DG", 0), lambda x: x[0] * x[1])
    given = ufl.dot(smooth, x) + steps + ufl.erf(ufl.div(x * x[0])) + ufl.tr(ufl.Identity(2) + ufl.outer(x, x)) / 9
    given += ufl.conditional(ufl.And(x[0] > 1, ufl.Not(x[1] > 2)), ufl.ln(x[0] - 1), ufl.sign(x[0] - x[1]))
    given += fem.Constant(mesh, np.array([2.0, 3.0]))[1] * ufl.min_value(abs(x[0] - 1.3), ufl.sqrt(x[1]))
    if shape == "triangle":
        given += smooth[0].dx(1)
    both = fem.Expression(ufl.as_vector([given, *x]), np.array([[0.11, 0.27], [0.6, 0.3]]))
    wanted, *places = both.eval(mesh, np.arange(mesh.topology.index_map(2).size_local)).reshape(-1, 3).T
    assert expressions.evaluate(plain(mesh, given), 0.0, np.array(places)) == pytest.approx(wanted, abs=1e-11)


def test_variables_and_their_derivatives():
    mesh = rectangle()
    x, smooth = ufl.variable(ufl.SpatialCoordinate(mesh)), function(mesh, ("Lagrange", 2), lambda x: x[0] * x[1])
    S, product = ufl.variable(x[0]), ufl.variable(smooth)
    at = a, b = np.array([[0.3, 1.7], [0.2, 0.9]])
    for given, wanted in (
        (S + ufl.diff(ufl.diff(S**3, S), S), 7 * a),
        (ufl.diff(ufl.exp(x[0] * x[1]), x)[1], a * np.exp(a * b)),
        (ufl.diff(product**2, product) + ufl.diff(smooth**2, smooth) + product.dx(0), 4 * a * b + b),
        (lambda t: ufl.diff((time := ufl.variable(t)) ** 2 * S, time), 3 * a),
    ):
        assert expressions.evaluate(plain(mesh, given), 1.5, at) == pytest.approx(wanted)


def test_further_functions_load_no_further_library():
    def mapped_after_one_more():
        mesh = rectangle()
        plain(mesh, function(mesh, ("Lagrange", 1), lambda x: x[0]))
        return Path("/proc/self/maps").read_text().count("libffcx")

    assert 0 < mapped_after_one_more() == mapped_after_one_more() == mapped_after_one_more()


def at_quadrature_points(mesh, shape):
    return fem.Function(fem.functionspace(mesh, quadrature_element(mesh.basix_cell(), shape, degree=2)))


def test_a_function_goes_on_straight_beyond_its_mesh():
    mesh = rectangle()
    found = plain(mesh, function(mesh, ("Lagrange", 1), lambda x: 2 * x[0] - x[1]))
    assert found(0.0, np.array([3.0, 1.0]), np.array([0.5, 1.2])) == pytest.approx([5.5, 0.8], abs=1e-9)


def test_every_part_of_a_problem_is_translated():
    mesh = meshes.create_interval(MPI.COMM_SELF, 4, (0.5, 4.0))
    two = fem.Constant(mesh, 2.0)
    state = sl.State("S", at_lower=sl.Barrier(0.5, two), at_upper=sl.Robin(two, 2 * two), known=sl.Known(3.0, two))
    one = sl.Problem(states=[state], maturity=1.0, payoff=two, volatility=two, jumps=sl.Jumps(two, [(0.1, 1.0)]))
    found = with_plain_functions(MPI.COMM_SELF, sl.regimes([one, one], [[0, 1], [1, 0]]), mesh)
    for problem in (found, *found.regimes):
        [state] = problem.states
        numbers = state.at_lower.value, state.at_upper.a, state.at_upper.b, state.known.value, problem.jumps.intensity
        assert all(type(number) is float for number in numbers) and numbers == (2, 2, 4, 2, 2)
    assert with_plain_functions(MPI.COMM_SELF, found, mesh) is found


@pytest.mark.parametrize(
    ("key", "make", "reason"),
    [
        ("discount", lambda mesh: fem.Constant(rectangle(), 0.05), "another mesh"),
        ("payoff", lambda mesh: ufl.SpatialCoordinate(rectangle())[0], "another mesh"),
        ("lower", lambda mesh: fem.Function(fem.functionspace(rectangle(), ("DG", 0))), "another mesh"),
        ("payoff", ufl.SpatialCoordinate, r"shape \(2,\).*a scalar"),
        ("drift", lambda mesh: fem.Constant(mesh, np.zeros(3)), r"shape \(3,\).*shape \(2,\)"),
        ("payoff", lambda mesh: ufl.TestFunction(fem.functionspace(mesh, ("DG", 0))), "Argument cannot be read"),
        ("discount", lambda mesh: 2 * at_quadrature_points(mesh, ()), "quadrature element.*project it"),
        ("drift", lambda mesh: at_quadrature_points(mesh, (2,)), "quadrature element.*project it"),
        ("discount", ufl.CellDiameter, "CellDiameter cannot be read"),
        ("lower", lambda mesh: lambda t: np.exp(t), "use ufl.exp"),
        ("lower", lambda mesh: lambda t: 1.0 if t < 1 else 0.0, "ufl.conditional"),
        ("lower", lambda mesh: lambda S: 0.4 * S, r"\(t, S, I\)"),
    ],
)
def test_ufl_that_does_not_fit_is_refused_by_its_key(key, make, reason):
    mesh = rectangle()
    with pytest.raises(sl.InputError, match=f"^{key}.*{reason}"):
        sl.price(dataclasses.replace(LOAN.problem(MARKET), **{key: make(mesh)}), at=AT, mesh=mesh, steps=2)


@pytest.mark.parametrize("keys", [{}, {"cells": [4, 4], "steps": 2}, {"mesh": "a.msh", "steps": 2}])
def test_ufl_without_its_mesh_is_refused(keys):
    problem = dataclasses.replace(LOAN.problem(MARKET), discount=fem.Constant(rectangle(), 0.05))
    with pytest.raises(sl.InputError, match="discount: UFL needs the DOLFINx mesh"):
        sl.price(problem, at=AT, **keys)
