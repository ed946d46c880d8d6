"""What a solve is asked for."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.planning import tuning
from stockloan_fem.planning.horizons import Horizon, horizon_of
from stockloan_fem.problem import Array, Problem, Regimes, expressions, inspection
from stockloan_fem.problem.numerics import Numerics
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.spaces.space import Space
from stockloan_fem.spaces.symbolic import with_plain_functions
from stockloan_fem.spaces.unstructured import read_mesh


@dataclass(frozen=True)
class Request:
    problem: Problem  # its UFL is replaced by plain functions of the states
    points: Array
    time: float  # the valuation date
    numerics: Numerics
    comm: MPI.Intracomm

    def __post_init__(self) -> None:
        checks.store(self, problem=with_plain_functions(self.comm, self.problem, self.numerics.mesh))
        numerics, states = self.numerics, self.problem.states
        for key in ("cells", "domain"):
            if (entries := getattr(numerics, key)) is not None and len(entries) != len(states):
                names = ", ".join(state.name for state in states)
                raise InputError(f"{key} has {len(entries)} entries: give one for each state ({names})")
        if len(states) > 1 and numerics.scheme == "fitted-volume":
            raise InputError('scheme = "fitted-volume" is for one state only: use "finite-element"')
        if numerics.coordinate not in (None, "linear") and states[0].lower < 0:
            raise InputError(f"coordinate = {numerics.coordinate!r} needs a state that is never negative")

    @property
    def horizon(self) -> Horizon:
        return horizon_of(self.problem)

    @functools.cached_property
    def _inspected(self) -> list[tuple[Problem, inspection.InnerReads]]:
        return [inspection.inspected(problem, self.time, self.points) for problem in Regimes.of(self.problem)]

    @functools.cached_property
    def regimes(self) -> Regimes:
        """The problem as the numerics take it: one regime or more, in which every function carries its structure."""
        return dataclasses.replace(Regimes.of(self.problem), problems=tuple(problem for problem, _ in self._inspected))

    @property
    def inner_reads(self) -> inspection.InnerReads:
        return [read for _, reads in self._inspected for read in reads]

    @functools.cached_property
    def mesh(self) -> Space | None:
        """The user's mesh, if there is one. Collective."""
        source = self.numerics.mesh
        return None if source is None else read_mesh(self.comm, source, self.regimes.today, self.degree)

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
        variances = np.diagonal(expressions.covariance(self.regimes.today, self.time, self.points))
        return 3 if variances.any(axis=0).all() else 4
