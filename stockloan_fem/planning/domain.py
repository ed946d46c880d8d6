"""Where a problem is solved: the mesh's coordinates and motion, its ends, and its grading."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.pde import frames
from stockloan_fem.pde.equation import NEAR_INFINITY, Equation, lattice, straighten
from stockloan_fem.planning import steadiness, tables, tuning
from stockloan_fem.planning.axis import Axis, Stretch
from stockloan_fem.planning.extent import Ends, Extent
from stockloan_fem.planning.findings import Findings
from stockloan_fem.planning.grading import Grading, make_grading
from stockloan_fem.planning.request import Request
from stockloan_fem.problem import Array, Regimes, events
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.spaces.grid import Grid
from stockloan_fem.spaces.space import Space

DENSE_PROBES = 1024
SIZED_BY = 8  # a state's size is taken from this many of its kinks, of which a table may have hundreds


@dataclass(frozen=True, eq=False)
class Domain:
    """A box that is meshed by the tensor product of vertices along each state."""

    #: The problems with the `findings` among their hints, and today's in mesh coordinates.
    regimes: Regimes
    equation: Equation
    findings: Findings
    points: Array
    #: The size of each state, against which small differences are taken.
    sizes: Array
    grading: Grading
    #: In the states at the valuation date, shaped (states, 2).
    ends: Array
    #: A few places along each mesh coordinate, from end to end.
    samples: list[Array]
    #: Whether the domain ends, along each state, where the problem states the value.
    ends_known: list[bool]
    #: Whether the first state is cut off short of zero, where the value is negligible.
    vanishes_at_zero: bool = False
    #: Whether paths from the points come as far as such an end, within the deviations that set the cut-offs.
    known_is_reached: bool = True

    is_tensor: ClassVar[bool] = True

    @property
    def dim(self) -> int:
        return self.equation.dim

    @property
    def has_obstacles(self) -> bool:
        """In any regime."""
        return any(regime.obstacles for regime in self.regimes)

    def cells(self, vertices: Sequence[Array]) -> list[int]:
        return [len(row) - 1 for row in vertices]

    def nodes_along(self, cells: Sequence[int], degree: int) -> list[float]:
        """The number of nodes along each state."""
        return [degree * count + 1 for count in cells]

    def shear(self, vertices: Sequence[Array]) -> Array | None:
        """dx/dy of the columns through the first state's vertices."""
        return self.grading.shear(vertices[0], self.grading.axes[0].ends[1]) if self.grading.shear else None

    def space(
        self, comm: MPI.Intracomm, vertices: list[Array], degree: int, decoupled: Sequence[int], blocks: Sequence[int]
    ) -> Space:
        return Grid(comm, vertices, degree, self.shear(vertices), decoupled, blocks)

    @functools.cached_property
    def probes(self) -> Array:
        """A coarse lattice in mesh coordinates, at which the coefficients are examined."""
        return lattice(self.samples)

    @functools.cached_property
    def dense_probes(self) -> Array:
        """The `probes`, and random points between each two neighbouring `samples`, where narrow features may lie."""
        count, rng = max(DENSE_PROBES, *(4 * len(row) for row in self.samples)), np.random.default_rng(0)
        rows = [np.interp(np.linspace(0, len(row) - 1, count), np.arange(len(row)), row) for row in self.samples]
        return np.hstack([self.probes, rng.permuted(rows, axis=1)])

    @functools.cached_property
    def known(self) -> Array:
        """The level of each mesh coordinate above which the value is known, or infinity."""
        return np.where(self.ends_known, [row[-1] for row in self.samples], np.inf)

    @property
    def is_cut_off(self) -> bool:
        return any(tuple(axis.breaks[[0, -1]]) != axis.ends for axis in self.grading.axes)

    def ending_at(self, box: Array) -> "Domain":
        """The same domain with other ends, which are given in mesh coordinates."""
        ends = self.equation.to_states(self.equation.start, box)
        axes = [axis.ending_at(low, high) for axis, (low, high) in zip(self.grading.axes, ends)]
        samples = [np.unique(np.clip([*row, *pair], *pair)) for row, pair in zip(self.samples, box)]
        return dataclasses.replace(self, ends=ends, samples=samples, grading=self.grading._replace(axes=axes))

    def discontinuities(self) -> dict[int, Array]:
        """Where the data are discontinuous along each state, in mesh coordinates."""
        equation = self.equation
        return {
            axis: straighten(equation.coordinates[axis], equation.from_maturity(axis, np.array(places)))
            for axis, places in self.findings.discontinuities.items()
        }

    def irreducible_errors(self) -> dict[str, float]:
        """Errors that no level will remove, as fractions of the problem's scale, by their cause."""
        too_rough = "which has too many discontinuities or kinks to follow: smooth it"
        errors = {f"{name}, {too_rough}": size for name, size in self.findings.unresolved.items()}
        cause = "a side from which the value rises as a small power of the distance: ask for less"
        return errors | ({cause: self.grading.singular_error} if self.grading.singular_error else {})

    def refuse_outside(self, t: float, x: Array, cure: str) -> None:
        y, box = self.equation.to_mesh(t, x), np.array([(row[0], row[-1]) for row in self.samples])
        allowed = box + 1e-12 * np.abs(box) * [-1, 1]
        if self.vanishes_at_zero:
            allowed[0, 0] = -np.inf
        for end in self.equation.problem.barriers:
            allowed[0, end] = np.inf if end else -np.inf
        outside = (y < allowed[:, :1]) | (y > allowed[:, 1:])
        if outside.any() and (where := np.argwhere(outside & ~(y >= self.known[:, None]).any(axis=0))).size:
            axis, point = where[0]
            low, high = self.equation.to_states(t, box)[axis]
            name = self.equation.problem.states[axis].name
            raise InputError(f"at: {name} = {x[axis, point]:g} is outside the domain, {low:g} to {high:g}: {cure}")


