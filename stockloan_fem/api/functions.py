"""The entry points: price a contract, study its convergence, or step through one discretisation by hand."""

from collections.abc import Mapping, Sequence
from typing import Any

from stockloan_fem.api.convergence import Convergence, run_study
from stockloan_fem.api.solution import Solution
from stockloan_fem.calendars import Time
from stockloan_fem.errors import InputError, ToleranceError
from stockloan_fem.planning import level
from stockloan_fem.planning.plan import make_plan
from stockloan_fem.pricing.solve import make_task, solve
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

    >>> import stockloan_fem as sl
    >>> put = sl.Option(right="put", strike=100, maturity=0.25, exercise="american")
    >>> sl.price(put, sl.BlackScholes(rate=0.1, volatility=0.2), at=[80, 100]).values.round(2).tolist()
    [20.0, 3.07]
    """
    with call_options.applied(call_options.checked(petsc_options)):
        task = make_task(contract, market, at, time, comm, numerics, greeks)
        solution = Solution(task, solve(task, _runner(callback)))
    if solution.missed:
        raise ToleranceError(solution.missed, solution)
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
    """A convergence study on `levels` discretisations, each with twice the cells and steps of the one before.

    The first is the fixed discretisation in `numerics`, or else a coarse one. An explicit scheme takes four
    times the steps, to stay stable. On a mesh from a file only the steps are doubled. With `refine` "space" or
    "time", the other stays as it is. The norms are of the distance from `exact(t, *states)`, or from the last level.

    >>> import stockloan_fem as sl
    >>> put = sl.Option(right="put", strike=100, maturity=1, exercise="european")
    >>> study = sl.converge(put, sl.BlackScholes(rate=0.05, volatility=0.2), at=[100], levels=3)
    >>> print(f"{study.extrapolated[-1, 0]:.4f}")
    5.5735
    """
    with call_options.applied(call_options.checked(petsc_options)):
        request = make_task(contract, market, at, time, comm, numerics).request
        return run_study(request, levels, _runner(callback), exact, refine)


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
    """A `Stepper` at maturity for a fixed discretisation. The points `at` guide the domain and the grading.

    >>> import stockloan_fem as sl
    >>> put = sl.Option(right="put", strike=100, maturity=0.25, exercise="american")
    >>> stepper = sl.start(put, sl.BlackScholes(rate=0.1, volatility=0.2), at=[100], cells=[60], steps=60)
    >>> while not stepper.finished:
    ...     stepper.step()
    >>> print(stepper.value([100]).round(2))
    [3.07]
    """
    request = make_task(contract, market, at, time, comm, numerics).request
    if not request.numerics.fixed:
        raise InputError("stepping by hand needs a fixed discretisation: give cells and steps")
    with call_options.applied(call_options.checked(petsc_options)):
        return Stepper(level.fixed(make_plan(request)))


def _runner(callback: Observer | None) -> Runner:
    """`march` with the callback, whose own PETSc solvers must not see the call's `petsc_options`."""
    if not (call_options.in_force() and callable(callback)):
        return watched_by(callback)
    return watched_by(call_options.applied(call_options.NONE)(callback))
