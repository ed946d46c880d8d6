"""Compiled loops that find points in a tensor mesh, and evaluate a function there.

Along the first state, the vertex i lies at vertices[i] + shear[i] · height, where the height is that of the second
state above its lower side. The length of the tuple `line` is the number of nodes along a cell's edge.
"""

import numpy as np

from stockloan_fem.problem import Array
from stockloan_fem.runtime.backend import compiled, inlined
from stockloan_fem.spaces.element import Unrolled


@inlined
def find_cell(x: float, vertices: Array, shear: Array, height: float, cell: int) -> tuple[int, float]:
    """The cell of x and its reference coordinate there. `cell` is a guess, as neighbouring points mostly share one."""
    if not vertices[cell] + shear[cell] * height <= x < vertices[cell + 1] + shear[cell + 1] * height:
        cell, beyond = 0, len(vertices) - 1
        while beyond - cell > 1:
            middle = (cell + beyond) // 2
            if vertices[middle] + shear[middle] * height <= x:
                cell = middle
            else:
                beyond = middle
    left, right = vertices[cell] + shear[cell] * height, vertices[cell + 1] + shear[cell + 1] * height
    return cell, (x - left) / (right - left)


@compiled
def locate_along(
    line: Unrolled, x: Array, vertices: Array, shear: Array, heights: Array, strides: Array, nodes: Array,
    reference: Array,
) -> Array:  # fmt: skip
    """Find each point's cell along one more state, fill in its `reference` coordinate, and return the sums of the
    partial indices in `nodes` with the `strides` of that cell's nodes. Without `heights` there is no shear."""
    degree, width, cell = len(line) - 1, nodes.shape[1], 0
    extended = np.empty((len(x), (degree + 1) * width), nodes.dtype)
    for n in range(len(x)):
        cell, reference[n] = find_cell(x[n], vertices, shear, heights[n] if len(heights) else 0.0, cell)
        for b in range(degree + 1):
            if width == 1:
                extended[n, b] = nodes[n, 0] + strides[np.uint64(cell * degree + b)]
                continue
            for a in range(width):
                extended[n, b * width + a] = nodes[n, a] + strides[cell * degree + b]
    return extended


@compiled
def evaluate(
    line: Unrolled, powers: Array, axes: tuple[Array, ...], shear: Array, strides: tuple[Array, ...], nodal: Array,
    points: Array,
) -> Array:  # fmt: skip
    """The function with the `nodal` values at the points. Row k of `powers` has the basis's factors of (ξ − ½)ᵏ."""
    n, dim, values = len(line), len(axes), np.empty(points.shape[1])
    # A missing state counts as one with a single node.
    basis, offsets, cells = np.ones((3, n)), np.zeros((3, n), np.uint64), np.zeros(3, np.int64)
    for point in range(len(values)):
        for axis in range(dim):
            if axis and point and points[axis, point] == points[axis, point - 1]:
                continue
            vertices, height = axes[axis], points[1, point] - axes[min(1, dim - 1)][0] if dim > 1 else 0.0
            slopes, height = (vertices, 0.0) if axis else (shear, height)
            cells[axis], reference = find_cell(points[axis, point], vertices, slopes, height, cells[axis])
            for b in range(n):
                value = 0.0
                for k in range(n - 1, -1, -1):
                    value = value * (reference - 0.5) + powers[k, b]
                basis[axis, b], offsets[axis, b] = value, strides[axis][cells[axis] * (n - 1) + b]
        total = 0.0
        for c in range(n if dim > 2 else 1):
            for b in range(n if dim > 1 else 1):
                along = 0.0
                for a in range(n):
                    along += basis[0, a] * nodal[offsets[0, a] + offsets[1, b] + offsets[2, c]]
                total += along * basis[1, b] * basis[2, c]
        values[point] = total
    return values
