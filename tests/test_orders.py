"""Fitted orders of convergence on manufactured solutions, whose sources UFL derives."""

import numpy as np
import pytest

import stockloan_fem as sl

import basix.ufl  # isort: skip
import ufl  # isort: skip

SIGMA, RATE, YIELD = 0.4, 0.05, 0.3
POINTS = np.random.default_rng(0).uniform(0.1, 1.9, (200, 2))


def numpy_function(expression, z):
    """A UFL expression of z = (t, S, I), with its derivatives worked out, as a function of arrays."""
    expression = ufl.algorithms.expand_derivatives(expression)
    operations = {"Sin": np.sin, "Cos": np.cos, "Exp": np.exp, "Sum": np.add, "Product": np.multiply}
    operations |= {"Division": np.divide, "Power": np.power}

    def walk(node, values, component, indices):
        name, operands = type(node).__name__, node.ufl_operands
        if name == "Indexed":
            chosen = tuple(indices[i] if isinstance(i, ufl.Index) else int(i) for i in operands[1])
            return walk(operands[0], values, chosen, indices)
        if name == "ComponentTensor":
            return walk(operands[0], values, (), indices | dict(zip(operands[1], component)))
        if name in operations:
            return operations[name](*(walk(operand, values, component, indices) for operand in operands))
        if name == "ListTensor":
            return walk(operands[component[0]], values, component[1:], indices)
        if name == "Identity":
            return float(component[0] == component[1])
        return (
            values[component[0]] if node is z or name == "SpatialCoordinate" else 0.0 if name == "Zero" else float(node)
        )

    return lambda *values: walk(expression, values, (), {})


def manufactured(correlation=None, **top_of_second):
    """The loan's operator, or with `correlation` one in which the second state diffuses too."""
    z = ufl.SpatialCoordinate(ufl.Mesh(basix.ufl.element("Lagrange", "hexahedron", 1, shape=(3,))))
    t, S, I = z
    V = ufl.exp(-t) * ufl.sin(2 * S + t) * ufl.cos(1.5 * I) + S * I * t
    second = 0.0 if correlation is None else 0.3
    source = -(
        V.dx(0) + SIGMA**2 * S**2 / 2 * V.dx(1).dx(1) + (RATE - YIELD) * S * V.dx(1)
        + (RATE * I + YIELD * S) * V.dx(2) - RATE * V + second**2 * I**2 / 2 * V.dx(2).dx(2)
        + (correlation or 0.0) * SIGMA * second * S * I * V.dx(1).dx(2)
    )  # fmt: skip
    exact = numpy_function(V, z)
    top = sl.Slope(numpy_function(V.dx(2), z)) if top_of_second else sl.Value(exact)
    return exact, sl.Problem(
        states=[
            sl.State("S", upper=2, at_upper=sl.Slope(numpy_function(V.dx(1), z))),
            sl.State("I", upper=2, at_upper=top),
        ],
        maturity=1.0,
        drift=lambda t, S, I: ((RATE - YIELD) * S, RATE * I + YIELD * S),
        volatility=lambda t, S, I: (SIGMA * S, second * I),
        correlation=correlation or 0.0,
        discount=RATE,
        cash_flow=numpy_function(source, z),
        payoff=exact,
        scan=False,
    )


def fitted_order(exact, problem, sizes, settings):
    errors = [
        np.sqrt(
            np.mean((sl.price(problem, at=POINTS, grading="uniform", **settings(n)).values - exact(0, *POINTS.T)) ** 2)
        )
        for n in sizes
    ]
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@pytest.mark.parametrize(
    "method",
    [{}, {"quadrature": "gauss"}, {"transport": "split"}, {"transport": "galerkin"}, {"damping": 0}],
    ids=str,
)
def test_crank_nicolson_is_second_order_in_time(method):
    order = fitted_order(*manufactured(), [8, 16, 32], lambda n: {"cells": [10, 10], "degree": 4, "steps": n} | method)
    assert order == pytest.approx(2, abs=0.2)


def test_the_implicit_scheme_is_first_order_in_time():
    settings = {"cells": [8, 8], "degree": 4, "theta": "implicit"}
    assert fitted_order(*manufactured(), [16, 32, 64], lambda n: settings | {"steps": n}) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("degree", "quadrature", "least"), [(2, "lobatto", 2), (2, "gauss", 2.5), (3, "lobatto", 3), (1, "gauss", 1.7)]
)
def test_order_in_space_along_characteristics(degree, quadrature, least):
    """Transport through the nodes loses one order, from degree + 1 to degree."""
    settings = {"degree": degree, "quadrature": quadrature, "steps": 400 if degree == 3 else 150}
    assert fitted_order(*manufactured(), [3, 6, 12], lambda n: settings | {"cells": [n, n]}) > least - 0.15


def test_correlated_states_with_slopes_on_both_sides():
    exact, problem = manufactured(correlation=-0.6, slope=True)
    assert fitted_order(exact, problem, [4, 8, 16], lambda n: {"cells": [n, n], "steps": 120}) > 2.7


def test_feet_beyond_a_slope_follow_taylors_formula():
    exact, problem = manufactured(slope=True)
    assert fitted_order(exact, problem, [4, 8, 16], lambda n: {"cells": [n, n], "steps": 8 * n}) > 1.5


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_order_in_space_on_an_interval(degree):
    def exact(t, x):
        return (1 + t) * np.sin(3 * x)  # straight in time, so that the steps add no error

    problem = sl.Problem(
        states=[sl.State("x", upper=2, at_lower=sl.Value(exact), at_upper=sl.Value(exact))],
        maturity=1,
        drift=0.3,
        covariance=lambda t, x: 1 + x,
        cash_flow=lambda t, x: -np.sin(3 * x) + 4.5 * (1 + x) * exact(t, x) - 0.9 * (1 + t) * np.cos(3 * x),
        payoff=exact,
    )
    x = POINTS[:, 0]
    errors = [
        np.abs(sl.price(problem, at=x, cells=n, steps=4, degree=degree, grading="uniform").values - exact(0, x)).mean()
        for n in (8, 16, 32)
    ]
    assert -np.polyfit(np.log([8, 16, 32]), np.log(errors), 1)[0] == pytest.approx(degree + 1, abs=0.3)