@dataclass(frozen=True, eq=False, kw_only=True)
class GivenMesh(Domain):
    """A mesh from gmsh or DOLFINx. It is the same on every level, so there are no vertices to choose."""

    mesh: Space

    is_tensor: ClassVar[bool] = False

    def cells(self, vertices: Sequence[Array]) -> list[int]:
        return [self.mesh.cell_count]

    def nodes_along(self, cells: Sequence[int], degree: int) -> list[float]:
        """The number of nodes along each state, if the nodes made a square lattice."""
        return [(self.mesh.total * cells[0] / self.mesh.cell_count) ** (1 / self.mesh.dim)] * self.mesh.dim

    def space(
        self, comm: MPI.Intracomm, vertices: list[Array], degree: int, decoupled: Sequence[int], blocks: Sequence[int]
    ) -> Space:
        return self.mesh


def make_domain(request: Request, findings: Findings, deviations: float) -> Domain:
    """The domain for the problem's hints and the `findings`. Cut-offs lie `deviations` standard deviations away."""
    numerics, regimes = request.numerics, findings.added_to(request.regimes)
    if not numerics.fixed:
        regimes = tables.without_slight_kinks(regimes, request.time, request.points, request.tolerance)
    states, automatic = regimes.today.states, numerics.domain is None and request.mesh is None
    sizes = np.array([max(np.abs([*row, *s.fixed_kinks[:SIZED_BY]])) or 1.0 for row, s in zip(request.points, states)])
    equation = _on_a_moving_mesh(request, regimes, sizes, automatic, findings.anchored)
    linear = [equation.for_problem(problem).linear() for problem in regimes]
    vanishes = request.horizon.condition_near_zero(linear, 1e-8 * sizes[0]) is not None
    common = regimes, equation, findings, request.points, sizes
    if (mesh := request.mesh) is not None:
        _refuse_unsuited(mesh, equation, vanishes)
        axes = [Axis(Stretch(low, high - low), [], (low, high), [(low, 1.0)]) for low, high in mesh.box]
        samples = [np.linspace(low, high, 9) for low, high in mesh.box]
        return GivenMesh(*common, Grading(axes), mesh.box.copy(), samples, [False] * mesh.dim, mesh=mesh)
    ends_known = [automatic and state.known is not None for state in states]
    ends = [_given_ends(request, equation, axis, known, vanishes) for axis, known in enumerate(ends_known)]
    barriers, (low, high, exact, _) = _barrier_levels(equation), ends[0]
    ends[0] = Ends(barriers.get(0, low), barriers.get(1, high), exact or 1 in barriers, 0 in barriers)
    may_shear = automatic and numerics.grading == "graded" and not (equation.curved or findings.kinks or barriers)
    extent = Extent(request, linear, ends, deviations, may_shear)
    grading = make_grading(extent, findings.obstacle_steps)
    rows = list(map(straighten, equation.coordinates, (axis.graded(tuning.PROBE_DENSITY) for axis in grading.axes)))
    samples = [row if len(row) > 3 else np.linspace(row[0], row[-1], 5) for row in rows]
    box = np.array([axis.ends for axis in grading.axes])
    farthest = extent.reach[:, 1] + np.ptp(extent.reach, axis=1) / 4  # small moves by events are not in the reach
    reached = bool((farthest >= box[:, 1])[ends_known].any())
    return Domain(*common, grading, box, samples, ends_known, vanishes, reached)


