"""The cases of stored_prices.py: quick ones, which between them use every contract, market and method."""

import math
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

import stockloan_fem as sl
from benchmarks.accuracy import own_cases
from demos import two_stocks


@dataclass(frozen=True)
class Case:
    """`call` names what is done with the terms (contract and market, or a problem) and the keywords."""

    terms: tuple[Any, ...]
    keys: dict[str, Any] = field(default_factory=dict)
    call: str = "price"

    def but(self, **keys: Any) -> "Case":
        return replace(self, keys=self.keys | keys)

    def contract(self, **keys: Any) -> "Case":
        return replace(self, terms=(replace(self.terms[0], **keys), *self.terms[1:]))

    def market(self, **keys: Any) -> "Case":
        return replace(self, terms=(self.terms[0], replace(self.terms[1], **keys)))

    def by(self, call: str) -> "Case":
        return replace(self, call=call)


STOCK = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
HESTON = sl.Heston(rate=0.03, reversion_speed=2, level=0.04, volatility=0.3, correlation=-0.7)
CIR = sl.CIR(reversion_speed=0.1, level=0.08, volatility=0.1, risk_premium=0.01)
CEV = sl.MeanRevertingCEV(rate=0.01, reversion_speed=0.1, level=95, level_growth=0.01, volatility=3, elasticity=0.5)
LINE, PLANE = {"cells": [40], "steps": 30}, {"cells": [16, 8], "steps": 12}

PUT = Case((sl.Option(right="put", strike=100, maturity=1, exercise="american"), STOCK), {"at": [50, 70, 100, 125]})
EUROPEAN = PUT.contract(right="call", exercise="european")
BERMUDAN = PUT.contract(exercise="bermudan", exercise_dates=[0.25, 0.5, 0.75])
DIVIDENDS = PUT.contract(right="call").market(cash_dividends=[(0.5, 4)], proportional_dividends=[(0.8, 0.02)])
HESTON_PUT = Case((PUT.terms[0], HESTON), {"at": [(90, 0.04), (105, 0.09)]})
LOAN = Case((sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3), STOCK), {"at": [(0.7, 0), (0.5, 0.2), (2, 0)]})
LENDER = LOAN.contract(dividends="lender").but(at=[0.5, 0.7, 1.4])
ASIAN = Case((sl.AsianOption(right="call", strike=100, maturity=1, exercise="european"), STOCK), {"at": [(100, 100)]})
BOND = sl.BondOption(right="put", strike=60, maturity=1, exercise="american", face=100, bond_maturity=5)
BOND_PUT = Case((BOND, CIR), {"at": [0.0, 0.08, 0.12]})
CONVERTIBLE = Case(
    (sl.ConvertibleBond(face=190, conversion_ratio=2, maturity=3, conversion="american", coupon=4), CEV),
    {"at": [45, 95, 110]},
)
CALLABLE = CONVERTIBLE.contract(call_price=230, call_until=1.25, coupon_decay=0.03)


class ProjectedJacobi:
    """A user's own obstacle solver."""

    def solve(self, system: Any) -> int:
        u, diagonal, step = system.solution, system.matrix.getDiagonal(), system.rhs.duplicate()
        for iteration in range(1, 10_000):
            system.matrix.mult(u, step)
            moved = u.array - 0.8 * (step.array - system.rhs.array) / diagonal.array
            step.array[:] = np.clip(moved, system.lower.array, system.upper.array) - u.array
            u.axpy(1.0, step)
            if step.norm() < 1e-11:
                return iteration
        raise sl.SolveError("projected Jacobi did not settle")


def _contracts() -> dict[str, Case]:
    """Each to a tolerance, and on a fixed discretisation."""
    one_state = {
        "put": PUT,
        "European call": EUROPEAN,
        "Bermudan put": BERMUDAN,
        "call with dividends": DIVIDENDS,
        "put with two boundaries": PUT.contract(maturity=5).market(rate=-0.005, dividend_yield=-0.05, volatility=0.2),
        "put without volatility": PUT.market(volatility=0, dividend_yield=0.1),
        "lender's loan": LENDER,
        "reinvested loan": LENDER.contract(dividends="reinvested"),
        "borrower's loan": LENDER.contract(dividends="borrower"),
        "perpetual loan": LENDER.contract(maturity="perpetual"),
        "bond put": BOND_PUT,
        "bond call at a rate that touches zero": BOND_PUT.contract(right="call").market(volatility=0.5),
        "convertible": CONVERTIBLE.contract(conversion="european"),
        "callable convertible": CALLABLE,
        "convertible on a lognormal stock": replace(CONVERTIBLE, terms=(CONVERTIBLE.terms[0], STOCK)),
    }
    two_states = {
        "loan": (LOAN, 1e-5),
        "loan that is never redeemed": (LOAN.market(rate=0.13), 1e-4),
        "Asian call": (ASIAN, 2e-2),
        "American Asian put": (ASIAN.contract(right="put", exercise="american").but(time=0.5), 5e-2),
        "European Heston put": (HESTON_PUT.contract(exercise="european"), 1e-2),
        "American Heston put": (HESTON_PUT.contract(maturity=0.25), 5e-2),
        "exchange option": (Case((two_stocks.exchange(),), {"at": [(100, 100)]}), 5e-2),
    }
    return {
        **one_state,
        **{f"{name}, fixed": case.but(**LINE) for name, case in one_state.items()},
        **{name: case.but(tolerance=tolerance) for name, (case, tolerance) in two_states.items()},
        **{f"{name}, fixed": case.but(**PLANE) for name, (case, _) in two_states.items()},
        "put at expiry": PUT.contract(maturity=0),
        "put to a fine tolerance": PUT.but(tolerance=1e-6),
        "call on a short domain": EUROPEAN.but(at=[100], domain=[140]),
    }


