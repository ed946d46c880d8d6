"""Follow a velocity field through a time step. SciPy would do it too, but takes longer to import than a solve."""

import numpy as np

from stockloan_fem.errors import SolveError
from stockloan_fem.problem import Array, Sampler
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.spaces.space import Space

OUTSIDE_TOLERANCE = 1e-5  # for a path that leaves the domain, beyond which the field is only continued, with a kink
MAX_SUBSTEPS = 4000
# Dormand and Prince's pair of orders 5 and 4 (1980).
_STAGES = (
    (1 / 5, (1 / 5,)),
    (3 / 10, (3 / 40, 9 / 40)),
    (4 / 5, (44 / 45, -56 / 15, 32 / 9)),
    (8 / 9, (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729)),
    (1.0, (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656)),
    (1.0, (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)),
)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


def integrate(
    field: Sampler, y: Array, time: float, size: float, sizes: Array, tolerance: float, space: Space | None = None
) -> Array:
    """Solve dy/dt = field(t, y) over `size` years. The `tolerance` of a substep is relative to |y| + `sizes`.

    If the points y are shared among the ranks of a `space`, all take the same substeps, so that the result does not
    depend on their number.
    """
    done, step, first = 0.0, size, field(time, y)
    for _ in range(MAX_SUBSTEPS):
        last, step = step >= size - done, min(step, size - done)
        slopes = [first]
        with np.errstate(all="ignore"):
            for node, weights in _STAGES:
                trial = y + step * sum(w * slope for w, slope in zip(weights, slopes) if w)
                slopes.append(field(time + done + node * step, trial))
            miss = step * sum(w * slope for w, slope in zip(_ERROR, slopes) if w)
            outside = space is not None and ((trial < space.box[:, :1]) | (trial > space.box[:, 1:])).any(axis=0)
            allowed = np.where(outside, OUTSIDE_TOLERANCE, tolerance) * (np.abs(y) + sizes)
            error = float(np.max(np.abs(miss) / allowed, initial=1e-30))
        error = error if error < 1e30 else 1e30  # NaN too
        if space is not None and space.comm.size > 1:
            error = space.comm.allreduce(error, MPI.MAX)
        if error <= 1:
            if last:
                return np.asarray(trial)
            done, y, first = done + step, trial, slopes[-1]
        step *= min(max(0.85 * error**-0.2, 0.02), 5.0)
    raise SolveError(
        f"the characteristics could not be followed at t = {time:g}, where the drift is too rough: "
        'set transport = "galerkin"'
    )
