"""Result folders, the ParaView files as VTK reads them, and the plots."""

import csv
import dataclasses
import json
import os
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

import stockloan_fem as sl
from stockloan_fem import cli
from stockloan_fem.cli import price
from stockloan_fem.io.cases.case import read_case
from stockloan_fem.io.results import folder, plots
from stockloan_fem.runtime import files
from tests.launch import EXAMPLES, as_toml, command, python, results

MARKET = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
PUT = sl.Option(right="put", strike=100.0, maturity=1.0, exercise="american")
CASES = {
    "put": {
        "contract": {"type": "option", "right": "put", "strike": 100.0, "maturity": 1.0, "exercise": "american"},
        "market": {"model": "black-scholes", "rate": 0.05, "volatility": 0.4},
        "numerics": {"cells": [40], "steps": 20, "degree": 3},
        "report": {"at": [90.0, 100.0], "dates": [0.5]},
    },
    "loan": {
        "contract": {"type": "stock-loan", "principal": 0.7, "loan_rate": 0.09, "maturity": 3.0},
        "market": {"model": "black-scholes", "rate": 0.05, "dividend_yield": 0.03, "volatility": 0.4},
        "numerics": {"cells": [14, 6], "steps": 10, "degree": 4},
        "report": {"at": [[0.7, 0.0]], "dates": [2.0]},
    },
}


def case_file(place, name, **tables):
    path = place / f"{name}.toml"
    path.write_text(as_toml(CASES[name] | tables))
    return path


def priced(path):
    case = read_case(path)
    return sl.price(case.contract, case.market, at=case.report.at, greeks=case.report.greeks, **case.numerics)


def run(*arguments):
    return cli.main(["price", *map(str, arguments)])


def contents(place):
    return {path.relative_to(place).as_posix(): path.read_bytes() for path in place.rglob("*") if path.is_file()}


@pytest.fixture
def quick(monkeypatch):
    """Drawing takes most of the time of a small case."""
    monkeypatch.setattr(plots, "_draws", lambda solution: False)
    monkeypatch.setattr(plots, "as_png", lambda figure: b"")


@pytest.fixture(scope="module")
def put():
    return sl.price(PUT, MARKET, at=[90.0, 100.0], cells=[40], steps=20)


def as_vtk_shows(place, within=(0.1, 0.9)):
    """For each date: points inside every cell, and the fields there by VTK's own interpolation."""
    shown, random = {}, np.random.default_rng(0)
    for entry in ElementTree.parse(place / "solution.pvd").iter("DataSet"):
        reader = vtkXMLPUnstructuredGridReader()
        reader.SetFileName(str(place / entry.get("file")))
        reader.Update()
        grid, rows = reader.GetOutput(), []
        fields = np.array([vtk_to_numpy(grid.GetPointData().GetArray(name)) for name in ("value", "multiplier")])
        for number in range(grid.GetNumberOfCells()):
            cell = grid.GetCell(number)
            x, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
            cell.EvaluateLocation(reference(0), random.uniform(*within, 3).tolist(), x, weights)
            rows.append([*x, *fields[:, [cell.GetPointId(i) for i in range(len(weights))]] @ weights])
        shown[float(entry.get("timestep"))] = np.array(rows)
    return shown


def by_dolfinx(function, x):
    from dolfinx import geometry

    mesh = function.function_space.mesh
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, mesh.topology.dim), x)
    cells = geometry.compute_colliding_cells(mesh, near, x)
    return function.eval(x, cells.array[cells.offsets[:-1]]).ravel()


def assert_vtk_shows(place, solution, dates):
    shown = as_vtk_shows(place)
    assert list(shown) == dates
    for t, rows in shown.items():
        x, later = rows[:, :3].copy(), solution.at_time(t)
        assert len(rows) == np.prod(solution.stats["cells"])
        assert rows[:, 3] == pytest.approx(by_dolfinx(later.function, x), rel=1e-7, abs=1e-8)
        assert rows[:, 4] == pytest.approx(by_dolfinx(later.multiplier, x), rel=1e-6, abs=1e-6)
        assert rows[:, 4].max() > 0


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("name", CASES)
def test_vtk_shows_the_right_values_inside_cells(tmp_path, quick, name, degree):
    solution = priced(case_file(tmp_path, name, numerics=CASES[name]["numerics"] | {"degree": degree}))
    solution.save(tmp_path / "out", dates=[0.75, 0.0, 0.25])
    assert_vtk_shows(tmp_path / "out", solution, [0.0, 0.25, 0.75])


