"""Problems that are no contracts: hitting times and chances, absorption at zero, and small regions of two states."""

import math
from functools import partial

import numpy as np
from scipy.special import gammaincc, pbdv

import stockloan_fem as sl
from benchmarks.accuracy.combined.draws import SIZE, Case, Draw, exact, from_problem, rounded, two_resolutions
from benchmarks.accuracy.truth_fourier import Array, Keys
from benchmarks.accuracy.truth_passage import Corridor, exit_figures


def exit_problem(draw: Draw) -> Case:
    """The chance of leaving an interval at its top, the mean time to leave it, or the mean time to reach its top."""
    model = draw.choice("Ornstein–Uhlenbeck", "double well", "logistic")
    figure = draw.choice("chance", "exit time", "passage time")
    # `floor` is so far down that a path is as good as reflected there.
    if model == "Ornstein–Uhlenbeck":
        speed, noise = draw.log_uniform(0.3, 5.0), draw.log_uniform(0.05, 1.0)
        unit, terms = noise / math.sqrt(2 * speed), {"speed": speed, "noise": noise}
        drift, volatility = (lambda x: -speed * x), (lambda x: noise + 0 * x)
        low, high, floor = rounded(-unit * draw.uniform(0.5, 4)), rounded(unit * draw.uniform(0.5, 4)), -9 * unit
    elif model == "double well":
        noise = draw.uniform(0.25, 0.8)
        drift, volatility, terms = (lambda x: x - x**3), (lambda x: noise + 0 * x), {"noise": noise}
        low, high, floor = draw.uniform(-1.5, -0.8), draw.uniform(0.3, 1.2), -1 - 3 * math.sqrt(noise)
    else:
        growth, noise = draw.uniform(0.3, 1.5), draw.uniform(0.15, 0.5)
        drift, volatility = (lambda x: growth * x * (1 - x / 100)), (lambda x: noise * x)
        low, high, terms = draw.uniform(10, 60), draw.uniform(90, 160), {"growth": growth, "noise": noise}
        figure = "exit time" if figure == "passage time" else figure
    start, unbounded = rounded(low + (high - low) * draw.uniform(0.05, 0.9)), figure == "passage time"

    def values(cells: int) -> list[float]:
        return [exit_figures(drift, volatility, floor if unbounded else low, high, start, cells)[figure]]

    scale = 1.0 if figure == "chance" else rounded(values(500)[0], 1)

    def problem() -> sl.Problem:
        bottom = (
            {"lower": -math.inf, "at_lower": sl.Slope(0.0)} if unbounded else {"lower": low, "at_lower": sl.Value(0.0)}
        )
        x = sl.State("x", upper=high, at_upper=sl.Value(float(figure == "chance")), **bottom)
        keys = {"drift": lambda t, x: drift(x), "volatility": lambda t, x: volatility(x), "scale": scale}
        return sl.Problem(states=[x], maturity=math.inf, payoff=0.0, cash_flow=float(figure != "chance"), **keys)

    terms |= {"model": model, "figure": figure, "low": low, "high": high}
    return from_problem(terms, problem, [start], two_resolutions(values, 4000, 8000, scale), scale)


def hitting(draw: Draw) -> Case:
    """The chance that a Brownian motion has hit a level by a date, or 1 paid when a mean-reverting spread does."""
    noise, level = draw.log_uniform(0.05, 2.0), draw.choice(0.0, draw.uniform(-1.0, 1.0))
    if draw.chance(0.6):
        T, pull = draw.log_uniform(0.1, 20.0), draw.uniform(-4.0, 1.5)
        drift, unit = rounded(pull * noise / math.sqrt(T)), noise * math.sqrt(T)
        at = [rounded(level + unit * draw.log_uniform(0.05, 2.0 + max(-pull, 0.0)), 6) for _ in range(2)]
        keys: Keys = {"maturity": T, "drift": drift}
        terms, paths = keys, Corridor(drift, noise, T, level)
        truth = exact(lambda x: 1 - paths.moment(x, 0.0), at, 1.0)
    else:
        speed, rate = draw.log_uniform(0.3, 8.0), draw.uniform(0.01, 0.2)
        unit = noise / math.sqrt(2 * speed)
        mean = rounded(level + unit * draw.uniform(-1.0, 3.0), 6)
        at = [rounded(level + unit * draw.uniform(0.1, 4.0), 6) for _ in range(2)]
        keys = {"maturity": math.inf, "drift": lambda t, x: speed * (mean - x), "discount": rate}
        terms = {"speed": speed, "mean": mean, "discount": rate}

        def falling(x: float) -> float:
            """The solution of the steady equation that vanishes far up, by a parabolic cylinder function."""
            return math.exp(((x - mean) / unit) ** 2 / 4) * pbdv(-rate / speed, (x - mean) / unit)[0]

        truth = exact(lambda x: falling(x) / falling(level), at, 100.0)

    def problem() -> sl.Problem:
        x = sl.State("x", lower=-math.inf, at_lower=sl.Barrier(level, 1.0), at_upper=sl.Slope(0.0))
        return sl.Problem(states=[x], volatility=noise, payoff=0.0, **keys)

    return from_problem(terms | {"noise": noise, "level": level}, problem, at, truth, scale=1.0)


