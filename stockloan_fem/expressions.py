"""Evaluate a problem's expressions on arrays of states, shaped (states, points)."""

from typing import Any

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.problem import Array, Problem


def evaluate(expression: Any, t: Any, x: Array) -> Array:
    """A scalar expression. The result may be one of the caller's or the user's arrays: do not write to it."""
    return _spread(expression(t, *x) if callable(expression) else expression, x.shape[1])


def _spread(value: Any, count: int) -> Array:
    if type(value) is np.ndarray and value.shape == (count,) and value.dtype == np.float64:
        return value
    spread = np.empty(count)
    spread[:] = float(value) if np.isscalar(value) else np.asarray(value, dtype=float)  # type: ignore[arg-type]
    return spread


def vector(expression: Any, t: Any, x: Array) -> Array:
    """One entry a state. It may be one function that returns all entries, or a list of expressions."""
    value = expression(t, *x) if callable(expression) else expression
    if len(x) == 1 and not isinstance(value, list | tuple):
        value = [value]
    if len(value) != len(x):
        raise ValueError(f"it has {len(value)} entries for {len(x)} states")
    return np.array([evaluate(entry, t, x) for entry in value])


def covariance(problem: Problem, t: Any, x: Array) -> Array:
    if problem.covariance is None:
        volatility = vector(problem.volatility, t, x)
        product = volatility[:, None] * volatility[None, :]
        if len(x) == 2:
            product[0, 1] = product[1, 0] = product[0, 1] * evaluate(problem.correlation, t, x)
        return product
    value = problem.covariance(t, *x) if callable(problem.covariance) else problem.covariance
    rows = [value] if len(x) == 1 and not isinstance(value, list | tuple) else value
    if len(rows) != len(x):
        raise ValueError(f"it has {len(rows)} rows for {len(x)} states")
    return np.array([vector(row, t, x) for row in rows])


def drift(problem: Problem, t: Any, x: Array) -> Array:
    """The drift under the pricing measure."""
    value = np.zeros_like(x) if problem.drift is None else vector(problem.drift, t, x)
    if problem.risk_price is None:
        return value
    if problem.volatility is not None:
        volatility = vector(problem.volatility, t, x)
    else:
        volatility = np.sqrt(np.einsum("iin->in", covariance(problem, t, x)))
    return value - vector(problem.risk_price, t, x) * volatility


class _Untouchable:
    """Stands in for the time, and fails if anything at all is done with it."""

    def _fail(self, *_: Any, **__: Any) -> Any:
        raise TypeError

    __eq__ = __ne__ = __bool__ = __hash__ = __array__ = __array_ufunc__ = __array_function__ = _fail


def uses_time(function: Any, expression: Any, x: Array) -> bool:
    """Whether `function(expression, t, x)` looks at t. Sampling would miss a change within a short window."""
    try:
        function(expression, _Untouchable(), x)
    except Exception:  # an honest error comes back with the first real time
        return True
    return False


def verify(problem: Problem, t: float, x: Array) -> None:
    """Try every expression once, so that a broken one is refused by name before any solve."""
    named: list[tuple[str, Any, Any]] = [
        (key, vector, getattr(problem, key)) for key in ("drift", "volatility", "risk_price")
    ]
    named += [(key, evaluate, getattr(problem, key)) for key in ("correlation", "discount", "cash_flow")]
    named += [("covariance", covariance, problem)]
    named += [(key, evaluate, getattr(problem, key)) for key in ("payoff", "lower", "upper")]
    for state in problem.states:
        for key in ("at_lower", "at_upper"):
            side = getattr(state, key)
            named.append((f"{state.name}: {key}", evaluate, getattr(side, "value", getattr(side, "slope", None))))
    found = {}
    for key, function, expression in named:
        if expression is None:
            continue
        time = problem.maturity if key == "payoff" and np.isfinite(problem.maturity) else t
        try:
            with np.errstate(all="ignore"):
                found[key] = value = function(expression, time, x)
        except (TypeError, ValueError, IndexError) as error:
            names = ", ".join(["t", *(state.name for state in problem.states)])
            raise InputError(
                f"{key} cannot be evaluated ({error}): give a number, or a function of ({names}) "
                "that works on NumPy arrays"
            ) from error
        if np.isnan(value).any() or (key not in ("lower", "upper") and np.isinf(value).any()):
            raise InputError(f"{key} is not finite at t = {time:g} near the points asked for: check its formula")
    matrices = found["covariance"].transpose(2, 0, 1)
    size = np.abs(matrices).max(axis=(1, 2))
    lopsided = np.abs(matrices - matrices.transpose(0, 2, 1)).max(axis=(1, 2))
    if (np.linalg.eigvalsh(matrices)[:, 0] < -1e-10 * size).any() or (lopsided > 1e-10 * size).any():
        raise InputError("covariance is not symmetric and positive semi-definite: check it and the correlation")
    if "lower" in found and "upper" in found and (found["lower"] > found["upper"]).any():
        raise InputError("lower is above upper near the points asked for: the obstacles must not cross")
