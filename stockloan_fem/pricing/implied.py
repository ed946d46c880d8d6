"""The volatility at which a contract is worth a given price.

Rough solves find where such volatilities lie, and the value's slope there. One or two full solves then settle each.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stockloan_fem.adaptivity.hierarchy import Hierarchy
from stockloan_fem.errors import InputError, SolveError
from stockloan_fem.markets.market import RateMarket
from stockloan_fem.markets.records import built_in
from stockloan_fem.planning import tuning
from stockloan_fem.planning.plan import make_plan
from stockloan_fem.pricing.answer import Answer
from stockloan_fem.pricing.deadline import Deadline
from stockloan_fem.pricing.quotes import market_prices
from stockloan_fem.pricing.roots import illinois
from stockloan_fem.pricing.solve import Order, solve
from stockloan_fem.problem import Array, expressions
from stockloan_fem.problem.numerics import Numerics
from stockloan_fem.problem.points import Point
from stockloan_fem.stepping.marching import Runner
from stockloan_fem.stepping.stepper import Stepper

LADDER = 0.005, 0.015, 0.04, 0.08, 0.13, 0.2, 0.3, 0.45, 0.7, 1.1, 1.8, 3.0  # of a stock's returns
OF_A_RATE = 0.15  # the same for a short rate
ROUGH = 1e-4  # of the scale: the tolerance that the rough solves are planned for
STEP = 0.03  # of the volatility, for the slope
LAST_STEP = 4.0  # tolerances that may be left to that slope, which is good to a part in ten where the value is straight
LOOSEST = 0.1  # of the volatility: with a larger error the price does not tell it
TRIALS = 10
TIGHTENINGS = 1e-2, 1e-4  # of the tolerance, for a price that is too near a limit of the value to tell a volatility
FINEST = 1e-9  # of the scale: the least tolerance so tried


class Implied(NamedTuple):
    """The volatility with its error estimate, or the `fault` that there is none."""

    volatility: float | None = None
    error: float | None = None
    fault: InputError | SolveError | None = None


class Undetermined(InputError):
    """A range of volatilities gives the price. If it is `exercised` at that price, no tolerance will help."""

    def __init__(self, where: str, exercised: bool = False) -> None:
        super().__init__(
            f"many volatilities give it, as the value is that to within the tolerance {where}. So it is where "
            "the contract is exercised, has ended or is far from the money"
        )
        self.exercised = exercised


def volatilities(answer: Answer, given: Any, run: Runner) -> list[Implied]:
    """For a price at each of the answer's points. Collective."""
    if answer.origin is None:
        raise InputError("only what price returned has an implied volatility: price with that time or regime")
    contract, market, _ = answer.origin
    prices = market_prices(given, len(answer.points), market)
    request = answer.level.plan.request
    order, deadline = Order(contract, market, request), Deadline(request.numerics, request.comm)
    factors = [
        1.0,
        *(factor for factor in TIGHTENINGS if factor * request.tolerance > 0.99 * FINEST * request.problem.scale),
    ]
    values = [Values(order, lambda stepper, others: run(stepper, [*others, deadline]), factor) for factor in factors]
    found = []
    for index, (point, price) in enumerate(zip(answer.points, prices)):
        try:
            with deadline.kept():
                found.append(_only_root(values, index, price))
        except (InputError, SolveError) as error:
            kind = InputError if isinstance(error, InputError) else SolveError
            found.append(Implied(fault=kind(f"price = {price:.10g} at {point.at} has no implied_volatility: {error}")))
    return found


def _only_root(values: Sequence["Values"], index: int, price: float) -> Implied:
    """To ever smaller tolerances, while the value is within the tolerance of the price over a range."""
    try:
        return Search(values[0], index, price).only_root()
    except Undetermined as vague:
        if vague.exercised or not price or len(values) == 1:
            raise
        try:
            return _only_root(values[1:], index, price)
        except SolveError:  # the smaller tolerance is out of reach
            raise vague from None


def with_volatilities(points: Sequence[Point], found: Sequence[Implied]) -> list[Point]:
    return [
        dataclasses.replace(point, implied_volatility=implied.volatility, implied_volatility_error=implied.error)
        for point, implied in zip(points, found, strict=True)
    ]


class Values:
    """The contract's value as a function of the volatility. Rough values serve all the points at once.

    The tolerances, the user's and the rough one, are multiplied by `factor`.
    """

    def __init__(self, order: Order, run: Runner, factor: float) -> None:
        self._order, self._run, self._rough = order, run, dict[float, Array]()
        self.tolerance, self._rough_tolerance = factor * order.request.tolerance, factor * ROUGH
        #: A convex value gains from any volatility, unless that also moves it against another state.
        self.rising = order.request.problem.convex and len(built_in(order.market).dynamics().states) == 1

    @functools.cached_property
    def ladder(self) -> list[float]:
        """The range that is searched. Where a volatility is in units of the price, it is scaled to match."""
        if isinstance(self._order.market, RateMarket):
            return [OF_A_RATE * rung for rung in LADDER]
        request, typical = self._moved(0.2).request, self._order.request.points[:, :1].copy()
        typical[0] = self._order.request.points[0].max() or request.problem.scale
        deviation = math.sqrt(expressions.covariance(request.problem, request.time, typical)[0, 0, 0])
        return [float(f"{rung * 0.2 * typical[0, 0] / deviation:.3g}") for rung in LADDER]

    def rough(self, volatility: float) -> Array:
        if volatility not in self._rough:
            request = self._moved(volatility).request
            request = dataclasses.replace(
                request, numerics=Numerics(tolerance=self._rough_tolerance * request.problem.scale)
            )
            hierarchy = Hierarchy(make_plan(request, tuning.FEWEST_DEVIATIONS))
            solved = self._run(Stepper(hierarchy.level(hierarchy.plain(1))), [])
            self._rough[volatility] = solved.snapshot.surface(request.points)
        return self._rough[volatility]

    def full(self, volatility: float, index: int) -> Point:
        """With the user's numerics."""
        order = self._moved(volatility)
        request = dataclasses.replace(order.request, points=order.request.points[:, [index]])
        if not request.numerics.fixed:
            request = dataclasses.replace(
                request, numerics=dataclasses.replace(request.numerics, tolerance=self.tolerance)
            )
        answer = solve(order._replace(request=request), (), self._run)
        if answer.missed:
            raise SolveError(f"at a volatility of {volatility:.4g}, {answer.missed}")
        return answer.points[0]

    def _moved(self, volatility: float) -> Order:
        contract, market, request, _ = self._order
        market = dataclasses.replace(market, volatility=volatility)
        return Order(contract, market, dataclasses.replace(request, problem=contract.problem(market)))


