"""Triangles, and meshes that come from DOLFINx: prices on them, their results, and the refusals."""

import json
import math
import types

import basix.ufl
import numpy as np
import pytest

import stockloan_fem as sl
from stockloan_fem.io.cases.case import read_case
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.spaces.triangle import nodal_rule, triangle
from stockloan_fem.spaces.unstructured import Unstructured, read_mesh
from tests import launch
from tests.test_demos import demo, drawn
from tests.test_meshes import AT, FREE, LOAN, MARKET, PUT, REFERENCE, TRIANGLE, fit, grid, write
from tests.test_restart import assert_same, case_file, run  # noqa: F401
from tests.test_results import as_vtk_shows, by_dolfinx

import ufl  # isort: skip
from dolfinx import mesh as meshes  # isort: skip


def rectangle(cells=(6, 3), corners=((0.0, 0.0), (2.5, 1.0)), **options):
    return meshes.create_rectangle(MPI.COMM_SELF, corners, cells, diagonal=meshes.DiagonalType.left, **options)


def halved(points, cells):
    """Each quadrilateral along one of its diagonals, and each triangle begun anywhere and turning either way."""
    random = np.random.default_rng(0)
    halves = [np.roll(row, random.integers(2))[half] for row in cells for half in [[[0, 1, 2], [2, 3, 0]]]]
    return points, np.array([random.permutation(row) for row in np.vstack(halves)])


def from_cells(points, cells, shape="triangle", order=1):
    geometry = basix.ufl.element("Lagrange", shape, order, shape=(np.shape(points)[1],))
    return meshes.create_mesh(MPI.COMM_SELF, np.array(cells), ufl.Mesh(geometry), np.array(points, float))


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_the_nodes_are_a_positive_rule_as_exact_as_lobatto_s(degree):
    nodes, weights = nodal_rule(triangle(degree).ufl)
    parts, part_weights = triangle(degree).rule(degree, 3)
    assert weights.min() > 0
    for i, j in np.ndindex(2 * degree, 2 * degree):
        if i + j < 2 * degree:
            exact = math.factorial(i) * math.factorial(j) / math.factorial(i + j + 2)
            assert weights @ (nodes[:, 0] ** i * nodes[:, 1] ** j) == pytest.approx(exact, abs=1e-14)
            assert part_weights @ (parts[0] ** i * parts[1] ** j) == pytest.approx(exact, abs=1e-14)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_points_are_located_and_polynomials_kept_at_any_size_and_grading(degree):
    points, cells = halved(*grid(np.append(0, np.geomspace(1, 1e9, 12)), np.linspace(0, 0.01, 5), shake=0.2))
    space = Unstructured(MPI.COMM_SELF, fit(points, cells, FREE), degree)
    nodes, table = space.basis(space.nodes)
    assert (nodes[np.arange(space.size), table.argmax(axis=1)] == np.arange(space.size)).all()
    assert [space.on_side(1, end, space.nodes).sum() for end in (0, 1)] == [12 * degree + 1] * 2
    x, units = space.cells.map_points(np.array([[0.2, 0.7], [0.1, 0.25]])), np.array([1e-9, 100.0])
    assert space.interpolate((units @ space.nodes) ** degree, x) == pytest.approx((units @ x) ** degree, abs=1e-12)


ON_TRIANGLES = """
import json
import numpy as np
from mpi4py import MPI
import dolfinx, ufl
import stockloan_fem as sl

mesh = dolfinx.mesh.create_rectangle(
    MPI.COMM_WORLD, [(0.0, 0.0), (2.5, 1.0)], (35, 14), diagonal=dolfinx.mesh.DiagonalType.left
)
loan = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3.0)
market = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
solution = sl.price(loan, market, at=AT, mesh=mesh, steps=30)
assert solution.function.function_space.mesh is mesh
x = solution.function.function_space.tabulate_dof_coordinates()[:, :2].T
ours = solution.snapshot.space.sample(solution.snapshot.fields.value, x)
assert np.abs(solution.function.x.array - ours).max() < 1e-12

# The same problem, with the drift of I read from a Function that no rank has in full.
S, I = ufl.SpatialCoordinate(mesh)
accrual = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
accrual.interpolate(lambda x: 0.03 * x[0] + 0.05 * x[1])
problem = dataclasses.replace(loan.problem(market), drift=[0.02 * S, accrual])
again = sl.price(problem, at=AT, mesh=mesh, steps=30)

refusal = None
try:
    sl.price(loan, market, at=AT, mesh=mesh, steps=30 * (mesh.comm.size > 1), comm=MPI.COMM_SELF)
except sl.InputError as error:
    refusal = str(error)
found = {
    "boundary": solution.exercise_boundary(across=[0.0, 0.2, 0.4, 0.6]).tolist(),
    "again": again.values.tolist(),
    "file": solution.snapshot.space.as_file().decode().partition("$Elements")[0],
    "refusal": refusal,
}
if mesh.comm.rank == 0:
    print(json.dumps(solution.as_dict() | found))
"""


