"""The open list of terms: users' own against closed forms, and every term's form, action and transposes."""

import dataclasses
import math
import os
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats

import stockloan_fem as sl
from stockloan_fem.extend import DiscreteTerm, EquationTerm
from stockloan_fem.operators import operator
from tests import formulas
from tests.launch import ROOT, python, results
from tests.terms import CALL, HESTON, Crash, CrashOnMesh, Smoothing, transposition_errors

import ufl  # isort: skip
from dolfinx import fem  # isort: skip

MARKET = sl.BlackScholes(rate=0.05, volatility=0.2)
LOGNORMAL = {"law": "lognormal", "intensity": 0.7, "mean": 0.05, "deviation": 0.1}


def call_with_crashes(S, v, crash, m=HESTON):
    """Lewis's integral, with the affine model's characteristic function from its Riccati equation."""
    u, weights = np.polynomial.legendre.leggauss(400)
    u, z = 50 * (u + 1), math.log(1 - crash.drop)
    w = 1j * u + 0.5

    def riccati(_, y):
        D = y[: len(u)]
        slope = (
            (w * w - w) / 2 + (m.correlation * m.volatility * w - m.reversion_speed) * D + m.volatility**2 * D**2 / 2
        )
        jumps = crash.intensity * (np.exp(w * z + crash.spike * D) - 1 + w * crash.drop)
        return np.append(slope, m.reversion_speed * m.level * D + jumps)

    D, C = np.split(integrate.solve_ivp(riccati, (0, 1), 0j * np.tile(u, 2), rtol=1e-10, atol=1e-12).y[:, -1], 2)
    integrand = np.exp(1j * u * (math.log(S / 100) + m.rate) + C + D * v).real / (u**2 + 0.25)
    return S - math.sqrt(100 * S) * math.exp(-m.rate / 2) / math.pi * 50 * weights @ integrand


@pytest.mark.parametrize(
    "crash", [Crash(0.5, 0.2, 0.05), Crash(0.2, 0.3, 1.0)], ids=["mild", "far beyond the diffusion"]
)
def test_jumps_of_price_and_variance_together_are_the_fourier_formula_s(crash):
    point = sl.price(replace(CALL.problem(HESTON), terms=[crash]), at=[(100, 0.04)], tolerance=3e-3).points[0]
    below, right, above = (call_with_crashes(S, 0.04, crash) for S in (99.9, 100, 100.1))
    assert point.value == approx(right, abs=3e-3) and point.delta == approx((above - below) / 0.2, abs=1e-3)


def test_a_partial_default_and_the_market_s_jumps_are_independent():
    market, right = replace(MARKET, jumps=LOGNORMAL, hazard_rate=0.2, default_drop=0.4), 0.0
    for defaults, jumps in np.ndindex(9, 12):  # given both counts the price is lognormal
        spot = 100 * 0.6**defaults * math.exp(0.2 * 0.4 + jumps * 0.055 - 0.7 * math.expm1(0.055))
        value = formulas.black_scholes("call", spot, 100, 1, 0.05, 0, math.sqrt(0.04 + 0.01 * jumps))
        right += stats.poisson.pmf(defaults, 0.2) * stats.poisson.pmf(jumps, 0.7) * value["value"]
    assert sl.price(CALL, market, at=100, tolerance=3e-4).values == approx(right, abs=3e-4)


@dataclasses.dataclass(frozen=True)
class Drop(Crash):
    """Of the first state alone, with no bound on its action."""

    def landings(self, x):
        return [(1.0, np.vstack([(1 - self.drop) * x[0], x[1:]]))]

    def compensator(self, x):
        return np.vstack([-self.drop * x[0], 0 * x[1:]])

    def discretised(self, mesh):
        return type("Unbounded", (CrashOnMesh,), {"action_bound": DiscreteTerm.action_bound})(mesh, self)


LOAN = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=2)
YIELDING = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.3)
SWITCHING = sl.RegimeSwitching(rate=0.05, volatility=[0.2, 0.4], switching_rates=[[0, 1], [2, 0]])
PUT = sl.Option(right="put", strike=100, maturity=1, exercise="american")


