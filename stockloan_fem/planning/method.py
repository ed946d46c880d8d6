"""The choices of numerical method that hold for every level of a solve, and for every regime."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.pde import sides
from stockloan_fem.pde.equation import diagonal
from stockloan_fem.pde.regime import PDE
from stockloan_fem.planning import tuning
from stockloan_fem.planning.domain import Domain
from stockloan_fem.problem import Array, Extrapolate, Jumps
from stockloan_fem.problem.numerics import Numerics
from stockloan_fem.runtime.backend import user_chose_solver

# A block that has the matrix to itself stays on one rank, so a larger block is shared and left to PETSc.
LARGEST_BLOCK = 120_000  # unknowns
# For a matrix that couples one, two and three states. The factors of a volume fill in so fast that iteration soon wins.
LARGEST_FACTORED = math.inf, 1_000_000, 3000
LARGEST_UNSPLIT = {2: LARGEST_BLOCK, 3: 20_000}  # unknowns of a fixed discretisation, by the number of states


@dataclass(frozen=True, kw_only=True)
class Method:
    """How the equation is discretised, whatever the level. States are named by their index."""

    numerics: Numerics
    degree: int
    tolerance: float
    transport: str
    degenerate: tuple[int, ...]  # the states after the first that do not diffuse
    advected: tuple[int, ...]  # the degenerate states that the characteristics carry
    decoupled: tuple[int, ...]  # the advected states along which the matrix has no entries
    #: "theta", "bdf2", "adi" or the user's own object.
    time_scheme: Any
    sweep_order: tuple[int, ...]  # the states along which "adi" solves, in turn; none for another scheme
    fewest_steps: int  # with which the scheme's explicit terms are stable
    correlation: float  # the largest between any two states, in size
    #: The states along which data with kinks are projected. Along any other they are interpolated.
    projected: tuple[int, ...]
    #: The states whose diffusion rises from their lower side as a power below 1, so that div A is unbounded.
    singular: tuple[int, ...]
    #: The order in the cells' width at which artificial diffusion vanishes, or 0 for none.
    artificial_diffusion: int
    #: Whether the jump integral is a part of K. Otherwise each step iterates on it.
    jumps_in_matrix: bool = False
    #: Whether the mesh and the sides allow the block solvers, which need entries within the cells of a tensor mesh.
    banded: bool
    #: Where the data are discontinuous along each state, and whether the value also is along a line oblique to them.
    discontinuities: Mapping[int, Array]
    oblique_discontinuity: bool
    #: The typical size of each mesh coordinate, as a column.
    sizes: Array

    @property
    def alternating(self) -> tuple[int, ...]:
        """The states whose terms alternating directions keep out of K."""
        return tuple(sorted(axis for axis in self.sweep_order if axis))

    @property
    def coupled(self) -> tuple[int, ...]:
        """The states along which K has entries."""
        return tuple(axis for axis in range(len(self.sizes)) if axis not in self.decoupled + self.alternating)

    def unsplit(self) -> "Method":
        """The same method with the θ-scheme in place of alternating directions."""
        return replace(self, time_scheme="theta", sweep_order=(), fewest_steps=0) if self.time_scheme == "adi" else self

    def block_width(self, cells: Sequence[int], regimes: int) -> int | None:
        """The unknowns across a block's narrow side, if a step on these `cells` falls into blocks.

        Each block settles its active set on its own, which costs far less than factoring the whole matrix again.
        """
        if not self.banded or self.jumps_in_matrix or user_chose_solver():
            return None
        nodes = sorted(self.degree * cells[axis] + 1 for axis in self.coupled)
        across = regimes * math.prod(nodes[:-1])
        small = across * nodes[-1] <= LARGEST_BLOCK and not self.too_large_to_factor(across * nodes[-1])
        return across if len(nodes) == 1 or self.decoupled or small else None

    def too_large_to_factor(self, unknowns: int) -> bool:
        return unknowns > LARGEST_FACTORED[len(self.coupled) - 1]


def choose_method(numerics: Numerics, degree: int, tolerance: float, domain: Domain, pdes: Sequence[PDE]) -> Method:
    diffusions = np.array([pde.equation.diffusion(t, domain.probes) for pde in pdes for t in pde.timing.samples])
    variances = np.array([diagonal(diffusion) for diffusion in diffusions])
    diffuses = variances.any(axis=(0, 2))
    degenerate = tuple(axis for axis in range(1, len(diffuses)) if not diffuses[axis])
    # Only with nodal quadrature on a tensor mesh does a state without diffusion leave no entries in the matrix.
    separable = degenerate if numerics.quadrature == "lobatto" and domain.is_tensor else ()
    transport = _transport(numerics, domain, separable, diffuses)
    decoupled = () if transport == "galerkin" else separable
    others = tuple(axis for axis in range(1, len(diffuses)) if axis not in decoupled)
    steps_for_jumps = max(_steps_for_jumps(pde, domain) for pde in pdes)
    unsuited = _why_not_split(numerics, domain, pdes, others, steps_for_jumps)
    if numerics.time_scheme == "adi" and unsuited:
        raise InputError(f'time_scheme = "adi" {unsuited}: use "theta"')
    splits = diffuses[1:].any() and not unsuited and _splitting_wins(numerics, degree, pdes)
    scheme = numerics.time_scheme or ("adi" if splits else "theta")
    return Method(
        numerics=numerics,
        degree=degree,
        tolerance=tolerance,
        transport=transport,
        degenerate=degenerate,
        advected=() if transport == "galerkin" else degenerate,
        decoupled=decoupled,
        time_scheme=scheme,
        sweep_order=_sweep_order(domain, variances, (0, *others)) if scheme == "adi" else (),
        projected=_projected(numerics, domain, others, scheme),
        fewest_steps=math.ceil(steps_for_jumps) if scheme == "adi" else 0,
        correlation=_largest_correlation(diffusions),
        singular=tuple(axis for axis in range(len(diffuses)) if any(_is_singular(pde, domain, axis) for pde in pdes)),
        artificial_diffusion=int(degree > 1 and any(pde.equation.problem.obstacles for pde in pdes)),
        banded=domain.is_tensor and not any(isinstance(s.condition, Extrapolate) for pde in pdes for s in pde.sides),
        discontinuities=domain.discontinuities(),
        oblique_discontinuity=bool({"payoff", "events"} & set(domain.findings.unaligned)),
        sizes=np.array([[np.median(np.abs(row)) or np.ptp(row)] for row in domain.samples]),
    )


def _transport(numerics: Numerics, domain: Domain, separable: Sequence[int], diffuses: Array) -> str:
    grading, dim = domain.grading, len(diffuses)
    if numerics.transport == "split" and not separable:
        raise InputError(
            'transport = "split" needs a second state without diffusion, Lobatto quadrature and no mesh '
            'file: use "characteristics"'
        )
    if numerics.transport is not None or numerics.scheme == "fitted-volume":
        return numerics.transport or "galerkin"
    if separable and (not numerics.fixed or grading.shear or dim - len(separable) > 1):
        return "split"
    # Where the cells follow a front, the grading has looked more closely than the frame did.
    convective = grading.needs_characteristics or (domain.equation.frame.convection_dominated and not grading.peclet)
    return "characteristics" if convective or (dim > 1 and not diffuses.all()) else "galerkin"


def _steps_for_jumps(pde: PDE, domain: Domain) -> float:
    """An explicit jump integral is stable if ν Δt ≤ 1, and a graded grid's longest step is 1.5 times the mean."""
    equation = pde.equation
    if not (equation.problem.all_terms and equation.duration):
        return 0.0
    return 1.5 * equation.duration * max(equation.intensity(t, domain.probes).max() for t in pde.timing.samples)


