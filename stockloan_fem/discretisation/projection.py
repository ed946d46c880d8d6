"""Put a function with corners on the mesh, such as a payoff or the value before a dated event."""

from collections.abc import Callable

import numpy as np

from stockloan_fem.discretisation.operator import Operator
from stockloan_fem.problem import Array

PARTS = {1: 48, 2: 5}  # of a cell's side, to integrate across a corner


def project(operator: Operator, function: Callable[[Array], Array]) -> Array:
    """Values at the owned nodes. Collective, and so may `function` be.

    Interpolation alone leaves an error that jumps about with a corner's place in its cell. So what it misses
    is integrated against the basis and added. Degree 1 is the papers' scheme, and only interpolates.
    """
    space, element = operator.space, operator.space.element
    if space.degree == 1:
        return operator.seams.mean(lambda _, y: function(y), 0.0, by_diffusion=False)
    reference, weights = element.rule(2)
    probes, _ = space.quadrature(reference, weights)
    values = function(np.hstack([space.nodes, space.local_nodes, probes]))
    owned, local, probed = np.split(values, np.cumsum([space.size, len(space.numbering)]))
    nodes = space.cells[:, element.order]
    fitted = local[nodes] @ element.tabulate(reference).T
    size = operator.equation.problem.scale + np.abs(fitted)
    rough = np.flatnonzero((np.abs(probed.reshape(fitted.shape) - fitted) > 1e-11 * size).any(axis=1))
    if not space.comm.allreduce(len(rough)):
        return owned
    reference, weights = element.rule(3, PARTS[space.dim] * (4 if operator.slanting and space.dim > 1 else 1))
    points, weights = space.quadrature(reference, weights, rough)
    table = element.tabulate(reference)
    missed = function(points).reshape(weights.shape) - local[nodes[rough]] @ table.T
    load, correction = space.vector(), space.vector()
    load.array[:] = space.accumulate(nodes[rough].ravel(), ((missed * weights) @ table).ravel())
    operator.divide_mass(load, correction)
    # On a side, the equation may hold without diffusion, and nothing would even out a correction there.
    correction.array[space.on_side(0, 0, space.nodes) | space.on_side(0, 1, space.nodes)] = 0.0
    return owned + correction.array