def absorption(draw: Draw) -> Case:
    """The chance that dx = (a − b x) dt + σ √x dW has reached zero by a date, or that a CEV stock has.

    Both are squared Bessel processes on another clock, whose time to zero is the reciprocal of a gamma variable.
    """
    T = draw.log_uniform(0.5, 10.0)
    if draw.chance(0.65):
        sigma, b, power = draw.uniform(0.2, 1.0), draw.uniform(-0.3, 2.0), 0.5
        a = rounded(sigma**2 / 2 * draw.choice(0.0, draw.uniform(0.0, 0.8), draw.uniform(0.0, 0.8)))
        start = rounded(sigma**2 * min(T, 1.0) * draw.log_uniform(0.05, 1.5))
    else:
        a, b, power, start = 0.0, -draw.uniform(0.005, 0.08), draw.uniform(0.1, 0.75), SIZE
        sigma = rounded(draw.uniform(0.3, 0.9) * start ** (1 - power))
    exponent = 2 * (1 - power)
    clock = (sigma * exponent) ** 2 / 2 * math.expm1(exponent * b * T) / (exponent * b)
    truth = exact(lambda x: gammaincc(1 / exponent - 2 * a / sigma**2, x**exponent / clock), [start], 1.0)

    def problem() -> sl.Problem:
        x = sl.State("x", at_lower=sl.Value(1.0), at_upper=sl.Slope(0.0))
        keys = {"drift": lambda t, x: a - b * x, "volatility": lambda t, x: sigma * x**power}
        return sl.Problem(states=[x], maturity=T, payoff=0.0, **keys)

    return from_problem({"a": a, "b": b, "sigma": sigma, "power": power, "T": T}, problem, [start], truth, scale=1.0)


def small_region(draw: Draw) -> Case:
    """Two correlated stocks. It pays if they end in a small box, or else by a narrow tent over that box."""
    T, r, rho = draw.log_uniform(0.2, 2.0), draw.uniform(0.0, 0.08), draw.uniform(-0.7, 0.7)
    sigmas, shape = np.array([draw.uniform(0.15, 0.45) for _ in range(2)]), draw.choice("box", "box", "tent")
    means, deviations = math.log(SIZE) + (r - sigmas**2 / 2) * T, sigmas * math.sqrt(T)
    centres = [rounded(math.exp(m + s * draw.uniform(-1.2, 1.2))) for m, s in zip(means, deviations)]
    halves = [rounded(c * s * draw.log_uniform(0.04, 0.4)) for c, s in zip(centres, deviations)]

    def profile(axis: int, price: Array) -> Array:
        height = 1 - np.abs(price - centres[axis]) / halves[axis]
        return 1.0 * (height > 0) if shape == "box" else np.maximum(height, 0.0)

    def values(count: int) -> list[float]:
        """Gauss's rule on each quarter of the box."""
        nodes, weights = np.polynomial.legendre.leggauss(count)
        nodes, weights = np.append(nodes - 1, nodes + 1) / 2, np.tile(weights, 2) / 2
        prices = [centre + half * nodes for centre, half in zip(centres, halves)]
        a, b = np.ix_(*((np.log(x) - m) / s for x, m, s in zip(prices, means, deviations)))
        density = np.exp(-(a * a - 2 * rho * a * b + b * b) / (2 - 2 * rho**2)) / (2 * math.pi * math.sqrt(1 - rho**2))
        first, second = (weights * halves[k] * profile(k, x) / (x * deviations[k]) for k, x in enumerate(prices))
        return [SIZE * math.exp(-r * T) * first @ density @ second]

    problem = partial(
        sl.Problem,
        states=[sl.State(name, at_upper=sl.Slope(0.0)) for name in "AB"],
        maturity=T,
        drift=lambda t, A, B: (r * A, r * B),
        volatility=lambda t, A, B: (sigmas[0] * A, sigmas[1] * B),
        correlation=rho,
        discount=r,
        payoff=lambda t, A, B: SIZE * profile(0, A) * profile(1, B),
        scale=SIZE,
    )
    terms = {
        "T": T,
        "r": r,
        "rho": rho,
        "sigmas": sigmas.tolist(),
        "shape": shape,
        "centres": centres,
        "halves": halves,
    }
    return from_problem(terms, problem, [(SIZE, SIZE)], two_resolutions(values, 8, 16))