def _why_not_split(
    numerics: Numerics, domain: Domain, pdes: Sequence[PDE], axes: Sequence[int], steps_for_jumps: float
) -> str | None:
    """What keeps the operator from falling into parts along the first state and along each of these `axes`."""
    if not domain.is_tensor or numerics.quadrature != "lobatto" or numerics.scheme != "finite-element":
        return 'needs finite elements with quadrature = "lobatto", and no mesh file'
    if domain.grading.shear and 1 in axes:
        return "does not suit a mesh that is sheared to follow an oblique kink"
    if any(isinstance(side.condition, Extrapolate) and side.axis in axes for pde in pdes for side in pde.sides):
        return "cannot extrapolate to a side of a state after the first"
    if not steps_for_jumps <= (numerics.steps or tuning.MOST_STEPS_FOR_JUMPS):
        return f"would need {steps_for_jumps:.3g} steps or more for jumps this frequent"
    return None


def _splitting_wins(numerics: Numerics, degree: int, pdes: Sequence[PDE]) -> bool:
    """A split step is much cheaper and somewhat less accurate, so it needs the freedom to take more steps, or a large
    mesh. Some settings are about the whole system, and a user's own term may be too stiff to be explicit."""
    if numerics.theta != 0.5 or numerics.obstacle_solver != "active-set" or user_chose_solver():
        return False
    if not all(isinstance(term, Jumps) for pde in pdes for term in pde.equation.problem.all_terms):
        return False
    nodes = math.prod(degree * count + 1 for count in numerics.cells or ())
    return not numerics.cells or nodes * len(pdes) > LARGEST_UNSPLIT[len(numerics.cells)]


