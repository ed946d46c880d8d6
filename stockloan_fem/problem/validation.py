"""Try a problem's functions before any solve, so that a faulty one is refused by name and with its cure."""

import functools
import inspect
import math
import warnings
from collections.abc import Iterator

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.problem import events, expressions
from stockloan_fem.problem.basics import Array, Sampler
from stockloan_fem.problem.description import Problem
from stockloan_fem.problem.structure import leaves

TIME_NAMES = ("t", "time")
FACTORS = np.array([1.0, 0.6, 1.5, 0.9, 0.25, 3.0, 1.1, 0.05])  # by which the points are moved, to try more states
#: What Python says when one of its own functions is given an array, and what to write instead.
CURES = {
    "truth value of an array": "use np.maximum, np.minimum and np.where in place of max, min and if",
    "converted to Python scalar": "use NumPy's functions, such as np.exp, in place of those of math",
    "as an integer": "use np.maximum and np.minimum, which compare entry by entry, in place of np.max and np.min",
    "scalar index": "use np.maximum and np.minimum, which compare entry by entry, in place of np.max and np.min",
}


def verify(problem: Problem, t: float, points: Array) -> None:
    x = np.tile(points, 2)  # one point alone would pass for a number
    if problem.scan:
        _refuse_wrong_order(problem)
    for key, function, time in _functions(problem, t):
        if not _is_finite(key, _evaluate_or_refuse(problem, key, function, time, x)):
            raise InputError(f"{key} is not finite at t = {time:g} near the points asked for: check its formula")
    for term in problem.terms:
        if any(np.shape(states) != x.shape for states in (*term.farthest_landings(x), term.compensator(x))):
            raise InputError(f"terms: the landings and compensator of {type(term).__name__} need a row for each state")
    if fault := invalid_dynamics(problem, t, x):
        raise InputError(fault)
    if _obstacles_cross(problem, t, x):
        raise InputError("lower is above upper near the points asked for: the obstacles must not cross")
    if problem.scan:
        around = _around(problem, points)
        for key, function, time in _functions(problem, t):
            _refuse_unless_elementwise(problem, key, function, time, around)
        _warn_if_upper_means_lower(problem, around)


def diagnose(problem: Problem, t: float, x: Array) -> str | None:
    """Why a step to the time t may have given no finite value at the states x."""
    with np.errstate(all="ignore"):
        for key, function, time in _functions(problem, t):
            if ":" not in key and not _is_finite(key, values := function(time, x)):
                first = next(i for i in range(x.shape[1]) if not _is_finite(key, values[..., i]))
                place = _place(problem, time, x[:, first])
                return f"{key} is not finite at {place}: its formula must hold on the whole domain"
        if _obstacles_cross(problem, t, x):
            return f"lower is above upper at t = {t:g}: the obstacles must not cross anywhere in the domain"
    return None


def _functions(problem: Problem, t: float) -> Iterator[tuple[str, Sampler, float]]:
    """Each expression's key, a function that evaluates it, and a time at which it applies."""
    for (key, date), expression in expressions.listed(problem):
        function: Sampler = functools.partial(expressions.evaluate, expression)
        if date is not None:
            function = functools.partial(expressions.evaluate, events.with_constant_after(expression, problem.scale))
        elif key == "covariance" or (key == "correlation" and np.iterable(expression)):
            function = functools.partial(expressions.covariance, problem)
        elif key in expressions.RANKS:
            function = functools.partial(expressions.vector, expression)
        if date is None or problem.scan:
            yield key, function, problem.payoff_date(t) if key == "payoff" else t if date is None else date


def _evaluate_or_refuse(problem: Problem, key: str, function: Sampler, t: float, x: Array) -> Array:
    try:
        with np.errstate(all="ignore"):
            return function(t, x)
    except (TypeError, ValueError, IndexError, AttributeError, NotImplementedError) as error:
        arguments = ", ".join(_arguments(problem, key))
        general = f"give {'' if key.startswith('events') else 'a number, or '}a function of ({arguments})"
        cure = next((f": {cure}" for words, cure in CURES.items() if words in str(error)), "")
        raise InputError(f"{key} cannot be evaluated ({error}): {general} that works on NumPy arrays{cure}") from error


def _arguments(problem: Problem, key: str) -> list[str]:
    return [*(["after"] if key.startswith("events") else []), "t", *(state.name for state in problem.states)]


