"""Each setting works with the contracts that it suits, and is refused with a reason where it does not."""

import re

import numpy as np
import pytest

import stockloan_fem as sl
from stockloan_fem.spaces import element as basis
from tests.formulas import black_scholes

MARKET = sl.BlackScholes(rate=0.1, volatility=0.2)
PUT = sl.Option(right="put", strike=100, maturity=0.25, exercise="american")
EUROPEAN = sl.Option(right="put", strike=100, maturity=1, exercise="european")
LOAN = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3)
BOND_PUT = sl.BondOption(right="put", strike=60, maturity=1, exercise="american", face=100, bond_maturity=5)
BOND = sl.ConvertibleBond(
    face=190, conversion_ratio=2, maturity=3, conversion="european", coupon=0.408, coupon_decay=0.03
)
CEV = sl.MeanRevertingCEV(
    rate=0.0043, reversion_speed=1 / 12, level=95.24, level_growth=0.0076, volatility=17.1, elasticity=0.142
)
KNOWN = {
    "put": (PUT, MARKET, 100, 3.0701067),
    "bond put": (BOND_PUT, sl.CIR(reversion_speed=0.1, level=0.03, volatility=0.8), 0.08, 1.9308275),
    "convertible": (BOND, CEV, 45, 199.8868585),
}
METHODS = [
    {"degree": 1}, {"degree": 2}, {"degree": 3}, {"quadrature": "gauss"}, {"scheme": "fitted-volume"},
    {"theta": "implicit"}, {"theta": 0.6}, {"obstacle_solver": "penalty"}, {"transport": "characteristics"},
    {"grading": "uniform"}, {"damping": 3}, {"obstacle_solver": "psor", "degree": 1, "omega": 1.6},
]  # fmt: skip


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_every_method_meets_a_tolerance(name, method):
    contract, market, at, value = KNOWN[name]
    assert sl.price(contract, market, at=at, tolerance=2e-3, **method).values[0] == pytest.approx(value, abs=2e-3)


@pytest.mark.parametrize("coordinate", ["log", "bounded"])
def test_other_coordinates(coordinate):
    (point,) = sl.price(EUROPEAN, MARKET, at=95, coordinate=coordinate, tolerance=1e-5).points
    exact = black_scholes("put", 95, 100, 1, 0.1, 0, 0.2)
    assert point.value == pytest.approx(exact["value"], abs=1e-5)
    assert (point.delta, point.gamma) == pytest.approx((exact["delta"], exact["gamma"]), rel=1e-3)


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_a_diffusion_that_rises_as_a_root_stays_stable(degree):
    study = sl.converge(BOND, CEV, at=45, levels=5, cells=40, steps=20, domain=475, grading="uniform", degree=degree)
    assert study.extrapolated[-1, 0] == pytest.approx(199.8868585, abs=1e-4)


def dense(stepper):
    stiffness = stepper.equation.operator.stiffness.petsc.copy().convert("dense").getDenseArray().copy()
    return stiffness / stepper.equation.operator.weights[:, None]


def test_lumped_degree_one_is_central_differences():
    matrix = dense(sl.start(PUT, MARKET, at=100, domain=200, cells=20, steps=5, degree=1, grading="uniform"))
    i = np.arange(1, 20)
    assert matrix[i, i - 1] == pytest.approx(-(0.04 * i**2 - 0.1 * i) / 2)
    assert matrix[i, i] == pytest.approx(0.04 * i**2 + 0.1)
    assert matrix[i, i + 1] == pytest.approx(-(0.04 * i**2 + 0.1 * i) / 2)


@pytest.mark.parametrize("grading", ["graded", "uniform"])
@pytest.mark.parametrize("volatility", [0.0, 0.01, 0.1, 0.8])
def test_the_fitted_scheme_gives_an_m_matrix(volatility, grading):
    market = sl.CIR(reversion_speed=0.5, level=0.08, volatility=volatility)
    settings = {"domain": 2, "cells": 50, "steps": 5, "scheme": "fitted-volume", "grading": grading}
    matrix = np.eye(51) + 10 * dense(sl.start(BOND_PUT, market, at=0.1, **settings))
    assert (matrix - np.diag(np.diag(matrix))).max() <= 1e-10
    assert np.linalg.inv(matrix).min() >= -1e-12


def test_an_unstable_explicit_step_is_refused_and_the_named_one_works():
    settings = {"at": 100, "coordinate": "log", "domain": [(50, 200)], "cells": 100, "degree": 1, "grading": "uniform"}
    with pytest.raises(sl.InputError, match="largest stable step") as refusal:
        sl.price(PUT, MARKET, theta="explicit", steps=40, **settings)
    step, steps = re.search(r"step is (\S+) years, so give steps = (\d+)", str(refusal.value)).groups()
    assert float(step) == pytest.approx((np.log(4) / 100 / 0.2) ** 2, rel=0.02)
    assert sl.price(PUT, MARKET, theta=0, steps=int(steps), **settings).values[0] == pytest.approx(3.0701, abs=0.02)


@pytest.mark.parametrize(
    ("contract", "at", "settings", "reason"),
    [
        (LOAN, [(1, 0)], {"scheme": "fitted-volume"}, "one state only"),
        (PUT, 100, {"scheme": "fitted-volume", "degree": 2}, "degree 1"),
        (PUT, 100, {"transport": "split"}, "second state"),
        (PUT, 100, {"theta": "explicit"}, "fix cells and steps"),
        (PUT, 100, {"omega": 1.2}, "psor"),
        (PUT, 100, {"obstacle_solver": "psor", "omega": 2}, "between 0 and 2"),
        (PUT, 100, {"cells": 10}, "steps is missing"),
        (PUT, 100, {"cells": 10, "steps": 10, "tolerance": 1}, "tolerance"),
        (PUT, 100, {"cells": [10, 10], "steps": 10}, "one for each state"),
    ],
)
def test_a_method_that_does_not_suit_is_refused(contract, at, settings, reason):
    with pytest.raises(sl.InputError, match=reason):
        sl.price(contract, MARKET, at=at, **settings)


@pytest.mark.parametrize("grading", ["graded", "uniform"])
def test_a_fixed_grid_has_its_steps_and_hits_the_dates(grading):
    option = sl.Option(right="put", strike=100, maturity=1, exercise="bermudan", exercise_dates=[0.123, 0.77])
    times = [stepper.time for stepper in sl.start(option, MARKET, at=100, cells=20, steps=37, grading=grading)]
    assert len(times) == 37 and {0.0, 0.123, 0.77} <= set(times) and (np.diff(times) < 0).all()


@pytest.mark.parametrize(("settings", "order"), [({}, 2), ({"theta": 1}, 1), ({"degree": 1}, 2)], ids=str)
def test_converge_finds_the_order_and_extrapolates(settings, order):
    study = sl.converge(EUROPEAN, MARKET, at=[90, 103], levels=5, **settings)
    exact = black_scholes("put", [90, 103], 100, 1, 0.1, 0, 0.2)["value"]
    assert study.orders[-1] == pytest.approx([order] * 2, abs=0.15)
    assert (np.abs(study.extrapolated[-1] - exact) < np.abs(study.values[-1] - exact) / 5).all()


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_the_compiled_basis_is_basixs(dim, degree):
    element, points = basis.element(dim, degree), np.random.default_rng(0).random((dim, 7))
    values, slopes = element.ufl.basix_element.tabulate(1, points.T.copy())[:2, :, element.order, 0]
    assert element.tabulate(points) == pytest.approx(values, abs=1e-13)
    assert element.tabulate(points, [0]) == pytest.approx(slopes, abs=1e-12)