def _methods() -> dict[str, Case]:
    put, loan, heston = PUT.but(**LINE), LOAN.but(**PLANE), HESTON_PUT.but(**PLANE)
    choices: list[tuple[str, Case, dict[str, list[Any]]]] = [
        ("put", put, {"degree": [1, 2, 3, 4], "quadrature": ["gauss"]}),
        ("put", put, {"degree": [1, 3, 4]}),
        ("loan", loan, {"degree": [1, 3]}),
        ("loan", loan, {"transport": ["characteristics", "galerkin"], "quadrature": ["lobatto", "gauss"]}),
        ("loan", LOAN, {"transport": ["characteristics", "galerkin"], "tolerance": [1e-3]}),
        ("loan", loan, {"transport": ["split"], "grading": ["uniform"]}),
        ("put", put, {"transport": ["characteristics", "galerkin"]}),
        ("bond put", BOND_PUT.but(**LINE), {"scheme": ["fitted-volume"], "grading": ["graded", "uniform"]}),
        ("put", PUT, {"coordinate": ["log"]}),
        ("put", PUT, {"degree": [2], "theta": [0.5, "implicit"], "tolerance": [1e-2]}),
        ("loan", loan, {"coordinate": ["log"]}),
        ("lender's loan", LENDER.but(**LINE), {"coordinate": ["bounded"], "domain": [None, [math.inf]]}),
        ("put", put.but(domain=[300], grading="uniform", degree=1, steps=400), {"theta": ["explicit", 0.3, 1]}),
        ("put", put, {"damping": [0, 4]}),
        ("put", put, {"obstacle_solver": ["penalty", "psor"]}),
        ("put", PUT, {"obstacle_solver": ["penalty"], "penalty": [1e6]}),
        ("callable convertible", CALLABLE.but(**LINE), {"obstacle_solver": ["penalty", "psor"]}),
        ("loan", loan, {"obstacle_solver": ["psor"], "omega": [1.3]}),
        ("Heston put", heston, {"obstacle_solver": ["penalty"]}),
    ]
    cases = {"put by an own solver": put.but(obstacle_solver=ProjectedJacobi(), degree=1)}
    for name, case, table in choices:
        for values in product(*table.values()):
            keys = dict(zip(table, values))
            cases[", ".join([name, *(f"{key} {value}" for key, value in keys.items())])] = case.but(**keys)
    return cases


def _reports() -> dict[str, Case]:
    both = ["vega", "rho"]
    return {
        "vega and rho of a put": PUT.but(greeks=both),
        "vega and rho of a loan": LOAN.but(greeks=both, **PLANE),
        "vega and rho of a bond put": BOND_PUT.but(greeks=both),
        "vega and rho under Heston": HESTON_PUT.but(greeks=both, **PLANE),
        "Bermudan put on an exercise date": BERMUDAN.but(time=0.5),
        "loan after two years": LOAN.but(time=2.0, tolerance=1e-4),
        "later dates of a put": PUT.by("later"),
        "later dates of a loan": LOAN.but(**PLANE).by("later"),
        "later dates of a callable convertible": CALLABLE.but(**LINE).by("later"),
        "later dates in the log coordinate": LENDER.but(coordinate="log").by("later"),
        "stepping a call with dividends": DIVIDENDS.but(**LINE).by("start"),
        "convergence of a put": PUT.but(levels=4).by("converge"),
        "convergence of a loan": LOAN.but(levels=3, cells=[8, 4], steps=6).by("converge"),
        "fair rate of a lender's loan": Case(LENDER.terms, {"spot": 1.0, "fee": 0.05}, "fair_loan_rate"),
        "fair rate of a loan": Case(LOAN.terms, {"spot": 1.0, "fee": 0.08, "tolerance": 1e-3}, "fair_loan_rate"),
        "loan on a gmsh mesh": LOAN.but(steps=12).by("mesh"),
        "loan on a gmsh mesh, Gauss": LOAN.but(steps=12, degree=1, quadrature="gauss").by("mesh"),
    }


def _own() -> dict[str, Case]:
    """Sides and terms that no built-in contract has, and the start of the study's family."""
    vasicek = sl.Problem(
        states=[sl.State("r", lower=-math.inf, at_lower=sl.Extrapolate(), at_upper=sl.Extrapolate())],
        maturity=5,
        drift=lambda t, r: 0.5 * (0.04 - r),
        volatility=0.02,
        risk_price=-0.3,
        discount=lambda t, r: r,
        payoff=1,
    )
    absorbed = sl.Problem(
        states=[sl.State("x", at_lower=sl.Value(1), at_upper=sl.Slope(0))],
        maturity=1,
        covariance=lambda t, x: x,
        payoff=0,
    )
    cases = {
        "Vasicek's bond": Case((vasicek,), {"at": [-0.01, 0.06]}),
        "absorption at zero": Case((absorbed,), {"at": [0.5], "tolerance": 1e-4}),
    }
    for own in own_cases.cases(1, 13):
        problem, at = own.model.problem, own.model.at
        cases[f"own {own.name}"] = Case((problem,), {"at": at, "tolerance": 1e-3 * problem.scale})
    return cases


def cases() -> dict[str, Case]:
    return _contracts() | _methods() | _reports() | _own()