@pytest.mark.parametrize("degree", [2, 3])
def test_three_states_are_saved_as_hexahedra(tmp_path, quick, degree):
    solution = loan_under_heston(degree)
    solution.save(tmp_path, dates=[1.0])
    assert_vtk_shows(tmp_path, solution, [0.0, 1.0])
    result = sl.load(tmp_path)
    assert result.points == solution.points == priced(tmp_path / "case.toml").points
    assert result.states == ["S", "I", "v"] and set(result.exercise_history()[:, 3]) == {0.16}


def loan_under_heston(degree):
    heston = sl.Heston(rate=0.05, dividend_yield=0.03, reversion_speed=2, level=0.16, volatility=0.5, correlation=-0.6)
    loan = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3.0)
    return sl.price(loan, heston, at=[(0.7, 0.1, 0.16)], cells=[8, 3, 2], steps=4, degree=degree)


def test_three_states_are_drawn_in_sections_through_the_first_point():
    solution = loan_under_heston(2)
    curve, *maps = solution.plot().axes[:3]
    assert [panel.get_title().removeprefix("Value at t = 0, ") for panel in (curve, *maps)] == [
        *("I = 0.1, v = 0.16", "v = 0.16", "I = 0.1")
    ]
    S, values = curve.lines[0].get_data()
    assert values == pytest.approx(solution.value([(x, 0.1, 0.16) for x in S]))
    assert [panel.lines[-1].get_xydata().tolist() for panel in maps] == [[[0.7, 0.1]], [[0.7, 0.16]]]


def test_jumps_and_regimes_are_saved_so_that_they_price_again(tmp_path, quick):
    market = sl.RegimeSwitching(
        rate=[[[0.5, 0.02], [1.0, 0.04]], 0.05],
        volatility=[0.2, {"model": "cev", "volatility": 4.0, "elasticity": 0.5}],
        switching_rates=[[0, 1], [2, 0]],
        regime=2,
        jumps={"law": "lognormal", "intensity": 0.5, "mean": -0.2, "deviation": 0.3},
    )
    solution = sl.price(PUT, market, at=[90.0], cells=[20], steps=10)
    solution.save(tmp_path, dates=[0.25])
    assert_vtk_shows(tmp_path, solution, [0.0, 0.25])
    assert sl.load(tmp_path).points == solution.points == priced(tmp_path / "case.toml").points
    assert np.array_equal(sl.load(tmp_path).exercise_history(), solution.exercise_history())


def test_a_dolfinx_mesh_of_triangles_is_saved_with_its_result(tmp_path, quick):
    from dolfinx import mesh
    from mpi4py import MPI

    loan, keys = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3.0), {"steps": 6, "degree": 3}
    triangles = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (2.5, 1.0)], (6, 3))
    solution = sl.price(loan, MARKET, at=[(0.7, 0.0)], mesh=triangles, **keys)
    solution.save(tmp_path)
    rows = as_vtk_shows(tmp_path, within=(0.1, 0.45))[0.0]
    assert len(rows) == 36
    assert rows[:, 3] == pytest.approx(by_dolfinx(solution.function, rows[:, :3].copy()), abs=1e-9)
    assert priced(tmp_path / "case.toml").values == pytest.approx(solution.values, abs=1e-12)