def _on_a_moving_mesh(request: Request, regimes: Regimes, sizes: Array, automatic: bool, anchored: bool) -> Equation:
    """The mesh follows the barriers. Without any it may follow the drift, unless a fixed kink anchors it."""
    problem, coordinates = regimes.today, [state.coordinate for state in regimes.today.states]
    coordinates[0] = request.numerics.coordinate or coordinates[0]
    stated = Equation(problem, request.time, request.horizon.frame(problem, sizes, automatic))
    frame, free = stated.frame, automatic and not anchored and len(regimes) == 1
    if problem.barriers:
        frame = frames.following_the_barriers(problem, request.time, frame)
    elif automatic and not (anchored or request.numerics.fixed) and (moved := frames.following_an_obstacle(stated)):
        frame = moved
    elif free and stated.dim == 1:
        frame = frames.following_the_kink(stated, sizes, lambda y: steadiness.timing(stated, y, False).constant)
    elif free and not request.numerics.fixed:
        frame = frames.following_the_first_state(stated, request.points)
    return Equation(problem, request.time, frame, coordinates)


def _given_ends(request: Request, equation: Equation, axis: int, known: bool, vanishes_at_zero: bool) -> Ends:
    """The ends that the state or the user fixes."""
    state, coordinate = equation.problem.states[axis], equation.coordinates[axis]
    low: float | None = state.lower
    if state.lower == -math.inf or (coordinate == "log" and state.lower == 0) or (vanishes_at_zero and axis == 0):
        low = None
    if known and state.known:
        return Ends(low, equation.from_maturity(axis, state.known.above), exact_high=True)
    if (domain := request.numerics.domain) is None:
        return Ends(low, state.upper if state.upper < math.inf else None)
    low, high = domain[axis] if isinstance(domain[axis], tuple) else (low, domain[axis])
    if vanishes_at_zero and axis == low == 0:
        low = None
    fits = state.lower <= (state.lower if low is None else low) < high <= state.upper
    if not fits or (high == math.inf and coordinate != "bounded") or (coordinate == "log" and low == 0):
        raise InputError(
            f"domain has {domain[axis]} for {state.name}: give finite ends within {state.lower:g} to "
            f"{state.upper:g}, and above 0 for a log coordinate"
        )
    unbounded = coordinate == "bounded" and high >= NEAR_INFINITY
    return Ends(low, NEAR_INFINITY, exact_high=True) if unbounded else Ends(low, high)


def _barrier_levels(equation: Equation) -> dict[int, float]:
    now = events.inside(equation.start, equation.problem.maturity)
    return {end: barrier.at(now) for end, barrier in equation.problem.barriers.items()}


def _refuse_unsuited(mesh: Space, equation: Equation, vanishes_at_zero: bool) -> None:
    if vanishes_at_zero:
        raise InputError("mesh does not suit this perpetual contract, which needs a cut-off near zero: give cells")
    for end, level in _barrier_levels(equation).items():
        if abs(mesh.box[0, end] - level) > 1e-9 * abs(level):
            raise InputError(f"mesh has a side at {mesh.box[0, end]:g}: draw it on the barrier, at {level:g}")
