"""Meshes from gmsh files: prices on them, point location, and the refusals."""

import json
import math
import shutil
import signal

import numpy as np
import pytest

import stockloan_fem as sl
from stockloan_fem.io.cases.case import read_case
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.spaces import msh, tiling
from stockloan_fem.spaces.unstructured import Unstructured, read_mesh
from tests import launch

RECIPES = launch.ROOT / "meshes"
REFERENCES = json.loads((launch.ROOT / "tests" / "references.json").read_text())
REFERENCE = next(entry for entry in REFERENCES if entry["name"] == "loan-rate-below")
AT, TOLERANCE = REFERENCE["case"]["report"]["at"], REFERENCE["case"]["numerics"]["tolerance"]
MARKET = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
LOAN = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3.0)
PUT = sl.Option(right="put", strike=1.0, maturity=1.0, exercise="american")
TWO, ONE = LOAN.problem(MARKET), PUT.problem(MARKET)
FREE = sl.Problem(states=[sl.State("x"), sl.State("y")], maturity=1.0, payoff=0.0, volatility=[1.0, 1.0])
LINE, TRIANGLE, QUAD, TETRAHEDRON, QUAD8 = 1, 2, 3, 4, 16  # gmsh's numbers for the kinds of cell


def grid(x=(0, 1, 2, 3), y=(0, 1, 2, 3), shake=0.0):
    """Vertices as rows, and cells that go round anticlockwise. `shake` moves inner vertices by a part of a cell."""
    index = np.arange(len(x) * len(y)).reshape(len(y), len(x))
    points = np.stack(np.meshgrid(x, y), axis=-1).astype(float)
    room = np.stack(np.meshgrid(*(np.minimum(np.diff(v)[1:], np.diff(v)[:-1]) for v in (x, y))), axis=-1)
    points[1:-1, 1:-1] += shake * room * np.random.default_rng(0).uniform(-1, 1, room.shape)
    cells = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]], axis=-1)
    return points.reshape(-1, 2), cells.reshape(-1, 4)


def fit(points, cells, problem=TWO, **groups):
    vertices = np.array(points, float).reshape(len(points), -1).T
    return tiling.fit(msh.Drawing(vertices, np.array(cells), {k: np.array(v) for k, v in groups.items()}), problem)


def write(path, points, cells):
    """MSH 2.2 with no groups, and with gaps in its node numbers. `cells` maps gmsh's kinds to rows of vertices."""
    nodes = [f"{3 * i + 5} " + " ".join(map(str, [*point, 0, 0][:3])) for i, point in enumerate(points)]
    rows = [f"{kind} 2 0 1 " + " ".join(str(3 * v + 5) for v in row) for kind in cells for row in cells[kind]]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes", "$Elements"]
    lines += [len(rows), *(f"{i + 1} {row}" for i, row in enumerate(rows)), "$EndElements", ""]
    path.write_text("\n".join(map(str, lines)))
    return path


def square(path):
    points, cells = grid()
    return write(path, points, {QUAD: cells})


def read(path, problem=TWO):
    return read_mesh(MPI.COMM_SELF, str(path), problem, 2)


def build(name, folder):
    done = launch.python(RECIPES / f"{name}.py", "--out", folder / f"{name}.msh")
    assert done.returncode == 0, done.stderr
    return shutil.copy(RECIPES / f"{name}.toml", folder)


def solve(path):
    case = read_case(path)
    assert (case.contract, case.market, case.report.at) == (LOAN, MARKET, AT)
    return sl.price(case.contract, case.market, at=AT, **case.numerics)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return build("unstructured", tmp_path_factory.mktemp("mesh"))


@pytest.fixture(scope="module")
def solution(case):
    return solve(case)


def test_the_loan_meets_its_references_on_one_rank_and_on_two(case, solution):
    space = solution.snapshot.space
    assert (
        len(set(np.bincount(space.cells.connectivity[:, :4].ravel())) - {0, 1, 2, 4}) > 1
    )  # it really is unstructured
    assert solution.values == pytest.approx(REFERENCE["expect"]["value"], abs=TOLERANCE)
    [result] = launch.results(launch.command("price", case, "--json", ranks=2))
    assert result["stats"]["ranks"] == 2
    for shared, alone in zip(result["points"], solution.points, strict=True):
        assert shared["value"] == pytest.approx(alone.value, abs=1e-9)
        assert [shared[k] for k in ("delta", "gamma", "theta")] == pytest.approx(
            [alone.delta, alone.gamma, alone.theta], abs=1e-7
        )