def test_two_ranks_write_the_same_results_though_one_may_own_no_cell(tmp_path):
    paths = [case_file(tmp_path, name) for name in CASES]
    printed = results(command("price", *paths, "--json", "--out", tmp_path / "out", ranks=2))
    for path, line, pieces in zip(paths, printed, (1, 2)):
        place, solution = tmp_path / "out" / path.stem, priced(path)
        assert len(list(place.glob("paraview/date-0-*.vtu"))) == pieces
        assert_vtk_shows(place, solution, [0.0, *CASES[path.stem]["report"]["dates"]])
        result = sl.load(place)
        assert result.values.tolist() == [point["value"] for point in line["points"]]
        levels = np.unique(result.exercise_history()[:, 2])[:2] if pieces == 2 else None
        rows = result.exercise_history()
        rows = rows if levels is None else rows[np.isin(rows[:, 2], levels)]
        assert rows == pytest.approx(solution.exercise_history(across=levels), abs=1e-6)
        for name in ("surface", "boundary", "greeks"):
            assert (place / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("coordinate", ["log", "bounded"])
def test_paraview_coordinates_are_the_states(tmp_path, quick, coordinate):
    domain = [[10.0, 500.0]] if coordinate == "log" else [np.inf]
    put = sl.Option(right="put", strike=1.0 if coordinate == "bounded" else 100.0, maturity=1.0, exercise="european")
    keys = {"coordinate": coordinate, "domain": domain, "cells": [80], "steps": 20, "degree": 4, "grading": "uniform"}
    solution = sl.price(put, MARKET, at=[put.strike], **keys)
    solution.save(tmp_path)
    rows = as_vtk_shows(tmp_path)[0.0]
    assert 4 * put.strike < rows[:, 0].max() < 1e4
    assert rows[:, 3] == pytest.approx(solution.value(rows[:, 0]), abs=1e-6 * put.strike)


def test_paraview_shows_the_value_before_a_dates_events_as_prices_do(tmp_path, quick):
    solution = priced(EXAMPLES / "bermudan-call.toml")
    solution.save(tmp_path, dates=[0.5, 1.0])
    shown = as_vtk_shows(tmp_path)
    for t in (0.5, 1.0):
        rows = shown[t][(shown[t][:, 0] > 50) & (shown[t][:, 0] < 200)]
        assert np.median(np.abs(rows[:, 3] - solution.value(rows[:, 0], t))) < 1e-3  # the dividend is 7


def test_results_load_back_and_their_case_prices_again(tmp_path, quick):
    path = tmp_path / "put.toml"
    path.write_text((EXAMPLES / "american-put.toml").read_text())
    assert run(path, "--out", tmp_path / "out") == 0
    result, solution = sl.load(tmp_path / "out"), priced(path)
    assert result.points == solution.points == priced(tmp_path / "out" / "case.toml").points
    assert str(result).splitlines()[:-1] == str(solution).splitlines()[:-1]
    assert result.missed is None and result.versions["stockloan-fem"] == sl.__version__
    assert result.case["numerics"]["tolerance"] == pytest.approx(1e-3)
    assert np.array_equal(result.exercise_history(), solution.exercise_history())
    with (tmp_path / "out" / "prices.csv").open() as file:
        for row, point in zip(csv.DictReader(file), solution.points, strict=True):
            assert [float(row[key]) for key in ("S", "value", "vega")] == [point.at, point.value, point.vega]


@pytest.mark.parametrize("name", ["convertible-bond", "perpetual-loan", "bermudan-call", "bond-option"])
def test_both_boundaries_and_the_case_of_other_contracts(tmp_path, quick, name):
    solution = priced(EXAMPLES / f"{name}.toml")
    solution.save(tmp_path)
    assert priced(tmp_path / "case.toml").points == solution.points
    found = [sl.load(tmp_path).exercise_history(side) for side in ("lower", "upper")]
    assert np.array_equal(found[0], solution.exercise_history())
    assert np.array_equal(found[1], solution.exercise_history(obstacle="upper"))
    assert len(found[name == "convertible-bond"])


def test_loading_starts_neither_mpi_nor_petsc(tmp_path, quick, put):
    put.save(tmp_path)
    script = "import sys, stockloan_fem as sl; print(sl.load(sys.argv[1]).values[0], *sys.modules)"
    value, *modules = python("-c", script, tmp_path).stdout.split()
    assert float(value) == put.values[0]
    assert not {"mpi4py", "petsc4py", "dolfinx", "matplotlib"} & set(modules)


def test_a_users_problem_is_recorded_as_far_as_it_can_be(tmp_path, quick):
    def payoff(t, x):
        return np.maximum(1 - x, 0)

    problem = sl.Problem(
        states=[sl.State("x", kinks=[1.0], at_upper=sl.Value(0.0))],
        maturity=2.0,
        payoff=payoff,
        volatility=lambda t, x: 0.2 * x,
    )
    solution = sl.price(problem, at=[1.0], cells=[20], steps=5)
    solution.save(tmp_path)
    result = sl.load(tmp_path)
    assert result.points == solution.points and not result.exercise_history().size
    record = result.case["problem"]
    assert (record["maturity"], record["states"][0]["kinks"]) == (2.0, [1.0]) and "payoff" in record["payoff"]
    assert run(tmp_path / "case.toml") == 2


def test_a_missed_tolerance_is_recorded(tmp_path, quick):
    path = case_file(tmp_path, "put", numerics={"tolerance": 1e-9, "time_limit": 1e-6})
    assert run(path, "--out", tmp_path / "out") == 1
    result = sl.load(tmp_path / "out")
    assert "time_limit" in result.missed and result.stats["converged"] is False
    assert next(csv.DictReader((tmp_path / "out" / "prices.csv").read_text().splitlines()))["converged"] == "false"


def test_newer_damaged_and_missing_results_are_refused(tmp_path, quick, put):
    put.save(tmp_path / "a")
    path = tmp_path / "a" / "result.json"
    text = path.read_text()
    path.write_text(json.dumps(json.loads(text) | {"version": 2}))
    for attempt in (lambda: sl.load(path.parent), lambda: put.save(path.parent, overwrite=True)):
        with pytest.raises(sl.InputError, match="format version 2.*upgrade"):
            attempt()
    path.write_text(text[:200])
    with pytest.raises(sl.InputError, match="damaged"):
        sl.load(path.parent)
    with pytest.raises(sl.InputError, match="one case's folder"):
        sl.load(tmp_path)


def test_what_is_in_the_way_is_refused_before_the_solve(tmp_path, quick, put, monkeypatch, capsys):
    put.save(tmp_path / "earlier")
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "prices.csv").write_text("mine")
    path = case_file(tmp_path, "put")
    before = contents(tmp_path)
    monkeypatch.setattr(price, "solve", lambda *_: pytest.fail("solved"))
    for flags, words in (
        ([tmp_path / "earlier"], "--overwrite"),
        ([tmp_path / "mine", "--overwrite"], "did not write it"),
        ([path / "below-a-file"], "cannot be written"),
        ([path], "cannot be written"),
    ):
        assert run(path, "--out", *flags) == 2
        assert words in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_overwriting_removes_our_files_and_no_others(tmp_path, quick, put):
    out = tmp_path / "out"
    put.save(out, dates=[0.5])
    mine = [out / "notes.txt", out / "paraview" / "view.pvsm", out / "mesh.msh", tmp_path / "outside"]
    for path in mine:
        path.write_text("mine")
    summary = json.loads((out / "result.json").read_text())
    (out / "result.json").write_text(json.dumps(summary | {"files": [*summary["files"], "../outside", "notes.txt"]}))
    put.save(out, overwrite=True)
    assert [path.read_text() for path in mine] == ["mine"] * 4
    assert sl.load(out).dates == [0.0] and not list(out.glob("paraview/date-1*"))