def test_the_loan_on_dolfinx_s_triangles_meets_its_references_on_one_rank_and_on_two(capsys):
    script = f"import dataclasses\nAT = {AT}\n{ON_TRIANGLES}"
    exec(script, {})
    alone = json.loads(capsys.readouterr().out)
    [shared] = launch.results(launch.python("-c", script, ranks=2))
    automatic = sl.price(LOAN, MARKET, at=AT).points
    for ranks, result in enumerate((alone, shared), 1):
        values = [point["value"] for point in result["points"]]
        assert result["stats"]["ranks"] == ranks
        assert values == pytest.approx(REFERENCE["expect"]["value"], abs=1e-4)
        assert values == pytest.approx([point["value"] for point in alone["points"]], abs=1e-9)
        assert result["again"] == pytest.approx(values, abs=1e-8)
        # From benchmarks/peers/fd_stock_loan.py. The cells are 0.07 wide.
        assert np.array(result["boundary"])[:, 0] == pytest.approx([1.8087, 1.1531, 0.5823, 0.1391], abs=0.035)
        for found, wanted in zip(result["points"], automatic, strict=True):
            assert (found["delta"], found["delta2"]) == pytest.approx((wanted.delta, wanted.delta2), abs=5e-3)
            assert found["gamma"] == pytest.approx(wanted.gamma, rel=0.1)
            assert found["theta"] == pytest.approx(wanted.theta, abs=5e-4)
    assert shared["file"] == alone["file"]
    assert "comm=mesh.comm" in shared["refusal"]


def wave(t, x, y):
    """It solves V_t + ½ V_xx + ½ V_xy + ½ V_yy + 0.3 V_x − 0.1 V = 0."""
    return np.exp(-1.6 * (1 - t)) * np.sin(x + y + 0.3 * (1 - t))


@pytest.mark.parametrize(("degree", "quadrature"), [(1, "lobatto"), (2, "lobatto"), (2, "gauss"), (3, "lobatto")])
def test_the_error_falls_with_the_degree_s_order(degree, quadrature):
    slope = sl.Slope(lambda t, x, y: wave(t, x + np.pi / 2, y))
    robin = sl.Robin(-2.0, lambda t, x, y: slope.slope(t, x, y) + 2 * wave(t, x, y))
    states = [
        sl.State("x", upper=3.0, at_lower=slope, at_upper=robin),
        sl.State("y", upper=3.0, at_lower=sl.Value(wave), at_upper=slope),
    ]
    keys = {"volatility": [1.0, 1.0], "correlation": 0.5, "drift": [0.3, 0.0], "discount": 0.1, "scan": False}
    problem, errors = sl.Problem(states=states, maturity=1.0, payoff=wave, **keys), []
    at = np.random.default_rng(0).uniform(0, 3, (200, 2))
    mesh = from_cells(*halved(*grid(*[np.linspace(0, 3, 5)] * 2, shake=0.15)))
    for _ in range(2):
        found = sl.price(problem, at=at, time=0.8, mesh=mesh, steps=40, degree=degree, quadrature=quadrature)
        errors.append(np.linalg.norm(found.values - wave(0.8, *at.T)))
        mesh.topology.create_entities(1)
        mesh = meshes.refine(mesh)[0]
    assert math.log2(errors[0] / errors[1]) > degree + 0.6


def test_lumping_keeps_a_straight_value_exact():
    def straight(t, x, y):
        return 1 + 2 * x - y

    states = [sl.State(name, upper=3.0, at_lower=sl.Value(straight), at_upper=sl.Extrapolate()) for name in "xy"]
    problem = sl.Problem(
        states=states,
        maturity=1.0,
        payoff=straight,
        volatility=lambda t, x, y: [0.4 * x + 0.1, 0.3 * y + 0.1],
        drift=lambda t, x, y: [0.1 * x + 0.05, 0.1 * y],
        discount=0.1,
    )
    at = np.array([[0.3, 0.4], [1.7, 2.9]])
    found = sl.price(problem, at=at, mesh=from_cells(*halved(*grid(shake=0.2))), steps=3)
    assert found.values == pytest.approx(straight(0.0, *at.T), abs=1e-11)


def test_dolfinx_s_intervals_and_quadrilaterals_give_the_built_in_mesh_s_price():
    keys = {"steps": 8, "grading": "uniform"}
    line = sl.price(PUT, MARKET, at=[0.83], mesh=meshes.create_interval(MPI.COMM_SELF, 40, (0.0, 4.0)), **keys)
    assert line.values == pytest.approx(
        sl.price(PUT, MARKET, at=[0.83], domain=4.0, cells=40, **keys).values, abs=1e-10
    )
    plane = sl.price(LOAN, MARKET, at=AT, mesh=rectangle(cell_type=meshes.CellType.quadrilateral), **keys)
    wanted = sl.price(LOAN, MARKET, at=AT, domain=[2.5, 1.0], cells=[6, 3], **keys)
    assert plane.values == pytest.approx(wanted.values, abs=1e-9)