def test_the_greeks_are_those_of_an_automatic_mesh(solution):
    at = [*AT, [2.5, 0.1]]
    for found, wanted in zip(solution.evaluate(at), sl.price(LOAN, MARKET, at=at).points, strict=True):
        assert found.exercise == wanted.exercise == (found.at[0] == 2.5)
        assert (found.delta, found.delta2) == pytest.approx((wanted.delta, wanted.delta2), abs=2e-3)
        assert found.gamma == pytest.approx(wanted.gamma, rel=0.05)
        assert found.theta == pytest.approx(wanted.theta, abs=2e-4)


def test_the_boundary_is_one_curve_in_the_right_place(solution):
    levels = np.linspace(0, 0.6, 61)
    found = solution.exercise_boundary(across=levels)
    assert found[:, 1] == pytest.approx(levels)
    # From benchmarks/peers/fd_stock_loan.py. The cells there are 0.025 to 0.07 wide.
    assert found[::20, 0] == pytest.approx([1.8087, 1.1531, 0.5823, 0.1391], abs=0.015)
    assert (np.diff(found[:, 0]) < 0).all()


@pytest.mark.parametrize("name", ["graded", "redemption"])
def test_the_other_recipes_meet_the_references(name, tmp_path):
    solution = solve(build(name, tmp_path))
    assert solution.values == pytest.approx(REFERENCE["expect"]["value"], abs=TOLERANCE)
    # Both are finer at a point of the redemption boundary than far from it.
    widths = solution.snapshot.widths(np.array([[0.5823, 3.5], [0.4, 0.8]]))
    assert widths[0, 0] < 0.035 and widths[0, 1] > 0.1


@pytest.mark.parametrize("quadrature", ["lobatto", "gauss"])
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_a_file_of_the_same_cells_gives_the_built_in_mesh_s_price(degree, quadrature, tmp_path):
    points, cells = grid(np.linspace(0, 2.1, 8), np.linspace(0, 1.2, 6))
    random = np.random.default_rng(degree)
    cells = [np.roll(row, random.integers(4))[:: random.choice([1, -1])] for row in random.permutation(cells)]
    keys = {"at": AT, "degree": degree, "quadrature": quadrature, "steps": 8, "grading": "uniform"}
    found = sl.price(LOAN, MARKET, mesh=write(tmp_path / "a.msh", points, {QUAD: cells}), **keys)
    assert found.values == pytest.approx(
        sl.price(LOAN, MARKET, domain=[2.1, 1.2], cells=[7, 5], **keys).values, abs=1e-9
    )


# Between the nodes of degree 1 the built-in mesh is read by a cubic, so there the two are compared at a node.
@pytest.mark.parametrize(("degree", "spot"), [(1, 0.8), (2, 0.83), (4, 0.83)])
def test_lines_serve_one_state(degree, spot, tmp_path):
    cells = [[i, i + 1][:: (-1) ** i] for i in np.random.default_rng(0).permutation(40).tolist()]
    path = write(tmp_path / "a.msh", np.linspace(0, 4, 41)[:, None], {LINE: cells})
    keys = {"at": [spot, 1.0, 4.0], "degree": degree, "steps": 20, "grading": "uniform"}
    found, wanted = sl.price(PUT, MARKET, mesh=path, **keys), sl.price(PUT, MARKET, domain=4.0, cells=40, **keys)
    assert found.values == pytest.approx(wanted.values, abs=1e-10)
    assert found.exercise_boundary() == pytest.approx(wanted.exercise_boundary(), abs=1e-7)
    assert len(wanted.exercise_boundary()) == 1


def test_extrapolated_sides_on_distorted_cells_keep_a_quadratic(tmp_path):
    def exact(t, x, y):
        return x * x + x * y + 2 * y * y + 3 * (1 - t)

    points, cells = grid(np.linspace(1, 2, 7), np.linspace(1, 2, 7), shake=0.2)
    sides = {"lower": 1.0, "upper": 2.0, "at_lower": sl.Value(exact), "at_upper": sl.Extrapolate()}
    states = [sl.State("x", **sides), sl.State("y", **sides)]
    problem = sl.Problem(states=states, maturity=1.0, payoff=exact, volatility=[1.0, 1.0])
    at, path = np.array([[1.3, 1.9], [2.0, 2.0]]), write(tmp_path / "a.msh", points, {QUAD: cells})
    found = sl.price(problem, at=at, mesh=path, steps=4, quadrature="gauss")
    assert found.values == pytest.approx(exact(0.0, *at.T), abs=1e-8)


