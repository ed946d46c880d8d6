"""Problems as a user writes them, without hints."""

import math

import numpy as np
import pytest

import stockloan_fem as sl
from tests.formulas import black_scholes, cash_or_nothing

R, SIGMA, FLAT = 0.04, 0.3, sl.Slope(0.0)


def stock(slope=0.0, **changes):
    """By default a call struck at 100."""
    given = {
        "states": [sl.State("S", at_upper=sl.Slope(slope))],
        "maturity": 1.0,
        "discount": R,
        "drift": lambda t, S: R * S,
        "volatility": lambda t, S: SIGMA * S,
        "payoff": lambda t, S: np.maximum(S - 100, 0),
        "scale": 100.0,
    }
    return sl.Problem(**given | changes)


def line(name="x", at_lower=FLAT, at_upper=FLAT):
    return sl.State(name, lower=-math.inf, at_lower=at_lower, at_upper=at_upper)


def call(S=100.0, K=100.0, T=1.0):
    return black_scholes("call", S, K, T, R, 0, SIGMA)["value"]


def digital(S, K, T=1.0):
    return cash_or_nothing(S, K, T, R, 0, SIGMA)


def meets(problem, at, right, tolerance, **keys):
    solution = sl.price(problem, at=[at], tolerance=tolerance, **keys)
    assert solution.values[0] == pytest.approx(right, abs=tolerance)
    return solution