def test_a_failed_write_leaves_the_earlier_results_and_prints_the_price(tmp_path, quick, put, monkeypatch, capsys):
    out, write = tmp_path / "out", files.write
    put.save(out)
    before = contents(out)
    monkeypatch.setattr(files, "write", lambda to, *data: write(Path("/dev/full") if "csv" in to.name else to, *data))
    assert run(case_file(tmp_path, "put"), "--out", out, "--overwrite", "--json") == 1
    printed = capsys.readouterr()
    assert "No space left" in printed.err and len(json.loads(printed.out)["points"]) == 2
    assert contents(out) == before


def test_an_interrupted_replacement_is_no_result_and_blocks_nothing(tmp_path, quick, put, monkeypatch):
    put.save(tmp_path, dates=[0.5])
    replace = os.replace

    def interrupted(source, target):
        if str(target).endswith("boundary.csv"):
            raise KeyboardInterrupt
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(folder.os, "replace", interrupted)
        put.save(tmp_path, overwrite=True)
    with pytest.raises(sl.InputError, match="cannot be read"):
        sl.load(tmp_path)
    put.save(tmp_path)
    assert set(contents(tmp_path)) == {"result.json", *json.loads((tmp_path / "result.json").read_text())["files"]}


def test_cases_of_one_name_get_their_own_folders(tmp_path, quick):
    (tmp_path / "other").mkdir()
    paths = case_file(tmp_path, "put"), case_file(tmp_path / "other", "put", report={"at": [80.0]})
    assert run(*paths, "--out", tmp_path / "out") == 0
    found = [tomllib.loads((tmp_path / "out" / name / "case.toml").read_text()) for name in ("put", "put-2")]
    assert [case["report"]["at"] for case in found] == [[90.0, 100.0], [80.0]]


