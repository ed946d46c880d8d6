"""The implied volatility: the root σ of the excess V(σ) − price.

Solves on a coarse mesh bracket the roots and give the slope V′(σ). Newton's method on accurate solves, of which it
takes one or two, then refines each root.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stockloan_fem.adaptivity.hierarchy import Hierarchy
from stockloan_fem.errors import InputError, SolveError, prefixed
from stockloan_fem.markets.market import RateMarket
from stockloan_fem.markets.records import as_built_in
from stockloan_fem.planning import tuning
from stockloan_fem.planning.plan import make_plan
from stockloan_fem.pricing.points import Point, market_prices
from stockloan_fem.pricing.solve import PricingTask, solve
from stockloan_fem.problem import Array, expressions
from stockloan_fem.problem.numerics import Numerics
from stockloan_fem.stepping.marching import Budget, Runner
from stockloan_fem.stepping.stepper import Stepper

type Sample = tuple[float, float]  # (x, f(x))

GRID = 0.005, 0.015, 0.04, 0.08, 0.13, 0.2, 0.3, 0.45, 0.7, 1.1, 1.8, 3.0  # the volatilities of a stock that are tried
RATE_FACTOR = 0.15  # scales that grid for a short rate
COARSE_TOLERANCE = 1e-4  # of the coarse solves, relative to the problem's scale
STEP = 0.03  # of the central difference for V′, relative to σ
LAST_STEP = 4.0  # an excess of up to this many tolerances is removed by a Newton step without a further solve
MAX_RELATIVE_ERROR = 0.1  # with a larger error in σ, the price does not determine it
MAX_ITERATIONS = 10
TOLERANCE_FACTORS = 1e-2, 1e-4  # tried in turn where V is too flat for the user's tolerance to determine σ
LEAST_TOLERANCE = 1e-9  # of those tries, relative to the problem's scale


class Undetermined(InputError):
    """A range of volatilities gives the price. If the contract is `exercised` at that price, no tolerance will help."""

    def __init__(self, where: str, exercised: bool = False) -> None:
        super().__init__(
            f"many volatilities give it, as the value is that to within the tolerance {where}. So it is where "
            "the contract is exercised, has ended or is far from the money"
        )
        self.exercised = exercised


def volatilities(
    task: PricingTask, points: Sequence[Point], prices: Any, run: Runner
) -> tuple[list[Point], list[InputError | SolveError]]:
    """The task's points with their implied volatilities, and the error for each point that has none. Collective."""
    request, prices = task.request, market_prices(prices, len(points), task.market)
    budget, least = Budget.for_search(request.numerics, request.comm), 0.99 * LEAST_TOLERANCE * request.problem.scale
    curves = [
        ValueCurve(task, lambda stepper, observers: run(stepper, [*observers, budget.check_search]), factor)
        for factor in (1.0, *(factor for factor in TOLERANCE_FACTORS if factor * request.tolerance > least))
    ]
    found, errors = [], []
    for index, (point, price) in enumerate(zip(points, prices)):
        volatility, estimate = None, None
        try:
            with prefixed(f"price = {price:.10g} at {point.at} has no implied_volatility:"), budget.searching():
                volatility, estimate = _unique_root(curves, index, price)
        except (InputError, SolveError) as error:
            errors.append(error)
        found.append(dataclasses.replace(point, implied_volatility=volatility, implied_volatility_error=estimate))
    return found, errors


def illinois(function: Callable[[float], float], a: Sample, b: Sample, tolerance: float, iterations: int) -> Sample:
    """Regula falsi with the Illinois rule on the bracket (a, b). Returns the last iterate, converged or not."""
    for _ in range(iterations):
        if abs(b[1]) <= tolerance:
            break
        x = b[0] - b[1] * (b[0] - a[0]) / (b[1] - a[1])
        value = function(x)
        a, b = b if value * b[1] < 0 else (a[0], a[1] / 2), (x, value)
    return b