def _is_finite(key: str, values: Array) -> bool:
    absent = {"lower": -np.inf, "upper": np.inf}.get(key, 0.0)
    return bool((np.isfinite(values) | (values == absent)).all())


def _obstacles_cross(problem: Problem, t: float, x: Array) -> bool:
    if problem.lower is None or problem.upper is None:
        return False
    return bool((expressions.evaluate(problem.lower, t, x) > expressions.evaluate(problem.upper, t, x)).any())


def invalid_dynamics(problem: Problem, t: float, x: Array) -> str | None:
    """Why the coefficients at the states x describe no random process, if they do not."""
    matrices = np.nan_to_num(expressions.covariance(problem, t, x).transpose(2, 0, 1), posinf=0.0, neginf=0.0)
    size = np.abs(matrices).max(axis=(1, 2))
    asymmetry = np.abs(matrices - matrices.transpose(0, 2, 1)).max(axis=(1, 2))
    if (wrong := (np.linalg.eigvalsh(matrices)[:, 0] < -1e-10 * size) | (asymmetry > 1e-10 * size)).any():
        place = _place(problem, t, x[:, wrong.argmax()])
        return f"covariance is not symmetric and positive semi-definite at {place}: check it and the correlation"
    for term in problem.all_terms:
        if (wrong := expressions.evaluate(term.intensity, t, x) < 0).any():
            place = _place(problem, t, x[:, wrong.argmax()])
            return f"jumps: intensity is negative at {place}: give a rate of 0 or more on the whole domain"
    return None


def _place(problem: Problem, t: float, point: Array) -> str:
    return ", ".join([f"t = {t:g}", *(f"{state.name} = {at:g}" for state, at in zip(problem.states, point))])


def _refuse_wrong_order(problem: Problem) -> None:
    """Arguments go by position, so an argument that has the name of another position is a mistake."""
    named = [(entry.key, leaf) for entry, expression in expressions.listed(problem) for leaf in leaves(expression)]
    for key, function in named:
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):  # a number, or a function that does not say
            continue
        right = _arguments(problem, key)
        names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][: len(right)]
        meant = ["t" if name in TIME_NAMES and name not in right else name for name in names]
        if any(name in right and name != wanted for name, wanted in zip(meant, right)):
            raise InputError(f"{key} takes ({', '.join(names)}): write its arguments as ({', '.join(right)})")


def _around(problem: Problem, points: Array) -> Array:
    """States on both sides of the first point, and of the kinks."""
    rows = []
    for axis, (state, x) in enumerate(zip(problem.states, points[:, 0])):
        kinks = state.fixed_kinks
        size = abs(x) or max(map(abs, kinks), default=0.0) or 1.0
        origin = state.lower if state.lower > -math.inf else x - 2 * size
        places = origin + ((x - origin) or size) * np.roll(FACTORS, axis)
        places[-2:] += [0.03 * size, 0.0] if not kinks else np.array([0.97, 1.03]) * kinks[0] - places[-2:]
        rows.append(np.clip(places, state.lower, state.upper))
    return np.array(rows)


def _refuse_unless_elementwise(problem: Problem, key: str, function: Sampler, t: float, x: Array) -> None:
    together = _evaluate_or_refuse(problem, key, function, t, x)
    pairs = [_evaluate_or_refuse(problem, key, function, t, x[:, [i, i]])[..., 0] for i in range(x.shape[1])]
    size = np.abs(together[np.isfinite(together)]).max(initial=0.0)
    if not np.allclose(together, np.stack(pairs, axis=-1), rtol=1e-6, atol=1e-6 * size, equal_nan=True):
        raise InputError(
            f"{key} is not elementwise: its value at one state depends on the others in the array. Use np.maximum, "
            "np.minimum and np.where, not np.max, np.min, np.any, a sum or an index"
        )


def _warn_if_upper_means_lower(problem: Problem, x: Array) -> None:
    if problem.upper is None or problem.lower is not None:
        return
    t = problem.payoff_date(0.0)
    with np.errstate(all="ignore"):
        payoff, upper = expressions.evaluate(problem.payoff, t, x), expressions.evaluate(problem.upper, t, x)
    # An upper equal to the payoff's formula is most likely a mistake, unless it is negative, as for a short position.
    below = (upper < payoff - 1e-9 * problem.scale).any() and (upper <= payoff).all()
    if below and (payoff[upper == payoff] > 0).any():
        cure = "For the holder's right to exercise, write lower="
        warnings.warn(f"upper is below the payoff at maturity: upper caps the value. {cure}", stacklevel=2)