@pytest.mark.parametrize("scale", [(0.01, 0.01), (1e9, 1e9), (1e9, 0.01)])
@pytest.mark.parametrize("degree", [1, 3])
def test_points_are_located_to_rounding_at_any_size_and_grading(scale, degree):
    axis = np.append(0, np.geomspace(1e-9, 1, 40))
    points, cells = grid(axis * scale[0], np.linspace(0, scale[1], 12), shake=0.24)
    space = Unstructured(MPI.COMM_SELF, fit(points, cells, FREE), degree)
    reference = np.random.default_rng(1).uniform(size=(2, 5))
    inner, _ = space.cells.quadrature(reference, np.ones(5))
    nodes, found = space.locate(inner)
    assert (
        nodes == np.repeat(space.cells.numbering[space.cells.connectivity[:, space.element.order]], 5, axis=0)
    ).all()
    assert np.abs(found - np.tile(reference, len(cells))).max() < 1e-13
    # The nodes lie on edges, corners and sides, where rounding could lose them.
    nodes, table = space.basis(space.nodes)
    assert (nodes[np.arange(space.size), table.argmax(axis=1)] == np.arange(space.size)).all()
    assert np.abs(table.max(axis=1) - 1).max() < 1e-12
    assert [space.on_side(1, end, space.nodes).sum() for end in (0, 1)] == [40 * degree + 1] * 2
    row = space.row(np.array([0.37 * scale[1]]))
    assert (np.diff(row[0]) > 0).all() and row.shape[1] == pytest.approx(40 * degree + 1, rel=0.3)


def test_a_sampler_s_rows_are_sorted_as_petsc_requires():
    space = Unstructured(MPI.COMM_SELF, fit(*grid(shake=0.2), FREE), 3)
    points = np.random.default_rng(0).uniform(0, 3, (2, 50))
    starts, columns, weights = space.matrix(*space.basis(points)).getValuesCSR()
    assert (np.diff(columns.reshape(50, 16)) > 0).all()
    assert np.add.reduceat(weights * space.nodes[0, columns], starts[:-1]) == pytest.approx(points[0], abs=1e-12)


@pytest.mark.parametrize("point", [[3.001, 1.0], [1.0, math.nan]])
def test_a_point_that_is_not_in_the_mesh_is_not_lost_in_silence(point):
    with pytest.raises(sl.SolveError, match="outside the mesh"):
        Unstructured(MPI.COMM_SELF, fit(*grid()), 1).locate(np.array([point]).T)


SHARED = """
import sys
import numpy as np
import pytest
import stockloan_fem as sl
from stockloan_fem.spaces.unstructured import read_mesh
from stockloan_fem.runtime.backend import MPI

comm = MPI.COMM_WORLD
problem = sl.Problem(states=[sl.State("x"), sl.State("y")], maturity=1, payoff=0, volatility=[1, 1])
for path, cells in zip(sys.argv[1:], (9, 1)):
    space = read_mesh(comm, path if comm.rank == 0 else "only rank 0 reads", problem, 3)
    assert sorted(np.concatenate(comm.allgather(space.cell_ids))) == list(range(cells))
    points = np.random.default_rng(0).uniform(0, 3, (2, 200 * comm.rank))  # none on rank 0
    values = space.nodes[0] ** 2 * space.nodes[1]
    assert space.sample(values, points) == pytest.approx(points[0] ** 2 * points[1], abs=1e-12)
    function = space.function(values, "u")
    x = function.function_space.tabulate_dof_coordinates()
    assert function.x.array == pytest.approx(x[:, 0] ** 2 * x[:, 1], abs=1e-12)
    on_edges = np.hstack(comm.allgather(space.nodes))
    first, second = comm.allgather([*space.locate(on_edges), space.row(np.ones(1))])
    assert all(np.array_equal(a, b) for a, b in zip(first, second))
    with pytest.raises(sl.SolveError):
        space.locate(np.full((2, comm.rank), 9.0))
with pytest.raises(sl.InputError, match="cannot be read"):
    read_mesh(comm, path + ".absent", problem, 2)
"""


def test_ranks_locate_each_other_s_points_and_fail_together(tmp_path):
    meshes = grid(shake=0.2), grid((0, 3), (0, 3))  # the second leaves a rank with no cell
    paths = [write(tmp_path / f"{i}.msh", points, {QUAD: cells}) for i, (points, cells) in enumerate(meshes)]
    done = launch.python("-c", SHARED, *paths, ranks=2)
    assert done.returncode == 0, done.stderr