@pytest.mark.parametrize(
    ("contract", "market", "at"),
    [
        (replace(PUT, knock_out_below=70, rebate=5), replace(MARKET, cash_dividends=[(0.5, 2)]), 100.0),
        (PUT, SWITCHING, 100.0),
        (LOAN, YIELDING, (0.7, 0.0)),
        (replace(LOAN, dividends="lender", maturity="perpetual"), YIELDING, 0.7),
    ],
    ids=["barrier and dividend", "regimes", "moving sheared mesh", "perpetual"],
)
def test_a_user_s_jump_gives_what_the_built_in_one_does(contract, market, at):
    problem = contract.problem(market)
    ours, theirs = (
        sl.price(replace(problem, terms=[term]), at=[at], tolerance=2e-4 * problem.scale).points[0]
        for term in (sl.Jumps(0.4, [(math.log(0.8), 1.0)]), Drop(0.4, 0.2, 0.0))
    )
    assert theirs.value == approx(ours.value, abs=ours.error_estimate + theirs.error_estimate)
    assert abs(ours.value - sl.price(problem, at=[at], tolerance=1e-3 * problem.scale).values[0]) > 3e-3 * problem.scale


def heat(**keys):
    line = sl.State("x", upper=1.0, at_lower=sl.Slope(0.0), at_upper=sl.Slope(0.0))
    return sl.Problem(states=[line], maturity=1, volatility=0.2, payoff=lambda t, x: np.cos(np.pi * x), **keys)


def test_a_term_that_is_a_ufl_form_joins_the_matrix_and_the_shown_form():
    problem, rate = heat(terms=[Smoothing(0.03)]), (0.02 + 0.03) * np.pi**2
    point = sl.price(problem, at=0.2, tolerance=1e-6).points[0]
    assert (point.value, point.theta) == approx(math.exp(-rate) * math.cos(0.2 * np.pi) * np.array([1, rate]), abs=2e-4)
    assert point.value == approx(math.exp(-rate) * math.cos(0.2 * np.pi), abs=1e-6)
    stepper = sl.start(problem, at=0.2, cells=[5], steps=4)
    by_dolfinx, matrices = fem.assemble_matrix(fem.form(stepper.forms["stiffness"])).to_dense(), stepper.matrices
    assert by_dolfinx == approx(matrices["stiffness"][:, :]) and not matrices["correction"].norm()


def test_manufactured_solutions_include_a_user_s_jumps():
    def wave(t, S):
        return np.cos(t) * np.sin(S / 30)

    problem = sl.manufactured(replace(CALL.problem(MARKET), terms=[Drop(2.0, 0.2, 0.0)]), wave)
    assert sl.price(problem, at=90, domain=[200], cells=[30], degree=4, steps=60).values == approx(
        wave(0, 90), abs=1e-4
    )
    with pytest.raises(sl.InputError, match="Smoothing"):
        sl.price(sl.manufactured(heat(terms=[Smoothing(0.03)]), wave), at=0.5)


@pytest.mark.parametrize("quadrature", ["lobatto", "gauss"])
def test_every_term_s_transposed_action_is_the_transpose(quadrature):
    calm = replace(CALL.problem(replace(HESTON, jumps=LOGNORMAL)), terms=[Crash(0.5, 0.2, 0.05), Smoothing(1.0)])
    calm = replace(calm, states=[calm.states[0], replace(calm.states[1], at_upper=sl.Robin(-1.0))])
    problem = sl.regimes([calm, replace(calm, discount=0.1)], [[0, 1], [3, 0]])
    errors = transposition_errors(sl.start(problem, at=[(100, 0.04)], cells=[6, 3], steps=2, quadrature=quadrature))
    assert set(errors) == {"ConvectionDiffusion", "Neumann", "JumpIntegral", "CrashOnMesh", "OnMesh", "Switching"}
    assert max(errors.values()) < 1e-10


def test_a_form_s_adjoint_assembles_to_the_transposed_matrix():
    mesh = sl.start(PUT, MARKET, at=100, cells=[8], steps=2).equation.operator.regimes[0]
    term, view = operator.local_terms(mesh)[0], mesh.view
    transposed = view.renumbered(term.matrix(0.0))[:, :].T
    adjoint = fem.assemble_matrix(fem.form(ufl.adjoint(term.form(view.trial, view.test)))).to_dense()
    assert adjoint[1:, 1:] == approx(transposed[1:, 1:]) and not np.allclose(adjoint, adjoint.T)


