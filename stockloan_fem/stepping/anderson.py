"""Anderson's acceleration of a fixed-point iteration x ← g(x) (Anderson 1965; Walker and Ni 2011)."""

from collections import deque

import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import MPI

DEPTH = 8  # earlier iterates that are kept
REGULARISATION = 1e-13  # of the scaled normal equations


class Anderson:
    """The next iterate is g − Σ γⱼ Δgⱼ, where γ minimises the weighted norm of the residual f − Σ γⱼ Δfⱼ and
    f = g(x) − x. For a linear g that is GMRES, and it needs about the root of the plain iteration's count."""

    def __init__(self, weights: Array, comm: MPI.Intracomm) -> None:
        self._weights, self._comm = weights, comm
        self._last: tuple[Array, Array] | None = None
        self._residuals, self._images = deque[Array](maxlen=DEPTH), deque[Array](maxlen=DEPTH)

    def next(self, x: Array, image: Array) -> Array:
        """The iterate to follow x, whose `image` is g(x). Collective."""
        residual, last = self._weights * (image - x), self._last
        self._last = residual, image = residual, image.copy()
        if last is None:
            return image
        self._residuals.append(residual - last[0])
        self._images.append(image - last[1])
        rows = np.array([*self._residuals, residual])
        products = rows[:-1] @ rows.T
        self._comm.Allreduce(MPI.IN_PLACE, products)
        norms = np.sqrt(products.diagonal()) + 1e-300
        gram = products[:, :-1] / norms / norms[:, None] + REGULARISATION * np.eye(len(norms))
        return np.asarray(image - (np.linalg.solve(gram, products[:, -1] / norms) / norms) @ np.array(self._images))