class Search:
    """For the price at one point."""

    def __init__(self, values: Values, index: int, price: float) -> None:
        self._values, self._index, self._price, self._tolerance = values, index, price, values.tolerance
        self._nearest = math.inf, 0.0  # the least excess that a full solve has shown, and its volatility

    def only_root(self) -> Implied:
        places = self._bisected() if self._values.rising else self._scanned()
        if len(alike := [place for place in places if abs(self._excess(place)) <= self._tolerance]) > 1:
            raise Undetermined(f"at volatilities of {alike[0]:.3g} and {alike[-1]:.3g} alike")
        starts = [
            illinois(self._excess, (low, self._excess(low)), (high, self._excess(high)), self._tolerance, TRIALS)[0]
            for low, high in itertools.pairwise(places)
            if (self._excess(low) > 0) != (self._excess(high) > 0)
        ]
        # The rough values may just miss a price that the full ones reach.
        starts = starts or [min(places, key=lambda place: abs(self._excess(place)))]
        roots = [root for root in map(self._settled, starts) if root]
        if len(roots) > 1:
            listed = " and ".join(f"{root.volatility:.4g}" for root in roots)
            raise InputError(f"the value both rises and falls with the volatility, so that {listed} each give it")
        if not roots:
            (excess, place), ladder = self._nearest, self._values.ladder
            raise InputError(
                f"it is too {'low' if excess > 0 else 'high'} for any volatility from {ladder[0]:.3g} to "
                f"{ladder[-1]:.3g}. The nearest value found is {self._price + excess:.6g}, at {place:.3g}: "
                "check the price and the terms"
            )
        return roots[0]

    def _excess(self, volatility: float) -> float:
        return float(self._values.rough(volatility)[self._index]) - self._price

    def _bisected(self) -> list[float]:
        """The rungs around the root of a rising value. One at an end of the ladder is tried only if need be."""
        ladder = self._values.ladder
        low, high = -1, len(ladder)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self._excess(ladder[middle]) > 0 else (middle, high)
        flat = low > 0 and self._excess(ladder[low]) >= -self._tolerance
        return ladder[max(low - flat, 0) : high + 1]

    def _scanned(self) -> list[float]:
        """Every rung, and the tops of the humps between them, which may just reach the price."""
        places = list(self._values.ladder)
        for _ in range(3):
            triples = zip(places, places[1:], places[2:])
            places = sorted({*places, *(top for triple in triples if (top := self._top(triple)))})
        return places

    def _top(self, places: Sequence[float]) -> float | None:
        excesses = np.array([self._excess(place) for place in places])
        before, least, after = excesses * np.sign(excesses[1])
        if not self._tolerance < least < min(before, after) or 2 * least > max(before, after):
            return None
        curvature, slope, _ = np.polyfit(np.log(places), excesses, 2)
        return float(f"{math.exp(-slope / (2 * curvature)):.3g}")

    def _settled(self, place: float) -> Implied | None:
        """Newton's method on the full values, with the rough slope until they show their own."""
        below, middle, above = (self._excess(place * (1 + side * STEP)) for side in (-1, 0, 1))
        slope = (above - below) / (2 * STEP * place)
        # Far from the money the value bends so much that the slope changes within the rough root's error.
        slope_error = min(0.1 + 4 * abs(above - 2 * middle + below) / abs(above - below), 1.0) if slope else 1.0
        ladder, before = self._values.ladder, None
        for _ in range(TRIALS):
            point = self._values.full(place, self._index)
            excess, estimate = point.value - self._price, point.error_estimate
            self._nearest = min(self._nearest, (excess, place), key=lambda sample: abs(sample[0]))
            if before and abs(excess - before[1]) > 10 * self._tolerance:
                slope = (excess - before[1]) / (place - before[0])
            if abs(excess) <= LAST_STEP * self._tolerance:
                error = (self._tolerance if estimate is None else estimate) + slope_error * abs(excess)
                if point.exercise or max(error, abs(excess)) >= LOOSEST * place * abs(slope):
                    exercised = point.exercise and abs(excess) <= TIGHTENINGS[-1] * self._tolerance
                    raise Undetermined(f"over a range of volatilities around {place:.3g}", exercised)
                return Implied(place - excess / slope, None if estimate is None else error / abs(slope))
            if not slope or (before and excess * before[1] > 0 and abs(excess) > 0.9 * abs(before[1])):
                return None
            before = place, excess
            place = min(max(place - excess / slope, place / 2, ladder[0]), 2 * place, ladder[-1])
            if place == before[0]:
                return None
        raise SolveError("the search did not settle: try a larger tolerance")
