"""Sides that jumps cross or that absorb, and steady states with jumps."""

import math

import numpy as np
import pytest
from scipy.special import betainc, gammaincc
from scipy.stats import norm

import stockloan_fem as sl
from stockloan_fem.obstacle.system import ObstacleSystem
from tests.launch import ROOT, python, results
from tests.problems import FLAT, line, meets, stock

NONE = sl.Value(0.0)


def surplus(state, **changes):
    """Cramér–Lundberg: premiums of 3 a year, and two claims, each exponential with the mean 1."""
    claims = sl.Jumps(2.0, lambda z: np.exp(-np.abs(z)) * (z < 0), relative=False, compensated=False)
    given = {"states": [state], "maturity": math.inf, "drift": 3.0, "volatility": 0.0, "payoff": 0.0, "jumps": claims}
    return sl.Problem(**given | changes)


def ruin(u):
    return 2 / 3 * math.exp(-u / 3)


@pytest.mark.parametrize(
    ("state", "u"),
    [
        (sl.State("u", at_lower=sl.Value(1.0), at_upper=NONE), 2.0),
        (sl.State("u", at_lower=sl.Value(1.0), at_upper=NONE), 0.0),
        (sl.State("u", at_lower=sl.Value(lambda t, u: -u), at_upper=NONE), 2.0),  # the deficit at ruin has the mean 1
        (line("u", sl.Barrier(0.0, 1.0), NONE), 0.5),
    ],
)
def test_the_chance_of_ruin(state, u):
    meets(surplus(state), u, ruin(u), 1e-5)


@pytest.mark.parametrize(
    "state", [sl.State("u", at_lower=sl.Value(1.0), at_upper=NONE), line("u", sl.Barrier(0.0, 1.0), NONE)]
)
def test_ruin_within_a_long_time_is_ruin_ever(state):
    meets(surplus(state, maturity=120.0), 1.0, ruin(1.0), 1e-3)


def test_jumps_out_of_the_range_need_a_value():
    with pytest.raises(sl.InputError, match="u jumps across it: give its State at_lower=Value"):
        sl.price(surplus(sl.State("u", at_upper=NONE), maturity=1.0), at=1.0)


def test_jumps_that_stop_short_of_a_side_need_none():
    down = sl.Jumps(lambda t, u: 1.0 * (u > 1), [(-1.0, 1.0)], relative=False, compensated=False)
    problem = surplus(sl.State("u", at_upper=sl.Slope(1.0)), maturity=0.1, jumps=down, payoff=lambda t, u: u)
    meets(problem, 20.0, 20.2, 1e-4)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_barrier_at_zero(side):
    state = line(**{"at_lower" if side > 0 else "at_upper": sl.Barrier(0.0)})
    meets(sl.Problem(states=[state], maturity=4.0, volatility=1.0, payoff=1.0), side * 1.0, 2 * norm.cdf(0.5) - 1, 1e-4)


@pytest.mark.parametrize("level", [0.02, 0.04, 0.055])
def test_the_chance_that_a_square_root_process_reaches_zero(level):
    state, sigma = sl.State("v", at_lower=sl.Value(1.0), at_upper=FLAT), 0.35
    problem = sl.Problem(
        states=[state],
        maturity=2.0,
        payoff=0.0,
        drift=lambda t, v: level - v,
        volatility=lambda t, v: sigma * np.sqrt(v),
    )
    meets(problem, 0.05, gammaincc(1 - 2 * level / sigma**2, 0.1 / sigma**2 / math.expm1(2)), 1e-4)


def test_fixation_under_wright_and_fishers_diffusion():
    state = sl.State("x", upper=1.0, at_lower=NONE, at_upper=sl.Value(1.0))
    dynamics = {"drift": lambda t, x: 0.2 * (1 - x) - 0.3 * x, "volatility": lambda t, x: np.sqrt(x * (1 - x))}
    meets(sl.Problem(states=[state], maturity=math.inf, payoff=0.0, **dynamics), 0.3, betainc(0.6, 0.4, 0.3), 1e-3)


@pytest.mark.parametrize("r", [0.05, 0.002])
def test_a_perpetual_put_with_jumps_takes_no_rounds(monkeypatch, r):
    """Jumps go up only, so the stock never overshoots the boundary, and the value is a power of the price."""
    rate, decay, sigma = 30.0, 20.0, 0.2
    jumps = sl.Jumps(rate, lambda z: decay * np.exp(-decay * np.abs(z)) * (z > 0))
    x = np.polynomial.Polynomial([0, 1])
    drift = r - sigma**2 / 2 - rate / (decay - 1)
    power = ((drift * x + sigma**2 / 2 * x**2 - r) * (decay - x) + rate * x).roots().real.min()
    boundary = 100 * power / (power - 1)
    terms = {"payoff": lambda t, S: np.maximum(100 - S, 0), "lower": lambda t, S: 100 - S, "maturity": math.inf}
    terms["states"] = [sl.State("S", at_upper=sl.Robin(lambda t, S: power / S))]
    problem = stock(discount=r, drift=lambda t, S: r * S, volatility=lambda t, S: sigma * S, jumps=jumps, **terms)
    plain, solves, steps = ObstacleSystem.solved_by, [], []
    monkeypatch.setattr(ObstacleSystem, "solved_by", lambda *given: solves.append(0) or plain(*given))
    meets(problem, 100.0, (100 - boundary) * (100 / boundary) ** power, 1e-2, callback=steps.append)
    assert len(solves) == len(steps)


def test_two_ranks_give_what_one_does():
    one, two = (results(python(ROOT / "tests" / "ranks_sides.py", ranks=ranks))[0] for ranks in (1, 2))
    assert one["ruin"] == pytest.approx(ruin(2.0), abs=1e-4)
    assert one["ruin beside a second state"] == pytest.approx(ruin(2.0), abs=2e-2)
    assert two == pytest.approx(one, abs=1e-7)
