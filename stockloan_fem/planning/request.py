"""What a solve is asked for."""

import functools
from dataclasses import dataclass

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.planning import tuning
from stockloan_fem.problem import Array, Problem, expressions, value_of
from stockloan_fem.problem.numerics import Numerics
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.spaces.symbolic import with_plain_functions


@dataclass(frozen=True)
class Request:
    problem: Problem  # any UFL in it gives way to plain functions of the states
    points: Array
    time: float  # the valuation date
    numerics: Numerics
    comm: MPI.Intracomm

    def __post_init__(self) -> None:
        checks.store(self, problem=with_plain_functions(self.comm, self.problem, self.numerics.mesh))
        numerics, states = self.numerics, self.problem.states
        for key in ("cells", "domain"):
            if (given := getattr(numerics, key)) is not None and len(given) != len(states):
                names = ", ".join(state.name for state in states)
                raise InputError(f"{key} has {len(given)} entries: give one for each state ({names})")
        if len(states) > 1 and numerics.scheme == "fitted-volume":
            raise InputError('scheme = "fitted-volume" is for one state only: use "finite-element"')
        if numerics.coordinate not in (None, "linear") and states[0].lower < 0:
            raise InputError(f"coordinate = {numerics.coordinate!r} needs a state that is never negative")
        if self.problem.perpetual and (numerics.theta != 0.5 or numerics.transport not in (None, "galerkin")):
            raise InputError("a perpetual contract is a steady state, which takes no theta or transport: drop them")

    @functools.cached_property
    def for_planning(self) -> Problem:
        """The problem with stand-ins for the values of other problems, which are not solved yet."""
        return value_of.with_stand_ins(self.problem, self.time, self.points)

    @property
    def tolerance(self) -> float:
        return self.numerics.tolerance or tuning.USUAL_TOLERANCE * self.problem.scale

    @functools.cached_property
    def degree(self) -> int:
        numerics = self.numerics
        if numerics.degree or numerics.fixed or numerics.scheme == "fitted-volume":
            return numerics.degree or (1 if numerics.scheme == "fitted-volume" else 2)
        if len(self.points) < 3:
            return 4
        # Where three states diffuse, a row of the matrix would have over 200 entries at that degree.
        variances = np.diagonal(expressions.covariance(self.for_planning, self.time, self.points))
        return 3 if variances.any(axis=0).all() else 4