FORMATS = """
import sys
import gmsh

gmsh.initialize(readConfigFiles=False)
gmsh.model.occ.addRectangle(0, 0, 0, 1, 3)
gmsh.model.occ.synchronize()
for curve, name in enumerate(["s_LOWER", "I_upper", "S upper", "i-lower"], 1):
    gmsh.model.addPhysicalGroup(1, [curve], name=name)
for name in ("domain", "the same again"):
    gmsh.model.addPhysicalGroup(2, [1], name=name)
for key, value in {"RecombineAll": 1, "SubdivisionAlgorithm": 1, "MeshSizeMin": 1}.items():
    gmsh.option.setNumber("Mesh." + key, value)
gmsh.model.mesh.generate(2)
for version in (2.2, 4.1):
    for binary in (0, 1):
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(f"{version}-{binary}.msh")
"""


def test_every_format_gives_the_same_mesh_and_its_groups_turn_it(tmp_path):
    done = launch.python("-c", FORMATS, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    first, *others = [read(path) for path in tmp_path.glob("*.msh")]
    assert len(others) == 3
    for space in others:
        assert space.box.tolist() == first.box.tolist() == [[0, 3], [0, 1]]
        assert np.sort(space.nodes) == pytest.approx(np.sort(first.nodes), abs=1e-14)
    # A binary file with its middle spoilt, and its ending whole.
    data = (tmp_path / "4.1-1.msh").read_bytes()
    start = data.index(b"$Elements") + 42
    (tmp_path / "bad.msh").write_bytes(data[:start] + b"\x7f" * 100 + data[start + 100 :])
    with pytest.raises(sl.InputError, match="is damaged"):
        read(tmp_path / "bad.msh")


def test_sides_that_miss_by_rounding_are_snapped():
    points, cells = grid()
    found = fit(points + np.random.default_rng(0).uniform(-1e-10, 1e-10, points.shape), cells)
    assert found.box[:, 0].tolist() == [0, 0]
    assert [(found.vertices[axis] == end).sum() for axis in (0, 1) for end in found.box[axis]] == [4] * 4


def moved(vertex, place):
    points, cells = grid()
    points[vertex] = place
    return points, cells


def joined(first, second, merge=False):
    points, cells = np.vstack([first[0], second[0]]), np.vstack([first[1], second[1] + len(first[0])])
    if merge:
        points, index = np.unique(points, axis=0, return_inverse=True)
        cells = index[cells]
    return points, cells


@pytest.mark.parametrize(
    ("mesh", "reason"),
    [
        (moved(5, (1.8, 1.8)), r"cell near \(1.7, 1.7\) that is not convex"),
        (moved(5, (1.5, 1.5)), "degenerate"),
        (moved(5, (2.0, 1.0)), "degenerate"),
        (moved(15, (3.2, 3.0)), "not a full rectangle"),
        ((grid()[0], np.delete(grid()[1], 4, axis=0)), "hole.*11% of the area"),
        ((grid()[0], grid()[1][:-1]), "not a full rectangle"),
        ((grid()[0], [*grid()[1], [0, 2, 10, 8]]), "overlap"),
        ((grid()[0], [*grid()[1], [1, 2, 6, 5]]), "overlap"),
        (joined(grid(), grid()), "overlap, 2 layers"),
        (joined(grid(), grid(x=(3, 4))), r"duplicate nodes near \(3, 0\)"),
        (joined(grid(), grid((3, 4), (0, 3)), merge=True), "hanging node"),
        (grid(x=(-1, 1, 2)), "S = -1 to 2, but S lies between 0 and inf"),
        (grid(x=(0, 0.9)), "ends at S = 0.9.* wrong below S = 0.916975"),
        (grid(y=(0, 0.9)), "ends at I = 0.9.* wrong below I = 0.916975"),
    ],
)
def test_a_surface_that_does_not_fit_is_refused(mesh, reason):
    with pytest.raises(sl.InputError, match=reason):
        fit(*mesh)


@pytest.mark.parametrize(
    ("points", "cells", "reason"),
    [
        ([0, 1, 2, 3], [[0, 1], [2, 3]], "a hole"),
        ([0, 1, 2, 3], [[0, 2], [1, 3]], "overlap"),
        ([0, 1, 1, 3], [[0, 1], [2, 3]], "duplicate nodes"),
        ([0, 1, 1, 3], [[0, 1], [1, 2], [2, 3]], "degenerate"),
        ([0, 1], [[0, 1]], "ends at S = 1.* wrong below S = 1"),
        ([1.5, 3], [[0, 1]], "begins at S = 1.5.* wrong above S = 1"),
    ],
)
def test_lines_that_do_not_fit_are_refused(points, cells, reason):
    with pytest.raises(sl.InputError, match=reason):
        fit(points, cells, ONE)


def test_a_side_with_a_given_value_may_come_before_a_kink():
    state = sl.State("x", at_upper=sl.Value(0.0), kinks=[2.0])
    problem = sl.Problem(states=[state], maturity=1.0, payoff=0.0, volatility=1.0)
    assert fit([0, 1], [[0, 1]], problem).box.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("groups", "reason"),
    [
        ({"S_lower": [3, 7, 11, 15]}, "'S_lower' that is not the whole side x = 0"),
        ({"i_lower": [0, 1]}, "'i_lower' that is not the whole side y = 0"),
        ({"S_lower": [0, 4, 8, 12], "S_upper": [12, 13, 14, 15]}, "contradict each other"),
    ],
)
def test_groups_that_contradict_the_geometry_are_refused(groups, reason):
    with pytest.raises(sl.InputError, match=reason):
        fit(*grid(), wall=[5, 6], **groups)