def _unique_root(curves: Sequence["ValueCurve"], index: int, price: float) -> tuple[float, float | None]:
    """Search on each curve in turn, to ever smaller tolerances, until the price determines the volatility."""
    try:
        return RootSearch(curves[0], index, price).unique_root()
    except Undetermined as undetermined:
        if undetermined.exercised or not price or len(curves) == 1:
            raise
        try:
            return _unique_root(curves[1:], index, price)
        except SolveError:  # the smaller tolerance is out of reach
            raise undetermined from None


class ValueCurve:
    """The value V(σ) at the task's points. The user's tolerance and the coarse one are multiplied by `factor`."""

    def __init__(self, task: PricingTask, run: Runner, factor: float) -> None:
        self._task, self._run, self._coarse = task, run, dict[float, Array]()
        self.tolerance = factor * task.request.tolerance
        self._coarse_numerics = Numerics(tolerance=factor * COARSE_TOLERANCE * task.request.problem.scale)
        #: A convex value rises with the volatility, unless the volatility also enters a covariance with another state.
        self.increasing = task.request.problem.convex and len(as_built_in(task.market).dynamics().states) == 1

    @functools.cached_property
    def grid(self) -> list[float]:
        """The volatilities that span the search, scaled to match if the market's is in units of the price."""
        if isinstance(self._task.market, RateMarket):
            return [RATE_FACTOR * sigma for sigma in GRID]
        request = self._task_at(0.2).request
        typical = request.points[:, :1].copy()
        typical[0] = request.points[0].max() or request.problem.scale
        deviation = math.sqrt(expressions.covariance(request.problem, request.time, typical)[0, 0, 0])
        return [float(f"{sigma * 0.2 * typical[0, 0] / deviation:.3g}") for sigma in GRID]

    def coarse(self, sigma: float) -> Array:
        """The values at all the points, from one solve on a coarse level."""
        if sigma not in self._coarse:
            request = self._task_at(sigma, numerics=self._coarse_numerics).request
            hierarchy = Hierarchy(make_plan(request, tuning.FEWEST_DEVIATIONS))
            solved = self._run(Stepper(hierarchy.level(hierarchy.initial(1))), [])
            self._coarse[sigma] = solved.snapshot.value_before_events(request.points)
        return self._coarse[sigma]

    def accurate(self, sigma: float, index: int) -> Point:
        """The result at one point, with the user's numerics."""
        numerics, x = self._task.request.numerics, self._task.request.points[:, [index]]
        if not numerics.fixed:
            numerics = dataclasses.replace(numerics, tolerance=self.tolerance)
        priced = solve(self._task_at(sigma, points=x, numerics=numerics), self._run)
        if priced.missed:
            raise SolveError(f"at a volatility of {sigma:.4g}, {priced.missed}")
        return priced.points()[0]

    def _task_at(self, sigma: float, **changes: Any) -> PricingTask:
        """The task at this volatility, with further `changes` to its request."""
        contract, market = self._task.contract, dataclasses.replace(self._task.market, volatility=sigma)
        request = dataclasses.replace(self._task.request, problem=contract.problem(market), **changes)
        return PricingTask(contract, market, request)


