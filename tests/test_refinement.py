"""How runs to a tolerance spend their cells and steps, and the linear solvers for several diffusing states."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
from scipy import sparse
from scipy.sparse.linalg import spsolve

import stockloan_fem as sl
from stockloan_fem.io.cases.case import build_case
from stockloan_fem.obstacle import linear, multifrontal
from stockloan_fem.obstacle.pivoting import LOWER, STALE
from stockloan_fem.operators.assembly import assembler
from stockloan_fem.planning import method, tuning
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.spaces.grid import Grid
from tests import formulas

LOAN = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3)
MARKET = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
PUT = sl.Option(right="put", strike=10, maturity=0.25, exercise="american")
HESTON = sl.Heston(rate=0.1, reversion_speed=5, level=0.16, volatility=0.9, correlation=0.1)
SPOTS = [(S, v) for v in (0.0625, 0.25) for S in (8, 9, 10, 11, 12)]
REFERENCES = {
    case["name"]: case for case in json.loads(Path(formulas.__file__).with_name("references.json").read_text())
}


def solves(*arguments, **keys):
    """The solution, and the cells and steps of each solve that it took."""
    seen = []
    solution = sl.price(*arguments, **keys, callback=lambda s: s.finished and seen.append((*s.level.cells, s.steps)))
    return solution, seen


def test_a_variance_takes_few_cells_and_its_cut_off_one_coarse_solve():
    solution, seen = solves(PUT, HESTON, at=SPOTS, tolerance=1e-4)
    assert solution.values == pytest.approx(REFERENCES["heston-american"]["expect"]["value"], abs=1e-4)
    assert len(seen) <= 6 and max(in_v for _, in_v, _ in seen) < 16


def test_a_surface_refines_only_the_directions_that_need_it(monkeypatch):
    levels = np.linspace(0, 0.65, 14)
    at = [(S, I) for S in np.linspace(0.1, 2, 20) for I in levels]
    monkeypatch.setattr(tuning, "EXTRA_BESIDE", 1.5)  # too few, so that the first state needs a further level
    solution, seen = solves(LOAN, MARKET, at=at)
    assert set(levels.round(12)) <= set(solution.snapshot.space.axes[1].round(12))
    assert any(seen[-1][direction] == seen[4][direction] for direction in range(3)) and seen[-1] != seen[4]
    assert solution.values[::31] == pytest.approx(sl.price(LOAN, MARKET, at=at[::31], tolerance=1e-6).values, abs=7e-6)


@pytest.mark.parametrize(
    ("I", "S", "volatility", "cap", "tolerance"),
    [(40.6635, 62.8189, 0.3623, 162.6878, 5e-3), (28.58, 48, 0.358, 137.6, 7e-4)],
)
def test_a_corner_across_the_rows_leaves_no_ripples(I, S, volatility, cap, tolerance):
    """With no dividends and the loan rate at the risk-free rate, a capped loan is a call that ends at the cap."""
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 70 - I), ql.EuropeanExercise(formulas.TODAY + 720)
    call = ql.BarrierOption(ql.Barrier.UpOut, cap - I, cap - 70, payoff, exercise)
    call.setPricingEngine(ql.AnalyticBarrierEngine(formulas.process(S, 0, 0, volatility)))
    loan, market = (
        sl.StockLoan(principal=70, loan_rate=0.05, maturity=2, cap=cap),
        sl.BlackScholes(rate=0.05, volatility=volatility),
    )
    assert sl.price(loan, market, at=[(S, I)], tolerance=tolerance).values[0] == pytest.approx(
        call.NPV(), abs=tolerance
    )


@pytest.mark.parametrize("tolerance", [6e-4, 9.5e-4, 1.2e-3])
def test_a_long_wild_loan_starts_fine_enough_for_its_changes_to_be_believed(tolerance):
    reference = REFERENCES["loan-ten-years"]
    case = build_case(reference["case"])
    solution = sl.price(case.contract, case.market, at=case.report.at, tolerance=tolerance)
    assert solution.values == pytest.approx(reference["expect"]["value"], abs=tolerance)


def test_mild_knots_cost_few_steps_and_keep_the_order():
    put = sl.Option(right="put", strike=100, maturity=3, exercise="european")
    curve = sl.BlackScholes(rate=[[k / 4, 0.04 + 0.001 * k] for k in range(1, 13)], volatility=0.4)
    flat = sl.BlackScholes(rate=0.052, volatility=0.4)
    (stepped, seen), (level, plain) = (solves(put, market, at=[100], tolerance=1e-5) for market in (curve, flat))
    assert stepped.values == pytest.approx(level.values, abs=2e-5)
    assert seen[-1][-1] < 1.6 * plain[-1][-1]


@pytest.fixture(scope="module")
def by_fronts():
    return sl.price(PUT, HESTON, at=SPOTS, cells=[44, 20], steps=24).values


def test_fronts_agree_with_a_whole_factorisation(by_fronts):
    whole = sl.price(PUT, HESTON, at=SPOTS, cells=[44, 20], steps=24, petsc_options={"pc_type": "lu"})
    assert whole.values == pytest.approx(by_fronts, abs=1e-9)


def test_a_changed_node_leaves_most_fronts_alone_and_the_answer_right():
    stepper = sl.start(PUT, HESTON, at=SPOTS, cells=[32, 16], steps=20)
    stepper.step()
    system = stepper.equation.system
    (starts, columns, entries), size = system.rows, len(system.active)
    tree = multifrontal.dissect(system.blocks, starts, columns)
    pivots = [tree.indices[first:][:count] for first, count in zip(tree.index_starts, tree.pivots)]
    assert sorted(np.concatenate(pivots)) == list(range(65 * 33))
    held, factored, store = np.zeros(size, np.int8), np.full(size, STALE, np.int8), np.empty(tree.front_starts[-1])
    multifrontal._factor(tree, entries, held, store, factored)
    node = pivots[len(pivots) // 3][0]
    held[node] = LOWER

    # Given entries that are not numbers, exactly those fronts that are factored again take them up.
    marked = store.copy()
    multifrontal._factor(tree, np.full_like(entries, np.nan), held, marked, factored.copy())
    again = np.add.reduceat(np.isnan(marked), tree.front_starts[:-1]).astype(bool)
    assert again[len(pivots) // 3] and again.sum() <= 12 and len(again) > 500

    multifrontal._factor(tree, entries, held, store, factored)
    rhs = np.random.default_rng(0).random(size)
    found = rhs.copy()
    multifrontal._substitute(tree, store, factored, rhs.copy(), np.empty(size), found)
    matrix = sparse.diags_array(1.0 * (held == 0)) @ sparse.csr_array((entries, columns, starts))
    assert found == pytest.approx(spsolve(matrix + sparse.diags_array(1.0 * (held != 0)), rhs), rel=1e-8)


def test_old_factors_precondition_a_shared_matrix(by_fronts, monkeypatch):
    monkeypatch.setattr(method, "LARGEST_BLOCK", 0)
    factored, plain, corrected, correct = [], linear.ReducedSolver._solve, [], linear.ReducedSolver.correct
    monkeypatch.setattr(linear.ReducedSolver, "correct", lambda *given: corrected.append(1) or correct(*given))
    monkeypatch.setattr(linear.ReducedSolver, "_solve", lambda self: factored.append(1) or plain(self))
    solution = sl.price(PUT, HESTON, at=SPOTS, cells=[44, 20], steps=24)
    assert solution.values == pytest.approx(by_fronts, abs=1e-9)
    assert len(factored) < 0.8 * len(corrected)


def test_a_large_system_is_iterated_with_counts_that_grow_slowly(by_fronts, monkeypatch):
    monkeypatch.setattr(method, "LARGEST_BLOCK", 0)
    monkeypatch.setattr(method, "LARGEST_FACTORED", (0, 0, 0))
    counts, plain = [], linear.ReducedSolver._solve
    monkeypatch.setattr(
        linear.ReducedSolver, "_solve", lambda s: plain(s) or counts.append(s._solver.getIterationNumber())
    )
    sl.price(PUT, HESTON, at=SPOTS, cells=[22, 10], steps=12)
    coarse = max(counts)
    assert sl.price(PUT, HESTON, at=SPOTS, cells=[44, 20], steps=24).values == pytest.approx(by_fronts, abs=1e-8)
    assert 1 < coarse and max(counts) < 1.7 * coarse


@pytest.mark.parametrize("quadrature", ["lobatto", "gauss"])
@pytest.mark.parametrize("dim", [1, 2])
def test_a_rectangle_s_matrix_from_the_unit_cell_s_is_that_of_quadrature(dim, quadrature):
    rng = np.random.default_rng(0)
    cells = Grid(MPI.COMM_SELF, [np.cumsum(rng.random(5)) * 10**k for k in range(dim)], 3).cells
    coefficients = rng.random((len(cells.connectivity), 3 * dim, cells.connectivity.shape[1]))
    matrices = assembler(cells.element, quadrature).matrices
    by_quadrature = matrices(dataclasses.replace(cells, rectangular=False), coefficients)
    assert cells.rectangular and matrices(cells, coefficients) == pytest.approx(by_quadrature, rel=1e-11, abs=1e-11)
