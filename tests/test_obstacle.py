import numpy as np
import pytest

import stockloan_fem as sl
from stockloan_fem.obstacle.active_set import ActiveSet
from stockloan_fem.runtime.backend import PETSc
from stockloan_fem.spaces.space import Blocks

PUT = sl.Option(right="put", strike=100, maturity=0.5, exercise="american"), sl.BlackScholes(rate=0.1, volatility=0.3)
CALLABLE = (
    sl.ConvertibleBond(
        face=190, conversion_ratio=2, maturity=3, conversion="american", coupon=0.4, call_price=230, call_until=1.2654
    ),
    sl.MeanRevertingCEV(rate=0.0043, reversion_speed=1 / 12, level=95.24, volatility=17.1, elasticity=0.142),
)
LOAN = (
    sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3),
    sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4),
)
CASES = {
    "put": (PUT, {"at": [85, 100], "cells": 40, "steps": 60}),
    "callable": (CALLABLE, {"at": [45, 95, 112], "cells": 40, "steps": 100}),
    "loan": (LOAN, {"at": [(0.7, 0), (1.4, 0.1)], "cells": [20, 8], "steps": 60}),
    "paper's loan": (
        LOAN,
        {"at": [(0.7, 0)], "cells": [16, 16], "steps": 60, "domain": [2.1, 2.1], "grading": "uniform"},
    ),
}


class VINewton:
    """PETSc's reduced-space Newton method for variational inequalities, plugged in as a user would."""

    def solve(self, system):
        def residual(snes, x, out):
            system.matrix.mult(x, out)
            out.axpy(-1, system.rhs)

        snes, lower, upper = PETSc.SNES().create(system.matrix.comm), system.lower.copy(), system.upper.copy()
        lower.array[:], upper.array[:] = (
            np.maximum(lower.array, PETSc.NINFINITY),
            np.minimum(upper.array, PETSc.INFINITY),
        )
        upper.array[upper.array == lower.array] += 1e-11  # it would take no step where they meet
        snes.setType("vinewtonrsls")
        snes.setFunction(residual, system.rhs.duplicate())
        snes.setJacobian(lambda *_: None, system.matrix)
        snes.setVariableBounds(lower, upper)
        snes.setTolerances(rtol=1e-15, atol=1e-13, stol=0, max_it=40)
        snes.getLineSearch().setType("basic")
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("lu")
        snes.solve(None, system.solution)
        return snes.getIterationNumber()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("solver", "within"), [("penalty", 1e-8), ("psor", 1e-9), (VINewton(), 1e-10)], ids=["penalty", "psor", "VI"]
)
def test_solvers_agree_with_the_active_set(name, solver, within):
    (contract, market), settings = CASES[name]
    ours, theirs = (sl.price(contract, market, obstacle_solver=s, **settings) for s in ("active-set", solver))
    assert theirs.values == pytest.approx(ours.values, abs=within * ours.problem.scale)
    assert ours.stats["residual"] < 1e-12


@pytest.fixture
def petsc_options():
    options = PETSc.Options()
    yield options
    for name in ("ksp_type", "pc_type", "ksp_max_it"):
        options.delValue(name)


@pytest.mark.parametrize("chosen", ["-pc_type lu", "-ksp_type gmres -pc_type ilu", "-ksp_type bcgs -pc_type jacobi"])
def test_petsc_options_replace_the_banded_solver(petsc_options, chosen):
    (contract, market), settings = CASES["paper's loan"]
    default = sl.price(contract, market, **settings).values
    petsc_options.insertString(chosen)
    assert sl.price(contract, market, **settings).values == pytest.approx(default, abs=1e-9)


def test_ksp_view_names_the_block_solver(tmp_path):
    view = tmp_path / "view.txt"
    sl.price(*PUT, at=[100], cells=8, steps=2, petsc_options={"ksp_view": f":{view}"})
    assert "banded LU with an active set in each line of 17 nodes" in view.read_text()


def test_a_linear_solver_that_fails_gives_no_number(petsc_options):
    petsc_options.insertString("-ksp_type gmres -pc_type none -ksp_max_it 1")
    with pytest.raises(sl.SolveError, match="DIVERGED"):
        sl.price(*PUT, **CASES["put"][1])