CORNERS = [(0, 0), (2, 0), (2, 2), (0, 2)]


@pytest.mark.parametrize(
    ("points", "cells", "problem", "reason"),
    [
        ([*CORNERS, (3, 1)], {QUAD: [[0, 1, 2, 3]], TRIANGLE: [[1, 4, 2]]}, TWO, "triangles, 1 of its 2.*RecombineAll"),
        ([*CORNERS[:3], (0, 0, 1)], {TETRAHEDRON: [[0, 1, 2, 3]]}, TWO, "three-dimensional"),
        ([(x, y, x) for x, y in CORNERS], {QUAD: [[0, 1, 2, 3]]}, TWO, "plane z = 0"),
        (CORNERS, {LINE: [[0, 1]]}, TWO, "no triangles or quadrilaterals.*physical groups"),
        (CORNERS, {QUAD: [[0, 1, 2, 3]]}, ONE, "the problem has one state"),
        (CORNERS, {LINE: [[0, 2]]}, ONE, "on the x axis"),
        ([*CORNERS, (1, 0), (2.1, 1), (1, 2), (0, 1)], {QUAD8: [range(8)]}, TWO, "order 2.*ElementOrder"),
        (CORNERS, {QUAD: [[0, 1, 2, 9]]}, TWO, "is damaged"),
        ([*CORNERS[:3], (0, math.nan)], {QUAD: [[0, 1, 2, 3]]}, TWO, "is damaged"),
    ],
)
def test_a_file_of_the_wrong_cells_is_refused(points, cells, problem, reason, tmp_path):
    with pytest.raises(sl.InputError, match=f"mesh = '.*a.msh' .*{reason}"):
        read(write(tmp_path / "a.msh", points, cells), problem)


def test_a_file_that_is_missing_or_cut_short_is_refused(tmp_path):
    path = tmp_path / "a.msh"
    for wrong, reason in ((path, "cannot be read"), (tmp_path, "is not a file")):
        with pytest.raises(sl.InputError, match=reason):
            read(wrong)
    whole = square(path).read_text()
    for text, reason in (("", "not a gmsh mesh"), (whole[:-30], "damaged"), (whole.replace("2.2", "3"), "version '3'")):
        path.write_text(text)
        with pytest.raises(sl.InputError, match=reason):
            read(path)


def test_no_script_is_run(tmp_path):
    path, mark = tmp_path / "a.msh", tmp_path / "mark"
    script = f'Printf("ran") > "{mark}";\n'
    path.write_text(script)
    with pytest.raises(sl.InputError, match="not a gmsh mesh"):
        read(path)
    (tmp_path / "a.msh.opt").write_text(script)  # gmsh itself would run this on opening a.msh
    assert read(square(path)).total == 49
    assert not mark.exists()


@pytest.mark.parametrize(
    ("module", "cure"),
    [
        ("raise ModuleNotFoundError('No module named gmsh')", "pip install gmsh"),
        ("raise OSError('libGLU.so.1: cannot open shared object file')", "libGLU.so.1.*apt-get install libglu1-mesa"),
        ("import signal; signal.raise_signal(signal.SIGTERM)", f"ended by signal {signal.SIGTERM.value}"),
    ],
)
def test_a_gmsh_that_does_not_work_is_named(module, cure, tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text(module)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(sl.InputError, match=cure):
        read(square(tmp_path / "a.msh"))


def test_the_command_refuses_once_on_two_ranks(tmp_path):
    points, cells = grid(y=(0, 0.5))
    write(tmp_path / "graded.msh", points, {QUAD: cells})
    done = launch.command("price", shutil.copy(RECIPES / "graded.toml", tmp_path), ranks=2)
    assert done.returncode == 2
    assert done.stderr.count("graded.msh' ends at I = 0.5") == 1 and "Traceback" not in done.stderr
