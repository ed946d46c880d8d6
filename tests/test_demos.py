"""The demos' numbers, against the papers and independent values, and their pictures."""

import importlib
import re
import sys

import numpy as np
import pytest
from matplotlib.image import imread
from pytest import approx

from tests.launch import ROOT, python

DEMOS = ROOT / "demos"


def demo(name):
    """Import a demo as running it would, with its own folder on the path."""
    sys.path.insert(0, str(DEMOS))
    try:
        return importlib.import_module(name)
    finally:
        sys.path.remove(str(DEMOS))


def drawn(folder):
    """The names of the pictures, none of which may be without colour."""
    for path in folder.glob("*.png"):
        assert (np.ptp(imread(path)[..., :3], axis=2) > 0.2).mean() > 1e-3, path.name
    return sorted(path.stem for path in folder.glob("*.png"))


def test_first_loan_prints_six_right_decimals_once_on_two_ranks(tmp_path):
    done = python(DEMOS / "first_loan.py", tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    # From benchmarks/peers/fd_stock_loan.py, extrapolated, good to 2e-8.
    assert re.findall(r"^(\d\.\d\d)  (\d\.\d\d)  (\S+)", done.stdout, re.MULTILINE) == [
        ("0.50", "0.00", "0.060971"),
        ("0.70", "0.00", "0.156702"),
        ("1.00", "0.00", "0.364268"),
        ("1.40", "0.00", "0.711948"),
        ("0.50", "0.20", "0.106173"),
        ("0.35", "0.35", "0.068947"),
    ]
    assert drawn(tmp_path) == ["first_loan"]


def test_loan_paper_values_and_boundary_on_the_papers_mesh():
    paper = demo("stock_loan_paper")
    solution = paper.solve(0.05, **paper.PAPER)
    assert solution.stats["unknowns"] == 16641
    assert solution.values[:2] == approx([0.15670203, 0.71194767], abs=2e-6)
    # A quarter of the distance between nodes.
    assert paper.boundary(solution, 0.0) == approx(paper.BOUNDARY[0.0], abs=4e-3)
    surface = paper.surface(solution, 0.05)
    S, I = surface.grid
    assert surface.exercised[I > 0.72].all() and not surface.exercised[S + I < 0.68].any()
    assert surface.value[surface.exercised] == approx((S + I - 0.7)[surface.exercised], abs=1e-9)


@pytest.mark.parametrize(("rate", "true", "cost"), [(0.09, 0.74628967, 3.0e-3), (0.13, 0.80891602, 2.2e-3)])
def test_loan_paper_never_redeems_at_high_rates_and_its_domain_is_too_small(rate, true, cost):
    paper = demo("stock_loan_paper")
    solution = paper.solve(rate, **paper.PAPER | {"steps": 300})
    assert not paper.surface(solution, rate).exercised.any()
    assert solution.values[1] - true == approx(cost, abs=1e-4)


def test_loan_paper_boundaries_and_velocities(tmp_path):
    paper = demo("stock_loan_paper")
    solution = paper.solve(0.05, tolerance=1e-6)
    for time, known in paper.BOUNDARY.items():
        assert paper.boundary(solution, time) == approx(known, abs=6e-4)
    boundaries = paper.boundaries(solution)
    for I, S in list(boundaries.curves.values())[:3]:
        assert len(I) == 100 and (np.diff(S) < 0).all()
    outwards, inwards = paper.velocity(0.05, 0.4), paper.velocity(0.13, 0.1)
    assert np.array(outwards.vectors)[:, -1, -1] == approx([0.14 * 2.1, -0.08 * 2.1])
    assert (inwards.vectors[0][:, -1] < 0).all()
    paper.save(tmp_path, "loan", {"arrows": [outwards, inwards], "boundaries": [boundaries]})
    assert drawn(tmp_path) == ["loan_arrows", "loan_boundaries"]


def test_loan_paper_boundary_at_maturity_is_the_debt_less_the_dividends():
    paper = demo("stock_loan_paper")
    I, S = paper.boundaries(paper.solve(0.05, tolerance=1e-4)).curves["τ = 0 (t = 3)"]
    assert np.abs(S + I - 0.7 * np.exp(0.27)).max() < 1e-6


def test_convertible_results_and_closed_form():
    report = demo("convertible_bond_report")
    # Independent finite differences; the report has 199.887, 228.7233 and 219.9828.
    assert report.headline() == approx([199.88685851, 228.72338495, 219.98283485], abs=5e-5)
    S, computed = report.curve(report.BOND, report.LOGNORMAL, 300)
    assert computed[1:] == approx(report.closed_form(S[1:]), abs=5e-3)


def test_convertible_tables():
    report = demo("convertible_bond_report")
    found = np.array([report.by_differences(cells) for cells in (80, 160, 320, 640)])
    changes = np.diff(found, axis=0)
    assert np.log2(changes[:-1] / changes[1:]) == approx(2, abs=0.1)
    assert found[-1] == approx([report.TABLE_1[5], report.TABLE_4[5]], abs=1e-3)
    assert found[-1] + changes[-1] / 3 == approx([199.88685851, 228.72338495], abs=3e-5)
    assert report.on_domain(3) == approx(report.TABLE_3[3], abs=5e-4)
    assert report.on_domain(6) == approx(report.on_domain(5), abs=1e-9)
    assert report.by_penalty(988) == approx(report.TABLE_6[988], abs=5e-5)


def test_convertible_figures(tmp_path):
    report = demo("convertible_bond_report")
    figures = report.figures()
    error = figures["figure2"][0].curves["all meshes"][1]
    for i in (9, 14, 19, 24):  # the error dips where the payoff's kink is a node
        assert error[i] < min(error[i - 1], error[i + 1])
    S, value = figures["figure5"][0].curves["callable bond"]
    assert value[S > 115] == approx(2 * S[S > 115]) and value[S < 115].max() < 230
    for panel in figures["figure6"]:
        assert (np.diff([value[0] for _, value in panel.curves.values()]) < 0).all()
    for grading in ("uniform", "graded"):
        assert np.abs(figures["figure7"][0].curves[grading][0] - 1.2654).min() < 1e-12
    report.save(tmp_path, "bond", figures)
    assert drawn(tmp_path) == [f"bond_figure{n}" for n in range(1, 8)]


@pytest.mark.parametrize("number", range(1, 11))
def test_cir_table_is_matched_and_lies_below_the_american_price(number):
    paper = demo("cir_bond_option_paper")
    case = paper.read_tables()[number]
    assert len(case.published) == 5
    for cells in (min(case.published), max(case.published)):
        assert paper.reproduced(case, cells) == approx(case.published[cells], abs=1e-8, rel=0)
    frozen = paper.frozen_problem(case.market).lower(0.0, case.rates)
    assert (case.published[cells] < frozen - 0.03).all() and (frozen < paper.american(case)).all()


def test_cir_american_prices_and_figure(tmp_path):
    paper = demo("cir_bond_option_paper")
    tables = paper.read_tables()
    assert [paper.american(tables[n])[0] for n in (1, 2)] == approx([56.863370, 36.916230], abs=1e-6)
    surface, curves = paper.panels(tables[2], 400)
    assert surface.grid[1][[0, -1], 0] == approx([0, 1]) and surface.exercised[-1, 50] and not surface.exercised[-1, 5]
    frozen, true, payoff = (curve[1] for curve in curves.curves.values())
    assert (payoff <= frozen + 1e-9).all() and (frozen[1:] < true[1:]).all()
    paper.save(tmp_path, "cir", {"figure": [surface, curves]})
    assert drawn(tmp_path) == ["cir_figure"]


def test_option_paper_table_and_corrections():
    paper = demo("american_option_paper")
    no_dividend = demo("common").european_call(80, 80, 1, 0.25, 0.6, 0)
    assert no_dividend == approx(27.0115, abs=5e-5)
    for case, true in zip(paper.CASES.values(), [1.315508, 1.647521, no_dividend], strict=True):
        assert paper.refined(*case).values[0] == approx(true, abs=3e-6)
        coarse, fine = (true - paper.by_psor(*case, cells).values[0] for cells in (200, 400))
        assert coarse / fine == approx(4, abs=0.15)
    assert paper.by_psor(*case, 800).values[0] == approx(paper.TABLE_1[800], abs=2e-4)
    explicit, middle, implicit = paper.schemes().values()
    assert implicit < middle < explicit and middle == approx((explicit + implicit) / 2, abs=1e-4)
    assert paper.refined_boundary() == approx(178.82, abs=0.03)


def test_option_paper_figures():
    paper = demo("american_option_paper")
    for option, sign in ((paper.CALL, 1), (paper.PUT, -1)):
        # The curves are held to the payoff, and the nodes are not.
        raw = paper.by_psor(option, paper.MARKET, 200).function
        S = np.exp(raw.function_space.tabulate_dof_coordinates()[:, 0])
        shown = (S >= 0.02 * option.strike) & (S <= 2.6 * option.strike)
        assert (raw.x.array >= np.maximum(sign * (S - option.strike), 0) - 1e-6)[shown].all()
    figures = paper.figures()
    for name in ("figure1", "figure2", "figure3"):
        american, european, payoff = (figures[name][0].curves[key][1] for key in ("American", "European", "payoff"))
        assert (american >= european - 1e-6).all() and (european < payoff - 1).any()
    edges = {name: panels[0].curves["exercise boundary"][0] for name, panels in figures.items()}
    assert edges["figure3"] == approx([178.82], abs=0.3)
    for name, way in (("figure4", 1), ("figure5", -1), ("figure6", 1)):
        assert np.sign(np.diff(edges[name])).tolist() == [way] * 3


def test_notes_treatments_against_the_closed_form(tmp_path, capsys):
    notes = demo("valuation_notes")
    assert notes.exact([1.0])[0] == approx(0.14231255, abs=1e-8)
    near = [notes.cut_error(side, 1.5)[0] for side in notes.SIDES.values()]
    assert near[0] < -1e-4 and 1e-4 < near[1] < near[2] < 1e-3
    assert [notes.cut_error(side, 3.0)[0] for side in notes.SIDES.values()] == approx([0] * 3, abs=2e-6)
    coarse, fine = notes.bounded_error(200), notes.bounded_error(400)
    assert abs(fine) < 2e-5 and coarse / fine == approx(4, abs=0.1)
    assert abs(notes.quadratic_error()) < 1e-8
    notes.main(tmp_path)
    assert f"{fine:.1e}" in capsys.readouterr().out
    assert drawn(tmp_path) == ["valuation_notes_bounded", "valuation_notes_sides"]