def test_the_form_of_switching_assembles_to_its_entries():
    mesh = sl.start(PUT, SWITCHING, at=100, cells=[8], steps=2).equation.operator.regimes[0]
    term, single = operator.Switching(mesh, SWITCHING.switching_rates), mesh.view.function_space
    pairs = fem.functionspace(single.mesh, ("Lagrange", 2, (2,)))
    matrix = fem.assemble_matrix(fem.form(term.form(ufl.TrialFunction(pairs), ufl.TestFunction(pairs)))).to_dense()
    assert matrix == approx(np.kron(mesh.view.renumbered(mesh.mass.matrix)[:, :], [[1, -1], [-2, 2]]))


def test_two_ranks_give_what_one_does():
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    one, two = (results(python(ROOT / "tests" / "ranks_terms.py", ranks=ranks, env=env))[0] for ranks in (1, 2))
    for name in one:
        assert two[name]["value"] == approx(one[name]["value"], rel=1e-8)
        assert len(two[name]["errors"]) >= 3 and max(two[name]["errors"].values()) < 1e-10


class Growth(EquationTerm):
    intensity = 0.0

    def discretised(self, mesh):
        return type("OnMesh", (DiscreteTerm,), {"action": lambda self, t, values: 50 * values})(mesh)


@pytest.mark.parametrize(
    ("terms", "error", "words"),
    [
        ([3.0], sl.InputError, "terms holds 3.0"),
        ([EquationTerm()], sl.InputError, "has an intensity"),
        ([type("Bare", (EquationTerm,), {"intensity": 0.0})()], sl.InputError, "returns a DiscreteTerm"),
        ([Drop(-1.0, 0.2, 0.0)], sl.InputError, "intensity is negative"),
        ([type("Flat", (Drop,), {"compensator": lambda self, x: -x[0]})(1.0, 0.2, 0.0)], sl.InputError, "a row for"),
        ([Drop("1.0", 0.2, 0.0)], sl.InputError, "not an expression"),
        ([type("Idle", (Growth,), {"discretised": lambda self, mesh: DiscreteTerm(mesh)})()], sl.InputError, "action"),
        ([Growth()], sl.SolveError, "did not settle"),
    ],
)
def test_a_faulty_term_gives_no_number(terms, error, words):
    with pytest.raises(error, match=words):
        sl.price(heat(terms=terms), at=0.5, cells=[4], steps=4)


def test_a_form_is_refused_on_a_mesh_that_moves():
    problem = replace(replace(LOAN, dividends="lender").problem(YIELDING), terms=[Smoothing(0.01)])
    with pytest.raises(sl.InputError, match="stands still"):
        sl.price(problem, at=0.7)
    assert sl.price(problem, at=0.7, domain=[8.0], tolerance=1e-3).stats["converged"]


class TwoSizes(Drop):
    """Its chances depend on the state, but add up to the same drop. Its action writes into its argument."""

    def landings(self, x):
        ((_, states),) = super().landings(x)
        return [(1 / (2 + x[0]), states), (1 - 1 / (2 + x[0]), states)]

    def discretised(self, mesh):
        class InPlace(CrashOnMesh):
            def action(self, t, values):
                values[:] = super().action(t, values)
                return values

        return InPlace(mesh, Drop(self.intensity, self.drop, 0.0))


def test_chances_may_depend_on_the_state_and_an_action_may_work_in_place():
    jumps = sl.Jumps(0.4, [(math.log(0.8), 1.0)])
    ours, theirs = (
        sl.price(replace(PUT.problem(MARKET), terms=[term]), at=100).values for term in (jumps, TwoSizes(0.4, 0.2, 0))
    )
    assert theirs == approx(ours, abs=2e-3)


def test_the_explicit_scheme_takes_jumps():
    market, put = replace(MARKET, jumps=LOGNORMAL), replace(PUT, exercise="european")
    explicit = sl.price(put, market, at=100, theta=0, cells=[60], degree=1, steps=400, grading="uniform", domain=[300])
    assert explicit.values == approx(sl.price(put, market, at=100).values, abs=0.1)