def test_a_wrong_answer_from_a_users_solver_is_caught():
    class Projection:
        def solve(self, system):
            system.solution.pointwiseMax(system.solution, system.lower)
            return 1

    with pytest.raises(sl.SolveError, match="complementarity residual"):
        sl.price(*PUT, obstacle_solver=Projection(), **CASES["put"][1])


def test_the_multiplier_is_what_waiting_costs():
    solution = sl.price(*PUT, at=[100], cells=80, steps=100)
    S, multiplier = solution.multiplier.function_space.tabulate_dof_coordinates()[:, 0], solution.multiplier.x.array
    (boundary,) = solution.exercise_boundary()
    assert multiplier[S < 0.95 * boundary] == pytest.approx(0.1 * 100, rel=1e-6)  # the interest on the strike
    assert not multiplier[S > 1.05 * boundary].any()


def test_the_issuers_obstacle_has_a_negative_multiplier_and_a_boundary():
    solution = sl.price(*CALLABLE, at=[95, 115, 130])
    assert solution.multiplier.x.array.min() < 0
    assert solution.exercise_boundary(obstacle="upper")[0] == pytest.approx(115)
    assert solution.values[1:] == pytest.approx([230, 260])


@pytest.mark.parametrize("in_lines", [False, True])
def test_the_guard_ends_a_cycle(in_lines):
    """On this P-matrix, changing every node at once goes round three active sets for ever."""
    dense, rhs, state = np.array([[1, 0, 2.1], [2.1, 1, 0], [0, 2.1, 1]]), np.ones(3), np.array([False, True, True])
    for _ in range(3):
        u = np.linalg.solve(np.where(state[:, None], np.eye(3), dense), np.where(state, 0, rhs))
        state = np.where(state, dense @ u - rhs >= 0, u < 0)
        assert state.sum() in (1, 2)
    matrix = PETSc.Mat().createAIJ((3, 3), csr=([0, 3, 6, 9], [0, 1, 2] * 3, dense.ravel()), comm=PETSc.COMM_SELF)
    system = sl.ObstacleSystem(matrix, np.ones(3), 1.0, Blocks((3,), 2) if in_lines else None)
    system.revise()
    system.rhs.set(1.0)
    system.lower.set(0.0)
    system.active[:] = [0, 1, 1]
    ActiveSet(system).solve(system)
    assert system.solution.array == pytest.approx(np.full(3, 1 / 3.1))


def test_warm_starts_leave_little_to_do():
    stats = sl.price(*PUT, at=[100], cells=100, steps=400).stats
    assert stats["obstacle_iterations"] < 1.3 * stats["steps"]


def test_a_block_solver_answers_petsc_s_monitor(capfd):
    put, market = (
        sl.Option(right="put", strike=1, maturity=1, exercise="american"),
        sl.BlackScholes(rate=0.05, volatility=0.2),
    )
    sl.price(put, market, at=1, cells=[10], steps=2, petsc_options={"ksp_monitor": None})
    residuals = [float(line.split()[-1]) for line in capfd.readouterr().out.splitlines()]
    assert len(residuals) == 2 and max(residuals) < 1e-10


@pytest.mark.parametrize(("regimes", "degree"), [(2, 4), (3, 2)])
def test_lines_with_several_regimes_agree_with_petsc(regimes, degree):
    """Each regime has its own exercise region and its own call region."""
    rates = (np.arange(regimes)[:, None] + np.arange(regimes) / 2 + 1) * (1 - np.eye(regimes))
    volatility = [0.15, 0.6, 0.3][:regimes]
    market = sl.RegimeSwitching(rate=0.03, dividend_yield=0.06, volatility=volatility, switching_rates=rates.tolist())
    terms = {"face": 100, "conversion_ratio": 1, "maturity": 2, "conversion": "american", "coupon": 4}
    bond, keys = (
        sl.ConvertibleBond(**terms, call_price=125, call_from=1),
        {"cells": [25], "steps": 12, "degree": degree},
    )
    ours = sl.start(bond, market, at=[100], **keys)
    theirs = sl.start(bond, market, at=[100], petsc_options={"pc_type": "lu"}, **keys)
    assert ours.equation.system.blocks.are_lines and not theirs.equation.system.blocks
    for _ in zip(ours, theirs):
        assert ours.equation.value == pytest.approx(theirs.equation.value, rel=1e-9)
        assert ours.equation.system.active.any()