def _projected(numerics: Numerics, domain: Domain, others: Sequence[int], scheme: Any) -> tuple[int, ...]:
    """Rows that nothing diffuses between are each fitted alone, as nothing would even out the ripples across them.
    So are the lines of alternating directions, if they cross every kink. A fixed discretisation keeps to its cells."""
    if numerics.fixed:
        return tuple(range(domain.dim))
    states, findings = domain.equation.problem.states, domain.findings
    oblique = findings.oblique or findings.unaligned or (1 in others and states[0].slanting_kinks)
    return (0,) if scheme == "adi" and not (oblique or any(states[axis].kinks for axis in others)) else (0, *others)


def _sweep_order(domain: Domain, variances: Array, axes: Sequence[int]) -> tuple[int, ...]:
    """A state comes before those on which its diffusion depends, as a price does before its variance. Otherwise the
    earlier stage would carry short waves to where the later one cannot damp them, and long steps would be unstable."""

    def dependencies(axis: int) -> int:
        lines = (_along(variances[:, axis], domain, other) for other in axes if other != axis)
        return sum(not np.allclose(values, values[..., :1], rtol=1e-3, atol=0) for values in lines)

    return tuple(sorted(axes, key=dependencies, reverse=True))


def _along(values: Array, domain: Domain, axis: int) -> Array:
    """Values at the domain's probes, with the probes of one state along the last axis."""
    order = np.lexsort(np.roll(domain.probes, -axis, axis=0))
    return values[:, order].reshape(len(values), -1, len(domain.samples[axis]))


def _largest_correlation(diffusions: Array) -> float:
    pairs = itertools.combinations(range(diffusions.shape[1]), 2)
    squares = [diffusions[:, i, j] ** 2 / (diffusions[:, i, i] * diffusions[:, j, j] + 1e-300) for i, j in pairs]
    return math.sqrt(min(np.nan_to_num(squares).max(initial=0.0), 1.0))


def _is_singular(pde: PDE, domain: Domain, axis: int) -> bool:
    if domain.ends[axis, 0] != pde.equation.problem.states[axis].lower:
        return False
    power = sides.vanishing_power(pde.equation.linear(), axis, domain.points[:, :1], domain.sizes[axis])
    return 0 < power < tuning.ROUGH
