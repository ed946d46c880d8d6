"""The settings of a solve: the `[numerics]` table of a case file, and the keywords of `price`."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.problem.description import COORDINATES

MAX_UNKNOWNS = 2_000_000_000  # PETSc's usual 32-bit indices
MAX_STEPS = 10_000_000
THETAS = {"explicit": 0.0, "crank-nicolson": 0.5, "implicit": 1.0}
CHOICES = {
    "grading": ("graded", "uniform"),
    "quadrature": ("lobatto", "gauss"),
    "scheme": ("finite-element", "fitted-volume"),
    "transport": ("characteristics", "split", "galerkin"),
    "coordinate": COORDINATES,
}


@checks.record
class Numerics:
    """Either a `tolerance`, or a fixed discretisation: `cells` (or a `mesh`) and `steps`."""

    tolerance: float | None = None
    time_limit: float = 120.0
    domain: Sequence[Any] | None = None
    cells: Sequence[int] | None = None
    mesh: Any = None  # a path, or a dolfinx.mesh.Mesh
    steps: int | None = None
    degree: int | None = None
    grading: str = "graded"
    quadrature: str = "lobatto"
    scheme: str = "finite-element"
    transport: str | None = None
    coordinate: str | None = None
    theta: float = 0.5
    damping: int | None = None
    obstacle_solver: Any = "active-set"
    penalty: float | None = None
    omega: float | None = None
    time_scheme: Any = None  # a name, or an object of the user's

    def __post_init__(self) -> None:
        for key, known in CHOICES.items():
            self._check(key, checks.choice, known)
        for key in ("tolerance", "time_limit", "penalty", "omega"):
            self._check(key, checks.positive)
        for key, least, most in (("steps", 1, MAX_STEPS), ("degree", 1, 4), ("damping", 0, 100)):
            self._check(key, checks.whole, least, most)
        theta: Any = self.theta
        if isinstance(theta, str):
            theta = THETAS[checks.choice("theta", theta, THETAS)]
        checks.store(self, theta=checks.number("theta", theta, 0.0, 1.0))
        self._check(
            "cells", lambda key, cells: tuple(checks.whole(key, n, 1, MAX_UNKNOWNS) for n in _listed(key, cells))
        )
        self._check("domain", lambda key, domain: tuple(map(_ends, _listed(key, domain))))
        if self.mesh is not None and not (hasattr(self.mesh, "topology") and hasattr(self.mesh, "geometry")):
            if not isinstance(self.mesh, str | os.PathLike):
                cure = "name a .msh file, or give a dolfinx.mesh.Mesh"
                raise InputError(f"mesh = {checks.show(self.mesh)} is not a path: {cure}")
            checks.store(self, mesh=os.fspath(self.mesh))
        if not hasattr(self.obstacle_solver, "solve"):
            name = checks.choice("obstacle_solver", self.obstacle_solver, ("active-set", "penalty", "psor"))
            checks.store(self, obstacle_solver=name)
        self._check("time_scheme", _time_scheme)
        self._refuse_conflicts()

    def _check(self, key: str, check: Callable[..., Any], *limits: Any) -> None:
        """Replace a setting, if it is given, by what `check` makes of it."""
        if getattr(self, key) is not None:
            checks.store(self, **{key: check(key, getattr(self, key), *limits)})

    @property
    def fixed(self) -> bool:
        return self.steps is not None

    @property
    def damped_steps(self) -> int:
        """The number of implicit steps at the start. A graded grid's next steps are small enough to damp the rest."""
        if self.theta < 0.5:
            return 0
        return self.damping if self.damping is not None else 1 if self.grading == "graded" else 2

    def _refuse_conflicts(self) -> None:
        meshed = self.cells is not None or self.mesh is not None
        fitted = self.scheme == "fitted-volume"
        shaped, advects = self.cells or self.domain or self.coordinate, self.transport not in (None, "galerkin")
        conflicts = [
            (meshed and self.tolerance, "tolerance chooses its own mesh: drop it, or cells or mesh"),
            (self.fixed and self.tolerance, "tolerance chooses its own steps: drop one of them"),
            (meshed and not self.fixed, "steps is missing: a fixed mesh needs a number of time steps"),
            (self.fixed and not meshed, "cells is missing: a fixed number of steps needs cells or a mesh"),
            (self.mesh is not None and shaped, "mesh already fixes the cells, domain and coordinate: drop those keys"),
            (fitted and self.degree not in (None, 1), 'scheme = "fitted-volume" has degree 1: drop degree'),
            (fitted and self.quadrature == "gauss", 'scheme = "fitted-volume" is lumped: drop quadrature'),
            (fitted and advects, 'scheme = "fitted-volume" treats the drift in its fluxes: drop transport'),
            (
                self.time_scheme not in (None, "theta") and self.theta != 0.5,
                'theta needs time_scheme = "theta": drop one',
            ),
            (self.penalty and self.obstacle_solver != "penalty", 'penalty needs obstacle_solver = "penalty"'),
            (self.omega and self.obstacle_solver != "psor", 'omega needs obstacle_solver = "psor"'),
            (self.omega and self.omega >= 2, f"omega = {self.omega} diverges: give a number between 0 and 2"),
            (
                self.theta < 0.5 and not self.fixed,
                f"theta = {self.theta} is stable only for small steps: fix cells and steps, or give 0.5 or more",
            ),
        ]
        for applies, message in conflicts:
            if applies:
                raise InputError(message)


def settings(keys: dict[str, Any]) -> Numerics:
    """Numerics from keywords, with a suggestion for a misspelt keyword."""
    known = [field.name for field in fields(Numerics)]
    for key in keys:
        if key not in known:
            raise InputError(f"{key} is not a setting: {checks.suggestion(key, known)}")
    return Numerics(**{key: value for key, value in keys.items() if value is not None})


def _time_scheme(key: str, scheme: Any) -> Any:
    if isinstance(scheme, str):
        return checks.choice(key, scheme, ("theta", "bdf2", "adi"))
    if isinstance(scheme, type) or not (callable(getattr(scheme, "step", None)) and hasattr(scheme, "order")):
        raise InputError(
            f'{key} = {checks.show(scheme)} is not a scheme: give "theta", "bdf2", "adi", or an object that has '
            "an order and a method step(equation, step, state)"
        )
    checks.number(f"{key}: order", scheme.order, 0.5, 16.0)
    return scheme


def _listed(key: str, value: Any) -> list[Any]:
    return [value] if isinstance(value, int | float) else checks.sequence(key, value, "one entry a state")


def _ends(entry: Any) -> float | tuple[float, float]:
    """An upper end, or a pair of ends."""
    ends = [end if end == math.inf else checks.number("domain", end) for end in _listed("domain", entry)]
    if len(ends) == 1:
        return ends[0]
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"domain has {checks.show(entry)}: give an upper end, or [lower, upper], for each state")
    return ends[0], ends[1]
