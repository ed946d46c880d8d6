"""The entry points: price a contract, study its convergence, or step through one discretisation by hand."""

from collections.abc import Mapping, Sequence
from typing import Any

from stockloan_fem.api.convergence import Convergence
from stockloan_fem.api.solution import Solution
from stockloan_fem.calendars import Time
from stockloan_fem.errors import InputError, ToleranceError
from stockloan_fem.planning import level
from stockloan_fem.planning.plan import make_plan
from stockloan_fem.pricing import convergence
from stockloan_fem.pricing.solve import order_for, solve
from stockloan_fem.problem import Expression
from stockloan_fem.runtime import call_options
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.stepping.marching import Observer, Runner, watched_by
from stockloan_fem.stepping.stepper import Stepper


def price(
    contract: Any,
    market: Any = None,
    *,
    at: Any = None,
    time: Time = 0.0,
    greeks: Sequence[str] = (),
    callback: Observer | None = None,
    comm: MPI.Intracomm | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    **numerics: Any,
) -> Solution:
    """Price a contract in a market, or a `Problem`, at the points `at` on the valuation date `time`.

    The keywords in `numerics` are those of a case file's `[numerics]` table. By default the mesh is refined
    until the error estimate is below `tolerance`; if it cannot be, `ToleranceError` carries the best solution.
    `greeks` may name "vega" and "rho", which cost further solves. `callback` gets the `Stepper` after every
    step of every solve. `comm` is the MPI communicator, by default the world. `petsc_options` hold for this call.
    """
    with call_options.applied(call_options.checked(petsc_options)):
        answer = solve(order_for(contract, market, at, time, comm, numerics), greeks, _runner(callback))
    solution = Solution(answer.parts, answer.points, answer.stats, answer.origin, answer.missed, answer.calendar)
    if answer.missed:
        raise ToleranceError(answer.missed, solution)
    return solution


def converge(
    contract: Any,
    market: Any = None,
    *,
    at: Any = None,
    time: Time = 0.0,
    levels: int = 4,
    exact: Expression | None = None,
    refine: str = "both",
    callback: Observer | None = None,
    comm: MPI.Intracomm | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    **numerics: Any,
) -> Convergence:
    """Solve on so many `levels`, each with twice the cells and steps of the one before.

    The first is the fixed discretisation in `numerics`, or else a coarse one. An explicit scheme takes four
    times the steps, to stay stable. On a mesh from a file only the steps are doubled. With `refine` "space" or
    "time", the other stays as it is. The norms are of the distance from `exact(t, *states)`, or from the last level.
    """
    with call_options.applied(call_options.checked(petsc_options)):
        request = order_for(contract, market, at, time, comm, numerics).request
        return Convergence(**vars(convergence.study(request, levels, _runner(callback), exact, refine)))


def start(
    contract: Any,
    market: Any = None,
    *,
    at: Any = None,
    time: Time = 0.0,
    comm: MPI.Intracomm | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    **numerics: Any,
) -> Stepper:
    """A `Stepper` at maturity for a fixed discretisation. The points `at` guide the domain and the grading."""
    request = order_for(contract, market, at, time, comm, numerics).request
    if not request.numerics.fixed:
        raise InputError("stepping by hand needs a fixed discretisation: give cells and steps")
    with call_options.applied(call_options.checked(petsc_options)):
        return Stepper(level.fixed(make_plan(request)))


def _runner(callback: Observer | None) -> Runner:
    """The callback may have solvers of its own, which the call's options are not meant for."""
    if not (call_options.in_force() and callable(callback)):
        return watched_by(callback)
    return watched_by(call_options.applied(call_options.NONE)(callback))