class RootSearch:
    """The search for the roots of V(σ) − price at the point of this `index`."""

    def __init__(self, curve: ValueCurve, index: int, price: float) -> None:
        self._curve, self._index, self._price, self._tolerance = curve, index, price, curve.tolerance
        self._nearest = math.inf, 0.0  # the least excess that an accurate solve has shown, and its volatility

    def unique_root(self) -> tuple[float, float | None]:
        """The root and its error estimate. Raises `InputError` if there is no root, or more than one."""
        sigmas = self._bracket() if self._curve.increasing else self._scan()
        samples = [(sigma, self._excess(sigma)) for sigma in sigmas]
        if len(matches := [sigma for sigma, excess in samples if abs(excess) <= self._tolerance]) > 1:
            raise Undetermined(f"at volatilities of {matches[0]:.3g} and {matches[-1]:.3g} alike")
        brackets = [(a, b) for a, b in itertools.pairwise(samples) if (a[1] > 0) != (b[1] > 0)]
        starts = [illinois(self._excess, a, b, self._tolerance, MAX_ITERATIONS)[0] for a, b in brackets]
        # The coarse values may just miss a price that the accurate ones reach.
        starts = starts or [min(sigmas, key=lambda sigma: abs(self._excess(sigma)))]
        roots = [root for root in map(self._newton, starts) if root]
        if len(roots) > 1:
            listed = " and ".join(f"{sigma:.4g}" for sigma, _ in roots)
            raise InputError(f"the value both rises and falls with the volatility, so that {listed} each give it")
        if not roots:
            (excess, sigma), grid = self._nearest, self._curve.grid
            raise InputError(
                f"it is too {'low' if excess > 0 else 'high'} for any volatility from {grid[0]:.3g} to "
                f"{grid[-1]:.3g}. The nearest value found is {self._price + excess:.6g}, at {sigma:.3g}: "
                "check the price and the terms"
            )
        return roots[0]

    def _excess(self, sigma: float) -> float:
        return float(self._curve.coarse(sigma)[self._index]) - self._price

    def _bracket(self) -> list[float]:
        """The grid points around the root of an increasing V, by bisection, which avoids the extremes if it can."""
        grid = self._curve.grid
        low, high = -1, len(grid)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self._excess(grid[middle]) > 0 else (middle, high)
        flat = low > 0 and self._excess(grid[low]) >= -self._tolerance
        return grid[max(low - flat, 0) : high + 1]

    def _scan(self) -> list[float]:
        """The whole grid, and the local extrema of V between its points, where V may just reach the price."""
        sigmas = list(self._curve.grid)
        for _ in range(3):
            triples = zip(sigmas, sigmas[1:], sigmas[2:])
            sigmas = sorted({*sigmas, *filter(None, map(self._extremum, triples))})
        return sigmas

    def _extremum(self, sigmas: Sequence[float]) -> float | None:
        """The vertex of the parabola in log σ through three excesses, if the middle one is markedly nearest to 0."""
        excesses = np.array([self._excess(sigma) for sigma in sigmas])
        before, least, after = excesses * np.sign(excesses[1])
        if not self._tolerance < least < min(before, after) or 2 * least > max(before, after):
            return None
        curvature, slope, _ = np.polyfit(np.log(sigmas), excesses, 2)
        return float(f"{math.exp(-slope / (2 * curvature)):.3g}")

    def _newton(self, sigma: float) -> tuple[float, float | None] | None:
        """Newton's method on accurate values: first with the coarse slope, then with secants. None if it stalls."""
        below, middle, above = (self._excess(sigma * (1 + side * STEP)) for side in (-1, 0, 1))
        slope = (above - below) / (2 * STEP * sigma)
        # The slope is good to 10% where V is straight. Far from the money it changes within the coarse root's error.
        slope_error = min(0.1 + 4 * abs(above - 2 * middle + below) / abs(above - below), 1.0) if slope else 1.0
        grid, before = self._curve.grid, None
        for _ in range(MAX_ITERATIONS):
            point = self._curve.accurate(sigma, self._index)
            excess, estimate = point.value - self._price, point.error_estimate
            self._nearest = min(self._nearest, (excess, sigma), key=lambda sample: abs(sample[0]))
            if before and abs(excess - before[1]) > 10 * self._tolerance:
                slope = (excess - before[1]) / (sigma - before[0])
            if abs(excess) <= LAST_STEP * self._tolerance:
                error = (self._tolerance if estimate is None else estimate) + slope_error * abs(excess)
                if point.exercise or max(error, abs(excess)) >= MAX_RELATIVE_ERROR * sigma * abs(slope):
                    exercised = point.exercise and abs(excess) <= TOLERANCE_FACTORS[-1] * self._tolerance
                    raise Undetermined(f"over a range of volatilities around {sigma:.3g}", exercised)
                return sigma - excess / slope, None if estimate is None else error / abs(slope)
            if not slope or (before and excess * before[1] > 0 and abs(excess) > 0.9 * abs(before[1])):
                return None
            before = sigma, excess
            sigma = min(max(sigma - excess / slope, sigma / 2, grid[0]), 2 * sigma, grid[-1])
            if sigma == before[0]:
                return None
        raise SolveError("the search did not converge: try a larger tolerance")
