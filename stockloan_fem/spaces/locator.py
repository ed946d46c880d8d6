"""Find the cell of a point in an unstructured mesh, and the point's reference coordinates.

DOLFINx's own search has absolute tolerances, which lose points on very large or very small cells. This search has
none, and its answer for a point depends neither on the other points nor on the number of ranks.
"""

import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import compiled
from stockloan_fem.spaces.tiling import Tiling


class Locator:
    """A binary tree of bounding boxes, in which node k has the children 2k and 2k + 1."""

    def __init__(self, tiling: Tiling) -> None:
        corners = tiling.vertices[:, tiling.cells]
        if len(corners) == 1:
            self._ends: Array | None = corners[0].T.copy()  # a tiling's lines are in order
            return
        self._ends, count = None, len(tiling.cells)
        centres, widths = corners.mean(axis=2), tiling.widths
        depth, order = count.bit_length() - 1, np.arange(count)
        for level in range(depth):
            starts = (np.arange(2**level) * count) >> level
            part = np.repeat(np.arange(len(starts)), np.diff(starts, append=count))
            positions = centres[:, order]
            spread = np.maximum.reduceat(positions, starts, axis=1) - np.minimum.reduceat(positions, starts, axis=1)
            # Bisect along the axis that spans more cells, so that the states' units do not matter.
            axis = (spread / np.add.reduceat(widths[:, order], starts, axis=1)).argmax(axis=0)
            order = order[np.lexsort((positions[axis[part], np.arange(count)], part))]
        self._order, self._starts = order, (np.arange(2**depth + 1) * count) >> depth
        self._corners = np.ascontiguousarray(corners[:, order].transpose(1, 0, 2))
        # A row holds the least x and y, and minus the greatest, so that one minimum joins two boxes.
        cell_boxes = np.hstack([self._corners.min(axis=2), -self._corners.max(axis=2)])
        levels = [np.minimum.reduceat(cell_boxes, self._starts[:-1])]
        while len(levels[-1]) > 1:
            levels.append(np.minimum(levels[-1][::2], levels[-1][1::2]))
        self._boxes = np.vstack([levels[-1], *levels[::-1]])

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Each point's cell, which is −1 outside the mesh, and its reference coordinates."""
        if self._ends is None:
            x, y = (np.ascontiguousarray(row, float) for row in points)
            return _search(x, y, self._boxes, self._starts, self._corners, self._order)  # type: ignore[no-any-return]
        (left, right), x = self._ends, points[0]
        cells = np.maximum(np.searchsorted(left, x, side="right") - 1, 0)
        reference = (x - left[cells]) / (right[cells] - left[cells])
        return np.where((left[0] <= x) & (x <= right[-1]), cells, -1), reference[None]


@compiled
def _search(x: Array, y: Array, boxes: Array, starts: Array, corners: Array, order: Array) -> tuple[Array, Array]:
    cells, reference = np.empty(len(x), np.int64), np.zeros((2, len(x)))
    leaves, stack = len(starts) - 1, np.empty(66, np.int64)
    for n in range(len(x)):
        # Rounding may put a point on an edge just outside both its cells. It then goes to the nearer.
        best, deepest = -1, -np.inf
        stack[0], count = 1, 1
        while count and deepest < 0:
            count -= 1
            k = stack[count]
            if not (boxes[k, 0] <= x[n] <= -boxes[k, 2] and boxes[k, 1] <= y[n] <= -boxes[k, 3]):
                continue
            if k < leaves:
                stack[count], stack[count + 1] = 2 * k + 1, 2 * k
                count += 2
                continue
            for cell in range(starts[k - leaves], starts[k - leaves + 1]):
                depth = _depth(corners[cell], x[n], y[n])
                if depth > deepest:
                    best, deepest = cell, depth
        cells[n] = order[best] if best >= 0 else -1
        if best >= 0:
            reference[0, n], reference[1, n] = _pull_back(corners[best], x[n], y[n])
    return cells, reference


@compiled
def _depth(c: Array, x: float, y: float) -> float:
    """How far a point is inside a cell, roughly in reference units. It is negative outside."""
    least, sides = np.inf, c.shape[1]
    ring = (0, 1, 3, 2) if sides == 4 else (0, 1, 2, 0)
    for k in range(sides):
        i, j, opposite = ring[k], ring[(k + 1) % sides], ring[(k + 2) % sides]
        dx, dy = c[0, j] - c[0, i], c[1, j] - c[1, i]
        full = dx * (c[1, opposite] - c[1, i]) - dy * (c[0, opposite] - c[0, i])
        least = min(least, (dx * (y - c[1, i]) - dy * (x - c[0, i])) / full)
    return least


@compiled
def _pull_back(c: Array, x: float, y: float) -> tuple[float, float]:
    """Invert the bilinear map p = a ξ + b η + d ξ η, from the first corner. ξ and η each solve a quadratic."""
    px, py = x - c[0, 0], y - c[1, 0]
    ax, ay, bx, by = c[0, 1] - c[0, 0], c[1, 1] - c[1, 0], c[0, 2] - c[0, 0], c[1, 2] - c[1, 0]
    dx, dy = 0.0, 0.0  # as on a triangle
    if c.shape[1] == 4:
        dx, dy = (c[0, 3] - c[0, 2]) - ax, (c[1, 3] - c[1, 2]) - ay
    ab, pd = ax * by - ay * bx, px * dy - py * dx
    xi = _root_with_positive_slope(ax * dy - ay * dx, ab - pd, bx * py - by * px)
    eta = _root_with_positive_slope(dx * by - dy * bx, ab + pd, px * ay - py * ax)
    return xi, eta


@compiled
def _root_with_positive_slope(a: float, b: float, c: float) -> float:
    """The root of a z² + b z + c at which the slope, which is the cell's Jacobian, is positive."""
    slope = np.sqrt(max(b * b - 4 * a * c, 0.0))
    root = -2 * c / (b + slope) if b > 0 else (slope - b) / (2 * a)
    return float(min(max(root, 0.0), 1.0))