def test_a_solution_draws_its_value_and_exercise_region(put):
    (axes,) = put.plot().axes
    x, value = axes.lines[0].get_data()
    assert x[0] < put.exercise_boundary()[0] < 100 < x[-1] < 250 < put.stats["domain"][0][1]
    assert value == pytest.approx(put.value(x))
    assert axes.lines[1].get_ydata() == pytest.approx(np.maximum(100 - x, 0))
    exercised = [point.at for point in put.evaluate(x) if point.exercise]
    assert axes.collections[0].get_paths()[0].vertices[:, 0].max() == max(exercised)
    assert put.at_time(1.0).plot(axes) is axes.figure


def test_a_study_draws_its_differences():
    study = sl.converge(PUT, MARKET, at=[100.0], levels=3)
    assert study.plot().axes[0].lines[0].get_ydata() == pytest.approx(np.abs(study.differences[1:, 0]))


def test_drawing_needs_no_display_and_no_home(tmp_path):
    (tmp_path / "file").touch()  # no folder can be made below a file, even by root
    kept = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "MPL", "DISPLAY"))}
    script = "from stockloan_fem.io.results import plots; print(plots.as_png(plots._figure(None, 1)[0])[1:4])"
    done = python("-c", script, env=kept | {"HOME": str(tmp_path / "file" / "home"), "TMPDIR": str(tmp_path)})
    assert (done.stdout, done.stderr) == ("b'PNG'\n", "")


@pytest.mark.parametrize("exercise, label", [("american", "exercise value"), ("european", "payoff at maturity")])
def test_the_dashed_line_is_named_for_what_it_shows(exercise, label):
    option = sl.Option(right="put", strike=100.0, maturity=1.0, exercise=exercise)
    figure = sl.price(option, MARKET, at=[100.0], cells=[20], steps=8).plot()
    assert [line.get_label() for line in figure.axes[0].lines if line.get_linestyle() == "--"] == [label]


def test_error_estimates_are_flat_columns_and_are_loaded(tmp_path, quick):
    solution, errors = sl.price(PUT, MARKET, at=[90.0, 100.0], cells=[20], steps=8), {"delta": 1e-3, "theta": 2e-3}
    solution.points = [
        dataclasses.replace(point, greek_errors=errors, boundary=edge, boundary_error=edge and 0.5)
        for point, edge in zip(solution.points, (60.0, None))
    ]
    solution.save(tmp_path)
    assert sl.load(tmp_path).points == solution.points
    header, *rows = (line.split(",") for line in (tmp_path / "prices.csv").read_text().splitlines())
    assert header[-5:] == ["converged", "delta_error", "theta_error", "boundary", "boundary_error"]
    assert [row[-4:] for row in rows] == [["0.001", "0.002", "60.0", "0.5"], ["0.001", "0.002", "", ""]]