def test_a_file_of_triangles_gives_the_same_as_dolfinx_s(tmp_path):
    points, cells = halved(*grid(np.linspace(0, 2.5, 7), np.linspace(0, 1, 4), shake=0.2))
    sources = write(tmp_path / "a.msh", points, {TRIANGLE: cells}), from_cells(points, cells)
    first, second = (sl.price(LOAN, MARKET, at=AT, mesh=mesh, steps=6).values for mesh in sources)
    assert first == pytest.approx(second, abs=1e-10)


def test_a_result_shows_in_paraview_and_prices_again(tmp_path):
    solution = sl.price(LOAN, MARKET, at=AT, mesh=rectangle(), steps=6, degree=3)
    solution.save(tmp_path / "result")
    [rows] = as_vtk_shows(tmp_path / "result", (0.1, 0.45)).values()
    assert len(rows) == 36
    assert rows[:, 3] == pytest.approx(by_dolfinx(solution.function, rows[:, :3].copy()), abs=1e-9)
    case = read_case(tmp_path / "result" / "case.toml")
    assert sl.price(LOAN, MARKET, at=AT, **case.numerics).values == pytest.approx(solution.values, abs=1e-12)


def test_a_checkpoint_on_triangles_resumes_and_knows_its_mesh(tmp_path, run):  # noqa: F811
    def draw(shake):
        points, cells = halved(*grid(np.linspace(0, 2.5, 7), np.linspace(0, 1, 4), shake))
        (tmp_path / "a.msh").write_bytes(read_mesh(MPI.COMM_SELF, from_cells(points, cells), FREE, 2).as_file())

    path = case_file(tmp_path, "loan", numerics={"mesh": "a.msh", "steps": 6})
    draw(0.2)
    assert run(path, "--resume", stop=3).returncode == 75
    draw(0.1)
    assert "differs in [numerics] mesh" in run(path, "--resume").stderr
    draw(0.2)
    resumed, unbroken = run(path, "--resume"), run(path)
    assert resumed.steps == unbroken.steps - 3
    assert_same(resumed, unbroken)


def test_the_demo_reaches_a_smaller_error_with_fewer_unknowns(tmp_path):
    module = demo("adaptive_triangles")
    adaptive, uniform = (rounds[-1] for rounds in module.main(tmp_path, module.QUICK).values())
    assert adaptive.unknowns < uniform.unknowns
    assert adaptive.value_error < uniform.value_error / 3
    assert adaptive.boundary_error < uniform.boundary_error / 2
    assert drawn(tmp_path) == ["adaptive_triangles_errors", "adaptive_triangles_mesh"]


SECOND_ORDER = [(0, 0), (2, 0), (0, 2), (1.1, 1.1), (0, 1), (1, 0)]


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: meshes.create_unit_cube(MPI.COMM_SELF, 1, 1, 1), "tetrahedron cells, and two states need triangle"),
        (lambda: meshes.create_unit_interval(MPI.COMM_SELF, 2), "interval cells, and two states"),
        (lambda: rectangle(dtype=np.float32), "float32 coordinates"),
        (lambda: from_cells(SECOND_ORDER, [range(6)], order=2), "order 2"),
        (lambda: from_cells(np.eye(3), [range(3)]), "gdim=2"),
        (lambda: from_cells(SECOND_ORDER[:3], [range(3)]), "not a full rectangle"),
        (lambda: from_cells([(0, 0), (1, 1), (2, 2)], [range(3)]), "degenerate"),
        (lambda: rectangle(corners=[(0.0, 0.0), (2.5, 0.5)]), "ends at I = 0.5"),
        (lambda: types.SimpleNamespace(topology=0, geometry=0), "neither a dolfinx.mesh.Mesh nor a path"),
    ],
)
def test_a_dolfinx_mesh_that_does_not_fit_is_refused(make, reason):
    with pytest.raises(sl.InputError, match=f"^mesh .*{reason}"):
        sl.price(LOAN, MARKET, at=AT, mesh=make(), steps=2)


@pytest.mark.parametrize("make", [lambda: "a.msh", lambda: meshes.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)])
def test_three_states_take_no_mesh(make):
    problem = sl.Problem(states=[sl.State(name) for name in "xyz"], maturity=1.0, payoff=0.0, volatility=[1.0] * 3)
    with pytest.raises(sl.InputError, match="cannot serve three states"):
        read_mesh(MPI.COMM_SELF, make(), problem, 2)
