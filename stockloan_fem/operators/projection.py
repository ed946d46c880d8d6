"""Put a function with kinks on the mesh, such as a payoff or the value before a dated event."""

import functools

import numpy as np

from stockloan_fem.operators.discretisation import Discretisation
from stockloan_fem.pde.equation import Equation
from stockloan_fem.problem import Array, events
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.spaces.space import Space

# By the cells' dimension: into how many parts each edge is split, in order to integrate across a kink.
PARTS = {1: 48, 2: 5, 3: 2}
PARTS_OF_A_ROW = {1: 24, 2: 3}  # for the cells of independent lines or planes, of which there are many
MORE_PARTS_IF_OBLIQUE = {1: 1, 2: 4, 3: 2}  # a factor, for a discontinuity that slants across the cells
# The rule's error falls as the square of the parts. So in a run to a tolerance, a line's cell whose interpolation errs
# by less than one of these shares of the tolerance takes so many times fewer parts.
SMALL_ERRORS, FEWER_PARTS = (0.05, 0.5), (12, 4)
BATCH = 30_000  # quadrature points at a time, which then stay in the cache


def sampled(equation: Equation, space: Space, owned: Array, t: float, x: Array) -> Array:
    """V at the states x, which may differ between ranks, from U at the `owned` nodes. Collective."""
    return space.sample(owned, equation.to_mesh(t, x)) * equation.unit(t)


def before_events(equation: Equation, space: Space, owned: Array | None, t: float, just_before: bool) -> events.Surface:
    """The value before a date's events, from U after them or else from the payoff. Collective."""
    after = events.payoff(equation.problem, t)
    if owned is not None:
        within, box = functools.partial(sampled, equation, space, owned, t), equation.to_states(t, space.box)
        after = functools.partial(events.extrapolated, within, box, anywhere=space.comm.allreduce)
    return events.before(equation.problem, t, after, just_before)


def initial_values(mesh: Discretisation, after: Array | None, t: float) -> Array:
    """U just before the date t, from U just `after` it or else from the payoff. Collective."""
    equation = mesh.equation
    before = before_events(equation, mesh.space, after, t, equation.duration > 0)
    earlier = events.inside(t, equation.start) if equation.frame.track else t  # a barrier may move on the date
    return _project(mesh, lambda y: before(equation.to_states(earlier, _off_barriers(mesh, y))) / equation.unit(t))


def _off_barriers(mesh: Discretisation, y: Array) -> Array:
    """Move nodes just inside a barrier that no continuous path reaches, so that they do not take its value."""
    for side in mesh.pde.sides[:2]:
        if side.condition is None and side.end in mesh.equation.problem.barriers:
            level, y = mesh.space.box[0, side.end], y.copy()
            offset = 1e-11 * (abs(level) + mesh.method.sizes[0, 0])
            y[0, side.normal * (y[0] - level) >= 0] = level - side.normal * offset
    return y


def _project(mesh: Discretisation, function: events.Surface) -> Array:
    """The L² projection of g, as I g + M⁻¹ ∫ (g − I g) v, where I interpolates. Collective, and so may `function` be.

    Interpolation alone leaves an error that varies erratically with a kink's place in its cell, and would spoil the
    extrapolation. Degree 1 is the papers' scheme, and only interpolates.
    """
    space = mesh.space
    if space.degree == 1:
        return mesh.discontinuities.mean(lambda _, y: function(y), 0.0, by_diffusion=False)
    axes, owned = mesh.method.projected, function(space.nodes)
    cells = mesh.mass.cells if axes == mesh.mass.cells.axes else space.cells_along(axes)
    element = cells.element
    nodes = cells.connectivity[:, element.order]
    by_cell = space.gather(owned, cells.numbering)[nodes]
    reference, _ = element.rule(2)
    fitted = by_cell @ element.tabulate(reference).T
    missed = function(cells.map_points(reference)).reshape(fitted.shape) - fitted
    rough = np.flatnonzero((np.abs(missed) > 1e-11 * (mesh.equation.problem.scale + np.abs(fitted))).any(axis=1))
    if not space.comm.allreduce(len(rough)):
        return owned
    parts = PARTS[element.dim] if element.dim == space.dim else PARTS_OF_A_ROW[element.dim]
    parts *= MORE_PARTS_IF_OBLIQUE[element.dim] if mesh.method.oblique_discontinuity else 1
    graded = space.dim > element.dim == 1 and not (mesh.method.numerics.fixed or mesh.method.oblique_discontinuity)
    limits = mesh.method.tolerance * np.array(SMALL_ERRORS if graded else ())
    kinds, by_node = np.searchsorted(limits, np.abs(missed[rough]).max(axis=1)), np.empty((len(rough), nodes.shape[1]))
    for kind, fewer in enumerate((*FEWER_PARTS, 1) if graded else (1,)):
        alike = np.flatnonzero(kinds == kind)
        reference, weights = element.rule(3, parts // fewer)
        table, count = element.tabulate(reference), space.comm.allreduce(len(alike), MPI.MAX)
        for places in np.array_split(alike, count * len(weights) // BATCH + 1) if count else ():
            points, scaled = cells.quadrature(reference, weights, chosen := rough[places])
            if cells.thickness is not None:
                scaled = scaled * cells.thickness[chosen, None]
            missed = function(points).reshape(scaled.shape) - by_cell[chosen] @ table.T
            by_node[places] = (missed * scaled) @ table
    load = space.scatter(cells.numbering[nodes[rough]].ravel(), by_node.ravel())
    correction = mesh.mass.divide(load)
    # On a side, the equation may hold without diffusion, and nothing would even out a correction there.
    correction[space.on_side(0, 0, space.nodes) | space.on_side(0, 1, space.nodes)] = 0.0
    return np.asarray(owned + correction)
